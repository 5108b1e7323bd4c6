"""Focus levels: emulators of all runs, and of ever better subsets of them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hmwave.cores import each
from hmwave.emulate.coding import Coding
from hmwave.emulate.learning import Learner
from hmwave.emulate.pca import FEWEST_OUTPUTS, basis_of, component_count
from hmwave.emulate.protocol import negligible
from hmwave.emulate.replicates import group
from hmwave.fit.model import FittedModel, build
from hmwave.fit.stored import StoredModel
from hmwave.fit.tasks import FitTask
from hmwave.fit.warm_start import WarmStart
from hmwave.problem.problem import Problem
from hmwave.problem.targets import Bands
from hmwave.progress import tracked

FEWEST_RUNS = 3  # for a mean, a variance and a length
MOST_RUNS = 3000  # for one emulator, whose memory grows as the square of this
MOST_LEVELS = 5  # each costs a fit, and a prediction at every point
_RUNS_A_PARAMETER = 10  # a level with fewer would be surer of itself than it should be
_LEFT_OUT = 0.05  # of a target's unit, which a basis may leave out: that changes few verdicts
_UNNOTICED = 0.4  # of an emulator's own error, which a basis may leave out: that adds 8% to it
_QUICK_RUNS = 400  # which are enough to judge that error by
_NEGLIGIBLE = 0.02  # of a target's unit: an error that widens the band by under a hundredth
_NEGLIGIBLE_WITHOUT_TARGET = 1e-3  # of the output's sd
_GAIN = 0.05  # in log density a run, which a level must add to be worth asking about every point


def learner_for(problem: Problem) -> Learner:
    """A named kernel without focus is a paper's plain set-up, and a separable one has no shape."""
    given = problem.emulator
    shaped = given.kernel == "auto" or (
        problem.waves.focus and given.kernel != "separable-matern32"
    )
    coding = Coding(problem.inputs.kinds)
    return Learner(given.kernel, given.mean, given.samples, given.noisy, shaped, coding)


def focus_rows(misfit: np.ndarray, fewest: int) -> list[np.ndarray]:
    """The runs of each level: all of them, then the best two thirds of the level before.

    No level has under the `fewest` runs. Runs that tie go or stay together, so that their order
    never matters.
    """
    levels = [np.arange(len(misfit))]
    ranked = np.sort(misfit)
    while len(levels) < MOST_LEVELS:
        count = 2 * len(levels[-1]) // 3
        if count < fewest:
            break
        rows = np.flatnonzero(misfit <= ranked[count - 1])
        if len(rows) == len(levels[-1]):
            rows = np.flatnonzero(misfit < ranked[count - 1])
        if len(rows) < fewest:
            break
        levels.append(rows)
    return levels


class _Group(NamedTuple):
    """Outputs that are emulated together, through so many `latents`."""

    columns: np.ndarray
    latents: int


