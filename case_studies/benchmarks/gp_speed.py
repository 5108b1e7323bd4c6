"""A likelihood and a prediction, against the same through GPy, in CPU time on one core."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import GPy
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.kernels import KERNELS
from hmwave.emulate.gp.likelihood import MarginalLikelihood
from hmwave.emulate.gp.process import GaussianProcess

WALKERS = 16
POINTS = 10_000


def seconds(work: Callable[[], object]) -> float:
    """The best of five timings, each of at least a tenth of a second."""
    timings = []
    for _ in range(5):
        started, calls = time.process_time(), 0
        while (spent := time.process_time() - started) < 0.1:
            work()
            calls += 1
        timings.append(spent / calls)
    return min(timings)


def compare(n: int, d: int, kernel: str) -> dict[str, object]:
    rng = np.random.default_rng(0)
    x = rng.random((n, d))
    y = np.sin(3 * x).sum(axis=1)
    thetas = np.column_stack([rng.normal(0.3, 0.2, (WALKERS, d)), np.full(WALKERS, -10)])
    likelihood = MarginalLikelihood(KERNELS[kernel], x, y, "constant")
    emulator = GaussianProcess(x, y, Hyperparameters(KERNELS[kernel], thetas))
    kind = GPy.kern.Matern52 if kernel == "matern52" else GPy.kern.RBF
    model = GPy.models.GPRegression(x, y[:, None], kind(d, ARD=True), noise_var=1e-4)

    def through_gpy() -> None:
        for theta in thetas[:4]:
            model[:] = np.exp([0, *theta])
            model.log_likelihood()

    def predicting(predict: Callable[[np.ndarray], object], count: int) -> float:
        """The points are new each time, since GPy keeps the correlations of those it has seen."""
        return seconds(lambda: predict(rng.random((count, d))))

    one = seconds(lambda: likelihood.log_likelihood(thetas)) / WALKERS
    component = predicting(emulator.predict, POINTS) / WALKERS
    square = rng.random((1000, 1000))
    peak = 2e9 / seconds(lambda: square @ square)
    flops = POINTS * n * (n + 2 * d + 10)  # the triangular product, distances and mean terms
    return {
        "runs": n,
        "parameters": d,
        "kernel": kernel,
        "likelihood µs": 1e6 * one,
        "times GPy's speed": seconds(through_gpy) / 4 / one,
        "prediction µs": 1e6 * component / POINTS,
        "times GPy's": predicting(model.predict, POINTS) / component,
        "on 1,000 points": predicting(model.predict, 1000)
        / predicting(emulator.predict, 1000)
        * WALKERS,
        "share of peak": flops / component / peak,
        "peak GFLOP/s": peak / 1e9,
    }


def main() -> None:
    with threadpool_limits(1):
        rows = [
            compare(n, d, kernel)
            for n, d in ((160, 8), (500, 20))
            for kernel in ("squared-exponential", "matern52")
        ]
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
