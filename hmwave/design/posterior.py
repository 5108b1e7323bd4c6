"""EIVAR's rivals (Sürer et al. §5 and Appendix A.1)."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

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
from hmwave.emulate.lookahead import Lookahead
from hmwave.fit.tasks import plain_emulator


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 1e-300))


class _Pointwise:
    """The posterior's mean and variance at the runs themselves, under the likeliest draw."""

    def __init__(self, context: Context, posterior: Posterior, runs: np.ndarray) -> None:
        self.surrogate = posterior.surrogate
        self.runs = runs
        self.depths = self.surrogate.depths(runs)
        tried = np.vstack([context.fit.training.x, context.runnable.failed])
        self.gaps = cdist(runs, tried).min(axis=1)
        self.latents = {
            depth: level.look_ahead(0, runs[:0], runs)
            for depth, level in enumerate(self.surrogate.levels)
            if depth in self.depths
        }

    def log_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The logs of the posterior density's mean and variance (equations 9 and 10)."""
        log_mean = self.surrogate.log_prior(self.runs)
        ratio = np.empty(len(self.runs))
        for depth, latents in self.latents.items():
            rows = self.depths == depth
            moments = np.array([(ahead.mean, ahead.variance, ahead.noise) for ahead in latents])
            mean, variance, noise = moments[:, :, rows].swapaxes(0, 1)
            log_likelihood, blocks = self.surrogate.likelihoods[depth](mean, variance)
            log_mean[rows] += log_likelihood
            # A run at a point explains all of the emulator's variance there.
            explained = (variance - noise)[:, :, None]
            ratio[rows] = log_second_moment(blocks, explained.__getitem__)[:, 0]
        return log_mean, 2 * log_mean + log_excess(ratio)

    def believe(self, run: int, liar: bool) -> None:
        self.gaps = np.minimum(self.gaps, np.linalg.norm(self.runs - self.runs[run], axis=1))
        for depth, latents in self.latents.items():
            for ahead in latents if depth <= self.depths[run] else ():
                ahead.believe(run, liar)


class _MostVariance(_Pointwise):
    """Runs where the posterior density is least certain (equation 27)."""

    def log_scores(self) -> np.ndarray:
        return self.log_moments()[1]


class _MostExpected(_Pointwise):
    """Runs where the expected density, times the distance to a run, is largest (equation 28)."""

    def log_scores(self) -> np.ndarray:
        return self.log_moments()[0] + _log(self.gaps)


class _Improvement:
    """Runs that should most exceed the highest density so far (equation 30).

    The density itself is emulated, and not the outputs.
    """

    def __init__(self, context: Context, posterior: Posterior, runs: np.ndarray) -> None:
        x = np.clip(context.fit.training.x, 0, 1)
        logs = posterior.surrogate.log_density(x)
        emulator = plain_emulator(x, np.exp(logs - logs.max()), context.rng)
        self.ahead = Lookahead(emulator.take(slice(1)), runs[:0], runs)
        self.best = 1.0

    def log_scores(self) -> np.ndarray:
        """EI = σ (z Φ(z) + φ(z)), with z the sds by which the mean exceeds the best so far."""
        sd = np.sqrt(self.ahead.variance)
        z = (self.ahead.mean - self.best) / sd
        near = _log(z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        tail = -(z**2) / 2 - _log(np.sqrt(2 * np.pi) * (z**2 + 3))  # where that underflows
        return np.log(sd) + np.where(z > -20, near, tail)

    def believe(self, run: int, liar: bool) -> None:
        self.ahead.believe(run, liar)
        self.best = max(self.best, self.ahead.mean[run])


class _SquaredError:
    """The fall in the emulators' variance over the priors (equation 31), in the targets' units."""

    def __init__(self, context: Context, runs: np.ndarray) -> None:
        regime = context.fit.regime
        columns = np.arange(len(context.problem.goal_outputs))
        model, scales = regime.joint(columns)
        units = np.nanstd(scales.forward(context.fit.training.y[:, columns]), axis=0)
        if len(regime.bands):
            units = regime.bands.unit * np.abs(scales.slope(regime.bands.centre))
        self.weights = ((model.basis / np.where(units, units, np.inf)) ** 2).sum(1)
        references = prior_points(context, POINTS)
        self.latents = [Lookahead(e.take(slice(1)), references, runs) for e in model.emulators]

    def log_scores(self) -> np.ndarray:
        return _log(self.weights @ [ahead.explained(slice(None)).sum(0) for ahead in self.latents])

    def believe(self, run: int, liar: bool) -> None:
        for ahead in self.latents:
            ahead.believe(run, liar)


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
