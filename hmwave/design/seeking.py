"""The default criterion, which seeks matches, tests near misses and sharpens the region's edge."""

import math

import numpy as np

from hmwave.design.maximin import maximin
from hmwave.design.protocol import Batch, Context
from hmwave.design.ranked import improvement_energy
from hmwave.design.runnable import Runnable
from hmwave.design.variance import Variance
from hmwave.fit.failures import likely_to_run
from hmwave.match.likely import POWER, likely_points, match_energy
from hmwave.match.margin import shortfall
from hmwave.match.wave import WaveFit

# The share of a wave that seeks is 0.8·(1 − e^0.2), for an expected share e of matches: about half
# at 1%, and a fifth at 25%. More finds more matches, and leaves more of what does not match.
_MOST_SEEKING = 0.8
_SEEKING_POWER = 0.2
_LEAST_SEEKING = 0.2  # until e is 80%, since under half of the runs at a blurred edge match
# The share of a wave for near misses is the expected share of matches, within these bounds. While
# little of the region should match, runs in it have more to rule out than these have to restore.
_TESTING = 0.05, 0.2
_BY_RANK = 1 / 3  # of the seeking: ranks guide better on a plateau, and worse near a match
_SCOUTING_POWER = 1.0  # where no match is expected, a higher one makes all scouts one setting
_POOL = 4  # points for each run, of which maximin takes the outer ones: more would miss too often


def _likely_runs(fit: WaveFit, runnable: Runnable, n: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `n` runs that are likely to match, and differ from each other.

    Until five runs have passed, a share of them follow the runs' ranks instead of the emulators.
    """
    is_early = not fit.problem.emulator.noisy and shortfall(fit.training, fit.problem.nth) > 0
    is_scouting = len(fit.closest) > 0
    by_rank = round(_BY_RANK * n) if is_early else 0
    guides = [
        (match_energy, _SCOUTING_POWER if is_scouting else POWER, n - by_rank),
        (improvement_energy, POWER, by_rank),
    ]
    chosen = runnable.tried[:0]
    for guide, power, count in guides:
        if not count:
            continue
        likely = runnable.nearest(likely_points(fit, guide(fit), _POOL * count, rng, power))
        if not is_scouting:  # scouts may go anywhere, as the region is then in doubt
            likely = likely[fit.region().contains(likely)]
        pool = likely_to_run(likely, fit.feasible)[: _POOL * count]
        chosen = np.vstack([chosen, maximin(pool, np.vstack([runnable.tried, chosen]), count)])
    return chosen


def _closest_fit(fit: WaveFit) -> np.ndarray:
    """The closest fit (1, d), if a joint test or a misfit rests on the emulators' word for it."""
    closest = fit.closest_fit
    is_relied_on = fit.training.tests or fit.scores.keys() & {"does_not_fit", "misfit_in_doubt"}
    if closest and closest.run is None and is_relied_on and not fit.training.noisy:
        return closest.point[None]
    return fit.training.x[:0]


def _planned(fit: WaveFit, runnable: Runnable, n: int, rng: np.random.Generator) -> np.ndarray:
    """The part of a wave of `n` runs that tests the closest fit and near misses, and seeks."""
    expected = fit.scores.get("expected_within_nth", fit.scores.get("expected_matches", 0.0))
    near_misses = runnable.nearest(fit.near_misses)
    near_misses = near_misses[: math.ceil(np.clip(expected, *_TESTING) * n)]
    testing = np.vstack([runnable.nearest(_closest_fit(fit)), near_misses])[:n]
    share = _MOST_SEEKING * (1 - expected**_SEEKING_POWER)
    share = max(share, min(_LEAST_SEEKING, 1 - expected))
    # Noise makes a match a matter of luck, and its size must be learned all over the region.
    if fit.problem.emulator.noisy and not len(fit.closest):
        share = 0.0
    likely = _likely_runs(fit, runnable, round(share * (n - len(testing))), rng)
    return np.vstack([testing, likely])


def scout(fit: WaveFit, runnable: Runnable, n: int, rng: np.random.Generator) -> np.ndarray:
    """Runs for when the emulators expect a match nowhere, which may be their own mistake.

    The first is the least implausible point, which `scouts_agree` looks for. Then come near misses
    and the likeliest points, and the rest spread over the better half of the fit's sample.
    """
    planned = runnable.nearest(np.vstack([fit.closest, _planned(fit, runnable, n - 1, rng)]))
    points = fit.sample.points
    if fit.sample.found:
        points = points[np.argsort(fit.region().hopeful().energy(points), kind="stable")]
    points = runnable.nearest(np.vstack([planned, points]))[len(planned) :]
    points = likely_to_run(points, fit.feasible)
    better = points[: max(len(points) // 2, 2 * n)]
    rest = maximin(better, np.vstack([runnable.tried, planned]), n - len(planned))
    return np.vstack([planned, rest])


class Seek:
    """The less of the region should match, the more runs go where a match is likeliest."""

    def choose(self, context: Context, n: int) -> Batch:
        planned = context.runnable.nearest(_planned(context.fit, context.runnable, n, context.rng))
        if len(planned) >= n:
            return Batch(planned)
        rest = Variance().choose(context, n - len(planned), planned)
        return Batch(np.vstack([planned, rest.points]), rest.ranking)
