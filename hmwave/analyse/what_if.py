"""The volume, ranges and forecasts under other tolerances, beside today's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hmwave.advice import what_if as advice
from hmwave.analyse.forecasting import BAND, ForecastRequest, forecaster
from hmwave.analyse.population import Population
from hmwave.analyse.ranges import what_is_left
from hmwave.cores import one_blas_thread
from hmwave.match.building import POINTS
from hmwave.match.expectation import chances
from hmwave.match.explore import explore_wave
from hmwave.match.tolerance import revised
from hmwave.match.wave import WaveFit
from hmwave.problem.series import GridReader
from hmwave.progress import Progress, working_on
from hmwave.schema import Outcome, Scores, WhatIf


def sampled(fit: WaveFit, scale: float, without: Sequence[int], progress: Progress) -> WaveFit:
    """The `revised` fit with a sample of its own region, which is searched for as a wave's is."""
    if scale == 1 and not without:
        return fit
    new = replace(revised(fit, scale, without), scores=Scores())
    earlier = fit.sample.points if fit.sample.found else fit.sample.points[:0]
    rng = fit.problem.rng(fit.wave, "region")
    with working_on(progress, "Sampling that region"):
        for bound in dict.fromkeys([new.bound, max(new.bound, fit.bound)]):
            new.bound = bound
            given = new.region(), new.training.x, earlier, POINTS, rng
            new.sample = explore_wave(*given, is_rough=lambda _: False)
            if new.sample.found:
                break
    return new


def _outcome(fit: WaveFit) -> Outcome:
    sample = fit.sample
    outcome = Outcome(
        nroy_fraction=float(sample.fraction),
        nroy_interval=[float(end) for end in sample.interval],
        expected_matches=None,
        runs_inside=0,
        ranges={},
        forecasts={},
    )
    if not sample.found:
        return outcome
    points = fit.problem.inputs.snap(sample.points)
    passes = chances(fit, points, fit.problem.rng(fit.wave, "claims")).passes
    is_counted = fit.problem.inputs.admits(fit.training.x)
    outcome["expected_matches"] = float((passes * fit.undefined.chance(points)).mean())
    outcome["runs_inside"] = int(fit.region().contains(fit.training.x[is_counted]).sum())
    outcome["ranges"] = fit.scores.get("ranges") or what_is_left(fit, rough=False)["ranges"]
    return outcome


def _as_json(table: pd.DataFrame) -> dict[str, Any]:
    """A number's three values, or else a list for each column, with null where it is blank."""
    if list(table) == ["at", *BAND] and table["at"].isna().all():
        return {end: float(table[end].iloc[0]) for end in BAND}
    return {
        name: [None if np.isnan(own) else own for own in column.tolist()]
        if column.dtype.kind in "fi"
        else column.astype(str).tolist()
        for name, column in table.items()
    }


def what_if(
    today: WaveFit,
    edited: WaveFit,
    scale: float,
    without: Sequence[int],
    requests: Sequence[ForecastRequest],
    read: GridReader,
    progress: Progress,
) -> WhatIf:
    """The `edited` fit, which may be `today`'s, at a `scale` and `without` some columns."""
    with one_blas_thread():
        new = sampled(edited, scale, without, progress)
        progress.step("Measuring what is left")
        before = _outcome(today)
        after = _outcome(new)
        populations = {
            fit: Population.over(fit, "nroy", progress)
            for fit in dict.fromkeys([today, new])
            if requests and fit.sample.found
        }
        for request in requests:
            band_over = {f: forecaster(f, request, read, progress) for f in {today, edited}}
            for outcome, fit, emulated in ((before, today, today), (after, new, edited)):
                if fit in populations:
                    band = band_over[emulated](populations[fit])
                    outcome["forecasts"][request.output] = _as_json(band)
    return WhatIf(
        **after,
        today=before,
        summary=advice.headline(after, before),
        warnings=advice.doubts(after, before, today.scores),
        notes=advice.limits(edited.problem, scale, without)
        + [advice.NEW_COMPONENTS] * bool(edited is not today and edited.problem.grids),
    )
