"""A wider margin for targets that lie in the emulators' tails all over the box.

A cutoff of three sd loses few matches if most matches are where they are expected. On a rough
function whose target is a rare value, they are expected nowhere. Then the many points that are just
ruled out hold as many matches as the points that are kept, even after runs have found one peak.
"""

from dataclasses import replace

import numpy as np

from hmwave.match.expectation import passing_share
from hmwave.match.likely import match_energy
from hmwave.match.wave import WaveFit

_POINTS = 2000  # uniform ones, which measure the loss to about a tenth of itself
_MEASURABLE = 0.01  # of the box: a smaller region holds too few of those points
_LARGE = 0.1  # of the box: once later waves have tested a smaller region, it has earned its size
_BEST = 10  # runs, which are enough for an sd
_CLUMP = 0.2  # of the region's sd: the best runs of a real region spread over half of it or more
_RARE = 0.02  # of the region: if more should match, most matches are where they are expected
_MOST_LOST = 0.03  # of the expected matches. The tails of t₄ put 2% outside any honest region.
_WIDTHS = (0, 2, 3, 4, 6, 9)  # of the emulators' typical sd, which widen a band up to threefold
_DRAWS = 2  # of each mixture, which are enough to place a region's edge


def _is_tested(fit: WaveFit, inside: np.ndarray) -> bool:
    """Whether later waves have tested the region of the points `inside`, and not only one peak."""
    training = fit.training
    best = training.x[np.argsort(training.misfit, kind="stable")[:_BEST]]
    spreads = best.std(axis=0) / (inside.std(axis=0) + 1e-300)
    return len({run.wave for run in training.runs}) > 1 and bool(np.median(spreads) > _CLUMP)


def tail_margin(fit: WaveFit, rng: np.random.Generator) -> np.ndarray:
    """The least margin, from the fit's own up, that keeps 97% of the matches that are expected."""
    points = fit.problem.inputs.draw(_POINTS, rng)
    region = fit.region()
    margin = fit.regime.margin + np.zeros(len(region.bands))
    outside = region.energy(points, 0.0, _DRAWS) > 0
    inside = points[~outside]
    if not _MEASURABLE * _POINTS <= len(inside) < _POINTS:
        return margin
    if (len(inside) < _LARGE * _POINTS and _is_tested(fit, inside)) or passing_share(
        fit, inside
    ) > _RARE:
        return margin
    energies = match_energy(fit)(points, np.full(len(points), np.inf))
    chances = np.exp(energies.min() - energies)  # in proportion, since they may underflow
    variances = fit.regime.predict(points[:200], 1).mixture.variance[:, : len(margin)]
    typical_sd = np.nan_to_num(np.sqrt(np.median(variances, axis=0)))
    for width in _WIDTHS:
        wider = np.maximum(margin, width * typical_sd)
        widened = replace(region, predictive=fit.predictive.with_margin(wider))
        outside[outside] = widened.energy(points[outside], 0.0, _DRAWS) > 0
        if chances[outside].sum() <= _MOST_LOST * chances.sum():
            break
    return wider
