"""The report's sections behind the answer: its plots, with how to read them."""

from typing import Any

import numpy as np

from hmwave.advice.wording import CRPS, SOBOL, influences, ordinal, share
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
from hmwave.report.section import Badge, PageTable, Picture, Section
from hmwave.report.style import number, setting
from hmwave.report.view import View
from hmwave.report.waves import waves as waves_plot
from hmwave.schema import OutputDiagnosis, WaveEntry
from hmwave.tables import counted, listing

_MOST_ROWS = 200


def _some(shown: int, total: int, which: str) -> str:
    return f" These are the {shown} of {total:,} {which}." if total > shown else ""


def _zoomed(view: View, shown: list[int]) -> str:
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
    d = len(view.problem.inputs.varied)
    figures = [_pairs(view)] if d > 1 else []
    if view.has_region:
        figures.insert(0 if d == 2 else len(figures), _probability(view))
    title = "The region" if view.has_region else "How close it comes"
    return Section(title, figures=figures) if figures else None


def _pairs(view: View) -> Picture:
    d = len(view.problem.inputs.varied)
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
    shown = shown_parameters(view, None, MOST_PARAMETERS)
    return Picture("pairs", pairs(view), caption + _zoomed(view, shown))


def _probability(view: View) -> Picture:
    space = view.problem.inputs
    shown = shown_parameters(view, None, 2)
    caption = "The probability, under the emulators, that a point is not implausible."
    if len(space.varied) > 2:
        caption += " This is one slice of the region, through a likely match."
    return Picture("probability", probability(view).figure, caption + _zoomed(view, shown))


def outputs(view: View) -> Section:
    problem = view.problem
    targets = len(view.problem.targets)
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
            f"(nth = {problem.nth}){_bound(view.fit.predictive.bound)}."
        )
    return Section("Outputs and targets" if targets else "Outputs", text, figures=figures)


def _bound(bound: float | None) -> str:
    return f", or if it surely misses one by over {bound:.1f} sd" if bound else ""


def waves(view: View) -> Section:
    targets = view.goal.has_region
    d = len(view.problem.inputs.varied)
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


def _wave_row(wave: WaveEntry) -> list[Any]:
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
    rows = [[name, *_check_row(entries[name])] for name in names[:_MOST_ROWS]]
    remedies = [
        [n, entries[n]["remedy"]] for n in names[:_MOST_ROWS] if entries[n]["verdict"] != "good"
    ]
    tables = [PageTable(header, rows, _some(_MOST_ROWS, len(names), "outputs that fare worst"))]
    lessons = [[n, " ".join(entries[n]["learned"])] for n in names if entries[n].get("learned")]
    tables += [PageTable(["Output", "What was learned"], lessons[:_MOST_ROWS])] * bool(lessons)
    tables += [PageTable(["Output", "What to do"], remedies)] * bool(remedies)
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
        text += " Only runs in the observed mode are shown." * bool(view.fit.predictive.mode)
        caption = "Where the noise is well learned, the runs' own scatter follows the diagonal."
        figures.append(Picture("noise", noise(view), caption))
    return Section("Emulator checks", [text, SOBOL], tables, figures)


def _check_row(entry: OutputDiagnosis) -> list[Any]:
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
        "Where another wave would go; nothing has been proposed. Runs are spread out, so not "
        "only the best-scoring candidates are chosen."
    )
    return Section("The next wave", figures=[Picture("criterion", criterion(view), caption)])


def unfinished(view: View) -> Section | None:
    failed = view.having("failed")
    pending = view.having("pending")
    text = []
    tables = []
    if pending:
        text.append(
            f"Still pending, and so not part of this report: {counted(len(pending), 'run')}."
        )
    if failed:
        text.append(
            f"{counted(len(failed), 'run')} failed. `hmwave retry` makes failed runs pending again."
        )
        rows = [(r.id, r.wave, (r.reason or "–")[:400], r.log or "–") for r in failed[:_MOST_ROWS]]
        some = f"The first {_MOST_ROWS}" * (len(failed) > _MOST_ROWS)
        tables.append(PageTable(["Run", "Wave", "Reason", "Log"], rows, some))
    title = " and ".join(["failed"] * bool(failed) + ["pending"] * bool(pending))
    return Section(f"{title.capitalize()} runs", text, tables) if text else None


def doubted(view: View) -> Section | None:
    suspects = view.status["suspects"]
    dropped = view.status["dropped"]
    text = []
    tables = []
    if suspects:
        text += view.diagnosis["warnings"]
        rows = [
            (each["run"], each["kind"], listing(each["outputs"], 4), f"{each['error']:.3g}")
            for each in suspects[:_MOST_ROWS]
        ]
        some = f"The worst {_MOST_ROWS}" * (len(suspects) > _MOST_ROWS)
        tables.append(PageTable(["Suspect run", "Kind", "Outputs", "Error in sd"], rows, some))
    if dropped:
        text.append(f"Dropped, and so not part of this report: {counted(len(dropped), 'run')}.")
        reasons = [(each["run"], each["reason"]) for each in dropped[:_MOST_ROWS]]
        some = f"The first {_MOST_ROWS}" * (len(dropped) > _MOST_ROWS)
        tables.append(PageTable(["Dropped run", "Reason"], reasons, some))
    title = " and ".join(["suspect"] * bool(suspects) + ["dropped"] * bool(dropped))
    return Section(f"{title.capitalize()} runs", text, tables) if text else None


def definition(view: View) -> Section:
    """So that the page can be read without the study file."""
    problem = view.problem
    space = view.problem.inputs
    inputs = []
    for name, item in space.every.items():
        if item.choices or name in space.fixed:
            kind, what = (
                ("choices", allowed(item)) if item.choices else ("fixed", setting(item.value, 8))
            )
            inputs.append([named(name, item.units), what, "–", kind, "–"])
            continue
        kinds = [item.scale, *["integer"] * item.integer, *["control"] * (name in problem.controls)]
        prior = item.prior + ("" if item.sd is None else f", mean {item.mean:g} and sd {item.sd:g}")
        inputs.append(
            [
                named(name, item.units),
                *(number(end, 8) for end in item.range),
                ", ".join(kinds),
                prior,
            ]
        )
    tables = [PageTable(["Parameter", "From", "To", "Scale", "Prior"], inputs)]
    if view.goal.has_region:
        keys = ("value", "sd", "discrepancy", "min", "max")
        given = {
            n: t.model_dump(exclude_defaults=True)
            for n, t in list(problem.targets.items())[:_MOST_ROWS]
        }
        used = [
            key
            for key in (*keys, "transform", "compare")
            if any(key in item for item in given.values())
        ]
        rows = [
            [
                named(n, item.get("units", "")),
                *(
                    " below, ".join(number(v, 8) for v in np.ravel(item[k]))
                    + " above" * (np.size(item[k]) > 1)
                    if k in keys and k in item
                    else item.get(k, "–")
                    for k in used
                ),
            ]
            for n, item in given.items()
        ]
        some = f"The first {_MOST_ROWS}" * (len(problem.targets) > _MOST_ROWS)
        tables.append(
            PageTable(
                ["Target", *(key if key == "sd" else key.capitalize() for key in used)], rows, some
            )
        )
    text = [f"Constraints: {'; '.join(problem.constraints)}."] * bool(problem.constraints)
    return Section("The study", text, tables)
