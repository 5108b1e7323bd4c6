"""A study's state and its answers at a glance. Nothing here fits, so it is quick."""

from collections.abc import Sequence
from html import escape

from hmwave.advice.learned import causes
from hmwave.advice.what_if import comparison
from hmwave.advice.wording import extent, share, worst_first
from hmwave.report.section import Badge
from hmwave.schema import Diagnosis, Explanation, Status, WhatIf
from hmwave.tables import inert

_MOST_ROWS = 10


def verdict(status: Status) -> Badge:
    if not status["waves"]:
        return Badge("Not started" if not any(status["runs"].values()) else "First wave under way")
    if not status["targets"]:
        return Badge("No targets")
    if not status["fitted"]:
        return Badge("Scores out of date")
    if status["empty"]:
        sure = status["verdict"] == "empty"
        return Badge("Empty", "failed") if sure else Badge("Looks empty", "caution")
    if "does_not_fit" in status["waves"][-1]:
        is_sure = "widened" not in status["waves"][-1]
        return Badge("Does not fit", "failed") if is_sure else Badge("May not fit", "caution")
    if status["verdict"] == "converged":
        return Badge("Converged", "good")
    return Badge("Not converged yet", "caution")


def summary(status: Status) -> str:
    """The status's own, for where the verdict is already shown."""
    return status["summary"].removeprefix(f"{verdict(status).text}: ")


def facts(status: Status, noisy: bool = False) -> list[tuple[str, str]]:
    """The headline figures, each with what it counts. A `noisy` run seldom matches by itself."""
    runs = status["runs"]
    waves = status["waves"]
    figures = []
    if waves and (left := waves[-1]["nroy_fraction"]) is not None:
        figures.append((share(left), "of the box is left"))
    if waves and status["targets"] and not noisy:
        figures.append((f"{sum(wave['matches'] for wave in waves):,}", "of the runs match"))
    counts = [(len(waves), "wave", ""), *((count, "run", f" {k}") for k, count in runs.items())]
    return figures + [
        (f"{count:,}", noun + "s" * (count != 1) + kind)
        for count, noun, kind in counts
        if count or kind == " done"
    ]


def plain(words: str) -> str:
    """As HTML. In a span each, dollar signs are not taken for mathematics."""
    return escape(inert(words)).replace("$", "<span>$</span>")


def _box(lines: Sequence[str], header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lines of HTML above a table of text, in the notebook's own colours."""
    more = [[f"and {len(rows) - _MOST_ROWS} more"]] * (len(rows) > _MOST_ROWS)
    cell = '<td style="text-align:left;padding-right:1.5em">{}</td>'.format
    cells = [[f"<b>{name}</b>" for name in header]]
    cells += [list(map(plain, row)) for row in (*rows[:_MOST_ROWS], *more)]
    table = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in cells)
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="border-left:4px solid #0072b2;'
        'padding:2px 12px;max-width:60em">'
        + "".join(f'<p style="margin:4px 0">{line}</p>' for line in lines)
        + f"<table>{table}</table>" * bool(rows)
        + "</div>"
    )


def card(name: str, status: Status) -> str:
    """A status as HTML for a notebook."""
    lines = [
        f"<b>{plain(name)}</b> · {verdict(status).text}",
        plain(summary(status)),
        " · ".join(f"<b>{figure}</b> {what}" for figure, what in facts(status)),
        *(f"Warning: {plain(warning)}" for warning in status["warnings"]),
    ]
    ranges = [
        (name, extent(ends, status["choices"].get(name))) for name, ends in status["ranges"].items()
    ]
    return _box(lines, ["parameter", "left"], ranges)


def diagnosis_card(diagnosis: Diagnosis) -> str:
    """A diagnosis as HTML for a notebook, with the worst outputs first."""
    rows = [
        (name, own["verdict"], f"{own['coverage']:.0%}" if own["levels"] else "–", own["remedy"])
        for name, own in worst_first(diagnosis)
    ]
    lines = [
        f"<b>Leave-one-out checks</b> after wave {diagnosis['wave']}",
        *(f"Warning: {plain(warning)}" for warning in diagnosis["warnings"]),
    ]
    return _box(lines, ["output", "verdict", "within 95%", "what to do"], rows)


def _closing(answer: Explanation | WhatIf) -> list[str]:
    warnings = (f"Warning: {warning}" for warning in answer["warnings"])
    return [plain(line) for line in (*answer["notes"], *warnings)]


def explanation_card(explanation: Explanation) -> str:
    """What was learned, as HTML for a notebook."""
    lines = [
        f"<b>What was learned</b> by wave {explanation['wave']}",
        *map(plain, explanation["summary"]),
        *_closing(explanation),
    ]
    rows = [(name, causes(shares)) for name, shares in explanation["importance"].items()]
    return _box(lines, ["output", "what still moves it inside the region"], rows)


def what_if_card(answer: WhatIf) -> str:
    """An answer under other tolerances, as HTML for a notebook."""
    lines = [f"<b>What if</b> · {plain(answer['summary'])}", *_closing(answer)]
    return _box(lines, ["", "today", "what if"], comparison(answer))
