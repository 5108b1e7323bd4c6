"""Everything that a study file says."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, InstanceOf, WithJsonSchema, model_validator

from hmwave.errors import suggest
from hmwave.problem.arrays import ArrayTarget, arrays_of
from hmwave.problem.base import Settings
from hmwave.problem.constraints import Constraint
from hmwave.problem.derived import Formula, formulas
from hmwave.problem.grid_targets import Component, GridTarget, joint_name
from hmwave.problem.missing import NoValue
from hmwave.problem.parameters import Parameter
from hmwave.problem.series import Wanted, wanted_points
from hmwave.problem.series_targets import SeriesTargets
from hmwave.problem.settings import EmulatorSettings, ErrorSettings, FieldSettings, WaveSettings
from hmwave.problem.simulator import SimulatorSettings
from hmwave.problem.space import Space
from hmwave.problem.targets import Target
from hmwave.scale import Scale, Scales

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
    "forecast",
    "extent",
    "tails",
    "residuals",
    "explain",
    "default",
    "without each",
)


class Problem(Settings):
    """A study file, checked. Its derived lists fix the order of every array's columns."""

    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    outputs: tuple[str, ...] = ()
    constraints: tuple[str, ...] = ()
    missing: tuple[Annotated[float, Field(strict=True, allow_inf_nan=False)], ...] = ()
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    controls: dict[str, Parameter] = Field(default_factory=dict)
    targets: dict[str, Target] = Field(default_factory=dict)
    derived: dict[str, Annotated[InstanceOf[Formula], WithJsonSchema({"type": "string"})]] = Field(
        default_factory=dict
    )
    field: FieldSettings | None = None
    errors: ErrorSettings = ErrorSettings.model_construct()
    simulator: SimulatorSettings = SimulatorSettings.model_construct()
    waves: WaveSettings = WaveSettings.model_construct()
    emulator: EmulatorSettings = EmulatorSettings.model_construct()

    @model_validator(mode="before")
    @classmethod
    def _replicates_are_noisy(cls, given: Any) -> Any:
        waves = given.get("waves")
        emulator = given.get("emulator", {})
        if isinstance(waves, dict) and "replicates" in waves and isinstance(emulator, dict):
            return given | {"emulator": {"noisy": True} | emulator}
        return given

    @model_validator(mode="before")
    @classmethod
    def _series_as_points(cls, given: Any) -> Any:
        for key in ("constraints", "missing"):  # one may be given bare
            if isinstance(given.get(key), str | int | float):
                given = given | {key: [given[key]]}
        given = given | {"derived": formulas(given.get("derived", {}), (), None)}
        if not isinstance(given.get("targets"), dict):
            return given
        return given | {"targets": SeriesTargets(given["targets"], NoValue.of(given)).targets}

    @model_validator(mode="after")
    def _replicable(self) -> Self:
        if not self.waves.replicates:
            return self
        if not self.emulator.noisy:
            raise ValueError(
                "waves.replicates: runs of a deterministic simulator are all alike. Remove it, or "
                "remove noisy = false."
            )
        if self.simulator.table:
            raise ValueError("waves.replicates: a table's rows cannot be run again. Remove it.")
        if "seed" in {*self.parameters, *self.controls, *self.output_names}:
            raise ValueError(
                "waves.replicates: each run then has a 'seed' of its own, so no parameter or "
                "output may have that name. Remove it or rename it."
            )
        return self

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.parameters:
            raise ValueError("parameters: there are none. Add [parameters], as in x = [0, 1].")
        if all(parameter.value is not None for parameter in self.parameters.values()):
            raise ValueError("parameters: all are fixed. Give one a range, as in x = [0, 1].")
        for name, control in self.controls.items():
            if control.choices or control.value is not None:
                raise ValueError(f"controls.{name}: a control needs a range of numbers. Give one.")
            if control.default is not None:
                raise ValueError(f"controls.{name}: only a parameter has a default. Remove it.")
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
                raise ValueError(
                    f"{key}: {count:,} is more than the limit of {most:,}."
                    + " Each observation of a series counts, so thin or average a long one. Those"
                    " in a NetCDF file may be more." * (key == "targets")
                )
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
        if self.errors.covariance or self.errors.estimate:
            if not self.targets or any(target.value is None for target in self.targets.values()):
                raise ValueError("errors: a covariance needs targets, each with a value.")
            if any(target.lopsided for target in self.targets.values()):
                raise ValueError(
                    "errors: a covariance needs the same sd below and above. Give one."
                )
        for name in (name for name, target in self.targets.items() if target.period):
            if not name.endswith("]"):
                raise ValueError(
                    f"targets.{name}: `period` is for a series. Give `at` or `file`, or remove it."
                )
        _ = self.parsed_constraints  # whether they leave a point is not asked until one is needed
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

    @model_validator(mode="after")
    def _error_models(self) -> Self:
        modelled = {name: own for name, own in self.targets.items() if own.has_error_model}
        if self.grids and (self.errors.covariance or self.errors.estimate):
            raise ValueError("errors: a grid has an error model of its own. Remove [errors].")
        if modelled and (self.errors.covariance or self.errors.estimate):
            raise ValueError(
                f"errors: '{next(iter(modelled))}' has an error model of its own, by `length`, "
                "`distribution` or an estimated discrepancy. Remove that, or [errors]."
            )
        in_series = {
            column
            for array in (self.arrays if modelled else ())
            for column in (*array.columns.tolist(), *array.intervals)
            if array.name
        }
        for column, (name, target) in enumerate(self.targets.items()):
            if target.is_estimated and column not in in_series:
                raise ValueError(
                    f"targets.{name}: a discrepancy cannot be learned from a single number or from "
                    "intervals, as a change in the parameters would explain the miss as well. "
                    "State its size, or leave it out: if targets then conflict, `hmwave status` "
                    "shows the trade between their discrepancies."
                )
            if target.length and not name.endswith("]"):
                raise ValueError(
                    f"targets.{name}: `length` is for a series. Give `at` or `file`, or remove it."
                )
        return self

    @cached_property
    def arrays(self) -> list[ArrayTarget]:
        """The targets that share an error model. With [errors], that table has the only one."""
        if self.errors.covariance or self.errors.estimate:
            return []
        return arrays_of(self.targets, self.points, self.emulator.noisy)

    @property
    def has_series(self) -> bool:
        """Whether some series or grid is checked or tested as a whole."""
        return bool(self.points or self.grids) and any(array.name for array in self.arrays)

    @cached_property
    def components(self) -> list[str]:
        """The targets that stand for the grids."""
        return [name for name, target in self.targets.items() if isinstance(target, Component)]

    @property
    def target_count(self) -> int:
        """With each grid as one."""
        return len(self.targets) - len(self.components) + len(self.grids)

    def as_stated(self, outputs: Sequence[str]) -> list[str]:
        """Some outputs' names, with those of the grids in place of any of their components."""
        plain = [name for name in outputs if name not in self.components]
        return plain if len(plain) == len(outputs) else [*plain, *self.grids]

    @cached_property
    def component_columns(self) -> list[int]:
        return [column for column, name in enumerate(self.targets) if name in self.components]

    @property
    def later_components(self) -> list[int]:
        """The columns of all but the first. Their emulators often fail, and harmlessly."""
        return self.component_columns[1:]

    @cached_property
    def grids(self) -> dict[str, GridTarget]:
        """The targets that are grids, by their outputs' names."""
        every = (own.grids for own in self.targets.values() if isinstance(own, Component))
        return {grid.name: grid for grid in next(every, ())}

    @cached_property
    def tested_as(self) -> list[str]:
        """For each target its own name, or its series' if that is tested as a whole."""
        names = list(self.targets)
        for array in self.arrays if any(t.has_error_model for t in self.targets.values()) else ():
            # Noise joins each reading's own band, which is then no mere screen.
            if array.is_of_grids or (array.is_joint and not self.emulator.noisy):
                for column in array.columns.tolist():
                    names[column] = array.name
        return names

    @cached_property
    def stated_targets(self) -> dict[str, list[int]]:
        """The columns of each target as the study file names it. The grids together are one."""
        series = {point: name for name, own in self.points.items() for point in own.names}
        series |= dict.fromkeys(self.components, joint_name(list(self.grids.values())))
        columns: dict[str, list[int]] = {}
        for column, name in enumerate(self.targets):
            columns.setdefault(series.get(name, name), []).append(column)
        return columns

    @cached_property
    def parsed_constraints(self) -> list[Constraint]:
        try:
            parsed = [
                Constraint(text, self.parameters | self.controls) for text in self.constraints
            ]
        except ValueError as error:
            raise ValueError(f"constraints: {error}") from None
        for constraint in parsed:
            for name in sorted(constraint.used):
                given = self.parameters.get(name)
                if given is None or given.choices or isinstance(given.value, str):
                    raise ValueError(
                        f"constraints: {constraint.text!r} names '{name}', which is a control or "
                        "has choices. Constrain only parameters that are numbers."
                    )
        return parsed

    @cached_property
    def no_value(self) -> NoValue:
        return NoValue(self.missing)

    @cached_property
    def may_lack_all(self) -> bool:
        """Whether a run that gives no target a value has missed them all, and not failed."""
        return {target.undefined for target in self.targets.values()} == {"miss"}

    @cached_property
    def points(self) -> dict[str, Wanted]:
        """By series, the emulated outputs that are points of it."""
        periods = {name: target.period for name, target in self.targets.items()}
        offsets = {
            n: 3600 * target.utc_offset for n, target in self.targets.items() if target.utc_offset
        }
        return wanted_points(self.output_names, periods, offsets)

    @property
    def reading(self) -> dict[str, Any]:
        """How to read the simulator's results, as arguments of `ReadOptions`."""
        axes = {name: own.groups[0].axis for name, own in self.points.items()}
        observed = {name: axis.at.tolist() for name, axis in axes.items() if axis.kind == "numbers"}
        # Whole numbers from 1000 to 9999 may be years, which meet either kind of index.
        may_be_years = any(
            all(999 < at < 10_000 and not at % 1 for at in own) for own in observed.values()
        )
        has_period = any(target.period for target in self.targets.values())
        dated = None
        if axes and not observed:
            dated = True
        elif axes and len(observed) == len(axes) and not (may_be_years or has_period):
            dated = False
        stated = self.simulator.model_dump(include={"index", "date_format", "decimal", "where"})
        grids = {name: 0 for name in self.possible_arrays if name not in self.points}
        grids |= {name: len(own.observed.axes) for name, own in self.grids.items()}
        return stated | {"dated": dated, "observed": observed, "grids": grids}

    def changed(self, **fields: Any) -> Self:
        """With other fields, unchecked."""
        return self.model_construct(
            **{name: getattr(self, name) for name in type(self).model_fields} | fields
        )

    @cached_property
    def inputs(self) -> Space:
        """What the simulator takes: the parameters, then any control variables."""
        return Space(self.parameters | self.controls, self.parsed_constraints)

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

    def _as_given(self, names: Sequence[str]) -> list[str]:
        """What a run must give for these outputs: a grid for its components, and so on."""
        behind: dict[str, Sequence[str]] = dict.fromkeys(self.components, tuple(self.grids))
        for name, formula in self.derived.items():
            behind[name] = [used for used in formula.used if used not in self.inputs.every]
            if name in self.points:
                behind |= dict.fromkeys(self.points[name].names, (name,))
        while not behind.keys().isdisjoint(names):
            names = list(dict.fromkeys(own for name in names for own in behind.get(name, [name])))
        return list(names)

    @cached_property
    def given_outputs(self) -> list[str]:
        """All that the study uses of what a run gives. A series counts by its observed points."""
        return self._as_given([*self.output_names, *self.derived])

    @cached_property
    def possible_arrays(self) -> list[str]:
        """Those of them that no target shows to be a number, a series or a grid."""
        names = self._as_given([*self.outputs, *self.derived])
        return [name for name in names if name not in self.targets and name not in self.grids]

    @cached_property
    def goal_outputs(self) -> list[str]:
        """The emulated outputs that the study's goal rests on. They are the first columns."""
        return [self.field.output] if self.field else list(self.targets) or self.output_names

    @cached_property
    def required_outputs(self) -> list[str]:
        """A run that gives none of these has failed."""
        return self._as_given(self.goal_outputs)

    @property
    def required_series(self) -> list[str]:
        """The series that those are points of, and those of them that are arrays themselves."""
        required = set(self.required_outputs)
        series = [name for name, own in self.points.items() if not required.isdisjoint(own.names)]
        summarised = set().union(*(formula.arrays for formula in self.derived.values()))
        of_arrays = self._as_given([*self.grids, *sorted(summarised), *self.points])
        return list(dict.fromkeys([*series, *filter(required.__contains__, of_arrays)]))

    @cached_property
    def nth(self) -> int:
        return self.waves.rank(len(set(self.tested_as)))

    @property
    def bound(self) -> float | None:
        """The largest miss that `nth` forgives, if there is a limit."""
        return self.waves.bound(len(set(self.tested_as)))

    def stream(self, wave: int, purpose: str) -> tuple[int, int, int]:
        """The seed of one piece of work, which is the same however often a study was restarted."""
        return self.seed, wave, _PURPOSES.index(purpose)

    def rng(self, wave: int, purpose: str) -> np.random.Generator:
        return np.random.default_rng(self.stream(wave, purpose))

    def wave_size(self, wave: int) -> int:
        if wave == 1:
            return self.waves.initial or 10 * len(self.inputs.varied)
        return self.waves.size or 5 * len(self.inputs.varied)
