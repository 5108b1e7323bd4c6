"""Expected improvement on the residual sum of squares (Damblin et al., equation 28).

Each choice is a parameter setting, which is run at every field site (Algorithm 1) or at one
(Algorithm 2).
"""

from dataclasses import replace

import numpy as np

from hmwave.calibrate.field import FieldSurrogate, at_each_site, root
from hmwave.calibrate.from_wave import WORK_TO_CHOOSE, field_surrogate
from hmwave.design.posterior_batch import annealed_pool
from hmwave.design.protocol import Batch, Context
from hmwave.emulate.lookahead import fantasy
from hmwave.errors import InputError
from hmwave.sampling.posterior import temper

_CANDIDATES = 160  # settings, each of which costs a factorisation for every pick
_PATHS = 128  # of the emulator, shared by all candidates
_RECORDS = 16  # earlier settings that may hold the least sum of squares
_PRIOR_POINTS = 64


def squares(surrogate: FieldSurrogate, points: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Paths (points, draws × paths) of the sum of squares less twice the log prior (26).

    `noise` (sites, paths) is standard normal.
    """
    result = np.zeros((len(points), surrogate.draws, noise.shape[1]))
    for draw in range(surrogate.draws):
        for rows, group, mean, covariance in surrogate.residuals(points, draw):
            residuals = root(covariance, 1e-10) @ noise[group] + mean[:, :, None]
            result[rows, draw] += np.einsum("mkn,mkn->mn", residuals, residuals)
    return result.reshape(len(points), -1) - 2 * surrogate.space.log_prior(points)[:, None]


def improvement(paths: np.ndarray, least: float) -> np.ndarray:
    """By how much each row of paths is expected to fall below the `least` so far (28)."""
    return np.maximum(least - paths, 0).mean(axis=1)


class _Planner:
    """The state of a batch: the emulator as if its runs were done, and the settings so far."""

    def __init__(self, context: Context, surrogate: FieldSurrogate, settings: int) -> None:
        self.context = context
        self.surrogate = surrogate
        space = surrogate.space
        rng = context.rng
        count = max(_CANDIDATES, 2 * settings)
        levels = temper(surrogate.log_density, space.draw, 2 * count // 3, rng)
        self.candidates = np.unique(space.snap(annealed_pool(levels, count, rng)), axis=0)
        half = rng.standard_normal((len(surrogate.sites), _PATHS // 2))
        self.noise = np.hstack([half, -half])
        earlier = context.fit.training.x[:, : space.dimension]
        self.records = np.unique(earlier.clip(0, 1), axis=0)
        self.planned = np.empty((0, context.fit.training.x.shape[1]))
        self.influence = np.ones(len(surrogate.sites))
        if context.problem.waves.sites == "sensitivity":  # equation 31
            prior = space.draw_prior(_PRIOR_POINTS, rng)
            means = surrogate.emulator.predict(at_each_site(prior, surrogate.sites)).mean
            self.influence = means.reshape(len(prior), -1).var(axis=0)
        if len(context.runnable.pending):
            self.believe(context.runnable.pending)

    def believe(self, runs: np.ndarray) -> None:
        """Take it that the runs have been made, with fantasy results."""
        emulator = self.surrogate.emulator
        prediction = emulator.predict(runs)
        liar = self.context.problem.waves.batch == "liar"
        values = fantasy(emulator, prediction.mean, prediction.variance, liar)
        believed = emulator.take(slice(self.surrogate.draws)).condition(runs, values)
        self.surrogate = replace(self.surrogate, emulator=believed)
        self.planned = np.vstack([self.planned, runs])
        settings = np.vstack([self.records, runs[:, : self.records.shape[1]]])
        self.records = np.unique(np.clip(settings, 0, 1), axis=0)

    def ranked(self) -> np.ndarray:
        """The candidates, best first.

        The record is the least expected sum of squares of an earlier setting, which is the true
        one where all sites were run. If no path beats it, the least certain density is best.
        """
        expected = squares(self.surrogate, self.records, self.noise).mean(axis=1)
        self.records = self.records[np.argsort(expected)[:_RECORDS]]
        paths = squares(self.surrogate, self.candidates, self.noise)
        density_variance = np.exp((paths.min() - paths) / 2).var(axis=1)
        gain = improvement(paths, expected.min())
        return self.candidates[np.lexsort([-density_variance, -gain])]

    def runs_at(self, setting: np.ndarray) -> np.ndarray:
        """The setting at each site that is still to be run, or at the best such site."""
        context = self.context
        runs = at_each_site(setting[None], self.surrogate.sites)
        untried = context.fit.feasible(runs)
        # A noisy run may be made again, but not twice in a batch, whose replicates are added later.
        taken = self.planned
        if not context.problem.emulator.noisy:
            taken = np.vstack([context.runnable.tried, taken])
        same = taken[np.abs(taken[:, : len(setting)] - setting).max(axis=1) < 1e-12]
        untried &= ~(np.abs(runs[:, None] - same).max(axis=2) < 1e-12).any(axis=1)
        if context.problem.waves.sites == "all" or not untried.any():
            return runs[untried]
        scores = self.surrogate.emulator.predict(runs).variance * self.influence  # equation 29
        return runs[untried][[scores[untried].argmax()]]


class ResidualImprovement:
    def choose(self, context: Context, n: int) -> Batch:
        field = context.fit.definition.field
        if field is None:
            raise InputError("residual-ei needs [controls] and [field]. Add them.")
        surrogate = field_surrogate(context.fit, field, WORK_TO_CHOOSE)
        each = len(surrogate.sites) if context.problem.waves.sites == "all" else 1
        settings = max(1, n // each)
        planner = _Planner(context, surrogate, settings)
        for _ in range(settings):
            runs = next(filter(len, map(planner.runs_at, planner.ranked())), None)
            if runs is None:
                break
            planner.believe(runs)
        points = planner.planned[len(context.runnable.pending) :]
        notes = []
        if settings * each != n:
            notes.append(
                f"Each setting is run at all {each} sites, so this wave has {len(points)} runs, "
                f'not {n}. To choose runs singly, set sites = "variance" under [waves].'
            )
        return Batch(points, notes=tuple(notes))
