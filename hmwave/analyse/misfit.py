"""The misfit check of a wave, and what was learned of any discrepancy, in the user's names."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hmwave.advice import misfit as advice
from hmwave.analyse.grids import cells_at_fault, grid_estimates, grid_misfits
from hmwave.analyse.trade import trade
from hmwave.fit.arrays import losses, standardised
from hmwave.match.closest import ClosestFit, FitSearch
from hmwave.match.settling import find_outliers, nuisance
from hmwave.match.wave import WaveFit
from hmwave.observe.checks import ResidualCheck, size_limit
from hmwave.observe.learning import learn
from hmwave.observe.model import ErrorModel
from hmwave.problem.arrays import ArrayTarget
from hmwave.problem.distributions import Lognormal
from hmwave.schema import BEST_RUNS, ClosestFitJson, Estimate, Misfit, Residuals, Scores

_POINTS = 200  # of the sample, at which the emulators' sd is looked at
_TAKING_SHAPE = 0.5  # of the region should pass, before single values are worth a search
_STRETCH = 3.0  # sd, by which the mean residual of a stretch must stand out for it to be named
_MOST_STRETCHES = 3  # on each side
_PULLING = 2.0  # sd: a single value that the closest fit misses by more is part of the conflict
_LEVELS = [0.05, 0.5, 0.95]


@dataclass(frozen=True, eq=False)
class _Finding:
    """The tests of one array at the `closest` fit."""

    fit: WaveFit
    search: FitSearch
    closest: ClosestFit
    errors: ErrorModel

    @property
    def array(self) -> ArrayTarget:
        return self.errors.array

    @cached_property
    def check(self) -> ResidualCheck:
        rng = self.fit.problem.rng(self.fit.wave, "residuals")
        return self.search.check(self.closest, self.errors, rng)

    @property
    def has_noise(self) -> bool:
        """Whether a simulator's own scatter is part of the residuals."""
        training = self.fit.training
        return training.noisy and bool(training.bands.of_run[self.array.columns].any())

    @cached_property
    def _with_noise(self) -> tuple[float, bool] | None:
        """For a noisy simulator: χ² of the array's own test, and whether it is too large."""
        for emulated in self.fit.regime.arrays if self.has_noise else ():
            if emulated.test.array is self.array:
                points = np.vstack([self.closest.point, self.fit.sample.points[:_POINTS]])
                least = float(emulated.least_deviance(points).min())
                return least - self.errors.perfect, least > emulated.test.least
        return None

    @property
    def chi_squared(self) -> float:
        return self._with_noise[0] if self._with_noise else self.check.chi_squared

    def faults(self, vagueness: float) -> tuple[bool, bool]:
        """Whether the residuals are too large, and whether they are correlated."""
        if self.array.is_estimated:  # their size and correlation are what was learned
            return False, False
        if self.has_noise:
            return bool(self._with_noise and self._with_noise[1]), False
        is_correlated = self.array.is_long and self.check.is_correlated(vagueness)
        return self.check.is_too_large(vagueness), is_correlated

    def vagueness(self, sds: np.ndarray) -> float:
        """The emulators' `sds` (targets,) over the errors', as a root mean square."""
        own = sds[self.array.columns] * self.array.emulated_slopes
        return float(np.sqrt(np.mean((own / self.errors.sds) ** 2)))

    @cached_property
    def scores(self) -> np.ndarray:
        """Each residual over its sd."""
        errors = self.search.with_noise(self.errors, self.closest.point[None])
        return self.closest.residuals(self.array) / errors.sds

    def stretches(self, sign: int) -> list[list[str]]:
        """The first and last reading of the worst stretches where the residuals have this sign."""
        names = list(self.fit.problem.targets)
        turns = np.flatnonzero(np.diff(np.sign(self.scores))) + 1
        pieces = np.split(np.arange(len(self.scores)), turns)
        sizes = np.array([sign * self.scores[own].sum() / np.sqrt(len(own)) for own in pieces])
        worst = np.argsort(-sizes, kind="stable")[:_MOST_STRETCHES]
        ends = [
            self.array.columns[pieces[i][[0, -1]]] for i in sorted(worst) if sizes[i] > _STRETCH
        ]
        return [[names[first], names[last]] for first, last in ends]


