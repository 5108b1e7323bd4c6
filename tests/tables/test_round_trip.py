"""Write a table in any mix of the ways people do, and read it back."""

import gzip
import json
import math
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from hmwave.tables import name_key, read_table, write_table

NAMES = ["x1", "débit", "flow rate", "A/(A+C)", "stat,low", "T", "°C", "y"]
numbers = st.floats(allow_nan=False, allow_infinity=False)


@st.composite
def tables(draw, values=numbers):
    """Names and rows. The first row is complete, and no row is empty."""
    names = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True))
    gappy = st.tuples(values, *[values | st.just(math.nan)] * (len(names) - 1))
    return names, [draw(st.tuples(*[values] * len(names))), *draw(st.lists(gappy, max_size=12))]


@st.composite
def saved(draw, names, rows):
    def one(*options):
        return draw(st.sampled_from(options))

    separator = one(",", "\t", ";", " ", "   ", ", ")
    spaced = separator.isspace() and separator != "\t"
    style, exponent = one("{!r}", "{:.17e}", "{:+.17g}"), one("e", "E", "D")
    mark = "." if "," in separator or style != "{:.17e}" else one(".", ",")
    missing = one("NA", "NaN", "#N/A", "inf", "*****", "NA" if spaced else "")
    spelling = one(str, str.upper, lambda name: unicodedata.normalize("NFD", name))
    quoted = one(False, True)

    def text(cell):
        return f'"{cell}"' if quoted or " " in cell or "," in cell else cell

    def number(value):
        spelt = style.format(value).replace("e", exponent).replace(".", mark)
        return missing if math.isnan(value) else spelt

    order = draw(st.permutations(range(len(names))))
    grid = [
        [text(spelling(names[i])) for i in order],
        *([number(r[i]) for i in order] for r in rows),
    ]
    if one(False, True):
        for row, cells in enumerate(grid):
            cells.append(text("node 7; ok" if row else "host"))
    in_comment = one(False, False, True)
    corner = None if in_comment else one(None, None, ['""'], [])
    if corner is not None:
        grid = [corner + grid[0], *([f'"{n}"', *cells] for n, cells in enumerate(grid[1:], 1))]
    tail = one("", separator) if corner is None else ""
    header, *body = [separator.join(cells) + tail for cells in grid]
    header = "# " * in_comment + header
    lines = [*one([], ["Results of 3 May"], ["# by hand, 2nd try", ""]), header]
    for line in body:
        lines += [line, *one([], [], [""], ["# restarted"], [header], [separator * 2])]
    encoding = one("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
    content = one("\n", "\r\n", "\r").join([*lines, *one([], [""])])
    if encoding == "cp1252":
        content = unicodedata.normalize("NFC", content)
    return one(bytes, gzip.compress)(content.encode(encoding))


def read_back(path, names):
    return read_table(path, names).numbers(names, missing_ok=True)


@settings(max_examples=300)
@given(tables(), st.data())
def test_text(tmp_path_factory, table, data):
    names, rows = table
    path = tmp_path_factory.getbasetemp() / "round-trip.txt"
    path.write_bytes(data.draw(saved(names, rows)))
    assert_array_equal(read_back(path, names), rows)


@given(tables(), st.sampled_from([None, 2]))
def test_json(tmp_path_factory, table, indent):
    names, rows = table
    path = tmp_path_factory.getbasetemp() / "round-trip.json"
    path.write_text(json.dumps([dict(zip(names, row, strict=True)) for row in rows], indent=indent))
    assert_array_equal(read_back(path, names), rows)


@settings(max_examples=15)
@given(tables(st.integers(-(10**6), 10**6).map(lambda n: n / 1000)), st.integers(0, 2))
def test_workbook(tmp_path_factory, table, margin):
    names, rows = table
    book, path = openpyxl.Workbook(), tmp_path_factory.getbasetemp() / "round-trip.xlsx"
    for row in [*[["A title"]] * margin, names, *rows]:
        book.active.append([None] * margin + [None if cell != cell else cell for cell in row])
    book.save(path)
    assert_array_equal(read_back(path, names), rows)


awkward = st.text("=+-@'\"#%!/,;|{[ \t\nab1é", min_size=1, max_size=6).map(str.strip).filter(bool)


@settings(max_examples=300)
@given(
    st.lists(awkward.map(lambda name: f"{name}z"), min_size=2, max_size=2, unique_by=name_key),
    st.lists(st.tuples(awkward, numbers), min_size=1, max_size=4),
)
def test_what_we_write_reads_back(tmp_path_factory, names, rows):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    write_table(pd.DataFrame(rows, columns=names), path)
    table = read_table(path, names)
    assert table.columns == names
    assert list(zip(table.texts(names[0]), np.ravel(table.numbers(names[1:])), strict=True)) == rows
