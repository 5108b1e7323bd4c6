"""The `calibrate` command."""

from typing import TYPE_CHECKING, Any

import click

from hmwave.cli.options import COUNT, deliver, out_option, with_study

if TYPE_CHECKING:
    from hmwave import Study


def _described(found: dict[Any, Any]) -> str:
    import pandas as pd

    summary = pd.DataFrame(found["summary"]).T
    chains = found["convergence"]
    lines = [
        summary.to_string(float_format="{:.5g}".format),
        f"{chains['walkers']:,} walkers took {chains['steps']} steps: R-hat {chains['r_hat']:.3f}, "
        f"worth {chains['effective_size']:,.0f} independent draws.",
    ]
    if found["errors"]:
        estimates = ", ".join(f"{name} {value:.3g}" for name, value in found["errors"].items())
        lines.append(f"Estimated errors, with spreads as multiples of the stated sd: {estimates}.")
    return "\n".join(lines)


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
    table = study.calibrate(n)
    study.progress.note(_described(table.attrs))
    deliver(study, table, out, "posterior samples")
    study.progress.note(f"Next: `hmwave report {study.folder}` draws the posterior.")
