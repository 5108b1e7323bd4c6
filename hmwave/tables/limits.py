"""How large a table may be. Each limit is checked while reading, before memory grows."""

from hmwave.errors import InputError

MIB = 2**20

MAX_RUNS = 20_000
MAX_POINTS = 5_000_000
MAX_COLUMNS = 20_000
MAX_LONG_ROWS = 10_000_000  # of a table with a row for each run and point: 1,000 runs of 27 years
MAX_ARRAY_VALUES = 15_000_000  # in one array: 2,000 runs of 20 daily years
MAX_LOADED_VALUES = 50_000_000  # from one source's arrays, which are 400 MB as doubles
MAX_GRID_VALUES = 2**28  # of the grids in one ingest, which are 1 GiB in single precision
MAX_BYTES = 512 * MIB  # of a text table, once unpacked
MAX_DOCUMENT_BYTES = 128 * MIB  # of JSON and workbooks, which take far more memory than text
MAX_JSON_VALUES = 10_000_000
MAX_TEXT_BYTES = 16 * MIB  # of a study file, and of one line of a table
MAX_SPARE_LINES = 1_100_000  # blank or comment: a spreadsheet may save all 2²⁰ of its rows


def too_large(origin: str, limit: int, what: str) -> InputError:
    """The refusal of a table with more than `limit` rows, columns, values or bytes."""
    amount = f"{limit // MIB} MiB" if what == "bytes" else f"{limit:,} {what}"
    return InputError(
        f"{origin} is too large: it holds more than the limit of {amount}. "
        "Check that it is the right file, then leave out what is not needed or split it."
    )
