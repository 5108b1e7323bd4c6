"""Skill scores that are derived from a stored series, beside the same scores from the simulator."""

import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import hmwave
from case_studies import common

PARAMETERS = {
    "capacity": (20.0, 300.0),
    "shape": (0.5, 5.0),
    "evaporation": (0.5, 4.0),
    "fast_share": (0.1, 0.9),
    "fast": (0.1, 0.9),
    "slow": (0.005, 0.1),
}
TRUTH = dict(zip(PARAMETERS, [120.0, 2.0, 2.0, 0.55, 0.45, 0.03], strict=True))
DERIVED = {"nse": "nse(flow, 'gauge.csv')", "lognse": "nse(log(flow), 'gauge.csv')"}
_LEAST = 0.9  # of both scores
_DAYS = 365
_BOX_POINTS = 200_000  # of which about a thousand match
_RAIN = np.random.default_rng(0).gamma(0.25, 12.0, _DAYS)


def flow(p: Mapping[str, Any]) -> np.ndarray:
    """Rain runs off a soil store as that fills, through a fast and a slow reservoir; (…, days)."""
    soil = 0.5 * np.asarray(p["capacity"])
    fast = 0 * soil
    slow = fast + 10
    flows = []
    for rain in _RAIN:
        runoff = rain * np.minimum(soil / p["capacity"], 1) ** p["shape"]
        soil = (soil + rain - runoff) * (1 - p["evaporation"] / p["capacity"])
        fast = fast + p["fast_share"] * runoff
        slow = slow + (1 - p["fast_share"]) * runoff
        flows.append(p["fast"] * fast + p["slow"] * slow)
        fast = fast * (1 - p["fast"])
        slow = slow * (1 - p["slow"])
    return np.moveaxis(np.array(flows), 0, -1)


GAUGE = flow(TRUTH) * np.random.default_rng(1).lognormal(0, 0.1, _DAYS)


def scores(p: Mapping[str, Any]) -> dict[str, Any]:
    simulated = flow(p)
    pairs = {"nse": (simulated, GAUGE), "lognse": (np.log(simulated), np.log(GAUGE))}
    return {name: 1 - np.mean((s - o) ** 2, axis=-1) / o.var() for name, (s, o) in pairs.items()}


def _matches(points: pd.DataFrame) -> np.ndarray:
    own = scores({name: points[name].to_numpy() for name in PARAMETERS})
    return np.minimum(*own.values()) >= _LEAST


def trial(source: str, waves: int, seed: int) -> common.Rows:
    """The scores are "derived", or come from the "simulator"."""
    rng = np.random.default_rng(0)
    box = pd.DataFrame({name: rng.uniform(*own, _BOX_POINTS) for name, own in PARAMETERS.items()})
    true_matches = pd.concat(box[i::10][_matches(box[i::10])] for i in range(10))
    with common.scratch() as folder:
        pd.DataFrame({"at": range(_DAYS), "flow": GAUGE}).to_csv(f"{folder}/gauge.csv", index=False)
        targets = dict.fromkeys(DERIVED, {"min": _LEAST})  # noqa: RUF024
        derived = DERIVED if source == "derived" else None
        study = hmwave.Study.create(folder, PARAMETERS, targets, derived=derived, seed=seed)
        started = time.process_time()
        status = study.run((lambda p: {"flow": flow(p)}) if derived else scores, waves=waves)
        return [
            {
                "cpu": time.process_time() - started,
                "matches": len(status["matches"]["runs"]),
                "recall": study.check(true_matches)["nroy"].mean(),
                "precision": _matches(study.sample()).mean(),
            }
        ]


@common.command("scores", replicates=5)
def main(flags: common.Flags) -> None:
    """Match a river's flow on two efficiencies, in three waves."""
    sources = ["derived"] if flags.quick else ["derived", "simulator"]
    jobs = common.grid(seed=flags.seeds, source=sources, waves=[1 if flags.quick else 3])
    results = flags.map(trial, jobs)
    flags.write(results, "scores.csv")
    columns = ["recall", "precision", "matches", "cpu"]
    print(results.groupby("source")[columns].agg(["median", "min"]).round(3).to_string())


if __name__ == "__main__":
    main()
