"""The slow part of one latent output's fit, as a task that another process can take."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hmwave.emulate.emulator import Emulator
from hmwave.emulate.learning import Depth, Learned, Learner
from hmwave.fit.model import own_scale_density
from hmwave.fit.scale_search import ScaleSearch
from hmwave.fit.warm_start import Earlier
from hmwave.scale import Scale

_ROUGH = 0.02  # of an output's sd: an error that is worth a search, however wide the target

_FEW_RUNS = 20  # a parameter, up to which a shape can follow noise
_TOO_GOOD = 0.1  # of an output's sd: an error that no fit to noise comes down to
_CLEARLY_LESS = 0.95  # of the plain fit's error, since the folds still flatter a shape a little
_FAR_LESS = 0.25  # of its median error, which chance does not give


class ScaledFit(NamedTuple):
    """What was `learned` of an output on a `scale`."""

    scale: Scale
    learned: Learned


@dataclass(frozen=True, eq=False)
class FitTask:
    """Runs `x` with the outputs `y`, and what is known of how to emulate them.

    Attributes
    ----------
    tolerance : (n,) the error that would not matter at each run
    rescalable, target : whether a scale may be chosen, and the value that it must serve
    scale, guess : those of a coarser level, if there is one
    bar : the mean log density of left-out runs that a finer level must show it can beat
    earlier : this output's emulator from the warm start, and how far to search beyond it
    """

    learner: Learner
    x: np.ndarray
    y: np.ndarray
    tolerance: np.ndarray
    seed: tuple[int, ...]
    rescalable: bool = False
    target: float | None = None
    scale: Scale = field(default_factory=Scale)
    guess: Learned | None = None
    bar: float = -np.inf
    earlier: Earlier | None = None

    def run(self) -> ScaledFit | None:
        """Choose the scale and the shape, and sample the hyperparameters.

        The result is None if a trial shows that the level will not meet the bar.
        """
        learner = self.learner
        rng = np.random.default_rng(self.seed)
        if learner.noisy or not learner.shaped:
            z = self.scale.forward(self.y)
            return ScaledFit(self.scale, learner.learn(self.x, z, rng, self.guess))
        if not learner.can_shape(self.x, self.y):
            return ScaledFit(Scale(), learner.learn(self.x, self.y, rng))
        found = self._map_fit()
        if found is None:
            return None
        z = found.scale.forward(self.y)
        shaped = ScaledFit(found.scale, learner.learn(self.x, z, rng, found.learned))
        plain = self._plain_if_no_worse(shaped)
        return ScaledFit(Scale(), learner.learn(self.x, self.y, rng, plain)) if plain else shaped

    def _plain_if_no_worse(self, shaped: ScaledFit) -> Learned | None:
        """A MAP fit with no shape or scale, if the runs are few and the `shaped` fit overfits them.

        Both are judged on their folds. The shaped one stays if it has clearly less squared error,
        or far less typical error, as a scale has that trades the far runs for the near ones.
        """
        if self.guess or len(self.x) > _FEW_RUNS * self.x.shape[1]:
            return None
        errors = self._left_out_errors(shaped)
        if np.sqrt(np.mean(errors**2)) < _TOO_GOOD * self.y.std():
            return None
        plain = self.learner.trial(self.x, self.y)
        rival = self._left_out_errors(ScaledFit(Scale(), plain))
        is_better = np.mean(errors**2) < _CLEARLY_LESS**2 * np.mean(rival**2)
        return None if is_better or np.median(errors) < _FAR_LESS * np.median(rival) else plain

    def _left_out_errors(self, fit: ScaledFit) -> np.ndarray:
        """Their sizes, in the output's own units."""
        process = self.learner.process(self.x, fit.scale.forward(self.y), fit.learned)
        return np.abs(fit.scale.inverse(process.leave_one_out().mean) - self.y).clip(0, 1e100)

    def _map_fit(self) -> ScaledFit | None:
        """The best scale and a MAP fit on it, unless a trial falls short of the bar."""
        learner = self.learner
        tolerance = np.minimum(self.tolerance, _ROUGH * self.y.std())
        search = None
        if self.rescalable:
            search = ScaleSearch(learner, self.x, self.y, self.target, tolerance)
        scale = self.scale
        guess = None
        depth: Depth = "directions"
        afresh = bool(self.earlier and self.earlier.search == "afresh")
        if self.earlier and (search or not afresh):
            scale = self.earlier.scale
            guess = self.earlier.learned
            depth = "none" if self.earlier.search == "none" else depth
        elif self.guess and learner.can_shape(self.x, scale.forward(self.y)):
            guess = learner.trial(self.x, scale.forward(self.y), self.guess)
            if self._promise(guess, search) < self.bar:
                return None
        if search:
            return ScaledFit(*search.choose(scale, guess, depth, afresh))
        return ScaledFit(scale, learner.map_fit(self.x, self.y, tolerance, guess, depth))

    def _promise(self, trial: Learned, search: ScaleSearch | None) -> float:
        """The mean log density of left-out runs under a trial, with what a new scale may add."""
        z = self.scale.forward(self.y)
        process = self.learner.process(self.x, z, trial)
        gain = search.suggest(process, self.scale)[1] if search else 0.0
        return own_scale_density(process.leave_one_out(), z, self.scale).mean() + gain


def plain_emulator(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Emulator:
    """An emulator with no shape, of some quantity that is no output of the simulator."""
    return Learner("matern52", samples=8).fit(x, y, rng)
