"""Learning an output's density, tails included: section 4 of Blanchard and Sapsis (2021)."""

import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from scipy import stats
from scipy.ndimage import gaussian_filter1d

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import hmwave
from case_studies import common, rare_systems

METHODS = ["us", "us-lw", "us-lw raw", "ivr", "ivr-iw", "ivr-lw", "lhs"]
LOG_FLOOR = -14.0  # of a density, as in the authors' code
REFERENCE_POINTS = 2**13
TAILS = [1e-2, 1e-3, 1e-4]
TAIL_POINTS = {"oscillator-2": 2**15, "borehole": 2**22}  # enough for the true tails
SAMPLES = 4  # of the hyperparameters: scoring costs in proportion


@dataclass(frozen=True)
class Case:
    """A system, the runs of its first design and of each later wave, and the waves to score."""

    system: Callable[[], rare_systems.System]
    initial: int
    size: int
    scored: tuple[int, ...]


CASES = {
    "oscillator-2": Case(partial(rare_systems.oscillator, 2), 3, 3, (3, 6, 10, 15, 20)),
    "oscillator-10": Case(partial(rare_systems.oscillator, 10), 20, 20, (2, 3, 5)),
    "borehole": Case(rare_systems.borehole, 10, 10, (2, 4, 6)),
    **{
        f"bursting-{d}": Case(partial(rare_systems.bursting, d), 20, 20, (2, 3, 4))
        for d in (3, 10, 20, 30)
    },
}


class Quiet(hmwave.Progress):
    def warn(self, text: str) -> None:
        """Emulators of a handful of runs draw warnings that do not matter here."""


def _prior(parameter: dict[str, Any], widening: float = 1.0) -> Any:
    """A parameter's distribution, or that of its logarithm if it is lognormal."""
    kind = parameter.get("prior")
    low, high = np.log(parameter["range"]) if kind == "lognormal" else parameter["range"]
    if kind is None:
        return stats.uniform(low, high - low)
    mean, sd = parameter["mean"], widening * parameter["sd"]
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


