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


def _groups(
    y: np.ndarray, tolerance: np.ndarray, targets: int, basis: str
) -> list[tuple[np.ndarray, int]]:
    """Columns to emulate together, with their number of latent outputs.

    Only outputs that the same runs gave can share a basis, so no run goes unused.
    """
    alike: dict[tuple[bytes, bool], list[int]] = {}
    for column, given in enumerate(np.isfinite(y).T):
        if given.sum() >= FEWEST_RUNS:
            alike.setdefault((given.tobytes(), column < targets), []).append(column)
    groups: list[tuple[np.ndarray, int]] = []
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
    """Fits one level after another, each starting its search where the one before ended."""

    x: np.ndarray
    y: np.ndarray
    bands: Bands
    settings: EmulatorSettings
    seed: Sequence[int]
    map_jobs: Map
    drawn: Drawn

    def fit(self, recipes: Sequence[Recipe], counts: Sequence[int]) -> list[Guarded]:
        """Complete recipes that lack their `counts` of hyperparameters, and build them."""
        jobs = {}
        for recipe, count in zip(recipes, counts, strict=True):
            for j, scores in enumerate(basis_of(recipe.outputs(self.y), count).scores.T):
                if (key := recipe.key(j)) not in self.drawn:
                    coarser = self.drawn.get((recipe.level - 1, *key[1:]))
                    hint = coarser.thetas[0] if coarser else None
                    seed = (*self.seed, *key)
                    jobs[key] = _Sampling(self.x[recipe.rows], scores, self.settings, seed, hint)
        self.drawn |= zip(jobs, self.map_jobs(_Sampling.run, list(jobs.values())), strict=True)
        return [
            replace(one, hyperparameters=[self.drawn[one.key(j)] for j in range(count)]).build(
                self.x, self.y, self.bands, self.settings
            )
            for one, count in zip(recipes, counts, strict=True)
        ]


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
    fitter = _Fitter(x, y, bands, settings, seed, map_jobs, known)
    models: list[Guarded] = []
    for level, members in enumerate(levels):
        recipes, counts = [], []
        for columns, count in groups:
            rows = _thinned(members[np.isfinite(y[members, columns[0]])], misfit)
            if len(rows) >= max(FEWEST_RUNS, 2 * count):
                recipes.append(Recipe(level, rows, columns))
                counts.append(count)
        fitted = fitter.fit(recipes, counts)
        unsettled = [
            i
            for i, one in enumerate(fitted)
            if not (one.trusted & (one.error_sd <= tolerance[one.model.columns])).all()
        ]
        warped = {
            i: replace(recipes[i], warp=warp)
            for i in (unsettled if focus and not settings.noisy else ())
            if len(columns := recipes[i].columns) == 1 and columns[0] < len(bands)
            if (warp := suggest_warp(fitted[i].model.emulators[0], bands[columns]))
        }
        for i, twin in zip(
            warped, fitter.fit(list(warped.values()), [1] * len(warped)), strict=True
        ):
            better_half = twin.rows[misfit[twin.rows] <= np.median(misfit[twin.rows])]
            if predicts_better(twin, fitted[i], better_half, _CLEAR_GAIN):
                fitted[i] = replace(fitted[i], logged=twin)
        for one in fitted:
            coarser = [m.best for m in models if m.model.columns[0] == one.model.columns[0]]
            if not level or predicts_better(one.best, coarser[-1], one.rows):
                models.append(one)
        groups = [(recipes[i].columns, counts[i]) for i in unsettled]
    thresholds = [float(misfit[rows].max(initial=0.0)) for rows in levels]
    cliffs = find_cliffs(models, y, bands) if focus else []
    return Focus(models, thresholds, bands, nth, y.shape[1], cliffs)
