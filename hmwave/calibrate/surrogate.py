"""The posterior of the parameters given the targets, with emulators in the simulator's place."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from hmwave.calibrate.arrays import Likelihood
from hmwave.calibrate.learning_rate import learning_rate
from hmwave.calibrate.likelihood import Observations
from hmwave.emulate.emulator import Emulator
from hmwave.emulate.lookahead import Lookahead
from hmwave.emulate.outputs import OutputModel
from hmwave.fit.training import TrainingSet
from hmwave.fit.undefined import Undefined
from hmwave.match.array_level import ArrayLevel
from hmwave.match.arrays import levels_of
from hmwave.match.regime import Regime
from hmwave.problem.space import Space
from hmwave.sampling.hamiltonian import Gradient
from hmwave.scale import Scales

_ELEMENTS = 2**22  # of the arrays for the points that are worked on at a time


class Level(NamedTuple):
    """One `model` of the targets at a focus level, and the `scales` on which it models them."""

    model: OutputModel
    scales: Scales

    def look_ahead(self, draw: int, references: np.ndarray, runs: np.ndarray) -> list[Lookahead]:
        """One draw of each latent emulator, ready for fantasy runs."""
        alone = [e.take(slice(draw % e.draws, draw % e.draws + 1)) for e in self.model.emulators]
        return [Lookahead(emulator, references, runs) for emulator in alone]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The prior times the likelihood of what was `seen`, under a `regime`'s emulators.

    The first few `draws` of each latent mixture count, as one Gaussian. If a second regime may
    match too, `other` is its surrogate, and the two are added by their chances. A point counts
    only by the chance that no target's output is `undefined` there. The `training` set has any
    error models of arrays, which take the place of what was `seen` of their readings.
    """

    space: Space
    regime: Regime
    seen: Observations
    draws: int
    other: "Surrogate | None" = None
    undefined: Undefined | None = None
    training: TrainingSet | None = None

    @cached_property
    def levels(self) -> list[Level]:
        """The targets that have emulators, at each depth."""
        columns = np.flatnonzero(self.regime.emulated[: len(self.regime.bands)])
        finest = max(levels[-1].level for levels in self.regime.target_groups)
        return [Level(*self.regime.joint(columns, depth)) for depth in range(finest + 1)]

    @cached_property
    def _arrays(self) -> list[list[ArrayLevel]]:
        """The levels of each array that has a likelihood of its own."""
        arrays = [array.levels for array in self.regime.arrays]
        for errors in self.training.errors if self.training else ():
            array = errors.array
            is_emulated = self.regime.emulated[array.columns].all()
            if self.training and is_emulated and array.has_error_model and not array.is_joint:
                arrays.append(levels_of(self.regime, errors, self.training.y))
        return arrays

    @cached_property
    def likelihoods(self) -> list[Likelihood]:
        is_plain = np.ones(len(self.regime.bands), dtype=bool)
        if self.training:
            is_plain[:] = [t.value is None or not t.has_error_model for t in self.training.targets]
            is_plain[list(self.training.set_aside)] = False
        for levels in self._arrays:
            is_plain[levels[0].model.columns] = False
        likelihoods = []
        for depth, (model, scales) in enumerate(self.levels):
            own = [levels[min(depth, len(levels) - 1)] for levels in self._arrays]
            arrays = {level: learning_rate(level, self.training) for level in own if self.training}
            plain = np.flatnonzero(is_plain)
            likelihoods.append(Likelihood(model, scales, self.seen, plain, arrays))
        return likelihoods

    @cached_property
    def emulators(self) -> set[Emulator]:
        """An output that needs no finer level has the same emulator in several."""
        return {emulator for level in self.levels for emulator in level.model.emulators}

    @property
    def work(self) -> int:
        """The multiplications for one point and one draw."""
        return sum(emulator.work for emulator in self.emulators)

    def with_errors(self, errors: np.ndarray) -> Self:
        other = self.other and self.other.with_errors(errors)
        return replace(self, seen=replace(self.seen, errors=errors), other=other)

    def depths(self, points: np.ndarray) -> np.ndarray:
        """The place in `levels` of the one that judges each point."""
        return self.regime.depths(points, len(self.levels) - 1)

    def predict(self, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each level: the rows of `points` that it judges, and their `OutputModel.latent`."""
        depths = self.depths(points)
        result = []
        for depth, (model, _) in enumerate(self.levels):
            rows = np.flatnonzero(depths == depth)
            of_run = self.regime.bands.of_run[model.columns]
            result.append((rows, model.latent(points[rows], self.draws, of_run)))
        return result

    def outputs(self, points: np.ndarray) -> np.ndarray:
        """Means and variances (2, m, targets), with any noise; NaN where there is no emulator."""
        predicted = self.regime.predict(points, self.draws)
        targets = np.s_[:, : len(self.regime.bands)]
        noise = predicted.noise.variance[targets] * self.regime.bands.of_run
        return np.array(
            [predicted.mixture.mean[targets], predicted.mixture.variance[targets] + noise]
        )

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The log of the prior times the chance of being in the regime, with every output."""
        snapped = self.space.snap(points)
        chance = self.regime.chance(snapped)
        if self.undefined:
            chance = chance * self.undefined.chance(snapped)
        return self.space.log_prior(points) + np.log(chance + 1e-300)

    def gradient_near(self, population: np.ndarray) -> Gradient:
        """A cheap, rough gradient of `log_density` for points like these.

        It asks only the level that judges most of them, and holds the variances at their medians.
        """
        predictions = self.predict(population)
        depth = int(np.argmax([len(rows) for rows, _ in predictions]))
        emulators = self.levels[depth].model.emulators
        likelihood = self.likelihoods[depth]
        variances = np.median(predictions[depth][1][1], axis=1, keepdims=True)

        def gradient(points: np.ndarray) -> np.ndarray:
            means, slopes = zip(*(e.gradient(points) for e in emulators), strict=True)
            total = self.space.log_prior_gradient(points)
            for block in likelihood(np.array(means), variances.repeat(len(points), axis=1))[1]:
                for j, pull in zip(block.latents, block.gradient, strict=True):
                    total += pull[:, None] * slopes[j]
            return total

        return gradient

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log of the unnormalised posterior's mean (Sürer et al., equation 9)."""
        result = self.log_prior(points)
        basis = self.levels[0].model.basis
        step = max(64, _ELEMENTS // (len(basis) ** 2 + basis.shape[1]))
        for start in range(0, len(points), step):
            predictions = self.predict(self.space.snap(points[start : start + step]))
            for likelihood, (rows, latent) in zip(self.likelihoods, predictions, strict=True):
                if len(rows):
                    result[start + rows] += likelihood(latent[0], latent[1], False)[0]
        return np.logaddexp(result, self.other.log_density(points)) if self.other else result
