"""What a report is made of. All text is plain: the page escapes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

UNFOLDED_ROWS = 14  # of a longer table, the page shows the first rows until asked for all


@dataclass(frozen=True)
class Badge:
    """A cell that holds a verdict, in its colour."""

    text: str
    tone: Literal["good", "caution", "failed", "neutral"] = "neutral"


@dataclass(frozen=True)
class Bars:
    """A cell that holds a small histogram, with heights from 0 to 1."""

    heights: Sequence[float]


Cell = str | float | Badge | Bars
Row = list[Cell]


@dataclass(frozen=True)
class PageTable:
    """Floats are shown to four digits."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""


@dataclass(frozen=True)
class Picture:
    """A figure, and a sentence or two on how to read it. Its `name` is that of its plot."""

    name: str
    figure: "Figure | SubFigure"
    caption: str


@dataclass(frozen=True)
class Section:
    """Paragraphs, then tables, then figures. `hmwave ...` in backquotes is set as a command."""

    title: str
    text: Sequence[str] = ()
    tables: Sequence[PageTable] = ()
    figures: Sequence[Picture] = ()
