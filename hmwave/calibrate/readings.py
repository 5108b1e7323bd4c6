"""Future readings: an output's draws, with observation error and discrepancy added.

The discrepancy is added at its full size everywhere. The residuals that were seen would narrow it
only within a length of themselves.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hmwave.observe.model import Discrepancy
from hmwave.problem.targets import Target

_POWERS = (0.0, 1.0, 0.5)  # of the output: an error is an amount, a share, or that of a count
_CLOSER = 1e-6  # in mean log error, by which a later power must fit better, so that ties go to 0


class _Law:
    """An error as factor · |output|^power, fitted to the stated `errors` at some `values`.

    `ratios` are the stated errors over the law's.
    """

    def __init__(self, errors: np.ndarray, values: np.ndarray) -> None:
        is_used = (errors > 0) & (values != 0)
        self._power = 0.0
        self._factor = float(np.median(errors))
        least = np.inf
        for power in _POWERS if is_used.any() else ():
            logs = np.log(errors[is_used] / np.abs(values[is_used]) ** power)
            scatter = np.abs(logs - np.median(logs)).mean()
            if scatter < least - _CLOSER:
                least = scatter
                self._power = power
                self._factor = float(np.exp(np.median(logs)))
        expected = self(values)
        self.ratios = np.divide(errors, expected, np.ones(len(errors)), where=expected > 0)

    def __call__(self, outputs: np.ndarray) -> np.ndarray:
        return self._factor * np.abs(outputs) ** self._power


class FutureReadings:
    """The errors of an output's readings, as its `targets`, by column, state them.

    `guesses` are those of an estimated discrepancy, and `factor` multiplies all errors. Every
    point gets the same random numbers, from the `seed`, so its band is the same alone.
    """

    def __init__(
        self,
        targets: Mapping[int, Target],
        guesses: Sequence[Discrepancy],
        factor: float,
        seed: Sequence[int],
    ) -> None:
        self._place_of = {column: place for place, column in enumerate(targets)}
        self._guesses = guesses
        self._seed = seed
        self._distribution = next(iter(targets.values())).scatter
        values = np.array([target.value for target in targets.values()], dtype=float)
        slopes = factor * self._distribution.slopes(self._distribution.anchors(values))
        # Each error is a pair: for a reading above the output, and for one below it.
        sds = np.array([np.sqrt(t.repeats) * np.broadcast_to(t.sd, 2) for t in targets.values()])
        stated = np.array([np.broadcast_to(t.stated_discrepancy, 2) for t in targets.values()])
        self._sds = [_Law(slopes * side, values) for side in sds.T]
        self._discrepancies = [_Law(slopes * side, values) for side in stated.T]
        self._is_amount = len(values) > 1 and bool((values >= 0).all())
        self._is_tally = self._is_amount and bool((values == values.round()).all())

    def _errors(self, laws: list[_Law], outputs: np.ndarray, column: int) -> np.ndarray:
        """Shape (2, m). A point that was observed keeps its own."""
        place = self._place_of.get(column)
        return np.array(
            [law(outputs) * (1 if place is None else law.ratios[place]) for law in laws]
        )

    def _read(self, outputs: np.ndarray, column: int) -> np.ndarray:
        rng = np.random.default_rng(self._seed)
        scores = rng.standard_normal((2, len(outputs)))
        sizes = self._errors(self._discrepancies, outputs, column)
        if self._guesses:
            chances = [guess.chance for guess in self._guesses]
            sizes += rng.choice([guess.size for guess in self._guesses], len(outputs), p=chances)
        true = self._distribution.shifted(outputs, scores[0] * np.where(scores[0] > 0, *sizes))
        if self._is_amount and outputs.min() >= 0:
            true = np.maximum(true, 0)
        sds = self._errors(self._sds, true, column)
        return self._distribution.draw(true, scores[1] * np.where(scores[1] > 0, *sds), rng)

    def __call__(self, outputs: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A reading of each of the `outputs` (m, c), which have these `columns` in the study.

        Where no observation and no output is negative, no true value is either. Nor is a reading,
        if the observations are a tally.
        """
        pairs = zip(outputs.T, columns.tolist(), strict=True)
        readings = np.column_stack([self._read(own, column) for own, column in pairs])
        is_floored = self._is_tally & (np.median(outputs, axis=0) >= 0)
        return np.where(is_floored, np.maximum(readings, 0), readings)
