"""The top of the report: what is left, whether to trust it, and what to do next."""

import re
from dataclasses import dataclass

from hmwave.advice.status import matching_runs, objections, unexplored
from hmwave.advice.wording import extent, share, span
from hmwave.problem.parameters import Parameter
from hmwave.report.ranking import parameters_by_rank
from hmwave.report.section import UNFOLDED_ROWS, Badge, Bars, PageTable, Row, Section
from hmwave.report.style import number, setting
from hmwave.report.view import View
from hmwave.report.window import Window
from hmwave.tables import counted, listing

_READ_THE_REPORT = re.compile(r", or `hmwave report .*?` to look|`hmwave report .*?` to look, or ")
_FEW = 8  # longer lists are sorted by what matters
_MOST_PARTS = 3
_MOST_TARGETS = 200


@dataclass(frozen=True)
class Trust:
    """Whether the answer can be relied on, and why."""

    verdict: Badge
    reasons: list[str]


def next_step(view: View) -> str:
    """The status's advice, less that to look at the report."""
    advice = _READ_THE_REPORT.sub("", view.status["next"])
    if advice.startswith("`hmwave sample"):
        return f"Draw settings from the region with {advice}"
    return advice[0].upper() + advice[1:]


def trust(view: View) -> Trust | None:
    if not view.emulated:
        return None
    status = view.status
    noisy = view.problem.emulator.noisy
    checks = view.diagnosis["outputs"]
    failed, doubtful = (
        [name for name in checks if checks[name]["verdict"] == kind]
        for kind in ("failed", "caution")
    )
    doubts = list(status["warnings"])
    does_not_fit = "does_not_fit" in view.fit.scores
    if status["misfit"]:
        missed = listing([entry["output"] for entry in status["misfit"]], 4)
        doubts.insert(0, f"The stated errors do not explain the residuals of {missed}.")
    if failed:
        doubts.append(f"The leave-one-out check failed for {listing(failed, 4)}.")
    if doubtful:
        doubts.append(f"The leave-one-out check calls for caution with {listing(doubtful, 4)}.")
    if failed or doubtful:
        doubts[-1] += " The emulator checks below give the remedies."
    if view.goal.has_region and len(status["waves"]) == 1:
        doubts.append("There is only one wave, so no later runs have tested the emulators.")
    doubts += [*objections(view.fit.scores), *unexplored(status["unexplored"])]
    if status["empty"] and status["verdict"] != "empty":
        doubts.append("No scouting runs have confirmed yet that the region is empty.")
    if view.has_region and not view.matches.any() and not noisy:
        doubts.append("No run meets every target yet, so the region rests on the emulators alone.")
    if status["empty"] and view.matches.any() and not noisy:
        doubts.append("Some runs meet every target, yet the emulators leave no region.")
    support = [] if failed or doubtful else ["Every emulator passed its leave-one-out check."]
    if view.has_region and (matches := int(view.matches.sum())):
        kept = int(view.fit.region().contains(view.training.x[view.matches]).sum())
        if kept == matches:
            support.append("Every run that meets the targets lies in the region.")
        elif not noisy:
            lost = counted(matches - kept, "run")
            doubts.append(f"The region leaves out {lost} that met every target.")
    if status["verdict"] == "empty":
        support.append("Scouting runs at the least implausible points turned out as predicted.")
    if failed or (does_not_fit and not status["empty"]):
        return Trust(Badge("Not yet", "failed"), doubts + support)
    return Trust(
        Badge("With care", "caution") if doubts else Badge("Yes", "good"), doubts + support
    )


