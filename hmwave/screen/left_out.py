"""How some runs look to emulators that have not seen them, for the search for bad runs."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import mannwhitneyu

from hmwave.emulate.learning import Learner
from hmwave.fit.model import FittedModel
from hmwave.fit.tasks import FitTask

MOST_REFITTED = 150  # runs: those nearest the suspects decide, and the cost grows as the cube
QUICK = Learner(shaped=True, samples=1)
_ROUNDING, _ACCURATE = 2e-5, 1e-3  # of an output's sd: errors that mean nothing, and enough fitting
_NUGGET = 0.01  # of a fixed smoother, which must not chase single runs
_EXPLAINED = 0.93  # the area under the ROC curve from which the inputs say which runs are odd


def smoother_residuals(x: np.ndarray, length: float) -> np.ndarray:
    """The matrix that turns outputs into leave-one-out errors, for a process that learns nothing.

    Its correlations have this `length`, times the root of the dimension.
    """
    correlations = np.exp(-cdist(x, x, "sqeuclidean") / (2 * length**2 * x.shape[1]))
    precision = np.linalg.inv(1 + correlations + _NUGGET * np.eye(len(x)))
    return precision / precision.diagonal()[:, None]


def _watched(errors: np.ndarray, most: int) -> np.ndarray:
    """The places of about the `most` outputs: those with the worst errors, and an even spread."""
    if (count := errors.shape[1]) <= most:
        return np.arange(count)
    worst = np.argsort(-np.abs(errors).max(axis=0), kind="stable")[: most // 2]
    return np.union1d(worst, np.linspace(0, count - 1, most // 2).astype(int))


class Residuals:
    """One model's leave-one-out errors, as runs are given up with its hyperparameters held.

    An `operator` from `smoother_residuals` takes the place of its emulator.
    """

    def __init__(
        self,
        fitted: FittedModel,
        y: np.ndarray,
        operator: np.ndarray | None = None,
        most_outputs: int | None = None,
    ) -> None:
        self.rows = fitted.rows
        self._scale = fitted.scale
        left_out = fitted.model.leave_one_out()
        taken = _watched(fitted.errors, most_outputs or len(fitted.columns))
        self.columns = fitted.columns[taken]
        self._y = y[np.ix_(self.rows, fitted.columns[taken])]
        z = self._scale.forward(self._y)
        self._operator = operator
        if operator is not None:
            self._first_sums = operator @ (z - z.mean(axis=0))
        elif fitted.model.noisy:  # noise keeps a bad run from spoiling its neighbours
            self._first_sums = z - left_out.mean[:, taken]
        else:
            eye = np.eye(len(z))
            self._operator = eye - fitted.model.emulators[0].leave_one_out_of(eye).means.T
            self._first_sums = self._operator @ z
        # Runs that are far from the others are predicted worse, but the sd may be bent too.
        self._doubt = left_out.variance[:, 0] ** (0.25 if operator is None else 0) + 1e-150
        self._doubt /= np.median(self._doubt)
        self._floor = _ROUNDING * z.std(axis=0) + 1e-150
        self.restart()

    def restart(self) -> None:
        """Take back every run that was given up."""
        self._sums = self._first_sums
        self._given_up = list[tuple[np.ndarray, np.ndarray]]()
        self._weights = np.ones(len(self.rows))
        self.kept = np.ones(len(self.rows), dtype=bool)

    def sizes(self) -> np.ndarray:
        """(runs, outputs): each error over the median one, and 0 for a run that is given up."""
        errors = np.abs(self._sums) / (self._doubt * np.sqrt(self._weights.clip(1e-6)))[:, None]
        return self.kept[:, None] * errors / (np.median(errors[self.kept], axis=0) + self._floor)

    def shares(self, place: int) -> np.ndarray:
        """One run's errors in the outputs' own units, over the sds of the other runs."""
        error = self._sums[place] / max(self._weights[place], 1e-6)
        with np.errstate(all="ignore"):
            predicted = self._scale.inverse(self._scale.forward(self._y[place]) - error)
            others = self._y[self.kept & (np.arange(len(self.kept)) != place)]
            return np.nan_to_num(np.abs(self._y[place] - predicted) / others.std(axis=0)).clip(
                max=1e9
            )

    def give_up(self, place: int) -> None:
        """By the Schur complement of the operator, which is the precision with scaled rows."""
        self.kept[place] = False
        if self._operator is None:
            return
        column = self._operator[:, place]
        row = self._operator[place]
        for earlier_column, earlier_row in self._given_up:
            column = column - earlier_column * earlier_row[place]
            row = row - earlier_column[place] * earlier_row
        column = column / max(row[place], 1e-6)
        self._sums = self._sums - np.outer(column, self._sums[place])
        self._weights = self._weights - column * row
        self._given_up.append((column, row))


class Errors(NamedTuple):
    """Some runs' errors in one output.

    Attributes
    ----------
    in_sd : by the emulator's own doubt
    apart : over its worst error on the other runs
    share : over the output's sd
    alone : the least gap to a neighbouring run's value, over the error
    """

    in_sd: np.ndarray
    apart: np.ndarray
    share: np.ndarray
    alone: np.ndarray


def nearest_others(x: np.ndarray, given: np.ndarray, rows: list[int]) -> np.ndarray:
    """Of the rows `given`, those that a fresh emulator uses to predict the runs `rows`."""
    return given[np.argsort(cdist(x[given], x[rows]).min(axis=1), kind="stable")[:MOST_REFITTED]]


def afresh(x: np.ndarray, y: np.ndarray, rows: list[int], also: Collection[int] = ()) -> Errors:
    """Under an emulator of `y` that owes nothing to the `rows`, nor to those `also`."""
    others = np.setdiff1d(np.flatnonzero(np.isfinite(y)), [*rows, *also])
    spread = y[others].std() + 1e-12 * np.abs(y[rows]).max()
    others = nearest_others(x, others, rows)
    job = FitTask(QUICK, x[others], y[others], np.full(len(others), _ACCURATE * spread), (0,), True)
    job = job.sketched() or job
    z = job.scale.forward(job.y)
    emulator = QUICK.build(job.x, z, job.hints[0] if job.hints else job.learned())
    predicted = emulator.predict(x[rows])
    worst = np.abs(z - emulator.leave_one_out().mean).max()
    neighbours = np.argsort(cdist(x[rows], job.x), axis=1)[:, : 2 * x.shape[1] + 2]
    with np.errstate(all="ignore"):
        errors = np.abs(y[rows] - (expected := job.scale.inverse(predicted.mean)))
        misses = np.abs(job.scale.forward(y[rows]) - predicted.mean)
        # A value that the scale cannot hold, such as a negative one, counts by its slope there.
        misses = np.where(np.isfinite(misses), misses, errors * np.abs(job.scale.slope(expected)))
        gaps = np.abs(job.y[neighbours] - y[rows, None]).min(axis=1)
        ratios = [
            misses / np.sqrt(predicted.variance),
            misses / worst,
            errors / spread,
            gaps / errors,
        ]
    return Errors(*np.nan_to_num(ratios).clip(max=1e9))


def explained_by_inputs(x: np.ndarray, rows: list[int]) -> bool:
    """Whether several runs lie together or past an edge, as those beyond a real cliff do."""
    if len(rows) < 2:
        return False
    odd = np.isin(np.arange(len(x)), rows)
    linear = np.column_stack([np.ones(len(x)), x - x.mean(axis=0)])
    hat = linear @ np.linalg.solve(linear.T @ linear + 0.1 * np.eye(linear.shape[1]), linear.T)
    past_an_edge = (hat @ odd - hat.diagonal() * odd) / (1 - hat.diagonal())  # each run left out
    apart = cdist(x, x[rows])
    apart[rows, np.arange(len(rows))] = np.inf
    scores = [past_an_edge, -apart.min(axis=1), *x.T, *-x.T]
    chances = [mannwhitneyu(score[odd], score[~odd], alternative="greater") for score in scores]
    pairs = odd.sum() * (~odd).sum()
    best = min(chances, key=lambda chance: chance.pvalue)
    return best.statistic > _EXPLAINED * pairs and best.pvalue * len(scores) < 0.2