@dataclass(frozen=True, eq=False)
class Fitter:
    """How a wave's outputs are emulated from the runs `x`.

    Attributes
    ----------
    misfit : each run's worst miss, by which the runs are ranked
    bands : the targets, which are those of the first outputs
    basis : the study file's setting for principal components
    focus : whether there may be finer levels
    unscaled : outputs for which no scale is chosen
    families : for some outputs a label, so that they share a basis only with those of the same
    """

    x: np.ndarray
    misfit: np.ndarray
    bands: Bands
    learner: Learner
    seed: Sequence[int]
    basis: str = "auto"
    focus: bool = True
    unscaled: Collection[int] = ()
    families: Mapping[int, int] = field(default_factory=dict)

    def fit(self, y: np.ndarray, start: WarmStart | None = None) -> list[FittedModel]:
        """Models of the outputs `y` (runs, outputs), which are NaN where a run lacks one.

        The coarsest come first. An output gets no finer level once its error is negligible beside
        its target, and a level that predicts its runs no better than the one before is dropped.
        """
        levels = focus_rows(self.misfit, _RUNS_A_PARAMETER * self.x.shape[1])
        ladder = _Ladder(self, y, start or WarmStart())
        groups = self._groups(y)
        for level, members in enumerate(levels if self.focus else levels[:1]):
            groups = [g for g in groups if not ladder.is_accurate(g)]
            ladder.add(level, members, groups)
        return ladder.models

    def tolerance(self, y: np.ndarray, share: float) -> np.ndarray:
        """For each output, an error that would not matter: a `share` of its target's unit."""
        result = _NEGLIGIBLE_WITHOUT_TARGET * np.ma.masked_invalid(y).std(axis=0).filled(0.0)
        result[: len(self.bands)] = share * self.bands.unit
        return result

    def _groups(self, y: np.ndarray) -> list[_Group]:
        """Only like outputs that the same runs gave can share a basis, so no run goes unused."""
        alike: dict[tuple, list[int]] = {}
        for column, given in enumerate(np.isfinite(y).T):
            if given.sum() >= FEWEST_RUNS:
                of_run = bool(self.bands.of_run[column]) if column < len(self.bands) else None
                kind = given.tobytes(), of_run, self.families.get(column)
                alike.setdefault(kind, []).append(column)
        tolerance = self.tolerance(y, _LEFT_OUT)
        groups = []
        for columns in map(np.array, alike.values()):
            rows = np.flatnonzero(np.isfinite(y[:, columns[0]]))
            block = y[np.ix_(rows, columns)]
            count = component_count(block, tolerance[columns], self.basis)
            if not count and self.basis == "auto" and len(columns) >= FEWEST_OUTPUTS:
                unnoticed = _UNNOTICED * self._first_error(rows, block) * block.std(axis=0)
                count = component_count(block, np.maximum(tolerance[columns], unnoticed), "auto")
            if count:
                groups.append(_Group(columns, count))
            else:
                groups += [_Group(column, 1) for column in columns[:, None]]
        return groups

    def _first_error(self, rows: np.ndarray, y: np.ndarray) -> float:
        """The left-out error of a quick emulator of the first principal component, over its sd."""
        if self.learner.noisy or not self.learner.shaped or not np.ptp(y, axis=0).any():
            return 0.0
        step = 1 + len(rows) // _QUICK_RUNS
        x = self.x[rows[::step]]
        first = basis_of(y, 1).scores[::step, 0]
        process = self.learner.process(x, first, self.learner.quick_fit(x, first))
        return float(np.std(process.leave_one_out().mean - first) / (first.std() + 1e-300))


