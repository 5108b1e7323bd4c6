"""Commands that make a study."""

import shlex
from pathlib import Path

import click

from hmwave import examples
from hmwave.cli.layout import wrapped
from hmwave.cli.options import FOLDER, folder_argument, opened, say

_AFTER_DEMO = "open the report, {page}, in a browser. Then `hmwave init my-study` starts your own."


@click.command()
@click.argument("folder", metavar="[DIR]", default="hmwave-demo", type=FOLDER)
def demo(folder: Path) -> None:
    """Match Franke's function from start to finish, in a few seconds.

    The study goes in DIR, by default hmwave-demo.

    \b
    Example:
      hmwave demo
    """
    from hmwave.cli.summary import status_text
    from hmwave.examples.franke import simulate
    from hmwave.study.study import start_folder

    files = examples.files("franke")
    study_file = folder / "study.toml"
    if not study_file.is_file() or study_file.read_text("utf-8", "replace") != files["study.toml"]:
        start_folder(folder, files)
    with opened(folder) as study:
        status = study.run(simulate, waves=4)
        page = study.report()
        say(study, f"\n{status_text(status | {'next': _AFTER_DEMO.format(page=page)})}")


@click.command()
@folder_argument
@click.option(
    "--example",
    type=click.Choice(examples.NAMES),
    default="starter",
    help="A ready study; by default, a commented one to edit.",
)
def init(folder: Path, example: str) -> None:
    """Make a study to edit, or a ready example.

    \b
    Example:
      hmwave init my-study
      hmwave init epidemic --example sirs
    """
    from hmwave.study.study import start_folder

    files = examples.files(example)
    start_folder(folder, files)
    edit = "edit them to describe your problem, then " if example == "starter" else ""
    click.echo(f"Wrote {', '.join(files)} in {folder}.")
    click.echo(wrapped(f"Next: {edit}`hmwave run {shlex.quote(str(folder))}`."))
