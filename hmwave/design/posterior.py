"""EIVAR's rivals (Sürer et al. §5 and Appendix A.1)."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from hmwave.calibrate.belief import Belief
from hmwave.calibrate.learning import log_excess, log_second_moment
from hmwave.design.posterior_batch import (
    POINTS,
    Posterior,
    PosteriorCriterion,
    choose_batch,
    prior_points,
    usable,
)
from hmwave.design.protocol import Batch, Context
from hmwave.emulate.mixture import Emulator


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 1e-300))


class _Pointwise:
    """The posterior's mean and variance at the runs themselves, under the likeliest component."""

    def __init__(self, context: Context, posterior: Posterior, runs: np.ndarray) -> None:
        self.surrogate, self.runs = posterior.surrogate, runs
        self.depths = self.surrogate.depths(runs)
        self.gaps = cdist(runs, np.vstack([context.x, context.failed])).min(axis=1)
        self.beliefs = {
            depth: Belief(level.model.emulators, 0, runs[:0], runs, level.inflation)
            for depth, level in enumerate(self.surrogate.levels)
            if depth in self.depths
        }

    def log_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The logs of (9) and (10)."""
        mean, ratio = self.surrogate.log_prior(self.runs), np.empty(len(self.runs))
        for depth, belief in self.beliefs.items():
            rows = self.depths == depth
            variance = belief.variance[:, rows]
            log, blocks = self.surrogate.likelihoods[depth](belief.mean[:, rows], variance)
            mean[rows] += log
            unknown = variance - belief.noise[:, None]
            ratio[rows] = log_second_moment(blocks, unknown[:, :, None].__getitem__)[:, 0]
        return mean, 2 * mean + log_excess(ratio)

    def observe(self, run: int, liar: bool) -> None:
        self.gaps = np.minimum(self.gaps, np.linalg.norm(self.runs - self.runs[run], axis=1))
        for depth, belief in self.beliefs.items():
            if depth <= self.depths[run]:
                belief.observe(run, liar)


class _MostVariance(_Pointwise):
    """Equation 27."""

    def log_scores(self) -> np.ndarray:
        return self.log_moments()[1]


class _MostExpected(_Pointwise):
    """Equation 28."""

    def log_scores(self) -> np.ndarray:
        return self.log_moments()[0] + _log(self.gaps)


class _Improvement:
    """Equation 30, under a Gaussian process of the posterior density itself."""

    def __init__(self, context: Context, posterior: Posterior, runs: np.ndarray) -> None:
        x = np.clip(context.x, 0, 1)
        logs = posterior.surrogate.log_density(x)
        emulator = Emulator.fit(x, np.exp(logs - logs.max()), context.rng, "matern52", samples=8)
        self.belief, self.best = Belief([emulator], 0, runs[:0], runs), 1.0

    def log_scores(self) -> np.ndarray:
        sd = np.sqrt(self.belief.variance[0])
        z = (self.belief.mean[0] - self.best) / sd
        near = _log(z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        tail = -(z**2) / 2 - _log(np.sqrt(2 * np.pi) * (z**2 + 3))  # where that underflows
        return np.log(sd) + np.where(z > -20, near, tail)

    def observe(self, run: int, liar: bool) -> None:
        self.belief.observe(run, liar)
        self.best = max(self.best, self.belief.mean[0, run])


class _SquaredError:
    """Equation 31, over the priors. Outputs count in units of their target's spread."""

    def __init__(self, context: Context, runs: np.ndarray) -> None:
        focus, columns = context.focus, np.arange(len(context.problem.required_outputs))
        model = focus.joint(columns)
        units = focus.bands.unit if len(focus.bands) else np.nanstd(context.y[:, columns], axis=0)
        self.weights = ((model.basis * model.widening / np.where(units, units, np.inf)) ** 2).sum(1)
        self.belief = Belief(model.emulators, 0, prior_points(context, POINTS), runs)

    def log_scores(self) -> np.ndarray:
        gains = [self.belief.explained(j, slice(None)).sum(0) for j in range(len(self.weights))]
        return _log(self.weights @ np.array(gains))

    def observe(self, run: int, liar: bool) -> None:
        self.belief.observe(run, liar)


class IntegratedError:
    """The runs that most reduce the emulators' variance, wherever the posterior is."""

    def choose(self, context: Context, n: int) -> Batch:
        pool = prior_points(context, max(POINTS, 3 * n))
        return choose_batch(context, n, pool, lambda runs: _SquaredError(context, runs))


class Random:
    """Draws from the priors."""

    def choose(self, context: Context, n: int) -> Batch:
        return Batch(usable(context, prior_points(context, max(POINTS, 3 * n)))[:n])


MAXVAR = PosteriorCriterion(_MostVariance)
MAXEXP = PosteriorCriterion(_MostExpected)
EI = PosteriorCriterion(_Improvement)
