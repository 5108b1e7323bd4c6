"""The chance that a point would really match, were it run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmwave.match.implausibility import chance_of_fewer_misses
from hmwave.match.prediction import Part
from hmwave.match.regime import Regime
from hmwave.match.wave import WaveFit
from hmwave.problem.targets import Bands
from hmwave.schema import Contradiction

_FEW = 0.01  # of a region: if no more should match, it is a hundred times the true one
_GLANCE = 200  # points, which tell that share from a few times as much
_DRAWS = 64  # of the emulators' errors at each point; a share averages over many points too
_FEWEST_WITNESSES = 20  # runs, from whose left-out errors the targets' correlations come
_NEVER = 6.0  # sd: a band's end that is further than this is never crossed
_SURPRISE = 0.01  # the chance of so few matches, below which the runs contradict the emulators
_SHORTFALL = 0.75  # neighbouring runs err together, so a smaller one among many is no evidence
_SUREST = 0.98  # no emulator is surer than this of any one run


class Chances(NamedTuple):
    """Of each of m points: that it meets `every` target, and that it `passes` the `nth` rule."""

    every: np.ndarray
    passes: np.ndarray


def error_patterns(fit: WaveFit, regime: Regime) -> np.ndarray:
    """Rows (·, targets) whose products are the correlations of the emulators' errors.

    They are the left-out errors of the best runs. A target that has none errs on its own.
    """
    errors = np.zeros((len(fit.training.y), len(regime.bands)))
    for levels in regime.target_groups:
        for fitted in levels:
            errors[np.ix_(fitted.rows, fitted.columns)] = fitted.errors.clip(-3, 3)
    best = np.argsort(fit.training.misfit, kind="stable")
    errors = errors[best[: max(_FEWEST_WITNESSES, len(best) // 4)]]
    errors /= np.maximum(np.linalg.norm(errors, axis=0), 1e-300)
    return np.linalg.qr(errors).R if len(errors) > errors.shape[1] else errors


class Expectation:
    """What a `regime` expects of the targets at m `points`. Errors are in units of its own sd.

    A point meets a target if the simulator's output is in the band. For a noisy simulator the
    noise joins the band, and the output is its mean or, `of_runs`, what one run gives.
    `predicted` is the regime's prediction at the points, if the caller has it already.
    """

    def __init__(
        self,
        fit: WaveFit,
        regime: Regime,
        points: np.ndarray,
        of_runs: bool = False,
        predicted: Sequence[Part] = (),
    ) -> None:
        self._fit = fit
        self._regime = regime
        self._points = points
        self._of_runs = of_runs
        parts = predicted or regime.parts(points, groups=regime.target_groups)
        self._parts = [part for part in parts if len(part.bands)]
        self._sds = [
            np.sqrt(part.variance + part.edge_variance + (part.noise.variance if of_runs else 0))
            for part in self._parts
        ]
        self._met = self._ends(regime.bands)
        self._forgiven = None
        if np.isfinite(fit.bound):
            self._forgiven = self._ends(fit.training.bands_at(fit.bound))

    def _ends(self, bands: Bands) -> np.ndarray:
        """Each band's ends (2, m, targets), as errors. Without an emulator, nothing is in it."""
        ends = np.full((2, len(self._points), len(bands)), np.inf)
        for part, sd in zip(self._parts, self._sds, strict=True):
            own = bands[part.fitted.columns].on(part.fitted.scale)
            reach = own.cutoff * np.sqrt(own.spread**2 + part.noise.variance * own.of_run)
            ends[:, *part.cells] = ([own.lower - reach, own.upper + reach] - part.mean) / sd
        return ends

    def _verdicts(self, errors: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
        """Whether each point meets every target, and passes, with these errors; shape (2, m)."""

        def misses(ends: np.ndarray) -> np.ndarray:
            return ((errors < ends[0][:, columns]) | (errors > ends[1][:, columns])).sum(axis=1)

        count = misses(self._met)
        passes = count < self._regime.nth
        if self._forgiven is not None:
            passes &= misses(self._forgiven) == 0
        return np.array([count == 0, passes])

    def chances(self, rng: np.random.Generator, draws: int = _DRAWS) -> Chances:
        """Emulators of one simulator err together, so their errors are drawn jointly."""
        count = len(self._points)
        undecided = np.flatnonzero(((self._met[0] > -_NEVER) | (self._met[1] < _NEVER)).any(axis=0))
        patterns = error_patterns(self._fit, self._regime)[:, undecided]
        alone = ~patterns.any(axis=0)
        shares = np.zeros((2, count))
        for _ in range(draws):
            errors = rng.standard_normal((count, len(patterns))) @ patterns
            errors[:, alone] = rng.standard_normal((count, alone.sum()))
            shares += self._verdicts(errors, undecided) / draws
        for array in self._regime.arrays:
            if not (self._of_runs and self._fit.training.is_noisy(array.test.array)):
                shares *= array.chance(self._points)
        if self._fit.known:
            rows, misfits = self._fit.known.at(self._points)
            shares[:, rows] = self._fit.verdicts(misfits)
        return Chances(*shares)

    def passed(self, y: np.ndarray) -> np.ndarray:
        """Whether the outputs `y` (m, outputs) that the points gave pass the `nth` rule."""
        errors = np.full(self._met[0].shape, np.nan)
        for part, sd in zip(self._parts, self._sds, strict=True):
            errors[part.cells] = (part.fitted.scale.forward(y[part.cells]) - part.mean) / sd
        training = self._fit.training
        jointly = (training.joint_misfits(y) <= training.cutoff).all(axis=1)
        return self._verdicts(errors, slice(None))[1] & jointly


def chances(
    fit: WaveFit,
    points: np.ndarray,
    rng: np.random.Generator,
    of_runs: bool = False,
    draws: int = _DRAWS,
    predicted: Sequence[Part] = (),
) -> Chances:
    """The chances over the regimes, if every target's output has a value.

    A point is on one side of a cliff, so the sides' chances add up. Of two modes it needs only
    the kinder, if that has a real chance. `predicted` is the first regime's, as in `Expectation`.
    """
    each = []
    for regime in fit.predictive.matchable:
        weight = regime.shortfall(points, 0) == 0 if fit.predictive.modes else regime.chance(points)
        known = predicted if regime is fit.regime else ()
        own = Expectation(fit, regime, points, of_runs, known).chances(rng, draws)
        each.append(np.multiply(own, weight))
    return Chances(*(np.max if fit.predictive.modes else np.sum)(each, axis=0))


def passing_share(fit: WaveFit, points: np.ndarray) -> float:
    """A quick estimate of the share of some uniform `points` that should pass the `nth` rule."""
    points = fit.problem.inputs.snap(points[:_GLANCE])
    return float(chances(fit, points, fit.problem.rng(fit.wave, "claims")).passes.mean())


def has_few_matches(fit: WaveFit, points: np.ndarray) -> bool:
    """Whether so few of a region's `points` should pass that its exact size is of no interest."""
    return passing_share(fit, points) < _FEW


def contradiction(
    fit: WaveFit, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> Contradiction | None:
    """The counts, if far fewer of the new runs `x`, `y` passed than an earlier `fit` expected.

    With two modes, the runs are those of the observed one.
    """
    regime = fit.predictive.first
    whole = np.isfinite(y[:, : len(regime.bands)]).all(axis=1)
    if not whole.any():
        return None
    expectation = Expectation(fit, regime, x[whole], of_runs=True)
    expected = expectation.chances(rng).passes
    if not fit.predictive.modes:
        expected = expected * regime.chance(x[whole])
    passed = int(expectation.passed(y[whole]).sum())
    if passed >= _SHORTFALL * expected.sum():
        return None
    if chance_of_fewer_misses(1 - expected.clip(0, _SUREST), passed + 1) >= _SURPRISE:
        return None
    return Contradiction(runs=len(expected), passed=passed, expected=float(expected.sum()))
