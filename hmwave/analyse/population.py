"""The points that an answer is over, each with its regime and its own random numbers."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from hmwave.advice.misfit import TOO_SURE
from hmwave.analyse.over import points_over
from hmwave.calibrate.forecast import Luck, first_regime_chance
from hmwave.match.wave import WaveFit
from hmwave.progress import Progress

_POINTS = 4000  # which place the ends of a 95% band to about 1% of its width


def _levels(count: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spaced, in a random order. They leave less Monte Carlo error than random ones."""
    return rng.permutation((np.arange(count) + 0.5) / count)


def _luck(count: int, rng: np.random.Generator) -> Luck:
    return Luck(ndtri(_levels(count, rng)), _levels(count, rng))


@dataclass(frozen=True, eq=False)
class Population:
    """Some `points`, and whether each is `in_first` of the regimes.

    With `luck`, each stands for one run, with the emulator's error and any noise. Without it, each
    stands for the emulator's median.
    """

    points: np.ndarray
    in_first: np.ndarray
    luck: Luck | None = None

    @classmethod
    def over(
        cls,
        fit: WaveFit,
        over: str,
        progress: Progress,
        answer: str = "band",
        count: int | None = None,
    ) -> Self:
        """Runs over the priors, the region or the posterior. A warning may name the `answer`."""
        count = count or _POINTS
        if "does_not_fit" in fit.scores and over != "prior" and fit.sample.found:
            progress.warn(f"{TOO_SURE.format(answer)} {fit.scores['closest_fit']['message']}")
        rng = fit.problem.rng(fit.wave, "forecast")
        points, _ = points_over(fit, over, count, rng, progress, rough=True)
        luck = _luck(count, rng)
        chance = first_regime_chance(fit, points, matched=over != "prior")
        return cls(points, _levels(count, rng) < chance, luck)

    @classmethod
    def of_medians(cls, fit: WaveFit, points: np.ndarray) -> Self:
        """Each point on its likelier side of a cliff. Of two modes, it is in the observed one."""
        if fit.predictive.modes:
            return cls(points, np.ones(len(points), bool))
        return cls(points, fit.regime.chance(points) >= 0.5)

    def first(self, count: int) -> Self:
        """So many of its points."""
        luck = self.luck and Luck(self.luck.scores[:count], self.luck.picks[:count])
        return replace(self, points=self.points[:count], in_first=self.in_first[:count], luck=luck)

    def without_luck(self) -> Self:
        return replace(self, luck=None)

    def redrawn(self, rng: np.random.Generator) -> Self:
        """Other runs at the same points."""
        return replace(self, luck=_luck(len(self.points), rng))
