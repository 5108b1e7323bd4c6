"""Commands that add runs to a study."""

import shlex
from typing import Any

import click

import hmwave
from hmwave.cli.layout import wrapped
from hmwave.cli.options import (
    COUNT,
    TABLE,
    deliver,
    out_option,
    reading_options,
    say,
    study_command,
)
from hmwave.errors import EmptyRegionError
from hmwave.schema import Status


def _conditions(_context: object, _option: object, given: list[str]) -> dict[str, list[str]] | None:
    """A column that is named twice may hold either value."""
    conditions: dict[str, list[str]] = {}
    for column, sign, value in (text.partition("=") for text in given):
        if not (column and sign):
            raise click.BadParameter("give a column and its value, as in site=A.")
        conditions.setdefault(column.strip(), []).append(value.strip())
    return conditions or None


def _conclude(study: "hmwave.Study", status: Status) -> None:
    say(study, wrapped(f"{status['summary']}\nNext: {status['next']}"))


@study_command
@click.option(
    "--waves",
    metavar="N",
    type=COUNT,
    help="Run until the study has N waves; by default, until it converges or has 10.",
)
@click.option("--workers", metavar="W", type=COUNT, help="How many runs go at once.")
def run(study: "hmwave.Study", **options: Any) -> None:
    """Run the simulator in waves. Given again, it resumes.

    The first design is wave 1. This is the only command that runs the study's code.

    \b
    Example:
      hmwave run my-study --waves 4 --workers 8
    """
    status = study.run(**options)
    if status["verdict"] == "empty":
        raise EmptyRegionError(f"{status['summary']}\nNext: {status['next']}")
    _conclude(study, status)


@study_command
@click.option(
    "-n", metavar="N", type=COUNT, help="How many runs; by default, the study's wave size."
)
@out_option
def propose(study: "hmwave.Study", n: int | None, out: str | None) -> None:
    """Write the next runs, for you to simulate.

    While runs are pending, it gives those again.

    \b
    Example:
      hmwave propose my-study -n 20 --out next.csv
    """
    runs = study.propose(n)
    deliver(study, runs, out, "run")
    if len(runs):
        study.progress.note(
            "Next: simulate them, add a column for each output, then "
            f"`hmwave ingest {shlex.quote(str(study.folder))} results.csv`."
        )


@study_command
@click.argument("files", metavar="F...", nargs=-1, required=True, type=TABLE)
@click.option("--no-fit", is_flag=True, help="Only store the runs; fit later.")
@click.option("--replace", is_flag=True, help="Correct finished runs; old values stay on record.")
@click.option("--as-run", is_flag=True, help="Give each run named by id the parameters in its row.")
@click.option("--index", metavar="A,...", help="The column, or columns, that series lie along.")
@click.option("--date-format", metavar="F", help="How their dates are written, as in %d/%m/%Y.")
@click.option(
    "--where",
    metavar="COLUMN=VALUE",
    multiple=True,
    callback=_conditions,
    help="Read only the rows, or the place along a dimension, with this value.",
)
@reading_options
def ingest(study: "hmwave.Study", files: tuple[str, ...], no_fit: bool, **options: Any) -> None:
    """Add results from tables, and fit.

    Rows give a proposed `run` id, or parameters of their own. F may be - for standard input.

    \b
    Example:
      hmwave ingest my-study results.csv
    """
    study.ingest(*files, fit=not no_fit, **options)
    _conclude(study, study.status())


@study_command
def fit(study: "hmwave.Study") -> None:
    """Score the waves again, after a change to study.toml.

    \b
    Example:
      hmwave fit my-study
    """
    _conclude(study, study.fit())
