"""The `calibrate` command."""

import hmwave
from hmwave.cli.options import deliver, out_option, size_option, study_command, suggest_next


@study_command
@size_option
@out_option
def calibrate(study: "hmwave.Study", n: int, out: str | None) -> None:
    """Draw samples of the parameters from their posterior.

    \b
    Example:
      hmwave calibrate my-study -n 2000 --out posterior.csv
    """
    import pandas as pd

    from hmwave.advice.posterior import remarks

    table = study.calibrate(n)
    summary = pd.DataFrame(table.attrs["summary"]).T.to_string(float_format="{:.5g}".format)
    study.progress.note("\n".join([summary, *remarks(table.attrs)]))
    deliver(study, table, out, "posterior sample")
    suggest_next(study, "report", "draws the posterior")
