"""The posterior of the parameters given the targets, with emulators in the simulator's place."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hmwave.calibrate.likelihood import Likelihood, Observations
from hmwave.emulate.outputs import OutputModel
from hmwave.problem.parameters import Space

_ELEMENTS = 2**22


@dataclass(frozen=True, eq=False)
class Level:
    """A model of the targets, and a test of its validity on a coarser one's mean and sd (m, c)."""

    model: OutputModel
    admits: Callable[[np.ndarray, np.ndarray], np.ndarray]

    @cached_property
    def inflation(self) -> np.ndarray:
        """The factor (q,) on each latent variance that the outputs' widening calls for."""
        loadings = self.model.basis**2
        shares = loadings / np.maximum(loadings.sum(axis=0), 1e-300)
        return shares @ self.model.widening**2 / shares.sum(axis=1)

    def predict(self, points: np.ndarray, components: int) -> np.ndarray:
        """The latent means and variances, shape (2, q, m). A simulator's noise is included."""
        result = np.empty((2, len(self.inflation), len(points)))
        for j, emulator in enumerate(self.model.emulators):
            found = emulator.predict(points, components)
            result[:, j] = found.mean, found.variance + emulator.noisy * emulator.noise.mean()
        result[1] *= self.inflation[:, None]
        return result


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Each point is judged by the finest of `levels` that is valid there.

    The first few `components` of each latent mixture count, as one Gaussian.
    """

    space: Space
    levels: Sequence[Level]
    seen: Observations
    components: int

    @cached_property
    def likelihoods(self) -> list[Likelihood]:
        return [Likelihood(level.model, self.seen) for level in self.levels]

    @property
    def cost(self) -> float:
        """Rough seconds for one point and one component."""
        runs = np.array([len(e.x) for level in self.levels for e in level.model.emulators])
        return float(runs @ (8 + 0.04 * runs)) * 1e-9

    def with_errors(self, errors: np.ndarray) -> Self:
        return replace(self, seen=replace(self.seen, errors=errors))

    def predict(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each level: the rows of `points` that it judges, and their latent predictions."""
        rows = np.arange(len(points))
        for level, finer in zip(self.levels, [*self.levels[1:], None], strict=True):
            model, found = level.model, level.predict(points[rows], self.components)
            passed = np.zeros(len(rows), dtype=bool)
            if finer and len(rows):
                sd = np.sqrt(found[1].T @ model.basis**2 + model.residual)
                passed = finer.admits(model.offset + found[0].T @ model.basis, sd)
            yield rows[~passed], found[:, :, ~passed]
            rows = rows[passed]

    def depths(self, points: np.ndarray) -> np.ndarray:
        """The place in `levels` of the one that judges each point."""
        result = np.empty(len(points), dtype=int)
        for depth, (rows, _) in enumerate(self.predict(points)):
            result[rows] = depth
        return result

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log of the unnormalised posterior's mean (Sürer et al., equation 9)."""
        result, basis = self.space.log_prior(points), self.levels[0].model.basis
        step = max(64, _ELEMENTS // (len(basis) ** 2 + basis.shape[1]))
        for start in range(0, len(points), step):
            predictions = self.predict(self.space.snap(points[start : start + step]))
            for likelihood, (rows, found) in zip(self.likelihoods, predictions, strict=True):
                if len(rows):
                    result[start + rows] += likelihood(*found)[0]
        return result
