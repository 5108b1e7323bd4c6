"""The `calibrate` command."""

from typing import TYPE_CHECKING

import click

from hmwave.cli.options import COUNT, deliver, out_option, with_study

if TYPE_CHECKING:
    from hmwave import Study


@click.command()
@with_study
@click.option(
    "-n", metavar="N", type=COUNT, default=1000, show_default=True, help="How many samples."
)
@out_option
def calibrate(study: "Study", n: int, out: str | None) -> None:
    """Draw samples of the parameters from their posterior.

    \b
    Example:
      hmwave calibrate my-study -n 2000 --out posterior.csv
    """
    import pandas as pd

    from hmwave.study.calibration import remarks

    table = study.calibrate(n)
    summary = pd.DataFrame(table.attrs["summary"]).T.to_string(float_format="{:.5g}".format)
    study.progress.note("\n".join([summary, *remarks(table.attrs)]))
    deliver(study, table, out, "posterior sample")
    study.progress.note(f"Next: `hmwave report {study.folder}` draws the posterior.")
