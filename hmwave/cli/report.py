"""The command that writes the report."""

import click

import hmwave
from hmwave.cli.options import say, with_study


def _not_standard_output(
    _context: click.Context, _option: click.Parameter, out: str | None
) -> str | None:
    if out == "-":
        raise click.BadParameter("the report is a file. Give it a name, such as report.html.")
    return out


@click.command()
@with_study
@click.option(
    "--out",
    metavar="F",
    type=click.Path(dir_okay=False),
    callback=_not_standard_output,
    help="The file to write; by default, DIR/report.html.",
)
def report(study: "hmwave.Study", out: str | None) -> None:
    """Write the answer and its plots as one HTML file.

    The file works offline. No run is made or changed.

    \b
    Example:
      hmwave report my-study
      hmwave report my-study --out match.html
    """
    say(study, f"Wrote {study.report(out)}. Open it in a browser.")
