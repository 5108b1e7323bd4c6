"""A study's state in words, the same on the command line and in the report."""

import math
import shlex
from pathlib import Path
from typing import Any

from hmwave.problem.problem import Problem


def share(fraction: float, like: float | None = None) -> str:
    """A share of the box: a percentage while that, or the share it is `like`, is easy to read."""
    size = fraction if like is None else like
    return f"{100 * fraction:.3g}%" if size >= 1e-4 or not fraction else f"{fraction:.1e}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("ch") else "s")


def span(low: float, high: float) -> str:
    """An interval, with enough digits to tell its ends apart."""
    size = max(abs(low), abs(high))
    digits = min(15, 3 + max(0, math.ceil(math.log10(size / (high - low))))) if high > low else 6
    digits = max(digits, min(7, len(str(int(size)))))
    return f"{low:.{digits}g} to {high:.{digits}g}"


def headline(status: dict[str, Any]) -> str:
    """The verdict, and what is left."""
    scored = [wave for wave in status["waves"] if wave["nroy_fraction"] is not None]
    if not status["waves"]:
        return "No wave has finished yet."
    if not status["targets"]:
        return f"{counted(len(status['waves']), 'wave')} made. There are no targets to rule out by."
    if not scored:
        return "The waves have not been scored for the study file as it is now."
    if status["verdict"] == "empty":
        return f"The region is empty. {status['empty']['message']}"
    if status["empty"]:
        return (
            "The region looks empty, but the emulators may be wrong, so the next wave scouts. "
            f"As they stand: {status['empty']['message']}"
        )
    last = scored[-1]
    low, high = (share(end, last["nroy_fraction"]) for end in last["nroy_interval"])
    left = (
        f"{share(last['nroy_fraction'])} of the box is not ruled out (95% interval {low} to {high})"
    )
    chance = last["expected_matches"]
    sure = "Over 99%" if chance > 0.99 else "Under 1%" if chance < 0.01 else f"About {chance:.0%}"
    state = "Converged" if status["verdict"] == "converged" else "Not converged yet"
    return f"{state}: {left}. {sure} of that should really match."


def next_step(status: dict[str, Any], folder: Path, problem: Problem) -> str:
    """What to do now, as a command."""
    where, runs_itself = shlex.quote(str(folder)), problem.simulator.defined
    if status["runs"]["pending"]:
        if runs_itself:
            return f"`hmwave run {where}` finishes the pending runs, unless it is running now."
        return f"run the pending runs, then `hmwave ingest {where} results.csv`."
    if not status["fitted"]:
        return f"`hmwave fit {where}` brings the scores up to date with the runs and study.toml."
    if status["verdict"] == "empty":
        return f"edit {folder / 'study.toml'}, then `hmwave fit {where}`. Every run is kept."
    if status["verdict"] == "converged":
        return (
            f"`hmwave report {where}` to look, or `hmwave sample {where} -n 1000 --out nroy.csv`."
        )
    more = f"`hmwave propose {where} --out next.csv` for the next runs"
    if runs_itself and status["waves"]:
        more = f"`hmwave run {where} --waves {status['waves'][-1]['wave'] + 1}` for another wave"
    elif runs_itself:
        more = f"`hmwave run {where}`"
    if not status["waves"]:
        return f"{more}."
    if problem.targets:
        return f"{more}, or `hmwave report {where}` to look."
    if problem.field:
        return f"{more}, or `hmwave calibrate {where} --out posterior.csv`."
    return f"{more}, or `hmwave density {where} {shlex.quote(problem.output_names[0])}`."
