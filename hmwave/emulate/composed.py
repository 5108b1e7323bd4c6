"""An emulator of a known function of other emulated outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from hmwave.emulate.emulator import Emulator
from hmwave.emulate.protocol import Mixture

_DRAWS = 32  # of the parts' errors, which place an sd to about a tenth
_PART_DRAWS = 2  # of each part's mixture, as there are many parts
_WITHIN = 0.9  # of the judged runs are to be within the same number of sds as a Gaussian's are


@dataclass(frozen=True, eq=False)
class Composed(Emulator):
    """Predicts `function`, from the values (…, k) of its `parts` to the output (…).

    The moments come from fixed draws of the parts, so they are smooth in the inputs. The output's
    own process stays, and answers what only choosing runs asks, such as covariances.
    The variance is multiplied by a `factor`.
    """

    parts: Sequence[Emulator] = field(kw_only=True)
    function: Callable[[np.ndarray], np.ndarray] = field(kw_only=True)
    factor: float = 1.0

    @cached_property
    def _scores(self) -> np.ndarray:
        """A Latin hypercube (draws, 1, k) of standard normal values, in opposite pairs."""
        half = ndtri(0.5 + (np.arange(_DRAWS // 2) + 0.5) / _DRAWS)
        rng = np.random.default_rng(0)
        scores = rng.permuted(np.tile(half, (len(self.parts), 1)), axis=1).T
        scores *= rng.choice([-1, 1], scores.shape)
        return np.vstack([scores, -scores])[:, None] / np.sqrt(np.mean(half**2))

    def _of(self, parts: Sequence[Mixture]) -> Mixture:
        means, variances = np.stack([[part.mean, part.variance] for part in parts], axis=2)
        values = self.function(means + self._scores * np.sqrt(variances))
        variance = self.factor * values.var(axis=0) + 1e-200
        return Mixture(values.mean(axis=0)[None], variance[None])

    @property
    def work(self) -> int:
        return sum(part.work for part in self.parts)

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        draws = min(draws or _PART_DRAWS, _PART_DRAWS)
        return self._of([part.predict(points, draws) for part in self.parts])

    def mean(self, points: np.ndarray, draws: int | None = None) -> np.ndarray:
        return self.predict(points, draws).mean

    def leave_one_out(self, calibrated: bool = False) -> Mixture:
        return self._of([part.leave_one_out(calibrated=True) for part in self.parts])

    def calibrated_on(self, rows: np.ndarray) -> Self:
        """So that it is not too sure of some runs, when each is left out."""
        left_out = self.leave_one_out()
        errors = (self.process.y - left_out.mean)[rows]
        sizes = np.abs(errors) / np.sqrt(left_out.variance[rows])
        factor = (np.quantile(sizes, _WITHIN) / ndtri((1 + _WITHIN) / 2)) ** 2
        return replace(self, factor=max(float(factor), 1.0))
