"""Drawing outputs from the predictive distribution: as paths for a density, or once for a band."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hmwave.calibrate.density_tails import condense, tail_sample
from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.paths import PATHS, output_errors, output_mean
from hmwave.fit.model import FittedModel
from hmwave.match.regime import Regime
from hmwave.match.wave import WaveFit
from hmwave.scale import Scales

POINTS = 2**13  # at which paths are drawn: more reach further into a forecast's tails
_PRIOR_POINTS = 2**17  # at which only the mean is needed, to find the tails under the priors
_MEDIAN_DRAWS = 2  # of a mixture: the others widen its tails, and hardly move its middle


def _alone(fitted: FittedModel, column: int) -> OutputModel:
    return OutputModel.join([fitted.model], np.array([column]))


def _rough_mean(fit: WaveFit, column: int, points: np.ndarray) -> np.ndarray:
    """An output's mean by the emulators of all runs, which is enough to rank points by."""
    total = np.zeros(len(points))
    for regime in fit.predictive.regimes:
        if regime.emulated[column]:
            fitted = regime.levels_of(column)[0]
            mean = fitted.scale.inverse(output_mean(_alone(fitted, column), points))
            total += regime.chance(points) * mean
    return total


def prior_sample(
    fit: WaveFit, column: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Points, weights, and the two sizes of the `TailSample` that they stand for."""
    space = fit.problem.inputs
    size = _PRIOR_POINTS >> (space.dimension // 33).bit_length()  # at most 32 MiB an array
    sample = tail_sample(space, partial(_rough_mean, fit, column), size, rng)
    rows, weights = condense(sample.values, sample.weights, POINTS, rng)
    return sample.points[rows], weights, sample.size, sample.size_in_tails


def first_regime_chance(fit: WaveFit, points: np.ndarray, matched: bool) -> np.ndarray:
    """The chance that each point is in the first regime, given that it has `matched` or not."""
    chance = fit.regime.chance(points)
    if not matched:
        return chance
    if len(fit.predictive.matchable) == 1:
        return np.ones(len(points))
    first, second = (fit.region().in_regime(own).contains(points) for own in fit.predictive.regimes)
    return np.where(first & second, chance, ~second)


def as_runs_give(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Noisy draws (m, outputs), kept to what the runs' own values `y` (runs, outputs) show.

    Counts stay whole. Counts, and amounts that reach zero, stay at or above it if the runs do.
    """
    whole = ((y == np.round(y)) | np.isnan(y)).all(axis=0)
    floored = ~(y < 0).any(axis=0) & (whole | (y == 0).any(axis=0))
    values = np.where(whole, np.round(values), values)
    return np.where(floored & (values <= 0), 0.0, values)


def _noise_scores(fitted: FittedModel, places: np.ndarray, picks: np.ndarray) -> np.ndarray:
    """Noise of unit variance (m, places), with the skew of the runs' own. `picks` are uniform."""
    errors = fitted.errors[:, places]
    standard = (errors - errors.mean(axis=0)) / (errors.std(axis=0) + 1e-300)
    return standard[(picks * len(errors)).astype(int)]


class Luck(NamedTuple):
    """For each point, normal `scores` for the emulator's error, and uniform `picks` of noise.

    All outputs share them, so an output's draws are the same whichever others are asked for.
    """

    scores: np.ndarray
    picks: np.ndarray


class Draws:
    """From one model at the points `rows`: one run each, or with no `luck` the median."""

    def __init__(
        self, fitted: FittedModel, points: np.ndarray, rows: np.ndarray, luck: Luck | None
    ) -> None:
        self._fitted = fitted
        self._rows = rows
        self._luck = luck
        draws = None if luck else _MEDIAN_DRAWS
        self._means, self._variances = fitted.model.latent(points[rows], draws, False).mT
        self._noise = np.transpose([e.noise(points[rows]).variance for e in fitted.model.emulators])

    def fill(self, values: np.ndarray, columns: np.ndarray, transforms: Scales) -> None:
        """Write its draws into `values` (m, columns), for those of the outputs that it has.

        They are in the user's units, once the outputs' `transforms` are undone.
        """
        fitted = self._fitted
        model = fitted.model
        _, wanted, places = np.intersect1d(columns, fitted.columns, return_indices=True)
        basis = model.basis[:, places]
        mean = model.offset[places] + self._means @ basis
        variance = self._variances @ basis**2 + model.unexplained[places]
        luck = self._luck
        z = mean + luck.scores[self._rows, None] * np.sqrt(variance) if luck else mean
        if luck and model.noisy:
            noise = self._noise @ basis**2 + model.residual[places]
            z += np.sqrt(noise) * _noise_scores(fitted, places, luck.picks[self._rows])
        # An output has a transform or a fitted scale, and never both.
        scales = Scales(transforms[column] or fitted.scale for column in columns[wanted])
        values[self._rows[:, None], wanted] = scales.outputs(z, mean, variance)


def paths(
    fit: WaveFit, column: int, points: np.ndarray, matched: bool, rng: np.random.Generator
) -> np.ndarray:
    """The emulator's mean and then its paths, shape (1 + PATHS, m), in the user's units.

    If the points have `matched`, it is a forecast, and a noisy simulator makes one run at each. If
    not, it is the simulator's mean response.
    """
    first, *others = fit.predictive.regimes
    result = _paths(fit, first, column, points, matched, rng)
    split = fit.predictive.split
    if split and column in split.columns and others[0].emulated[column]:
        share = first_regime_chance(fit, points, matched)
        if not fit.predictive.modes:  # each path has the cliff's edge somewhere else
            share = share > np.append(0.5, rng.random(PATHS))[:, None]
        elif matched:
            share = share > rng.random(len(points))
        result += (1 - share) * (_paths(fit, others[0], column, points, matched, rng) - result)
    return result


def _paths(
    fit: WaveFit,
    regime: Regime,
    column: int,
    points: np.ndarray,
    with_noise: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    result = np.empty((1 + PATHS, len(points)))
    for fitted, rows in regime.applying(regime.levels_of(column), points):
        model = _alone(fitted, column)
        mean = output_mean(model, points[rows])
        z = np.tile(mean, (1 + PATHS, 1))
        if fit.training.varies(column):
            z[1:] += output_errors(model, points[rows], rng)
        variance = ((z[1:] - mean) ** 2).mean(axis=0)
        if model.noisy and with_noise:  # whose size varies between paths
            noise = model.noise(points[rows])
            scores = _noise_scores(fitted, fitted.columns == column, rng.random(len(rows)))
            log_factors = np.outer(np.append(0, rng.standard_normal(PATHS)), noise.log_sd)
            z += (scores * np.sqrt(noise.variance)).T * np.exp(log_factors / 2)
        result[:, rows] = (fit.scales[column] or fitted.scale).outputs(z, mean, variance)
    return result
