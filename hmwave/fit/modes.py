"""A wave's emulators where runs split in two: one set a mode, and the chance of each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, logit

from hmwave.emulate.coding import Coding
from hmwave.emulate.modes import find_split, log_odds
from hmwave.emulate.surface import Surface
from hmwave.problem.targets import Bands

if TYPE_CHECKING:
    from hmwave.fit.predictive import Predictive

REAL_CHANCE = 0.05  # of a mode, below which its matching keeps no point
_DOUBT = 1.5  # sds of the log odds that count in a point's favour
# Where no run showed a mode, Laplace's sd is huge, though the odds can only be lower than fitted.
_MOST_DOUBT = 1.5
_MOST_SEARCHED = 4  # outputs; a split of the runs shows in most of them


@dataclass(frozen=True, eq=False)
class Labels:
    """The output `column` that shows a split best, and whether each run is in its `upper` mode."""

    column: int
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class Mode:
    """One of the two modes of `labels`: the `upper` one or not. `odds` are those of the upper."""

    labels: Labels
    upper: bool
    odds: Surface
    coding: Coding

    @property
    def runs(self) -> np.ndarray:
        """Whether each run is in it."""
        return self.labels.upper == self.upper

    def log_odds(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their mean and sd."""
        mean, sd = self.odds(self.coding(points))
        return mean if self.upper else -mean, sd

    def chance(self, points: np.ndarray) -> np.ndarray:
        """That a run at each point falls in it (MacKay 1992, for the doubt in the odds)."""
        mean, sd = self.log_odds(points)
        return expit(mean / np.sqrt(1 + np.pi * sd**2 / 8))

    def shortfall(self, points: np.ndarray, doubt: float = 1.0) -> np.ndarray:
        """How far the log odds surely are below a real chance; 0 where there may be one."""
        mean, sd = self.log_odds(points)
        return np.maximum(
            logit(REAL_CHANCE) - mean - doubt * np.minimum(_DOUBT * sd, _MOST_DOUBT), 0
        )


def find_labels(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Labels | None:
    """The clearest split of the runs, by an output that every run gave."""
    whole = np.flatnonzero(np.isfinite(y).all(axis=0))
    columns = whole[np.linspace(0, len(whole) - 1, min(len(whole), _MOST_SEARCHED)).astype(int)]
    splits = [(split, int(j)) for j in columns if (split := find_split(x, y[:, j], rng))]
    if not splits:
        return None
    split, column = max(splits, key=lambda pair: pair[0].gain)
    return Labels(column, split.upper)


def _observed(labels: Labels, y: np.ndarray, bands: Bands) -> bool:
    """Whether the upper mode is the one that comes nearest the targets, or else the commoner."""
    if not bands.of_run.any():
        return bool(labels.upper.mean() > 0.5)
    spreads = np.ma.masked_invalid(y[:, : len(bands)]).std(axis=0).filled(0) + bands.unit
    misses = np.nan_to_num(np.maximum(bands.beyond(y[:, : len(bands)]), 0) / spreads)
    worst = misses[:, bands.of_run].max(axis=1)
    return bool(np.quantile(worst[labels.upper], 0.1) <= np.quantile(worst[~labels.upper], 0.1))


def by_modes(
    labels: Labels | None,
    coding: Coding,
    x: np.ndarray,
    y: np.ndarray,
    bands: Bands,
    focus_of: Callable[[np.ndarray, int], "Predictive"],
) -> "Predictive":
    """The observed mode's emulators, with the other's inside.

    `focus_of` gives the first or second mode's, from outputs that are NaN for the runs outside it.
    A target that is compared with the simulator's mean keeps all runs.
    """
    if labels is None:
        return focus_of(y, 0)
    odds = log_odds(coding(x), labels.upper)
    first = _observed(labels, y, bands)
    split = np.append(bands.of_run, np.ones(y.shape[1] - len(bands), dtype=bool))
    modes = Mode(labels, first, odds, coding), Mode(labels, not first, odds, coding)
    observed, other = (
        replace(focus_of(np.where(~mode.runs[:, None] & split, np.nan, y), i), mode=mode)
        for i, mode in enumerate(modes)
    )
    return replace(observed, other=other)
