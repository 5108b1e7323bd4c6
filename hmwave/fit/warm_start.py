"""The warm start: what a stored fit lends to the next one.

A fit is started only from what is stored, so a study that was stopped goes on as an unbroken one.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from hmwave.emulate.learning import Learned, Learner
from hmwave.fit.stored import ModelKey, StoredModel
from hmwave.scale import Scale

_GROWTH = 1.5  # the factor on the runs at which a shape is searched for again
_SOUND = 0.99  # of the variance: an emulator that predicts this much is on the right track

Search = Literal["none", "onwards", "afresh"]
"""A search keeps the earlier shape, adds to it, or also starts again from nothing."""


class Earlier(NamedTuple):
    """What one emulator learned before, on its `scale`, and how far to `search` beyond it."""

    scale: Scale
    learned: Learned
    search: Search


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The `models` of a stored fit, in the rows and columns of the new one.

    In a `hurry`, the runs have hardly grown, so nothing is learned that these models can lend.
    """

    models: dict[ModelKey, StoredModel] = field(default_factory=dict)
    hurry: bool = False

    def _usable(self, new: StoredModel, latents: int, y: np.ndarray) -> StoredModel | None:
        """The stored model of the same level and outputs, if its scale can hold the new runs."""
        old = self.models.get(new.key)
        if not old or len(old.learned) != latents or not np.array_equal(old.columns, new.columns):
            return None
        return old if old.scale.holds(y[np.ix_(new.rows, new.columns)]) else None

    def kept(self, new: StoredModel, latents: int, y: np.ndarray) -> StoredModel | None:
        """The `new` model with nothing left to learn, as after an edit to a target's sd."""
        old = self._usable(new, latents, y)
        if old and (self.hurry or np.array_equal(old.rows, new.rows)):
            return replace(old, rows=new.rows)
        return None

    def earlier(
        self, new: StoredModel, scores: np.ndarray, x: np.ndarray, y: np.ndarray, learner: Learner
    ) -> list[Earlier | None]:
        """Where the search starts for each of the `new` model's latent outputs, `scores` (n, q)."""
        old = self._usable(new, scores.shape[1], y)
        starts: list[Earlier | None] = [None] * scores.shape[1]
        if not old or learner.noisy:  # noise is learned in turn with the mean, from nothing
            return starts
        grown = int(math.log(len(old.rows), _GROWTH)) != int(math.log(len(new.rows), _GROWTH))
        for j, learned in enumerate(old.learned):
            z = old.scale.forward(scores[:, j])
            if learned.has_shape and learner.can_shape(x[new.rows], z):
                left_out = learner.process(x[new.rows], z, learned.likeliest).leave_one_out()
                sound = np.mean((left_out.mean - z) ** 2) < (1 - _SOUND) * z.var()
                starts[j] = Earlier(old.scale, learned, _search(sound, grown, len(old.columns)))
        return starts


def _search(sound: bool, grown: bool, outputs: int) -> Search:
    if sound:
        return "onwards" if grown else "none"
    # Principal components turn as runs are added, so an old one may be another function.
    return "afresh" if grown or outputs > 1 else "onwards"
