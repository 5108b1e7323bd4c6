"""Guarded models as the little that must be stored to build them again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hmwave.emulate.hyperparameters import Hyperparameters
from hmwave.emulate.mixture import Emulator
from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.pca import Basis, principal_basis
from hmwave.match.focus import Focus
from hmwave.match.guard import Guarded, guard
from hmwave.match.warp import Warp
from hmwave.problem.settings import EmulatorSettings
from hmwave.problem.targets import Bands


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that is needed, besides the runs, to build one guarded model again."""

    level: int
    rows: np.ndarray
    columns: np.ndarray
    warp: Warp | None = None
    hyperparameters: Sequence[Hyperparameters] = ()

    def key(self, latent: int) -> tuple[int, int, int, int]:
        return self.level, int(self.columns[0]), latent, int(self.warp is not None)

    def outputs(self, y: np.ndarray) -> np.ndarray:
        block = y[np.ix_(self.rows, self.columns)]
        return self.warp(block) if self.warp else block

    def build(
        self, x: np.ndarray, y: np.ndarray, bands: Bands, settings: EmulatorSettings
    ) -> Guarded:
        x, y = x[self.rows], self.outputs(y)
        basis = basis_of(y, len(self.hyperparameters))
        emulators = [
            Emulator(x, scores, drawn, settings.mean, settings.noisy)
            for scores, drawn in zip(basis.scores.T, self.hyperparameters, strict=True)
        ]
        ones = np.ones(len(self.columns))
        model = OutputModel(
            self.columns, emulators, basis.vectors, basis.offset, basis.residual, ones
        )
        unit = np.zeros(len(self.columns))
        if self.columns[0] < len(bands):
            own = bands[self.columns]
            unit = (self.warp.bands(own) if self.warp else own).unit
        return replace(guard(model, self.level, self.rows, y, unit), warp=self.warp)


def basis_of(y: np.ndarray, count: int) -> Basis:
    if y.shape[1] > 1:
        return principal_basis(y, count)
    return Basis(y, np.ones((1, 1)), np.zeros(1), np.zeros(1))


def recipes_of(focus: Focus) -> list[Recipe]:
    """What `rebuild` needs. A model of a logarithm follows the one that it belongs to."""
    return [
        Recipe(
            one.level,
            one.rows,
            one.model.columns,
            one.warp,
            [e.hyperparameters for e in one.model.emulators],
        )
        for plain in focus.models
        for one in filter(None, (plain, plain.logged))
    ]


def rebuild(
    recipes: Sequence[Recipe],
    x: np.ndarray,
    y: np.ndarray,
    bands: Bands,
    settings: EmulatorSettings,
) -> list[Guarded]:
    models: list[Guarded] = []
    for recipe in recipes:
        one = recipe.build(x, y, bands, settings)
        models.append(replace(models.pop(), logged=one) if recipe.warp else one)
    return models
