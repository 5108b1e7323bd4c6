"""Read tables as people save them, and write tables that are safe to open."""

from hmwave.tables.files import read_text
from hmwave.tables.fixed import unfixed_values
from hmwave.tables.limits import MAX_POINTS, MAX_RUNS
from hmwave.tables.matrix import read_matrix
from hmwave.tables.names import counted, inert, listing, name_key
from hmwave.tables.options import ReadOptions
from hmwave.tables.read import Source, read_table
from hmwave.tables.summaries import without_summaries
from hmwave.tables.table import Table
from hmwave.tables.targets import field_of, read_targets
from hmwave.tables.write import csv_cell, write_atomically, write_table

__all__ = [
    "MAX_POINTS",
    "MAX_RUNS",
    "ReadOptions",
    "Source",
    "Table",
    "counted",
    "csv_cell",
    "field_of",
    "inert",
    "listing",
    "name_key",
    "read_matrix",
    "read_table",
    "read_targets",
    "read_text",
    "unfixed_values",
    "without_summaries",
    "write_atomically",
    "write_table",
]
