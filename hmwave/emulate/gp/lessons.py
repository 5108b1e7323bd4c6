"""Reading off a shaped process the little that its draws agree on."""

import numpy as np

from hmwave.emulate.gp.shape import Shape, ShapedKernel
from hmwave.emulate.protocol import Emulator, Lessons

_STRONG_WARP = 1.5  # over four times as steep at one end as at the other
_STRONG_SLOPE = 1.0  # an amplitude nearly three times as large at one end
_UNEXPLAINED = 0.01  # of the squared gradient, which the combinations may leave
_POINTS = 200
_STEP = 1e-5


def _agreed(draws: np.ndarray, least: float) -> np.ndarray:
    """For each input, 1 or −1 if every draw is that far out on that side, and otherwise 0."""
    return (draws.min(axis=0) > least).astype(int) - (draws.max(axis=0) < -least)


def _combinations(process: Emulator, kernel: ShapedKernel, shape: Shape) -> int | None:
    """How many combinations of the warped inputs hold all but a trace of the mean's gradient."""
    points = process.x[:: 1 + len(process.x) // _POINTS].clip(_STEP, 1 - _STEP)
    steps = _STEP * np.eye(kernel.inputs)
    rises = np.array([process.mean(points + s, 1) - process.mean(points - s, 1) for s in steps]).T
    widths = (kernel.warped(points + _STEP, shape) - kernel.warped(points - _STEP, shape))[0]
    energies = np.linalg.svd(rises / np.maximum(widths, 1e-12), compute_uv=False) ** 2
    count = int((np.cumsum(energies) < (1 - _UNEXPLAINED) * energies.sum()).sum()) + 1
    return count if count <= kernel.directions else None


def lessons(process: Emulator, kernel: ShapedKernel, thetas: np.ndarray) -> Lessons:
    shape = kernel.shape(thetas)
    return Lessons(
        _agreed(shape.warps, _STRONG_WARP),
        kernel.warps == "log",
        _agreed(shape.slopes, _STRONG_SLOPE),
        _combinations(process, kernel, shape) if kernel.directions else None,
    )
