"""The interactive page: one HTML file with its data and its scripts, and nothing to fetch."""

import json
import os
from collections.abc import Iterable
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from markupsafe import Markup

from hmwave.analyse.values import checked_outputs
from hmwave.cores import one_blas_thread
from hmwave.errors import InputError
from hmwave.report.explorer.content import Content
from hmwave.report.templates import check_destination, render
from hmwave.report.view import View
from hmwave.study.study import Study
from hmwave.tables import write_atomically


def write_page(
    study: Study, out: str | os.PathLike[str] | None, outputs: str | Iterable[str]
) -> Path:
    view = View(study)
    view.definition.need_targets("explore")
    if not find_spec("plotly"):
        raise InputError("`explore` needs Plotly: pip install 'hmwave[explore]'.")
    from plotly.offline import get_plotlyjs

    path = view.definition.folder / "explore.html" if out is None else Path(out)
    check_destination(path, "page")
    names = checked_outputs(view.definition, view.having("done"), outputs)
    with one_blas_thread():
        content = Content(view, names).as_json()
    view.progress.step("Writing the page")
    # With no "<" in it, nothing that a user has named can end the script that holds it.
    data = json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    page = render(
        "explorer/page.html",
        name=view.definition.folder.resolve().name,
        wave=view.latest_fit().wave,
        data=Markup(data),
        plotly=Markup(get_plotlyjs()),
        version=version("hmwave"),
    )
    write_atomically(path, page)
    return path
