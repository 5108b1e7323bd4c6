"""A study file with all that it refers to."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.base import Settings
from hmwave.problem.field import FieldData
from hmwave.problem.goal import Goal
from hmwave.problem.problem import Problem
from hmwave.problem.series_targets import Observed
from hmwave.schema import Scores

FILE = "study.toml"


def _meaning(settings: Settings) -> dict[str, object]:
    """The keys that a fit depends on. The sd of repeated normal readings says all that they do."""
    keys = settings.model_dump(exclude={"units", "default"}, exclude_defaults=True)
    if "distribution" not in keys:
        keys.pop("repeats", None)
    return keys


@dataclass(frozen=True, eq=False)
class Definition:
    """The study file in `folder`, its goal, and the tables that it names.

    `covariance` is that of the targets' errors in their own units, discrepancies included.
    `listed_series` are under `outputs` in the file, and left out of the problem's.
    `observed` says how each series target was read, and `refusals` why some were left out.
    """

    folder: Path
    problem: Problem
    goal: Goal
    covariance: np.ndarray | None = None
    field: FieldData | None = None
    listed_series: tuple[str, ...] = ()
    observed: Mapping[str, Observed] = dataclasses.field(default_factory=dict)
    refusals: tuple[str, ...] = ()

    @cached_property
    def emulated_covariance(self) -> np.ndarray | None:
        """The covariance on the scales that the targets' transforms give."""
        if self.covariance is None:
            return None
        slopes = [t.scale.slope(np.array(t.ends[0])) for t in self.problem.targets.values()]
        return self.covariance * np.outer(slopes, slopes)

    @cached_property
    def digest(self) -> str:
        """Of all that the emulators and the region depend on, other than the runs."""
        problem = self.problem
        named = problem.parameters | problem.controls | problem.targets
        rules = {"cutoff", "nth", "rule", "probability", "focus"}
        parts = [
            problem.seed,
            problem.output_names,
            {name: _meaning(settings) for name, settings in named.items()},
            problem.emulator.model_dump(exclude_defaults=True),
            problem.waves.model_dump(include=rules, exclude_defaults=True),
        ]
        parts += [*problem.constraints, *problem.missing]
        parts += [[name, own.digest] for name, own in (problem.grids | problem.derived).items()]
        parts += [problem.simulator.index] * (problem.simulator.index is not None)
        # Format 1's fits of noisy simulators understate the noise, so they are made again.
        parts += ["uneven noise"] * problem.emulator.noisy
        digest = hashlib.sha256(json.dumps(parts).encode())
        if self.emulated_covariance is not None:
            digest.update(self.emulated_covariance.tobytes())
        return digest.hexdigest()[:16]

    @cached_property
    def setup(self) -> str:
        """A digest of what hyperparameters are relative to: the cube, and the kind of emulator."""
        problem = self.problem
        inputs = problem.parameters | problem.controls
        parts = [
            {name: _meaning(settings) for name, settings in inputs.items()},
            problem.emulator.model_dump(exclude_defaults=True),
            [problem.seed, problem.waves.focus, problem.missing],
        ]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]

    @cached_property
    def output_marks(self) -> list[str]:
        """For each output, what its scale is chosen for: all of a target but its errors."""
        targets = self.problem.targets
        # Stored fits call the default "none", and so an explicit "none" is "own".
        marks = {
            name: f"{name} {'own' if target.transform == 'none' else target.scale.name} "
            f"{target.ends}"
            for name, target in targets.items()
        }
        formulas = {name: f" = {own.digest}" for name, own in self.problem.derived.items()}
        return [
            marks.get(name, name) + formulas.get(name.partition("[")[0], "")
            for name in self.problem.output_names
        ]

    @property
    def rules(self) -> str:
        """What a wave's scores depend on besides its fit. The number rises when they change."""
        return json.dumps([1, self.goal.may_end_empty, self.problem.simulator.table])

    def lacks_verdict_on_default(self, scores: Scores) -> bool:
        """Whether a wave's scores are from before the parameters' defaults were as they are."""
        defaults = self.problem.inputs.defaults
        judged = scores["default"]["setting"] if "default" in scores else None
        return bool(defaults) and self.goal.has_region and judged != defaults

    def need_targets(self, command: str, field_will_do: bool = False) -> None:
        """Refuse a command that the study has no observations for."""
        if not (self.goal.has_posterior if field_will_do else self.goal.has_region):
            raise InputError(
                f"`{command}` needs targets, and this study has none. Add [targets] to "
                f"{self.folder / FILE}, or use `hmwave {self.goal.command}` or `hmwave predict`."
            )
