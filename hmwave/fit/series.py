"""Emulating a whole series, or any output that a wave did not, for a forecast.

A series may need two dozen principal components, too many to fit at every focus level. So a quick
look chooses one level and a scale, and only the models that a forecast asks for are fitted.
"""

from dataclasses import replace

import numpy as np

from hmwave.emulate.learning import Depth, Learned
from hmwave.emulate.pca import MOST_COMPONENTS, basis_of
from hmwave.fit.levels import Fitter, focus_rows
from hmwave.fit.model import FittedModel, build
from hmwave.fit.stored import StoredModel
from hmwave.scale import Scale

# These models rule nothing out, so their levels may have half the runs that a target's need.
_RUNS_A_PARAMETER = 5
_NEAREST = 0.3  # of the runs: those on which a choice is judged
_FEWEST_NEAREST = 10  # with fewer, the choice would follow chance
_NEGLIGIBLE = 0.01  # of the spread of those runs: an error that changes no band
_UNSEEN = 0.025  # of that spread: an error that changes no picture, nor any ranking
_TRIED = 60  # points of the series on which a choice is judged


def _scales(y: np.ndarray) -> list[Scale]:
    """Besides none, a square root and a log for values that are never negative."""
    if y.min() < 0 or not y.max():
        return [Scale()]
    origin = 0.0 if y.min() > 1e-6 * y.max() else -1e-3 * float(y[y > 0].mean())
    return [Scale(), Scale("sqrt"), Scale("log", origin)]


class SeriesFitter:
    """Emulates the values `y` (runs, points) from the runs `rows` of a wave's `fitter`.

    If it `is_rough`, it has fewer components. They are MAP fits, and only the first has more of a
    shape than warps.

    Attributes
    ----------
    finest : the focus level that predicts the nearest runs best
    """

    def __init__(
        self, fitter: Fitter, y: np.ndarray, rows: np.ndarray, is_rough: bool = False
    ) -> None:
        self._is_rough = is_rough
        self._fitter = replace(fitter, learner=replace(fitter.learner, shaped=True))
        self._y = y
        self._levels = [rows]
        if fitter.focus:
            fewest = _RUNS_A_PARAMETER * fitter.x.shape[1]
            self._levels = [rows[own] for own in focus_rows(fitter.misfit[rows], fewest)]
        ranked = rows[np.argsort(fitter.misfit[rows], kind="stable")]
        count = min(max(round(_NEAREST * len(rows)), _FEWEST_NEAREST), len(self._levels[-1]))
        self._nearest = ranked[:count] if len(self._levels) > 1 else rows
        self._sole_scale: Scale | None = None
        if is_rough and len(self._levels) > 1:  # the fewest runs are the quickest to choose it by
            self._sole_scale = self._best_scale(self._levels[-1], self._nearest)[1]
        looks = [self._best_scale(own, self._nearest) for own in self._levels]
        self.finest = int(np.argmin([error for error, _ in looks]))
        self._finest_scale = looks[self.finest][1]

    def _best_scale(self, rows: np.ndarray, judged: np.ndarray) -> tuple[float, Scale]:
        """The least error at the runs `judged`, of emulators of the runs `rows`; and its scale."""
        scales = _scales(self._y[rows])
        scales = [scale for scale in scales if scale == self._sole_scale] or scales
        errors = {scale: self._error(rows, judged, scale) for scale in scales}
        best = min(errors, key=errors.__getitem__)
        return errors[best], best

    def _error(self, rows: np.ndarray, judged: np.ndarray, scale: Scale) -> float:
        """Roughly, the typical left-out error in the output's own units.

        Every point is predicted with the correlations of the first principal component.
        """
        learner = self._fitter.learner
        x = self._fitter.x[rows]
        z = scale.forward(self._y[rows, :: 1 + self._y.shape[1] // _TRIED])
        if not np.ptp(z, axis=0).any():
            return np.inf
        first = basis_of(z, 1).scores[:, 0]
        process = learner.process(x, first, learner.quick_fit(x, first, self._is_rough))
        predicted = process.leave_one_out_of(z.T).means.T.clip(z.min(), z.max())
        errors = (scale.inverse(predicted) - scale.inverse(z))[np.isin(rows, judged)]
        return float(np.sqrt((errors**2).mean(axis=0)).mean())

    def fit(self, level: int, rng: np.random.Generator) -> FittedModel:
        """The model at level 0 or at the `finest`, with components until the rest is negligible."""
        fitter = self._fitter
        rows = self._levels[level]
        judged = self._nearest if level == self.finest else rows
        scale = self._finest_scale if level == self.finest else self._best_scale(rows, rows)[1]
        z = scale.forward(self._y[rows])
        most = min(MOST_COMPONENTS, len(rows) // 2, z.shape[1]) if np.ptp(z, axis=0).any() else 1
        basis = basis_of(z, most)
        near = np.isin(rows, judged)
        share = _UNSEEN if self._is_rough else _NEGLIGIBLE
        tolerance = share * z[near].std(axis=0) + 1e-9 * z.std(axis=0).max()
        rest = z[near] - basis.offset
        learner = fitter.learner
        x = fitter.x[rows]
        learned: list[Learned] = []
        for scores, vector in zip(basis.scores.T, basis.vectors, strict=True):
            tolerated = float(np.quantile(tolerance / (np.abs(vector) + 1e-150), 0.1))
            if self._is_rough and not learner.noisy and learner.can_shape(x, scores):
                depth: Depth = "warps" if learned else "directions"
                learned.append(learner.map_fit(x, scores, tolerated, depth=depth))
            else:
                learned.append(learner.learn(x, scores, rng, tolerance=tolerated))
            rest -= np.outer(scores[near], vector)
            if (np.sqrt((rest**2).mean(axis=0)) <= 3 * tolerance).mean() >= 0.98:
                break
        stored = StoredModel(level, rows, np.arange(z.shape[1]), scale, learned)
        return build(stored, fitter.x, self._y, fitter.bands[:0], learner)
