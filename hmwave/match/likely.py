"""The points that are likeliest to match, spread over all the places where there are such points.

Uniform points of a region are seldom near a match while the region is far larger than the true one.
So they are annealed to the density p⁸, where p is the chance of meeting every target.
"""

import numpy as np
from scipy.special import logsumexp

from hmwave.emulate.protocol import chance_below
from hmwave.match.expectation import error_patterns
from hmwave.match.prediction import Part
from hmwave.match.regime import Regime
from hmwave.match.wave import WaveFit
from hmwave.sampling.anneal import anneal, effective_size, resample
from hmwave.sampling.moves import Energy, Population, mix

POWER = 8.0  # 1 would be a fair sample of the matches; higher powers find more, in a smaller place
_CHAINS = 400  # fewer lose the smaller of the places where matches are likely
_BEST_RUNS = 30  # beside a sample of 1,000: more would hold the search to what is known
_SWEEPS = 4  # at each level: with fewer, the points of many parameters stay in clumps
_TOLERANCE = 0.1  # to which the least energy is found, where it is so high that the points pile up
_RICH = 10  # effective points for each one wanted, from which a sample needs no annealing
_LIKELY = 0.5  # a chance that some point of it must have, or a likelier place may lie outside
_SURE = 1e-9  # the least energy, which is that of a chance of all but 1
_NEVER = 1e-300  # the least chance, so that its logarithm is finite


def match_energy(fit: WaveFit) -> Energy:
    """−log p, where p is the chance of meeting every target, in a form that guides from afar.

    It is a product over the targets, under the likeliest draw of each emulator. The errors are
    Student's t₄, so that one overconfident emulator cannot overrule all the others.
    """
    regimes = [(regime, _independence(fit, regime)) for regime in fit.predictive.matchable]

    def energy(points: np.ndarray, _limits: object = None) -> np.ndarray:
        points = fit.problem.inputs.snap(points)
        by_regime = [_log_chance(regime, independence, points) for regime, independence in regimes]
        return -logsumexp(by_regime, axis=0) - np.log(fit.undefined.chance(points) + _NEVER)

    return energy


def _log_chance(regime: Regime, independence: float, points: np.ndarray) -> np.ndarray:
    """Of being in the regime, and of meeting every target there."""
    result = np.log(regime.chance(points) + _NEVER)
    for array in regime.arrays:
        result += np.log(array.chance(points) + _NEVER)
    for start in range(0, len(points), regime.chunk):
        for part in regime.parts(points[start : start + regime.chunk], 1, regime.target_groups):
            log_chances = np.log(_chances(regime, part) + _NEVER)
            result[start + part.rows] += independence * log_chances.sum(axis=1)
    return result


def _chances(regime: Regime, part: Part) -> np.ndarray:
    """The chance (m, c) that each output is within its band, which has no margin here."""
    bands = regime.bands[part.fitted.columns].on(part.fitted.scale)
    reach = bands.cutoff * np.sqrt(bands.spread**2 + part.noise.variance * bands.of_run)
    sd = np.sqrt(part.variance + part.edge_variance)
    beyond = bands.beyond(part.mean)
    far_end = -reach - beyond - (bands.upper - bands.lower)
    return np.maximum(chance_below((reach - beyond) / sd) - chance_below(far_end / sd), 0)


def _independence(fit: WaveFit, regime: Regime) -> float:
    """The effective number of independent targets, as a share of them all.

    Emulators that err together would count one piece of evidence many times over. For a correlation
    matrix R, the effective number is (tr R)² / tr R², its participation ratio.
    """
    patterns = error_patterns(fit, regime)
    targets = patterns.any(axis=0).sum()
    return float(targets / np.sum((patterns @ patterns.T) ** 2)) if targets else 1.0


def likely_points(
    fit: WaveFit, energy: Energy, n: int, rng: np.random.Generator, power: float = POWER
) -> np.ndarray:
    """At least `n` allowed points whose density is a `power` of p, given the `energy` −log p.

    They start from the fit's sample, and may leave its region. The best runs start too, since the
    place that they have found may be too small for a sample to show. If the sample is rich in
    likely points already, they are drawn from it by their weights.
    """

    def walled(points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        # An energy of zero would end the annealing, on only the very surest points.
        positive = np.maximum(energy(points, limits), _SURE)
        return np.where(fit.problem.inputs.admits(points), positive, np.inf)

    best = np.argsort(fit.training.misfit, kind="stable")[:_BEST_RUNS]
    points = np.vstack([fit.sample.points, fit.training.x[best].clip(0, 1)])
    start = Population(points, walled(points, np.full(len(points), np.inf)))
    weights = np.exp(-power * start.energies[: len(fit.sample.points)])
    if weights.max() > _LIKELY**power and effective_size(weights) >= _RICH * n:
        return points[resample(weights, n, rng)]
    search = anneal(
        walled, start, _CHAINS, rng, sweeps=_SWEEPS, tolerance=_TOLERANCE, last_beta=power
    )
    population = search.population
    if n > _CHAINS and search.beta:
        population = population.take(resample(np.ones(_CHAINS), n, rng))
        mix(walled, population, search.beta, _SWEEPS, rng)
    return population.points
