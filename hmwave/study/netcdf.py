"""Forecasts and predictions as NetCDF files."""

from collections.abc import Iterable
from typing import Any

from hmwave.analyse.forecasting import ForecastRequest, forecast_grids
from hmwave.analyse.gridded import by_point, is_grid
from hmwave.analyse.netcdf import write_netcdf
from hmwave.analyse.points import Points, predict, predict_grids, quantile_levels
from hmwave.problem.grid import Grid
from hmwave.study.study import Study, current_fit, reading_options
from hmwave.tables import Source


def write_forecast(study: Study, path: str, **question: Any) -> None:
    """The `question` has the arguments of `Study.forecast`."""
    workspace = study._workspace()
    request = ForecastRequest(workspace.definition, workspace.having("done"), **question)
    band = forecast_grids(current_fit(workspace), request, workspace.grids, study.progress)
    write_netcdf(path, band, request.attributes)


def write_prediction(
    study: Study,
    path: str,
    points: Source,
    quantiles: Iterable[float],
    output: str | None,
    **reading: Any,
) -> None:
    """The columns of `Study.predict`, with one grid or else all that the study file names."""
    workspace = study._workspace()
    levels = quantile_levels(quantiles)
    given = Points(workspace.problem.inputs, points, reading_options(reading)[0])
    fit = current_fit(workspace)
    named = dict.fromkeys([*workspace.problem.grids, *workspace.definition.listed_series])
    names = (
        [output]
        if output
        else [
            name for name in named if is_grid(fit.problem, fit.training.runs, name, workspace.grids)
        ]
    )
    table = predict(fit, given, levels, study.progress)
    number = Grid((), table.to_numpy())
    columns = {str(name): by_point(number, own.to_numpy()) for name, own in table.items()}
    grids = predict_grids(fit, given, levels, names, workspace.grids, study.progress)
    write_netcdf(path, columns | grids, {})
