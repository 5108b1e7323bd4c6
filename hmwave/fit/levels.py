"""Fitting the emulators of every output at every focus level."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hmwave.emulate.coding import coded
from hmwave.emulate.learning import Learner
from hmwave.emulate.pca import component_count
from hmwave.emulate.protocol import negligible
from hmwave.emulate.replicates import group
from hmwave.emulate.stochastic import StochasticLearner
from hmwave.fit.cliffs import find_cliffs
from hmwave.fit.model import FittedModel
from hmwave.fit.predictive import Predictive, focus_rows, overall_misfit
from hmwave.fit.stored import StoredModel, basis_of
from hmwave.fit.tasks import FitTask
from hmwave.fit.warm_start import Start, earlier
from hmwave.problem.settings import EmulatorSettings
from hmwave.problem.targets import Bands
from hmwave.progress import tracked

FEWEST_RUNS = 3  # for a mean, a variance and a length
MOST_RUNS = 3000  # for one emulator, whose memory grows as the square of this
# Of a target's unit. A basis may leave out the first, which changes few verdicts. An emulator is
# improved until its error is under the second, which widens the band by under a hundredth.
_LEFT_OUT = 0.05
_NEGLIGIBLE = 0.02
_GAIN = 0.05  # in log density a run, which a level must add to be worth asking about every point

Map = Callable[[Callable, Sequence], Iterable]
Groups = list[tuple[np.ndarray, int]]


def learner_for(settings: EmulatorSettings, focus: bool, kinds: Sequence[int] = ()) -> Learner:
    """A named kernel without focus is a paper's plain set-up, and a separable one has no shape."""
    shaped = settings.kernel == "auto" or (focus and settings.kernel != "separable-matern32")
    kind = StochasticLearner if settings.noisy else Learner
    return coded(
        kind(settings.kernel, settings.mean, settings.samples, settings.noisy, shaped), kinds
    )


def _groups(y: np.ndarray, tolerance: np.ndarray, bands: Bands, basis: str) -> Groups:
    """Columns to emulate together, with their number of latent outputs.

    Only outputs that the same runs gave can share a basis, so no run goes unused.
    """
    alike: dict[tuple[bytes, bool | None], list[int]] = {}
    for column, given in enumerate(np.isfinite(y).T):
        if given.sum() >= FEWEST_RUNS:
            kind = bool(bands.of_run[column]) if column < len(bands) else None
            alike.setdefault((given.tobytes(), kind), []).append(column)
    groups: Groups = []
    for columns in map(np.array, alike.values()):
        block = y[np.ix_(np.isfinite(y[:, columns[0]]), columns)]
        count = basis != "none" and component_count(block, tolerance[columns], basis == "pca")
        groups += [(columns, count)] if count else [(column, 1) for column in columns[:, None]]
    return groups


