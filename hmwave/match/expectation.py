"""The chance that a point would really match, were it run."""

from dataclasses import dataclass

import numpy as np

from hmwave.fit.predictive import Predictive, overall_misfit
from hmwave.fit.training import TrainingSet
from hmwave.match.implausibility import chance_of_fewer_misses, reach_doubt
from hmwave.problem.targets import Bands
from hmwave.schema import Contradiction

_DRAWS = 64  # of the emulators' errors at each point; a share averages over many points too
_FEWEST_WITNESSES = 20  # runs, from whose left-out errors the targets' correlations come
_NEVER = 6.0  # sd: a band's end that is further than this is never crossed
_SURPRISE = 0.01  # the chance of so few matches, below which the runs contradict the emulators
# Neighbouring runs err together, so a small shortfall among many is no evidence.
_SHORTFALL = 0.75


@dataclass(frozen=True)
class Chances:
    """Of each of m points: that it meets `every` target, and that it `passes` the `nth` rule."""

    every: np.ndarray
    passes: np.ndarray


def _error_patterns(predictive: Predictive, training: TrainingSet) -> np.ndarray:
    """Rows (·, targets) whose products are the correlations of the emulators' errors.

    They are the left-out errors of the best runs. A target that has none errs on its own.
    """
    errors = np.zeros((len(training.y), len(predictive.bands)))
    for fitted in predictive.of_targets:
        errors[np.ix_(fitted.rows, fitted.columns)] = fitted.errors.clip(-3, 3)
    best = np.argsort(overall_misfit(training.y, predictive.bands), kind="stable")
    errors = errors[best[: max(_FEWEST_WITNESSES, len(best) // 4)]]
    errors /= np.maximum(np.linalg.norm(errors, axis=0), 1e-300)
    return np.linalg.qr(errors).R if len(errors) > errors.shape[1] else errors


class Expectation:
    """What `focus` expects of the targets at m `points`, in units of its own sd.

    A point meets a target if the simulator's output is in the band. For a noisy simulator the
    noise joins the band, and the output is its mean or, `of_runs`, what one run gives.
    """

    def __init__(
        self,
        predictive: Predictive,
        training: TrainingSet,
        points: np.ndarray,
        of_runs: bool = False,
    ) -> None:
        self._focus = predictive
        self._training = training
        targets = slice(len(predictive.bands))
        trace = predictive.trace(points)
        self._source = trace.source[:, targets]
        self._noise = trace.noise[:, targets]
        self._mean, variance = trace.scaled[:, :, targets]
        bands = predictive.bands
        variance += reach_doubt(bands.cutoff, bands.spread, self._noise, trace.doubt[:, targets])
        self._sd = np.sqrt(variance + of_runs * trace.scatter[:, targets])
        self._met = self._ends(predictive.bands)
        self._forgiven = (
            self._ends(training.bands_at(predictive.bound)) if predictive.bound else None
        )
        self._known = predictive.known.at(points) if predictive.known else None

    def _ends(self, bands: Bands) -> np.ndarray:
        """Each band's ends (2, m, targets), as errors. Without an emulator, nothing is in it."""
        ends = np.full((2, *self._mean.shape), np.inf)
        for place, fitted in enumerate(self._focus.models):
            if fitted.columns[0] < len(bands):
                own = bands[fitted.columns].on(fitted.scale)
                columns = fitted.columns
                reach = own.cutoff * np.sqrt(own.spread**2 + self._noise[:, columns])
                band = np.array([own.lower - reach, own.upper + reach]) - self._mean[:, columns]
                finest = self._source[:, columns] == place
                ends[:, :, columns] = np.where(
                    finest, band / self._sd[:, columns], ends[:, :, columns]
                )
        return ends

    def _verdicts(self, errors: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
        """Whether each point meets every target, and passes, with these errors; shape (2, m)."""

        def misses(ends: np.ndarray) -> np.ndarray:
            return ((errors < ends[0][:, columns]) | (errors > ends[1][:, columns])).sum(axis=1)

        count = misses(self._met)
        passes = count < self._focus.nth
        if self._forgiven is not None:
            passes &= misses(self._forgiven) == 0
        return np.array([count == 0, passes])

    def chances(self, rng: np.random.Generator) -> Chances:
        """Emulators of one simulator err together, so their errors are drawn jointly."""
        doubtful = np.flatnonzero(((self._met[0] > -_NEVER) | (self._met[1] < _NEVER)).any(axis=0))
        patterns = _error_patterns(self._focus, self._training)[:, doubtful]
        alone = ~patterns.any(axis=0)
        total = np.zeros((2, len(self._mean)))
        for _ in range(_DRAWS):
            errors = rng.standard_normal((len(self._mean), len(patterns))) @ patterns
            errors[:, alone] = rng.standard_normal((len(errors), alone.sum()))
            total += self._verdicts(errors, doubtful)
        if self._known:
            rows, misfits = self._known
            total[:, rows] = _DRAWS * np.array(self._focus.verdicts(misfits))
        return Chances(*total / _DRAWS)

    def passed(self, y: np.ndarray) -> np.ndarray:
        """Whether the outputs `y` (m, outputs) that the points gave pass the `nth` rule."""
        scaled = np.full(self._mean.shape, np.nan)
        for place, fitted in enumerate(self._focus.models):
            if (columns := fitted.columns)[0] < scaled.shape[1]:
                finest = self._source[:, columns] == place
                own = fitted.scale.forward(y[:, columns])
                scaled[:, columns] = np.where(finest, own, scaled[:, columns])
        return self._verdicts((scaled - self._mean) / self._sd, slice(None))[1]


def chances(
    predictive: Predictive, training: TrainingSet, points: np.ndarray, rng: np.random.Generator
) -> Chances:
    """Of matching in the kinder mode, if there are two, among those that have a real chance."""
    each = []
    for own in predictive.by_mode:
        real = own.mode.shortfall(points, 0) == 0 if own.mode else 1
        found = Expectation(own, training, points).chances(rng)
        each.append([found.every * real, found.passes * real])
    return Chances(*np.max(each, axis=0))


def contradiction(
    predictive: Predictive,
    training: TrainingSet,
    x: np.ndarray,
    y: np.ndarray,
    rng: np.random.Generator,
) -> Contradiction | None:
    """The counts, if far fewer of the new runs `x`, `y` passed than `focus` expected."""
    whole = np.isfinite(y[:, : len(predictive.bands)]).all(axis=1)
    if not whole.any():
        return None
    expectation = Expectation(predictive, training, x[whole], of_runs=True)
    each = expectation.chances(rng).passes
    passed = int(expectation.passed(y[whole]).sum())
    if passed >= _SHORTFALL * each.sum():
        return None
    # No emulator is surer than this of any one run.
    if chance_of_fewer_misses(1 - each.clip(0, 0.98), passed + 1) >= _SURPRISE:
        return None
    return Contradiction(runs=len(each), passed=passed, expected=float(each.sum()))