class _Ladder:
    """The `models` so far. Each level starts from the finest one of its outputs that was kept."""

    def __init__(self, fitter: Fitter, y: np.ndarray, start: WarmStart) -> None:
        self.models: list[FittedModel] = []
        self._fitter = fitter
        self._y = y
        self._start = start
        self._negligible = fitter.tolerance(y, _NEGLIGIBLE)
        self._finest: dict[int, FittedModel] = {}  # by the first of their outputs, as is the next
        self._latest: dict[int, FittedModel] = {}  # whether it was kept or not

    def add(self, level: int, members: np.ndarray, groups: Sequence[_Group]) -> None:
        """Fit each group that enough of the level's `members` gave, and keep the useful models."""
        fitter = self._fitter
        stored = []
        tasks: dict[StoredModel, list[FitTask]] = {}
        for columns, latents in groups:
            rows = self._thinned(members[np.isfinite(self._y[members, columns[0]])])
            settings = group(fitter.x[rows])[0] if fitter.learner.noisy else rows
            coarser = self._finest.get(columns[0])
            if len(settings) < max(FEWEST_RUNS, 2 * latents):
                continue
            if level and (not coarser or np.array_equal(rows, coarser.rows)):
                continue
            wanted = StoredModel(level, rows, columns)
            kept = self._start.kept(wanted, latents, self._y)
            if kept:
                stored.append(kept)
            elif not (level and self._start.hurry):
                tasks[wanted] = list(self._tasks(wanted, latents, coarser))
        for model in sorted(stored + self._learn(level, tasks), key=lambda model: model.key):
            fitted = build(model, fitter.x, self._y, fitter.bands, fitter.learner)
            column = model.key.column
            self._latest[column] = fitted
            if not level or _improves(fitted, self._finest[column]):
                self._finest[column] = fitted
                self.models.append(fitted)

    def is_accurate(self, outputs: _Group) -> bool:
        """Whether the latest model of some outputs is so accurate that they need no finer level."""
        fitted = self._latest.get(outputs.columns[0])
        if not fitted:
            return False
        y = self._y[np.ix_(fitted.rows, fitted.columns)]
        tolerance = fitted.scale.stretch(self._tolerance(fitted.stored), y)
        accurate = negligible(fitted.model.leave_one_out(), fitted.scale.forward(y), tolerance)
        return bool((fitted.trusted & accurate).all())

    def _tolerance(self, model: StoredModel) -> np.ndarray:
        """Shape (rows, columns). A run that misses by far needs less accuracy in proportion."""
        misses = np.maximum(self._fitter.misfit[model.rows] / self._fitter.bands.cutoff, 1)
        return np.outer(misses, self._negligible[model.columns]) + 1e-150

    def _thinned(self, rows: np.ndarray) -> np.ndarray:
        """At most MOST_RUNS runs, evenly from the best to the worst. Replicates count as one."""
        fitter = self._fitter
        if len(rows) <= MOST_RUNS:
            return rows
        settings = group(fitter.x[rows])[1] if fitter.learner.noisy else np.arange(len(rows))
        misfit = np.bincount(settings, fitter.misfit[rows]) / np.bincount(settings)
        places = np.linspace(0, len(misfit) - 1, min(len(misfit), MOST_RUNS)).astype(int)
        return rows[np.isin(settings, np.argsort(misfit, kind="stable")[places])]

    def _tasks(
        self, wanted: StoredModel, latents: int, coarser: FittedModel | None
    ) -> Iterator[FitTask]:
        """One task for each latent output."""
        fitter = self._fitter
        column = wanted.key.column
        single = len(wanted.columns) == 1
        basis = basis_of(wanted.outputs(self._y), latents)
        tolerances = basis.latent_tolerance(self._tolerance(wanted))
        starts = self._start.earlier(wanted, basis.scores, fitter.x, self._y, fitter.learner)
        for j, earlier in enumerate(starts):
            task = FitTask(
                fitter.learner,
                fitter.x[wanted.rows],
                basis.scores[:, j],
                tolerances[:, j],
                seed=(*fitter.seed, *wanted.key, j),
                rescalable=single and column not in fitter.unscaled,
                target=float(fitter.bands.centre[column]) if column < len(fitter.bands) else None,
                earlier=earlier,
            )
            if coarser:
                task = replace(task, scale=coarser.stored.scale, guess=coarser.stored.learned[j])
                if earlier and earlier.search == "afresh":  # the coarser level is the better start
                    task = replace(task, earlier=None)
                if single and coarser.trusted[0] and np.isin(coarser.rows, wanted.rows).any():
                    task = replace(task, bar=coarser.density(wanted.rows)[0] + _GAIN)
            yield task

    def _learn(self, level: int, tasks: dict[StoredModel, list[FitTask]]) -> list[StoredModel]:
        """Complete the models that show promise."""
        stage = f"level {level}" if level else "emulators"
        every = [task for own in tasks.values() for task in own]
        results = tracked(each(FitTask.run, every), stage, len(every))
        fits = {task: fit for task, fit in zip(every, results, strict=True) if fit}
        return [
            replace(model, scale=fits[own[0]].scale, learned=[fits[task].learned for task in own])
            for model, own in tasks.items()
            if own[0] in fits
        ]


def _improves(finer: FittedModel, coarser: FittedModel) -> bool:
    """Whether a finer model is as trusted as the coarser one, and predicts its runs better."""
    if not finer.trusted.any() or (coarser.trusted & ~finer.trusted).any():
        return False
    if (finer.trusted & ~coarser.trusted).any() or not np.isin(coarser.rows, finer.rows).any():
        return True
    gains = finer.density(finer.rows) - coarser.density(finer.rows)
    return bool(gains[finer.trusted].mean() > _GAIN)
