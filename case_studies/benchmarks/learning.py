"""The answers of `explain`, `what-if`, `worth` and `explore` beside exact ones, and their cost."""

import importlib
import math
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.stats import spearmanr

import hmwave
from case_studies import common
from case_studies.benchmarks.problems import BENCHMARKS, HARD, Benchmark, Values

_TEN = dict.fromkeys("abcdefghij", (1.0, 3.0))
_ACTIVE = "abcd"
_BRUTE_POINTS = 100_000  # whose nearest neighbours in three dimensions are 2% of a range apart
_DAYS = np.arange(40.0)


def _targets(share: float, **values: float) -> dict[str, dict[str, float]]:
    return {name: {"value": value, "sd": share * value} for name, value in values.items()}


def powers(p: Values) -> Values:
    a, b, c, d = (p[name] for name in _ACTIVE)
    return {
        "ratio": a / b,
        "product": a * b**2 / c,
        "first": a + 0 * b,
        "second": np.exp(b),
        "radius": 1 + (a - 2) ** 2 + (b - 2) ** 2 + (c - 2) ** 2,
        "folded": np.sin(a * b * c) + d + 5,
        "other": a * c + np.sin(3 * d),
    }


# Each case's targets, and the powers that they fix. The last two fix no combination.
KNOWN = {
    "a/b": (_targets(0.01, ratio=1.0), [{"a": 1, "b": -1}]),
    "ab²/c": (_targets(0.02, product=4.0), [{"a": 1, "b": 2, "c": -1}]),
    "both": (
        _targets(0.02, ratio=1.0, product=4.0),
        [{"a": 1, "b": -1}, {"a": 1, "b": 2, "c": -1}],
    ),
    "apart": (_targets(0.03, first=2.0, second=7.0), []),
    "shell": (_targets(0.02, radius=1.5), []),
}


def brute_shapley(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Exact weights on every subset, with Var E[y | x_S] from each point's nearest neighbour."""
    d = x.shape[1]
    value: dict[tuple[int, ...], float] = {(): 0.0, tuple(range(d)): 1.0}
    asked = len(x) // 5
    for subset in (own for size in range(1, d) for own in combinations(range(d), size)):
        nearest = KDTree(x[:, subset]).query(x[:asked, subset], 2)[1][:, 1]
        value[subset] = 1 - np.mean((y[:asked] - y[nearest]) ** 2) / 2 / y.var()
    effects = np.zeros(d)
    for subset, own in value.items():
        for axis in set(range(d)).difference(subset):
            gain = value[tuple(sorted((*subset, axis)))] - own
            effects[axis] += gain / d / math.comb(d - 1, len(subset))
    return effects


def _matches(targets: Mapping[str, Any], rng: np.random.Generator) -> np.ndarray:
    found: list[np.ndarray] = []
    while sum(map(len, found)) < _BRUTE_POINTS:
        x = rng.uniform(1, 3, (2_000_000, len(_ACTIVE)))
        y = powers(dict(zip(_ACTIVE, x.T, strict=True)))
        met = [np.abs(y[name] - own["value"]) <= 3 * own["sd"] for name, own in targets.items()]
        found.append(x[np.all(met, axis=0)])
    return np.vstack(found)[:_BRUTE_POINTS]


def exact_explanation(case: str, seed: int) -> common.Rows:
    """Whether just the right combinations are named, and the largest error in an importance."""
    targets, right = KNOWN[case]
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, _TEN, targets, outputs=["other"], seed=seed)
        study.run(powers, waves=3)
        explanation = study.explain()
    named = [own["weights"] for own in explanation["combinations"] if own["log"]]
    is_right = len(explanation["combinations"]) == len(right) and all(w in named for w in right)
    x = _matches(targets, np.random.default_rng(seed))
    y = powers(dict(zip(_ACTIVE, x.T, strict=True)))
    errors = [
        np.abs(np.pad(brute_shapley(x, y[name]), (0, 6)) - list(shares.values())).max()
        for name, shares in explanation["importance"].items()
    ]
    return [{"named rightly": is_right, "importance error": max(errors)}]


def schur(seed: int) -> common.Rows:
    """The largest error in `worth` on a random linear model with normal priors."""
    rng = np.random.default_rng(seed)
    rows = dict(zip(["y1", "y2", "g", *"pqrst"], rng.normal(size=(8, 5)), strict=True))
    rows["p"] = rows["g"] + 0.3 * rows["p"]
    prior = {"range": (-6, 6), "prior": "normal", "mean": 0, "sd": 1}
    sds = dict(zip("pqrst", rng.uniform(0.1, 1.5, 5).tolist(), strict=True))
    targets = {name: {"value": 0.5, "sd": 0.4} for name in ("y1", "y2")}
    seen = np.array([rows[name] for name in targets])
    x = rng.standard_normal((1_000_000, 5))
    covariances = {
        "posterior": np.linalg.inv(np.eye(5) + seen.T @ seen / 0.4**2),
        "nroy": np.cov(x[(np.abs(x @ seen.T - 0.5) <= 1.2).all(axis=1)].T),
    }
    errors = {}
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, dict.fromkeys("abcde", prior), targets, seed=seed)
        study.run(lambda p: {name: row @ list(p.values()) for name, row in rows.items()}, waves=1)
        for over, c in covariances.items():
            found = study.worth("g", sds, over).set_index("measurement")["variance_removed"]
            g = rows["g"]
            right = {
                name: (g @ c @ rows[name]) ** 2
                / (g @ c @ g)
                / (rows[name] @ c @ rows[name] + sd**2)
                for name, sd in sds.items()
            }
            errors[f"worth error, {over}"] = (found - pd.Series(right)).abs().max()
    return [errors]


