import gzip
import io
import tracemalloc
import zipfile

import pytest

from hmwave.errors import InputError
from hmwave.tables import read_table, read_text
from hmwave.tables.files import refuse_many_rows
from hmwave.tables.limits import MAX_BYTES, MAX_COLUMNS, MAX_DOCUMENT_BYTES, MAX_RUNS, MIB


@pytest.mark.parametrize(
    ("filling", "limit"), [(b"0", "512 MiB"), (b"\n", "lines"), (b"1,2\n", "lines")]
)
def test_a_small_file_that_unpacks_to_a_huge_one_is_never_held(save, filling, limit):
    path = save(gzip.compress(filling * (MIB // len(filling))) * (MAX_BYTES // MIB + 1))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"too large.*{limit}"):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 16 * MIB
    finally:
        tracemalloc.stop()


def test_a_workbook_that_unpacks_to_a_huge_one(tmp_path):
    path = tmp_path / "book.xlsx"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for part in range(MAX_DOCUMENT_BYTES // MIB + 1):
            archive.writestr(f"xl/worksheets/sheet{part}.xml", bytes(MIB))
    with pytest.raises(InputError, match="128 MiB"):
        read_table(path)


def test_rows_are_read_up_to_the_limit(save):
    assert len(read_table(save("y\n" + "1\n" * MAX_RUNS))) == MAX_RUNS
    for source in (save("y\n" + "1\n" * (MAX_RUNS + 1)), {"y": range(MAX_RUNS + 1)}):
        with pytest.raises(InputError, match="20,000 rows"):
            read_table(source)


@pytest.mark.parametrize("end", [b"\n", b"\r\n"])
def test_a_long_table_one_row_past_the_limit_is_refused_before_it_is_read(save, monkeypatch, end):
    monkeypatch.setattr("hmwave.tables.read.from_lines", lambda *_: pytest.fail("it was read"))
    monkeypatch.setattr("hmwave.tables.read.MAX_LONG_ROWS", 500_000)
    with pytest.raises(InputError, match="500,000 rows"):
        read_table(save(b"q1" + (end + b"12") * 500_001 + end), max_rows=500_000)
    refuse_many_rows(io.BytesIO(b"q1" + (end + b"12") * 500_000 + end), "at the limit", 500_000)


def test_too_many_columns(save):
    path = save("y," * 2 * MAX_COLUMNS + "\n" + "1," * 2 * MAX_COLUMNS)
    with pytest.raises(InputError, match="20,000 columns"):
        read_table(path, ["y"])


@pytest.mark.parametrize("read", [read_table, read_text])
def test_an_endless_line(save, read):
    with pytest.raises(InputError, match="16 MiB"):
        read(save(gzip.compress(b"0" * MIB) * 17))
