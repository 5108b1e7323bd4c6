"""Local minima of a sum of squares on the unit cube, from many starts at once."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

_DIFFERENCE = 1e-4  # for the Jacobian: smaller steps drown in the rounding of an exact emulator
_EDGE = 1e-3  # a start this near a face of the cube can still move away from it
_LONGEST = 1.5  # step, in logit coordinates, as the emulators are far from linear beyond it
_PATIENCE = 3  # steps with no gain, in which the damping rises far enough to find one

Function = Callable[[np.ndarray], np.ndarray]


def descend(
    residuals: Function,
    starts: np.ndarray,
    admits: Function,
    steps: int,
    tolerance: float = -np.inf,
    settled: float = 0.0,
) -> np.ndarray:
    """Levenberg and Marquardt's method, on the `residuals` (m, n) of points (m, d).

    The search is in logit coordinates, where it cannot leave the cube and can resolve its corners.
    All starts step together, so that each call gets many points. It ends after so many `steps`, or
    once the least sum of squares has stopped falling by more than the `tolerance`. One start stops
    once its own sum is under `settled`, or a lightly damped step gains under that share of it.
    """
    count, d = starts.shape

    def at(logits: np.ndarray) -> np.ndarray:
        return residuals(expit(logits.reshape(-1, d))).reshape(*logits.shape[:-1], -1)

    logits = logit(starts.clip(_EDGE, 1 - _EDGE))
    now = at(logits)
    damping = np.ones(count)
    least = [np.inf] * _PATIENCE
    moving = np.arange(count)
    for _ in range(steps):
        least.append(np.vecdot(now, now).min())
        if least[-1 - _PATIENCE] - least[-1] < tolerance or not len(moving):
            break
        here = logits[moving]
        misses = now[moving]
        nearby = at(here[:, None] + _DIFFERENCE * np.eye(d))
        moves = _damped_moves((nearby - misses[:, None]) / _DIFFERENCE, misses, damping[moving])
        trial = at(here + moves)
        before = np.vecdot(misses, misses)
        gains = before - np.vecdot(trial, trial)
        better = (gains > 0) & admits(expit(here + moves))
        logits[moving[better]] += moves[better]
        now[moving[better]] = trial[better]
        is_settled = better & (damping[moving] < 1) & (gains < settled * before)
        damping[moving] = np.maximum(damping[moving] * np.where(better, 0.2, 4.0), 1e-8)
        moving = moving[~is_settled & (before >= settled)]
    return expit(logits)


def _damped_moves(jacobians: np.ndarray, residuals: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Each solves (JᵀJ + λI)·move = −Jᵀr, where λ is the `damping` times the mean curvature."""
    d = jacobians.shape[1]
    curvature = jacobians @ jacobians.mT
    size = np.trace(curvature, axis1=1, axis2=2) / d + 1e-100
    curvature += (damping * size)[:, None, None] * np.eye(d)
    moves = -np.linalg.solve(curvature, jacobians @ residuals[:, :, None])[:, :, 0]
    return moves / np.maximum(np.abs(moves).max(axis=1, keepdims=True) / _LONGEST, 1)
