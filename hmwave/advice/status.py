"""A study's state in words, the same on the command line and in the report."""

import shlex

from hmwave.advice import grids
from hmwave.advice.misfit import IN_DOUBT, learned_sentence
from hmwave.advice.noise import modes_sentence
from hmwave.advice.runs import run_list
from hmwave.advice.wording import about, another_wave, extent, share
from hmwave.problem.definition import FILE, Definition
from hmwave.problem.problem import Problem
from hmwave.schema import Gap, Limit, Scores, Status
from hmwave.tables import counted, listing

_LISTED = 3  # unexplored ranges, and four times as many runs


def headline(status: Status, scores: Scores, problem: Problem) -> str:
    """The verdict and what is left, from the latest `scores`."""
    if not status["waves"]:
        return "No wave has finished yet."
    if not status["targets"]:
        return f"{counted(len(status['waves']), 'wave')} made. There are no targets to rule out by."
    if (fraction := scores.get("nroy_fraction")) is None:
        return "The waves have not been scored for the study file as it is now."
    caveats = [
        *unexplored(status["unexplored"]),
        *_exhausted(scores, sorted(status["matches"]["runs"])),
    ]
    if suspected := [suspect["run"] for suspect in status["suspects"]]:
        caveats.append(f"All this rests on the suspect {run_list(suspected)}.")
    misfit = [scores["closest_fit"]["message"]] if status["misfit"] else []
    stated = [own for own in status["grids"] if not problem.grids[own["output"]].is_estimated]
    unreached = [grids.reach(own) for own in stated if not own["reachable"]]
    misfit = unreached + misfit
    caveats += grids.weather(status["grids"])
    if empty := status["empty"]:
        why = " ".join([*unreached, empty["message"], *misfit[len(unreached) :]])
        if status["verdict"] == "empty":
            return " ".join(["The region is empty.", *caveats, why])
        doubt = (
            "The region looks empty, but the emulators may be wrong. So the next wave scouts: it "
            "tries the settings that come closest."
        )
        return " ".join([doubt, *caveats, f"As they stand: {why}"])
    low, high = (share(end) for end in scores["nroy_interval"] or ())
    left = f"{share(fraction)} of the box is not ruled out (95% interval {low} to {high})"
    if "does_not_fit" in scores:
        doubt = f"With the errors as stated, {left}, but that may have lost the truth."
        limits = at_limits(status["at_limits"])
        state = "The model does not fit."
        if "widened" in scores:
            state = "The model seems not to fit, though the emulators may yet be wrong."
        return " ".join([state, *misfit, doubt, *caveats, *limits])
    state = "Converged" if status["verdict"] == "converged" else "Not converged yet"
    sentences = [f"{state}: {left}.", *misfit, _expected(scores, problem)]
    sentences += [*objections(scores), *caveats]
    sentences += [learned_sentence(own, problem) for own in status["discrepancy"]]
    if not (problem.emulator.noisy or "exhausted" in scores):
        sentences.append(matching_runs(status))
    if status["discrepancy"] and status["verdict"] != "converged":
        sentences.append(
            "Each closer fit makes the discrepancy smaller, so a run that matches after one wave "
            "may not after the next."
        )
    if "widened" in scores:
        sentences.append(
            "The region has a margin: it is kept wider for now, in case the emulators are wrong "
            "far from the runs."
        )
    sentences += [modes_sentence(scores["modes"])] if "modes" in scores else []
    return " ".join([*sentences, *at_limits(status["at_limits"])])


def _expected(scores: Scores, problem: Problem) -> str:
    """How much of the region matches, and how much `nth` lets through."""
    if "rules" not in scores:  # an earlier release's share had another meaning
        return "`hmwave fit` estimates how much of that really matches."
    if absent := scores.get("unemulated"):
        return f"How much of that matches is unknown, as too few runs gave {listing(absent, 4)}."
    text = f"{about(scores['expected_matches']).capitalize()} of that should really match"
    if problem.emulator.noisy:
        of_runs = any(target.compare == "run" for target in problem.targets.values())
        text += ", allowing for the simulator's noise" if of_runs else " on average"
    if "expected_within_nth" not in scores:
        return f"{text}."
    misses = f"miss at most {counted(problem.nth - 1, 'target')}"
    if bound := scores.get("largest_miss"):
        how = f"by no more than the {bound:.1f} sd that observation error can explain"
    else:
        how = f"by any amount, which nth = {problem.nth} forgives"
    within = about(scores["expected_within_nth"])
    return f"{text}, meeting every target; {within} should {misses}, {how}."


def matching_runs(status: Status) -> str:
    """How many runs meet every target, the best of them, and how much of the region they span."""
    runs = status["matches"]["runs"]
    span = status["matches"]["span"]
    if len(runs) < 2:
        return f"Only run {runs[0]} matches so far." if runs else "No run matches yet."
    text = f"{len(runs):,} runs match, and the best is run {runs[0]}."
    if span is None:
        return text
    return f"{text} They span {about(span)} of what is left of a typical parameter's range."


