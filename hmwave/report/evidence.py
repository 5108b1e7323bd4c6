"""The report's sections behind the answer: its plots, with how to read them."""

import math
from collections.abc import Sequence

from hmwave.advice.wording import CRPS, SOBOL, influences, ordinal, share
from hmwave.problem.base import Settings
from hmwave.problem.parameters import Parameter
from hmwave.report import blame, leftout
from hmwave.report.answer import allowed, named
from hmwave.report.criterion import criterion
from hmwave.report.lattice import MOST_PARAMETERS
from hmwave.report.misfits import misfits
from hmwave.report.noise import noise
from hmwave.report.outputs import MOST_OUTPUTS
from hmwave.report.outputs import outputs as outputs_plot
from hmwave.report.pairs import pairs
from hmwave.report.probability import probability
from hmwave.report.progress import progress
from hmwave.report.ranking import shown_parameters
from hmwave.report.section import Badge, Cell, PageTable, Picture, Row, Section
from hmwave.report.style import setting
from hmwave.report.view import View
from hmwave.report.waves import waves as waves_plot
from hmwave.schema import OutputDiagnosis, WaveEntry
from hmwave.tables import counted, listing

_MOST_ROWS = 200
_TARGET_KEYS = (
    "value",
    "sd",
    "discrepancy",
    "length",
    "distribution",
    "dispersion",
    "min",
    "max",
    "period",
    "transform",
    "compare",
    "undefined",
)


def _some(shown: int, total: int, which: str) -> str:
    return f" These are the {shown} of {total:,} {which}." if total > shown else ""


def _table(header: list[str], rows: Sequence[Sequence[Cell]], which: str = "first") -> PageTable:
    """A table that stops at a readable length, and says so."""
    caption = f"The {which} {_MOST_ROWS}" if len(rows) > _MOST_ROWS else ""
    return PageTable(header, rows[:_MOST_ROWS], caption)


def _zoomed(view: View, most: int) -> str:
    """Which axes close in on the region, in a plot of at most so many parameters."""
    shown = shown_parameters(view, None, most)
    names = [window.name for window in view.windows(shown) if window.zoomed]
    if not names:
        return ""
    which = (
        "The axes close" if len(names) == len(shown) else f"For {', '.join(names)}, the axes close"
    )
    return f" {which} in on the region."


def region(view: View) -> Section | None:
    if not view.goal.has_region:
        return None
    d = len(view.space.varied)
    figures = [_pairs(view, d)] if d > 1 else []
    if view.has_region:
        figures.insert(0 if d == 2 else len(figures), _probability(view, d))
    title = "The region" if view.has_region else "How close it comes"
    return Section(title, figures=figures) if figures else None


def _pairs(view: View, d: int) -> Picture:
    cutoff = view.problem.waves.cutoff
    least = f"Points with an implausibility above {cutoff:g}, in brown, are ruled out. "
    depth = "With two parameters, optical depth just marks the region. "
    if d > 2:
        least = (
            "Minimum implausibility is the least that a search found over the other parameters: "
            f"above {cutoff:g}, in brown, none of their values gave a match. "
        )
        depth = "Optical depth is the share of their values that is not ruled out. "
    if (nth := view.problem.nth) > 1:
        least += (
            f"It is the {ordinal(nth)} largest over the targets, as nth = {nth}. A point that is "
            f"ruled out by one gross miss counts as just above {cutoff:g}. "
        )
    rest = f"{depth}The diagonal shows each parameter's spread over the region."
    if not view.has_region:
        rest = "The star is the closest point. The diagonal has the minimum along each parameter."
    caption = least + rest
    caption += _some(MOST_PARAMETERS, d, "parameters that the targets say most about")
    return Picture("pairs", pairs(view), caption + _zoomed(view, MOST_PARAMETERS))


def _probability(view: View, d: int) -> Picture:
    caption = "The probability, under the emulators, that a point is not implausible."
    if d > 2:
        caption += " This is one slice of the region, through a likely match."
    return Picture("probability", probability(view).figure, caption + _zoomed(view, 2))


