"""A kernel that bends to the simulator: warped inputs, directions, and a varying amplitude.

With the warped inputs w(x), it is a radial kernel of the features z = [w / ℓ, w·A], and the whole
process, its nugget included, is multiplied by a ≈ exp(b·(w − ½)).

Its hyperparameters are the log lengths, and then a normal score u for each element of the warps t,
the directions A and the slopes b, where the element is size · sinh(u). That prior holds most of
them near zero, which is the plain kernel, and still lets the runs pull a few far out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmwave.emulate.gp.kernels import Cross, Radial

# The priors' sizes, for a warp, a whole direction and a slope. Larger ones find a strong shape
# from fewer runs, and overfit more readily.
_WARP_SIZE = 1.3
_DIRECTION_SIZE = 1.5
_SLOPE_SIZE = 0.7
_MOST_WARP = 14.0  # a range of a million to one
# The log amplitude levels off at plus or minus this. Unbounded, it can make an output that is flat
# in one corner swing wildly in the opposite one.
MOST_LOG_AMPLITUDE = 2.5


def warp(kind: str, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """A bend of [0, 1] onto itself that is eᵗ times as steep at 0 as at 1. Outside, it is x.

    "log" is log(1 + (eᵗ − 1)·x) / t: the logarithm of a parameter whose range spans a factor eᵗ.
    "exp" is (1 − e⁻ᵗˣ) / (1 − e⁻ᵗ): the effect of a parameter that is itself a logarithm.
    """
    inside = x.clip(0, 1)
    if kind == "log":
        return np.log1p(np.expm1(t) * inside) / t + (x - inside)
    return np.expm1(-t * inside) / np.expm1(-t) + (x - inside)


def warp_slope(kind: str, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The derivative of `warp` in t."""
    inside = x.clip(0, 1)
    w = warp(kind, inside, t)
    if kind == "log":
        return (np.exp(t) * inside / (1 + np.expm1(t) * inside) - w) / t
    return (w * np.exp(-t) - inside * np.exp(-t * inside)) / np.expm1(-t)


class Shape(NamedTuple):
    """k sets of hyperparameters by their meaning: (k, d) each, and (k, d, r) for the directions."""

    lengths: np.ndarray
    warps: np.ndarray
    directions: np.ndarray
    slopes: np.ndarray

    @property
    def reaches(self) -> np.ndarray:
        """The length along each input, with the directions counted in."""
        return (self.lengths**-2.0 + (self.directions**2).sum(axis=2)) ** -0.5

    def rows(self, which: slice) -> "Shape":
        return Shape(*(part[which] for part in self))


