"""Commands that write a table of points."""

from typing import Any

import click

import hmwave
from hmwave.cli.options import (
    TABLE,
    deliver,
    is_netcdf,
    out_option,
    out_option_for,
    reading_options,
    size_option,
    study_command,
    suggest_next,
)

_points_argument = click.argument("points", type=TABLE)


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")] if text else []
    except ValueError:
        raise click.BadParameter("give numbers with commas between, as in 0.025,0.975.") from None


def _suggest_predict(study: "hmwave.Study", table: str | None) -> None:
    named = table if table and table != "-" else "POINTS"
    suggest_next(study, "predict", "gives the outputs there", named)


@study_command
@_points_argument
@out_option
@reading_options
def check(study: "hmwave.Study", points: str, out: str | None, **reading: Any) -> None:
    """Say which points of a table are ruled out, and by what.

    \b
    Example:
      hmwave check my-study points.csv --out checked.csv
    """
    table = study.check(points, **reading)
    deliver(study, table, out, "row")
    study.progress.note(f"{table['nroy'].sum():,} of them NROY.")
    _suggest_predict(study, points)


@study_command
@_points_argument
@click.option(
    "--quantiles",
    metavar="Q,...",
    type=_numbers,
    default="",
    help="Also give these quantiles, as in 0.025,0.5,0.975.",
)
@click.option("--output", metavar="GRID", help="A grid to predict, with a row for each cell.")
@out_option_for("A .csv file, or a .nc file with the grids too; by default, standard output.")
@reading_options
def predict(study: "hmwave.Study", points: str, out: str | None, **options: Any) -> None:
    """Give each output's mean and sd at the points of a table.

    \b
    Example:
      hmwave predict my-study points.csv --out predicted.csv
    """
    if out and is_netcdf(out):
        from hmwave.study.netcdf import write_prediction

        write_prediction(study, out, points, **options)
        study.progress.step("")
        study.progress.note(f"Wrote the predictions to {out}.")
    else:
        deliver(study, study.predict(points, **options), out, "row")
    suggest_next(study, "diagnose", "says how far to trust them")


@study_command
@size_option
@click.option(
    "--likely", is_flag=True, help="Draw the points likeliest to match, with that chance."
)
@out_option
def sample(study: "hmwave.Study", n: int, likely: bool, out: str | None) -> None:
    """Draw points uniformly from the NROY region.

    \b
    Example:
      hmwave sample my-study -n 1000 --out nroy.csv
    """
    deliver(study, study.sample(n, likely=likely), out, "likely point" if likely else "NROY point")
    _suggest_predict(study, out)


@study_command
@click.option("--series", is_flag=True, help="Write the runs' whole series, as a long table.")
@click.option("--superseded", is_flag=True, help="Write what runs held before their corrections.")
@out_option
def export(study: "hmwave.Study", series: bool, superseded: bool, out: str | None) -> None:
    """Write every run, with its wave and status.

    \b
    Example:
      hmwave export my-study --out runs.csv
    """
    deliver(
        study, study.export(series=series, superseded=superseded), out, "row" if series else "run"
    )
    study.progress.note(
        "Next: keep the table as a backup, or `hmwave ingest` it into another study."
    )
