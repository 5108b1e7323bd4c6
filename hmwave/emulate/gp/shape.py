"""A kernel that bends to the simulator: warped inputs, directions, and a varying amplitude.

Let w(x) be the warped inputs, less ½. The kernel is a radial one of the features z = [w / ℓ, wA],
for lengths ℓ and directions A. The whole process, its nugget included, is multiplied by the
amplitude a ≈ exp(b·w).

The hyperparameters come in blocks of d, one for each input: the log lengths, the warps t, each
direction, and the slopes b. A kernel has blocks only for the parts that it has. Each element after
the lengths is size · sinh(u), and its hyperparameter is the normal score u. That prior holds most
of them near zero, which is the plain kernel, and still lets the runs pull a few far out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmwave.emulate.gp.kernels import Correlation, Cross, Radial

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


def warp_derivative(kind: str, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The derivative of `warp` in t."""
    x = x.clip(0, 1)
    w = warp(kind, x, t)
    if kind == "log":
        return (np.exp(t) * x / (1 + np.expm1(t) * x) - w) / t
    return (w * np.exp(-t) - x * np.exp(-t * x)) / np.expm1(-t)


class Shape(NamedTuple):
    """k sets of hyperparameters by their meaning: (k, d) each, and (k, d, r) for the directions."""

    lengths: np.ndarray
    warps: np.ndarray
    directions: np.ndarray
    slopes: np.ndarray

    @property
    def effective_lengths(self) -> np.ndarray:
        """The length along each input, with the directions counted in."""
        return (self.lengths**-2.0 + (self.directions**2).sum(axis=2)) ** -0.5

    def rows(self, which: slice) -> "Shape":
        return Shape(*(part[which] for part in self))

    def features(self, w: np.ndarray) -> np.ndarray:
        """z = [w / ℓ, wA], shape (k, m, d + r), at warped inputs."""
        along_axes = w / self.lengths[:, None]
        if not self.directions.size:
            return along_axes
        return np.concatenate([along_axes, w @ self.directions], axis=2)

    def log_amplitudes(self, w: np.ndarray) -> np.ndarray:
        """log a = M tanh(b·w / M), shape (k, m), at warped inputs. M is `MOST_LOG_AMPLITUDE`."""
        linear = (w @ self.slopes[:, :, None])[:, :, 0]
        return MOST_LOG_AMPLITUDE * np.tanh(linear / MOST_LOG_AMPLITUDE)


@dataclass(frozen=True)
class ShapedKernel(Correlation):
    """A `radial` kernel of so many `inputs`, with any of three parts.

    `warps` is their kind, or empty for none. `directions` is their number.
    """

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
        """How many blocks of hyperparameters follow the lengths. Each direction has one."""
        return len(self.sizes) // self.inputs

    @property
    def direction_blocks(self) -> slice:
        """Which of those blocks are the directions."""
        first = 1 if self.warps else 0
        return slice(first, first + self.directions)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The factor on sinh(u), for each hyperparameter after the lengths."""
        sizes = [_WARP_SIZE, _DIRECTION_SIZE / np.sqrt(self.inputs), _SLOPE_SIZE]
        blocks = np.array([bool(self.warps), self.directions, self.amplitude])
        return np.repeat(sizes, self.inputs * blocks)

    def shape(self, thetas: np.ndarray) -> Shape:
        """What rows of hyperparameters mean. They come without the nugget."""
        d = self.inputs
        k = len(thetas)
        blocks = (self.sizes * np.sinh(thetas[:, d:])).reshape(k, self.parts, d)
        absent = np.zeros((k, d))
        warps = blocks[:, 0].clip(-_MOST_WARP, _MOST_WARP) if self.warps else absent
        return Shape(
            lengths=np.exp(thetas[:, :d]),
            warps=np.where(np.abs(warps) < 1e-6, 1e-6, warps),  # the formulas divide by it
            directions=blocks[:, self.direction_blocks].mT,
            slopes=blocks[:, -1] if self.amplitude else absent,
        )

    def theta(self, shape: Shape, log_nugget: float) -> np.ndarray:
        """The hyperparameters of a shape's first row, less the parts that this kernel lacks."""
        blocks = list(shape.directions[0].T[: self.directions])
        if self.warps:
            blocks.insert(0, shape.warps[0])
        if self.amplitude:
            blocks.append(shape.slopes[0])
        scores = np.arcsinh(np.ravel(blocks) / self.sizes)
        return np.hstack([np.log(shape.lengths[0]), scores, log_nugget])

    def warped(self, x: np.ndarray, shape: Shape) -> np.ndarray:
        """w, shape (k, m, d), or (1, m, d) if there are no warps."""
        w = warp(self.warps, x, shape.warps[:, None]) if self.warps else x[None]
        return w - 0.5

    # The radial kernel's q = factor · |a − b|² for all pairs of features is one matrix product:
    # [a, |a|², 1] times factor · [−2b, 1, |b|²]. It is accurate only if they lie about zero.

    def _right_factor(self, b: np.ndarray) -> np.ndarray:
        squares = np.vecdot(b, b)[..., None]
        columns = np.concatenate([-2 * b, np.ones_like(squares), squares], axis=-1)
        return self.radial.factor * columns.mT

    def _times(self, a: np.ndarray, right_factor: np.ndarray) -> np.ndarray:
        squares = np.vecdot(a, a)[..., None]
        q = np.concatenate([a, squares, np.ones_like(squares)], axis=-1) @ right_factor
        # |a − b|² is at most 2(|a|² + |b|²).
        largest_a = abs(self.radial.factor) * squares.max(initial=0)
        largest_b = np.abs(right_factor[..., -1, :]).max(initial=0)
        return self.radial.clipped(q, 2 * (largest_a + largest_b))

    def q_within(self, z: np.ndarray) -> np.ndarray:
        """q for all pairs of the features (..., s, f)."""
        z = z - z[..., :1, :]
        return self._times(z, self._right_factor(z))

    def q_against(self, z: np.ndarray) -> Cross:
        """The function that gives q (k, m, n) between other features and these, (k, n, f)."""
        middle = z.mean(axis=1, keepdims=True)
        right_factor = np.ascontiguousarray(self._right_factor(z - middle))
        return lambda others, which: self._times(others - middle[which], right_factor[which])

    def against(self, x: np.ndarray, thetas: np.ndarray) -> Cross:
        shape = self.shape(thetas)
        q_to_runs = self.q_against(shape.features(self.warped(x, shape)))

        def cross(points: np.ndarray, which: slice) -> np.ndarray:
            own = shape.rows(which)
            z = own.features(self.warped(points, own))
            return self.radial.correlation(q_to_runs(z, which))

        return cross

    def within(self, groups: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        z = self.features(thetas)(groups.reshape(-1, self.inputs))
        z = z.reshape(len(thetas), *groups.shape[:2], -1)
        return self.radial.correlation(self.q_within(z))

    def features(self, thetas: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        shape = self.shape(thetas)
        return lambda x: shape.features(self.warped(x, shape))

    def amplitudes(self, thetas: np.ndarray) -> Cross | None:
        shape = self.shape(thetas)

        def at(points: np.ndarray, which: slice) -> np.ndarray:
            own = shape.rows(which)
            return np.exp(own.log_amplitudes(self.warped(points, own)))

        return at if self.amplitude else None
