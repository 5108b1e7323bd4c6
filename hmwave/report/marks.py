"""How runs and other points are marked, the same in every plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D

from hmwave.report.style import GREEN, GREY, INK, ORANGE, RED

Mark = dict[str, Any]
Entries = list[tuple[Artist, str]]

MANY = 300  # marks, beyond which they go into a page as pixels


def like(mark: Mark, **changes: Any) -> Mark:
    return mark | changes


DOT: Mark = {"ls": "", "marker": "o", "ms": 4.2, "mec": "white", "mew": 0.4}
_MATCH = like(DOT, marker="D", color=RED, mec=INK, mew=0.4)
FAILED = like(DOT, marker="x", ms=4.6, mec=INK, mew=1.2)
PENDING = like(DOT, mfc="none", mec=GREY, mew=0.9)
STAR = like(DOT, marker="*", ms=13, mfc=INK, mew=0.7, clip_on=False, zorder=5)
DEFAULT: Mark = {"color": GREEN, "lw": 1.3, "ls": (0, (2, 1.5)), "zorder": 4}
BAND: Mark = {"facecolor": ORANGE, "alpha": 0.25, "lw": 0, "zorder": 0}


def key(mark: Mark, text: str, **changes: Any) -> tuple[Artist, str]:
    """A legend's entry for a mark."""
    return Line2D([], [], **mark | changes), text


def size(count: int) -> float:
    """Of a dot among so many."""
    return float(np.clip(4.6 * (100 / max(count, 1)) ** 0.25, 1.8, 4.6))


def crowd(count: int) -> Mark:
    """What to change in a mark when there are so many."""
    return {"ms": size(count), "rasterized": count > MANY}


def match(matches: np.ndarray) -> Mark:
    """For the runs that match, which stand out however many others there are."""
    count = int(matches.sum())
    return like(_MATCH, ms=0.95 * size(count), rasterized=count > MANY)


def some_waves(waves: Sequence[int], most: int = 6) -> list[int]:
    """The first wave, the last, and others evenly between."""
    return [waves[i] for i in np.unique(np.linspace(0, len(waves) - 1, most).round().astype(int))]
