"""The volume and forecasts at each of several tolerances, from one annealing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from hmwave.analyse.forecasting import ForecastRequest, forecaster
from hmwave.analyse.population import Population
from hmwave.match.expectation import passing_share
from hmwave.match.nested import SCALES, scaled_fits, under_scales
from hmwave.match.wave import WaveFit
from hmwave.problem.series import GridReader
from hmwave.progress import Progress, working_on
from hmwave.schema import Scores

_POINTS = 800  # of a forecast, which place the ends of its band to about 3% of its width


class Step(NamedTuple):
    """At one `scale`: the region's `fraction`, the share of it `passing`, and the `forecasts`."""

    scale: float
    fraction: float
    passing: float
    forecasts: list[pd.DataFrame]


def sweep(
    fit: WaveFit, requests: Sequence[ForecastRequest], read: GridReader, progress: Progress
) -> list[Step]:
    """For each of the `SCALES` that leaves something."""
    fits = scaled_fits(fit)
    with working_on(progress, "Sweeping the tolerance"):
        samples = under_scales(fit, fits, fit.problem.rng(fit.wave, "explain"))
    forecasters = [forecaster(fit, request, read, progress) for request in requests]
    steps = []
    for scale, scaled, sample in zip(SCALES, fits, samples, strict=True):
        if sample.found:
            own = replace(scaled, sample=sample, scores=Scores())
            bands = []
            if forecasters:
                population = Population.over(own, "nroy", progress, count=_POINTS)
                bands = [band_over(population) for band_over in forecasters]
            steps.append(Step(scale, sample.fraction, passing_share(own, sample.points), bands))
    return steps
