"""Sampling a wave's posterior, and measuring how far the emulators blur it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hmwave.calibrate.covariance import total_scale
from hmwave.calibrate.field import FieldSurrogate, at_each_site
from hmwave.calibrate.from_wave import WORK_TO_SAMPLE, field_surrogate, target_surrogate
from hmwave.calibrate.surrogate import Surrogate
from hmwave.match.wave import WaveFit
from hmwave.problem.space import Space
from hmwave.progress import Progress, working_on
from hmwave.sampling.posterior import FULL, Chains, Effort, sample_posterior, temper

# A larger population weighs the modes better before emcee starts, as far as this work allows.
_MOST_ANNEALED = 2000
_ANNEALING_WORK = 250_000_000
_LOOKED_AT = 100  # draws, which is enough for a share to warn by


@dataclass(frozen=True, eq=False)
class Calibration:
    """Posterior draws in the unit cube, and the error parameters if they were estimated."""

    fit: WaveFit
    surrogate: Surrogate | FieldSurrogate
    chains: Chains
    errors: dict[str, float]
    effort: Effort

    @classmethod
    def sample(cls, fit: WaveFit, n: int, progress: Progress, effort: Effort = FULL) -> Self:
        rng = fit.problem.rng(fit.wave, "calibrate")
        field = fit.definition.field
        surrogate: Surrogate | FieldSurrogate
        with working_on(progress, "Annealing towards the posterior"):
            if field is None:
                surrogate, errors = target_surrogate(fit, WORK_TO_SAMPLE, rng)
            else:
                surrogate = field_surrogate(fit, field, WORK_TO_SAMPLE)
                errors = {}
            population = _annealed(surrogate, rng)
        with working_on(progress, "Sampling the posterior"):
            near = population[:_LOOKED_AT]
            gradient = surrogate.gradient_near(near) if isinstance(surrogate, Surrogate) else None
            chains = sample_posterior(surrogate.log_density, population, n, rng, gradient, effort)
        return cls(fit, surrogate, chains, errors, effort)

    @property
    def space(self) -> Space:
        return self.surrogate.space

    @cached_property
    def points(self) -> np.ndarray:
        """The draws, with integer parameters where they would be run."""
        return self.space.snap(self.chains.points)

    @cached_property
    def runs_inside(self) -> int:
        """How many runs' settings are at least as probable as the draws' least probable 1%."""
        settings = np.unique(self.fit.training.x[:, : self.space.dimension], axis=0)
        least = np.quantile(self.surrogate.log_density(self.points[: 3 * _LOOKED_AT]), 0.01)
        return int((self.surrogate.log_density(settings) >= least).sum())

    def redundancy(self) -> float:
        """About how many of the targets with emulators of their own make each error together."""
        runs = len(self.fit.training.x)
        models = filter(self.fit.regime.descends_alone, self.fit.regime.models)
        alone = [m for m in models if m.errors.shape == (runs, 1) and m.errors.any()]
        if len(alone) < 2:
            return 1.0
        squares = np.corrcoef([fitted.errors[:, 0] for fitted in alone]) ** 2
        return float(squares.sum(axis=1).mean() - (len(alone) - 1) / (runs - 1))

    def variance_ratios(self) -> np.ndarray:
        """At some draws: the emulators' variance over the observations', for a typical output."""
        regime = self.fit.regime
        field = self.fit.definition.field
        points = self.points[:_LOOKED_AT]
        if field is None:
            units = regime.bands.unit * total_scale(self.errors)
            noise = regime.predict(points, 1).noise.variance[:, : len(units)] * regime.bands.of_run
        else:
            units = field.spread
            at_sites = regime.predict(at_each_site(points, field.sites), 1)
            noise = at_sites.noise.variance[:, 0].reshape(len(points), -1)
        variance = self.surrogate.outputs(points)[1] - noise
        return np.nanmean(variance / (units**2 + noise), axis=1)


def _annealed(surrogate: Surrogate | FieldSurrogate, rng: np.random.Generator) -> np.ndarray:
    """A population to start from. One draw is enough for that, as emcee corrects it."""
    rough = replace(surrogate, draws=1)
    space = surrogate.space
    affordable = min(_ANNEALING_WORK // (rough.work * rough.draws), _MOST_ANNEALED)
    size = max(affordable, min(40 * space.dimension, 600), 200)
    return temper(rough.log_density, space.draw, size, rng)[-1]