def outputs(view: View) -> Section:
    problem = view.problem
    targets = len(problem.targets)
    caption = "Each mark is a run." + " Later waves should gather in the bands." * view.has_region
    caption += _some(MOST_OUTPUTS, len(problem.output_names), "outputs that tell most")
    figures = [Picture("outputs", outputs_plot(view), caption)]
    text = []
    if targets > MOST_OUTPUTS:
        caption = "Every target at once. A bar spans the middle 90% of a wave's runs."
        figures.insert(0, Picture("misfits", misfits(view).figure, caption))
    if targets > 1:
        caption = (
            "The answer rests most on the targets that set the region's edge. One that sets none "
            "of it adds little to the others."
            if view.has_region
            else "The targets past the cutoff at the closest point are those in conflict."
        )
        caption += _some(blame.MOST_TARGETS, targets, "targets that count most")
        figures.append(Picture("ruled_out", blame.ruled_out(view), caption))
    if problem.nth > 1:
        text.append(
            f"A point is ruled out only if at least {problem.nth} targets find it implausible "
            f"(nth = {problem.nth}){_bound(view.fit.bound)}."
        )
    return Section("Outputs and targets" if targets else "Outputs", text, figures=figures)


def _bound(bound: float) -> str:
    return f", or if it surely misses one by over {bound:.1f} sd" if math.isfinite(bound) else ""


def waves(view: View) -> Section:
    targets = view.goal.has_region
    d = len(view.space.varied)
    header = ["Wave", "Chosen by", "Runs", "Failed", *["Matches", "Left", "95% interval"] * targets]
    rows = [_wave_row(wave)[: len(header)] for wave in view.status["waves"]]
    scores = (
        f"{CRPS} It is a median over the region, so it levels off near the target's own width. "
        "The sd is the largest in the region."
        if targets
        else "CRPS, the continuous ranked probability score, is about how far each wave's runs "
        "were from their predictions. The sd is the largest over a sample of the priors."
    )
    sampled = any(wave["nroy_fraction"] for wave in view.status["waves"])
    layout = f"wave's runs, under a histogram of {'its region' if sampled else 'them'}."
    if d > 1:
        upper = "Upper right: a sample of each wave's region. " * sampled
        layout = f"The whole box. Lower left: the runs. {upper}Diagonal: each {layout}"
        layout += _some(MOST_PARAMETERS, d, "parameters that matter most")
    else:
        layout = f"Each {layout}"
    figures = [
        Picture("progress", progress(view), scores),
        Picture("waves", waves_plot(view), layout),
    ]
    return Section("Waves", tables=[PageTable(header, rows)], figures=figures)


def _wave_row(wave: WaveEntry) -> Row:
    left = wave["nroy_fraction"]
    return [
        wave["wave"],
        wave["chosen_by"] or "ingested",
        wave["runs"],
        wave["failed"],
        wave["matches"],
        share(left) if left else "–" if left is None else "none found",
        " to ".join(share(end) for end in wave["nroy_interval"] or ()) if left else "–",
    ]


def checks(view: View) -> Section:
    entries = view.diagnosis["outputs"]
    names = leftout.worst_first(view)
    header = ["Output", "Verdict", "Within 95%", "Worst, in sd", "Explained", "Depends most on"]
    rows = [[name, *_check_row(entries[name])] for name in names]
    remedies = [[n, entries[n]["remedy"]] for n in names if entries[n]["verdict"] != "good"]
    lessons = [[n, " ".join(entries[n]["learned"])] for n in names if entries[n].get("learned")]
    tables = [
        _table(header, rows, "worst"),
        _table(["Output", "What was learned"], lessons),
        _table(["Output", "What to do"], remedies, "worst"),
    ]
    text = (
        "Each run is predicted from all the others. About 95% should lie within their 95% "
        "intervals. Where a run is over 3 sd out, the emulator's sd is widened to cover it "
        "there before anything is ruled out."
    )
    caption = "Good predictions lie on the diagonal, with errors that fill the grey band evenly."
    caption += _some(leftout.MOST_OUTPUTS, len(names), "outputs that fare worst")
    figures = [Picture("leave_one_out", leftout.leave_one_out(view), caption)]
    if view.problem.emulator.noisy:
        text = (
            "Each run is predicted from the runs at other settings, with the simulator's noise. "
            "About 95% should lie within their 95% intervals."
        )
        text += " Only runs in the observed mode are shown." * bool(view.fit.predictive.modes)
        caption = "Where the noise is well learned, the runs' own scatter follows the diagonal."
        figures.append(Picture("noise", noise(view), caption))
    return Section("Emulator checks", [text, SOBOL], tables, figures)


