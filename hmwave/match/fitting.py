"""Fitting the emulators of every output at every focus level."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hmwave.emulate.hyperparameters import Hyperparameters, sample_hyperparameters
from hmwave.emulate.kernels import contenders
from hmwave.emulate.mixture import Emulator
from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.pca import Basis, component_count, principal_basis
from hmwave.match.focus import Focus, focus_rows, overall_misfit
from hmwave.match.guard import Guarded, guard
from hmwave.problem.settings import EmulatorSettings
from hmwave.problem.targets import Bands

FEWEST_RUNS = 3
MOST_RUNS = 3000  # for one emulator, whose memory grows as the square of this
_NEGLIGIBLE = 0.05  # an emulator error of this share of a target's unit changes no verdict

Map = Callable[[Callable, Sequence], Iterable]


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that is needed, besides the runs, to build one guarded model again."""

    level: int
    rows: np.ndarray
    columns: np.ndarray
    hyperparameters: Sequence[Hyperparameters]

    def build(self, x: np.ndarray, y: np.ndarray, settings: EmulatorSettings) -> Guarded:
        x, y = x[self.rows], y[np.ix_(self.rows, self.columns)]
        basis = _basis(y, len(self.hyperparameters))
        emulators = [
            Emulator(x, scores, drawn, settings.mean, settings.noisy)
            for scores, drawn in zip(basis.scores.T, self.hyperparameters, strict=True)
        ]
        ones = np.ones(len(self.columns))
        model = OutputModel(
            self.columns, emulators, basis.vectors, basis.offset, basis.residual, ones
        )
        return guard(model, self.level, self.rows, y)


def _basis(y: np.ndarray, count: int) -> Basis:
    if y.shape[1] > 1:
        return principal_basis(y, count)
    return Basis(y, np.ones((1, 1)), np.zeros(1), np.zeros(1))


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
) -> Focus:
    """Emulate the outputs `y` (runs, outputs), which are NaN where a run lacks one.

    An output gets no finer level once its error is negligible beside its target. `map_jobs`
    may spread the sampling over processes; the result does not depend on it.
    """
    misfit = overall_misfit(y, bands, nth) if len(bands) else np.zeros(len(y))
    levels = focus_rows(misfit, x.shape[1]) if focus else [np.arange(len(x))]
    tolerance = 1e-3 * np.ma.masked_invalid(y).std(axis=0).filled(0.0)
    tolerance[: len(bands)] = _NEGLIGIBLE * bands.unit
    groups = _groups(y, tolerance, len(bands), settings.basis)
    hints: dict[tuple[int, int], np.ndarray] = {}
    models: list[Guarded] = []
    for level, members in enumerate(levels):
        plans, jobs = [], {}
        for columns, count in groups:
            rows = _thinned(members[np.isfinite(y[members, columns[0]])], misfit)
            if len(rows) < max(FEWEST_RUNS, 2 * count):
                continue
            plans.append((rows, columns, count))
            for j, scores in enumerate(_basis(y[np.ix_(rows, columns)], count).scores.T):
                key = (int(columns[0]), j)
                jobs[key] = _Sampling(
                    x[rows], scores, settings, (*seed, level, *key), hints.get(key)
                )
        drawn = dict(zip(jobs, map_jobs(_Sampling.run, list(jobs.values())), strict=True))
        hints = {key: found.thetas[0] for key, found in drawn.items()}
        groups = []
        for rows, columns, count in plans:
            latent = [drawn[int(columns[0]), j] for j in range(count)]
            one = Recipe(level, rows, columns, latent).build(x, y, settings)
            if level == 0 or one.trusted.any():
                models.append(one)
            if not (one.trusted & (one.error_sd <= tolerance[columns])).all():
                groups.append((columns, count))
    thresholds = [float(misfit[rows].max(initial=0.0)) for rows in levels]
    return Focus(models, thresholds, bands, nth, y.shape[1])
