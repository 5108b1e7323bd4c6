"""`hmwave plan`: which batch size finishes first."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import hmwave
from hmwave.cli.options import COUNT, FOLDER, json_option
from hmwave.errors import InputError

if TYPE_CHECKING:
    from hmwave.simulate.planning import Plan


def _mean_and_sd(text: str) -> tuple[float, float]:
    mean, comma, sd = text.partition(",")
    try:
        return float(mean), float(sd) if comma else 0.0
    except ValueError:
        raise click.BadParameter("give the mean and sd in seconds, as in 600,120.") from None


def _runs_by_batch(text: str) -> dict[int, int]:
    try:
        pairs = [item.split(":") for item in text.split(",")]
        needed = {int(batch): int(runs) for batch, runs in pairs}
    except ValueError:
        raise click.BadParameter("give batch sizes with their runs, as in 1:60,4:80.") from None
    if len(needed) < len(pairs):
        raise click.BadParameter("give each batch size once.")
    return needed


@click.command()
@click.argument("folder", metavar="[DIR]", required=False, type=FOLDER)
@click.option("--workers", type=COUNT, metavar="W", help="Runs that go at once.")
@click.option("--run-time", metavar="MEAN,SD", type=_mean_and_sd, help="Seconds for one run.")
@click.option("--choose-time", type=float, metavar="S", help="Seconds to fit and choose a batch.")
@click.option(
    "--needed",
    metavar="B:N,...",
    type=_runs_by_batch,
    help="Batch sizes B, each with the number of runs N that it needs in all.",
)
@json_option
def plan(folder: Path | None, as_json: bool, **stated: Any) -> None:
    """Predict the wall time for each batch size, and recommend one.

    With DIR, whatever you leave out comes from that study's recorded times and settings.

    \b
    Example:
      hmwave plan --workers 16 --run-time 600,300 --choose-time 20 --needed 1:200,4:220,16:280
    """
    given = {name: value for name, value in stated.items() if value is not None}
    if folder:
        timings = hmwave.Study.open(folder).timings()
        given.setdefault("workers", timings.workers)
        if timings.run_seconds:
            given.setdefault("run_time", timings.run_seconds)
        if timings.choose_seconds:
            given.setdefault("choose_time", timings.choose_seconds)
        if "needed" not in given and "run_time" in given:
            given["needed"] = _same_runs(len(timings.run_seconds), given["workers"])
    if missing := [f"--{name.replace('_', '-')}" for name in stated if name not in given]:
        source = "the study has no record of that yet" if folder else "or the folder of a study"
        raise InputError(f"Give {' and '.join(sorted(missing))}: {source}.")
    planned = hmwave.plan(**given)
    click.echo(
        json.dumps(asdict(planned), indent=1) if as_json else _table(planned, given["workers"])
    )


def _same_runs(recorded: int, workers: int) -> dict[int, int]:
    runs = max(recorded, 10 * workers)
    click.echo(
        f"Assuming {runs} runs for every batch size. Larger batches tend to need more: "
        "state that with --needed.",
        err=True,
    )
    return dict.fromkeys([*(2**power for power in range(workers.bit_length())), workers], runs)


def _table(planned: "Plan", workers: int) -> str:
    lines = [f"{'batch':>5}  {'runs':>6}  {'wall time':>10}  {'idle':>5}  9 times in 10"]
    for option in planned.options:
        low, high = map(_duration, option.interval)
        lines.append(
            f"{option.batch:>5}  {option.runs:>6}  {_duration(option.wall_time):>10}  "
            f"{option.idle_share:>5.0%}  {low} to {high}"
        )
    best = planned.best_batch
    settings = f"size = {best}" + (" and asynchronous = true" if best < workers else "")
    return "\n".join([*lines, f"Batches of {best} finish first. Under [waves], set {settings}."])


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 3 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.3g} s"
