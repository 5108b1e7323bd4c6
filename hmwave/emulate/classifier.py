"""Which of two regimes a setting is in: Gaussian-process classification.

It serves for the two sides of a cliff, the two modes of a stochastic simulator, and runs that fail.
A run is in the regime where f(x) + ε > 0, with f a Gaussian process and ε standard normal. A steep
f makes a sharp edge, and a flat one a matter of chance.

The posterior of f comes from expectation propagation (Rasmussen and Williams 2006, §3.6), on a few
basis functions and with all sites updated at once.
"""

from itertools import product

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr, ndtr, ndtri

from hmwave.emulate.coding import Coding
from hmwave.emulate.surface import Bumps

REAL_CHANCE = 0.05  # of a regime, below which its matching keeps no point
_MOST_RUNS = 2000  # more would place an edge little better
_CENTRES = 160  # of the basis functions: fewer blur a curved edge, and cost grows as the square
_LENGTHS = (0.7, 2.5, 10.0)  # of f, in the runs' spread: from an island to a straight edge
_STEEPNESS = (0.02, 1.0, 3.0)  # of f over the runs' spread: from pure chance to a blurred edge
_SHARP = 300.0  # a steepness at which ε hardly counts
_LEVEL_SD = 2.0  # of f's constant term, which covers chances from 1e-4 to nearly 1
_MOST_SWEEPS = 40
_SETTLED = 0.02  # a change in the left-out normal scores that no verdict hangs on
_DAMPING = 0.6  # sites that are all updated at once overshoot without it
_LEAST_RELEVANCE = 0.2  # of an input, beside the most relevant one


class _Approximation:
    """The weights of f = `basis` @ weights + a rest with the variance `rest`, given `labels`.

    `left_out` holds each run's normal score for its own label, given the other runs.
    """

    def __init__(self, basis: np.ndarray, rest: np.ndarray, labels: np.ndarray) -> None:
        signs = np.where(labels, 1.0, -1.0)
        site_precision = np.zeros(len(labels))
        site_shift = np.zeros(len(labels))
        self.left_out = np.full(len(labels), np.inf)
        for _ in range(_MOST_SWEEPS):
            self._condition(basis, site_precision, site_shift)
            mean, variance = self.moments(basis)
            # The cavity is the belief at a run without its own site (3.56).
            cavity_variance = 1 / np.maximum(1 / variance - site_precision, 1e-6 / variance)
            cavity_mean = cavity_variance * (mean / variance - site_shift)
            # The moments of the cavity times the probit likelihood (3.58).
            sd = np.sqrt(cavity_variance + rest + 1)
            z = np.clip(signs * cavity_mean / sd, -30, 30)
            hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
            tilted_mean = cavity_mean + signs * cavity_variance * hazard / sd
            shrinkage = cavity_variance / sd**2 * hazard * (z + hazard)
            tilted_variance = cavity_variance * (1 - shrinkage)
            # The site that would give those moments (3.59).
            precision = np.maximum(1 / tilted_variance - 1 / cavity_variance, 0)
            shift = tilted_mean / tilted_variance - cavity_mean / cavity_variance
            site_precision += _DAMPING * (precision - site_precision)
            site_shift += _DAMPING * (shift - site_shift)
            change = np.abs(z.clip(max=4) - self.left_out.clip(max=4)).max()
            self.left_out = z
            if change < _SETTLED:
                break
        self.log_score = float(np.nan_to_num(log_ndtr(self.left_out).sum(), nan=-np.inf))

    def _condition(self, basis: np.ndarray, precision: np.ndarray, shift: np.ndarray) -> None:
        """The weights' mean, and a root of their covariance, under a standard normal prior."""
        factor = lapack.dpotrf(np.eye(basis.shape[1]) + (basis.T * precision) @ basis)[0]
        self.root = lapack.dtrtri(factor)[0]
        self.weights = self.root @ (shift @ basis @ self.root)

    def moments(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        white = basis @ self.root
        return basis @ self.weights, np.vecdot(white, white)


def _relevance(inputs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """How much each input matters, up to 1, by its slope in a plane that separates the labels."""
    plane = np.column_stack([np.ones(len(inputs)), inputs - inputs.mean(axis=0)])
    fit = _Approximation(10 * plane, np.zeros(len(inputs)), labels)
    slopes = np.sqrt(fit.weights**2 + np.vecdot(fit.root, fit.root))[1:]
    return np.maximum(slopes / slopes.max(), _LEAST_RELEVANCE)


class Classifier:
    """The chance that a run at a point has the label true, from runs `x` with boolean `labels`.

    Of a few lengths and steepnesses, it takes those that best predict left-out runs. If the labels
    fall `by_chance`, a sharp edge is not tried, since it would put their scatter down to ignorance.

    Attributes
    ----------
    skill : the share of the labels' variance that it predicts, when each run is left out
    """

    def __init__(
        self, x: np.ndarray, labels: np.ndarray, coding: Coding, by_chance: bool = False
    ) -> None:
        rows = np.random.default_rng(0).permutation(len(x))[:_MOST_RUNS]
        inputs = coding(x[rows])
        labels = labels[rows]
        self._coding = coding
        self._relevance = _relevance(inputs, labels)
        scaled = inputs * self._relevance
        bases = {length: Bumps(np.asarray, scaled, length, _CENTRES) for length in _LENGTHS}
        tried = []
        steepnesses = _STEEPNESS if by_chance else (*_STEEPNESS, _SHARP)
        for (length, bumps), steepness in product(bases.items(), steepnesses):
            size = steepness * length
            tried.append((_Approximation(*_basis(bumps, size, scaled), labels), bumps, size))
        self._posterior, self._bumps, self._size = max(tried, key=lambda fit: fit[0].log_score)
        errors = ndtr(-self._posterior.left_out)
        self.skill = float(1 - np.mean(errors**2) / (labels.var() + 1e-300))

    def latent(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of f at (m, d) points. Given f, the chance is Φ(f)."""
        basis, rest = _basis(self._bumps, self._size, self._coding(points) * self._relevance)
        mean, variance = self._posterior.moments(basis)
        return mean, np.sqrt(variance + rest)

    def chance(self, points: np.ndarray) -> np.ndarray:
        """Φ(f), averaged over f (3.82)."""
        mean, sd = self.latent(points)
        return ndtr(mean / np.hypot(sd, 1))

    def shortfall(self, points: np.ndarray, sds: float, sign: int = 1) -> np.ndarray:
        """How far, as a normal score, the label true is from a real chance; 0 where it has one.

        So many `sds` of f count in its favour. With a `sign` of −1, it is of the label false.
        """
        mean, sd = self.latent(points)
        return np.maximum(ndtri(REAL_CHANCE) - sign * mean - sds * sd, 0) / np.hypot(sd, 1)


def _basis(bumps: Bumps, size: float, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A constant and the bumps, for an f of this `size`; and the variance that they leave out."""
    functions = bumps(scaled)
    rest = size**2 * np.maximum(1 - np.vecdot(functions, functions), 0)
    return np.column_stack([np.full(len(scaled), _LEVEL_SD), size * functions]), rest
