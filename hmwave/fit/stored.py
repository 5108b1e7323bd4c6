"""Guarded models as the little that must be stored to build them again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hmwave.emulate.learning import Learner
from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.pca import Basis, principal_basis
from hmwave.emulate.protocol import Encoded
from hmwave.fit.model import FittedModel, guard
from hmwave.problem.scale import Scale
from hmwave.problem.targets import Bands


@dataclass(frozen=True, eq=False)
class StoredModel:
    """All that is needed, besides the runs, to build one guarded model again."""

    level: int
    rows: np.ndarray
    columns: np.ndarray
    scale: Scale = field(default_factory=Scale)
    learned: Sequence[Encoded] = ()

    def key(self, latent: int) -> tuple[int, int, int]:
        """What tells one latent output's emulator from every other of the wave."""
        return self.level, int(self.columns[0]), latent

    def outputs(self, y: np.ndarray) -> np.ndarray:
        return self.scale.forward(y[np.ix_(self.rows, self.columns)])

    def build(self, x: np.ndarray, y: np.ndarray, bands: Bands, learner: Learner) -> FittedModel:
        x = x[self.rows]
        y = self.outputs(y)
        basis = basis_of(y, len(self.learned))
        pairs = zip(basis.scores.T, self.learned, strict=True)
        emulators = [learner.build(x, scores, learned) for scores, learned in pairs]
        widening = np.ones(len(self.columns))
        unit = np.zeros(len(self.columns))
        model = OutputModel(
            self.columns, emulators, basis.vectors, basis.offset, basis.residual, widening
        )
        if self.columns[0] < len(bands):
            unit = bands[self.columns].on(self.scale).unit
            model = replace(model, of_run=bands.of_run[self.columns])
        scale = replace(self.scale, seen=(y.min(), y.max())) if self.scale else self.scale
        return replace(guard(model, self.level, self.rows, y, unit), scale=scale)


def basis_of(y: np.ndarray, count: int) -> Basis:
    """`count` principal components of several outputs, or a single output as it is."""
    if y.shape[1] > 1:
        return principal_basis(y, count)
    return Basis(y, np.ones((1, 1)), np.zeros(1), np.zeros(1))


def recipes_of(models: Sequence[FittedModel]) -> list[StoredModel]:
    return [
        StoredModel(m.level, m.rows, m.columns, m.scale, [e.encode() for e in m.model.emulators])
        for m in models
    ]


def _scale(origin: float, width: float, name: str = "log") -> Scale:
    """From its stored form, which in format 1 has no name."""
    return Scale(name, origin, width)


def encode_models(models: Sequence[FittedModel], ids: np.ndarray) -> list[dict[str, Any]]:
    """As JSON, with the runs by their `ids`."""
    return [
        {
            "level": recipe.level,
            "runs": ids[recipe.rows].tolist(),
            "outputs": recipe.columns.tolist(),
            "warp": [recipe.scale.origin, recipe.scale.width, recipe.scale.name]
            if recipe.scale
            else None,
            "latent": recipe.learned,
        }
        for recipe in recipes_of(models)
    ]


def decode_models(models: list[dict[str, Any]], row_of: dict[int, int]) -> list[StoredModel]:
    """The recipes of what `encode_models` gave. `row_of` has each run's row, by its id."""
    recipes = [
        StoredModel(
            model["level"],
            np.array([row_of[run_id] for run_id in model["runs"]]),
            np.array(model["outputs"]),
            _scale(*model["warp"]) if model["warp"] else Scale(),
            model["latent"],
        )
        for model in models
    ]
    # Format 1 lists an unscaled model before each scaled one, which takes its place.
    return list({recipe.key(0): recipe for recipe in recipes}.values())
