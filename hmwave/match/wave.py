"""One wave's emulators and sample, and their stored form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hmwave.emulate.coding import Coding
from hmwave.fit.failures import Failures
from hmwave.fit.known import KnownSettings
from hmwave.fit.levels import Map, assemble, fit_levels, learner_for
from hmwave.fit.modes import Labels, by_modes, find_labels
from hmwave.fit.predictive import Predictive
from hmwave.fit.stored import decode_models, encode_models, recipes_of
from hmwave.fit.training import TrainingSet, unit_inputs
from hmwave.fit.warm_start import Start
from hmwave.match.coverage import Slab, design_size, unexplored
from hmwave.match.explore import Sample, explore_wave
from hmwave.match.region import Region
from hmwave.problem.definition import Definition
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.scale import Scales
from hmwave.progress import Progress, working_on
from hmwave.schema import Scores

POINTS = 1000  # in a wave's sample: enough for its ranges and parts, and to choose runs from


def _with_known(predictive: Predictive, problem: Problem, training: TrainingSet) -> Predictive:
    if np.isinf(problem.inputs.size) or problem.emulator.noisy or not problem.targets:
        return predictive
    return replace(predictive, known=KnownSettings(training.x, training.y, training.bands))


@dataclass(eq=False)
class WaveFit:
    """What the runs up to one wave say. Without a region, `sample` is from the priors."""

    definition: Definition
    wave: int
    training: TrainingSet
    predictive: Predictive
    sample: Sample
    scores: Scores = field(default_factory=Scores)

    @property
    def problem(self) -> Problem:
        return self.definition.problem

    def region(self, predictive: Predictive | None = None) -> Region:
        """A new one each time: a region adapts its order of work, which would alter rounding."""
        covariance = self.definition.emulated_covariance
        return Region(
            predictive or self.predictive, self.problem.waves, self.problem.inputs, covariance
        )

    def observed_runs(self, rows: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and outputs of those of the runs `rows` that are in the observed mode."""
        kept = [
            row
            for row in rows
            if not self.predictive.mode
            or self.predictive.mode.labels.upper[row] == self.predictive.mode.upper
        ]
        return self.training.x[kept], self.training.y[kept]

    @cached_property
    def failures(self) -> Failures:
        failed = unit_inputs(self.problem, self.training.failed)
        return Failures(
            self.training.x,
            failed,
            self.problem.rng(self.wave, "failures"),
            self.problem.inputs.kinds,
        )

    @cached_property
    def feasible(self) -> Callable[[np.ndarray], np.ndarray]:
        """A test of whether points are likely to run without failing."""
        return self.failures.safe

    @cached_property
    def unexplored(self) -> list[Slab]:
        """The parts of the box where too few runs have been tried for any verdict."""
        space = self.problem.inputs
        runs = self.training.runs + self.training.failed
        return unexplored(space, unit_inputs(self.problem, runs), design_size(space, runs))

    @cached_property
    def scales(self) -> Scales:
        """The scales of the targets' transforms, with the range that the runs have shown."""
        y = np.ma.masked_invalid(self.training.y)
        return Scales(
            replace(scale, seen=(y[:, j].min(), y[:, j].max()))
            if (scale := self.problem.scales[j]) and y[:, j].count()
            else scale
            for j in range(y.shape[1])
        )

    @classmethod
    def compute(
        cls,
        definition: Definition,
        runs: Sequence[Run],
        wave: int,
        progress: Progress,
        map_jobs: Map = map,
        reuse: "WaveFit | None" = None,
        stored: tuple[dict[str, Any], bytes] | None = None,
    ) -> Self:
        """Fit to `runs` and sample, leaving no scores.

        It keeps what `reuse` learned, if that is given, and otherwise starts from a `stored` fit.
        """
        problem = definition.problem
        training = TrainingSet.of(definition.problem, runs)
        start = Start.of(definition, training, stored)
        x = training.x
        y = training.y
        bands = training.bands
        focused = problem.waves.focus
        # A transform is the user's choice of scale, and a field's errors are Gaussian across sites.
        unscaled = {j for j, target in enumerate(problem.targets.values()) if target.scale}
        unscaled |= set() if definition.field is None else {0}
        labels = None
        kinds = problem.inputs.kinds
        if problem.emulator.noisy and definition.field is None:
            labels = find_labels(Coding(kinds)(x), y, problem.rng(wave, "modes"))
        known = (
            recipes_of(reuse.predictive.models)
            if reuse and not (labels or reuse.predictive.mode)
            else ()
        )

        def fitted(y: np.ndarray, _mode: int) -> Predictive:
            given = x, y, bands, problem.nth, problem.emulator, problem.stream(wave, "fit")
            return fit_levels(
                *given,
                focus=focused,
                kinds=kinds,
                unscaled=unscaled,
                map_jobs=map_jobs,
                reuse=known,
                start=start,
            )

        with working_on(progress, f"Wave {wave}: fitting emulators to {len(training.runs)} runs"):
            predictive = by_modes(labels, Coding(kinds), x, y, bands, fitted)
        predictive = _with_known(predictive, problem, training)
        rng = problem.rng(wave, "region")
        prior = Sample(problem.inputs.draw_prior(POINTS, rng), True, 1.0)
        fit = cls(definition, wave, training, predictive, prior)
        if not definition.goal.has_region:
            return fit
        with working_on(progress, f"Wave {wave}: sampling the region"):
            # If no point is within the bound, a few targets cannot be met, and `nth` alone counts.
            for bound in dict.fromkeys([problem.waves.bound(len(problem.targets)), None]):
                fit.predictive = predictive.changed(bound=bound)
                fit.sample = explore_wave(
                    fit.region(), training.x, start.points, POINTS, rng, map_jobs
                )
                if fit.sample.found:
                    break
        return fit

    def encode(self) -> tuple[dict[str, Any], bytes]:
        """The emulators as JSON, and the sample's points. docs/store.md describes both."""
        ids = np.array([run.id for run in self.training.runs], dtype=int)
        described = {
            "runs": ids.tolist(),
            "setup": self.definition.setup,
            "outputs": self.definition.output_marks,
            "thresholds": list(self.predictive.thresholds),
            "models": encode_models(self.predictive.models, ids),
            "bound": self.predictive.bound,
            "sample": [self.sample.found, self.sample.fraction, self.sample.interval],
        }
        if (mode := self.predictive.mode) and self.predictive.other:
            upper = ids[mode.labels.upper].tolist()
            other = encode_models(self.predictive.other.models, ids)
            described["modes"] = {"output": mode.labels.column, "upper": upper, "models": other}
        return described, self.sample.points.astype("<f8").tobytes()

    @classmethod
    def decode(
        cls, definition: Definition, runs: Sequence[Run], wave: int, stored: dict, points: bytes
    ) -> Self:
        """The fit that `encode` gave, although more of the `runs` may have ended since."""
        problem = definition.problem
        used = set(stored["runs"])
        training = TrainingSet.of(problem, [r for r in runs if r.id in used or r.status != "done"])
        row_of = {run.id: row for row, run in enumerate(training.runs)}
        x = training.x
        bands = training.bands
        modes = stored.get("modes")
        learner = learner_for(problem.emulator, problem.waves.focus, problem.inputs.kinds)
        cliffs = problem.waves.focus and not problem.emulator.noisy

        def built(y: np.ndarray, mode: int) -> Predictive:
            recipes = decode_models((stored["modes"] if mode else stored)["models"], row_of)
            models = [recipe.build(x, y, bands, learner) for recipe in recipes]
            return assemble(models, stored["thresholds"], y, bands, problem.nth, cliffs)

        labels = Labels(modes["output"], np.isin(list(row_of), modes["upper"])) if modes else None
        predictive = by_modes(
            labels, Coding(problem.inputs.kinds), x, training.y, bands, built
        ).changed(bound=stored.get("bound"))
        predictive = _with_known(predictive, problem, training)
        found, fraction, (low, high) = stored["sample"]
        unit = np.frombuffer(points, "<f8").reshape(-1, problem.inputs.dimension).copy()
        return cls(
            definition, wave, training, predictive, Sample(unit, found, fraction, (low, high))
        )
