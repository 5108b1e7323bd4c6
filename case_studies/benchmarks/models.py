"""Finding matches on models that people really use, beside CMA-ES on the same budgets."""

import functools
import importlib
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np
import pandas as pd

import hmwave
from case_studies import common
from case_studies.benchmarks import published

_TRUE_MATCHES = "true_matches.npz"
_WAVES = {"climate": 3}  # the others have four
_POINTS = 1000
_FIRST_STEP = 0.3  # of each range: the size that CMA-ES's authors advise
_SCORES = ["matches", "spread", "precision", "recall", "least_recall", "cpu"]


@dataclass(frozen=True)
class Model:
    """A simulator with its study file's keys, and `waves` of `size` runs.

    `excess` of rows of settings is at most 0 where they match, and `true_matches` is a uniform
    sample of those.
    """

    simulate: Callable
    parameters: Mapping[str, Any]
    targets: Mapping[str, Any]
    excess: Callable[[np.ndarray], np.ndarray]
    true_matches: np.ndarray
    size: int
    waves: int

    def spread(self, matches: np.ndarray) -> float:
        """Their sd over that of the true region, as a median over the parameters' own scales."""
        if len(matches) < 2:
            return 0.0
        logged = _box(self.parameters)[2]
        sds = [
            np.log(x, where=logged, out=x.copy()).std(axis=0) for x in (matches, self.true_matches)
        ]
        return float(np.median(sds[0] / sds[1]))


def _box(parameters: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower and upper ends, and whether each parameter has a log scale."""
    keys = [own if isinstance(own, Mapping) else {"range": own} for own in parameters.values()]
    low, high = np.array([own["range"] for own in keys], dtype=float).T
    return low, high, np.array([own.get("scale") == "log" for own in keys])


def _from_unit(parameters: Mapping[str, Any], unit: np.ndarray) -> np.ndarray:
    low, high, logged = _box(parameters)
    ratio = np.divide(high, low, where=logged, out=np.ones_like(low))
    return np.where(logged, low * ratio**unit, low + (high - low) * unit)


def _published(
    simulate: Callable, parameters: Mapping, truth: Mapping, share: float, size: int
) -> Model:
    """With targets at the `truth`, each with an sd of this `share`."""
    observed = {name: float(value) for name, value in simulate(truth).items()}
    values = np.array(list(observed.values()))

    def excess(rows: np.ndarray) -> np.ndarray:
        outputs = simulate(dict(zip(parameters, rows.T, strict=True)))
        misfits = np.abs(np.column_stack(list(outputs.values())) / values - 1) / share
        return np.nan_to_num(misfits, nan=1 / share).max(axis=1) - 3

    cube = [(0, 1)] * len(parameters)
    region = hmwave.sample_region(lambda u: excess(_from_unit(parameters, u)), cube, 4000, rng=0)
    matches = _from_unit(parameters, region.points[:_POINTS])
    keys = {"sd": f"{100 * share:g}%", "undefined": "miss"}
    targets = {name: {"value": value} | keys for name, value in observed.items()}
    return Model(simulate, parameters, targets, excess, matches, size, 4)


OWN = {
    "panel": (published.panel, published.PANEL, published.PANEL_TRUTH, 0.005, 50),
    "glucose": (published.glucose, published.GLUCOSE, published.GLUCOSE_TRUTH, 0.01, 70),
}


@functools.cache
def load(folder: str, name: str) -> Model:
    """One of our own, or the module of this name in the folder."""
    if name in OWN:
        return _published(*OWN[name])
    sys.path.append(folder)
    module = importlib.import_module(name)
    matches = np.load(Path(folder) / _TRUE_MATCHES)[name]
    given = module.simulate, module.PARAMETERS, module.TARGETS, module.excess
    return Model(*given, matches, module.SIZE, _WAVES.get(name, 4))


def match(folder: str, model: str, seed: int) -> common.Rows:
    """A study on the defaults. Its recall is measured after every wave."""
    given = load(folder, model)
    names = list(given.parameters)
    true_matches = pd.DataFrame(given.true_matches, columns=names)
    waves = {"initial": given.size, "size": given.size}
    recalls = []
    cpu = 0.0
    with common.scratch() as scratch:
        study = hmwave.Study.create(
            scratch, given.parameters, given.targets, seed=seed, waves=waves
        )
        for wave in range(1, given.waves + 1):
            started = time.process_time()
            last = study.run(given.simulate, waves=wave)["waves"][-1]
            cpu += time.process_time() - started
            recalls.append(study.check(true_matches)["nroy"].mean())
        runs = study.export()[names].to_numpy()
        kept = study.sample(_POINTS).to_numpy() if last["nroy_fraction"] else runs[:0]
    matches = runs[given.excess(runs) <= 0]
    return [
        {
            "matches": len(matches),
            "spread": given.spread(matches),
            "precision": (given.excess(kept) <= 0).mean() if len(kept) else 0.0,
            "claimed": last.get("expected_matches", 0.0),
            "recall": recalls[-1],
            "least_recall": min(recalls),
            "cpu": cpu,
        }
    ]


def optimise(folder: str, model: str, seed: int) -> common.Rows:
    """CMA-ES (Hansen 2016) on the excess, from the box's middle, with its default population."""
    import cma

    given = load(folder, model)
    budget = given.size * given.waves
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy([0.5] * len(given.parameters), _FIRST_STEP, options)
    runs = np.empty((0, len(given.parameters)))
    while len(runs) < budget:
        asked = search.ask()
        generation = _from_unit(given.parameters, np.array(asked))
        search.tell(asked, given.excess(generation).tolist())
        runs = np.vstack([runs, generation])[:budget]
    matches = runs[given.excess(runs) <= 0]
    return [{"matches": len(matches), "spread": given.spread(matches)}]


@common.command("models", replicates=3)
@click.argument("models_dir", type=click.Path(exists=True, file_okay=False, resolve_path=True))
@click.option("--only", multiple=True, help="One model.")
def main(flags: common.Flags, models_dir: str, only: tuple[str, ...]) -> None:
    """Match our own two models and those in MODELS_DIR; with --quick, the first of ours.

    MODELS_DIR has true_matches.npz, with a sample of each model's true region, and a module of
    the same name with PARAMETERS, TARGETS, SIZE, simulate and excess.
    """
    index = Path(models_dir) / _TRUE_MATCHES
    names = [*OWN, *(np.load(index) if index.exists() else ())]
    if unknown := set(only).difference(names):
        raise click.BadParameter(f"there is no {min(unknown)!r} among {', '.join(names)}.")
    names = list(only or names)[: 1 if flags.quick else None]
    jobs = common.grid(folder=[models_dir], seed=flags.seeds, model=names)
    methods = {"hmwave": flags.map(match, jobs), "CMA-ES": flags.map(optimise, jobs)}
    results = pd.concat(methods, names=["method"]).reset_index(0).drop(columns="folder")
    flags.write(results, "models.csv")
    summary = results.groupby(["model", "method"])[_SCORES].agg(["median", "min"])
    print(summary.to_string(float_format="{:.3g}".format, na_rep=""))


if __name__ == "__main__":
    main()
