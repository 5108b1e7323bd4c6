"""Commands that set runs aside, bring them back and make them again."""

import re
from collections.abc import Callable

import click

import hmwave
from hmwave.cli.options import Command, say, with_study


def _ids(_context: click.Context, _option: click.Parameter, words: tuple[str, ...]) -> list[int]:
    ids: list[int] = []
    for word in ",".join(words).replace(",", " ").split():
        if not (ends := re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", word)):
            raise click.BadParameter(f"{word!r} is not a run's id, nor a span such as 3-17.")
        first, last = sorted(map(int, (ends[1], ends[2] or ends[1])))
        ids += range(first, last + 1)
    return ids


def _runs_argument(required: bool) -> Callable[[Command], Command]:
    shown = "RUN..." if required else "[RUN...]"
    return click.argument("runs", metavar=shown, nargs=-1, required=required, callback=_ids)


def _conclude(study: "hmwave.Study", what: str, ids: list[int]) -> None:
    say(study, f"{what}: {len(ids)}.\nNext: {study.status()['next']}")


@click.command()
@with_study
@_runs_argument(required=False)
def retry(study: "hmwave.Study", runs: list[int]) -> None:
    """Make failed or dropped runs pending again.

    Without ids, it takes every failed run.

    \b
    Example:
      hmwave retry my-study 17 23
    """
    _conclude(
        study,
        "Runs made pending" if runs else "Failed runs made pending",
        study.retry(runs or None),
    )


@click.command()
@with_study
@_runs_argument(required=True)
@click.option("--reason", metavar="TEXT", help="Why, for the record.")
def drop(study: "hmwave.Study", runs: list[int], reason: str | None) -> None:
    """Set runs aside, so that nothing is learned from them.

    They stay in the store. `restore` brings them back, and `retry` has them run again.

    \b
    Example:
      hmwave drop my-study 17 31-40 --reason "coarse mesh"
    """
    _conclude(study, "Runs dropped", study.drop(runs, reason))


@click.command()
@with_study
@_runs_argument(required=True)
def restore(study: "hmwave.Study", runs: list[int]) -> None:
    """Bring dropped runs back as they were.

    \b
    Example:
      hmwave restore my-study 17
    """
    _conclude(study, "Runs restored", study.restore(runs))
