"""What a statistical model of one output must offer, and what it may.

The rest of hmwave sees such a `Process` only through an `Emulator` (emulator.py), which adds the
coding of choices, the variance calibration and the simulator's noise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    from hmwave.emulate.gp.integrals import ClosedForms

_STEP = 1e-6  # for differences: smaller ones drown in the rounding of an all but exact fit


class Mixture(NamedTuple):
    """Equally weighted Gaussians, one for each hyperparameter draw, along the first axis."""

    means: np.ndarray
    variances: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.means.sum(axis=0) / len(self.means)

    @property
    def variance(self) -> np.ndarray:
        """The mean variance plus the variance of the means (Garbuno-Inigo et al. 2020, 2.2)."""
        return (self.variances + (self.means - self.mean) ** 2).sum(axis=0) / len(self.means)


class Noise(NamedTuple):
    """The `variance` of a simulator's own scatter, and the sd of that variance's logarithm."""

    variance: np.ndarray
    log_sd: np.ndarray


class Summary(NamedTuple):
    """What a process has learned, for reporting.

    `kind` names its form, and `mixing` is its sampler's R̂. `log_lengths` says how far each
    input can move before the output changes much.
    """

    kind: str
    mixing: float
    log_lengths: np.ndarray


class Lessons(NamedTuple):
    """What a process is sure of in the simulator's shape.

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


class Process(ABC):
    """A belief about one output: an equal mixture of `draws` Gaussian processes.

    The draws are in order of use, so the first few make a cheaper stand-in for all of them.
    The six abstract methods are the core. The others are optional abilities, which have defaults.

    Attributes
    ----------
    x, y : (n, d), (n,)
        The runs that it has seen.
    noisy : bool
        Whether `noise` is the simulator's own scatter, which predictions leave out. If not, it
        is detail that the process cannot follow, and predictions include it.
    signal : (draws,)
        The typical variance far from every run. Rounding errors are relative to it.
    """

    x: np.ndarray
    y: np.ndarray
    noisy: bool
    draws: int
    signal: np.ndarray

    @abstractmethod
    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """Means and variances at (m, d) points, shape (draws, m), of all draws or the first few."""

    @abstractmethod
    def covariance(self, others: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function of m points: their covariances with `others`, (draws, m, others), no noise."""

    @abstractmethod
    def noise(self, points: np.ndarray) -> np.ndarray:
        """The variance that no number of runs would explain, shape (draws, m)."""

    @abstractmethod
    def leave_one_out(self) -> Mixture:
        """Each run as predicted from the others, with the noise; shape (draws, n)."""

    @abstractmethod
    def take(self, draws: slice) -> Self:
        """The same process with only some of its draws."""

    @abstractmethod
    def condition(self, x: np.ndarray, y: np.ndarray, noise: np.ndarray | None = None) -> Self:
        """The process as if the runs `x` (p, d) had given `y` (p,), with the same hyperparameters.

        `noise` (p,) is their variance, if it is not the process's own.
        """

    def mean(self, points: np.ndarray, draws: int | None = None) -> np.ndarray:
        """The mixture's mean (m,), which may cost less than its variances."""
        return self.predict(points, draws).mean

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first draw's mean (m,), and its gradient (m, d). The default takes differences."""
        mean = self.mean(points, 1)
        moved = [self.mean(points + step, 1) for step in _STEP * np.eye(points.shape[1])]
        return mean, (moved - mean).T / _STEP

    def predict_jointly(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means (draws, g, k) and covariances (draws, g, k, k) for g groups of k points each."""
        predictions = [self.predict(points) for points in groups]
        covariances = np.stack([self.covariance(points)(points) for points in groups], axis=1)
        means, variances = np.stack(predictions, axis=2)
        np.einsum("cgkk->cgk", covariances)[:] = variances
        return means, covariances

    def features(self, points: np.ndarray) -> np.ndarray:
        """Coordinates (m, f) in which points that are near each other have like outputs."""
        return points

    def summary(self) -> Summary:
        """Its form and its sampler's health."""
        return Summary(type(self).__name__, 1.0, np.zeros(self.x.shape[1]))

    def lessons(self) -> Lessons | None:
        """What it has learned of the simulator's shape, if it learns any."""
        return None

    def closed_forms(self) -> "ClosedForms | None":
        """Exact gradients and integrals of its variance, if its kernel has them."""
        return None


def log_density(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The score by which emulators are compared: the log density of Student's t₄.

    Its heavy tails keep one wild run from deciding.
    """
    return np.log(0.375) - np.log(variance) / 2 - 2.5 * np.log1p((y - mean) ** 2 / variance / 4)


def chance_below(t: np.ndarray) -> np.ndarray:
    """The distribution function of that t₄, in a form that stays accurate far down its tail.

    The tail beyond |t| is u²(3 − u) / 4, where u = 1 − |t| / √(t² + 4).
    """
    size = np.minimum(np.abs(t), 1e50)
    root = np.sqrt(size**2 + 4)
    u = 4 / (root * (root + size))
    tail = u**2 * (3 - u) / 4
    return np.where(t < 0, tail, 1 - tail)


def negligible(left_out: Mixture, y: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """Whether both the errors at left-out runs and their sds are typically within the tolerance."""
    errors = np.array([np.abs(left_out.mean - y), np.sqrt(left_out.variance)])
    ratios = np.minimum(errors, 1e6 * tolerance) / tolerance
    return (ratios**2).mean(axis=1).max(axis=0) <= 1
