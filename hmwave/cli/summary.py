"""A study's status and diagnosis as text for a terminal."""

import textwrap
from collections.abc import Sequence
from typing import Any

from hmwave.advice.runs import run_list
from hmwave.advice.wording import extent, share
from hmwave.problem.parameters import spelt
from hmwave.schema import Diagnosis, Dropped, Failure, Status, WaveEntry
from hmwave.tables import counted

_MOST_ROWS = 20
_MOST_NAMES = 6


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]], last: bool = False) -> str:
    """Aligned columns. Of many rows it shows the first, or else the `last`."""
    shown = rows[-_MOST_ROWS:] if last else rows[:_MOST_ROWS]
    cells = [[str(cell) for cell in row] for row in (header, *shown)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    if len(rows) > _MOST_ROWS:
        lines.append(f"({len(rows) - _MOST_ROWS:,} more with --json)")
    return "\n".join(lines)


def _first(values: dict[str, float], most: int = 2) -> str:
    shown = [f"{name} {value:.2g}" for name, value in list(values.items())[:most]]
    return ", ".join(shown + ["..."] * (len(values) > most)) or "-"


def wave_line(wave: WaveEntry) -> str:
    runs = counted(wave["runs"], "run") + (f" ({wave['failed']} failed)" if wave["failed"] else "")
    spread = f"largest sd {_first(wave['max_sd'])}"
    if wave["nroy_fraction"] is None:
        return f"Wave {wave['wave']}: {runs}; {spread}"
    left = (
        f"NROY {share(wave['nroy_fraction'])}" if wave["nroy_fraction"] else "no NROY point found"
    )
    matches = counted(wave["matches"], "match")
    return f"Wave {wave['wave']}: {runs}, {matches}; {left}; {spread}; {wave['verdict']}"


def _waves(waves: Sequence[WaveEntry]) -> str:
    rows = [
        (
            wave["wave"],
            wave["runs"],
            wave["matches"],
            "-" if wave["nroy_fraction"] is None else share(wave["nroy_fraction"]),
            _first(wave["max_sd"]),
            _first(wave["crps"]),
        )
        for wave in waves
    ]
    return _table(["wave", "runs", "matches", "NROY", "largest sd", "CRPS"], rows, last=True)


def _ranges(status: Status) -> str:
    parts = status["parts"][:3] if len(status["parts"]) > 1 else []
    shares = ", ".join(f"{part['share']:.0%}" for part in status["parts"])
    title = (
        f"The region has {len(status['parts'])} separate parts: {shares}."
        if parts
        else "The region is in one part."
    )
    header = ["parameter", "remaining range", *(f"part {i + 1}" for i in range(len(parts)))]
    rows = [
        (
            name,
            extent(ends, status["choices"].get(name)),
            *(extent(part["ranges"][name]) for part in parts),
        )
        for name, ends in status["ranges"].items()
    ]
    return f"{title}\n{_table(header, rows)}"


def _brief(value: Any) -> str:
    return f"{value:.5g}" if type(value) in (int, float) else spelt(value)


def _best_runs(status: Status) -> str:
    names = list(status["best_runs"][0]["parameters"])[:_MOST_NAMES]
    rows = [
        (
            run["run"],
            f"{run['misfit']:.3g}",
            f"{run['targets_met']} of {status['targets']}",
            *(_brief(run["parameters"][name]) for name in names),
        )
        for run in status["best_runs"]
    ]
    return _table(["best runs", "misfit", "targets met", *names], rows)


def _failures(failures: Sequence[Failure]) -> str:
    rows = [
        (failure["run"], textwrap.shorten(failure["reason"] or "-", 160), failure["log"] or "-")
        for failure in failures
    ]
    return (
        _table(["failed runs", "reason", "log"], rows)
        + "\n`hmwave retry` makes them pending again."
    )


def _dropped(dropped: Sequence[Dropped]) -> str:
    reasons = dict.fromkeys(run["reason"] for run in dropped)
    lists = {
        why: run_list(run["run"] for run in dropped if run["reason"] == why) for why in reasons
    }
    return "\n".join(_wrapped(f"Dropped {runs}: {why}.") for why, runs in lists.items())


def status_text(status: Status) -> str:
    counts = ", ".join(f"{count:,} {name}" for name, count in status["runs"].items())
    facts = f"Runs: {counts}. Verdict: {status['verdict']}."
    if status["targets"] > 1:
        rank = {1: "the largest", 2: "the second-largest"}.get(status["nth"], "the nth-largest")
        facts += f" Over the targets, {rank} implausibility counts (nth = {status['nth']})."
        if bound := status["waves"] and status["waves"][-1].get("largest_miss"):
            facts += f" No sure miss of over {bound:.1f} sd is forgiven."
    blocks = [
        f"{_wrapped(status['summary'])}\n{_wrapped(facts)}",
        status["waves"] and _waves(status["waves"]),
        status["ranges"] and _ranges(status),
        status["best_runs"] and _best_runs(status),
        status["failures"] and _failures(status["failures"]),
        status["dropped"] and _dropped(status["dropped"]),
        "\n".join(_wrapped(f"Warning: {warning}") for warning in status["warnings"]),
        f"Next: {status['next']}",
    ]
    return "\n\n".join(str(block) for block in blocks if block)


def diagnosis_text(diagnosis: Diagnosis) -> str:
    order = ["failed", "caution", "good"]
    outputs = sorted(diagnosis["outputs"].items(), key=lambda item: order.index(item[1]["verdict"]))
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
            f"{entry['crps']:.2g}",
            f"{entry['matches_ruled_out']} of {diagnosis['matches']}",
            f"{entry['mixing']:.2f}",
            ", ".join(f"{p} {entry['sobol'][p]['total']:.2f}" for p in entry["important"][:4]),
        )
        for name, entry in outputs
        if entry["levels"]
    ]
    return "\n\n".join(
        [
            f"Leave-one-out checks after wave {diagnosis['wave']}. Coverage should be near 95%, "
            "and errors are in sd.",
            _table([*header, "parameters that matter (total Sobol index)"], rows),
            "\n".join(
                _wrapped(
                    " ".join(
                        [f"{name}: {entry['verdict']}.", entry["remedy"], *entry.get("learned", ())]
                    )
                )
                for name, entry in outputs[:_MOST_ROWS]
            ),
            *(_wrapped(f"Warning: {warning}") for warning in diagnosis["warnings"]),
        ]
    )
