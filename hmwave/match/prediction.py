"""What the emulators predict at some points, in parts that each come from one model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hmwave.emulate.protocol import Mixture, Noise
from hmwave.fit.model import FittedModel
from hmwave.match.implausibility import chance_within, reach_variance
from hmwave.problem.targets import Bands


@dataclass(frozen=True, eq=False)
class Part:
    """One model's prediction of its c outputs at the m points `rows`, on the model's scale.

    Attributes
    ----------
    bands : those outputs' targets on that scale; empty if they have none
    scaled : (draws, m, c) the belief about the simulator's mean
    noise : (m, c) the simulator's own scatter
    """

    fitted: FittedModel
    bands: Bands
    rows: np.ndarray
    scaled: Mixture
    noise: Noise

    def select(self, kept: np.ndarray) -> Self:
        """The same at only some of its points."""
        scaled = Mixture(self.scaled.means[:, kept], self.scaled.variances[:, kept])
        noise = Noise(self.noise.variance[kept], self.noise.log_sd[kept])
        return replace(self, rows=self.rows[kept], scaled=scaled, noise=noise)

    @property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Its place in an array of shape (points, outputs)."""
        return self.rows[:, None], self.fitted.columns

    @cached_property
    def mean(self) -> np.ndarray:
        return self.scaled.mean

    @cached_property
    def variance(self) -> np.ndarray:
        return self.scaled.variance

    @cached_property
    def target_variance(self) -> np.ndarray:
        """s²: the target's spread squared, with the noise if it is compared with one run."""
        return self.bands.spread**2 + self.noise.variance * self.bands.of_run

    @cached_property
    def edge_variance(self) -> np.ndarray | float:
        """The variance of a band's ends, which move as the noise is uncertain."""
        if not self.fitted.model.noisy:
            return 0.0
        return reach_variance(self.bands, self.noise)

    def total_sd(self, sd_share: float = 1.0) -> np.ndarray:
        """v = √(σ² + s²), with only a share of the emulator's sd σ counted."""
        return np.sqrt(sd_share**2 * self.variance + self.target_variance)

    def chance(self, total_sd: np.ndarray) -> np.ndarray:
        """The chance that each output is not implausible (Garbuno-Inigo et al. 2020, 2.6, 2.7)."""
        bands = self.bands
        sds = np.sqrt(self.scaled.variances + self.edge_variance)
        beyond = bands.beyond(self.scaled.means)
        by_draw = chance_within(beyond, bands.upper - bands.lower, bands.cutoff * total_sd, sds)
        return by_draw.mean(axis=0)


class Prediction:
    """The `parts` as arrays of a `shape` (points, outputs). An output with no emulator gets NaN.

    Attributes
    ----------
    mixture : the belief about the simulator's mean, off the models' scales
    noise : the simulator's own scatter
    """

    def __init__(self, parts: Sequence[Part], shape: tuple[int, int]) -> None:
        self.parts = parts
        draws = max((len(part.scaled.means) for part in parts), default=1)
        self.mixture = Mixture(*np.full((2, draws, *shape), np.nan))
        self.noise = Noise(*np.zeros((2, *shape)))
        for part in parts:
            means, variances = part.fitted.scale.moments(*part.scaled)
            repeated = np.arange(draws) % len(means)
            self.mixture.means[:, *part.cells] = means[repeated]
            self.mixture.variances[:, *part.cells] = variances[repeated]
            self.noise.variance[part.cells] = part.noise.variance
            self.noise.log_sd[part.cells] = part.noise.log_sd

    def quantile(self, scores: np.ndarray | float) -> np.ndarray:
        """The outputs at some normal `scores`, taking each as Gaussian on its model's scale."""
        result = np.full(self.noise.variance.shape, np.nan)
        scores = np.broadcast_to(scores, result.shape)
        for part in self.parts:
            scale = part.fitted.scale
            result[part.cells] = scale.quantile(part.mean, part.variance, scores[part.cells])
        return result
