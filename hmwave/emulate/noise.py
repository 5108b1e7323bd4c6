"""A stochastic simulator's noise, as a variance v(x) that changes over the box.

The process of the mean sees each setting once, with the mean of its n runs and the noise v(x) / n
(Ankenman, Nelson and Staum 2010). log v is a `Surface`, learned from the scatter of replicates
about their mean and from the error of each setting's mean when it is left out. So it needs no
replicates.
"""

from functools import partial

import numpy as np

from hmwave.emulate.calibration import VarianceFactor
from hmwave.emulate.gp.likelihood import NUGGET_PRIOR
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.protocol import Mixture, Process
from hmwave.emulate.replicates import Replicates
from hmwave.emulate.surface import Slopes, Surface

_QUIETEST = 1e-5  # of the output's sd: the least noise, which keeps identical replicates finite
_BEYOND = 1.0  # how far the log variance may pass the range that it has at the runs


def nugget_weights(runs: Replicates, log_variances: np.ndarray) -> np.ndarray:
    """The noise of each setting's mean, scaled so that the nugget's prior centres on that noise."""
    variances = np.exp(log_variances) / runs.count
    return variances / (runs.mean.var() + variances.mean()) / np.exp(NUGGET_PRIOR[True][0])


def _true_means(process: GaussianProcess) -> Mixture:
    """Each setting's true mean, as predicted from the other settings."""
    means, variances = process.leave_one_out()
    noise = np.outer(process.signal * process.nuggets, process.weights)
    # The draws that saw a run know its own noise, so compare like with like.
    share = 1 - noise / process.left_out_by_draws().variances
    return Mixture(means, variances * share.clip(1e-4, 1))


class _Evidence:
    """What the runs say of the log variance at their settings.

    The sum of squares about a setting's mean is v times a χ² on n − 1 degrees of freedom. The
    mean's left-out error is Gaussian, with the variance v / n plus the emulator's own.
    """

    def __init__(self, runs: Replicates, left_out: Mixture) -> None:
        self.floor = (_QUIETEST * runs.mean.std()) ** 2 + (1e-12 * runs.mean[0]) ** 2 + 1e-200
        self._count = runs.count
        self._freedom = runs.count - 1
        self._squares = runs.squares + self.floor * self._freedom
        self._squared_errors = (runs.mean - left_out.mean) ** 2 + self.floor / runs.count
        self._emulator_variance = left_out.variance

    def likelihood(self, log_variances: np.ndarray) -> Slopes:
        variance = np.exp(log_variances.clip(-600, 600))
        total = variance / self._count + self._emulator_variance
        noise_share = 1 - self._emulator_variance / total
        within = self._squares / variance
        across = self._squared_errors / total
        deviance = (self._freedom * log_variances + within + np.log(total) + across).sum()
        gradient = within - self._freedom + noise_share * (across - 1)
        information = self._freedom + noise_share**2
        return Slopes(-deviance / 2, gradient / 2, information / 2)


def _log_size(process: Process, inputs: np.ndarray) -> np.ndarray:
    """The log of the mean output. The variance of counts and amounts is often a power of that."""
    sizes = np.abs(process.y[process.y != 0])
    logs = np.log(np.abs(process.mean(inputs, 1)) + np.quantile(sizes, 0.05))
    return logs - np.log(np.median(sizes))


class NoiseModel:
    """The noise of some `runs`, given the `process` of their mean.

    `start` is a guess of the log variance at each setting.
    """

    def __init__(self, runs: Replicates, process: GaussianProcess, start: np.ndarray) -> None:
        self._runs = runs
        self._left_out = _true_means(process)
        evidence = _Evidence(runs, self._left_out)
        one_sided = runs.mean.any() and (runs.mean.min() >= 0 or runs.mean.max() <= 0)
        self._surface = Surface(
            runs.x,
            evidence.likelihood,
            start,
            covariates=[partial(_log_size, process)] if one_sided else [],
            features=process.features,
        )
        at_runs = self._surface(runs.x)[0]
        ends = [at_runs.min() - _BEYOND, at_runs.max() + _BEYOND]
        self._ends = np.maximum(ends, np.log(evidence.floor))

    def __call__(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log variance at (m, d) inputs, and its sd."""
        log_variance, sd = self._surface(inputs)
        return log_variance.clip(*self._ends), sd

    def leave_one_out(self, calibration: VarianceFactor) -> Mixture:
        """Each run as predicted from the other settings: one Gaussian, as runs may be very many."""
        settings = self._runs.x
        means, variances = self._left_out
        run = Mixture(means, variances * calibration(settings) + np.exp(self(settings)[0]))
        return Mixture(run.mean[None, self._runs.index], run.variance[None, self._runs.index])