def _outbreak(p: Values) -> Values:
    cases = p["size"] * np.exp(-(((_DAYS - p["peak"]) / p["width"]) ** 2) / 2)
    return {"cases": cases, "total": cases.sum()}


def _series(**errors: Any) -> Benchmark:
    at = list(range(2, 22, 2))
    truth = _outbreak({"size": 100, "peak": 18, "width": 6})
    seen = truth["cases"][at] + np.random.default_rng(0).normal(0, 2, len(at))
    targets = {"cases": {"at": at, "value": seen.tolist(), "sd": 2.0} | errors}
    targets["total"] = {"value": float(truth["total"]), "sd": 15.0}
    box = {"size": (50, 200), "peak": (10, 30), "width": (3, 10)}
    return Benchmark(_outbreak, box, targets, 30, 2, 15)


PROBLEMS = {name: (BENCHMARKS | HARD)[name] for name in ("franke", "borehole", "sirs", "cliff")}
PROBLEMS |= {"series": _series(), "correlated series": _series(discrepancy=3.0, length=5.0)}


def _scaled(targets: Mapping[str, Any], scale: float) -> dict[str, Any]:
    spreads = ("sd", "discrepancy")
    return {
        name: {key: scale * value if key in spreads else value for key, value in own.items()}
        for name, own in targets.items()
    }


def _volume(study: hmwave.Study) -> float:
    return study.status()["waves"][-1]["nroy_fraction"] or 0.0


def _cpu(work: Callable[[], Any]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def _run(study: hmwave.Study, simulate: Callable, waves: int) -> float:
    """The CPU of a typical wave."""
    seconds = [_cpu(partial(study.run, simulate, waves=wave)) for wave in range(1, waves + 1)]
    return float(np.median(seconds))


def _costs(study: hmwave.Study, wave: float, output: str, measured: Mapping) -> dict[str, float]:
    """Each answer's CPU over that of a `wave`."""
    answers: dict[str, Callable[[], Any]] = {
        "explain": study.explain,
        "what-if": lambda: study.what_if(scale=2),
        "worth": lambda: study.worth(output, measured),
        "explore": study.explore,
    }
    return {f"cpu, {name}": _cpu(ask) / wave for name, ask in answers.items()}


def supposed(problem: str, seed: int) -> common.Rows:
    """The volume that `what-if` gives, over that of a fresh study with those tolerances."""
    given = PROBLEMS[problem]
    *_, last = given.targets
    row = {}
    with common.scratch() as folder:
        study = given.create(Path(folder) / "today", seed)
        wave = _run(study, given.simulate, 1 + given.later)
        growth = study.explain()["targets"]
        most = next(iter(growth))
        rest = {name: own for name, own in given.targets.items() if name != most}
        wider = {"sd": 3 * given.targets[last]["sd"]}
        questions: dict[str, tuple[dict[str, Any], Mapping]] = {
            "scale 2": ({"scale": 2}, _scaled(given.targets, 2)),
            "scale 0.5": ({"scale": 0.5}, _scaled(given.targets, 0.5)),
            "set": (
                {"targets": {last: wider}},
                {**given.targets, last: {**given.targets[last], **wider}},
            ),
        }
        questions |= {"without": ({"without": most}, rest)} if rest else {}
        for name, (change, targets) in questions.items():
            fresh = _volume(replace(given, targets=targets).match(Path(folder) / name, seed + 100))
            answer = study.what_if(**change)
            if fresh or answer["nroy_fraction"]:
                row[name] = answer["nroy_fraction"] / (fresh or np.nan)
                row[f"{name}, warned"] = bool(answer["warnings"])
            if name == "without":
                row["explain's factor"] = (growth[most] or np.nan) * _volume(study) / fresh
        names = list(given.targets)
        row |= _costs(study, wave, names[-1], dict.fromkeys(names, "1%"))
    return [row]


def climate(folder: str, seed: int) -> common.Rows:
    """`worth` for the warming by 2100, beside a binned regression on the model's own matches."""
    sys.path.append(folder)
    model = importlib.import_module("climate")
    rng = np.random.default_rng(seed)
    low, high = np.transpose(list(model.PARAMETERS.values()))
    x = rng.uniform(low, high, (600_000, len(low)))
    numbers, warming = model.full(x[model.excess(x) <= 0])
    values = dict(zip([*model.TARGETS, "T2100"], numbers.T, strict=True))
    values |= {f"T[{year}]": warming[:, year - 1750] for year in (2030, 2040, 2060)}
    sds = {name: own["sd"] / 2 for name, own in model.TARGETS.items()}
    sds |= {name: 0.1 for name in values if name.startswith("T[")}
    g = values["T2100"]
    right = {}
    for name, sd in sds.items():
        ranked = g[np.argsort(values[name] + rng.normal(0, sd, len(g)))]
        right[name] = (
            1 - np.mean([own.var(ddof=1) for own in np.array_split(ranked, 100)]) / g.var()
        )
    with common.scratch() as scratch:
        waves = {"initial": model.SIZE, "size": model.SIZE}
        study = hmwave.Study.create(
            scratch, model.PARAMETERS, model.TARGETS, seed=seed, waves=waves
        )
        # The simulator's own time is no part of a wave's.
        wave = _run(study, model.simulate, 3) - np.sum(study.timings().run_seconds) / 3
        measured = {name: sd for name, sd in sds.items() if name in model.TARGETS} | {"T": 0.1}
        found = study.worth("T2100", measured).set_index("measurement")["variance_removed"][
            list(sds)
        ]
        row = _costs(study, wave, "T2100", measured)
        print(*study.explain()["summary"], pd.DataFrame({"found": found, "right": right}), sep="\n")
    row["rank correlation"] = spearmanr(found, list(right.values())).statistic
    return [row | {"worth error": (found - pd.Series(right)).abs().max()}]


def page_size(seed: int) -> common.Rows:
    """In MiB, with 20 parameters, six targets and a daily series of three years."""
    rng = np.random.default_rng(seed)
    names = [f"x{axis}" for axis in range(20)]
    slopes = rng.normal(size=(6, 20))
    days = np.arange(1096)

    def simulate(p: Values) -> Values:
        x = np.array([p[name] for name in names])
        level = (
            x[:10] @ np.sin(np.outer(np.arange(1, 11), days) / 150) * np.exp(x[10] * days / 1000)
        )
        return {f"y{j}": y for j, y in enumerate(slopes @ (x - 0.5))} | {"level": level}

    targets = {f"y{j}": {"value": 0, "sd": 0.2} for j in range(6)}
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, dict.fromkeys(names, (0, 1)), targets, seed=seed)
        study.run(simulate, waves=1)
        cpu = _cpu(study.explore)
        return [{"page, MiB": (study.folder / "explore.html").stat().st_size / 2**20, "cpu": cpu}]


