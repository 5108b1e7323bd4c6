"""Reading off a shaped process the little that its draws agree on."""

import numpy as np

from hmwave.emulate.gp.shape import Shape, ShapedKernel
from hmwave.emulate.protocol import Lessons, Process

_STRONG_WARP = 1.5  # over four times as steep at one end as at the other
_STRONG_SLOPE = 1.0  # an amplitude nearly three times as large at one end
_UNEXPLAINED = 0.01  # of the squared gradient, which the combinations may leave
_POINTS = 200  # runs at which to take gradients: plenty to show a few combinations
_STEP = 1e-5  # of a central difference: well above the rounding of the mean


def _agreed_sign(draws: np.ndarray, least: float) -> np.ndarray:
    """For each input, 1 if every draw is above `least`, −1 if all are below −`least`, or else 0."""
    return np.select([draws.min(axis=0) > least, draws.max(axis=0) < -least], [1, -1])


def _combinations(process: Process, kernel: ShapedKernel, shape: Shape) -> int | None:
    """How many combinations of the warped inputs hold all but a trace of the mean's gradient.

    This is the dimension of the active subspace. It is None if the kernel has fewer directions.
    """
    every = 1 + len(process.x) // _POINTS
    points = process.x[::every].clip(_STEP, 1 - _STEP)
    steps = _STEP * np.eye(kernel.inputs)
    rises = [process.mean(points + step, 1) - process.mean(points - step, 1) for step in steps]
    widths = kernel.warped(points + _STEP, shape) - kernel.warped(points - _STEP, shape)
    gradients = np.transpose(rises) / np.maximum(widths[0], 1e-12)
    squares = np.linalg.svdvals(gradients) ** 2
    count = int(np.searchsorted(squares.cumsum(), (1 - _UNEXPLAINED) * squares.sum())) + 1
    return count if count <= kernel.directions else None


def lessons(process: Process, kernel: ShapedKernel, thetas: np.ndarray) -> Lessons:
    """What all the draws `thetas` of the process's kernel say about the simulator's shape."""
    shape = kernel.shape(thetas)
    return Lessons(
        warps=_agreed_sign(shape.warps, _STRONG_WARP),
        log_like=kernel.warps == "log",
        slopes=_agreed_sign(shape.slopes, _STRONG_SLOPE),
        combinations=_combinations(process, kernel, shape) if kernel.directions else None,
    )
