"""Focus levels: emulators of all runs, and of ever better subsets of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from hmwave.emulate.mixture import Mixture
from hmwave.emulate.outputs import OutputModel
from hmwave.match.cliffs import Cliff
from hmwave.match.guard import Guarded
from hmwave.problem.targets import Bands

MOST_LEVELS = 5
_RUNS_A_PARAMETER = 10


def overall_misfit(
    outputs: np.ndarray, bands: Bands, doubt: np.ndarray | float = 0.0
) -> np.ndarray:
    """Each row's largest misfit, less any `doubt` about its outputs. A missing one counts as met.

    The largest counts whatever nth is, as one wild output is enough to spoil an emulator.
    """
    misfits = bands.misfit(outputs[:, : len(bands)]) - doubt / bands.unit
    return np.nan_to_num(misfits).max(axis=1, initial=0.0)


def focus_rows(misfit: np.ndarray, dimension: int) -> list[np.ndarray]:
    """The runs of each level: all of them, then the best two thirds of the level before.

    Runs that tie go or stay together, so that their order never matters.
    """
    levels, ranked = [np.arange(len(misfit))], np.sort(misfit)
    while len(levels) < MOST_LEVELS:
        count = 2 * len(levels[-1]) // 3
        if count < _RUNS_A_PARAMETER * dimension:
            break
        rows = np.flatnonzero(misfit <= ranked[count - 1])
        if len(rows) == len(levels[-1]):
            rows = np.flatnonzero(misfit < ranked[count - 1])
        if len(rows) < _RUNS_A_PARAMETER * dimension:
            break
        levels.append(rows)
    return levels


@dataclass(frozen=True, eq=False)
class Focus:
    """Every emulator of one wave, coarsest level first.

    `thresholds[level]` is the worst misfit among that level's runs. The outputs with targets
    are the first `len(bands)` of the `outputs` columns.
    """

    models: Sequence[Guarded]
    thresholds: Sequence[float]
    bands: Bands
    nth: int
    outputs: int
    cliffs: Sequence[Cliff] = ()

    def joint(self, columns: np.ndarray, level: int = 0) -> OutputModel:
        """One model of `columns`, each from its finest level up to `level`."""
        return OutputModel.join([one.model for one in self.models if one.level <= level], columns)

    @property
    def emulated(self) -> np.ndarray:
        """Whether each output had enough runs for an emulator."""
        return np.isin(range(self.outputs), [c for one in self.models for c in one.model.columns])

    def predict(self, points: np.ndarray, components: int | None = None) -> Mixture:
        """Shape (components, m, outputs), from the finest level that is valid at each point."""
        return self.trace(points, components)[0]

    def trace(
        self, points: np.ndarray, components: int | None = None
    ) -> tuple[Mixture, np.ndarray]:
        """The prediction, and the place in `models` that each (m, outputs) value came from.

        An output without an emulator gets NaN.
        """
        sizes = [one.model.emulators[0].size for one in self.models if one.model.basis.size == 1]
        count = min(components or max(sizes, default=1), max(sizes, default=1))
        means, variances = np.full((2, count, len(points), self.outputs), np.nan)
        source = np.full((len(points), self.outputs), -1)
        valid, level = np.arange(len(points)), 0
        for place, one in enumerate(self.models):
            if one.level > level:
                level = one.level
                coarse = Mixture(means[:, valid], variances[:, valid])
                valid = valid[self._valid(one, points[valid], coarse)]
            found = one.predict(points[valid], count)
            use = one.best.trusted | (level == 0)
            rows, columns = valid[:, None], one.model.columns[use]
            repeat = np.arange(count) % len(found.means)
            means[:, rows, columns] = found.means[:, :, use][repeat]
            variances[:, rows, columns] = found.variances[:, :, use][repeat]
            source[rows, columns] = place
        return Mixture(means, variances), source

    def _valid(self, one: Guarded, points: np.ndarray, coarse: Mixture) -> np.ndarray:
        """A level is valid where the coarser ones predict a misfit like that of its own runs.

        Beside a cliff they are too unsure for that. There it is valid if they allow such a
        misfit, and the nearest run is one of its own.
        """
        limit = max(self.thresholds[one.level], self.bands.cutoff)
        valid = overall_misfit(coarse.mean, self.bands) <= limit
        doubt = 2 * np.sqrt(coarse.variance[:, : len(self.bands)])
        unsure = ~valid & (overall_misfit(coarse.mean, self.bands, doubt) <= limit)
        every = next(m for m in self.models if m.model.columns[0] == one.model.columns[0])
        nearest = cdist(points[unsure], every.model.emulators[0].x).argmin(axis=1)
        valid[unsure] = np.isin(every.rows[nearest], one.rows)
        return valid

    def noise(self, source: np.ndarray) -> np.ndarray:
        """The variance of a noisy simulator's scatter that goes with each traced value."""
        table = np.zeros((len(self.models) + 1, self.outputs))
        for place, one in enumerate(self.models):
            table[place, one.model.columns] = one.model.noise
        return table[source, np.arange(self.outputs)]
