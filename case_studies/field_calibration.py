"""Designs for simulators with control variables, on the examples of Damblin et al. (2018)."""

import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import digamma, gammaln, logsumexp
from scipy.stats import qmc

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import hmwave
from case_studies import common

ONE_SHOT = ["hypercube", "at sites"]
SEQUENTIAL = ["all", "variance", "sensitivity"]
NEIGHBOURS = 10


@dataclass(frozen=True)
class Example:
    """`function` takes parameters and controls on the last axis. Controls lie in [0, 1]."""

    function: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ranges: list[tuple[float, float]]
    sites: np.ndarray
    sd: float
    initial: int
    batch: int
    runs: int

    @property
    def parameters(self) -> list[str]:
        return [f"t{i + 1}" for i in range(len(self.ranges))]

    @property
    def controls(self) -> list[str]:
        return [f"x{i + 1}" for i in range(self.sites.shape[1])]

    def simulate(self, setting: dict[str, float]) -> float:
        t, x = (np.array([setting[n] for n in names]) for names in (self.parameters, self.controls))
        return float(self.function(t, x))

    def log_likelihood(self, points: np.ndarray, observed: np.ndarray) -> np.ndarray:
        residuals = (self.function(points[:, None], self.sites) - observed) / self.sd
        return -(residuals**2).sum(axis=1) / 2

    def exact(self, observed: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Draws from the exact posterior and its entropy, by quadrature on a shrinking box."""
        low, high = ends = np.transpose(self.ranges)
        for _ in range(3):
            points = qmc.scale(qmc.Sobol(len(low), rng=rng).random_base2(14), low, high)
            logs, cell = self.log_likelihood(points, observed), np.prod(high - low) / len(points)
            near = points[logs >= min(logs.max() - 12, np.sort(logs)[-50])]
            margin = 0.1 * np.ptp(near, axis=0)
            low, high = np.clip([near.min(axis=0) - margin, near.max(axis=0) + margin], *ends)
        logs -= logsumexp(logs)
        weights = np.exp(logs)
        return rng.choice(points, 4000, p=weights), float(np.log(cell) - weights @ logs)


def forrester(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    return ((6 * x - 2) ** 2 * np.sin(t * x - 4))[..., 0]


def sobol_g(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    return ((np.abs(4 * x - 2) + t) / (1 + t)).prod(axis=-1)


def hypercube(d: int, n: int, seed: int) -> np.ndarray:
    return qmc.LatinHypercube(d, optimization="random-cd", rng=seed).random(n)


EXAMPLES = {
    "2-D, 3 sites": Example(forrester, [(5, 15)], np.array([[0.1], [0.3], [0.8]]), 0.3, 12, 3, 30),
    "2-D, 9 sites": Example(forrester, [(5, 15)], np.arange(1, 10)[:, None] / 10, 0.3, 12, 3, 30),
    "6-D": Example(sobol_g, [(0, 1)] * 3, hypercube(3, 60, 0), 0.05, 90, 20, 150),
}


def divergence(exact: np.ndarray, entropy: float, samples: np.ndarray) -> float:
    """KL(exact ‖ samples), with the samples' density from their nearest neighbours."""
    d, root = exact.shape[1], np.linalg.cholesky(np.atleast_2d(np.cov(samples.T)))
    whiten = np.linalg.inv(root).T
    radii = KDTree(samples @ whiten).query(exact @ whiten, [NEIGHBOURS])[0]
    ball = d / 2 * np.log(np.pi) - gammaln(d / 2 + 1) + np.log(root.diagonal()).sum()
    log_density = digamma(NEIGHBOURS) - digamma(len(samples)) - ball - d * np.log(radii).mean()
    return float(-entropy - log_density)


def calibrated(
    case: Example, design: str, observed: np.ndarray, batch: int, seed: int
) -> pd.DataFrame:
    """Posterior samples, after the example's number of runs."""
    size = len(case.sites) if design == "all" else batch
    waves = {"initial": case.runs}
    if design in SEQUENTIAL:
        waves = {"initial": case.initial, "size": size}
    with tempfile.TemporaryDirectory() as folder:
        field = pd.DataFrame(case.sites, columns=case.controls).assign(y=observed)
        field.to_csv(Path(folder) / "field.csv", index=False)
        study = hmwave.Study.create(
            folder,
            dict(zip(case.parameters, case.ranges, strict=True)),
            controls=dict.fromkeys(case.controls, (0, 1)),
            field={"table": "field.csv", "output": "y", "sd": case.sd},
            waves=waves | {"sites": design if design in SEQUENTIAL else "all", "focus": False},
            emulator={"kernel": "matern52", "samples": 4},
            seed=seed,
        )
        if design == "hypercube":  # over the controls' whole ranges, which a study never does
            names = case.parameters + case.controls
            ends = np.transpose(case.ranges + [(0, 1)] * len(case.controls))
            runs = pd.DataFrame(qmc.scale(hypercube(len(names), case.runs, seed), *ends))
            runs.columns = pd.Index(names)
            study.ingest(runs.assign(y=[case.simulate(row) for _, row in runs.iterrows()]))
        else:
            study.run(case.simulate, 1 + (case.runs - waves["initial"]) // size)
        return study.calibrate(1000)


def replicate(example: str, design: str, batch: int, seed: int) -> common.Rows:
    """Each seed has its own true parameters and field data, which the designs share."""
    case, rng = EXAMPLES[example], np.random.default_rng(seed)
    truth = rng.uniform(*np.transpose(case.ranges))
    observed = rng.normal(case.function(truth, case.sites), case.sd)
    exact, entropy = case.exact(observed, rng)
    if design == "exact":  # what the estimator gives when there is no divergence
        samples = case.exact(observed, rng)[0][:1000]
    else:
        samples = calibrated(case, design, observed, batch, seed).to_numpy()
    return [{"KL": divergence(exact, entropy, samples)}]


@common.command("field_calibration", replicates=10)
def main(flags: common.Flags) -> None:
    """The KL divergence from the exact posterior, for one-shot and sequential designs."""
    examples = ["2-D, 9 sites"] if flags.quick else list(EXAMPLES)
    designs = [*ONE_SHOT, *SEQUENTIAL, "exact"]
    jobs = [
        job | {"batch": 9 if flags.quick else EXAMPLES[job["example"]].batch}
        for job in common.grid(example=examples, design=designs, seed=flags.seeds)
    ]
    results = flags.map(replicate, jobs)
    flags.write(results, "divergence.csv")
    summary = results.pivot_table("KL", "design", "example", ["mean", "median"], sort=False)
    print(summary.round(3).to_string())
    figure, axes = common.panels(1, len(examples))
    for ax, (example, rows) in zip(axes[0], results.groupby("example", sort=False), strict=True):
        ax.boxplot([rows["KL"][rows["design"] == design] for design in designs])
        ax.set_xticks(range(1, len(designs) + 1), designs, rotation=30, ha="right")
        ax.set_yscale("symlog", linthresh=0.1)
        ax.set(title=str(example), ylabel="KL divergence")
    flags.save(figure, "divergence.png")


if __name__ == "__main__":
    main()