def objections(scores: Scores) -> list[str]:
    """What speaks against the region's holding matches."""
    sentences = []
    if counts := scores.get("contradiction"):
        sentences.append(
            f"The latest runs contradict the emulators, so that share may be too high: only "
            f"{counts['passed']} of {counts['runs']} came close enough to the targets, where "
            f"{counts['expected']:.0f} were expected to."
        )
    if "blocked" in scores:
        sentences.append(
            "Matches are expected only where runs fail, and every run of the latest wave failed."
        )
    elif (failing := scores.get("expected_failures", 0)) >= 0.01:
        sentences.append(f"Runs are expected to fail in {about(failing)} of the region.")
    if (lacking := scores.get("undefined")) and lacking["share"] >= 0.01:
        sentences.append(
            f"In {about(lacking['share'])} of the region, a run should give no value for "
            f"{listing(lacking['outputs'], 4)}. That is not counted as a match. To rule such "
            'settings out, add undefined = "miss" to each such target.'
        )
    if conflict := scores.get("conflict"):
        doubt = (
            "" if "extrapolated" in conflict else "A match looks unlikely. As the emulators stand: "
        )
        sentences.append(doubt + conflict["message"])
    if "misfit_in_doubt" in scores and "widened" not in scores:
        sentences.append(IN_DOUBT)
    if count := scores.get("near_misses"):
        sentences.append(
            f"Matches may also lie at {counted(count, 'place')} outside the region, which the "
            "emulators rule out, but where they are vague and no run has been."
        )
    return sentences


def unexplored(gaps: list[Gap]) -> list[str]:
    """A sentence on the ranges that lack runs, if any do."""
    named = [
        f"'{gap['parameter']}' {'from' if gap['range'][1:] else '='} {extent(gap['range'])}"
        for gap in gaps[:_LISTED]
    ]
    named += [f"{len(gaps) - _LISTED} more"] * (len(gaps) > _LISTED)
    text = f"Too few runs have explored {', '.join(named)}, so matches there may be missing."
    return [text] * bool(gaps)


def at_limits(limits: list[Limit]) -> list[str]:
    """A remark on the ends of ranges that the region piles up against, if there are any."""
    named = [f"'{x['parameter']}' at its {x['end']} limit of {x['value']:g}" for x in limits]
    named[2 * _LISTED :] = [f"and {len(named) - 2 * _LISTED} more"] * (len(named) > 2 * _LISTED)
    text = (
        f"A range may be too narrow, as the region piles up with {', '.join(named)}. "
        "If values beyond are possible, widen the range."
    )
    return [text] * bool(limits)


def _exhausted(scores: Scores, matches: list[int]) -> list[str]:
    if not (exhausted := scores.get("exhausted")):
        return []
    what = {"box": "setting", "region": "setting found in the region", "table": "row of the table"}
    ids = ", ".join(map(str, matches[: 4 * _LISTED])) + ", ..." * (len(matches) > 4 * _LISTED)
    found = f"{len(matches)} match: runs {ids}" if len(matches) > 1 else f"run {ids} matches"
    return [f"Every {what[exhausted]} has been run, and {found if matches else 'none matches'}."]


def next_step(status: Status, scores: Scores, definition: Definition) -> str:
    """What to do now, as a command."""
    folder = definition.folder
    problem = definition.problem
    goal = definition.goal
    where = shlex.quote(str(folder))
    runs_itself = problem.simulator.defined
    if status["runs"]["pending"]:
        if runs_itself:
            return f"`hmwave run {where}` finishes the pending runs, unless it is running now."
        return f"run the pending runs, then `hmwave ingest {where} results.csv`."
    if not status["fitted"]:
        return f"`hmwave fit {where}` brings the scores up to date with the runs and study.toml."
    if status["suspects"]:
        return (
            f"check the suspect runs, which `hmwave diagnose {where}` explains. If they are sound, "
            + next_step(status | {"suspects": []}, scores, definition)
        )
    if status["verdict"] == "empty":
        return f"edit {folder / FILE}, then `hmwave fit {where}`. Every run is kept."
    if status["misfit"] and not scores.keys() & {"empty", "conflict", "widened"}:
        return (
            f"edit {folder / FILE} or the observations as advised above, then "
            f"`hmwave fit {where}`. Every run is kept."
        )
    if status["verdict"] == "converged":
        return (
            f"`hmwave report {where}` to look, or `hmwave sample {where} -n 1000 --out nroy.csv`."
        )
    if "blocked" in scores:
        return (
            f"mend the simulator and `hmwave retry {where}`, or check the targets. To try more "
            f"runs there as it is, `hmwave propose {where}`."
        )
    if "exhausted" in scores:
        return f"no run is left to make. Widen the ranges or the table, or `hmwave report {where}`."
    if runs_itself and not status["waves"]:
        return f"`hmwave run {where}`."
    more = another_wave(definition, status["waves"][-1]["wave"] if status["waves"] else 0)
    more += " for another wave" if runs_itself else " for the next runs"
    if not status["waves"]:
        return f"{more}."
    if "near_misses" in scores and goal.runs_in_region and goal.criterion != "seek":
        return f'set criterion = "auto" under [waves], which tests near misses; then {more}.'
    if status["conflict"] and "extrapolated" not in status["conflict"]:
        return f"check the targets in {folder / FILE}. If they are right, make sure: {more}."
    if goal.has_region:
        return f"{more}, or `hmwave report {where}` to look."
    if goal.has_posterior:
        return f"{more}, or `hmwave calibrate {where} --out posterior.csv`."
    return f"{more}, or `hmwave density {where} {shlex.quote(problem.output_names[0])}`."
