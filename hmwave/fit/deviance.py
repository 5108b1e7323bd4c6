"""One emulator of a series' deviance, beside the emulators of its readings.

While the readings' emulators are vague, their many errors could add up to a fit almost anywhere.
The deviance is one number, and is often far easier to learn. But an emulator of it flattens the
valley where the matches lie, so it only ever gives a second opinion (match/arrays.py).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hmwave.fit.levels import Fitter, learner_for
from hmwave.fit.model import FittedModel, build
from hmwave.fit.stored import decode_models, encode_models
from hmwave.fit.training import TrainingSet
from hmwave.observe.joint import JointTest
from hmwave.problem.problem import Problem
from hmwave.scale import Scale
from hmwave.schema import ModelJson

# Of the test's allowance: how far below the least deviance its log scale starts. A nearer origin
# makes the valley a spike, and with a further one the worst runs swamp the rest.
_ORIGIN = 3.0
_DRAWS = 2  # of the mixture, as for the readings' emulators


def _on_log_scale(test: JointTest, y: np.ndarray) -> tuple[Scale, np.ndarray]:
    """The scale, and on it the deviances (runs, 1) of runs with the outputs `y`."""
    deviances = test.deviance(y)
    scale = Scale("log", min(test.least, np.nanmin(deviances)) - _ORIGIN * test.allowance)
    return scale, scale.forward(deviances)[:, None]


@dataclass(frozen=True, eq=False)
class DevianceEmulator:
    """A `fitted` model of a joint test's deviance, on a log `scale`."""

    fitted: FittedModel
    scale: Scale

    @classmethod
    def learn(
        cls, test: JointTest, training: TrainingSet, problem: Problem, wave: int
    ) -> Self | None:
        """From all the runs. It is None if it fails its leave-one-out check."""
        scale, z = _on_log_scale(test, training.y)
        fitter = Fitter(
            training.x,
            training.misfit,
            training.bands[:0],
            learner_for(problem),
            problem.stream(wave, "fit"),
            focus=False,
            unscaled=[0],
        )
        trusted = [fitted for fitted in fitter.fit(z) if fitted.trusted.all()]
        return cls(trusted[0], scale) if trusted else None

    @classmethod
    def decode(
        cls, encoded: ModelJson, test: JointTest, training: TrainingSet, problem: Problem
    ) -> Self:
        scale, z = _on_log_scale(test, training.y)
        (stored,) = decode_models([encoded], training.row_of)
        return cls(build(stored, training.x, z, training.bands[:0], learner_for(problem)), scale)

    def encode(self, training: TrainingSet) -> ModelJson:
        return encode_models([self.fitted.stored], np.array(list(training.row_of)))[0]

    def divided_by(self, factor: float) -> Self:
        """The same emulator, of a deviance that is so many times smaller."""
        scale = Scale("log", self.scale.origin / factor, self.scale.width / factor)
        return replace(self, scale=scale)

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd at each point, on the scale."""
        predicted = self.fitted.model.predict(points, _DRAWS)
        return predicted.mean[:, 0], np.sqrt(predicted.variance[:, 0])
