"""Where a study stands, from what is stored. Nothing here fits or writes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

from hmwave.advice.misfit import UNCHECKED
from hmwave.advice.runs import run_list, version_warnings
from hmwave.advice.status import headline, next_step
from hmwave.fit.training import check_parameters
from hmwave.schema import BEST_RUNS, BestRun, DefaultVerdict, Scores, Status, WaveEntry
from hmwave.study.matches import Standings, matches
from hmwave.study.misreads import changed_observations, misreads
from hmwave.study.reading import remarks
from hmwave.study.unusable import unusable
from hmwave.study.withdrawal import forbidden
from hmwave.study.workspace import Workspace

_UNSCORED = Scores(nroy_fraction=None, nroy_interval=None, max_sd={}, crps={})
_OF_THE_REGION = (
    "ranges",
    "choices",
    "parts",
    "empty",
    "conflict",
    "misfit",
    "closest_fit",
    "discrepancy",
    "grids",
    "ranked",
    "unexplored",
    "at_limits",
    "warnings",
    "suspects",
    "rules",
    "history",
    "default",
)


@dataclass(frozen=True)
class Timings:
    """The seconds that each run took, and that fitting and choosing took before each wave."""

    run_seconds: list[float]
    choose_seconds: list[float]
    workers: int


def timings(workspace: Workspace) -> Timings:
    proposals = workspace.store.proposals()
    return Timings(
        [run.seconds for run in workspace.runs if run.seconds is not None],
        [proposal.seconds for proposal in proposals if proposal.wave > 1],
        (proposals[-1].workers if proposals else None) or workspace.problem.simulator.workers,
    )


def wave_entry(workspace: Workspace, wave: int, scores: Scores, standings: Standings) -> WaveEntry:
    runs = [run for run in workspace.runs if run.wave == wave and run.status != "pending"]
    counts = {
        "wave": wave,
        "runs": len(runs),
        "failed": sum(run.status == "failed" for run in runs),
        "matches": sum(run.id in standings.matching for run in runs),
    }
    shown = {key: value for key, value in scores.items() if key not in _OF_THE_REGION}
    return cast(WaveEntry, counts | _UNSCORED | shown)


def status(workspace: Workspace) -> Status:
    problem = workspace.problem
    scored = workspace.scored()
    begun = workspace.begun_waves
    unfinished = {run.wave for run in workspace.having("pending")}
    latest = scored.get(max(scored, default=0))
    digest = workspace.runs_digest(workspace.last_wave)
    scores = latest.scores if latest else Scores()
    rules = workspace.definition.rules
    # Scores from before there were `rules` stand until the next fit.
    fresh = latest and latest.runs_digest == digest and scores.get("rules", rules) == rules
    fitted = not begun or bool(fresh)
    methods = {proposal.wave: proposal.method for proposal in workspace.store.proposals()}
    dropped = workspace.having("dropped")
    misread = list(misreads(workspace))
    faults = list(unusable(workspace))
    check_parameters(problem, [run for run in workspace.runs if run.status != "pending"])
    standings = Standings(workspace, scores)
    is_unchecked = "verdict" in scores and "misfit" not in scores and problem.has_series
    result = Status(
        runs={name: len(workspace.having(name)) for name in ("done", "failed", "pending")}
        | ({"dropped": len(dropped)} if dropped else {}),
        verdict=scores.get("verdict", "continue") if fitted else "continue",
        fitted=fitted,
        targets=problem.target_count,
        nth=problem.nth,
        waves=[
            wave_entry(workspace, wave, scored[wave].scores if wave in scored else {}, standings)
            | {"chosen_by": methods.get(wave)}
            for wave in begun
            if wave in scored or wave not in unfinished
        ],
        ranges=scores.get("ranges", {}),
        choices=scores.get("choices", {}),
        parts=scores.get("parts", []),
        empty=scores.get("empty"),
        conflict=scores.get("conflict"),
        misfit=scores.get("misfit", []),
        closest_fit=scores.get("closest_fit"),
        discrepancy=scores.get("discrepancy", []),
        grids=scores.get("grids", []),
        unexplored=scores.get("unexplored", []),
        at_limits=scores.get("at_limits", []),
        default=_default(workspace, scores) if fresh else None,
        best_runs=_best_runs(workspace, standings),
        matches=matches(workspace, standings, scores.get("ranges", {})),
        failures=[
            {"run": r.id, "reason": r.reason, "log": r.log and str(workspace.folder / r.log)}
            for r in workspace.having("failed")
        ],
        dropped=[{"run": run.id, "reason": run.dropped or ""} for run in dropped],
        suspects=scores.get("suspects", []),
        warnings=[
            *misread,
            *faults,
            *changed_observations(workspace),
            *scores.get("warnings", []),
            *[UNCHECKED] * is_unchecked,
            *_run_warnings(workspace),
        ],
        reading=[remark.text for remark in remarks(workspace)],
        summary="",
        next="",
    )
    if refusals := workspace.definition.refusals or (not fitted and faults):
        return result | {"summary": " ".join(refusals), "next": "mend study.toml as advised above."}
    summary = headline(result, scores, problem)
    if result["default"]:
        summary += f" {result['default']['message']}"
    if misread:
        summary = f"Some runs may be misread, so do not rely on this yet. {summary}"
        return result | {"summary": summary, "next": "do as the first warning says."}
    return result | {"summary": summary, "next": next_step(result, scores, workspace.definition)}


def _default(workspace: Workspace, scores: Scores) -> DefaultVerdict | None:
    """A default changes no fit. Only if it is newer than the scores are the emulators loaded."""
    if not workspace.definition.lacks_verdict_on_default(scores):
        return scores.get("default") if workspace.problem.inputs.defaults else None
    from hmwave.analyse.default import judge_default
    from hmwave.study.scorebook import Scorebook

    fit = Scorebook(workspace.whole()).stored(max(workspace.scored()))
    return judge_default(fit) if fit else None


def _run_warnings(workspace: Workspace) -> Iterator[str]:
    done = workspace.having("done")
    latest = next((run.simulator for run in reversed(done) if run.simulator), None)
    yield from version_warnings(latest, done, workspace.folder)
    if barred := forbidden(workspace, workspace.having("pending")):
        yield (
            f"study.toml no longer allows pending {run_list(run.id for run in barred)}. "
            "`hmwave propose` and `hmwave run` replace such runs."
        )


def _best_runs(workspace: Workspace, standings: Standings) -> list[BestRun]:
    """The runs that fit best; those that lack a target's output come last."""
    if not workspace.definition.goal.has_region:
        return []
    grades = standings.grades
    return [
        {
            "run": run.id,
            "misfit": grades[run.id].misfit or 0.0,
            "targets_met": grades[run.id].met,
            "parameters": run.parameters,
            "outputs": run.numbers,
        }
        for run in workspace.in_full(standings.best_first[:BEST_RUNS], workspace.problem)
    ]