def folded_sheet(seed: int) -> common.Rows:
    """The largest error in the importance of sin(abc) + d, when that is fixed: a quarter each."""
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, _TEN, _targets(0.003, folded=7.0), seed=seed)
        study.run(powers, waves=3)
        shares = list(study.explain()["importance"]["folded"].values())
    return [{"error": np.abs(shares - np.pad([1 / 4] * 4, (0, 6))).max()}]


def slabs(seed: int) -> common.Rows:
    """The typical error in the log of a sweep's volumes, where each target fixes a parameter."""
    widths = {"a": 0.002, "b": 0.01, "c": 0.03, "d": 0.1}
    targets = {f"y{name}": {"value": 0.5, "sd": width / 6} for name, width in widths.items()}
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, dict.fromkeys("abcdefgh", (0, 1)), targets, seed=seed)
        study.run(lambda p: {f"y{name}": p[name] for name in widths}, waves=1)
        scales, percentages = hmwave.plots.tolerance(study).axes[0].lines[0].get_data()
    logs = np.log(
        np.divide(percentages, 100) / math.prod(widths.values()) / np.power(scales, len(widths))
    )
    return [{"error": np.sqrt(np.mean(np.square(logs)))}]


WITNESSES = {"folded sheet": folded_sheet, "slabs": slabs, "long page": page_size}


@common.command("learning", replicates=3)
@click.option(
    "--models",
    type=click.Path(exists=True, file_okay=False, resolve_path=True),
    help="A folder with climate.py, as for models.py.",
)
@click.option("--first-seed", type=int, default=0, help="So that other seeds can be reported.")
def main(flags: common.Flags, models: str | None, first_seed: int) -> None:
    """Compare each answer with an exact one; with --quick, on one problem."""
    seeds = [first_seed + seed for seed in flags.seeds]
    some = slice(1 if flags.quick else None)
    tables = {"what-if": flags.map(supposed, common.grid(problem=list(PROBLEMS)[some], seed=seeds))}
    if not flags.quick:
        tables["explain"] = flags.map(exact_explanation, common.grid(case=KNOWN, seed=seeds))
        tables["worth"] = flags.map(schur, common.grid(seed=seeds))
        tables["page"] = flags.map(page_size, common.grid(seed=seeds[:1]))
    if models:
        tables["climate"] = flags.map(climate, common.grid(folder=[models], seed=seeds))
    for name, table in tables.items():
        table = table.drop(columns="folder", errors="ignore")
        flags.write(table, f"{name}.csv")
        print(table.to_string(float_format="{:.3g}".format, index=False), end="\n\n")


if __name__ == "__main__":
    main()
