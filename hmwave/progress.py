"""How a study tells what it is doing."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from hmwave.errors import HmwaveWarning
from hmwave.schema import WaveEntry

_Item = TypeVar("_Item")


class Progress:
    """Hears about a study's work. This one is silent but for warnings; override what you need."""

    def step(self, text: str, done: int = 0, total: int | None = None) -> None:
        """A long step has started or moved on.

        Parameters
        ----------
        text : str
            What is being done.
        done : int
            How much of it is done.
        total : int, optional
            How much there is, if that is known.
        """

    def wave(self, scores: WaveEntry) -> None:
        """A wave has been scored.

        Parameters
        ----------
        scores : dict
            Its entry in the `waves` of `Study.status`.
        """

    def note(self, text: str) -> None:
        """Something happened that needs no action.

        Parameters
        ----------
        text : str
            The message.
        """

    def warn(self, text: str) -> None:
        """The work goes on, but the user should know this.

        Parameters
        ----------
        text : str
            The message.
        """
        warnings.warn(text, HmwaveWarning, stacklevel=2)


# So that the statistics can say how far they are without being handed a `Progress` through every
# call. Nothing reads it but `advance`, so no result depends on it.
_STEP: ContextVar[tuple[Progress, str] | None] = ContextVar("step", default=None)


@contextmanager
def working_on(progress: Progress, text: str) -> Iterator[None]:
    """A step, whose stages `progress` hears of as they `advance`."""
    progress.step(text)
    token = _STEP.set((progress, text))
    try:
        yield
    finally:
        _STEP.reset(token)


def advance(stage: str, done: int, total: int | None = None) -> None:
    """Say how far a stage of the present step is. Outside any step it does nothing."""
    if step := _STEP.get():
        progress, text = step
        progress.step(f"{text} ({stage})" if stage else text, done, total)


def tracked(items: Iterable[_Item], stage: str, total: int) -> Iterator[_Item]:
    """The items, with an `advance` once each has been dealt with."""
    for done, item in enumerate(items, start=1):
        yield item
        advance(stage, done, total)
