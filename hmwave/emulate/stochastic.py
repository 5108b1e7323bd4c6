"""The emulator of a stochastic simulator: one Gaussian process of its mean, and its `Noise`.

The process sees each setting once, with the mean of its n runs and the noise v(x) / n (Ankenman,
Nelson and Staum 2010). Mean and noise are fitted in turn.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from hmwave.emulate.gp import search
from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.likelihood import NUGGET_PRIOR
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.learning import Learner, Tolerance, guarded
from hmwave.emulate.noise import Noise
from hmwave.emulate.protocol import Emulator, Encoded, Lessons, Mixture, Summary
from hmwave.emulate.replicates import Replicates

_MOST_ROUNDS = 5  # of mean and noise in turn; noise that spans decades needs several
_SETTLED = 0.25  # a root-mean-square change in the log variance, which moves the mean little


def _weights(runs: Replicates, logs: np.ndarray) -> np.ndarray:
    """Each mean's noise, scaled so that the nugget's prior centres on that noise."""
    variances = np.exp(logs) / runs.count
    return variances / (runs.mean.var() + variances.mean()) / np.exp(NUGGET_PRIOR[True][0])


def _without_noise(process: GaussianProcess) -> Mixture:
    """Each setting's true mean, as predicted from the other settings."""
    means, variances = process.leave_one_out()
    noise = np.outer(process.signal * process.nuggets, process.weights)
    # The draws that saw a run know its own noise, so compare like with like.
    share = 1 - noise / process.left_out_by_draws().variances
    return Mixture(means, variances * share.clip(1e-4, 1))


class StochasticEmulator:
    """An `Emulator` whose `x` and `y` are the distinct settings and their means.

    `logs` is the log variance at each setting that its `mean` was fitted with.
    """

    noisy = True

    def __init__(self, runs: Replicates, process: GaussianProcess, logs: np.ndarray) -> None:
        self._hold(guarded(process))
        self._runs = runs
        self._logs = logs
        self._left_out = _without_noise(process)
        self._noise = Noise(runs, process, self._left_out, logs)

    def _hold(self, mean: Emulator) -> Self:
        self._mean = mean
        self.x = mean.x
        self.y = mean.y
        self.draws = mean.draws
        self.signal = mean.signal
        return self

    def noise(self, points: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.exp(self._noise(points)[0]), (self.draws, len(points)))

    def noise_with_doubt(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs, doubt = self._noise(points)
        return np.exp(logs), doubt

    def leave_one_out(self) -> Mixture:
        """Each run as predicted from the other settings, with the local guard's correction."""
        means, variances = self._left_out
        factor = self._mean.widening(self._runs.x)
        variances = variances * (1 if factor is None else factor) + self.noise(self._runs.x)[0]
        # As one Gaussian, since there may be very many runs.
        whole = Mixture(means, variances)
        index = self._runs.index
        return Mixture(whole.mean[None, index], whole.variance[None, index])

    def widening(self, points: np.ndarray) -> None:
        return None

    def inputs(self, points: np.ndarray) -> np.ndarray:
        return points

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        return self._mean.predict(points, draws)

    def mean(self, points: np.ndarray, draws: int | None = None) -> np.ndarray:
        return self._mean.mean(points, draws)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._mean.gradient(points)

    def covariance(self, others: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return self._mean.covariance(others)

    def predict_jointly(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._mean.predict_jointly(groups)

    def leave_one_out_of(self, outputs: np.ndarray) -> Mixture:
        return self._mean.leave_one_out_of(outputs)

    def features(self, points: np.ndarray) -> np.ndarray:
        return self._mean.features(points)

    def take(self, draws: slice) -> Self:
        return copy(self)._hold(self._mean.take(draws))

    def condition(self, x: np.ndarray, y: np.ndarray, noise: np.ndarray | None = None) -> Self:
        noise = self.noise(x)[0] if noise is None else noise
        return copy(self)._hold(self._mean.condition(x, y, noise))

    def encode(self) -> Encoded:
        return ["stochastic", self._mean.encode(), self._runs.x.tolist(), self._logs.tolist()]

    def summary(self) -> Summary:
        return self._mean.summary()

    def lessons(self) -> Lessons | None:
        return self._mean.lessons()


@dataclass(frozen=True)
class StochasticLearner(Learner):
    """Makes `StochasticEmulator`s. All of the work is in `learn`."""

    noisy: bool = True

    def can_shape(self, x: np.ndarray, y: np.ndarray) -> bool:
        return False

    def _noise(self, runs: Replicates) -> tuple[np.ndarray, list[Hyperparameters]]:
        """The log variance at each setting, and a sketch of the mean if there are runs for one."""
        freedom = (runs.count - 1).sum()
        spread = runs.mean.var()
        guess = runs.squares.sum() / freedom if freedom else 0.1 * spread
        logs = np.full(len(runs.x), np.log(guess + 1e-10 * spread + 1e-200))
        map_fit = None
        for turn in range(_MOST_ROUNDS):
            optimiser = self._optimiser(
                runs.x, runs.mean, weights=(weights := _weights(runs, logs))
            )
            if not optimiser.testable:
                break
            # A shape could follow the loudest runs, so it waits until they are known.
            map_fit = (
                search.plain(optimiser)
                if not (turn and self.shaped)
                else search.map_fit(optimiser, map_fit, "directions")
            )
            process = GaussianProcess(runs.x, runs.mean, map_fit, self.mean, True, weights)
            before = logs
            logs = Noise(runs, process, _without_noise(process), logs)(runs.x)[0]
            if turn and np.std(logs - before) < _SETTLED:
                break
        return logs, [map_fit] if map_fit and self.shaped else []

    def learn(
        self,
        x: np.ndarray,
        y: np.ndarray,
        rng: np.random.Generator,
        hints: Sequence[Encoded] = (),
        tolerance: Tolerance = 0.0,
    ) -> Encoded:
        runs = Replicates.of(x, y)
        logs, known = self._noise(runs)
        mean = self._sample(runs.x, runs.mean, rng, known, 0.0, _weights(runs, logs))
        return ["stochastic", mean.encode(), runs.x.tolist(), logs.tolist()]

    def build(self, x: np.ndarray, y: np.ndarray, learned: Encoded) -> Emulator:
        runs = Replicates.of(x, y)
        _, mean, settings, logs = learned
        logs = np.array(logs)[KDTree(settings).query(runs.x)[1]]
        drawn = Hyperparameters.decode(mean)
        weights = _weights(runs, logs)
        return StochasticEmulator(
            runs, GaussianProcess(runs.x, runs.mean, drawn, self.mean, True, weights), logs
        )
