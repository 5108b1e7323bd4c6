"""The one rule for which columns are the index. docs/reading.md states it for users."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from hmwave.axes.labels import looks_like_time
from hmwave.errors import InputError
from hmwave.labelled.parts import date_parts
from hmwave.tables import Table, listing
from hmwave.tables.numbers import is_number
from hmwave.tables.roles import NO_READINGS, ROW_NAMES, TIME_UNITS, is_counter, role_of

_YEARS = np.arange(1800, 2200)  # whole numbers that are likelier to be years than anything else
_EVEN = 1e-4  # of a step: what single precision leaves of an even index


class _Rank(IntEnum):
    """How strongly a column claims to be the index, from the strongest down."""

    STATED = auto()
    TIME = auto()
    PARTS = auto()
    DECLARED = auto()
    UNIT = auto()
    PLACE = auto()
    COORDINATE = auto()


class _Claim(NamedTuple):
    rank: _Rank
    columns: list[str]
    is_time: bool  # as opposed to numbers


class Doubt(InputError):
    """Any of these `columns` may be the index."""

    def __init__(self, table: Table, columns: Sequence[str], may_be_parts: bool = False) -> None:
        may_be_parts |= all(role_of(name) in TIME_UNITS for name in columns)
        self.columns = list(columns)
        example = table.options.spelt("index", columns[-1])
        which = "which of" if len(columns) > 1 else "whether"
        parts = " If they are parts of a date, list them all in order, from the year down."
        super().__init__(
            f"{table.origin}: it is unclear {which} {listing(columns)} is the index. Name the "
            f"index, as with {example}.{parts * may_be_parts}"
        )


def find_index(table: Table, used: Collection[str], is_file: bool) -> list[str]:
    """The columns that make up the index; none, if the rows are known only by their positions.

    Columns that are `used` are never the index. A file's table must have one, so there an
    unknown name will do. Among a function's outputs it will not. If the user has stated that no
    column is the index, an array still has the one that it declares.

    Raises
    ------
    Doubt : if two columns have the same claim, or if one may as well be an output.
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
    claims = _claims(table, spare, is_file)
    best = min((claim.rank for claim in claims), default=None)
    tied = [claim for claim in claims if claim.rank == best]
    if is_file and best in (None, _Rank.PLACE):
        _refuse_part_of_a_date(table, [n for n in spare if not is_counter(n)][:1], spare)
        return _by_place(table, spare, [claim.columns[0] for claim in tied])
    if not tied:
        return [name for name in spare if name in table.declared]
    claim = _settled(table, tied)
    if is_file:
        _refuse_part_of_a_date(table, claim.columns, spare)
    has_parts_against_numbers = claim.rank == _Rank.PARTS and table.options.dated is False
    if has_parts_against_numbers or (not is_file and _may_be_an_output(table, claim, spare)):
        raise Doubt(table, claim.columns)
    return claim.columns


def _is_numeric(table: Table, name: str) -> bool:
    return is_number(table.first(name))


def _numbers(table: Table, name: str) -> np.ndarray:
    """NaN, if the column holds anything else."""
    with suppress(InputError):
        return table.column(name, missing_ok=True)
    return np.full(len(table), np.nan)


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _varies(table: Table, name: str) -> bool:
    return len(table.distinct(name)[0]) > 1


def _claims(table: Table, spare: Sequence[str], is_file: bool) -> list[_Claim]:
    """Without those that are constant, or not of the targets' kind, if others are left."""
    parts = date_parts(table, spare)
    claims = []
    for name in (name for name in spare if name not in parts):
        if rank := _rank(table, name, is_file):
            claims.append(_Claim(rank, [name], looks_like_time(table.first(name))))
    if parts:
        has_date = looks_like_time(table.first(parts[0]))
        claims.append(_Claim(_Rank.TIME if has_date else _Rank.PARTS, parts, True))
    if len(claims) < 2:
        return claims
    claims = [own for own in claims if any(_varies(table, n) for n in own.columns)] or claims
    dated = table.options.dated
    fitting = [own for own in claims if own.is_time == dated or own.rank == _Rank.STATED]
    return fitting if dated is not None and fitting else claims


