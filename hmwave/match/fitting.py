"""Fitting the emulators of every output at every focus level."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hmwave.emulate.learning import Learner
from hmwave.emulate.pca import component_count
from hmwave.emulate.protocol import Encoded
from hmwave.match.cliffs import find_cliffs
from hmwave.match.focus import Focus, focus_rows, overall_misfit
from hmwave.match.guard import Guarded, predicts_better
from hmwave.match.recipes import Recipe, basis_of
from hmwave.match.scales import suggest_scale
from hmwave.problem.settings import EmulatorSettings
from hmwave.problem.targets import Bands

FEWEST_RUNS = 3  # for a mean, a variance and a length
MOST_RUNS = 3000  # for one emulator, whose memory grows as the square of this
_CLEAR_GAIN = 0.2  # in log density a run, for a log scale: errors about a fifth smaller
_NEGLIGIBLE = 0.05  # an emulator error of this share of a target's unit changes no verdict

Map = Callable[[Callable, Sequence], Iterable]
Groups = list[tuple[np.ndarray, int]]
Learned = dict[tuple[int, int, int, int], Encoded]


def _learn(job: tuple[Learner, np.ndarray, np.ndarray, tuple[int, ...], Encoded | None]) -> Encoded:
    """The slow part of one latent output's fit, which another process can do."""
    learner, x, y, seed, hint = job
    return learner.learn(x, y, np.random.default_rng(seed), hint)


def learner_for(settings: EmulatorSettings) -> Learner:
    return Learner(settings.kernel, settings.mean, settings.samples, settings.noisy)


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
        groups += [(columns, count)] if count else [(column, 1) for column in columns[:, None]]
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

    If it is given what was `learned` before, it tries no level or scale that is not in that.
    """

    x: np.ndarray
    y: np.ndarray
    misfit: np.ndarray
    bands: Bands
    learner: Learner
    seed: Sequence[int]
    map_jobs: Map
    learned: Learned

    def __post_init__(self) -> None:
        self._reusing = bool(self.learned)

    def _wanted(self, recipe: Recipe) -> bool:
        needed = not (recipe.level or recipe.scale)
        return needed or not self._reusing or recipe.key(0) in self.learned

    def _fit(self, wanted: Sequence[tuple[Recipe, int]]) -> list[Guarded]:
        """Learn each recipe's count of latent outputs, and build it."""
        jobs = {}
        for recipe, count in wanted:
            for j, scores in enumerate(basis_of(recipe.outputs(self.y), count).scores.T):
                if (key := recipe.key(j)) not in self.learned:
                    hint = self.learned.get((recipe.level - 1, *key[1:]))
                    jobs[key] = self.learner, self.x[recipe.rows], scores, (*self.seed, *key), hint
        self.learned |= zip(jobs, self.map_jobs(_learn, list(jobs.values())), strict=True)
        complete = [
            replace(recipe, learned=[self.learned[recipe.key(j)] for j in range(count)])
            for recipe, count in wanted
        ]
        return [recipe.build(self.x, self.y, self.bands, self.learner) for recipe in complete]

    def level(self, level: int, members: np.ndarray, groups: Groups) -> list[Guarded]:
        """A model of each group that enough of the level's runs gave."""
        wanted = []
        for columns, count in groups:
            rows = _thinned(members[np.isfinite(self.y[members, columns[0]])], self.misfit)
            recipe = Recipe(level, rows, columns)
            if len(rows) >= max(FEWEST_RUNS, 2 * count) and self._wanted(recipe):
                wanted.append((recipe, count))
        return self._fit(wanted)

    def rescaled(self, models: Sequence[Guarded]) -> dict[Guarded, Guarded]:
        """Models on a scale, for those single targets whose better runs they predict better."""
        recipes = {}
        for plain in models:
            if len(columns := plain.columns) == 1 and columns[0] < len(self.bands):
                scale = suggest_scale(plain.model.emulators[0], self.bands[columns])
                if scale and self._wanted(
                    recipe := Recipe(plain.level, plain.rows, columns, scale)
                ):
                    recipes[plain] = recipe, 1
        better = {}
        for plain, scaled in zip(recipes, self._fit(list(recipes.values())), strict=True):
            misfit = self.misfit[plain.rows]
            if predicts_better(scaled, plain, plain.rows[misfit <= np.median(misfit)], _CLEAR_GAIN):
                better[plain] = replace(scaled, unscaled=plain)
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
    the sampling over processes; the result does not depend on it. Emulators in `reuse`
    are not learned again.
    """
    misfit = overall_misfit(y, bands)
    levels = focus_rows(misfit, x.shape[1]) if focus else [np.arange(len(x))]
    tolerance = 1e-3 * np.ma.masked_invalid(y).std(axis=0).filled(0.0)
    tolerance[: len(bands)] = _NEGLIGIBLE * bands.unit
    groups = _groups(y, tolerance, len(bands), settings.basis)
    known = {r.key(j): learned for r in reuse for j, learned in enumerate(r.learned)}
    fitter = _Fitter(x, y, misfit, bands, learner_for(settings), seed, map_jobs, known)
    models: list[Guarded] = []
    finest: dict[int, Guarded] = {}
    for level, members in enumerate(levels):
        fitted = fitter.level(level, members, groups)
        unsettled = [
            m for m in fitted if not (m.trusted & (m.error_sd <= tolerance[m.columns])).all()
        ]
        scaled = fitter.rescaled(unsettled) if focus and not settings.noisy else {}
        for guarded in (scaled.get(plain, plain) for plain in fitted):
            if not level or predicts_better(guarded, finest[guarded.columns[0]], guarded.rows):
                models.append(guarded)
                finest[guarded.columns[0]] = guarded
        settled = {guarded.columns[0] for guarded in fitted if guarded not in unsettled}
        groups = [group for group in groups if group[0][0] not in settled]
    thresholds = [float(misfit[rows].max(initial=0.0)) for rows in levels]
    return assemble(models, thresholds, y, bands, nth, focus)


def assemble(
    models: list[Guarded],
    thresholds: list[float],
    y: np.ndarray,
    bands: Bands,
    nth: int,
    cliffs: bool,
) -> Focus:
    """A wave's models together, with any `cliffs` that their runs show."""
    focus = Focus(models, thresholds, bands, nth, y.shape[1])
    return replace(focus, cliffs=find_cliffs(focus.of_targets, y, bands)) if cliffs else focus
