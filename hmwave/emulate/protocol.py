"""What the rest of hmwave may ask of an emulator. Points are in the unit cube."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

Encoded = list[Any]
"""What an emulator learned from its runs, as JSON. With those runs, it builds the emulator."""


class Mixture(NamedTuple):
    """Equally weighted Gaussians, one for each hyperparameter draw, along the first axis."""

    means: np.ndarray
    variances: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.means.mean(axis=0)

    @property
    def variance(self) -> np.ndarray:
        """The mean variance plus the variance of the means (Garbuno-Inigo et al. 2020, 2.2)."""
        return self.variances.mean(axis=0) + self.means.var(axis=0)


class Summary(NamedTuple):
    """What an emulator has learned, for reporting.

    `kind` names its form, and `mixing` is its sampler's R̂. `log_lengths` (d,) says how far each
    input can move before the output changes much.
    """

    kind: str
    mixing: float
    log_lengths: np.ndarray


class Emulator(Protocol):
    """A belief about one output: an equal mixture of `draws` Gaussian beliefs.

    The draws are in order of use, so the first few make a cheaper stand-in for all of them.

    Attributes
    ----------
    x, y : (n, d), (n,)
        The runs that it has seen.
    noisy : bool
        Whether `noise` is the simulator's own scatter, which predictions leave out. If not, it
        is detail that the emulator cannot follow, and predictions include it.
    signal : (draws,)
        The typical variance far from every run. Rounding errors are relative to it.
    """

    x: np.ndarray
    y: np.ndarray
    noisy: bool
    draws: int
    signal: np.ndarray

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """Means and variances at (m, d) points, shape (draws, m), of all draws or the first few."""

    def mean(self, points: np.ndarray, draws: int | None = None) -> np.ndarray:
        """The mixture's mean (m,), without the cost of its variances."""

    def noise(self, points: np.ndarray) -> np.ndarray:
        """The variance that no number of runs would explain, shape (draws, m)."""

    def covariance(self, others: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function of m points: their covariances with `others`, (draws, m, others), no noise."""

    def predict_jointly(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means (draws, g, k) and covariances (draws, g, k, k) for g groups of k points each."""

    def leave_one_out(self) -> Mixture:
        """Each run as predicted from the others, noise included; shape (draws, n)."""

    def log_evidence(self, outputs: np.ndarray) -> np.ndarray:
        """How well each row of `outputs` (k, n) would be emulated in place of `y`, shape (k,)."""

    def take(self, draws: slice) -> Self:
        """The same emulator with only some of its draws."""

    def condition(self, x: np.ndarray, y: np.ndarray) -> Self:
        """As if the runs `x` (p, d) had given `y` (p,), but with nothing else learned afresh."""

    def encode(self) -> Encoded:
        """What `emulate.learning.build` needs to make this emulator again."""

    def summary(self) -> Summary:
        """What it has learned."""


def work(emulator: Emulator) -> int:
    """About the multiplications in one draw's prediction at one point.

    Effort is shared out by such counts and never by a clock, so that results repeat anywhere.
    """
    runs = len(emulator.x)
    return runs * (runs + 200)  # one correlation costs about as much as 200 multiplications


def result_variances(emulator: Emulator, points: np.ndarray, prediction: Mixture) -> np.ndarray:
    """The variances (draws, m) of what a run would give, from the `prediction` at the points."""
    return prediction.variances + emulator.noisy * emulator.noise(points)[: len(prediction.means)]
