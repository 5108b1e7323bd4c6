"""Cliffs: where an output jumps to values that cannot match.

A regression smears a jump over a wide margin, in which it can rule nothing out. Learning only
which side a point is on places the edge far more sharply.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hmwave.emulate.classifier import Classifier, classify
from hmwave.fit.model import FittedModel
from hmwave.problem.targets import Bands

_FEWEST_RUNS = 5  # on each side
_MOST_RUNS = 300  # more would sharpen the edge, at cubic cost
_MOST_CLIFFS = 4  # each is asked about every point
_SURE = 2.3  # the normal score, a chance of 99%, from which a point counts as over the edge
_LIKELY = 0.7  # a chance of 75%, which is enough if a regression across the edge agrees


def _rough_variance(fitted: FittedModel, points: np.ndarray) -> np.ndarray:
    """Of a model's one output, on the output's own scale, by its likeliest draws."""
    return fitted.predict(points, 2).variance[:, 0]


@dataclass(frozen=True, eq=False)
class Cliff:
    """An edge past which the targets `columns` are all missed.

    `near_side` has, by level and target, each regression across the edge for which there is a model
    of the runs on the near side alone; and that model. The classifier takes points' `inputs`.
    """

    columns: np.ndarray
    classifier: Classifier
    inputs: Callable[[np.ndarray], np.ndarray]
    near_side: Mapping[tuple[int, int], FittedModel]

    def overrules(self, model: FittedModel, points: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Where a model that may misplace the jump has no say, as the near side's is surer."""
        silent = np.zeros(len(points), dtype=bool)
        near = np.flatnonzero(excess < _LIKELY / _SURE)
        if (rival := self.near_side.get((model.level, int(model.columns[0])))) and len(near):
            own, theirs = (_rough_variance(m, points[near]) for m in (model, rival))
            silent[near] = theirs < own
        return silent

    def score(self, points: np.ndarray) -> np.ndarray:
        """The normal score of the chance that each point is past the edge."""
        return self.classifier.score(self.inputs(points))

    def excess(self, points: np.ndarray) -> np.ndarray:
        """Above 1 where a point is surely over the edge. A run that it misjudged raises the bar."""
        sure = max(_SURE, -self.classifier.left_out.min())
        return np.maximum(self.score(points), 0) / sure


def _past_a_jump(y: np.ndarray, limit: float) -> np.ndarray | None:
    """Which values lie above a gap that starts over `limit` and dwarfs the gaps beside it."""
    ranked = np.sort(y)
    k = _FEWEST_RUNS
    if len(y) < 2 * k:
        return None
    low = ranked[k - 1 : -k]
    high = ranked[k : len(y) - k + 1]
    beside = (low - ranked[: len(low)]) + (ranked[2 * k - 1 :] - high)
    gaps = high - low
    jumps = (low > limit) & (gaps > beside) & (gaps > 0.3 * (high - ranked[0]))
    return y > low[jumps.argmax()] if jumps.any() else None


def _near_side(
    models: Sequence[FittedModel], columns: list[int], past: np.ndarray
) -> dict[tuple[int, int], FittedModel]:
    """`Cliff.near_side`, given the rows of the runs that are `past` the edge."""
    found: dict[tuple[int, int], FittedModel] = {}
    for column in columns:
        own = [m for m in models if m.columns.tolist() == [column] and m.trusted[0]]
        across = [m for m in own if np.isin(past, m.rows).any()]
        if clear := [m for m in own if not np.isin(past, m.rows).any()]:
            found |= {(m.level, int(column)): clear[0] for m in across}
    return found


def find_cliffs(models: Sequence[FittedModel], y: np.ndarray, bands: Bands) -> list[Cliff]:
    """The cliffs in the targets' `models` at level 0. Targets that jump at the same runs share one.

    A target that has no trusted emulator gets none, so that it rules nothing out.
    """
    trusted = [column for fitted in models for column in fitted.columns[fitted.trusted]]
    jumps: dict[bytes, tuple[FittedModel, np.ndarray, list[int]]] = {}
    for fitted in (fitted for fitted in models if fitted.level == 0):
        for column in np.intersect1d(fitted.columns, trusted).astype(int):
            values = y[fitted.rows, column]
            for sign, end in ((1, bands.upper[column]), (-1, bands.lower[column])):
                past = _past_a_jump(sign * values, sign * end + bands.cutoff * bands.spread[column])
                if past is not None:
                    key = fitted.rows.tobytes() + past.tobytes()
                    jumps.setdefault(key, (fitted, past, []))[2].append(column)
    cliffs = []
    for fitted, past, columns in sorted(jumps.values(), key=lambda j: -len(j[2]))[:_MOST_CLIFFS]:
        emulator = fitted.model.emulators[0]
        rows = np.linspace(0, len(past) - 1, min(len(past), _MOST_RUNS)).astype(int)
        # The emulator's lengths tell which parameters matter, but are too noisy to take in full.
        classifier = classify(
            emulator.inputs(emulator.x[rows]), past[rows], emulator.summary().log_lengths / 2
        )
        wrong = classifier.left_out < 0
        if (
            np.isfinite(classifier.left_out).all()
            and wrong.sum() <= min(past.sum(), (~past).sum()) / 2
        ):
            near_side = _near_side(models, columns, fitted.rows[past])
            cliffs.append(Cliff(np.array(columns), classifier, emulator.inputs, near_side))
    return cliffs
