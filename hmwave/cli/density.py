"""`hmwave density`: an output's distribution."""

from typing import Any

import click

import hmwave
from hmwave.advice.wording import span
from hmwave.cli.options import deliver, out_option, study_command


@study_command
@click.argument("output")
@click.option(
    "--over",
    type=click.Choice(["prior", "nroy", "posterior"]),
    default="prior",
    show_default=True,
    help="Where the parameters come from. The last two need targets, and give a forecast.",
)
@click.option(
    "--above",
    metavar="VALUE",
    type=float,
    multiple=True,
    help="Give the probability of exceeding VALUE. May be repeated.",
)
@out_option
def density(study: "hmwave.Study", out: str | None, **question: Any) -> None:
    """Give an output's density, with a band for the emulator's uncertainty.

    Quantiles and exceedance probabilities go to standard error.

    \b
    Example:
      hmwave density my-study flow --above 150 --out density.csv
    """
    table = study.density(**question)
    deliver(study, table, out, "row")
    for line in _summary(table.attrs):
        study.progress.note(line)
    study.progress.note("Next: if the bands are too wide, run another wave.")


def _summary(attrs: dict[Any, Any]) -> list[str]:
    name = attrs["output"]
    band = f"{attrs['band']:.0%} band"
    lines = [f"{'quantile':>8}  {name:>12}  {band}"]
    for row in attrs["quantiles"]:
        ends = span(row["lower"], row["upper"])
        lines.append(f"{row['probability']:>8g}  {row['value']:>12.6g}  {ends}")
    for row in attrs["exceedances"]:
        unseen = "" if row["probability"] else "; no sampled point's mean is that high"
        lines.append(
            f"P({name} > {row['value']:.12g}) = {row['probability']:.3g} "
            f"({band} {row['lower']:.3g} to {row['upper']:.3g}{unseen})"
        )
    return lines