@dataclass(eq=False)
class _Fitter:
    """Fits one level after another, each starting from the `finest` model that was kept so far.

    `tolerance` is the error of each output that would not matter, near the targets. Outputs that
    are `unscaled` get no scale. With recipes to `reuse`, no finer level is tried that they lack.
    """

    x: np.ndarray
    y: np.ndarray
    misfit: np.ndarray
    bands: Bands
    tolerance: np.ndarray
    unscaled: Collection[int]
    learner: Learner
    seed: Sequence[int]
    map_jobs: Map
    reuse: dict[tuple[int, int, int], StoredModel]
    start: Start | None
    finest: dict[int, FittedModel] = field(default_factory=dict)

    def _tolerance(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Shape (rows, columns). A run that misses by far needs less accuracy in proportion."""
        misses = np.maximum(self.misfit[rows] / self.bands.cutoff, 1)
        return np.outer(misses, self.tolerance[columns]) + 1e-150

    def _thinned(self, rows: np.ndarray) -> np.ndarray:
        """At most MOST_RUNS runs, evenly from the best to the worst. Replicates count as one."""
        if len(rows) <= MOST_RUNS:
            return rows
        settings = group(self.x[rows])[1] if self.learner.noisy else np.arange(len(rows))
        misfit = np.bincount(settings, self.misfit[rows]) / np.bincount(settings)
        places = np.linspace(0, len(misfit) - 1, min(len(misfit), MOST_RUNS)).astype(int)
        return rows[np.isin(settings, np.argsort(misfit, kind="stable")[places])]

    def _jobs(self, recipe: StoredModel, count: int) -> Iterator[FitTask]:
        """One for each latent output."""
        rows = recipe.rows
        column = int(recipe.columns[0])
        alone = len(recipe.columns) == 1
        basis = basis_of(recipe.outputs(self.y), count)
        tolerance = self._tolerance(rows, recipe.columns)
        rescalable = alone and not self.learner.noisy and column not in self.unscaled
        target = float(self.bands.centre[column]) if column < len(self.bands) else None
        old = self.start and self.start.matching(recipe, count, self.y)
        for j, (scores, loadings) in enumerate(zip(basis.scores.T, basis.vectors, strict=True)):
            tolerated = (tolerance / (np.abs(loadings) + 1e-150)).min(axis=1)
            seed = *self.seed, *recipe.key(j)
            job = FitTask(self.learner, self.x[rows], scores, tolerated, seed, rescalable, target)
            if old and self.learner.shaped and not recipe.level:
                z = old.scale.forward(scores)
                job = replace(job, earlier=earlier(old, j, job.x, z, rows, self.learner))
            if coarser := self.finest.get(column):
                job = replace(job, scale=coarser.scale, hints=[coarser.model.emulators[j].encode()])
                if alone and coarser.trusted[0] and np.isin(coarser.rows, rows).any():
                    job = replace(job, bar=coarser.density(rows)[0] + _GAIN)
                if old and self.learner.shaped:  # a level that earned its place needs no trial
                    z = old.scale.forward(scores)
                    own = earlier(old, j, job.x, z, rows, self.learner)
                    job = replace(job, earlier=own) if own.search != "afresh" else job
            yield job

    def _map(self, work: Callable[[FitTask], Any], jobs: list[FitTask], stage: str) -> list[Any]:
        return list(tracked(self.map_jobs(work, jobs), stage, len(jobs)))

    def _learn(self, wanted: Sequence[tuple[StoredModel, int]]) -> list[StoredModel]:
        """Complete the recipes that show promise. At level 0, outputs lend each other a shape."""
        keys = [recipe.key(j) for recipe, count in wanted for j in range(count)]
        fresh = [job for recipe, count in wanted for job in self._jobs(recipe, count)]
        stage = f"level {level} " if wanted and (level := wanted[0][0].level) else ""
        sketched = zip(keys, self._map(FitTask.sketched, fresh, f"{stage}shapes"), strict=True)
        jobs: dict[tuple[int, int, int], FitTask] = {key: job for key, job in sketched if job}
        sharing = [key for key, job in jobs.items() if job.hints and not key[0]]
        offers = self.learner.offers([jobs[key].hints[0] for key in sharing])
        for key, offered in zip(sharing, offers, strict=True):
            jobs[key] = replace(jobs[key], hints=[*jobs[key].hints, *offered])
        learned = dict(
            zip(jobs, self._map(FitTask.learned, list(jobs.values()), f"{stage}draws"), strict=True)
        )
        return [
            replace(
                r, scale=jobs[r.key(0)].scale, learned=[learned[r.key(j)] for j in range(count)]
            )
            for r, count in wanted
            if r.key(0) in jobs
        ]

    def _reused(self, recipe: StoredModel, count: int) -> StoredModel | None:
        """What was learned of these outputs before, if it still suits them and their runs."""
        old = self.start and self.start.matching(recipe, count, self.y)
        if old and np.array_equal(old.rows, recipe.rows):  # as after an edit to a target's sd
            return old
        old = self.reuse.get(recipe.key(0))
        if old and len(old.learned) == count and np.array_equal(old.columns, recipe.columns):
            recipe = replace(old, rows=recipe.rows)
            return recipe if np.isfinite(recipe.outputs(self.y)).all() else None
        return None

    def level(self, level: int, members: np.ndarray, groups: Groups) -> list[FittedModel]:
        """A model of each group that enough of the level's runs gave."""
        recipes = []
        wanted = []
        for columns, count in groups:
            rows = self._thinned(members[np.isfinite(self.y[members, columns[0]])])
            distinct = len(group(self.x[rows])[0]) if self.learner.noisy else len(rows)
            if distinct < max(FEWEST_RUNS, 2 * count):
                continue
            if reused := self._reused(recipe := StoredModel(level, rows, columns), count):
                recipes.append(reused)
            elif not (level and self.reuse):
                wanted.append((recipe, count))
        recipes = sorted(recipes + self._learn(wanted), key=lambda recipe: recipe.columns[0])
        return [recipe.build(self.x, self.y, self.bands, self.learner) for recipe in recipes]

    def improves(self, new: FittedModel) -> bool:
        """Whether a finer model is trusted, and predicts its runs better than the finest so far."""
        old = self.finest[new.columns[0]]
        if not new.trusted.any():
            return False
        if (new.trusted & ~old.trusted).any() or not np.isin(old.rows, new.rows).any():
            return True
        return bool((new.density(new.rows) - old.density(new.rows))[new.trusted].mean() > _GAIN)

    def settles(self, fitted: FittedModel) -> bool:
        """Whether a model is so accurate that its outputs need no finer level."""
        y = self.y[np.ix_(fitted.rows, fitted.columns)]
        scale = fitted.scale
        tolerance = scale.stretch(self._tolerance(fitted.rows, fitted.columns), y)
        accurate = negligible(fitted.model.leave_one_out(), scale.forward(y), tolerance)
        return bool((fitted.trusted & accurate).all())


def fit_levels(
    x: np.ndarray,
    y: np.ndarray,
    bands: Bands,
    nth: int,
    settings: EmulatorSettings,
    seed: Sequence[int],
    *,
    focus: bool = True,
    kinds: Sequence[int] = (),
    unscaled: Collection[int] = (),
    map_jobs: Map = map,
    reuse: Sequence[StoredModel] = (),
    start: Start | None = None,
) -> Predictive:
    """Emulate the outputs `y` (runs, outputs), which are NaN where a run lacks one.

    An output gets no finer level once its error is negligible beside its target, and a level
    that does not predict its runs better than the one before is dropped. No scale is chosen for
    the columns `unscaled`. `map_jobs` may spread the learning over processes; the result does not
    depend on it. Emulators in `reuse` are not learned again, and the others begin at the
    `start`. `kinds` are the axes', as in `Coding`.
    """
    misfit = overall_misfit(y, bands)
    learner = learner_for(settings, focus, kinds)
    # Runs that are picked for their noisy outputs would hide the noise.
    focus = focus and not settings.noisy
    levels = focus_rows(misfit, x.shape[1]) if focus else [np.arange(len(x))]
    tolerance = 1e-3 * np.ma.masked_invalid(y).std(axis=0).filled(0.0)
    tolerance[: len(bands)] = _LEFT_OUT * bands.unit
    groups = _groups(y, tolerance, bands, settings.basis)
    tolerance[: len(bands)] = _NEGLIGIBLE * bands.unit
    known = {recipe.key(0): recipe for recipe in reuse}
    fitter = _Fitter(
        x, y, misfit, bands, tolerance, unscaled, learner, seed, map_jobs, known, start
    )
    models: list[FittedModel] = []
    for level, members in enumerate(levels):
        fitted = fitter.level(level, members, groups)
        models += (kept := [fitted for fitted in fitted if not level or fitter.improves(fitted)])
        fitter.finest |= {fitted.columns[0]: fitted for fitted in kept}
        if len(levels) == 1:
            break
        settled = {fitted.columns[0] for fitted in fitted if fitter.settles(fitted)}
        groups = [group for group in groups if group[0][0] not in settled]
    thresholds = [float(misfit[rows].max(initial=0.0)) for rows in levels]
    return assemble(models, thresholds, y, bands, nth, focus)


def assemble(
    models: list[FittedModel],
    thresholds: list[float],
    y: np.ndarray,
    bands: Bands,
    nth: int,
    cliffs: bool,
) -> Predictive:
    """A wave's models together, with any `cliffs` that their runs show."""
    focus = Predictive(models, thresholds, bands, nth, y.shape[1])
    return replace(focus, cliffs=find_cliffs(focus.of_targets, y, bands)) if cliffs else focus
