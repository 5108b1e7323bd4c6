"""The posterior of the parameters given the targets, with emulators in the simulator's place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from hmwave.calibrate.likelihood import Observations, TargetLikelihood
from hmwave.emulate.lookahead import Lookahead
from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.protocol import Emulator, work
from hmwave.problem.scale import Scales
from hmwave.problem.space import Space
from hmwave.sampling.hamiltonian import Gradient

_ELEMENTS = 2**22
_AMONG_OWN, _ELSEWHERE = 3.0, 1.5  # how far a finer level's mean may be from a coarser one's, in sd


@dataclass(frozen=True, eq=False)
class Level:
    """A model of the targets at one focus level.

    Attributes
    ----------
    own : whether each of the study's runs trained it
    scales : the scales on which it models its columns
    """

    model: OutputModel
    own: np.ndarray = field(default_factory=lambda: np.ones(0, dtype=bool))
    scales: Scales = field(default_factory=lambda: Scales([]))

    @cached_property
    def inflation(self) -> np.ndarray:
        """The factor (q,) on each latent variance that the outputs' widening calls for."""
        loadings = self.model.basis**2
        shares = loadings / np.maximum(loadings.sum(axis=0), 1e-300)
        return shares @ self.model.widening**2 / shares.sum(axis=1)

    def look_ahead(self, draw: int, references: np.ndarray, runs: np.ndarray) -> list[Lookahead]:
        """One draw of each latent emulator, ready for pretend runs."""
        alone = [e.take(slice(draw % e.draws, draw % e.draws + 1)) for e in self.model.emulators]
        return [
            Lookahead(e, references, runs, f) for e, f in zip(alone, self.inflation, strict=True)
        ]

    def outputs(self, latent: np.ndarray) -> np.ndarray:
        """The outputs' means and variances (2, m, c), on a scale that all levels share."""
        mean = self.model.offset + latent[0].T @ self.model.basis
        variance = latent[1].T @ self.model.basis**2 + self.model.residual
        mean, variance = self.scales.moments(mean, variance)
        return np.array([mean, variance + 1e-300])


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Each point is judged by one of `levels`, which are ever finer.

    The first few `draws` of each latent mixture count, as one Gaussian. `runs` (n, d) are
    needed only with several levels. Each of `cliffs` gives the normal score of a point's being
    past a jump in the outputs, where nothing matches. Where runs split in two, `chance` is that of
    the levels' mode, and `other` is the other mode's surrogate.
    """

    space: Space
    levels: Sequence[Level]
    seen: Observations
    draws: int
    runs: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    cliffs: Sequence[Callable[[np.ndarray], np.ndarray]] = ()
    chance: Callable[[np.ndarray], np.ndarray] | None = None
    other: "Surrogate | None" = None

    @cached_property
    def likelihoods(self) -> list[TargetLikelihood]:
        return [
            TargetLikelihood(v.model, self.seen.on(v.model.columns, v.scales)) for v in self.levels
        ]

    @cached_property
    def emulators(self) -> set[Emulator]:
        """An output that needs no finer level has the same emulator in several."""
        return {emulator for level in self.levels for emulator in level.model.emulators}

    @cached_property
    def _scattering(self) -> set[Emulator]:
        """Those whose noise the observations share."""
        model = self.levels[0].model
        shared = (model.basis * model.of_run).any(axis=1)
        return {e for e, of_run in zip(model.emulators, shared, strict=True) if of_run and e.noisy}

    @property
    def work(self) -> int:
        """The multiplications for one point and one draw."""
        return sum(map(work, self.emulators))

    def with_errors(self, errors: np.ndarray) -> Self:
        other = self.other and self.other.with_errors(errors)
        return replace(self, seen=replace(self.seen, errors=errors), other=other)

    def latent(self, points: np.ndarray) -> list[np.ndarray]:
        """Each level's latent means and variances (2, q, m). A simulator's noise is included."""
        moments = {}
        for emulator in self.emulators:
            prediction = emulator.predict(points, self.draws)
            noise = emulator.noise(points).mean(axis=0) if emulator in self._scattering else 0.0
            moments[emulator] = prediction.mean, prediction.variance + noise
        result = [np.stack([moments[e] for e in v.model.emulators], 1) for v in self.levels]
        for level, latent in zip(self.levels, result, strict=True):
            latent[1] *= level.inflation[:, None]
        return result

    def _depths(self, points: np.ndarray, latent: list[np.ndarray]) -> np.ndarray:
        """A finer level takes a point over if it is surer there, and agrees with the level so far.

        Away from its own runs it extrapolates, and invents modes, so it must agree more closely.
        """
        depths = np.zeros(len(points), dtype=int)
        if len(self.levels) == 1:
            return depths
        inputs = self.levels[0].model.emulators[0].inputs
        now = self.levels[0].outputs(latent[0])
        nearest = cdist(inputs(points), inputs(self.runs)).argmin(axis=1)
        for depth, level in enumerate(self.levels[1:], start=1):
            new = level.outputs(latent[depth])
            changed = np.maximum((new[1] != now[1]).sum(axis=1), 1)
            gap = np.sqrt(((new[0] - now[0]) ** 2 / now[1]).sum(axis=1) / changed)
            surer = (np.log(new[1]) - np.log(now[1])).sum(axis=1) < 0
            better = surer & (gap < np.where(level.own[nearest], _AMONG_OWN, _ELSEWHERE))
            depths[better] = depth
            now[:, better] = new[:, better]
        return depths

    def depths(self, points: np.ndarray) -> np.ndarray:
        """The place in `levels` of the one that judges each point."""
        return self._depths(points, self.latent(points))

    def predict(self, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each level: the rows of `points` that it judges, and their latent predictions."""
        latent = self.latent(points)
        depths = self._depths(points, latent)
        return [
            (np.flatnonzero(depths == depth), moments[:, :, depths == depth])
            for depth, moments in enumerate(latent)
        ]

    def outputs(self, points: np.ndarray) -> np.ndarray:
        """Means and variances (2, m, targets), with any noise; NaN where there is no emulator."""
        result = np.full((2, len(points), len(self.seen.lower)), np.nan)
        for level, (rows, latent) in zip(self.levels, self.predict(points), strict=True):
            result[:, rows[:, None], level.model.columns] = level.outputs(latent)
        return result

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The prior, times the chance of being on the near side of every cliff, and in the mode."""
        scores = [score(self.space.snap(points)) for score in self.cliffs]
        in_mode = np.log(self.chance(self.space.snap(points)) + 1e-300) if self.chance else 0.0
        return self.space.log_prior(points) + log_ndtr(-np.array(scores)).sum(axis=0) + in_mode

    def gradient_near(self, population: np.ndarray) -> Gradient:
        """A cheap, rough gradient of `log_density` for points like these.

        It asks only the level that judges most of them, and holds the variances at their medians.
        """
        latent = self.latent(population)
        depth = int(np.bincount(self._depths(population, latent)).argmax())
        emulators = self.levels[depth].model.emulators
        likelihood = self.likelihoods[depth]
        variances = np.median(latent[depth][1], axis=1, keepdims=True)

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
        step = max(64, _ELEMENTS // (len(basis) ** 2 + basis.shape[1] + len(self.runs)))
        for start in range(0, len(points), step):
            predictions = self.predict(self.space.snap(points[start : start + step]))
            for likelihood, (rows, latent) in zip(self.likelihoods, predictions, strict=True):
                if len(rows):
                    result[start + rows] += likelihood(*latent)[0]
        return np.logaddexp(result, self.other.log_density(points)) if self.other else result
