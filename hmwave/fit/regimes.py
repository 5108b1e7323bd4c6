"""Runs that fall into two regimes: the sides of a cliff, or the modes of a stochastic simulator.

One regression would smear the jump between them over a wide margin, in which it could rule nothing
out. So each regime gets emulators of its own runs, and a classifier says where each occurs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from hmwave.emulate.classifier import Classifier
from hmwave.emulate.coding import Coding
from hmwave.emulate.modes import find_modes
from hmwave.problem.targets import Bands

_FEWEST_RUNS = 5  # on each side of a cliff, which its emulators need
_NEAR_RUNS = 2  # a parameter, before a cliff: fewer show too few slopes to tell it from a gap
_CLUMP = 0.4  # of the sd of the runs past a cliff: a real near side is about as wide as they are
_JUMP = 0.3  # of the range below it: a smaller gap is no trouble to a regression
_STEEPER = 2.0  # times the steepest slope between near runs, which a smooth output may reach
_PLATEAU = 0.1  # of the runs: fewer that tie do not sway a regression
_MOST_PAIRED = 1500  # runs on each side of a cliff, which bounds the memory
_SKILL = 0.25  # of the sides' variance: an edge that predicts less is not where the jump is
_MOST_SEARCHED = 4  # outputs, for modes; a split of the runs shows in most of them


@dataclass(frozen=True, eq=False)
class Split:
    """A division of the runs in two. The first regime is the one that comes nearest the targets.

    Attributes
    ----------
    columns : the outputs that differ between the regimes; the others are emulated from all runs
    in_first : whether each run is in the first regime
    classifier : the chance of the first regime
    shown_by : for modes, the output that shows them best; None for a cliff
    first_is_upper : whether that output is the higher in the first regime
    """

    columns: np.ndarray
    in_first: np.ndarray
    classifier: Classifier
    shown_by: int | None = None
    first_is_upper: bool = False

    def outputs(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each regime emulates of the outputs `y`. The rest is NaN."""
        differs = np.isin(np.arange(y.shape[1]), self.columns)
        in_second = ~self.in_first[:, None] & differs
        return np.where(in_second, np.nan, y), np.where(in_second, y, np.nan)


def _past_a_jump(y: np.ndarray, limit: float) -> np.ndarray:
    """Which values lie above a gap that starts over `limit` and dwarfs the gaps beside it."""
    ranked = np.sort(y[np.isfinite(y)])
    places = np.arange(_FEWEST_RUNS, len(ranked) - _FEWEST_RUNS + 1)
    low = ranked[places - 1]
    high = ranked[places]
    beside = (low - ranked[places - _FEWEST_RUNS]) + (ranked[places + _FEWEST_RUNS - 1] - high)
    gaps = high - low
    jumps = (low > limit) & (gaps > beside) & (gaps > _JUMP * (high - ranked[:1]))
    return y > low[jumps].min(initial=np.inf)


def _on_a_plateau(y: np.ndarray, limit: float) -> np.ndarray:
    """Which values are stuck at a ceiling above `limit`, as a flow sticks at a floor of zero.

    A regression would learn from their exact agreement that it is never wrong on their side of the
    edge, and so would be sure of an edge that it has misplaced.
    """
    given = y[np.isfinite(y)]
    stuck = y == given.max(initial=-np.inf)
    is_plateau = stuck.sum() >= max(_FEWEST_RUNS, _PLATEAU * len(given))
    return stuck & (y > limit) & is_plateau & (len(given) - stuck.sum() >= _FEWEST_RUNS)


def _is_steep(inputs: np.ndarray, y: np.ndarray, past: np.ndarray) -> bool:
    """Whether an output changes far faster across an edge than anywhere on its near side.

    If not, the gap in its values is only a gap between the runs.
    """
    near = _some(np.flatnonzero(~past & np.isfinite(y)))
    far = _some(np.flatnonzero(past))

    def steepest(others: np.ndarray) -> float:
        rises = np.abs(y[near, None] - y[others])
        return (rises / np.maximum(cdist(inputs[near], inputs[others]), 1e-9)).max(initial=0.0)

    return steepest(far) > _STEEPER * steepest(near)


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // _MOST_PAIRED]