@dataclass(frozen=True)
class ShapedKernel:
    """A `radial` kernel of so many `inputs`. `warps` is their kind, or empty for none."""

    radial: Radial
    inputs: int
    warps: str = ""
    directions: int = 0
    amplitude: bool = False

    @property
    def name(self) -> str:
        return self.radial.name

    @property
    def parts(self) -> int:
        """How many things it adds to the plain kernel. Each direction counts."""
        return bool(self.warps) + self.directions + self.amplitude

    @cached_property
    def counts(self) -> np.ndarray:
        """How many hyperparameters each of the four parts of `Shape` has."""
        return self.inputs * np.array([1, bool(self.warps), self.directions, self.amplitude])

    @cached_property
    def sizes(self) -> np.ndarray:
        """The factor on sinh(u), for each hyperparameter after the lengths."""
        each = _WARP_SIZE, _DIRECTION_SIZE / np.sqrt(self.inputs), _SLOPE_SIZE
        return np.repeat(each, self.counts[1:])

    def shape(self, thetas: np.ndarray) -> Shape:
        d = self.inputs
        k = len(thetas)
        values = self.sizes * np.sinh(thetas[:, d:])
        first = self.counts[1]
        second = self.counts[1] + self.counts[2]
        warps = values[:, :first].clip(-_MOST_WARP, _MOST_WARP) if first else np.zeros((k, d))
        return Shape(
            np.exp(thetas[:, :d]),
            np.where(np.abs(warps) < 1e-6, 1e-6, warps),  # the formulas divide by it
            values[:, first:second].reshape(k, self.directions, d).mT,
            values[:, second:] if self.amplitude else np.zeros((k, d)),
        )

    def theta(self, shape: Shape) -> np.ndarray:
        """The hyperparameters of a shape's first row, less the parts that this kernel lacks."""
        parts = shape.warps[0], shape.directions[0].T.ravel(), shape.slopes[0]
        values = np.concatenate([p[:n] for p, n in zip(parts, self.counts[1:], strict=True)])
        return np.append(np.log(shape.lengths[0]), np.arcsinh(values / self.sizes))

    def warped(self, x: np.ndarray, shape: Shape) -> np.ndarray:
        """w − ½, shape (k, m, d), or (1, m, d) if there are no warps."""
        return (warp(self.warps, x, shape.warps[:, None]) if self.warps else x[None]) - 0.5

    def place(self, w: np.ndarray, shape: Shape) -> np.ndarray:
        """The features z, (k, m, f), of warped inputs."""
        along = w / shape.lengths[:, None]
        return np.concatenate([along, w @ shape.directions], axis=2) if self.directions else along

    def log_amplitudes(self, w: np.ndarray, shape: Shape) -> np.ndarray:
        """Shape (k, m), at warped inputs."""
        rises = (w @ shape.slopes[:, :, None])[:, :, 0]
        return MOST_LOG_AMPLITUDE * np.tanh(rises / MOST_LOG_AMPLITUDE)

    def _right(self, z: np.ndarray) -> np.ndarray:
        """The factor that gives the radial kernel's q as `_left(other features) @` this."""
        own = np.vecdot(z, z)[..., None]
        return self.radial.factor * np.concatenate([-2 * z, np.ones_like(own), own], axis=-1).mT

    def distances(self, z: np.ndarray) -> np.ndarray:
        """The radial kernel's q, for all pairs of the features (..., s, f)."""
        z = z - z[..., :1, :]  # centring keeps a² − 2ab + b² accurate
        left = _left(z)
        bound = 4 * abs(self.radial.factor) * left[..., -2].max(initial=0)
        return self.radial.limited(left @ self._right(z), bound)

    def distances_to(self, z: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function of other features: their q to these, which should lie about zero."""
        right = np.ascontiguousarray(self._right(z))
        largest = np.abs(right[-1]).max()

        def distances(others: np.ndarray) -> np.ndarray:
            left = _left(others)
            bound = 2 * (largest + abs(self.radial.factor) * left[:, -2].max(initial=0))
            return self.radial.limited(left @ right, bound)

        return distances

    def against(self, x: np.ndarray, thetas: np.ndarray) -> Cross:
        shape = self.shape(thetas)
        z = self.place(self.warped(x, shape), shape)
        middle = z.mean(axis=1, keepdims=True)
        right = np.ascontiguousarray(self._right(z - middle))
        largest = np.abs(right[:, -1]).max()

        def cross(points: np.ndarray, which: slice) -> np.ndarray:
            own = shape.rows(which)
            left = _left(self.place(self.warped(points, own), own) - middle[which])
            bound = 2 * (largest + abs(self.radial.factor) * left[:, :, -2].max(initial=0))
            return self.radial.profile(self.radial.limited(left @ right[which], bound))

        return cross

    def within(self, groups: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        z = self.features(thetas)(groups.reshape(-1, self.inputs))
        return self.radial.profile(self.distances(z.reshape(len(thetas), *groups.shape[:2], -1)))

    def diagonal(self, x: np.ndarray, thetas: np.ndarray) -> float:
        return 1.0

    def features(self, thetas: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        shape = self.shape(thetas)
        return lambda x: self.place(self.warped(x, shape), shape)

    def amplitudes(self, thetas: np.ndarray) -> Cross | None:
        shape = self.shape(thetas)

        def at(points: np.ndarray, which: slice) -> np.ndarray:
            own = shape.rows(which)
            return np.exp(self.log_amplitudes(self.warped(points, own), own))

        return at if self.amplitude else None


def _left(z: np.ndarray) -> np.ndarray:
    own = np.vecdot(z, z)[..., None]
    return np.concatenate([z, own, np.ones_like(own)], axis=-1)
