"""How a study behaves in a notebook: a progress bar, and cards in place of dictionaries.

IPython is no dependency. It is used only if it is what runs the program.
"""

import sys
import time
from collections.abc import Callable, Mapping
from html import escape
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

from hmwave.advice.waves import wave_line
from hmwave.progress import Progress
from hmwave.report.card import plain
from hmwave.schema import WaveEntry

_Result = TypeVar("_Result", bound=Mapping[str, Any])
_SECONDS_BETWEEN_UPDATES = 0.2  # a notebook's server drops messages that come much faster
_MOST_LINES = 12


def _shell() -> Any:
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None


def _in_a_notebook() -> bool:
    return getattr(_shell(), "kernel", None) is not None


class _Card(dict[str, Any]):
    """A dictionary that a notebook shows as a few lines. A copy or a pickle of it is plain."""

    def __init__(self, content: Mapping[str, Any], html: str) -> None:
        super().__init__(content)
        self._html = html

    def _repr_html_(self) -> str:
        return self._html

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        summary = self.get("summary") or f"<a dictionary with the keys {', '.join(self)}>"
        printer.text(summary if isinstance(summary, str) else " ".join(summary))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def shown(result: _Result, card: Callable[[_Result], str]) -> _Result:
    """The result with its `card`. Outside IPython it stays a plain dict, as YAML writers need."""
    return cast(_Result, _Card(result, card(result))) if _shell() else result


class _Page(type(Path())):  # type: ignore[misc]
    """The path of an HTML file, which a notebook shows in a frame."""

    def _repr_html_(self) -> str | None:
        if self.suffix != ".html" or not self.is_file():  # a path that was made from this one
            return None
        page = escape(self.read_text(encoding="utf-8"))
        return (
            f'<iframe srcdoc="{page}" sandbox="allow-scripts allow-downloads" '
            'style="width:100%;height:80vh;border:1px solid #dde2e7"></iframe>'
        )


def framed(page: Path) -> Path:
    """The path of a page. Outside a notebook it stays a plain one."""
    return _Page(page) if _in_a_notebook() else page


def progress() -> Progress:
    """What hears about a study's work if the user names nothing."""
    return _Bar() if _in_a_notebook() else Progress()


class _Bar(Progress):
    """One display in each cell: a line for each wave, above a bar that goes when the cell ends."""

    def __init__(self) -> None:
        self._display: Any = None
        self._lines: list[str] = []
        self._updated = 0.0

    def step(self, text: str, done: int = 0, total: int | None = None) -> None:
        if done and done != total and time.monotonic() - self._updated < _SECONDS_BETWEEN_UPDATES:
            return
        value, count = (
            (f' value="{done}" max="{total}"', f" {done:,}/{total:,}") if total else ("", "")
        )
        self._show(f"<progress{value}></progress> {plain(text)}{count}" if text else "")

    def wave(self, scores: WaveEntry) -> None:
        self.note(wave_line(scores))

    def note(self, text: str) -> None:
        self._lines = [*self._lines, text][-_MOST_LINES:]
        self._show("")

    def _show(self, bar: str) -> None:
        if not _in_a_notebook():  # the study was sent to another process
            return
        html = "".join(f"<div>{line}</div>" for line in (*map(plain, self._lines), bar) if line)
        content = {"text/html": html, "text/plain": "\n".join(self._lines)}
        self._updated = time.monotonic()
        if self._display:
            self._display.update(content, raw=True)
            return
        self._display = import_module("IPython.display").display(content, raw=True, display_id=True)
        _shell().events.register("post_run_cell", self._end_of_cell)

    def _end_of_cell(self, _result: object = None) -> None:
        self._show("")
        _shell().events.unregister("post_run_cell", self._end_of_cell)
        self._display = None
        self._lines = []