def _rank(table: Table, name: str, is_file: bool) -> _Rank | None:
    role = role_of(name)
    is_time = looks_like_time(table.first(name))
    if not (is_time or _is_numeric(table, name) or role in ("at", "time")):
        return None
    if name == "at" or name in table.declared:
        return _rank_of_declared(table, name, is_time)
    if role == "time" or (is_time and role == "timing"):
        return _Rank.TIME
    if role in ("at", "t", "step", *TIME_UNITS) or (is_time and role is None):
        return _Rank.UNIT
    is_coordinate = name in table.coordinates
    if role in ("timing", "place"):
        is_in_file = is_file and (role == "place" or _is_monotone(_numbers(table, name)))
        is_sure = is_in_file or is_coordinate or _runs_as_an_index(table, name)
        return (_Rank.UNIT if role == "timing" else _Rank.PLACE) if is_sure else None
    return _Rank.COORDINATE if is_coordinate else None


def _rank_of_declared(table: Table, name: str, is_time: bool) -> _Rank | None:
    """Whole numbers may only count the rows, and anything else was put there on purpose."""
    if is_time or role_of(name) in ("at", "time", "t", "place", *TIME_UNITS):
        return _Rank.STATED
    numbers = _numbers(table, name)
    if (numbers % 1).any():
        return _Rank.STATED
    return None if is_counter(name) or (np.diff(numbers) == 1).all() else _Rank.DECLARED


def _runs_as_an_index(table: Table, name: str) -> bool:
    """Whether an output such as `depth` or `travel_time` is a coordinate, and not a result.

    It is if its steps are even. If it only rises or falls, the observations decide: it is if they
    lie on its values, or beyond the positions of the rows.
    """
    values = _numbers(table, name)
    steps = np.diff(values)
    if not (len(steps) and steps.all() and _is_monotone(values)):
        return False
    if np.allclose(steps, steps[0], _EVEN, 0):
        return True
    observed = table.options.observed or {}
    at = np.array([place for series in filter(table.has, observed) for place in observed[series]])
    are_on_it = np.isin(at.astype(np.float32), values.astype(np.float32)).all()
    return bool(len(at) and (are_on_it or at.max() > len(table) - 1))


def _settled(table: Table, tied: list[_Claim]) -> _Claim:
    """The one of several equal claims that is left, once copies and plain losers are gone."""
    if any(role_of(claim.columns[0]) in ("t", "timing") for claim in tied):
        tied = [claim for claim in tied if role_of(claim.columns[0]) != "step"]
    names = [claim.columns[0] for claim in tied]
    if any(table.texts(name) != table.texts(names[0]) for name in names[1:]):
        raise Doubt(table, names)
    return tied[0]


def _may_be_an_output(table: Table, claim: _Claim, spare: Sequence[str]) -> bool:
    """Whether the best claim among a function's outputs is too weak to go by."""
    if claim.columns[0] in (*table.declared, *table.coordinates):
        return False
    if claim.is_time:
        return table.options.dated is False
    if claim.rank == _Rank.PLACE:
        return ROW_NAMES in spare
    if claim.rank != _Rank.UNIT or "series" in map(role_of, spare):
        return False
    # A `t` or an `hour` must be in order, or lie once on each of some places of an even grid.
    values = _numbers(table, claim.columns[0])
    if _is_monotone(values):
        return False
    gaps = np.diff(np.sort(values))
    multiples = gaps / (gaps.min() or np.nan)
    return not np.allclose(multiples, multiples.round(), 0, _EVEN)


def _refuse_part_of_a_date(table: Table, index: list[str], spare: Sequence[str]) -> None:
    """Refuse years or months that an unknown column follows, if it could be their days."""
    if not index or role_of(index[-1]) not in ("year", "month", None):
        return
    after = table.columns[table.columns.index(index[-1]) + 1 :][:1]
    if after and after[0] in spare and role_of(after[0]) is None and not is_counter(after[0]):
        years = _numbers(table, index[0])
        days = _numbers(table, after[0])
        most = 31 if role_of(index[-1]) == "month" else 366
        if np.isin(years, _YEARS).all() and np.isin(days, np.arange(1, most + 1)).all():
            raise Doubt(table, [*index, *after], may_be_parts=True)


def _by_place(table: Table, spare: Sequence[str], places: list[str]) -> list[str]:
    """With no time in a file, the index is its first column of numbers, or else its row names."""
    numeric = [name for name in spare if _is_numeric(table, name)]
    usable = [n for n in numeric if is_counter(n) or role_of(n) not in NO_READINGS]
    usable = [name for name in usable if _varies(table, name)] or usable
    counters = [name for name in usable if is_counter(name)]
    others = [name for name in usable if name not in counters]
    if not others:
        return counters[:1] or list(spare[:1] if len(spare) == 1 else ())
    rivals = [] if others[0] in places else [*counters[:1], *places]
    if rivals:
        raise Doubt(table, sorted([*rivals, others[0]], key=spare.index))
    return others[:1]
