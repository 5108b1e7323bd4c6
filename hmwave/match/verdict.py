"""When to stop: the region is known well enough, or is surely empty."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hmwave.match.explore import Sample
from hmwave.match.implausibility import chance_within, nth_largest
from hmwave.match.region import Region
from hmwave.sampling.anneal import anneal
from hmwave.sampling.moves import Population

SMALL_SD = 0.3  # of a target's unit; it then widens the band by under 15%
_SETTLED = 1.1  # volumes within this factor differ by little more than their sampling error
_MOST_SEARCHES = 8  # targets that are searched alone, at the cost of an annealing each


@dataclass(frozen=True)
class Sharpness:
    """How well the emulators know the points of a sample.

    `largest_sd` is the worst target's, in its units, leaving out the worst 1% of points.
    `sure` is the share of the points that are expected to match when run.
    """

    largest_sd: float
    sure: float

    @classmethod
    def of(cls, region: Region, mean: np.ndarray, sd: np.ndarray, noise: np.ndarray) -> "Sharpness":
        """From predictions of shape (m, targets)."""
        bands = region.bands
        if not np.isfinite(sd).all():
            return cls(np.inf, 0.0)
        reach = bands.cutoff * np.sqrt(bands.spread**2 + noise)
        chances = chance_within(bands.beyond(mean), bands.upper - bands.lower, reach, sd)
        # An error matters only where it could change whether a target is met.
        relative = sd / np.sqrt(bands.unit**2 + noise) * (chances < 0.999)
        sure = -nth_largest(-chances, region.nth)
        return cls(float(np.quantile(relative.max(axis=1), 0.99)), float(sure.mean()))


def has_converged(sharpness: Sharpness, fractions: Sequence[float]) -> bool:
    """`fractions` are the NROY shares of the waves so far, this one's last.

    One wave is never enough, since nothing has tested its emulators. A volume that stands still
    counts only if most of it is expected to match: emulators that learn nothing stand still too.
    """
    if len(fractions) < 2 or not 0 < fractions[-1] <= 2 * fractions[-2]:
        return False
    recent = fractions[-3:]
    settled = len(recent) == 3 and max(recent) <= _SETTLED * min(recent)
    return sharpness.largest_sd <= SMALL_SD or (settled and sharpness.sure >= 0.8)


def scouts_agree(
    region: Region, sample: Sample, x: np.ndarray, y: np.ndarray, scouted: bool
) -> bool:
    """Whether new runs `x`, with outputs `y`, bear out emulators that found nothing.

    Unless the place was `scouted` before, one of them must lie near the least implausible
    point. All must be as predicted on the targets that stand in the way, give or take a tenth
    of their distance from the target.
    """
    bands, best = region.bands, region.assess(sample.points[:1])
    if not len(x) or not (scouted or region.energy(x).min() <= 1.25 * best.energy[0] + 0.5):
        return False
    blocking = best.by_target[0] > bands.cutoff
    prediction, noise, _ = region.focus.trace(x)
    targets = slice(len(bands))
    mean, y = prediction.mean[:, targets], y[:, targets]
    sd = np.sqrt(prediction.variance + noise)[:, targets]
    allowed = 3 * sd + 0.1 * np.maximum(bands.beyond(y), bands.unit)
    agree = (np.abs(y - mean) <= allowed)[:, blocking if blocking.any() else slice(None)]
    return bool(agree.all(axis=1).mean() >= 0.8)


def unreachable_alone(
    region: Region, sample: Sample, columns: np.ndarray, rng: np.random.Generator
) -> list[int]:
    """Those of the targets `columns` that no point meets, even with the others set aside."""
    points = np.vstack([sample.points[:200], region.space.draw(800, rng)])
    excess = np.maximum(region.assess(points, 2).by_target - region.bands.cutoff, 0)

    def stays_out(column: int) -> bool:
        energy = partial(region.for_target(column).energy, draws=2)
        start = Population(points, excess[:, column])
        search = anneal(energy, start, 100, rng, sweeps=2, tolerance=0.05)
        return bool(search.population.energies.all())

    suspects = [int(column) for column in columns if excess[:, column].all()]
    return list(filter(stays_out, suspects[:_MOST_SEARCHES]))
