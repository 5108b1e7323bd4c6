"""The command that writes the report."""

import click

import hmwave
from hmwave.cli.options import say, study_command


@study_command
@click.option(
    "--out",
    metavar="F",
    type=click.Path(dir_okay=False),
    help="The file to write; by default, DIR/report.html.",
)
@click.option(
    "--figures",
    metavar="DIR",
    type=click.Path(file_okay=False),
    help="A folder in which to save each figure too, with the captions.",
)
@click.option(
    "--format",
    "kind",
    type=click.Choice(["pdf", "svg", "png"]),
    help="Of those figures; by default, pdf.",
)
def report(study: "hmwave.Study", out: str | None, figures: str | None, kind: str | None) -> None:
    """Write the answer and its plots as one HTML file.

    The file works offline. No run is made or changed.

    \b
    Example:
      hmwave report my-study
      hmwave report my-study --out match.html --figures figures
    """
    if out == "-":
        raise click.UsageError("the report is a file. Give it a name, such as report.html.")
    if kind and figures is None:
        raise click.UsageError("--format is that of the figures. Give --figures DIR as well.")
    page = study.report(out, figures=figures, format=kind or "pdf")
    say(study, f"Wrote {page}. Open it in a browser.")
    if figures is not None:
        say(study, f"Its figures are in {figures}.")
