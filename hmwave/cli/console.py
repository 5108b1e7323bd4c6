"""Progress on standard error: a live bar on a terminal, and occasional lines in a log."""

import sys
import time
from typing import Any

import click

from hmwave.advice.waves import wave_line
from hmwave.cli.layout import wrapped
from hmwave.progress import Progress
from hmwave.schema import WaveEntry
from hmwave.tables import inert

_SECONDS_BETWEEN_LINES = 2, 10  # in a log: before a step's first line, and between its later ones


class Console(Progress):
    def __init__(self) -> None:
        self._bar: Any = None
        self._text = ""
        self._logged = ""
        self._last_line = time.monotonic()

    def step(self, text: str, done: int = 0, total: int | None = None) -> None:
        """An empty text clears the bar."""
        if self._bar and (text != self._text or total != self._bar.tasks[0].total):
            self._bar.stop()
            self._bar = None
        fresh = text != self._text
        self._text = text
        if not text:
            return
        count = f" {done:,}/{total:,}" if total else f" {done:,}" * bool(done)
        if sys.stderr.isatty() or self._bar:
            self._bar = self._bar or _live_bar(text, total)
            self._bar.update(self._bar.task_ids[0], completed=done, count=count)
            return
        step = text.partition(" (")[0]
        waited = time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES[step == self._logged]
        if (fresh and total and not done) or (waited and done):
            self._logged = step
            self.note(f"{text}{count}")

    def wave(self, scores: WaveEntry) -> None:
        self.note(wave_line(scores))

    def note(self, text: str) -> None:
        self._last_line = time.monotonic()
        text = wrapped(text) if sys.stderr.isatty() else text  # a log keeps a line a message
        if self._bar:
            self._bar.console.out(inert(text), highlight=False)
        else:
            click.echo(inert(text), err=True)

    def warn(self, text: str) -> None:
        self.note(f"Warning: {text}")


def _live_bar(text: str, total: int | None) -> Any:
    from rich import console, progress

    columns = [progress.SpinnerColumn(), progress.TextColumn("{task.description}", markup=False)]
    if total:
        columns += [progress.BarColumn()]
    bar = progress.Progress(
        *columns,
        progress.TextColumn("{task.fields[count]}"),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )
    bar.add_task(inert(text), total=total, count="")
    bar.start()
    return bar
