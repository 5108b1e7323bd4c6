"""Fitting the emulators of every output at every focus level."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hmwave.emulate.hyperparameters import Hyperparameters, sample_hyperparameters
from hmwave.emulate.kernels import contenders
from hmwave.emulate.pca import component_count
from hmwave.match.cliffs import find_cliffs
from hmwave.match.focus import Focus, focus_rows, overall_misfit
from hmwave.match.guard import Guarded, predicts_better
from hmwave.match.recipes import Recipe, basis_of
from hmwave.match.warp import suggest_warp
from hmwave.problem.settings import EmulatorSettings
from hmwave.problem.targets import Bands

FEWEST_RUNS = 3
MOST_RUNS = 3000  # for one emulator, whose memory grows as the square of this
_CLEAR_GAIN = 0.2  # in log density a run, for a log scale: errors about a fifth smaller
_NEGLIGIBLE = 0.05  # an emulator error of this share of a target's unit changes no verdict

Map = Callable[[Callable, Sequence], Iterable]
Groups = list[tuple[np.ndarray, int]]
Drawn = dict[tuple[int, int, int, int], Hyperparameters]


@dataclass(frozen=True, eq=False)
class _Sampling:
    """The sampling of one latent output's hyperparameters, which another process can do."""

    x: np.ndarray
    y: np.ndarray
    settings: EmulatorSettings
    seed: tuple[int, ...]
    hint: np.ndarray | None

    def run(self) -> Hyperparameters:
        return sample_hyperparameters(
            self.x,
            self.y,
            contenders(self.settings.kernel),
            np.random.default_rng(self.seed),
            mean=self.settings.mean,
            noisy=self.settings.noisy,
            samples=self.settings.samples,
            hint=self.hint,
        )


def _groups(y: np.ndarray, tolerance: np.ndarray, targets: int, basis: str) -> Groups:
    """Columns to emulate together, with their number of latent outputs.

    Only outputs that the same runs gave can share a basis, so no run goes unused.
    """
    alike: dict[tuple[bytes, bool], list[int]] = {}
    for column, given in enumerate(np.isfinite(y).T):
        if given.sum() >= FEWEST_RUNS:
            alike.setdefault((given.tobytes(), column < targets), []).append(column)
    groups: Groups = []
    for columns in map(np.array, alike.values()):
        block = y[np.ix_(np.isfinite(y[:, columns[0]]), columns)]
        count = basis != "none" and component_count(block, tolerance[columns], basis == "pca")
        groups += [(columns, count)] if count else [(one, 1) for one in columns[:, None]]
    return groups


