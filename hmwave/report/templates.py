"""What the report and the interactive page share: their templates' filters, and where they go."""

import base64
import io
import os
import re
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from hmwave.errors import HmwaveError, InputError
from hmwave.report.section import Badge, Bars, Cell
from hmwave.report.style import number
from hmwave.study import database, studyfile
from hmwave.tables import inert

_COMMAND = re.compile(r"`(hmwave [^`]*)`")


def check_destination(path: Path, noun: str) -> None:
    """Before the work, rather than after it."""
    target = path.resolve()
    if target.name in (studyfile.FILE, database.FILE) and target.exists():
        raise InputError(f"{path} is part of a study. Choose another name for the {noun}.")
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write the {noun} to {path}. Name a file in a folder that exists.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise HmwaveError(
            f"Cannot write {path}: the file or its folder is read-only. "
            f"Write the {noun} elsewhere, with --out or `out`."
        )


def render(template: str, **values: Any) -> str:
    """A template of this package. All text is escaped, unless it is `Markup`."""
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
    return environment.get_template(template).render(**values)


def _prose(text: str) -> Markup:
    return Markup(_COMMAND.sub(r"<code>\1</code>", str(escape(inert(text)))))


def _cell(value: Cell) -> str:
    return number(value) if isinstance(value, float) else str(value)


def _image(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
