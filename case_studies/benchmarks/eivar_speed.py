"""EIVAR's speed and memory at 15 outputs, against a loop over candidates with dense algebra."""

import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from case_studies import common
from hmwave.calibrate.likelihood import Observations
from hmwave.calibrate.surrogate import Surrogate
from hmwave.design.eivar import IntegratedVariance
from hmwave.fit.levels import Fitter, learner_for
from hmwave.match.regime import Regime
from hmwave.problem.problem import Problem
from hmwave.problem.targets import Bands

ANGLES = np.linspace(0, 1, 15)
RUNS, SD = 40, 0.1


def simulate(x: np.ndarray) -> np.ndarray:
    """Like a cross section at 15 angles, for three parameters."""
    a, b, c = x.T[:, :, None]
    return (1 + a) * np.exp(-(1 + c) * ANGLES) + b * np.cos(ANGLES * (3 + 2 * a))


def surrogate_of(basis: str, correlated: bool, rng: np.random.Generator) -> Surrogate:
    observed = simulate(np.full((1, 3), 0.5))[0]
    problem = Problem.model_validate(
        {
            "parameters": dict.fromkeys("abc", (0, 1)),
            "targets": {f"y{j}": {"value": z, "sd": SD} for j, z in enumerate(observed.tolist())},
            "emulator": {"basis": basis, "samples": 1, "kernel": "matern32"},
            "waves": {"focus": False},
        }
    )
    y = simulate(x := rng.random((RUNS, 3)))
    bands = Bands.of(list(problem.targets.values()), y, 3)
    fitter = Fitter(x, np.zeros(RUNS), bands, learner_for(problem), [0], basis, focus=False)
    covariance = SD**2 * np.exp(-5 * np.abs(ANGLES[:, None] - ANGLES)) if correlated else None
    seen = Observations.of(list(problem.targets.values()), 3, covariance)
    return Surrogate(problem.inputs, Regime(fitter.fit(y), bands, len(bands)), seen, 1)


def dense(surrogate: Surrogate, references: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The log scores from equation 26 as printed, with all reference points in each call."""
    (level,), seen = surrogate.levels, surrogate.seen
    model, basis = level.model, level.model.basis
    mean, variance = model.latent(references, 1, False)
    residuals = seen.upper - model.offset - mean.T @ basis
    errors = np.diag(seen.errors) if seen.errors.ndim == 1 else seen.errors
    total = (basis.T * variance.T[:, None]) @ basis + errors
    total += np.diag(model.residual)
    crosses = np.array([e.covariance(references)(candidates)[0] for e in model.emulators])

    def log_term(phi: np.ndarray | float) -> np.ndarray:
        plus, minus = total + phi, total - phi
        square = np.vecdot(residuals, np.linalg.solve(plus, residuals[:, :, None])[:, :, 0])
        roots = np.linalg.slogdet(plus)[1] + np.linalg.slogdet(minus)[1]
        return -square - roots / 2 - len(errors) * np.log(2 * np.pi)

    now, scores = log_term(0.0), []
    for i, own in enumerate(model.latent(candidates, 1, False)[1].T):
        phi = (basis.T * (crosses[:, i].T ** 2 / own)[:, None]) @ basis
        scores.append(logsumexp(now, b=np.expm1(log_term(phi) - now)))
    return np.array(scores)


def measure(basis: str, correlated: bool, sizes: list[int], seed: int) -> common.Rows:
    rng = np.random.default_rng(seed)
    surrogate = surrogate_of(basis, correlated, rng)
    candidates, references = (rng.random((size, 3)) for size in sizes)

    def ours() -> np.ndarray:
        weights = np.zeros(len(references))
        return IntegratedVariance(surrogate, references, weights, candidates, 1).log_scores()

    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.process_time()
    scores, middle = ours(), time.process_time()
    expected, end = dense(surrogate, references, candidates), time.process_time()
    row = {
        "latent": len(surrogate.levels[0].model.emulators),
        "seconds": middle - start,
        "dense_seconds": end - middle,
        "speed_up": (end - middle) / (middle - start),
        "peak_mib": peak / 2**20,
        "difference": np.abs(scores - expected).max(),
    }
    return [row]


@common.command("eivar_speed", replicates=1)
def main(flags: common.Flags) -> None:
    """Score 1,000 candidates against 2,500 reference points, for one hyperparameter sample."""
    sizes = [50, 500] if flags.quick else [1000, 2500]
    jobs = [
        {"basis": basis, "correlated": correlated, "sizes": sizes, "seed": seed}
        for basis, correlated in [("pca", True), ("none", False), ("none", True)]
        for seed in flags.seeds
    ]
    results = flags.map(measure, jobs)
    flags.write(results, "eivar_speed.csv")
    print(results.to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
