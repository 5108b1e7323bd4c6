"""Tables in Excel workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

from hmwave.errors import InputError, suggest
from hmwave.tables.grid import from_rows, rate, take_head
from hmwave.tables.header import filled
from hmwave.tables.limits import MAX_DOCUMENT_BYTES, MAX_SPARE_LINES, too_large
from hmwave.tables.lines import COMMENT, Row
from hmwave.tables.names import inert, listing, quote
from hmwave.tables.options import TableRequest
from hmwave.tables.records import cell_text
from hmwave.tables.table import Table


def from_workbook(stream: IO[bytes], request: TableRequest) -> Table:
    """The table on the sheet that the user named, or on the one that has the expected names."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{request.origin} is a workbook, which needs openpyxl: pip install 'hmwave[excel]'. "
            "Or save it as CSV."
        ) from None
    try:
        _check_archive(stream, request.origin)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            values, formulas = (
                openpyxl.load_workbook(stream, read_only=True, data_only=only, keep_links=False)
                for only in (True, False)
            )
            name = _choose_sheet(values, formulas, request)
            if len(values.worksheets) > 1:
                request = replace(request, origin=f"{request.origin}, sheet {quote(name)}")
            table = from_rows(_rows(values[name], formulas[name], request), request)
            table.is_sheet = True
            return table
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(
            f"{request.origin} is not a sound xlsx workbook ({inert(str(error))}). "
            "Save it again, as xlsx or CSV."
        ) from error


def _check_archive(stream: IO[bytes], origin: str) -> None:
    with zipfile.ZipFile(stream) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_DOCUMENT_BYTES:
            raise too_large(origin, MAX_DOCUMENT_BYTES, "bytes")
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(
                f"{origin} is a zip archive, but not an xlsx workbook. Unpack it, or save the "
                "table as xlsx or CSV."
            )


def _choose_sheet(values: Any, formulas: Any, request: TableRequest) -> str:
    names = [sheet.title for sheet in values.worksheets]
    if (wanted := request.options.sheet) is not None:
        if wanted not in names:
            raise InputError(
                f"{request.origin} has no sheet {quote(wanted)}.{inert(suggest(wanted, names))} "
                f"Its sheets are {listing(names)}."
            )
        return wanted
    visible = [name for name in names if values[name].sheet_state == "visible"] or names
    heads = {name: take_head(_rows(values[name], formulas[name], request)) for name in visible}
    rating = {name: rate(head, request)[:2] for name, head in heads.items() if head}
    best = [name for name in rating if rating[name] == max(rating.values())]
    if len(best) > 1:
        raise InputError(
            f"{request.origin} has several sheets that may hold the table: {listing(best)}. "
            f"Name one with {request.options.spelt('sheet', best[0])}."
        )
    return (best or visible)[0]


def _text(cell: Any, formula: Any, as_shown: bool) -> str:
    if as_shown and type(cell.value) in (int, float) and "%" in cell.number_format:
        return f"{cell_text(round(100.0 * cell.value, 12))}%"
    return cell_text(formula if cell.value is None and cell.data_type == "n" else cell.value)


def _rows(values: Any, formulas: Any, request: TableRequest) -> Iterator[Row]:
    """The rows that are not empty. A formula saved without its value is given as its text."""
    values.reset_dimensions()  # some programs write a wrong size
    formulas.reset_dimensions()
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for line, (row, typed) in enumerate(pairs, 1):
        if line > MAX_SPARE_LINES:
            raise too_large(request.origin, MAX_SPARE_LINES, "lines")
        cells = [
            _text(cell, formula, request.as_shown) for cell, formula in zip(row, typed, strict=True)
        ]
        if count := filled(cells):
            yield line, "\t".join(cells[:count]) if COMMENT.match(cells[0]) else cells[:count]
