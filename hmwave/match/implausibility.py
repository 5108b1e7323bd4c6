"""Implausibility and its probabilistic form (Garbuno-Inigo et al. 2.3, 2.6, 2.7 and 5.4)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from hmwave.emulate.protocol import Noise
from hmwave.errors import InputError
from hmwave.problem.targets import Bands


def nth_largest(values: np.ndarray, nth: int) -> np.ndarray:
    """Along the last axis; `nth = 1` is the largest."""
    return values.max(axis=-1) if nth == 1 else np.partition(values, -nth, axis=-1)[..., -nth]


def by_test(names: Sequence[str], values: np.ndarray) -> np.ndarray:
    """The largest of the `values` (m, targets) for each name that the targets are tested as."""
    place_of = {name: place for place, name in enumerate(dict.fromkeys(names))}
    if len(place_of) == len(names):
        return values
    result = np.zeros((len(place_of), len(values)))
    np.maximum.at(result, [place_of[name] for name in names], values.T)
    return result.T


def chance_within(
    beyond: np.ndarray, width: np.ndarray | float, reach: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """The chance that a Gaussian falls within `reach` of an interval.

    Its mean lies `beyond` the interval's nearer end. Measuring from that end keeps both terms
    in the lower tail, where they stay accurate until they underflow.
    """
    return ndtr((reach - beyond) / sd) - ndtr((-reach - beyond - width) / sd)


def reach_variance(bands: Bands, noise: Noise) -> np.ndarray:
    """The variance of a band's reach k·√(s² + v), as the noise's variance v is uncertain.

    It follows from the sd of log v by the delta method, which overstates an sd above 2.
    """
    variance = noise.variance * bands.of_run
    noise_share = variance / (bands.spread**2 + variance + 1e-300)
    return (bands.cutoff * np.minimum(noise.log_sd, 2) / 2) ** 2 * variance * noise_share


def chance_of_fewer_misses(chances: np.ndarray, nth: int) -> np.ndarray:
    """The chance that fewer than `nth` of independent targets, on the last axis, are missed."""
    if nth == 1:
        return chances.prod(axis=-1)
    exactly = np.zeros((nth, *chances.shape[:-1]))  # exactly[i]: i misses so far
    exactly[0] = 1
    for met in np.moveaxis(chances, -1, 0):
        exactly[1:] = exactly[1:] * met + exactly[:-1] * (1 - met)
        exactly[0] *= met
    return exactly.sum(axis=0)


def checked(mean: ArrayLike, sd: ArrayLike, *others: ArrayLike) -> tuple[np.ndarray, ...]:
    """A public formula's arguments as float arrays of one shape, with sd above zero."""
    arrays = [np.asarray(array, dtype=float) for array in (mean, sd, *others)]
    if (arrays[1] < 0).any():
        raise InputError("sd must not be negative: it is a standard deviation.")
    arrays[1] = np.maximum(arrays[1], 1e-150)
    try:
        return tuple(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise InputError(
            f"The shapes {shapes} do not fit together. Give mean and sd as (points, outputs), "
            "and one target an output."
        ) from None


def _by_output(
    mean: ArrayLike, sd: ArrayLike, target: ArrayLike, target_sd: ArrayLike, nth: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """|z − m|, σ and v, with outputs on the last axis."""
    m, sigma, z, s = checked(mean, sd, target, target_sd)
    if (s < 0).any():
        raise InputError("target_sd must not be negative: it is a standard deviation.")
    if m.ndim == 0 or (m.ndim == 1 and np.size(target) == 1):  # one output
        m, sigma, z, s = (array[..., None] for array in (m, sigma, z, s))
    if not isinstance(nth, int | np.integer) or not 1 <= nth <= m.shape[-1]:
        raise InputError(f"nth must be from 1 to the number of outputs, {m.shape[-1]}, not {nth}.")
    return np.abs(z - m), sigma, np.hypot(sigma, s)


def implausibility(
    mean: ArrayLike, sd: ArrayLike, target: ArrayLike, target_sd: ArrayLike, nth: int = 1
) -> np.ndarray:
    """How many sd each point is from matching: the `nth` largest `I = |z − m| / √(σ² + s²)`.

    Parameters
    ----------
    mean, sd : array_like, shape (points, outputs)
        The emulators' means m and standard deviations σ.
    target, target_sd : array_like, shape (outputs,)
        The observations z and their standard deviations s.
    nth : int
        Which largest counts, over the outputs; 1 is the largest.

    Returns
    -------
    ndarray, shape (points,)
    """
    distance, _, total = _by_output(mean, sd, target, target_sd, nth)
    return nth_largest(distance / total, nth)


def nroy_probability(
    mean: ArrayLike,
    sd: ArrayLike,
    target: ArrayLike,
    target_sd: ArrayLike,
    cutoff: float = 3,
    nth: int = 1,
) -> np.ndarray:
    """The chance that the `nth` largest of `|z − f| / √(σ² + s²)` is at most `cutoff`.

    Each output f is an independent Gaussian.

    Parameters
    ----------
    mean, sd : array_like, shape (points, outputs)
        The emulators' means m and standard deviations σ.
    target, target_sd : array_like, shape (outputs,)
        The observations z and their standard deviations s.
    cutoff : float
        The largest implausibility that is not ruled out.
    nth : int
        Which largest counts, over the outputs; 1 is the largest.

    Returns
    -------
    ndarray, shape (points,)
    """
    if not cutoff > 0:
        raise InputError(f"cutoff must be above 0, not {cutoff}.")
    distance, sigma, total = _by_output(mean, sd, target, target_sd, nth)
    return chance_of_fewer_misses(chance_within(distance, 0.0, cutoff * total, sigma), nth)
