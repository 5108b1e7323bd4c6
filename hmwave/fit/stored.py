"""What must be stored to build a wave's models again, and its form as JSON (docs/store.md)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hmwave.emulate.learning import Learned
from hmwave.problem.summaries import Score
from hmwave.scale import Scale
from hmwave.schema import ModelJson


class ModelKey(NamedTuple):
    """What tells one model from the others of its regime: its level and its first output."""

    level: int
    column: int


class SeriesParts(NamedTuple):
    """For a `score`: its runs' `values` (runs, parts), and what each part's emulator `learned`."""

    score: Score
    values: np.ndarray
    learned: Sequence[Learned]


@dataclass(frozen=True, eq=False)
class StoredModel:
    """All that is needed, besides the runs, to build one model again.

    Attributes
    ----------
    level : 0 for all runs, and higher for ever better ones
    rows, columns : its runs and its outputs
    scale : the scale on which it emulates them
    learned : what the emulator of each latent output learned
    series : for a skill score that is emulated through its series, the parts of that
    """

    level: int
    rows: np.ndarray
    columns: np.ndarray
    scale: Scale = field(default_factory=Scale)
    learned: Sequence[Learned] = ()
    series: SeriesParts | None = None

    @property
    def key(self) -> ModelKey:
        return ModelKey(self.level, int(self.columns[0]))

    def outputs(self, y: np.ndarray) -> np.ndarray:
        """Its own part of the wave's outputs `y`, on its scale."""
        return self.scale.forward(y[np.ix_(self.rows, self.columns)])


def encode_models(models: Sequence[StoredModel], ids: np.ndarray) -> list[ModelJson]:
    """The models as JSON, with the runs by their `ids`."""
    encoded = [
        ModelJson(
            level=model.level,
            runs=ids[model.rows].tolist(),
            outputs=model.columns.tolist(),
            warp=[model.scale.origin, model.scale.width, model.scale.name] if model.scale else None,
            latent=[learned.encode() for learned in model.learned],
        )
        for model in models
    ]
    for own, parts in zip(encoded, (model.series for model in models), strict=True):
        if parts:
            learned = [part.encode() for part in parts.learned]
            own["series"] = [list(parts.score), parts.values.tolist(), learned]
    return encoded


def _scale(origin: float, width: float, name: str = "log") -> Scale:
    """A scale from its stored form, which in format 1 has no name."""
    return Scale(name, origin, width)


def _series(score: list, values: list, learned: list) -> SeriesParts:
    return SeriesParts(Score(*score), np.array(values), list(map(Learned.decode, learned)))


def decode_models(encoded: list[ModelJson], row_of: dict[int, int]) -> list[StoredModel]:
    """The models that `encode_models` was given. `row_of` has each run's row, by its id."""
    models = [
        StoredModel(
            model["level"],
            np.array([row_of[run_id] for run_id in model["runs"]]),
            np.array(model["outputs"]),
            _scale(*model["warp"]) if model["warp"] else Scale(),
            [Learned.decode(latent) for latent in model["latent"]],
            _series(*model["series"]) if "series" in model else None,
        )
        for model in encoded
    ]
    # Format 1 lists an unscaled model before each scaled one, which takes its place.
    return list({model.key: model for model in models}.values())
