"""Everything that a study file says."""

from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from hmwave.errors import suggest
from hmwave.problem.base import Settings
from hmwave.problem.parameters import Parameter, Space
from hmwave.problem.scale import Scale, Scales
from hmwave.problem.settings import EmulatorSettings, ErrorSettings, FieldSettings, WaveSettings
from hmwave.problem.simulator import SimulatorSettings
from hmwave.problem.targets import Target

MAX_PARAMETERS = 200
MAX_OUTPUTS = 5_000
RESERVED_NAMES = ("run", "wave", "status")  # columns of the tables of runs
# Each has a random stream of its own. Add to the end, as a purpose's place is part of its seed.
_PURPOSES = (
    "first",
    "fit",
    "region",
    "failures",
    "choose",
    "sample",
    "diagnose",
    "calibrate",
    "density",
    "claims",
    "modes",
)


class Problem(Settings):
    """A study file, checked. Its derived lists fix the order of every array's columns."""

    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    outputs: tuple[str, ...] = ()
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    controls: dict[str, Parameter] = Field(default_factory=dict)
    targets: dict[str, Target] = Field(default_factory=dict)
    field: FieldSettings | None = None
    errors: ErrorSettings = ErrorSettings.model_construct()
    simulator: SimulatorSettings = SimulatorSettings.model_construct()
    waves: WaveSettings = WaveSettings.model_construct()
    emulator: EmulatorSettings = EmulatorSettings.model_construct()

    @model_validator(mode="before")
    @classmethod
    def _replicates_are_noisy(cls, given: Any) -> Any:
        waves, emulator = given.get("waves"), given.get("emulator", {})
        if isinstance(waves, dict) and "replicates" in waves and isinstance(emulator, dict):
            return given | {"emulator": {"noisy": True} | emulator}
        return given

    @model_validator(mode="after")
    def _replicable(self) -> Self:
        if self.waves.replicates and not self.emulator.noisy:
            raise ValueError(
                "waves.replicates: runs of a deterministic simulator are all alike. Remove it, or "
                "remove noisy = false."
            )
        if self.waves.replicates and self.simulator.table:
            raise ValueError("waves.replicates: a table's rows cannot be run again. Remove it.")
        if self.waves.replicates and "seed" in {
            *self.parameters,
            *self.controls,
            *self.output_names,
        }:
            raise ValueError(
                "waves.replicates: each run then has a 'seed' of its own, so no parameter or "
                "output may have that name. Remove it or rename it."
            )
        return self

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.parameters:
            raise ValueError("parameters: there are none. Add [parameters], as in x = [0, 1].")
        if not self.output_names:
            raise ValueError(
                "targets: there are none. Add [targets], as in y = { value = 1, sd = 0.1 }, "
                "or list `outputs` to emulate without a target."
            )
        for key, count, most in (
            ("parameters", len(self.parameters) + len(self.controls), MAX_PARAMETERS),
            ("targets", len(self.output_names), MAX_OUTPUTS),
        ):
            if count > most:
                raise ValueError(f"{key}: {count:,} is more than the limit of {most:,}.")
        if bool(self.controls) != bool(self.field):
            raise ValueError("controls: [controls] and [field] go together. Add the missing one.")
        if self.field and self.targets:
            raise ValueError("targets: the [field] table holds the observations. Remove [targets].")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.waves.nth != "auto" and self.waves.nth > max(len(self.targets), 1):
            raise ValueError(
                f"waves.nth: {self.waves.nth} is above the number of targets, {len(self.targets)}."
                " Lower it."
            )
        if (self.errors.covariance or self.errors.estimate) and (
            not self.targets or any(target.value is None for target in self.targets.values())
        ):
            raise ValueError("errors: a covariance needs targets, each with a value.")
        if (places := self.errors.locations) is not None:
            for name in [*places, *self.targets]:
                if name not in places or name not in self.targets:
                    hint = suggest(name, set(places).symmetric_difference(self.targets) - {name})
                    raise ValueError(
                        f"errors.locations: give one for each target, but '{name}' is in only "
                        f"one of the two lists.{hint}"
                    )
            if len({len(p) if isinstance(p, tuple) else 1 for p in places.values()} - {0}) != 1:
                raise ValueError("errors.locations: each needs the same number of coordinates.")
        return self

    @cached_property
    def inputs(self) -> Space:
        """What the simulator takes: the parameters, then any control variables."""
        return Space(self.parameters | self.controls)

    @cached_property
    def output_names(self) -> list[str]:
        """Every emulated output, those with targets first."""
        measured = [self.field.output] if self.field else []
        return list(dict.fromkeys([*self.targets, *measured, *self.outputs]))

    @cached_property
    def scales(self) -> Scales:
        """The scale of each emulated output, from its target's `transform`."""
        return Scales(
            self.targets[n].scale if n in self.targets else Scale() for n in self.output_names
        )

    @property
    def required_outputs(self) -> list[str]:
        """A run that gives none of these has failed."""
        return [self.field.output] if self.field else list(self.targets) or self.output_names

    @property
    def nth(self) -> int:
        return self.waves.rank(len(self.targets))

    def stream(self, wave: int, purpose: str) -> tuple[int, int, int]:
        """The seed of one piece of work, which is the same however often a study was restarted."""
        return self.seed, wave, _PURPOSES.index(purpose)

    def rng(self, wave: int, purpose: str) -> np.random.Generator:
        return np.random.default_rng(self.stream(wave, purpose))

    def wave_size(self, wave: int) -> int:
        if wave == 1:
            return self.waves.initial or 10 * self.inputs.dimension
        return self.waves.size or 5 * self.inputs.dimension
