"""Commands that describe a study."""

import json

import click

import hmwave
from hmwave.cli.layout import wrapped
from hmwave.cli.options import json_option, say, study_command


@study_command
@json_option
@click.option("--reading", is_flag=True, help="Also say how each series or grid was read.")
def status(study: "hmwave.Study", as_json: bool, reading: bool) -> None:
    """Show the waves, what is left and what to do next.

    It changes nothing, and works during a run.

    \b
    Example:
      hmwave status my-study
    """
    from hmwave.cli.summary import status_text

    standing = study.status()
    say(study, json.dumps(standing, indent=1) if as_json else status_text(standing, reading))


@study_command
@json_option
def diagnose(study: "hmwave.Study", as_json: bool) -> None:
    """Check each output's emulator, and suggest remedies.

    \b
    Example:
      hmwave diagnose my-study
    """
    from hmwave.cli.summary import diagnosis_text

    diagnosis = study.diagnose()
    text = diagnosis_text(diagnosis) + wrapped(f"\n\nNext: {study.status()['next']}")
    say(study, json.dumps(diagnosis, indent=1) if as_json else text)
