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

    `kind` names its form, and `mixing` is its sampler's R̂. `log_lengths` says how far each of
    the `inputs` can move before the output changes much.
    """

    kind: str
    mixing: float
    log_lengths: np.ndarray


class Lessons(NamedTuple):
    """What an emulator is sure of in the simulator's shape.

    Attributes
    ----------
    warps : (d,) 1 if an input acts mostly at its low end, −1 if at its high end, and otherwise 0
    log_like : whether the warps are logarithms
    slopes : (d,) 1 if the output varies more where an input is high, −1 if where it is low, or 0
    combinations : how many combinations of the warped inputs explain the output, if few do
    """

    warps: np.ndarray
    log_like: bool
    slopes: np.ndarray
    combinations: int | None


class Emulator(Protocol):
    """A belief about one output: an equal mixture of `draws` Gaussian beliefs.

    The draws are in order of use, so the first few make a cheaper stand-in for all of them.

    Attributes
    ----------
    x, y : (n, d), (n,)
        The runs that it has seen. It may hold replicates as one, with their mean.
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

    def inputs(self, points: np.ndarray) -> np.ndarray:
        """The points as numbers between which distances mean something: choices have no order."""

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """Means and variances at (m, d) points, shape (draws, m), of all draws or the first few."""

    def mean(self, points: np.ndarray, draws: int | None = None) -> np.ndarray:
        """The mixture's mean (m,), without the cost of its variances."""

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first draw's mean (m,), and its gradient (m, d)."""

    def noise(self, points: np.ndarray) -> np.ndarray:
        """The variance that no number of runs would explain, shape (draws, m)."""

    def noise_with_doubt(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That variance over all draws (m,), and the sd of its logarithm."""

    def covariance(self, others: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function of m points: their covariances with `others`, (draws, m, others), no noise."""

    def predict_jointly(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means (draws, g, k) and covariances (draws, g, k, k) for g groups of k points each."""

    def widening(self, points: np.ndarray) -> np.ndarray | None:
        """The factor (m,) by which it has corrected its own variances; None if it does not."""

    def leave_one_out(self) -> Mixture:
        """Each run as predicted from the others, with noise and no `widening`; (draws, runs).

        Replicates are left out together, and each has its own element.
        """

    def leave_one_out_of(self, outputs: np.ndarray) -> Mixture:
        """Roughly, `leave_one_out` for each row of `outputs` (k, n) in place of `y`; (k, n)."""

    def features(self, points: np.ndarray) -> np.ndarray:
        """Coordinates (m, f) in which points that are near each other have like outputs."""

    def take(self, draws: slice) -> Self:
        """The same emulator with only some of its draws."""

    def condition(self, x: np.ndarray, y: np.ndarray, noise: np.ndarray | None = None) -> Self:
        """As if the runs `x` (p, d) had given `y` (p,), but with nothing else learned afresh.

        `noise` (p,) is their variance, if it is not the emulator's own.
        """

    def encode(self) -> Encoded:
        """What `emulate.learning.build` needs to make this emulator again."""

    def summary(self) -> Summary:
        """Its form and its sampler's health."""

    def lessons(self) -> Lessons | None:
        """What it has learned of the simulator's shape, if it learns any."""


def work(emulator: Emulator) -> int:
    """About the multiplications in one draw's prediction at one point.

    Effort is shared out by such counts and never by a clock, so that results repeat anywhere.
    """
    runs = len(emulator.x)
    return runs * (runs + 200)  # one correlation costs about as much as 200 multiplications


def log_density(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """By which emulators are compared: Student's t₄, so that one wild run does not decide."""
    return np.log(0.375) - np.log(variance) / 2 - 2.5 * np.log1p((y - mean) ** 2 / variance / 4)


def chance_below(t: np.ndarray) -> np.ndarray:
    """The distribution function of that t₄."""
    t = t.clip(-1e4, 1e4)
    return 0.5 + t * (t**2 + 6) / (2 * (t**2 + 4) ** 1.5)


def negligible(left_out: Mixture, y: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """Whether both the errors at left-out runs and their sds are typically within the tolerance."""
    errors = np.array([np.abs(left_out.mean - y), np.sqrt(left_out.variance)])
    ratios = np.minimum(errors, 1e6 * tolerance) / tolerance
    return (ratios**2).mean(axis=1).max(axis=0) <= 1


def result_variances(emulator: Emulator, points: np.ndarray, prediction: Mixture) -> np.ndarray:
    """The variances (draws, m) of what a run would give, from the `prediction` at the points."""
    return prediction.variances + emulator.noisy * emulator.noise(points)[: len(prediction.means)]
