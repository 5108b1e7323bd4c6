"""The one rule for which columns are the index. docs/reading.md states it for users."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from hmwave.axes.labels import looks_like_time
from hmwave.errors import InputError
from hmwave.labelled.parts import date_parts
from hmwave.tables import Table, listing, name_key
from hmwave.tables.numbers import is_number
from hmwave.tables.roles import ROW_NAMES, TIME_UNITS, is_counter, role_of

# How strongly a column claims to be the index, from the strongest down.
_STATED, _TIME, _PARTS, _UNIT, _DECLARED, _PLACE = range(6)


class Doubt(InputError):
    """Any of these `columns` may be the index."""

    def __init__(self, table: Table, columns: Sequence[str]) -> None:
        self.columns = list(columns)
        example = table.options.spelt("index", columns[-1])
        which = "which of" if len(columns) > 1 else "whether"
        super().__init__(
            f"{table.origin}: it is unclear {which} {listing(columns)} is the index. Name the "
            f"index, as with {example}."
        )


def find_index(table: Table, used: Collection[str], is_file: bool) -> list[str]:
    """The columns that make up the index; none, if the rows are known only by their positions.

    Columns that are `used` are never the index. A file's table must have one, so there an
    unknown name will do. Among a function's outputs it will not. If the user has stated that no
    column is the index, an array still has the one that it declares.

    Raises
    ------
    Doubt : if two columns have the same claim.
    """
    stated = table.options.index
    # What [simulator] states is for all its series, of which some may lie along other columns.
    must_fit = is_file and table.options.given_in != "simulator"
    if stated and (must_fit or all(map(table.has, stated))):
        table.require(stated)
        return list(stated)
    if stated == [] and is_file:
        return []
    spare = [name for name in table.ignored(used) if stated != [] or name in table.declared]
    claims = [(rank, [name]) for name in spare if (rank := _rank(table, name, is_file)) is not None]
    if parts := date_parts(table, spare):
        claims = [claim for claim in claims if claim[1][0] not in parts]
        claims.append((_TIME if _is_time(table, parts[0]) else _PARTS, parts))
    if len(claims) > 1:
        claims = [claim for claim in claims if any(_varies(table, n) for n in claim[1])] or claims
    best = min((rank for rank, _ in claims), default=None)
    tied = [names for rank, names in claims if rank == best]
    if is_file and best in (None, _PLACE):
        return _by_place(table, spare, [name for (name,) in tied])
    if not tied:
        return [name for name in spare if name in table.declared][:1]
    index = _settled(table, tied)
    is_erratic = best == _UNIT and not is_file and not _is_orderly(table, index[0], spare)
    if is_erratic or (best == _PLACE and ROW_NAMES in spare):
        raise Doubt(table, index)
    return index


def _is_time(table: Table, name: str) -> bool:
    return looks_like_time(table.first(name))


def _is_numeric(table: Table, name: str) -> bool:
    return is_number(table.first(name))


def _numbers(table: Table, name: str) -> np.ndarray:
    """NaN, if the column holds anything else."""
    with suppress(InputError):
        return table.column(name, missing_ok=True)
    return np.full(len(table), np.nan)


def _varies(table: Table, name: str) -> bool:
    return len(table.distinct(name)[0]) > 1


def _rank(table: Table, name: str, is_file: bool) -> int | None:
    role = role_of(name)
    is_time = _is_time(table, name)
    if not (is_time or _is_numeric(table, name) or role in ("at", "time")):
        return None
    if role == "at":
        return _STATED
    if name in table.declared or (is_counter(name) and name_key(name) == "index"):
        # Whole numbers may only count the rows, and anything else was put there on purpose.
        if (
            is_time
            or role in ("time", "t", "place", *TIME_UNITS)
            or (_numbers(table, name) % 1).any()
        ):
            return _STATED
        return None if is_counter(name) else _DECLARED
    if role == "time":
        return _TIME
    if role in ("t", "step", *TIME_UNITS) or (is_time and role is None):
        return _UNIT
    if role == "place" or name in ("x", "z"):
        steps = np.diff(_numbers(table, name))
        is_even = len(steps) > 0 and steps[0] != 0 and np.allclose(steps, steps[0], 1e-4, 0)
        # As an output, a depth or an x is more often a state that changes than a coordinate.
        is_coordinate = is_even or (role == "place" and ((steps > 0).all() or (steps < 0).all()))
        return _PLACE if is_coordinate or (is_file and role == "place") else None
    return None


def _settled(table: Table, tied: list[list[str]]) -> list[str]:
    """The one of several equal claims that is left, once copies and plain losers are gone."""
    if len(tied) == 1:
        return tied[0]
    if any(role_of(names[0]) == "t" for names in tied):
        tied = [names for names in tied if role_of(names[0]) != "step"]
    if table.options.dated is not None:
        tied = [n for n in tied if _is_time(table, n[0]) == table.options.dated] or tied
    if any(table.texts(names[0]) != table.texts(tied[0][0]) for names in tied[1:]):
        raise Doubt(table, [names[0] for names in tied])
    return tied[0]


def _is_orderly(table: Table, name: str, spare: Sequence[str]) -> bool:
    """Whether a column such as `t` or `hour` runs as an index does, and not as an output."""
    if _is_time(table, name) or "series" in map(role_of, spare):
        return True
    values = _numbers(table, name)
    steps = np.diff(values)
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    gaps = np.diff(np.sort(values))
    multiples = gaps / (gaps.min() or np.nan)
    return np.allclose(multiples, multiples.round(), 0, 1e-4)


def _by_place(table: Table, spare: Sequence[str], places: list[str]) -> list[str]:
    """With no time in a file, the index is its first column of numbers, or else its row names."""
    numeric = [name for name in spare if _is_numeric(table, name)]
    usable = [n for n in numeric if is_counter(n) or role_of(n) not in ("member", "series", "note")]
    usable = [name for name in usable if _varies(table, name)] or usable
    counters = [name for name in usable if is_counter(name)]
    others = [name for name in usable if name not in counters]
    if not others:
        return counters[:1] or list(spare[:1] if len(spare) == 1 else ())
    rivals = [] if others[0] in places else [*counters[:1], *places]
    if rivals:
        raise Doubt(table, sorted([*rivals, others[0]], key=spare.index))
    return others[:1]