def _check_row(entry: OutputDiagnosis) -> Row:
    verdict = Badge(entry["verdict"], entry["verdict"])
    if "coverage" not in entry:
        return [verdict, *"––––"]
    return [
        verdict,
        f"{entry['coverage']:.0%}",
        f"{entry['worst_error']:.1f}",
        f"{max(entry['explained'], 0):.1%}",
        influences(entry) or "–",
    ]


def next_wave(view: View) -> Section | None:
    """Left out where no wave is due, or one has been chosen already."""
    status = view.status
    if not view.goal.has_region or status["verdict"] != "continue" or status["runs"]["pending"]:
        return None
    caption = (
        "Where another wave would go; nothing has been proposed. Runs are spread out, and by "
        "default some seek matches or test near misses, so not only the best-scoring candidates "
        "are chosen."
    )
    return Section("The next wave", figures=[Picture("criterion", criterion(view), caption)])


def unfinished(view: View) -> Section | None:
    failed = view.having("failed")
    pending = view.having("pending")
    text = []
    if pending:
        text.append(
            f"Still pending, and so not part of this report: {counted(len(pending), 'run')}."
        )
    if failed:
        text.append(
            f"{counted(len(failed), 'run')} failed. `hmwave retry` makes failed runs pending again."
        )
    rows = [(run.id, run.wave, (run.reason or "–")[:400], run.log or "–") for run in failed]
    table = _table(["Run", "Wave", "Reason", "Log"], rows)
    return Section(_kinds(failed=failed, pending=pending), text, [table]) if text else None


def suspect_runs(view: View) -> Section | None:
    suspects = view.status["suspects"]
    dropped = view.status["dropped"]
    text = []
    if suspects:
        text += view.diagnosis["warnings"]
    if dropped:
        text.append(f"Dropped, and so not part of this report: {counted(len(dropped), 'run')}.")
    rows = [
        (each["run"], each["kind"], listing(each["outputs"], 4), f"{each['error']:.3g}")
        for each in suspects
    ]
    tables = [
        _table(["Suspect run", "Kind", "Outputs", "Error in sd"], rows, "worst"),
        _table(["Dropped run", "Reason"], [(each["run"], each["reason"]) for each in dropped]),
    ]
    return Section(_kinds(suspect=suspects, dropped=dropped), text, tables) if text else None


def _kinds(**runs: object) -> str:
    """A title that names the kinds of run that there are."""
    return " and ".join(filter(runs.get, runs)).capitalize() + " runs"


def definition(view: View) -> Section:
    """So that the page can be read without the study file."""
    problem = view.problem
    inputs = [
        [named(name, parameter.units), *_input_row(parameter, name in problem.controls)]
        for name, parameter in view.space.every.items()
    ]
    stated: dict[str, Settings] = {name: grid.settings for name, grid in problem.grids.items()}
    stated |= {name: own for name, own in problem.targets.items() if name not in problem.components}
    given = [target.model_dump(exclude_defaults=True) for target in stated.values()]
    keys = [key for key in _TARGET_KEYS if any(key in target for target in given)]
    targets = [
        [named(name, target.get("units", "")), *(_stated(target.get(key, "–")) for key in keys)]
        for name, target in zip(stated, given, strict=True)
    ]
    tables = [
        PageTable(["Parameter", "From", "To", "Scale", "Prior"], inputs),
        _table(["Target", *(key if key == "sd" else key.capitalize() for key in keys)], targets),
    ]
    text = [f"Constraints: {'; '.join(problem.constraints)}."] if problem.constraints else []
    text += [f"Derived: {name} = {own.text}" for name, own in problem.derived.items()]
    return Section("The study", [*text, *view.status["reading"]], tables)


def _input_row(parameter: Parameter, control: bool) -> list[str]:
    if parameter.value is not None:
        return [setting(parameter.value, 8), "–", "fixed", "–"]
    if parameter.choices:
        return [allowed(parameter), "–", "choices", "–"]
    kinds = [parameter.scale, *["integer"] * parameter.integer, *["control"] * control]
    moments = f", mean {parameter.mean:g} and sd {parameter.sd:g}" if parameter.sd else ""
    return [*map(_stated, parameter.range), ", ".join(kinds), parameter.prior + moments]


def _stated(value: str | float | tuple[float, float] | dict[str, float]) -> str:
    """A value of the study file in full. A pair is the errors below and above."""
    if isinstance(value, dict):
        return ", ".join(f"{name} {_stated(own)}" for name, own in value.items())
    if isinstance(value, tuple):
        return "{} below, {} above".format(*map(_stated, value))
    return setting(value, 8)
