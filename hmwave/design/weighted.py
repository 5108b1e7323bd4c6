"""Runs that teach an output's distribution (Blanchard and Sapsis 2021). No target is needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from hmwave.calibrate.density_tails import sobol_points
from hmwave.calibrate.ratio import Ratio
from hmwave.design.maximin import maximin
from hmwave.design.posterior_batch import usable
from hmwave.design.protocol import Batch, Context, Ranking
from hmwave.design.weighted_scores import Reduction, Score, Uncertainty
from hmwave.emulate.emulator import Emulator
from hmwave.sampling.anneal import resample
from hmwave.sampling.gaussians import Gaussians
from hmwave.scale import Scale

# A pick's cost is the product of these four, and more of any changes few picks.
_DRAWS = 3
_MOST_EMULATORS = 8
_SAMPLE = 512
_CANDIDATES = 512
_MOST_BELIEVED = 300  # each costs more than the one before
_MANY_RUNS = 800  # beyond these, one draw serves and no point is refined
_FIRST_STEP = 0.05  # of a range: about the gap between candidates
_ITERATIONS = 12  # later ones move a point too little to matter


class _Latent(NamedTuple):
    """An emulator, the scale that it is on, and the factor that frees its variance of units.

    That turns it into the sum of its shares of the outputs' variances over the runs.
    """

    emulator: Emulator
    share: float
    scale: Scale

    def mean(self, points: np.ndarray) -> np.ndarray:
        return self.scale.inverse(self.emulator.mean(points, draws=4))


@dataclass(frozen=True)
class _Weight:
    """A density on the cube, a sample of it where runs succeed, and its form as Gaussians."""

    density: Callable[[np.ndarray], np.ndarray]
    sample: np.ndarray
    mixture: Callable[[], Gaussians] | None


@dataclass(frozen=True)
class Weighted:
    """The variance at a point, or its `integrated` reduction, weighted by inputs or outputs."""

    integrated: bool
    by: Literal["nothing", "input", "output"]

    def choose(self, context: Context, n: int) -> Batch:
        latents = _latents(context)
        weights = [self._weight(context, latent) for latent in latents]
        candidates = _candidates(context, weights, n)
        if not len(candidates):
            return Batch(candidates)
        shortlist = candidates[: max(_CANDIDATES, 4 * min(n, _MOST_BELIEVED))]
        scores = [self._score(context, *pair) for pair in zip(latents, weights, strict=True)]
        ranking = Ranking(shortlist, _total(scores, shortlist))
        points = _greedy(context, scores, shortlist, min(n, _MOST_BELIEVED))
        if n <= _MOST_BELIEVED:
            return Batch(points, ranking)
        rest = maximin(candidates, np.vstack([context.runnable.tried, points]), n - len(points))
        note = f"The criterion chose {len(points)} runs; the rest are spread over its candidates."
        return Batch(np.vstack([points, rest]), ranking, (note,))

    def _weight(self, context: Context, latent: _Latent) -> _Weight:
        space = context.problem.inputs
        rng = context.rng
        size = context.problem.waves.gaussians
        density: Callable[[np.ndarray], np.ndarray]
        exact: Gaussians | None = None
        if self.by == "output":
            density = ratio = Ratio(space, latent.mean, rng)
            points = ratio.points
            weights = ratio.weights
        else:
            points = sobol_points(_SAMPLE, space.dimension, rng)
            weights = np.ones(_SAMPLE)
            density = exact = Gaussians.flat(space.dimension)
            if self.by == "input":
                logs = [parameter.log_prior(np.linspace(0, 1, 5)) for parameter in space.parameters]
                points = space.prior_quantile(points)
                exact = Gaussians.of_logs(np.transpose(logs))
            if space.allowed:
                draw = space.draw_prior if self.by == "input" else space.draw
                points = draw(_SAMPLE, rng)
                exact = None
        safe = context.fit.feasible(points)
        if safe.any() and not safe.all():
            weights = weights * safe
            exact = None
        sample = space.snap(points[resample(weights, _SAMPLE, rng)])

        def mixture() -> Gaussians:
            return exact or Gaussians.fit(sample, size if isinstance(size, int) else None, rng)

        return _Weight(density, sample, mixture if exact or size != "raw" else None)

    def _score(self, context: Context, latent: _Latent, weight: _Weight) -> Score:
        draws = _DRAWS if len(latent.emulator.process.x) <= _MANY_RUNS else 1
        emulator = latent.emulator.take(slice(draws))
        score: Score
        if self.integrated:
            score = Reduction(emulator, latent.share, weight.sample, weight.mixture)
        else:
            smooth = weight.mixture if self.by == "output" else None
            score = Uncertainty(emulator, latent.share, smooth() if smooth else weight.density)
        # A failed run counts as believed too, or its neighbourhood would be tried for ever.
        unknown = np.vstack([context.runnable.failed, context.runnable.pending])
        if len(unknown):
            score.believe(unknown[-_MOST_BELIEVED:])
        return score


def _latents(context: Context) -> list[_Latent]:
    """The least certain emulators of all runs."""
    latents: list[_Latent] = []
    for fitted in (fitted for fitted in context.fit.regime.models if fitted.level == 0):
        model = fitted.model
        scale = fitted.scale
        y = scale.forward(context.fit.training.y[np.ix_(fitted.rows, fitted.columns)])
        varies = y.std(axis=0) > 1e-14 * np.abs(y[0])
        loadings = model.basis / np.where(varies, y.std(axis=0), np.inf)
        shares = (loadings**2).sum(axis=1).tolist()
        latents += [_Latent(e, s, scale) for e, s in zip(model.emulators, shares, strict=True)]
    varying = [latent for latent in latents if latent.share]
    if len(varying) > _MOST_EMULATORS:
        varying.sort(key=lambda v: -v.share * v.emulator.leave_one_out().variance.mean())
    if varying:
        return varying[:_MOST_EMULATORS]
    first = latents[0]  # every output is constant so far, so its runs only fill space
    return [first._replace(share=1 / first.emulator.process.signal.mean())]


def _candidates(context: Context, weights: Sequence[_Weight], n: int) -> np.ndarray:
    """Distinct points that can be run, in random order: from the weights, priors and cube."""
    space = context.problem.inputs
    rng = context.rng
    count = max(_CANDIDATES // 4, 2 * n)
    anywhere = space.draw(count, rng), space.draw_prior(count, rng)
    # Moved off the samples: at one of its own points, a sampled integral is too large.
    near = rng.permutation(np.vstack([weight.sample for weight in weights]))[: _CANDIDATES // 2]
    near += 0.15 * near.std(axis=0) * rng.standard_normal(near.shape)
    points = np.vstack([np.clip(near, 0, 1), *anywhere])
    return usable(context, rng.permutation(points))


def _total(scores: Sequence[Score], points: np.ndarray) -> np.ndarray:
    return np.sum([score.at(points) for score in scores], axis=0)


def _same(points: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.abs(points - point).max(axis=1) < 1e-9


def _greedy(
    context: Context, scores: Sequence[Score], candidates: np.ndarray, n: int
) -> np.ndarray:
    """Refine the best candidate, believe the result, and repeat."""
    chosen = candidates[:0]
    free = np.ones(len(candidates), dtype=bool)
    while len(chosen) < n and free.any():
        if len(chosen):
            for score in scores:
                score.believe(chosen[-1:])
        best = np.where(free, _total(scores, candidates), -1).argmax()
        point = context.runnable.nearest(_refine(context, scores, candidates[best])[None])
        if not len(point) or _same(chosen, point).any() or not context.fit.feasible(point)[0]:
            point = candidates[best, None]
        free &= ~_same(candidates, point)
        chosen = np.vstack([chosen, point])
    return chosen


def _refine(context: Context, scores: Sequence[Score], start: np.ndarray) -> np.ndarray:
    """Maximise the log of the summed scores. Integer parameters and controls stay as they are."""
    fixed = np.array([parameter.integer for parameter in context.problem.inputs.parameters])
    fixed[len(fixed) - len(context.problem.controls) :] = True
    if fixed.all() or context.problem.simulator.table or len(context.fit.training.x) > _MANY_RUNS:
        return start
    objectives = [score.objective(start) for score in scores]

    def descent(move: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = zip(*(f(start + _FIRST_STEP * move) for f in objectives), strict=True)
        value = sum(values)
        if not value > 1e-200:
            return 500.0, np.zeros_like(move)
        return -np.log(value), -_FIRST_STEP * np.sum(slopes, axis=0) / value

    bounds = Bounds(*np.where(fixed, 0, [-start, 1 - start]) / _FIRST_STEP)
    options = {"maxiter": _ITERATIONS, "maxls": 5, "ftol": 1e-4, "gtol": 1e-3}
    best = minimize(descent, 0 * start, jac=True, bounds=bounds, options=options)
    return np.clip(start + _FIRST_STEP * best.x, 0, 1)


US = Weighted(integrated=False, by="nothing")
US_LW = Weighted(integrated=False, by="output")
IVR = Weighted(integrated=True, by="nothing")
IVR_IW = Weighted(integrated=True, by="input")
IVR_LW = Weighted(integrated=True, by="output")
