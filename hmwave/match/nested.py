"""Regions under other tolerances. They are nested, so one annealing passes through them all.

That costs about as much as finding one region, and the ratio of two volumes owes nothing to the
levels before them.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hmwave.match.explore import Sample
from hmwave.match.tolerance import revised
from hmwave.match.wave import WaveFit
from hmwave.problem.space import Space
from hmwave.progress import tracked
from hmwave.sampling.anneal import anneal
from hmwave.sampling.moves import Energy, Population

SCALES = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0)  # factors on every spread, in steps of about √2
_CHAINS = 400  # which give the ratio of two volumes to about a tenth
_STARTERS = 6 * _CHAINS  # uniform points, which save the first three levels
_DRAWS = 2  # of each mixture, as in the search for a region
_TOLERANCE = 0.05  # to which the least energy is found before a region counts as empty


class Measured(NamedTuple):
    """Uniform `points` of a set, its `fraction` of the box, and the variance of that one's log."""

    points: np.ndarray
    fraction: float
    log_variance: float

    def part(self, is_inside: np.ndarray) -> "Measured":
        """A subset, by counting the points. The variance that it adds is binomial."""
        share = float(is_inside.mean())
        log_variance = self.log_variance + (1 - share) / max(is_inside.sum(), 1)
        return Measured(self.points[is_inside], self.fraction * share, log_variance)


class Chains:
    """Points that are uniform over ever smaller sets, of which the `latest` is measured."""

    def __init__(
        self, space: Space, rng: np.random.Generator, start: Measured | None = None
    ) -> None:
        self.latest = start or Measured(space.draw(_STARTERS, rng), space.share, 0.0)
        self._rng = rng
        self._sweeps = min(2 + space.dimension // 8, 4)

    def narrow(self, energy: Energy) -> bool:
        """Move to where the `energy` is zero, and say whether that was found.

        The volume is relative to the latest set, so the chains must not leave it. They are kept
        below the largest energy that it holds, and the `energy` may have a wall of its own.
        """
        points, fraction, log_variance = self.latest
        start = Population(points, energy(points, np.full(len(points), np.inf)))
        is_inside = start.energies == 0
        if is_inside.sum() >= _CHAINS:
            self.latest = self.latest.part(is_inside)
            return True
        ceiling = start.energies.max() if log_variance else np.inf  # the box needs none

        def confined(trial: np.ndarray, limits: np.ndarray) -> np.ndarray:
            energies = energy(trial, np.minimum(limits, ceiling))
            return np.where(energies > ceiling, np.inf, energies)

        search = anneal(
            confined, start, _CHAINS, self._rng, sweeps=self._sweeps, tolerance=_TOLERANCE
        )
        log_variance += search.log_variance
        self.latest = Measured(search.population.points, fraction * search.fraction, log_variance)
        return search.reached


def _anchored(measured: Measured, today: Measured | None, fit: WaveFit) -> Sample:
    """A set's sample, corrected by the chains' error in the wave's own volume, which is known.

    That error builds up along the annealing as a random walk. So a set that was measured on the way
    has a share of it, in proportion to its variance.
    """
    fraction = measured.fraction
    if today and today.fraction and fit.sample.found:
        share = min(measured.log_variance / (today.log_variance + 1e-300), 1.0)
        fraction *= (fit.sample.fraction / today.fraction) ** share
    return Sample(measured.points, True, min(fraction, fit.problem.inputs.share))


def scaled_fits(fit: WaveFit) -> list[WaveFit]:
    """The fit at each of the `SCALES`, with the same bound on a forgiven miss."""
    fits = [fit if scale == 1 else revised(fit, scale) for scale in SCALES]
    for each in fits if fit.sample.found else ():
        each.bound = fit.bound
    return fits


def under_scales(fit: WaveFit, scaled: Sequence[WaveFit], rng: np.random.Generator) -> list[Sample]:
    """A sample of each region of `scaled_fits`, whose scales rise and include 1."""
    chains = Chains(fit.problem.inputs, rng)
    measured = {}
    for each in tracked(reversed(scaled), "tolerances", len(scaled)):
        if not chains.narrow(partial(each.region().energy, draws=_DRAWS)):
            break
        measured[each] = chains.latest
    samples = {each: _anchored(own, measured.get(fit), fit) for each, own in measured.items()}
    samples[fit] = fit.sample
    return [samples.get(each, Sample(fit.sample.points[:0], False)) for each in scaled]