def check_misfit(fit: WaveFit, scores: Scores, passing: float) -> Scores:
    """Given the wave's other `scores`, and the share of its region that should be `passing`."""
    if not fit.training.errors:
        return Scores(misfit=[])
    search = FitSearch(fit.problem.inputs, fit.regime, fit.training)
    result = Scores(misfit=[])
    if fit.closest_fit:
        result |= Scores(ranked=_ranked(fit), discrepancy=_discrepancies(fit))
    findings = _findings(fit, search, passing)
    if not findings:
        return result
    closest = findings[0].closest
    sds = np.zeros(len(closest.sds))
    # A vague region may yet hide a better fit. Where the emulators leave none, that is their view.
    if fit.sample.found and ("widened" in scores or "conflict" not in scores):
        over_region = np.median(search.sds(fit.sample.points[:_POINTS]), axis=0)
        sds = np.maximum(closest.sds, over_region)
    outliers = list(fit.training.set_aside)
    if fit.problem.waves.nth != "auto":
        outliers = find_outliers(search, closest, fit.problem.rng(fit.wave, "residuals"))
    residuals = []
    sentences = []
    for finding in findings:
        faults = finding.faults(finding.vagueness(sds))
        at_face_value = any(finding.faults(0.0))
        if finding.array.is_of_grids:
            figures = finding.chi_squared, round(finding.check.freedom)
            entries, said = grid_misfits(fit, figures if any(faults) else None)
            of_cells, in_doubt = cells_at_fault(fit)
            faults = any(faults), of_cells
            at_face_value |= in_doubt
        elif finding.array.is_long:
            residuals.append(_residuals(finding))
            entries, said = _of_a_series(finding, faults, outliers, residuals[-1])
        else:
            entries, said = _of_single_values(finding) if any(faults) else ([], [])
        if at_face_value and not any(faults):
            result["misfit_in_doubt"] = True
        result["misfit"] += entries
        sentences += said
        if any(faults):
            result["does_not_fit"] = True
    result["closest_fit"] = ClosestFitJson(
        run=closest.run,
        parameters=fit.problem.inputs.settings(closest.point[None])[0],
        residuals=residuals,
        message=" ".join(sentences),
    )
    return result


def _findings(fit: WaveFit, search: FitSearch, passing: float) -> list[_Finding]:
    errors = search.checked
    closest = fit.closest_fit
    # With nothing left, `explain` speaks of single values. A stated `nth` lets some be far out.
    always = [own for own in errors if own.array.is_long or own.array.is_of_grids]
    if passing < _TAKING_SHAPE or fit.problem.waves.nth not in ("auto", 1):
        errors = always
    errors = [own for own in errors if own in always or not _is_met_by_a_run(fit, own)]
    if not errors:
        return []
    if closest:
        findings = [_Finding(fit, search, closest, own) for own in errors]
        if not any(any(finding.faults(0.0)) for finding in findings):
            return findings
    # The search may have stopped short, as at a constraint, so it starts again from the region.
    known = [closest.point] if closest else []
    closest = search.closest(np.vstack([*known, fit.sample.points[:_POINTS]]))
    return [_Finding(fit, search, closest, own) for own in errors] if closest else []


def _is_met_by_a_run(fit: WaveFit, errors: ErrorModel) -> bool:
    """Whether some run shows that a few values agree, which spares a search."""
    array = errors.array
    training = fit.training
    if len(array) < 2 or training.noisy:
        return True
    squares = standardised(training, [errors], training.y)[:, array.columns] ** 2
    freedom = max(len(array) - len(fit.problem.inputs.varied), 1)
    return bool((squares.sum(axis=1) <= size_limit(freedom, len(training.errors))).any())


def _ranked(fit: WaveFit) -> list[list]:
    """The id, the targets met and the misfit of each match, and then of the next best runs."""
    training = fit.training
    met = training.met(fit.problem)
    is_match = met == fit.problem.target_count
    within = np.where(is_match, training.misfit, losses(training, training.errors))
    rows = np.lexsort([within, ~is_match])[: max(is_match.sum(), BEST_RUNS)]
    return [[training.runs[row].id, int(met[row]), float(training.misfit[row])] for row in rows]


