"""Where a study stands, from what is stored. Nothing here fits, writes or imports SciPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hmwave.study.data import Data, matching, runs_key
from hmwave.study.state import State
from hmwave.study.wording import headline, next_step

_BEST_RUNS = 5
_UNSCORED: dict[str, Any] = {"nroy_fraction": None, "nroy_interval": None, "max_sd": {}, "crps": {}}
_OF_THE_REGION = ("ranges", "parts", "empty", "warnings")


@dataclass(frozen=True)
class Timings:
    """The seconds that each run took, and that fitting and choosing took before each wave."""

    run_seconds: list[float]
    choose_seconds: list[float]
    workers: int


def timings(state: State) -> Timings:
    choices = state.store.choices()
    return Timings(
        [run.seconds for run in state.runs if run.seconds is not None],
        [choice.seconds for choice in choices if choice.wave > 1],
        (choices[-1].workers if choices else None) or state.problem.simulator.workers,
    )


def wave_entry(state: State, wave: int, scores: dict[str, Any]) -> dict[str, Any]:
    runs = [run for run in state.runs if run.wave == wave and run.status != "pending"]
    met = matching(state.problem, runs)
    counts = {
        "wave": wave,
        "runs": len(runs),
        "failed": sum(run.status == "failed" for run in runs),
        "matches": int(met.all(axis=1).sum()) if met.size else 0,
    }
    return counts | _UNSCORED | {k: v for k, v in scores.items() if k not in _OF_THE_REGION}


def status(state: State) -> dict[str, Any]:
    problem, stored = state.problem, state.store.scored()
    scored = {wave: one for wave, one in stored.items() if one.problem_key == state.definition.key}
    unfinished = {run.wave for run in state.having("pending")}
    waves = [wave for wave in state.begun_waves if wave in scored or wave not in unfinished]
    latest = scored[max(scored)] if scored else None
    fitted = not state.begun_waves or (
        latest is not None and latest.runs_key == runs_key(state.runs, state.last_wave)
    )
    scores = latest.scores if latest else {}
    methods = {choice.wave: choice.method for choice in state.store.choices()}
    found = {
        "runs": {name: len(state.having(name)) for name in ("done", "failed", "pending")},
        "verdict": scores.get("verdict", "continue") if fitted else "continue",
        "fitted": fitted,
        "targets": len(problem.targets),
        "nth": problem.nth,
        "waves": [
            wave_entry(state, wave, scored[wave].scores if wave in scored else {})
            | {"chosen_by": methods.get(wave)}
            for wave in waves
        ],
        "ranges": scores.get("ranges", {}),
        "parts": scores.get("parts", []),
        "empty": scores.get("empty"),
        "best_runs": _best_runs(state),
        "failures": [
            {"run": run.id, "reason": run.reason, "log": run.log and str(state.folder / run.log)}
            for run in state.having("failed")
        ],
        "warnings": scores.get("warnings", []),
    }
    return found | {"summary": headline(found), "next": next_step(found, state.folder, problem)}


def _best_runs(state: State) -> list[dict[str, Any]]:
    """The runs with the least misfit; those that lack a target's output come last."""
    problem = state.problem
    data = Data.of(problem, state.runs)
    if not problem.targets or not data.runs:
        return []
    misfits = data.bands.misfit(data.y[:, : len(data.bands)])
    worst, met = np.nan_to_num(misfits).max(axis=1), matching(problem, data.runs).sum(axis=1)
    return [
        {
            "run": data.runs[row].id,
            "misfit": float(worst[row]),
            "targets_met": int(met[row]),
            "parameters": data.runs[row].parameters,
            "outputs": data.runs[row].outputs,
        }
        for row in np.lexsort((worst, np.isnan(misfits).sum(axis=1)))[:_BEST_RUNS]
    ]
