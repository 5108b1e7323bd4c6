"""Learning a Gaussian-process emulator from runs, and building it from what was learned.

The two steps are apart because learning is slow and gives little data. So another process can do
it, and a study can store the result.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from hmwave.emulate.calibration import LocalFactor, UniformFactor, VarianceFactor
from hmwave.emulate.coding import Coding
from hmwave.emulate.emulator import Emulator
from hmwave.emulate.gp import search
from hmwave.emulate.gp.hyperparameters import (
    Hyperparameters,
    affordable_draws,
    sample_hyperparameters,
)
from hmwave.emulate.gp.kernels import RADIALS, contenders
from hmwave.emulate.gp.optimiser import Optimiser
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.gp.shape import ShapedKernel
from hmwave.emulate.noise import NoiseModel, nugget_weights
from hmwave.emulate.replicates import Replicates

Depth = search.Depth
Tolerance = np.ndarray | float
"""For each run, an error that would not matter. No more shape is sought once it is met."""

_MOST_ROUNDS = 5  # of mean and noise in turn; noise that spans decades needs several
_SETTLED = 0.25  # a root-mean-square change in the log variance, which moves the mean little


@dataclass(frozen=True, eq=False)
class Learned:
    """What an emulator learned from its runs. With those runs, or more, it builds the emulator.

    A stochastic simulator's also has the `log_variances` of the noise at its distinct `settings`.
    """

    hyperparameters: Hyperparameters
    settings: np.ndarray | None = None
    log_variances: np.ndarray | None = None

    @property
    def has_shape(self) -> bool:
        """Whether a search for a shape can go on from this. Few or constant runs give none."""
        return isinstance(self.hyperparameters.kernel, ShapedKernel)

    @property
    def likeliest(self) -> Self:
        """The same with its first draw alone."""
        drawn = self.hyperparameters
        return replace(self, hyperparameters=replace(drawn, thetas=drawn.thetas[:1]))

    def encode(self) -> list:
        """The form that the store keeps, which docs/store.md describes."""
        encoded = self.hyperparameters.encode()
        if self.settings is None or self.log_variances is None:
            return encoded
        return ["stochastic", encoded, self.settings.tolist(), self.log_variances.tolist()]

    @classmethod
    def decode(cls, encoded: list) -> Self:
        if encoded[0] != "stochastic":
            return cls(Hyperparameters.decode(encoded))
        _, mean, settings, log_variances = encoded
        return cls(Hyperparameters.decode(mean), np.array(settings), np.array(log_variances))


def calibration_of(process: GaussianProcess, allowance: float = np.inf) -> VarianceFactor:
    """A local factor if the process has the honest left-out errors that this needs.

    Otherwise it is a uniform one, with an `allowance` as in `UniformFactor.of`. A large draw of
    noise is no fault of the process, so a noisy one then gets none.
    """
    if process.hyperparameters.folds is not None:
        return LocalFactor(process, process.thetas.shape[1])
    if process.noisy or np.isinf(allowance):
        return UniformFactor()
    return UniformFactor.of(process, allowance)


@dataclass(frozen=True)
class Learner:
    """Makes emulators of runs `x` (n, d) with outputs `y` (n,).

    The first four settings are those of the study file's [emulator]. If `shaped`, an emulator
    also learns warps, directions and an amplitude.
    """

    kernel: str = "auto"
    mean: str = "constant"
    samples: int = 16
    noisy: bool = False
    shaped: bool = False
    coding: Coding = field(default_factory=Coding)

    def _optimiser(
        self,
        inputs: np.ndarray,
        y: np.ndarray,
        tolerance: Tolerance = 0.0,
        weights: np.ndarray | float = 1.0,
    ) -> Optimiser:
        radials = list(RADIALS.values()) if self.kernel == "auto" else [RADIALS[self.kernel]]
        return Optimiser(inputs, y, radials, self.mean, self.noisy, tolerance, weights)

    def can_shape(self, x: np.ndarray, y: np.ndarray) -> bool:
        """Whether a shape is wanted, and the runs could test one. `map_fit` and `trial` need it."""
        return self.shaped and self._optimiser(self.coding(x), y).testable

    def map_fit(
        self,
        x: np.ndarray,
        y: np.ndarray,
        tolerance: Tolerance = 0.0,
        guess: Learned | None = None,
        depth: Depth = "directions",
    ) -> Learned:
        """The likeliest shape with parts up to the `depth`, as one draw."""
        optimiser = self._optimiser(self.coding(x), y, tolerance)
        return Learned(search.map_fit(optimiser, guess.hyperparameters if guess else None, depth))

    def quick_fit(self, x: np.ndarray, y: np.ndarray, is_plain: bool = False) -> Learned:
        """A MAP fit with warps alone, or none if it `is_plain`; one draw if runs are too few."""
        if self.can_shape(x, y):
            return self.map_fit(x, y, depth="none" if is_plain else "warps")
        return Learned(replace(self, samples=1).sample(self.coding(x), y, np.random.default_rng(0)))

    def trial(self, x: np.ndarray, y: np.ndarray, guess: Learned | None = None) -> Learned:
        """A quick fit whose left-out errors are honest: with no shape, or that of a `guess`."""
        hint = guess.hyperparameters if guess else None
        return Learned(search.trial(self._optimiser(self.coding(x), y), hint))

    def learn(
        self,
        x: np.ndarray,
        y: np.ndarray,
        rng: np.random.Generator,
        guess: Learned | None = None,
        tolerance: Tolerance = 0.0,
    ) -> Learned:
        """Sample the hyperparameters, after learning any noise.

        The shape is that of the initial `guess`, which is a MAP fit, if there is one.
        """
        inputs = self.coding(x)
        if not self.noisy:
            known = guess.hyperparameters if guess else None
            return Learned(self.sample(inputs, y, rng, known, tolerance))
        runs = Replicates.of(inputs, y)
        log_variances, known = self._learn_noise(runs)
        weights = nugget_weights(runs, log_variances)
        mean = self.sample(runs.x, runs.mean, rng, known, weights=weights)
        return Learned(mean, runs.x, log_variances)

    def sample(
        self,
        inputs: np.ndarray,
        y: np.ndarray,
        rng: np.random.Generator,
        guess: Hyperparameters | None = None,
        tolerance: Tolerance = 0.0,
        weights: np.ndarray | float = 1.0,
    ) -> Hyperparameters:
        """One process's hyperparameters. `weights` are factors on each run's nugget."""
        if self.shaped:
            optimiser = self._optimiser(inputs, y, tolerance, weights)
            if optimiser.testable:
                mode = guess or search.map_fit(optimiser, None, "directions")
                draws = affordable_draws(self.samples, len(inputs))
                return search.sample(optimiser, mode, draws, rng)
        return sample_hyperparameters(
            inputs,
            y,
            contenders(self.kernel),
            rng,
            mean=self.mean,
            noisy=self.noisy,
            samples=self.samples,
            hint=guess.thetas[0] if guess and not self.shaped else None,
            weights=weights,
        )

    def _learn_noise(self, runs: Replicates) -> tuple[np.ndarray, Hyperparameters | None]:
        """The log variance at each setting, and a MAP fit of the mean if it has a shape.

        The mean and the noise are fitted in turn.
        """
        freedom = (runs.count - 1).sum()
        variance = runs.mean.var()
        pooled = runs.squares.sum() / freedom if freedom else 0.1 * variance
        log_variances = np.full(len(runs.x), np.log(pooled + 1e-10 * variance + 1e-200))
        mean = None
        for turn in range(_MOST_ROUNDS):
            weights = nugget_weights(runs, log_variances)
            optimiser = self._optimiser(runs.x, runs.mean, weights=weights)
            if not optimiser.testable:
                break
            # A shape could follow the loudest runs, so it waits until they are known.
            if turn and self.shaped:
                mean = search.map_fit(optimiser, mean, "directions")
            else:
                mean = search.plain(optimiser)
            process = GaussianProcess(runs.x, runs.mean, mean, self.mean, True, weights)
            before = log_variances
            log_variances = NoiseModel(runs, process, before)(runs.x)[0]
            if turn and np.std(log_variances - before) < _SETTLED:
                break
        return log_variances, mean if self.shaped else None

    def process(self, x: np.ndarray, y: np.ndarray, learned: Learned) -> GaussianProcess:
        """The bare process of these runs' inputs, by which a MAP fit is judged."""
        return GaussianProcess(self.coding(x), y, learned.hyperparameters, self.mean, self.noisy)

    def build(
        self, x: np.ndarray, y: np.ndarray, learned: Learned, allowance: float = np.inf
    ) -> Emulator:
        """The emulator of these runs, which may be more than it was learned from.

        A plain one is calibrated only if given an `allowance`, as in `calibration_of`.
        """
        if learned.log_variances is None:
            process = self.process(x, y, learned)
            return Emulator(process, self.coding, calibration_of(process, allowance))
        runs = Replicates.of(self.coding(x), y)
        log_variances = learned.log_variances[KDTree(learned.settings).query(runs.x)[1]]
        weights = nugget_weights(runs, log_variances)
        drawn = learned.hyperparameters
        process = GaussianProcess(runs.x, runs.mean, drawn, self.mean, True, weights)
        noise = NoiseModel(runs, process, log_variances)
        return Emulator(process, self.coding, calibration_of(process), noise)

    def fit(self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Emulator:
        """Learn and build."""
        return self.build(x, y, self.learn(x, y, rng))
