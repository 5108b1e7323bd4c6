"""Near misses: places apart from the region that are ruled out, and yet come close to a match.

Runs go where the region is, so a part that was wrongly ruled out would never be looked at again.
From each of the best runs outside the region, a search therefore goes downhill in implausibility.
If it ends outside too, where the emulators are still vague, then only a run there can settle it.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from hmwave.emulate.surface import spread_out
from hmwave.match.implausibility import nth_largest
from hmwave.match.region import Region
from hmwave.match.verdict import SMALL_SD, vagueness
from hmwave.sampling.descent import descend

_STARTS = 40  # runs to search from: a distant part may have only middling runs near it
_STEPS = 20  # of Levenberg and Marquardt's method, which settles in about ten
_SETTLED = 1e-3  # a loss at which every target is met within 0.2 sd, and a gain that is no matter
_KNEE = 6.0  # an implausibility beyond which the loss levels off: twice the usual cutoff
_TO_OUTVOTE = 4  # targets, from which all the others' being met outweighs one emulator's veto
_TESTED_WITHIN = 0.5  # of a place's distance to the nearest run: a new run there halves its sd
_DOUBT = 4.0  # times the emulators' sd, which an emulator can well be out by where it is untested


def _least_implausible(region: Region, starts: np.ndarray) -> np.ndarray:
    """From each start, a local minimum of Σ log(1 + (I / 6)²) over the targets' implausibilities I.

    That is Cauchy's loss, under which one overconfident emulator cannot bar the way.
    """

    def residuals(points: np.ndarray) -> np.ndarray:
        return np.sqrt(np.log1p((region.assess(points, 1).by_target / _KNEE) ** 2))

    return descend(residuals, starts, region.space.admits, _STEPS, settled=_SETTLED)


def near_misses(region: Region, runs: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """The untested near misses (·, d), from the most plausible on, given the `runs` and misfits."""
    region = region.without_margin()
    ranked = runs[np.argsort(misfit, kind="stable")]
    ranked = ranked[region.space.admits(ranked)]
    outside = ranked[region.energy(ranked, 0.0, 1) > 0]
    if not len(outside):
        return outside
    better = outside[: max(len(outside) // 2, _STARTS)]
    starts = better[spread_out(better, _STARTS)]
    minima = region.space.snap(_least_implausible(region.hopeful(), starts))
    energies = region.energy(minima)
    doubted = replace(region.hopeful(), sd_share=_DOUBT).assess(minima)
    is_near = doubted.nroy
    if len(region.bands) >= _TO_OUTVOTE:
        is_near |= nth_largest(doubted.by_target, 2) <= region.bands.cutoff
    predicted = region.predictive.first.predict(minima)
    is_untested = (energies > 0) & (vagueness(region.bands, predicted).max(axis=1) > SMALL_SD)
    order = np.argsort(energies, kind="stable")
    return _distinct(minima[order[(is_near & is_untested)[order]]], runs)


def _distinct(places: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Without any place that a run at an earlier one would test too."""
    reach = _TESTED_WITHIN * cdist(places, runs).min(axis=1)
    is_tested = np.tril(cdist(places, places) <= reach[:, None], -1).any(axis=1)
    return places[~is_tested]
