"""Runs that the other runs contradict: one wild result, or a group that spoils many outputs.

A bad run bends the emulator that is fitted to it, so it is found in two steps. The wave's emulators
give up their worst runs one by one, in closed form, which is cheap. If that looks promising,
emulators are learned afresh without those runs, and must miss them by far more than any other.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hmwave.fit.levels import MOST_RUNS
from hmwave.fit.model import FittedModel
from hmwave.screen.left_out import (
    QUICK,
    Residuals,
    afresh,
    explained_by_inputs,
    nearest_others,
    smoother_residuals,
)

FEWEST_RUNS = 15  # fewer cannot outvote one
_AMPLE_RUNS = 50  # among fewer, the steepest run of a sound simulator often stands far apart
_MOST_ALONE = 4  # runs that are wrong in one output and still found there
_MOST_SHARE, _MOST_TOGETHER = 0.25, 100  # of the runs, and their number, in a degraded group
_MOST_OUTPUTS = 3  # of one model that are searched, and that are learned afresh for a group
_MOST_WATCHED = 40  # outputs of one model, such as the points of a long series
_MOST_IN_VAIN, _MOST_TESTED = 2, 8  # fresh fits in a wave
# Of an output's sd: errors that are not worth a look, always worth one, and past the runs' range.
_SLIGHT = 0.02
_GROSS = 0.25
_HUGE = 3.0
# Factors on the other runs' worst error. The first, before a fresh fit, pays for one. The second,
# after it, makes even a slight error worth a look.
_WORTH_TESTING = 1.8
_BEYOND_DOUBT = 30
# A value is wild at this many times the others' reach from their mean, unless that is so many sds.
_WILD = 3.5
_LONG_TAIL = 4.5
_MASKED = 3.0  # the promise of a lead that is worth a second attempt
_VOUCHED = 0.3  # of the error: a neighbour with so near a value shows a cliff, and no slip
_CLEANER = (
    3.0  # the factor by which errors fall without a degraded group; steep runs give under 2.5
)


class _Bar(NamedTuple):
    """What an error must reach: as a factor on the other runs' worst, and in sd."""

    apart: float
    sd: float


# The steepest run of a sound simulator rarely meets the first. Without its few steepest runs an
# emulator misses them by more, and chance seldom puts several outputs out at once.
_ONE_RUN = _Bar(2.5, 24)
_FEW_RUNS = _Bar(5, 60)
_MANY_OUTPUTS = _Bar(1.5, 8)


class Outlier(NamedTuple):
    """A run's `row`, the `columns` in which it is wrong, and its largest `error` in sd."""

    row: int
    columns: list[int]
    error: float
    in_a_group: bool = False


class _Lead(NamedTuple):
    """Runs that stand apart in one output. A `promise` above 1 is worth a fresh fit."""

    promise: float
    rows: list[int]
    column: int


def _leads(own: Residuals, output: int) -> Iterator[_Lead]:
    """The worst run in one of a model's outputs, and the few that stand furthest apart."""
    places = []
    sizes = []
    shares = []
    for _ in range(_MOST_ALONE + 1):
        places.append(int((now := own.sizes()[:, output]).argmax()))
        sizes.append(now.max())
        shares.append(own.shares(places[-1])[output])
        own.give_up(places[-1])
    own.restart()
    gaps = np.minimum.accumulate(sizes[:-1]) / np.add(sizes[1:], 1e-150)
    for count in sorted({1, int(gaps.argmax()) + 1}):
        # The larger the error, the smaller a gap will do.
        size = np.interp(np.median(shares[:count]), [0, _SLIGHT, _GROSS, _HUGE], [0, 0.5, 1, 1.5])
        promise = size * min(gaps[count - 1], 10) / _WORTH_TESTING
        yield _Lead(float(promise), own.rows[places[:count]].tolist(), int(own.columns[output]))