@cache
def reference(
    problem: str, size: int = REFERENCE_POINTS
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Points from priors widened to reach the tails, their weights, and the true outputs."""
    system = CASES[problem].system()
    levels = stats.qmc.Sobol(len(system.parameters), rng=0).random(size)
    columns, weights = {}, np.ones(size)
    for axis, (name, parameter) in enumerate(system.parameters.items()):
        proposal = _prior(parameter, 2.2 if axis < system.leading else 1.0)
        values = proposal.ppf(levels[:, axis])
        weights *= _prior(parameter).pdf(values) / proposal.pdf(values)
        columns[name] = np.exp(values) if parameter.get("prior") == "lognormal" else values
    return pd.DataFrame(columns), weights / weights.sum(), system.function(list(columns.values()))


def log_pdf_error(found: np.ndarray, truth: np.ndarray, weights: np.ndarray) -> float:
    """∫ |log p − log q| dy (4.1), between kernel estimates with one bandwidth, by Scott's rule."""
    bandwidth = np.sqrt(np.cov(truth, aweights=weights)) * (weights @ weights) ** 0.2
    step = bandwidth / 8
    reach = 10 * np.ptp(truth)  # keeps the grid finite under a wild emulator
    found = np.clip(found, truth.min() - reach, truth.max() + reach)
    both = np.concatenate([found, truth])
    edges = np.arange(both.min() - 6 * bandwidth, both.max() + 6 * bandwidth, step)
    logs = []
    for values in (found, truth):
        binned = np.histogram(values, edges, weights=weights)[0] / step
        logs.append(np.log(np.maximum(gaussian_filter1d(binned, 8, truncate=6), np.exp(LOG_FLOOR))))
    return float(np.abs(logs[0] - logs[1]).sum() * step)


@contextmanager
def new_study(
    problem: str, noisy: bool, kernel: str, seed: int, **waves: Any
) -> Iterator[Callable[[int], hmwave.Study]]:
    """A function that runs a fresh study up to a wave, and returns it."""
    system, rng = CASES[problem].system(), np.random.default_rng(seed)

    def simulate(setting: dict[str, float]) -> dict[str, float]:
        exact = system.function([setting[name] for name in system.parameters])
        return {"y": exact + noisy * rng.normal(0, np.sqrt(system.noise))}

    def run(wave: int) -> hmwave.Study:
        study.run(simulate, waves=wave)
        return study

    with tempfile.TemporaryDirectory() as folder:
        emulator = {"kernel": kernel, "noisy": noisy, "samples": SAMPLES}
        settings: dict[str, Any] = {
            "outputs": ["y"],
            "seed": seed,
            "waves": waves | {"focus": kernel == "auto"},  # a named kernel is the paper's plain one
            "emulator": emulator,
        }
        study = hmwave.Study.create(folder, system.parameters, progress=Quiet(), **settings)
        yield run


def replicate(
    problem: str, noisy: bool, method: str, kernel: str, seed: int, design: list[int]
) -> common.Rows:
    """The error by runs. `design` is the first design, the wave size and the waves to score."""
    (initial, size, *scored), (points, weights, truth) = design, reference(problem)
    runs = [initial + size * (wave - 1) for wave in scored]
    study = partial(new_study, problem, noisy, kernel, seed)

    def error(fitted: hmwave.Study) -> float:
        return log_pdf_error(fitted.predict(points)["y_mean"].to_numpy(), truth, weights)

    if method == "lhs":
        errors = []
        for count in runs:
            with study(initial=count) as run:
                errors.append(error(run(1)))
    else:
        criterion, _, raw = method.partition(" ")
        with study(initial=initial, size=size, criterion=criterion, gaussians=raw or "bic") as run:
            errors = [error(run(wave)) for wave in scored]
    return [{"runs": count, "error": value} for count, value in zip(runs, errors, strict=True)]


def tails(problem: str, kernel: str, seed: int, design: list[int]) -> common.Rows:
    """What `density` gives, after the default criterion, for events of known probability."""
    _, weights, truth = reference(problem, TAIL_POINTS[problem])
    values = np.quantile(truth, 1 - np.array(TAILS), weights=weights, method="inverted_cdf")
    with new_study(problem, False, kernel, seed, initial=design[0], size=design[1]) as run:
        found = run(design[-1]).density("y", above=values).attrs["exceedances"]
    return [
        one | {"true": true, "covered": one["lower"] <= true <= one["upper"]}
        for one, true in zip(found, TAILS, strict=True)
    ]


def report_tails(flags: common.Flags, table: pd.DataFrame) -> None:
    flags.write(table, "tails.csv")
    table["miss"] = (table["probability"] / table["true"] - 1).abs()
    summary = table.groupby(["problem", "true"], sort=False).agg(
        median_miss=("miss", "median"), worst_miss=("miss", "max"), in_band=("covered", "mean")
    )
    print(summary.to_string(float_format="{:.2g}".format))


def report_errors(flags: common.Flags, errors: pd.DataFrame) -> None:
    flags.write(errors, "errors.csv")
    last = errors[errors["runs"] == errors.groupby("problem")["runs"].transform("max")]
    table = last.pivot_table("error", ["problem", "runs", "noisy"], "method", "median", sort=False)
    flags.write(table.reset_index(), "medians.csv")
    print(table.to_string(float_format="{:.3g}".format))


def danger_map(kernel: str, size: int, waves: int) -> common.Rows:
    """The true and the learnt danger along the attractor, as in the paper's figure 4.8."""
    orbit, axes, _ = rare_systems.attractor()
    states = orbit[::7]
    scores = pd.DataFrame((states - orbit.mean(axis=0)) @ axes.T, columns=["pc1", "pc2", "pc3"])
    table = pd.DataFrame(states, columns=["x", "y", "z"])
    table["time"] = 7 * rare_systems.STEP * np.arange(len(states))
    table["true"] = rare_systems.danger(list(states.T))
    with new_study("bursting-3", False, kernel, 0, initial=size, size=size) as run:
        table["learnt"] = run(waves).predict(scores)["y_mean"]
    return [{str(k): v for k, v in row.items()} for row in table.to_dict("records")]


def draw_danger(flags: common.Flags, table: pd.DataFrame) -> None:
    figure, ((true, learnt, series),) = common.panels(1, 3)
    runs = table["size"][0] * table["waves"][0]
    for ax, name, title in ((true, "true", "true"), (learnt, "learnt", f"ivr-lw, {runs} runs")):
        dots = ax.scatter("x", "y", 3, name, data=table.sort_values(name), vmin=0, vmax=0.8)
        dots.set_label(None)
        ax.set(title=title, xlabel="x", ylabel="y")
    figure.colorbar(dots, ax=learnt, label="danger")
    labels = {"learnt": "learnt danger", "true": "true danger", "z": "z"}
    for (name, label), colour in zip(labels.items(), common.COLOURS, strict=False):
        series.plot(table["time"], table[name], color=colour, linewidth=0.8, label=label)
    series.set(xlabel="time")
    flags.save(figure, "danger_map.png")


def draw_errors(flags: common.Flags, errors: pd.DataFrame) -> None:
    for family, table in errors.groupby(errors["problem"].str.split("-").str[0]):
        problems = list(table["problem"].unique())
        figure, axes = common.panels(len(problems), table["noisy"].nunique(), sharey="row")
        for (problem, noisy), rows in table.groupby(["problem", "noisy"]):
            ax = axes[problems.index(problem), int(noisy)]
            common.curves(ax, rows, "error", by="method")
            ax.set(title=f"{problem}, {'with' if noisy else 'no'} noise", ylabel="log-pdf error")
        flags.save(figure, f"{family}.png")


@common.command("rare_events", replicates=10)
@click.option(
    "--problem",
    "problems",
    type=click.Choice(list(CASES)),
    multiple=True,
    help="May be repeated.  [default: all; oscillator-2 with --quick]",
)
@click.option(
    "--kernel",
    type=click.Choice(["auto", "squared-exponential"]),
    default="auto",
    show_default=True,
    help="The paper uses the squared exponential.",
)
@click.option(
    "--method",
    "methods",
    type=click.Choice(METHODS),
    multiple=True,
    help="May be repeated.  [default: all]",
)
@click.option("--noise/--no-noise", default=True, help="Whether to compare on noisy runs as well.")
def main(
    flags: common.Flags,
    problems: tuple[str, ...],
    kernel: str,
    methods: tuple[str, ...],
    noise: bool,
) -> None:
    """The log-pdf error by runs for each criterion and for Latin hypercubes, and a danger map."""
    comparisons, forecasts = [], []
    noisy = [False, True] if noise else [False]
    for problem in problems or list(CASES)[: 1 if flags.quick else None]:
        case = CASES[problem]
        design = [case.initial, case.size, *case.scored[: 2 if flags.quick else None]]
        study: dict[str, Any] = {"problem": [problem], "kernel": [kernel], "design": [design]}
        comparisons += common.grid(
            seed=flags.seeds, **study, noisy=noisy, method=list(methods or METHODS)
        )
        if problem in TAIL_POINTS:
            forecasts += common.grid(seed=flags.seeds, **study)
    errors = flags.map(replicate, comparisons)
    report_errors(flags, errors)
    draw_errors(flags, errors)
    if forecasts:
        report_tails(flags, flags.map(tails, forecasts))
    if not problems or "bursting-3" in problems:
        job = {"kernel": kernel, "size": 5, "waves": 3 if flags.quick else 20}
        draw_danger(flags, flags.map(danger_map, [job]))


if __name__ == "__main__":
    main()
