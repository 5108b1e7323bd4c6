"""One wave's emulators and sample, and their stored form."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from hmwave.design.failures import feasibility
from hmwave.emulate.hyperparameters import Hyperparameters
from hmwave.emulate.kernels import KERNELS
from hmwave.match.cliffs import find_cliffs
from hmwave.match.explore import Sample, explore_in_halves
from hmwave.match.fitting import Map, fit_focus
from hmwave.match.focus import Focus
from hmwave.match.recipes import Recipe, rebuild, recipes_of
from hmwave.match.region import Region
from hmwave.match.warp import Warp
from hmwave.study.data import Data, generator, stream, unit_inputs
from hmwave.study.records import Run
from hmwave.study.state import State
from hmwave.study.studyfile import Definition

POINTS = 1000


@dataclass(eq=False)
class Fit:
    """What the runs up to one wave say. In a study without targets, `sample` is from the prior."""

    definition: Definition
    wave: int
    data: Data
    failed: Sequence[Run]
    focus: Focus
    sample: Sample
    scores: dict[str, Any]

    def region(self) -> Region:
        """A new one each time: a region adapts its order of work, which would alter rounding."""
        problem = self.definition.problem
        return Region(self.focus, problem.waves, problem.inputs.snap, self.definition.covariance)

    @cached_property
    def feasible(self) -> Callable[[np.ndarray], np.ndarray]:
        problem = self.definition.problem
        rng = generator(problem, self.wave, "failures")
        return feasibility(self.data.x, unit_inputs(problem, self.failed), rng)

    @classmethod
    def compute(
        cls, state: State, wave: int, map_jobs: Map = map, reuse: "Fit | None" = None
    ) -> Self:
        """Fit and sample, with the hyperparameters of `reuse` if given. It leaves no scores."""
        problem, space = state.problem, state.problem.inputs
        data = Data.of(problem, [run for run in state.runs if run.wave <= wave])
        state.progress.step(f"Wave {wave}: fitting emulators to {len(data.runs)} runs")
        focus = fit_focus(
            data.x,
            data.y,
            data.bands,
            problem.nth,
            problem.emulator,
            stream(problem, wave, "fit"),
            focus=problem.waves.focus,
            map_jobs=map_jobs,
            reuse=recipes_of(reuse.focus) if reuse else (),
        )
        rng = generator(problem, wave, "region")
        prior = Sample(space.prior_quantile(rng.random((POINTS, space.dimension))), True, 1.0)
        fit = cls(state.definition, wave, data, _failed(state, wave), focus, prior, {})
        if problem.targets:
            state.progress.step(f"Wave {wave}: sampling the region")
            fit.sample = explore_in_halves(fit.region(), data.x, POINTS, rng, map_jobs)
        return fit

    def encode(self) -> tuple[dict[str, Any], bytes]:
        ids = np.array([run.id for run in self.data.runs], dtype=int)
        models = [
            {
                "level": one.level,
                "runs": ids[one.rows].tolist(),
                "outputs": one.columns.tolist(),
                "warp": one.warp and astuple(one.warp),
                "latent": [
                    [h.kernel.name, h.thetas.tolist(), h.mixing] for h in one.hyperparameters
                ],
            }
            for one in recipes_of(self.focus)
        ]
        sample = [self.sample.found, self.sample.fraction, self.sample.interval]
        described = {
            "runs": ids.tolist(),
            "thresholds": list(self.focus.thresholds),
            "models": models,
            "sample": sample,
        }
        return described, self.sample.points.astype("<f8").tobytes()

    @classmethod
    def decode(
        cls, state: State, wave: int, described: dict[str, Any], points: bytes, scores: dict
    ) -> Self:
        problem = state.problem
        data = Data.of(problem, [state.run(run_id) for run_id in described["runs"]])
        row_of = {run.id: row for row, run in enumerate(data.runs)}
        recipes = [
            Recipe(
                model["level"],
                np.array([row_of[run_id] for run_id in model["runs"]]),
                np.array(model["outputs"]),
                model["warp"] and Warp(*model["warp"]),
                [Hyperparameters(KERNELS[k], np.array(t), mix) for k, t, mix in model["latent"]],
            )
            for model in described["models"]
        ]
        models = rebuild(recipes, data.x, data.y, data.bands, problem.emulator)
        cliffs = find_cliffs(models, data.y, data.bands) if problem.waves.focus else []
        focus = Focus(
            models, described["thresholds"], data.bands, problem.nth, data.y.shape[1], cliffs
        )
        found, fraction, (low, high) = described["sample"]
        unit = np.frombuffer(points, "<f8").reshape(-1, problem.inputs.dimension).copy()
        sample = Sample(unit, found, fraction, (low, high))
        return cls(state.definition, wave, data, _failed(state, wave), focus, sample, scores)


def _failed(state: State, wave: int) -> list[Run]:
    return [run for run in state.having("failed") if run.wave <= wave]
