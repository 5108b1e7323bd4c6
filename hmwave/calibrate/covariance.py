"""Estimating an unknown error covariance (Sürer et al. §6).

With s the targets' stated spreads and x their locations,

    Σᵢⱼ = sᵢ sⱼ (noise² δᵢⱼ + discrepancy² exp(−|xᵢ − xⱼ| / length)),

so that the estimates do not depend on any output's units.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from hmwave.calibrate.surrogate import Surrogate
from hmwave.sampling.posterior import temper

_NAMES = ("noise", "discrepancy", "length")
_PRIOR_SD = np.log(10)  # the stated spreads are taken to be right within a factor of ten or so
_REACH = np.array([12.0, 12.0, 5.0])  # of each log, which keeps the covariance well conditioned
_POINTS = 128  # from the posterior in each round: their average is smooth enough to optimise
_MOST_ROUNDS = 6  # of EM, which usually settles in three
_SETTLED = 0.02  # a gain in log posterior that moves the estimates by a few per cent


def estimate_errors(
    surrogate: Surrogate, locations: np.ndarray | None, rng: np.random.Generator
) -> tuple[Surrogate, dict[str, float]]:
    """The surrogate with the likeliest covariance, and that covariance's parameters.

    Without `locations` (c, k) there is noise alone. The simulator's parameters are averaged out,
    by Monte Carlo EM: maximising over them too would shrink the noise to nothing whenever the
    simulator can fit the targets exactly.
    """
    variances = surrogate.seen.variances
    gaps = np.zeros((1, 1)) if locations is None else cdist(locations, locations)
    units = np.array([1.0] if locations is None else [1.0, 1.0, gaps.max() / 3 or 1.0])

    def with_errors(logs: np.ndarray) -> Surrogate:
        noise, *rest = units * np.exp(logs)
        if not rest:
            return surrogate.with_errors(noise**2 * variances)
        shape = rest[0] ** 2 * (np.exp(-gaps / rest[1]) + 1e-10 * np.eye(len(gaps)))
        shape += noise**2 * np.eye(len(gaps))
        return surrogate.with_errors(shape * np.sqrt(np.outer(variances, variances)))

    def loss(logs: np.ndarray, predictions: list) -> float:
        pairs = zip(with_errors(logs).likelihoods, predictions, strict=True)
        total = sum(likelihood(*latent)[0].sum() for likelihood, (_, latent) in pairs)
        minus_log_posterior = logs @ logs / _PRIOR_SD**2 / 2 - total / _POINTS
        # The same minimum, with the huge slopes of a bad start tamed.
        return 100 * float(np.arcsinh(minus_log_posterior / 100))

    logs = np.zeros(len(units))
    space = surrogate.space
    bounds = np.column_stack([-_REACH, _REACH])[: len(units)]
    for _ in range(_MOST_ROUNDS):
        points = temper(with_errors(logs).log_density, space.draw, _POINTS, rng)[-1]
        predictions = surrogate.predict(space.snap(points))
        best = minimize(loss, logs, (predictions,), bounds=bounds, options={"ftol": 1e-6})
        gain = loss(logs, predictions) - best.fun
        logs = best.x
        if gain < _SETTLED:
            break
    return with_errors(logs), dict(zip(_NAMES, (units * np.exp(logs)).tolist(), strict=False))


def total_scale(estimates: dict[str, float]) -> float:
    """The whole error's sd, as a multiple of the stated one."""
    return float(np.hypot(estimates.get("noise", 1.0), estimates.get("discrepancy", 0.0)))


def described(estimates: dict[str, float]) -> list[str]:
    """A sentence on the estimates, if there are any."""
    if not estimates:
        return []
    text = f"The noise is estimated at {estimates['noise']:.3g} times the stated sd"
    if "discrepancy" in estimates:
        text += (
            f", and the discrepancy at {estimates['discrepancy']:.3g} times, with the correlation "
            f"length {estimates['length']:.3g}"
        )
    return [f"{text}."]
