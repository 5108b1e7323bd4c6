"""The arguments and options that commands share."""

import functools
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import hmwave

if TYPE_CHECKING:
    import pandas as pd

Callback = Callable[..., None]  # the function behind a command

COUNT = click.IntRange(min=1)
TABLE = click.Path(dir_okay=False, allow_dash=True)
FOLDER = click.Path(file_okay=False, path_type=Path)

folder_argument = click.argument("folder", metavar="DIR", type=FOLDER)
size_option = click.option(
    "-n", metavar="N", type=COUNT, default=1000, show_default=True, help="How many points."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
over_option = click.option(
    "--over",
    type=click.Choice(["nroy", "posterior", "prior"]),
    help="Where the parameters come from; by default, the region if there is one.",
)


def _checked_output(_context: object, _option: object, out: str | None) -> str | None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    if out is None or out == "-":
        return None
    if (path := Path(out).resolve()).name in ("study.db", "study.toml") and path.exists():
        raise click.BadParameter(f"{out} is part of a study. Choose another name.")
    if not path.parent.is_dir():
        raise click.BadParameter(f"there is no folder {path.parent}. Make it first.")
    return out


def out_option_for(text: str) -> Callable[[Callback], Callback]:
    return click.option("--out", metavar="F", type=TABLE, callback=_checked_output, help=text)


out_option = out_option_for("The CSV file to write; by default, standard output.")


def is_netcdf(path: str | None) -> bool:
    """Whether a file to be written is named as one. It is refused at once if it cannot be."""
    if not (path and path.lower().endswith((".nc", ".nc4"))):
        return False
    if not find_spec("netCDF4"):
        raise click.UsageError(
            f"Writing {path} needs netCDF4: pip install 'hmwave[netcdf]'. Or write a CSV file."
        )
    return True


def is_figure(path: str) -> bool:
    return Path(path).suffix.lower() in (".png", ".pdf", ".svg")


def reading_options(command: Callback) -> Callback:
    """What a user can say about a table. The command gets them as keyword arguments."""
    for option in (
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook to read."),
        click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251."),
        click.option(
            "--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark in 1,234."
        ),
        click.option(
            "--names",
            metavar="A,B,...",
            multiple=True,
            callback=lambda _context, _option, given: [names.split(",") for names in given],
            help="The columns of a table with no header; once for each such file.",
        ),
        click.option("--transpose", is_flag=True, help="Names run down the first column."),
    ):
        command = option(command)
    return command


@contextmanager
def opened(folder: Path) -> Iterator["hmwave.Study"]:
    """The study, showing its progress on standard error."""
    from hmwave.cli.console import Console

    console = Console()
    try:
        yield hmwave.Study.open(folder, progress=console)
    finally:
        console.step("")


def study_command(command: Callback) -> click.Command:
    """Make a command with the argument DIR, and hand the function that study, opened."""

    @functools.wraps(command)
    def wrapper(folder: Path, **options: Any) -> None:
        with opened(folder) as study:
            command(study, **options)

    return click.command(folder_argument(wrapper))


def say(study: "hmwave.Study", text: str) -> None:
    """Print a command's result on standard output."""
    from hmwave.tables import inert

    study.progress.step("")
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # which may lack a name's letters
    click.echo(inert(text).encode(encoding, "backslashreplace").decode(encoding))


def suggest_next(study: "hmwave.Study", command: str, purpose: str, *words: str) -> None:
    """Name a command for this study, ready to be copied."""
    line = shlex.join(["hmwave", command, str(study.folder), *words])
    study.progress.note(f"Next: `{line}` {purpose}.")


def deliver(study: "hmwave.Study", table: "pd.DataFrame", out: str | None, noun: str) -> None:
    """Write a command's table, and say where it went."""
    from hmwave.tables import counted, write_table

    study.progress.step("")
    write_table(table, out)
    study.progress.note(f"Wrote {counted(len(table), noun)} to {out or 'standard output'}.")


def deliver_figure(study: "hmwave.Study", draw: Callable[[], Any], out: str) -> None:
    """Write a command's figure, and say where it went."""
    from hmwave.report.figures import write_figure

    write_figure(draw, Path(out))
    study.progress.step("")
    study.progress.note(f"Wrote the figure to {out}.")
