"""The way in: learn an emulator from runs, and build it from what was learned.

The two steps are apart because learning is slow and gives little data. So another process can do
it, and a study can store the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hmwave.emulate.gp import search
from hmwave.emulate.gp.hyperparameters import (
    Hyperparameters,
    affordable_draws,
    sample_hyperparameters,
)
from hmwave.emulate.gp.integrals import ClosedForms
from hmwave.emulate.gp.kernels import RADIALS, SquaredExponential, contenders
from hmwave.emulate.gp.optimiser import Optimiser
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.gp.shape import ShapedKernel
from hmwave.emulate.local import LocalGuard
from hmwave.emulate.protocol import Emulator, Encoded

Depth = search.Depth
Tolerance = np.ndarray | float
"""For each run, an error that would not matter. No more shape is sought once it is met."""


@dataclass(frozen=True)
class Learner:
    """Makes emulators of runs `x` (n, d) with outputs `y` (n,).

    The first four settings are those of the study file's [emulator]. If `shaped`, an emulator
    also learns warps, directions and an amplitude, and is guarded locally.
    """

    kernel: str = "auto"
    mean: str = "constant"
    samples: int = 16
    noisy: bool = False
    shaped: bool = False

    def _optimiser(
        self,
        x: np.ndarray,
        y: np.ndarray,
        tolerance: Tolerance = 0.0,
        weights: np.ndarray | float = 1.0,
    ) -> Optimiser:
        radials = list(RADIALS.values()) if self.kernel == "auto" else [RADIALS[self.kernel]]
        return Optimiser(x, y, radials, self.mean, self.noisy, tolerance, weights)

    def can_shape(self, x: np.ndarray, y: np.ndarray) -> bool:
        """Whether a shape is wanted, and the runs could test one. If not, only `learn` applies."""
        return self.shaped and self._optimiser(x, y).testable

    def has_shape(self, learned: Encoded) -> bool:
        """Whether a search for a shape can go on from this. Few or constant runs give none."""
        return isinstance(Hyperparameters.decode(learned).kernel, ShapedKernel)

    def map_fit(
        self,
        x: np.ndarray,
        y: np.ndarray,
        tolerance: Tolerance = 0.0,
        start: Encoded | None = None,
        depth: Depth = "directions",
    ) -> Encoded:
        """A quick, untested emulator with a likely shape, with parts up to the `depth`."""
        known = Hyperparameters.decode(start) if start else None
        return search.map_fit(self._optimiser(x, y, tolerance), known, depth).encode()

    def trial(self, x: np.ndarray, y: np.ndarray, hint: Encoded) -> Encoded:
        """A quick emulator from one of other runs, whose left-out errors are honest."""
        return search.trial(self._optimiser(x, y), Hyperparameters.decode(hint)).encode()

    def offers(self, map_fits: Sequence[Encoded]) -> list[list[Encoded]]:
        """For each sketch, the one among the others that has most shape to lend, if any has."""
        sizes = [Hyperparameters.decode(map_fit).thetas.size for map_fit in map_fits]
        richest = np.argsort(np.negative(sizes), kind="stable")[:2]
        return [[map_fits[j] for j in richest if j != i][:1] for i in range(len(map_fits))]

    def learn(
        self,
        x: np.ndarray,
        y: np.ndarray,
        rng: np.random.Generator,
        hints: Sequence[Encoded] = (),
        tolerance: Tolerance = 0.0,
    ) -> Encoded:
        """`hints` are a sketch of this output and then `offers`, or else a related emulator."""
        known = [Hyperparameters.decode(hint) for hint in hints]
        return self._sample(x, y, rng, known, tolerance).encode()

    def update(
        self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator, hint: Encoded
    ) -> Encoded:
        """Learn with the hint's shape, which fewer of these runs have borne out already."""
        own = Hyperparameters.decode(hint)
        draws = affordable_draws(self.samples, len(x))
        return search.validate_and_sample(
            self._optimiser(x, y), own, (), draws, rng, kept=True
        ).encode()

    def _sample(
        self,
        x: np.ndarray,
        y: np.ndarray,
        rng: np.random.Generator,
        known: Sequence[Hyperparameters],
        tolerance: Tolerance,
        weights: np.ndarray | float = 1.0,
    ) -> Hyperparameters:
        """`weights` are factors on each run's noise."""
        if self.shaped and (optimiser := self._optimiser(x, y, tolerance, weights)).testable:
            own, *offers = known or [search.map_fit(optimiser, None, "directions")]
            return search.validate_and_sample(
                optimiser, own, offers, affordable_draws(self.samples, len(x)), rng
            )
        return sample_hyperparameters(
            x,
            y,
            contenders(self.kernel),
            rng,
            mean=self.mean,
            noisy=self.noisy,
            samples=self.samples,
            hint=known[0].thetas[0] if known and not self.shaped else None,
            weights=weights,
        )

    def build(self, x: np.ndarray, y: np.ndarray, learned: Encoded) -> Emulator:
        """The emulator of these runs, which may be more than it was learned from."""
        return guarded(
            GaussianProcess(x, y, Hyperparameters.decode(learned), self.mean, self.noisy)
        )

    def fit(self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Emulator:
        """Learn and build."""
        return self.build(x, y, self.learn(x, y, rng))


def guarded(process: GaussianProcess) -> Emulator:
    """With the local guard, if it has the honest left-out errors which that needs."""
    if process.hyperparameters.folds is None:
        return process
    return LocalGuard(process, fitted=process.thetas.shape[1])


def closed_forms(emulator: Emulator) -> ClosedForms | None:
    """Exact gradients and integrals of the emulator's variance, if it is of a kind with them."""
    if isinstance(emulator, GaussianProcess) and isinstance(emulator.kernel, SquaredExponential):
        return ClosedForms(emulator)
    return None
