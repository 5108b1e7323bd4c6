"""A study's state in words, the same on the command line and in the report."""

import shlex

from hmwave.advice.wording import share
from hmwave.problem.definition import FILE, Definition
from hmwave.schema import Status
from hmwave.tables import counted


def headline(status: Status) -> str:
    """The verdict, and what is left."""
    scored = [wave for wave in status["waves"] if wave["nroy_fraction"] is not None]
    if not status["waves"]:
        return "No wave has finished yet."
    if not status["targets"]:
        return f"{counted(len(status['waves']), 'wave')} made. There are no targets to rule out by."
    if not scored:
        return "The waves have not been scored for the study file as it is now."
    if empty := status["empty"]:
        if status["verdict"] == "empty":
            return f"The region is empty. {empty['message']}"
        return (
            "The region looks empty, but the emulators may be wrong, so the next wave scouts. "
            f"As they stand: {empty['message']}"
        )
    last = scored[-1]
    fraction = last["nroy_fraction"] or 0.0
    low, high = (share(end, fraction) for end in last["nroy_interval"] or ())
    left = f"{share(fraction)} of the box is not ruled out (95% interval {low} to {high})"
    chance = last["expected_matches"]
    sure = "Over 99%" if chance > 0.99 else "Under 1%" if chance < 0.01 else f"About {chance:.0%}"
    state = "Converged" if status["verdict"] == "converged" else "Not converged yet"
    return f"{state}: {left}. {sure} of that should really match."


def next_step(status: Status, definition: Definition) -> str:
    """What to do now, as a command."""
    folder, problem, goal = definition.folder, definition.problem, definition.goal
    where, runs_itself = shlex.quote(str(folder)), problem.simulator.defined
    if status["runs"]["pending"]:
        if runs_itself:
            return f"`hmwave run {where}` finishes the pending runs, unless it is running now."
        return f"run the pending runs, then `hmwave ingest {where} results.csv`."
    if not status["fitted"]:
        return f"`hmwave fit {where}` brings the scores up to date with the runs and study.toml."
    if status["verdict"] == "empty":
        return f"edit {folder / FILE}, then `hmwave fit {where}`. Every run is kept."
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
    if goal.has_region:
        return f"{more}, or `hmwave report {where}` to look."
    if goal.has_posterior:
        return f"{more}, or `hmwave calibrate {where} --out posterior.csv`."
    return f"{more}, or `hmwave density {where} {shlex.quote(problem.output_names[0])}`."
