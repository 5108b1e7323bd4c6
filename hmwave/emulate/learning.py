"""The way in: learn an emulator from runs, and build it from what was learned.

The two steps are apart because learning is slow and gives little data. So another process can do
it, and a study can store the result.
"""

from dataclasses import dataclass

import numpy as np

from hmwave.emulate.gp.hyperparameters import Hyperparameters, sample_hyperparameters
from hmwave.emulate.gp.integrals import ClosedForms
from hmwave.emulate.gp.kernels import SquaredExponential, contenders
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.protocol import Emulator, Encoded


@dataclass(frozen=True)
class Learner:
    """Makes emulators. Its settings are those of the study file's [emulator]."""

    kernel: str = "auto"
    mean: str = "constant"
    samples: int = 16
    noisy: bool = False

    def learn(
        self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator, hint: Encoded | None = None
    ) -> Encoded:
        """Learn from runs `x` (n, d) with outputs `y` (n,). `hint` is from a related fit."""
        start, kernels = (
            Hyperparameters.decode(hint).thetas[0] if hint else None,
            contenders(self.kernel),
        )
        return sample_hyperparameters(
            x, y, kernels, rng, mean=self.mean, noisy=self.noisy, samples=self.samples, hint=start
        ).encode()

    def build(self, x: np.ndarray, y: np.ndarray, learned: Encoded) -> Emulator:
        """The emulator of these runs, which may be more than it was learned from."""
        return GaussianProcess(x, y, Hyperparameters.decode(learned), self.mean, self.noisy)

    def fit(self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Emulator:
        """Learn and build."""
        return self.build(x, y, self.learn(x, y, rng))


def closed_forms(emulator: Emulator) -> ClosedForms | None:
    """Exact gradients and integrals of the emulator's variance, if it is of a kind with them."""
    if isinstance(emulator, GaussianProcess) and isinstance(emulator.kernel, SquaredExponential):
        return ClosedForms(emulator)
    return None
