"""The report: one HTML file, with no script and nothing to fetch."""

import os
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

from hmwave.errors import HmwaveError
from hmwave.report import (
    answer,
    card,
    density,
    evidence,
    figures,
    learned,
    maps,
    posterior,
    residuals,
    series,
)
from hmwave.report.section import UNFOLDED_ROWS, Section
from hmwave.report.templates import check_destination, render
from hmwave.report.view import View
from hmwave.study.study import Study
from hmwave.tables import write_atomically

SectionFunction = Callable[[View], Section | None]


def _posterior(view: View) -> Section | None:
    """Where nothing matches, a posterior would only lend weight to the least bad misfit."""
    return None if view.status["empty"] or view.status["conflict"] else posterior.section(view)


SECTIONS: list[SectionFunction] = [
    maps.section,
    residuals.section,
    learned.section,
    series.section,
    answer.ranges,
    answer.obstacles,
    answer.best_runs,
    evidence.region,
    _posterior,
    density.section,
    evidence.outputs,
    evidence.waves,
    evidence.checks,
    evidence.next_wave,
    evidence.suspect_runs,
    evidence.unfinished,
    evidence.definition,
]
_WITHOUT_EMULATORS = (answer.best_runs, evidence.unfinished, evidence.definition)


def write_report(
    study: Study,
    out: str | os.PathLike[str] | None,
    folder: str | os.PathLike[str] | None,
    kind: str,
) -> Path:
    """The page at `out` and, if there is a `folder`, its figures as files of that `kind`."""
    view = View(study)
    path = view.definition.folder / "report.html" if out is None else Path(out)
    check_destination(path, "report")
    if folder is not None:
        figures.prepare(Path(folder), kind)
    with figures.drawing():
        sections = list(_sections(view))
        write_atomically(path, _render(view, sections))
        if folder is not None:
            pictures = (picture for section in sections for picture in section.figures)
            figures.save(pictures, Path(folder), kind, view.progress)
    return path


def _render(view: View, sections: list[Section]) -> str:
    status = view.status
    view.progress.step("Writing the report")
    return render(
        "page.html",
        name=view.definition.folder.resolve().name,
        summary=card.summary(status),
        verdict=card.verdict(status),
        facts=card.facts(status, view.problem.emulator.noisy),
        trust=answer.trust(view),
        next_step=answer.next_step(view),
        sections=sections,
        unfolded=UNFOLDED_ROWS,
        version=version("hmwave"),
    )


def _sections(view: View) -> Iterator[Section]:
    functions = SECTIONS if view.emulated else _WITHOUT_EMULATORS
    for done, function in enumerate(functions):
        view.progress.step("Drawing the report", done, len(functions))
        try:
            if section := function(view):
                yield section
        except HmwaveError as error:
            view.progress.warn(f"A section of the report was left out. {error}")
            yield Section("A section is missing", [str(error)])