def _learned(errors: ErrorModel) -> Estimate:
    """The size is in the output's units at a typical reading, or a share of a lognormal one."""
    array = errors.array
    sizes, lengths = errors.quantiles(_LEVELS)
    is_within_errors = bool(sizes[0] < np.median(array.sds))
    is_share = isinstance(array.distribution, Lognormal)
    if not is_share:
        sizes = sizes / array.distribution.slopes(array.distribution.anchors(array.values).mean())
    return Estimate(
        output=array.name,
        discrepancy=float(sizes[1]),
        length=float(lengths[1]),
        discrepancy_interval=sizes[[0, 2]].tolist(),
        length_interval=lengths[[0, 2]].tolist(),
        relative=is_share,
        within_errors=is_within_errors,
        overdispersion=errors.overdispersion,
    )


def _discrepancies(fit: WaveFit) -> list[Estimate]:
    estimates = []
    for errors in (errors for errors in fit.training.errors if errors.guesses):
        is_of_grids = errors.array.is_of_grids
        estimates += grid_estimates(fit, errors, _LEVELS) if is_of_grids else [_learned(errors)]
    return estimates


def _residuals(finding: _Finding) -> Residuals:
    return Residuals(
        output=finding.array.name,
        chi_squared=finding.chi_squared,
        freedom=round(finding.check.freedom),
        too_low=finding.stretches(1),
        too_high=finding.stretches(-1),
    )


def _of_a_series(
    finding: _Finding, faults: tuple[bool, bool], outliers: list[int], residuals: Residuals
) -> tuple[list[Misfit], list[str]]:
    """Its entry, if its errors do not explain its residuals, and the same in sentences."""
    problem = finding.fit.problem
    array = finding.array
    (whole,) = (own for own in problem.arrays if own.name == array.name)
    places = np.flatnonzero(np.isin(whole.columns, outliers))
    distribution = None if finding.has_noise else finding.check.fitting_distribution()
    if not (any(faults) or len(places) or distribution):
        return [], []
    names = list(problem.targets)
    entry = Misfit(
        output=array.name,
        size=float(np.sqrt(finding.chi_squared / finding.check.freedom)),
        correlation=None if finding.has_noise else finding.check.correlation,
        outliers=[names[column] for column in whole.columns[places]],
        discrepancy=None,
        length=None,
    )
    sentences = []
    if any(faults):
        explaining = nuisance(finding.search, finding.closest, array)
        suggested = _learned(learn(array, finding.closest.residuals(array), explaining))
        entry |= {"discrepancy": suggested["discrepancy"], "length": suggested["length"]}
        sentences += advice.series_misfit(array, entry, residuals, suggested, *faults)
    if distribution:
        sentences.append(advice.distribution_hint(array.name, distribution))
    if len(places):
        spreads = replace(finding.errors, array=whole).sds
        sizes = (finding.closest.residuals(whole) / spreads)[places].tolist()
        is_set_aside = bool(finding.fit.training.set_aside)
        is_early = bool(np.any(finding.fit.regime.margin))
        sentences.append(advice.outliers(entry["outliers"], sizes, is_set_aside, is_early))
    return [entry], sentences


def _of_single_values(finding: _Finding) -> tuple[list[Misfit], list[str]]:
    """An entry for each that pulls against the rest. Its discrepancy is its side of the trade."""
    names = list(finding.fit.problem.targets)
    sizes = np.abs(finding.scores)
    pulling = np.argsort(-sizes, kind="stable")[: max((sizes > _PULLING).sum(), 2)]
    columns = finding.array.columns[pulling].tolist()
    misses = trade(finding.fit, finding.closest.point[None], columns)
    entries = [
        Misfit(
            output=names[column],
            size=float(size),
            correlation=None,
            outliers=[],
            discrepancy=misses.get(names[column]),
            length=None,
        )
        for column, size in sorted(zip(columns, sizes[pulling], strict=True))
    ]
    figures = finding.chi_squared, round(finding.check.freedom)
    return entries, advice.values_misfit([entry["output"] for entry in entries], *figures, misses)