def _separates(y: np.ndarray, past: np.ndarray) -> bool:
    """Whether the values of the runs that are `past` a cliff all lie to one side of the others."""
    near = np.ma.masked_invalid(y[~past])
    far = np.ma.masked_invalid(y[past])
    if min(near.count(), far.count()) < _FEWEST_RUNS:
        return False
    return bool(far.min() > near.max() or far.max() < near.min())


def find_cliff(x: np.ndarray, y: np.ndarray, bands: Bands, coding: Coding) -> Split | None:
    """The runs at which some target's output has jumped to values that cannot match.

    There is none unless the inputs tell which runs those are.
    """
    reach = bands.cutoff * bands.spread
    jumped = np.zeros(y.shape, dtype=bool)
    for j, values in enumerate(y.T[: len(bands)]):
        above = values, bands.upper[j] + reach[j]
        below = -values, reach[j] - bands.lower[j]
        either = _past_a_jump(*above) | _past_a_jump(*below)
        if either.any() and _is_steep(coding(x), values, either):
            jumped[:, j] = either
        jumped[:, j] |= _on_a_plateau(*above) | _on_a_plateau(*below)
    past = jumped.max(axis=1)
    if past.sum() < _FEWEST_RUNS or (~past).sum() < max(_FEWEST_RUNS, _NEAR_RUNS * x.shape[1]):
        return None
    # Seeking heaps runs on a peak. Their gap to the rest is no cliff, unless the rest are tied.
    is_clump = np.median(x[~past].std(axis=0)) < _CLUMP * np.median(x[past].std(axis=0))
    if is_clump and len(np.unique(y[jumped])) > jumped.any(axis=0).sum():
        return None
    differs = jumped.max(axis=0) | [_separates(values, past) for values in y.T]
    split = cliff_split(x, np.flatnonzero(differs), past, coding)
    return split if split.classifier.skill > _SKILL else None


def cliff_split(x: np.ndarray, columns: np.ndarray, past: np.ndarray, coding: Coding) -> Split:
    """The split at a cliff in the outputs `columns`, given whether each run is `past` it."""
    return Split(columns, ~past, Classifier(x, ~past, coding))


def find_two_modes(
    x: np.ndarray, y: np.ndarray, bands: Bands, coding: Coding, rng: np.random.Generator
) -> Split | None:
    """The clearest split of a stochastic simulator's runs, by an output that every run gave."""
    whole = np.flatnonzero(np.isfinite(y).all(axis=0))
    columns = whole[np.linspace(0, len(whole) - 1, min(len(whole), _MOST_SEARCHED)).astype(int)]
    found = {int(column): find_modes(coding(x), y[:, column], rng) for column in columns}
    clear = [(modes.gain, column, modes.upper) for column, modes in found.items() if modes]
    if not clear:
        return None
    _, column, upper = max(clear, key=lambda each: each[0])
    return modes_split(x, y, bands, coding, column, upper)


def modes_split(
    x: np.ndarray, y: np.ndarray, bands: Bands, coding: Coding, shown_by: int, upper: np.ndarray
) -> Split:
    """The split into two modes, given whether each run is in the `upper` one.

    A target that is compared with the simulator's mean keeps all runs.
    """
    differs = np.append(bands.of_run, np.ones(y.shape[1] - len(bands), dtype=bool))
    first_is_upper = _upper_is_observed(upper, y[:, : len(bands)], bands)
    in_first = upper == first_is_upper
    classifier = Classifier(x, in_first, coding, by_chance=True)
    return Split(np.flatnonzero(differs), in_first, classifier, shown_by, first_is_upper)


def _upper_is_observed(upper: np.ndarray, y: np.ndarray, bands: Bands) -> bool:
    """Whether the upper mode is the one that comes nearest the targets, or else the commoner."""
    if not bands.of_run.any():
        return bool(upper.mean() > 0.5)
    spreads = np.ma.masked_invalid(y).std(axis=0).filled(0) + bands.unit
    misses = np.nan_to_num(np.maximum(bands.beyond(y), 0) / spreads)
    worst = misses[:, bands.of_run].max(axis=1)
    return bool(np.quantile(worst[upper], 0.1) <= np.quantile(worst[~upper], 0.1))
