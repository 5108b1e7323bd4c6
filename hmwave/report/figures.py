"""Figures as files of their own, for a paper."""

import io
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.cores import one_blas_thread
from hmwave.errors import InputError
from hmwave.progress import Progress
from hmwave.report.section import Picture
from hmwave.study.study import make_folder
from hmwave.tables import write_atomically

# Text stays text, so the browser draws names in any script with its own fonts.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "hmwave", "savefig.dpi": 170}
# Without dates, the same study gives the same files.
_METADATA = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}
# Journals refuse Type 3 fonts, and ask for 300 dots an inch in the parts that are pixels.
_FOR_PRINT: dict[Any, Any] = {"pdf.fonttype": 42, "savefig.dpi": 300}


def prepare(folder: Path, kind: str) -> None:
    """Make the folder, so that a bad one is refused before the work rather than after it."""
    if kind not in _METADATA:
        raise InputError(f"Figures are saved as 'png', 'pdf' or 'svg', not as {kind!r}.")
    make_folder(folder)
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder} is read-only. Choose another folder for the figures.")


@contextmanager
def drawing() -> Iterator[None]:
    """So that the figures are the same whatever the user's matplotlib settings."""
    with (
        matplotlib.style.context(["default", _SVG]),
        warnings.catch_warnings(),
        one_blas_thread(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _write(figure: Figure, path: Path) -> None:
    kind = path.suffix[1:].lower()
    file = io.BytesIO()
    with matplotlib.rc_context(_FOR_PRINT):
        figure.savefig(file, format=kind, metadata=_METADATA.get(kind))
    write_atomically(path, file.getvalue())


def write_figure(draw: Callable[[], Axes | Figure], path: Path) -> None:
    """One plot, as the kind of file that the path's ending names."""
    with drawing():
        _write(draw().figure.figure, path)


def save(pictures: Iterable[Picture], folder: Path, kind: str, progress: Progress) -> None:
    """A file for each, named after its plot, and their captions in captions.txt."""
    named = {f"{picture.name}.{kind}": picture for picture in pictures}
    for done, (name, picture) in enumerate(named.items()):
        progress.step("Saving the figures", done, len(named))
        _write(picture.figure.figure, folder / name)
    captions = (f"{name}: {picture.caption}\n" for name, picture in named.items())
    write_atomically(folder / "captions.txt", "\n".join(captions))
    if not named:
        progress.warn("There are no figures yet, as the study has too few runs to emulate.")
