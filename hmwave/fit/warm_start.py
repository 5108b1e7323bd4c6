"""What a stored fit can lend to the next one: its hyperparameters, and points of its region.

A fit is started only from what is stored, so a study that was stopped goes on as an unbroken one.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from hmwave.emulate.learning import Learner
from hmwave.fit.stored import StoredModel, decode_models
from hmwave.fit.tasks import Earlier
from hmwave.fit.training import TrainingSet
from hmwave.problem.definition import Definition

_GROWTH = 1.5  # the factor on the runs at which a shape is searched for again
_SOUND = 0.99  # of the variance: an emulator that predicts this much is on the right track


@dataclass(frozen=True, eq=False)
class Start:
    """`recipes` by their keys, in the rows and columns of the new fit, and `points` in its cube."""

    points: np.ndarray
    recipes: dict[tuple[int, int, int], StoredModel] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        definition: Definition,
        training: TrainingSet,
        stored: tuple[dict[str, Any], bytes] | None,
    ) -> Self:
        """From what `WaveFit.encode` gave, as far as the study file and the runs still agree."""
        nothing = cls(np.empty((0, training.x.shape[1])))
        if not stored or (described := stored[0]).get("setup") != definition.setup:
            return nothing
        row_of = {run.id: row for row, run in enumerate(training.runs)}
        column_of = {mark: column for column, mark in enumerate(definition.output_marks)}
        try:
            points = np.frombuffer(stored[1], "<f8").reshape(-1, training.x.shape[1])
            recipes = [
                replace(recipe, columns=np.array([column_of[mark] for mark in marks]))
                for recipe in decode_models(described["models"], row_of)
                if column_of.keys()
                >= {*(marks := [described["outputs"][j] for j in recipe.columns])}
            ]
        except (LookupError, TypeError, ValueError):  # a fit can always be made from nothing
            return nothing
        usable = [] if definition.problem.emulator.noisy else recipes
        return cls(
            points if described["sample"][0] else nothing.points, {r.key(0): r for r in usable}
        )

    def matching(self, new: StoredModel, count: int, y: np.ndarray) -> StoredModel | None:
        """The recipe of the same level and outputs, if its scale can hold the new runs."""
        old = self.recipes.get(new.key(0))
        if old is None or len(old.learned) != count or not np.array_equal(old.columns, new.columns):
            return None
        values = (y[np.ix_(new.rows, new.columns)] - old.scale.origin) / old.scale.width
        within = (values > 0) & ((values < 1) | (old.scale.name != "logit"))
        return old if not old.scale or within.all() else None


def earlier(
    old: StoredModel, latent: int, x: np.ndarray, z: np.ndarray, rows: np.ndarray, learner: Learner
) -> Earlier:
    """How to go on from `old` with the runs `rows`: their inputs `x` and latent outputs `z`."""
    left_out = learner.build(x, z, old.learned[latent]).leave_one_out()
    sound = np.mean((left_out.mean - z) ** 2) < (1 - _SOUND) * z.var()
    stages = [math.floor(math.log(len(each), _GROWTH)) for each in (old.rows, rows)]
    search: Literal["none", "onwards", "afresh"]
    if sound:
        search = "none" if stages[0] == stages[1] else "onwards"
    else:  # principal components turn as runs are added, so an old one may be another function
        search = "onwards" if stages[0] == stages[1] and len(old.columns) == 1 else "afresh"
    return Earlier(replace(old.scale, seen=None), old.learned[latent], search)