def named(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name


def _left(view: View, place: int) -> float:
    return view.space.parameters[place].share_of(view.status["ranges"][view.space.names[place]])


def _listed(view: View) -> list[int]:
    if len(varied := view.space.varied) <= _FEW:
        return varied
    ranked = parameters_by_rank(view)
    return (
        sorted(ranked, key=lambda p: round(_left(view, p), 2)) if view.status["ranges"] else ranked
    )


def allowed(parameter: Parameter) -> str:
    """A parameter's whole range, or its choices."""
    return (
        ", ".join(map(setting, parameter.choices)) if parameter.choices else span(*parameter.range)
    )


def _default(parameter: Parameter) -> str:
    return "–" if parameter.default is None else setting(parameter.default, 6)


def ranges(view: View) -> Section | None:
    if not view.has_region:
        return None
    space = view.space
    status = view.status
    points = view.fit.sample.points
    parts = status["parts"] if len(status["parts"]) > 1 else []
    matched = status["matches"]["ranges"]
    rows: list[Row] = []
    for place in _listed(view):
        name = space.names[place]
        parameter = space.parameters[place]
        heights = Window.whole(space, place).histogram(points, 32)[0]
        rows.append(
            [
                named(name, parameter.units),
                extent(status["ranges"][name], status["choices"].get(name)),
                *(extent(part["ranges"][name]) for part in parts[:_MOST_PARTS]),
                *([extent(matched[name])] if matched else []),
                *([_default(parameter)] if space.defaults else []),
                allowed(parameter) + (", log scale" if parameter.scale == "log" else ""),
                share(float(f"{_left(view, place):.2g}")),
                Bars(heights.tolist()),
            ]
        )
    titles = [f"Part {i + 1} ({part['share']:.0%})" for i, part in enumerate(parts[:_MOST_PARTS])]
    text = [f"The region has {len(parts)} separate parts."] * bool(parts)
    text += [f"The {_MOST_PARTS} largest are listed."] * (len(parts) > _MOST_PARTS)
    text += ["The ranges that have narrowed most come first."] * (space.dimension > _FEW)
    if space.dimension > 1:
        text.append("Not every combination of these ranges is left; see the plots below.")
    if space.defaults:
        text.append(
            "In those, a green dotted line marks a default, or an arrow if it is out of view."
        )
    titles += ["Matching runs"] * bool(matched) + ["Default"] * bool(space.defaults)
    header = ["Parameter", "Left", *titles, "Original range", "Share left", "Where in that range"]
    return Section("Ranges", [" ".join(text)] * bool(text), [PageTable(header, rows)])


def obstacles(view: View) -> Section | None:
    if not (empty := view.status["empty"] or view.status["conflict"]):
        return None
    if empty.get("extrapolated"):  # the summary has all that can be said
        return None
    space = view.space
    targets = view.problem.targets
    closest = [
        (named(name, parameter.units), empty["closest"][name], allowed(parameter))
        for name, parameter in space.every.items()
        if name not in space.fixed
    ]
    blocking = [
        (
            named(name, targets[name].units if name in targets else ""),
            "even alone" if name in empty["alone"] else "together with others",
            empty["discrepancy"].get(name, "–"),
        )
        for name in empty["alone"] + empty["together"]
    ]
    trade = [(named(n, targets[n].units), miss) for n, miss in empty.get("trade", {}).items()]
    tables = [
        PageTable(["Target", "Cannot be met", "Needs a discrepancy above"], blocking),
        PageTable(["Parameter", "Value", "Range"], closest, "The closest point"),
        PageTable(["Target", "Is missed by"], trade, "The trade: if all the others are met"),
    ]
    return Section("What stands in the way", tables=tables)


def best_runs(view: View) -> Section | None:
    """A column for each run, so that many parameters or targets make it long, not wide."""
    if not (best := view.status["best_runs"]):
        return None
    problem = view.problem
    space = view.space
    heads = [f"Run {run['run']}" for run in best]
    cutoff = problem.waves.cutoff
    settings: list[Row] = [
        ["Targets met", *(_met(run["targets_met"], problem.target_count) for run in best), ""],
        ["Largest misfit", *(number(run["misfit"], 3) for run in best), f"up to {cutoff:g}"],
    ]
    for place in _listed(view):
        name = space.names[place]
        parameter = space.parameters[place]
        values = [setting(run["parameters"][name], 6) for run in best]
        settings.append([named(name, parameter.units), *values, allowed(parameter)])
    results: list[Row] = []
    limits = view.training.limits.T.tolist()
    for (name, target), (low, high) in zip(problem.targets.items(), limits, strict=True):
        cells = [_output(run["outputs"].get(name), low, high) for run in best]
        if name not in problem.components:
            results.append([named(name, target.units), *cells, _band(low, high)])
    if len(results) > _FEW:
        results.sort(key=lambda row: -sum(isinstance(cell, Badge) for cell in row))
    text = (
        f"A misfit is a run's distance from a target in target sds; up to {cutoff:g} meets it. "
        "Outputs that miss are marked."
    )
    if len(set(problem.tested_as)) < len(problem.targets):
        text += " A grid, or a series with an error model, is met or missed as a whole."
    some = f"{_MOST_TARGETS} of the targets" * (len(results) > _MOST_TARGETS)
    header = ["", *heads, "Allowed"]
    tables = [PageTable(header, settings), PageTable(header, results[:_MOST_TARGETS], some)]
    if len(settings + results) <= UNFOLDED_ROWS:
        tables = [PageTable(header, settings + results)]
    found = matching_runs(view.status) if not problem.emulator.noisy else ""
    return Section("Best runs", [f"{found} {text}".strip()], tables)


def _met(count: int, targets: int) -> Badge:
    return Badge(f"{count:,} of {targets:,}", "good" if count == targets else "caution")


def _output(value: float | None, low: float, high: float) -> str | Badge:
    if value is None:
        return Badge("missing", "neutral")
    if low <= value <= high:
        return number(value, 5)
    return Badge(f"{number(value, 5)} {'↓' if value < low else '↑'}", "caution")


def _band(low: float, high: float) -> str:
    if (low, high) == (-float("inf"), float("inf")):
        return "anything"
    if low == -float("inf"):
        return f"up to {number(high, 5)}"
    return f"from {number(low, 5)}" if high == float("inf") else span(low, high)
