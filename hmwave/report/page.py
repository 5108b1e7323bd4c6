"""The report: one HTML file, with no script and nothing to fetch."""

import base64
import io
import os
import re
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

import jinja2
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from hmwave.errors import HmwaveError, InputError
from hmwave.report import (
    answer,
    card,
    density,
    evidence,
    figures,
    maps,
    posterior,
    residuals,
    series,
)
from hmwave.report.section import UNFOLDED_ROWS, Badge, Bars, Cell, Section
from hmwave.report.style import number
from hmwave.report.view import View
from hmwave.study import database, studyfile
from hmwave.study.study import Study
from hmwave.tables import inert, write_atomically

SectionFunction = Callable[[View], Section | None]


def _posterior(view: View) -> Section | None:
    """Where nothing matches, a posterior would only lend weight to the least bad misfit."""
    return None if view.status["empty"] or view.status["conflict"] else posterior.section(view)


SECTIONS: list[SectionFunction] = [
    maps.section,
    residuals.section,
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

_COMMAND = re.compile(r"`(hmwave [^`]*)`")


def write_report(
    study: Study,
    out: str | os.PathLike[str] | None,
    folder: str | os.PathLike[str] | None,
    kind: str,
) -> Path:
    """The page at `out` and, if there is a `folder`, its figures as files of that `kind`."""
    view = View(study)
    path = view.definition.folder / "report.html" if out is None else Path(out)
    _check_destination(path)
    if folder is not None:
        figures.prepare(Path(folder), kind)
    with figures.drawing():
        sections = list(_sections(view))
        write_atomically(path, _render(view, sections))
        if folder is not None:
            pictures = (picture for section in sections for picture in section.figures)
            figures.save(pictures, Path(folder), kind, view.progress)
    return path


def _check_destination(path: Path) -> None:
    """Before the work, rather than after it."""
    target = path.resolve()
    if target.name in (studyfile.FILE, database.FILE) and target.exists():
        raise InputError(f"{path} is part of a study. Choose another name for the report.")
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write the report to {path}. Name a file in a folder that exists.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise HmwaveError(
            f"Cannot write {path}: the file or its folder is read-only. "
            "Write the report elsewhere, with --out or `out`."
        )


def _render(view: View, sections: list[Section]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hmwave.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: inert(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(prose=_prose, image=_image, cell=_cell)
    environment.tests.update(
        badge=lambda v: isinstance(v, Badge), bars=lambda v: isinstance(v, Bars)
    )
    status = view.status
    view.progress.step("Writing the report")
    return environment.get_template("page.html").render(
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


def _prose(text: str) -> Markup:
    return Markup(_COMMAND.sub(r"<code>\1</code>", str(escape(inert(text)))))


def _cell(value: Cell) -> str:
    return number(value) if isinstance(value, float) else str(value)


def _image(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
