"""Commands that write a table of points."""

import shlex
from typing import Any

import click

import hmwave
from hmwave.cli.options import TABLE, deliver, out_option, reading_options, size_option, with_study

_points_argument = click.argument("points", type=TABLE)


def _numbers(_context: click.Context, _option: click.Parameter, text: str | None) -> list[float]:
    try:
        return [] if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter("give numbers with commas between, as in 0.025,0.975.") from None


def _suggest(study: "hmwave.Study", command: str, table: str | None, purpose: str) -> None:
    words = ["hmwave", command, str(study.folder), *([table] if table else [])]
    words = ["POINTS" if word == "-" else word for word in words]
    study.progress.note(f"Next: `{shlex.join(words)}` {purpose}.")


@click.command()
@with_study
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
    _suggest(study, "predict", points, "gives the outputs there")


@click.command()
@with_study
@_points_argument
@click.option(
    "--quantiles",
    metavar="Q,...",
    callback=_numbers,
    help="Also give these quantiles, as in 0.025,0.5,0.975.",
)
@out_option
@reading_options
def predict(
    study: "hmwave.Study", points: str, quantiles: list[float], out: str | None, **reading: Any
) -> None:
    """Give each output's mean and sd at the points of a table.

    \b
    Example:
      hmwave predict my-study points.csv --out predicted.csv
    """
    deliver(study, study.predict(points, quantiles=quantiles, **reading), out, "row")
    _suggest(study, "diagnose", None, "says how far to trust them")


@click.command()
@with_study
@size_option
@out_option
def sample(study: "hmwave.Study", n: int, out: str | None) -> None:
    """Draw points uniformly from the NROY region.

    \b
    Example:
      hmwave sample my-study -n 1000 --out nroy.csv
    """
    deliver(study, study.sample(n), out, "NROY point")
    _suggest(study, "predict", out or "POINTS", "gives the outputs there")


@click.command()
@with_study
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
