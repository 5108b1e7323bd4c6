"""`hmwave density`: an output's distribution."""

from typing import TYPE_CHECKING, Any

import click

from hmwave.cli.options import deliver, out_option, with_study
from hmwave.study.wording import span

if TYPE_CHECKING:
    from hmwave import Study


@click.command()
@with_study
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
def density(
    study: "Study", output: str, over: str, above: tuple[float, ...], out: str | None
) -> None:
    """Give an output's density, with a band for the emulator's uncertainty.

    Quantiles and exceedance probabilities go to standard error.

    \b
    Example:
      hmwave density my-study flow --above 150 --out density.csv
    """
    table = study.density(output, over=over, above=above)
    deliver(study, table, out, "row")
    for line in _summary(table.attrs):
        study.progress.note(line)
    study.progress.note("Next: if the bands are too wide, run another wave.")


def _summary(found: dict[Any, Any]) -> list[str]:
    name, band = found["output"], f"{found['band']:.0%} band"
    lines = [f"{'quantile':>8}  {name:>12}  {band}"]
    for one in found["quantiles"]:
        ends = span(one["lower"], one["upper"])
        lines.append(f"{one['probability']:>8g}  {one['value']:>12.6g}  {ends}")
    for one in found["exceedances"]:
        unseen = "" if one["probability"] else "; no sampled point's mean is that high"
        lines.append(
            f"P({name} > {one['value']:.12g}) = {one['probability']:.3g} "
            f"({band} {one['lower']:.3g} to {one['upper']:.3g}{unseen})"
        )
    return lines