def _wild(values: np.ndarray) -> int | None:
    """The row of a value far beyond all the others, if they have no long tail that leads there."""
    row = int(np.nanargmax(np.abs(values - np.nanmedian(values))))
    others = np.delete(values, row)
    reach = np.nanmax(np.abs(others - np.nanmean(others)))
    spread = np.nanstd(others)
    beyond = abs(values[row] - np.nanmean(others)) > _WILD * reach
    return row if beyond and 0 < reach < _LONG_TAIL * spread else None


def _confirmed(lead: _Lead, x: np.ndarray, y: np.ndarray, known: Collection[int]) -> list[Outlier]:
    bar = _ONE_RUN if len(lead.rows) == 1 else _FEW_RUNS
    if explained_by_inputs(x, lead.rows):
        return []
    in_sd, apart, share, alone = afresh(x, y[:, lead.column], lead.rows, known)
    plain = (share > _HUGE) | ((apart > 2 * bar.apart) & (len(x) >= _AMPLE_RUNS))
    far = (in_sd > np.where(plain, bar.sd / 2, bar.sd)) & (apart > bar.apart)
    # An emulator of a cliff, or one on a log scale, can make too little of a wild value.
    far |= (lead.rows == [_wild(y[:, lead.column])]) & (apart > _MANY_OUTPUTS.apart)
    matters = np.where(
        apart > _BEYOND_DOUBT, share > _SLIGHT, (share > _GROSS) & (alone > _VOUCHED)
    )
    guilty = np.flatnonzero(far & matters)
    return [Outlier(lead.rows[i], [lead.column], float(in_sd[i])) for i in guilty]


def _unmasked(
    lead: _Lead, models: Sequence[FittedModel], x: np.ndarray, y: np.ndarray, known: Collection[int]
) -> list[Outlier]:
    """A fitted shape can take some bad runs for real, and they spoil the test of the others."""
    fitted = next(own for own in models if lead.column in own.columns)
    if len(fitted.rows) > MOST_RUNS:  # replicates, which are too many for a matrix
        return []
    own = Residuals(fitted, y, smoother_residuals(x[fitted.rows], length=0.5))
    *_, wider = _leads(own, own.columns.tolist().index(lead.column))
    return (
        _confirmed(wider, x, y, known) if wider.promise > 1 and {*wider.rows} > {*lead.rows} else []
    )