def _thinned(rows: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """At most MOST_RUNS runs, evenly from the best to the worst."""
    if len(rows) <= MOST_RUNS:
        return rows
    ranked = rows[np.argsort(misfit[rows], kind="stable")]
    return np.sort(ranked[np.linspace(0, len(rows) - 1, MOST_RUNS).astype(int)])


@dataclass(eq=False)
class _Fitter:
    """Fits one level after another, each starting its search where the one before ended.

    If hyperparameters are `drawn` already, it tries no level or log scale that has none.
    """

    x: np.ndarray
    y: np.ndarray
    misfit: np.ndarray
    bands: Bands
    settings: EmulatorSettings
    seed: Sequence[int]
    map_jobs: Map
    drawn: Drawn

    def __post_init__(self) -> None:
        self._reusing = bool(self.drawn)

    def _wanted(self, recipe: Recipe) -> bool:
        needed = not (recipe.level or recipe.warp)
        return needed or not self._reusing or recipe.key(0) in self.drawn

    def _fit(self, wanted: Sequence[tuple[Recipe, int]]) -> list[Guarded]:
        """Give each recipe its count of hyperparameters, and build it."""
        jobs = {}
        for recipe, count in wanted:
            for j, scores in enumerate(basis_of(recipe.outputs(self.y), count).scores.T):
                if (key := recipe.key(j)) not in self.drawn:
                    coarser = self.drawn.get((recipe.level - 1, *key[1:]))
                    hint = coarser.thetas[0] if coarser else None
                    seed = (*self.seed, *key)
                    jobs[key] = _Sampling(self.x[recipe.rows], scores, self.settings, seed, hint)
        self.drawn |= zip(jobs, self.map_jobs(_Sampling.run, list(jobs.values())), strict=True)
        complete = [
            replace(recipe, hyperparameters=[self.drawn[recipe.key(j)] for j in range(count)])
            for recipe, count in wanted
        ]
        return [recipe.build(self.x, self.y, self.bands, self.settings) for recipe in complete]

    def level(self, level: int, members: np.ndarray, groups: Groups) -> list[Guarded]:
        """A model of each group that enough of the level's runs gave."""
        wanted = []
        for columns, count in groups:
            rows = _thinned(members[np.isfinite(self.y[members, columns[0]])], self.misfit)
            recipe = Recipe(level, rows, columns)
            if len(rows) >= max(FEWEST_RUNS, 2 * count) and self._wanted(recipe):
                wanted.append((recipe, count))
        return self._fit(wanted)

    def log_scales(self, models: Sequence[Guarded]) -> dict[Guarded, Guarded]:
        """Models on a log scale, for those single targets whose better runs they predict better."""
        recipes = {}
        for one in models:
            if len(columns := one.model.columns) == 1 and columns[0] < len(self.bands):
                warp = suggest_warp(one.model.emulators[0], self.bands[columns])
                if warp and self._wanted(recipe := Recipe(one.level, one.rows, columns, warp)):
                    recipes[one] = recipe, 1
        better = {}
        for one, logged in zip(recipes, self._fit(list(recipes.values())), strict=True):
            misfit = self.misfit[one.rows]
            if predicts_better(logged, one, one.rows[misfit <= np.median(misfit)], _CLEAR_GAIN):
                better[one] = logged
        return better


def fit_focus(
    x: np.ndarray,
    y: np.ndarray,
    bands: Bands,
    nth: int,
    settings: EmulatorSettings,
    seed: Sequence[int],
    *,
    focus: bool = True,
    map_jobs: Map = map,
    reuse: Sequence[Recipe] = (),
) -> Focus:
    """Emulate the outputs `y` (runs, outputs), which are NaN where a run lacks one.

    An output gets no finer level once its error is negligible beside its target, and a level
    that does not predict its runs better than the one before is dropped. `map_jobs` may spread
    the sampling over processes; the result does not depend on it. Hyperparameters in `reuse`
    are not sampled again.
    """
    misfit = overall_misfit(y, bands)
    levels = focus_rows(misfit, x.shape[1]) if focus else [np.arange(len(x))]
    tolerance = 1e-3 * np.ma.masked_invalid(y).std(axis=0).filled(0.0)
    tolerance[: len(bands)] = _NEGLIGIBLE * bands.unit
    groups = _groups(y, tolerance, len(bands), settings.basis)
    known = {one.key(j): drawn for one in reuse for j, drawn in enumerate(one.hyperparameters)}
    fitter = _Fitter(x, y, misfit, bands, settings, seed, map_jobs, known)
    models: list[Guarded] = []
    finest: dict[int, Guarded] = {}
    for level, members in enumerate(levels):
        fitted = fitter.level(level, members, groups)
        settled = [
            one
            for one in fitted
            if (one.trusted & (one.error_sd <= tolerance[one.model.columns])).all()
        ]
        unsettled = [one for one in fitted if one not in settled]
        logged = fitter.log_scales(unsettled) if focus and not settings.noisy else {}
        for one in (replace(one, logged=logged.get(one)) for one in fitted):
            first = one.model.columns[0]
            if not level or predicts_better(one.best, finest[first], one.rows):
                models.append(one)
                finest[first] = one.best
        done = {one.model.columns[0] for one in settled}
        groups = [group for group in groups if group[0][0] not in done]
    thresholds = [float(misfit[rows].max(initial=0.0)) for rows in levels]
    cliffs = find_cliffs(models, y, bands) if focus else []
    return Focus(models, thresholds, bands, nth, y.shape[1], cliffs)
