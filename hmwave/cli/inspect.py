"""Commands that describe a study."""

import json
from typing import TYPE_CHECKING

import click

from hmwave.cli.options import json_option, say, with_study

if TYPE_CHECKING:
    from hmwave import Study


@click.command()
@with_study
@json_option
def status(study: "Study", as_json: bool) -> None:
    """Show the waves, what is left and what to do next.

    It changes nothing, and works during a run.

    \b
    Example:
      hmwave status my-study
    """
    from hmwave.cli.summary import status_text

    found = study.status()
    say(study, json.dumps(found, indent=1) if as_json else status_text(found))


@click.command()
@with_study
@json_option
def diagnose(study: "Study", as_json: bool) -> None:
    """Check each output's emulator, and suggest remedies.

    \b
    Example:
      hmwave diagnose my-study
    """
    from hmwave.cli.summary import diagnosis_text

    found = study.diagnose()
    text = f"{diagnosis_text(found)}\n\nNext: {study.status()['next']}"
    say(study, json.dumps(found, indent=1) if as_json else text)
