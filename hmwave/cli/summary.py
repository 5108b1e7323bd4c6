"""A study's status and other answers as text for a terminal."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from hmwave.advice import learned
from hmwave.advice.runs import run_list
from hmwave.advice.waves import worst_output
from hmwave.advice.what_if import comparison
from hmwave.advice.wording import CRPS, SOBOL, extent, influences, roughly, share, worst_first
from hmwave.cli.layout import MOST_ROWS, table, wrapped
from hmwave.problem.parameters import spelt
from hmwave.schema import (
    Diagnosis,
    Dropped,
    Explanation,
    Failure,
    OutputDiagnosis,
    Status,
    WaveEntry,
    WhatIf,
)
from hmwave.tables import counted


def _waves(waves: Sequence[WaveEntry]) -> str:
    rows = [
        (
            wave["wave"],
            wave["runs"],
            wave["matches"],
            "-" if wave["nroy_fraction"] is None else share(wave["nroy_fraction"]),
            (name := worst_output(wave) or "-"),
            *(roughly(own[name]) if name in own else "-" for own in (wave["max_sd"], wave["crps"])),
        )
        for wave in waves
    ]
    header = ["wave", "runs", "matches", "NROY", "worst output", "largest sd", "CRPS"]
    if not any(wave["crps"] for wave in waves):
        return table(header[:-1], [row[:-1] for row in rows], last=True)
    key = f"NROY is the share of the box that is not ruled out yet. {CRPS}"
    return f"{table(header, rows, last=True)}\n{wrapped(key)}"


def _ranges(status: Status) -> str:
    parts = status["parts"][:3] if len(status["parts"]) > 1 else []
    shares = ", ".join(f"{part['share']:.0%}" for part in status["parts"])
    title = (
        f"The region has {len(status['parts'])} separate parts: {shares}."
        if parts
        else "The region is in one part."
    )
    header = ["parameter", "remaining range", *(f"part {i + 1}" for i in range(len(parts)))]
    matched = status["matches"]["ranges"]
    header += ["matching runs"] * bool(matched)
    rows = [
        (
            name,
            extent(ends, status["choices"].get(name)),
            *(extent(part["ranges"][name]) for part in parts),
            *([extent(matched[name]) if name in matched else "-"] if matched else []),
        )
        for name, ends in status["ranges"].items()
    ]
    return f"{wrapped(title)}\n{table(header, rows, kept=2)}"


def _brief(value: Any) -> str:
    return f"{value:.5g}" if type(value) in (int, float) else spelt(value)


def _best_runs(status: Status) -> str:
    names = list(status["best_runs"][0]["parameters"])
    rows = [
        (
            run["run"],
            f"{run['misfit']:.3g}",
            f"{run['targets_met']} of {status['targets']}",
            *(_brief(run["parameters"][name]) for name in names),
        )
        for run in status["best_runs"]
    ]
    note = "Misfit is the worst target's miss, in sds."
    if status["closest_fit"]:
        note += (
            " A series or grid with an error model is met or missed as a whole, and runs that do "
            "not match are ranked by their whole fit."
        )
    best = table(["best runs", "misfit", "targets met", *names], rows, kept=3)
    return f"{best}\n{wrapped(note)}"


def _failures(failures: Sequence[Failure]) -> str:
    lines = [
        f"Run {failure['run']}: {textwrap.shorten(failure['reason'] or 'failed', 160)}"
        + f" Log: {failure['log']}" * bool(failure["log"])
        for failure in failures[:MOST_ROWS]
    ]
    lines += [f"({len(failures) - MOST_ROWS:,} more with --json)"] * (len(failures) > MOST_ROWS)
    title = f"{counted(len(failures), 'failed run')}. `hmwave retry` makes them pending again."
    return wrapped("\n".join([title, *lines]))


def _dropped(dropped: Sequence[Dropped]) -> str:
    ids = defaultdict(list)
    for run in dropped:
        ids[run["reason"]].append(run["run"])
    return "\n".join(wrapped(f"Dropped {run_list(own)}: {why}.") for why, own in ids.items())


def status_text(status: Status, reading: bool = False) -> str:
    counts = ", ".join(f"{count:,} {name}" for name, count in status["runs"].items())
    facts = f"Runs: {counts}. Verdict: {status['verdict']}."
    if status["targets"] > 1:
        rank = {1: "the largest", 2: "the second-largest"}.get(status["nth"], "the nth-largest")
        facts += f" Over the targets, {rank} implausibility counts (nth = {status['nth']})."
        if bound := status["waves"] and status["waves"][-1].get("largest_miss"):
            facts += f" No sure miss of over {bound:.1f} sd is forgiven."
    blocks = [
        f"{wrapped(status['summary'])}\n{wrapped(facts)}",
        status["waves"] and _waves(status["waves"]),
        status["ranges"] and _ranges(status),
        status["best_runs"] and _best_runs(status),
        status["failures"] and _failures(status["failures"]),
        status["dropped"] and _dropped(status["dropped"]),
        reading
        and "\n".join(map(wrapped, status["reading"] or ["No target is a series or a grid."])),
        "\n".join(wrapped(f"Warning: {warning}") for warning in status["warnings"]),
        wrapped(f"Next: {status['next']}"),
    ]
    return "\n\n".join(str(block) for block in blocks if block)


def diagnosis_text(diagnosis: Diagnosis) -> str:
    outputs = worst_first(diagnosis)
    header = [
        "output",
        "verdict",
        "coverage",
        "rms error",
        "worst",
        "CRPS",
        "matches lost",
        "R-hat",
    ]
    rows = [
        (
            name,
            entry["verdict"],
            f"{entry['coverage']:.0%}",
            f"{entry['rms_error']:.2f}",
            f"{entry['worst_error']:.1f}",
            roughly(entry["crps"]),
            f"{entry['matches_ruled_out']} of {diagnosis['matches']}",
            f"{entry['mixing']:.2f}",
        )
        for name, entry in outputs
        if entry["levels"]
    ]
    introduction = (
        f"Leave-one-out checks after wave {diagnosis['wave']}. Coverage should be near 95%, and "
        "errors are in sd. CRPS, the continuous ranked probability score, is about the typical "
        "error in the output's units."
    )
    paragraphs = [
        " ".join(
            [f"{name}: {own['verdict']}.", own["remedy"], *own.get("learned", ()), *_causes(own)]
        )
        for name, own in outputs[:MOST_ROWS]
    ]
    blocks = [
        wrapped(introduction),
        table(header, rows, kept=5),
        wrapped("\n".join(paragraphs)),
        any(own.get("important") for _, own in outputs) and wrapped(SOBOL),
        *(wrapped(f"Warning: {warning}") for warning in diagnosis["warnings"]),
    ]
    return "\n\n".join(str(block) for block in blocks if block)


def _closing(warnings: Sequence[str], notes: Sequence[str]) -> str:
    return "\n".join(map(wrapped, [*notes, *(f"Warning: {warning}" for warning in warnings)]))


def explanation_text(explanation: Explanation) -> str:
    rows = [(name, learned.causes(own)) for name, own in explanation["importance"].items()]
    blocks = [
        wrapped("\n".join(explanation["summary"])),
        rows and table(["output", "what still moves it inside the region"], rows),
        rows and wrapped(learned.IMPORTANCE),
        _closing(explanation["warnings"], explanation["notes"]),
    ]
    return "\n\n".join(str(block) for block in blocks if block)


def what_if_text(answer: WhatIf) -> str:
    blocks = [
        wrapped(answer["summary"]),
        table(["", "today", "what if"], comparison(answer)),
        _closing(answer["warnings"], answer["notes"]),
    ]
    return "\n\n".join(block for block in blocks if block)


def _causes(entry: OutputDiagnosis) -> list[str]:
    causes = influences(entry)
    return [f"It depends most on {causes}."] * bool(causes)
