"""The problems on which the ablation scores the mechanisms behind a series' error model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize, signal, stats

import hmwave
from case_studies import common
from case_studies.benchmarks import errors
from hmwave.calibrate.from_wave import target_surrogate
from hmwave.match import building, settling
from hmwave.observe.learning import learn
from hmwave.observe.model import ErrorModel
from hmwave.problem.problem import Problem
from hmwave.study.study import current_fit

_DATA_SETS = 100
_BOX = {"contact": (0.2, 1.5), "recovery": (0.05, 0.5), "reported": (0.1, 1)}
_TRUTH = {"contact": 0.7, "recovery": 0.25, "reported": 0.4}
_PEOPLE = 2000
_DAYS = 24
CATCHMENT_BOX = {"yield": (0.1, 1), "power": (0.7, 1.5), "quick": (0.2, 0.9), "slow": (0.01, 0.15)}
CATCHMENT = {"yield": 0.5, "power": 1.0, "quick": 0.5, "slow": 0.05}
_STORM_DAYS = 365


def linear_curves(seed: int) -> common.Rows:
    """How often the posterior's 95% band for a later time covers, with correlated errors.

    The curve is linearised at its truth, so no emulator is needed and many data sets are cheap.
    """
    times = np.arange(errors.LATER + 1.0)
    truth = errors.curve(errors.TRUTH, times)
    steps = [
        errors.curve(errors.TRUTH | {name: errors.TRUTH[name] + 1e-6 * (high - low)}, times)
        for name, (low, high) in errors.BOX.items()
    ]
    slopes = (steps - truth) / 1e-6 / np.sqrt(12)
    seen = slopes[:, : errors.READINGS]
    covered = []
    for number in range(_DATA_SETS):
        real = errors.real_errors("correlated", _DATA_SETS * seed + number)
        values = (truth[: errors.READINGS] + real).tolist()
        target = {"at": list(range(len(real))), "value": values, "sd": errors.SD}
        targets = {"y": target | {"discrepancy": "estimate"}}
        (array,) = Problem.model_validate({"parameters": {"p": [0, 1]}, "targets": targets}).arrays
        model = learn(array, real - np.linalg.lstsq(seen.T, real)[0] @ seen, seen)
        level = 0.0
        for chance, covariance in zip(model.chances, model.covariances, strict=True):
            weights = np.linalg.solve(seen @ covariance.solve(seen).T, slopes[:, -1])
            mean = weights @ covariance.solve(seen) @ real
            level += chance * stats.norm.cdf(0, mean, np.sqrt(weights @ slopes[:, -1]))
        covered.append(0.025 < level < 0.975)
    return [{"coverage": np.mean(covered)}]


def _cases(p: Mapping[str, Any], rng: np.random.Generator | None = None) -> np.ndarray:
    """Reported cases (…, days) of a discrete SIR epidemic; with an `rng`, a chain binomial."""
    share = rng.binomial if rng else np.multiply
    susceptible: Any = _PEOPLE - 20
    infected: Any = 20
    cases = []
    for _ in range(_DAYS):
        new = share(susceptible, -np.expm1(-p["contact"] * infected / _PEOPLE))
        infected = infected + new - share(infected, p["recovery"])
        susceptible = susceptible - new
        cases.append(p["reported"] * new)
    return np.transpose(cases)


def counts(seed: int) -> common.Rows:
    """Three waves on Poisson counts, against the likelihood ratio on the simulator itself."""
    rng = np.random.default_rng(seed)
    observed = rng.poisson(_cases(_TRUTH))

    def log_likelihood(points: np.ndarray) -> np.ndarray:
        means = _cases(dict(zip(_BOX, points.T, strict=True)))
        return stats.poisson.logpmf(observed, means).sum(axis=1)

    near = rng.normal(list(_TRUTH.values()), 0.06, (400_000, len(_BOX))).clip(0.01)
    logs = log_likelihood(near)
    least = logs.max() - stats.chi2.isf(2 * stats.norm.cdf(-3), len(_BOX)) / 2
    with common.scratch() as folder:
        target = {"at": range(_DAYS), "value": observed, "distribution": "poisson"}
        study = hmwave.Study.create(folder, _BOX, {"y": target}, seed=seed)
        recalls = []
        for waves in (1, 2, 3):
            study.run(lambda p: {"y": _cases(p)}, waves=waves)
            kept = study.check(near[logs >= least], names=list(_BOX))["nroy"]
            recalls.append(kept.mean())
        precision = np.mean(log_likelihood(study.sample(500).to_numpy()) >= least)
        matches = len(study.status()["matches"]["runs"])
    return [{"recall": min(recalls), "precision": precision, "matches": matches}]


def chain_binomial(seed: int) -> common.Rows:
    """How often the truth lies in the posterior's densest 95%, for a stochastic epidemic.

    One wave's emulators serve every data set, as they do not depend on the observations.
    """
    rng = np.random.default_rng(seed)
    box = {"contact": (0.35, 0.8), "recovery": (0.12, 0.3)}

    def simulate(p: Mapping[str, float], seed: int) -> dict[str, np.ndarray]:
        return {"y": _cases({**p, "reported": 1.0}, np.random.default_rng(seed))}

    def create(folder: str, truth: np.ndarray) -> hmwave.Study:
        setting = {k: a + u * (b - a) for u, (k, (a, b)) in zip(truth, box.items(), strict=True)}
        target = {"at": range(_DAYS), "value": simulate(setting, int(rng.integers(2**31)))["y"]}
        waves = {"initial": 400, "replicates": 4}
        return hmwave.Study.create(folder, box, {"y": target | {"sd": 1}}, seed=seed, waves=waves)

    with common.scratch() as folder:
        study = create(folder, np.full(2, 0.5))
        study.run(simulate, waves=1)
        workspace = study._workspace()
        stored = building.encode(current_fit(workspace))
    grid = (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30
    covered = []
    for truth in rng.uniform(0.15, 0.85, (_DATA_SETS // 2, 2)):
        with common.scratch() as folder:
            definition = create(folder, truth)._workspace().definition
        fit = building.decode(definition, workspace.runs, 1, workspace.grids, stored)
        at_truth, *logs = target_surrogate(fit, 1, rng)[0].log_density(np.vstack([truth, grid]))
        weights = np.exp(logs - np.max(logs))
        covered.append(weights[logs > at_truth].sum() < 0.95 * weights.sum())
    return [{"coverage": np.mean(covered)}]


def flows(p: Mapping[str, float], rain: np.ndarray) -> np.ndarray:
    """A catchment as two linear reservoirs side by side, fed by a power of the daily `rain`."""
    runoff = p["yield"] * rain ** p["power"]
    quick = signal.lfilter([p["quick"]], [1, p["quick"] - 1], runoff)
    slow = signal.lfilter([p["slow"]], [1, p["slow"] - 1], runoff)
    return (quick + slow) / 2


def storm_data(seed: int) -> tuple[np.ndarray, dict[str, Any]]:
    """The rain as gauged, with each storm 30% out, and the target: the flow from the real rain."""
    rng = np.random.default_rng(seed)
    gauged = rng.exponential(10, _STORM_DAYS) * (rng.random(_STORM_DAYS) < 0.1)
    fallen = gauged * rng.lognormal(-(0.3**2) / 2, 0.3, _STORM_DAYS)
    observed = flows(CATCHMENT, fallen) + rng.normal(0, 0.02, _STORM_DAYS)
    readings = {"at": list(range(_STORM_DAYS)), "value": observed.tolist()}
    return gauged, readings | {"sd": 0.02, "discrepancy": "estimate"}


def storm_fit(seed: int) -> tuple[ErrorModel, np.ndarray, np.ndarray, np.ndarray]:
    """With no emulator: the errors, the closest fit's residuals and slopes, and the truth's."""
    gauged, target = storm_data(seed)
    given = {"parameters": CATCHMENT_BOX, "targets": {"flow": target}}
    (array,) = Problem.model_validate(given).arrays
    low, high = np.transpose(list(CATCHMENT_BOX.values()))

    def residuals(setting: np.ndarray) -> np.ndarray:
        return array.values - flows(dict(zip(CATCHMENT_BOX, setting, strict=True)), gauged)

    truth = np.array(list(CATCHMENT.values()))
    closest = truth
    for _ in range(2):
        steps = [residuals(closest + step) for step in np.diag(1e-6 * (high - low))]
        slopes = (steps - residuals(closest)) / 1e-6 / np.sqrt(12)
        model = learn(array, residuals(closest), slopes)
        closest = optimize.least_squares(
            lambda setting, model=model: model.likeliest.whiten(residuals(setting)[None])[0],
            closest,
            bounds=(low, high),
        ).x
    return model, residuals(closest), slopes, residuals(truth)


def storms(seed: int, data_sets: int = _DATA_SETS // 2) -> common.Rows:
    """How often the true catchment passes the joint test."""
    allowance = stats.chi2.isf(2 * stats.norm.cdf(-3), len(CATCHMENT))
    kept = []
    for number in range(data_sets):
        model, closest, slopes, truth = storm_fit(_DATA_SETS * seed + number)
        least, own = model.deviance(np.array([closest, truth]))
        kept.append(own - least <= allowance * settling.overdispersion(model, closest, slopes))
    return [{"recall": np.mean(kept)}]


def _oscillation(p: Mapping[str, Any]) -> np.ndarray:
    times = np.arange(120.0)[:, None]
    envelope = p["size"] * np.exp(-p["damping"] * times)
    return np.squeeze(envelope * np.sin(p["frequency"] * times + p["phase"])).T


def oscillator(seed: int, waves: int = 2) -> common.Rows:
    """A damped oscillation with correlated errors, against generalised least squares."""
    rng = np.random.default_rng(seed)
    box = {"size": (0.5, 3), "damping": (0, 0.05), "frequency": (0.1, 0.3), "phase": (0, 3)}
    truth = dict(zip(box, [2, 0.015, 0.21, 1], strict=True))
    times = np.arange(120)
    covariance = 0.2**2 * np.eye(120) + 0.1**2 * np.exp(-np.abs(times - times[:, None]) / 5)
    observed = rng.multivariate_normal(_oscillation(truth), covariance)

    def chi_squared(points: np.ndarray) -> np.ndarray:
        residuals = observed - _oscillation(dict(zip(box, points.T, strict=True)))
        return np.vecdot(residuals, np.linalg.solve(covariance, residuals.T).T)

    near = rng.normal(list(truth.values()), [0.25, 0.004, 0.004, 0.15], (50_000, len(box)))
    squares = chi_squared(near)
    most = squares.min() + stats.chi2.isf(2 * stats.norm.cdf(-3), len(box))
    with common.scratch() as folder:
        target = {"at": times, "value": observed, "sd": 0.2, "discrepancy": 0.1, "length": 5}
        study = hmwave.Study.create(folder, box, {"y": target}, seed=seed)
        status = study.run(lambda p: {"y": _oscillation(p)}, waves=waves)
        recall = study.check(near[squares <= most], names=list(box))["nroy"].mean()
    return [{"recall": recall, "share": status["waves"][-1]["nroy_fraction"]}]


WITNESSES = {
    "linear curves": linear_curves,
    "counts": counts,
    "chain binomial": chain_binomial,
    "storms": storms,
    "oscillator": oscillator,
}
