"""Commands that set runs aside, bring them back and make them again."""

import re
from functools import partial

import click

import hmwave
from hmwave.cli.options import say, study_command


def _ids(_context: object, _option: object, words: tuple[str, ...]) -> list[int]:
    ids: list[int] = []
    for word in ",".join(words).replace(",", " ").split():
        if not (ends := re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", word)):
            raise click.BadParameter(f"{word!r} is not a run's id, nor a span such as 3-17.")
        first, last = sorted(map(int, (ends[1], ends[2] or ends[1])))
        ids += range(first, last + 1)
    return ids


_runs_argument = partial(click.argument, "runs", nargs=-1, callback=_ids)


def _conclude(study: "hmwave.Study", what: str, ids: list[int]) -> None:
    say(study, f"{what}: {len(ids)}.\nNext: {study.status()['next']}")


@study_command
@_runs_argument(metavar="[RUN...]")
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


@study_command
@_runs_argument(metavar="RUN...", required=True)
@click.option("--reason", metavar="TEXT", help="Why, for the record.")
def drop(study: "hmwave.Study", runs: list[int], reason: str | None) -> None:
    """Set runs aside, so that nothing is learned from them.

    They stay in the store. `restore` brings them back, and `retry` has them run again.

    \b
    Example:
      hmwave drop my-study 17 31-40 --reason "coarse mesh"
    """
    _conclude(study, "Runs dropped", study.drop(runs, reason))


@study_command
@_runs_argument(metavar="RUN...", required=True)
def restore(study: "hmwave.Study", runs: list[int]) -> None:
    """Bring dropped runs back as they were.

    \b
    Example:
      hmwave restore my-study 17
    """
    _conclude(study, "Runs restored", study.restore(runs))
