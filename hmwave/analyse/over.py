"""What a forecast or a density is over: the priors, the NROY region, or the posterior."""

from functools import partial

import numpy as np

from hmwave.analyse.calibration import calibrate
from hmwave.analyse.points import need_region
from hmwave.errors import InputError
from hmwave.match.explore import more_points, uniform_points
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.progress import Progress
from hmwave.sampling.anneal import effective_size, resample
from hmwave.sampling.prior import Subset

_OVER = ("prior", "nroy", "posterior")


def usual_over(definition: Definition) -> str:
    """The region if the study has one, and otherwise whatever its observations leave."""
    goal = definition.goal
    return "nroy" if goal.has_region else "posterior" if goal.has_posterior else "prior"


def check_over(definition: Definition, command: str, over: str) -> None:
    """Refuse an `over` that is unknown, or that needs observations which the study lacks."""
    if over not in _OVER:
        raise InputError(f"over: there is no {over!r}. Choose from {', '.join(_OVER)}.")
    if over != "prior":
        definition.need_targets(f"{command} --over {over}", field_will_do=over == "posterior")


def points_over(
    fit: WaveFit,
    over: str,
    n: int,
    rng: np.random.Generator,
    progress: Progress,
    rough: bool = False,
) -> tuple[np.ndarray, float]:
    """Draw `n` points from the priors: as they are, within the region, or as the posterior.

    The second result is their effective size. `rough` points are cheaper, and worth less.
    """
    space = fit.problem.inputs
    if over == "nroy":
        need_region(fit)
        progress.step(f"Sampling {n:,} points")
        region = fit.region()
        uniform = partial(more_points if rough else uniform_points, region, fit.sample)
        points, size = space.prior_within(
            n, rng, Subset(region.contains, uniform, fit.sample.fraction)
        )
        size = min(size, len(fit.sample.points)) if rough else size
        return _where_defined(fit, space.snap(points), size, rng)
    points, size = space.prior_within(n, rng)
    if over == "posterior":  # any control variables keep their priors
        chains = calibrate(fit, n // 2 if rough else n, progress).chains
        d = chains.points.shape[1]
        points[:, :d] = np.resize(chains.points, (n, d))
        size = min(chains.effective_size, len(chains.points))
    return space.snap(points), size


def _where_defined(
    fit: WaveFit, points: np.ndarray, size: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """As many points, and their effective size, given that every target's output has a value.

    The region keeps some points that probably lack one, where an emulator only extrapolates.
    """
    chance = fit.undefined.chance(points) + 1e-300
    if (chance == 1).all():
        return points, size
    return points[resample(chance, len(points), rng)], size * effective_size(chance) / len(points)
