"""A model of some outputs, checked on left-out runs so that a failed one rules nothing out."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hmwave.emulate.calibration import bounded
from hmwave.emulate.composed import Composed
from hmwave.emulate.emulator import Emulator
from hmwave.emulate.learning import Learner
from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.pca import basis_of
from hmwave.emulate.protocol import Mixture, log_density
from hmwave.fit.stored import SeriesParts, StoredModel
from hmwave.problem.summaries import Score
from hmwave.problem.targets import Bands
from hmwave.scale import Scale

FEWEST_TRUSTED_RUNS = 5  # with fewer, leave-one-out tests nothing
NEARLY_EXACT = 1 - 1e-8  # a skill at which rounding roughens the likelihood, to no harm
_HARMLESS = 0.1  # of a target's unit: an sd too small to lose a match


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model of some outputs at one focus level, and how it fared on its own runs.

    Attributes
    ----------
    stored : what builds it again
    model : the emulators, which are of the outputs on the `scale`
    errors : (runs, c) standardised leave-one-out errors, before calibration
    skill : (c,) the share of each output's variance that leave-one-out predicts
    worst_factor : (c,) the factor on the sd that the worst run calls for, where it lies
    trusted : (c,) whether the output may rule points out
    """

    stored: StoredModel
    model: OutputModel
    scale: Scale
    errors: np.ndarray
    skill: np.ndarray
    worst_factor: np.ndarray
    trusted: np.ndarray

    @property
    def level(self) -> int:
        return self.stored.level

    @property
    def rows(self) -> np.ndarray:
        return self.stored.rows

    @property
    def columns(self) -> np.ndarray:
        return self.stored.columns

    @property
    def mixing(self) -> float:
        """The worst R̂ of its emulators' samplers."""
        return max(emulator.process.summary().mixing for emulator in self.model.emulators)

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """The prediction on the outputs' own scale, shape (draws, m, c)."""
        return Mixture(*self.scale.moments(*self.model.predict(points, draws)))

    def scores(self, y: np.ndarray) -> np.ndarray:
        """Its runs' latent outputs (runs, q), from all the wave's outputs `y`."""
        z = self.stored.outputs(y)
        if z.shape[1] == 1:
            return z
        # The basis is orthonormal for the standardised outputs.
        return (z - self.model.offset) / (z.var(axis=0) + 1e-300) @ self.model.basis.T

    def density(self, rows: np.ndarray) -> np.ndarray:
        """The mean log density of some of its runs, each left out; shape (c,)."""
        left_out = self.model.leave_one_out()
        z = left_out.mean + self.errors * np.sqrt(left_out.variance)
        return own_scale_density(left_out, z, self.scale)[np.isin(self.rows, rows)].mean(axis=0)


def own_scale_density(left_out: Mixture, z: np.ndarray, scale: Scale) -> np.ndarray:
    """The log density of values `z` on a scale, but on the outputs' own, so that all compare."""
    slopes = np.abs(scale.slope(scale.inverse(z)))
    return log_density(z, left_out.mean, left_out.variance) + np.log(slopes)


def build(
    stored: StoredModel, x: np.ndarray, y: np.ndarray, bands: Bands, learner: Learner
) -> FittedModel:
    """The model that was `stored`, given all the wave's runs `x` and outputs `y`."""
    z = stored.outputs(y)
    basis = basis_of(z, len(stored.learned))
    allowance = np.zeros(len(stored.columns))
    if stored.columns[0] < len(bands):
        allowance = _HARMLESS * bands[stored.columns].on(stored.scale).unit
    emulators = [
        learner.build(x[stored.rows], scores, learned, latent_allowance)
        for scores, learned, latent_allowance in zip(
            basis.scores.T, stored.learned, basis.latent_tolerance(allowance), strict=True
        )
    ]
    if stored.series:
        emulators = [_through_series(emulators[0], stored, stored.series, x[stored.rows], learner)]
    model = OutputModel(stored.columns, emulators, basis.vectors, basis.offset, basis.residual)
    return checked(stored, model, z, allowance)


def _through_series(
    own: Emulator, stored: StoredModel, series: SeriesParts, x: np.ndarray, learner: Learner
) -> Emulator:
    """A score's emulator, calibrated on the half of the runs that score best."""
    pairs = zip(series.values.T, series.learned, strict=True)
    composed = Composed(
        own.process,
        own.coding,
        own.calibration,
        parts=[learner.build(x, values, learned) for values, learned in pairs],
        function=partial(_score_on_scale, series.score, stored.scale),
    )
    return composed.calibrated_on(own.process.y <= np.median(own.process.y))


def _score_on_scale(score: Score, scale: Scale, parts: np.ndarray) -> np.ndarray:
    return scale.forward(score.of_components(parts))


def checked(
    stored: StoredModel, model: OutputModel, z: np.ndarray, allowance: np.ndarray
) -> FittedModel:
    """The model with the results of leaving out each of its runs, whose outputs are `z`.

    An output is not trusted if over a fifth of its runs are beyond three sd, or if its emulator
    predicts them no better than their average does.
    """
    left_out = model.leave_one_out()
    varies = z.std(axis=0) > 1e-14 * np.abs(z.mean(axis=0))
    residuals = np.where(varies, z - left_out.mean, 0.0)
    errors = residuals / np.sqrt(left_out.variance)
    # One swing far past the runs' range says nothing of how well the others are predicted.
    squares = (z - left_out.mean.clip(z.min(axis=0), z.max(axis=0))) ** 2
    skill = np.where(varies, 1 - squares.mean(axis=0) / (z.var(axis=0) + 1e-300), 1.0)
    slight = np.abs(residuals) <= 1e-3 * z.std(axis=0)  # rounding, in an all but exact fit
    covered = ((np.abs(errors) <= 3) | slight).mean(axis=0) >= 0.8
    # Noise can hide a good emulator's skill.
    trusted = covered & ((skill > 0) | model.noisy) & (len(z) >= FEWEST_TRUSTED_RUNS)
    if stored.level:  # good runs that all agree say nothing of the points around them
        trusted &= varies
    factors = ((residuals / 3) ** 2 - allowance**2) / left_out.variance
    worst_factor = np.ones(z.shape[1]) if model.noisy else np.sqrt(factors.max(axis=0, initial=1))
    return FittedModel(
        stored, model, bounded(stored.scale, z), errors, skill, worst_factor, trusted
    )