def _worst_in_many(group: Sequence[Residuals]) -> tuple[list[int], np.ndarray]:
    """The places of the runs that are worst in a third of the outputs, and their errors' sizes."""
    places = list[int]()
    sizes = []
    for _ in range(min(int(_MOST_SHARE * len(group[0].rows)), _MOST_TOGETHER)):
        now = np.hstack([own.sizes() for own in group])
        places.append(int(np.sort(now, axis=1)[:, (2 * now.shape[1] - 2) // 3].argmax()))
        sizes.append(now[places[-1]].copy())
        for own in group:
            own.give_up(places[-1])
    for own in group:
        own.restart()
    return places, np.array(sizes)


def _cleaner_without(
    fitted: FittedModel, column: int, x: np.ndarray, y: np.ndarray, rows: list[int]
) -> bool:
    """Whether the other runs are predicted far better by an emulator that lacks these."""
    kept = nearest_others(x, np.setdiff1d(fitted.rows, rows), rows)
    z = fitted.scale.forward(y[kept, column])
    if not QUICK.can_shape(x[kept], z):
        return False
    before = np.full(len(x), np.nan)
    before[fitted.rows] = fitted.model.leave_one_out().mean[:, fitted.columns == column][:, 0]
    after = QUICK.build(x[kept], z, QUICK.map_fit(x[kept], z, depth="warps")).leave_one_out().mean
    return bool(np.median(np.abs(z - before[kept])) > _CLEANER * np.median(np.abs(z - after)))


def _degraded(group: dict[FittedModel, Residuals], x: np.ndarray, y: np.ndarray) -> list[Outlier]:
    """Runs that are wrong in several of these models' outputs, and so hide each other."""
    owners = {int(column): fitted for fitted, own in group.items() for column in own.columns}
    places, sizes = _worst_in_many(list(group.values()))
    rows = next(iter(group)).rows[places].tolist()
    columns = np.array(list(owners))
    typical = dict(zip(rows, sizes, strict=True))
    tested = columns[np.argsort(-np.median(sizes, axis=0), kind="stable")[:_MOST_OUTPUTS]].tolist()
    cleaner = (_cleaner_without(owners[column], column, x, y, rows) for column in tested)
    first_two = next(cleaner) + next(cleaner)
    if first_two < 2 and not (first_two and next(cleaner, False)):
        return []
    doubtful: list[int] = []
    for _ in range(2):  # the second time with the runs that were cleared
        fresh = [afresh(x, y[:, column], rows, doubtful) for column in tested]
        in_sd, apart, share, _ = np.transpose(fresh, (1, 2, 0))
        wrong = (in_sd > _MANY_OUTPUTS.sd) & (apart > _MANY_OUTPUTS.apart)
        guilty = (wrong.sum(axis=1) > 1) & (share.max(axis=1) > _SLIGHT)
        doubtful = np.compress(in_sd.max(axis=1) > 3, rows).tolist()
        rows = np.compress(guilty, rows).tolist()
        errors = in_sd[guilty]
        wrong = wrong[guilty]
        if len(rows) < 2 or explained_by_inputs(x, rows):
            return []
    outliers = []
    for row, own, error in zip(rows, wrong, errors.max(axis=1).tolist(), strict=True):
        alike = columns[typical[row] >= np.median(typical[row][np.isin(columns, tested)])].tolist()
        named = [*np.compress(own, tested).tolist(), *(j for j in alike if j not in tested)]
        outliers.append(Outlier(row, named, error, in_a_group=True))
    return outliers


def find_outliers(models: Sequence[FittedModel], x: np.ndarray, y: np.ndarray) -> list[Outlier]:
    """The runs of `x` and `y` that the others contradict, the worst first."""
    groups: dict[bytes, dict[FittedModel, Residuals]] = {}  # by the runs that the models have
    leads = list[_Lead]()
    found = dict[int, Outlier]()
    for fitted in (own for own in models if not own.level and len(own.rows) >= FEWEST_RUNS):
        own = groups.setdefault(fitted.rows.tobytes(), {})[fitted] = Residuals(
            fitted, y, most_outputs=_MOST_WATCHED
        )
        for output in np.argsort(-own.sizes().max(axis=0), kind="stable")[:_MOST_OUTPUTS]:
            leads += [lead for lead in _leads(own, output) if lead.promise > 1]
        wild = [(_wild(y[:, column]), int(column)) for column in own.columns]
        leads += [_Lead(np.inf, [row], column) for row, column in wild if row is not None]
    largest = max(groups.values(), key=lambda group: sum(len(g.columns) for g in group), default={})
    if sum(len(fitted.columns) for fitted in largest) > 1:
        found = {outlier.row: outlier for outlier in _degraded(largest, x, y)}
    tested = in_vain = 0
    for lead in sorted(leads, reverse=True):
        if found.keys() >= {*lead.rows}:
            for row in lead.rows:
                found[row].columns.extend({lead.column} - {*found[row].columns})
        elif in_vain < _MOST_IN_VAIN and tested < _MOST_TESTED:
            confirmed = _confirmed(lead, x, y, found)
            if not confirmed and lead.promise > _MASKED:
                confirmed = _unmasked(lead, models, x, y, found)
            tested = tested + 1
            in_vain = in_vain + (not confirmed)
            found = {outlier.row: outlier for outlier in confirmed} | found
    return sorted(found.values(), key=lambda outlier: -outlier.error)
