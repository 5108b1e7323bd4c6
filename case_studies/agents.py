"""Matching an agent model: an epidemic in Starsim, observed at a known setting.

Starsim (Kerr et al., MIT licence) comes with the extra `studies`.
"""

import sys
from collections.abc import Mapping
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import pandas as pd

import hmwave
from case_studies import common

PARAMETERS = {"beta": (0.015, 0.06), "days": (3, 9)}
TRUTH = {"beta": 0.035, "days": 6.0}
_CHECKED, _REPLICATES = 12, 20  # settings of the region that are simulated, and runs at each


def simulate(p: Mapping[str, float], seed: int) -> dict[str, float]:
    """2,000 people with ten random contacts a day, for 80 days, from about four cases."""
    import starsim as ss

    illness = ss.lognorm_ex(mean=ss.days(p["days"]), std=ss.days(1))
    sim = ss.Sim(
        n_agents=2000,
        diseases=ss.SIR(beta=ss.perday(p["beta"]), init_prev=0.002, dur_inf=illness, p_death=0),
        networks=ss.RandomNet(n_contacts=10),
        start=0,
        dur=ss.days(80),
        dt=ss.days(1),
        rand_seed=seed,
        verbose=0,
    )
    results = sim.run().results.sir
    return {"cases": results.cum_infections[-1], "peak": results.n_infected.max()}


def match(
    folder: Path | str, seed: int, initial: int, waves: int
) -> tuple[hmwave.Study, pd.Series]:
    """The study, and the observations: the first run at the truth that takes off."""
    runs = (simulate(TRUTH, 100 * seed + attempt) for attempt in range(100))
    observed = pd.Series(next(run for run in runs if run["cases"] > 200))
    targets = {name: {"value": value, "sd": 1} for name, value in observed.items()}
    settings = {"initial": initial, "size": initial // 2, "replicates": "auto"}
    study = hmwave.Study.create(folder, PARAMETERS, targets, seed=seed, waves=settings)
    study.run(simulate, waves=waves)
    return study, observed


def replicate(initial: int, checked: int, seed: int) -> common.Rows:
    """A match, with its claims checked by replicates at points of its region."""
    with common.scratch() as folder:
        study, observed = match(folder, seed, initial, waves=3)
        last, kept = study.status()["waves"][-1], study.check([TRUTH])["nroy"].iloc[0]
        points = study.sample(checked).to_dict("records")
    matches, died = [], []
    for i, point in enumerate(points):
        runs = pd.DataFrame(
            [simulate(point, 10**6 + i * _REPLICATES + j) for j in range(_REPLICATES)]
        )
        major = runs[runs["cases"] > 200]
        matches.append(((major.mean() - observed).abs() <= 3 * np.sqrt(major.var() + 1)).all())
        died.append(1 - len(major) / len(runs))
    return [
        {
            "truth_kept": bool(kept),
            "share_left": last["nroy_fraction"],
            "claimed": last.get("expected_matches"),
            "really_match": np.mean(matches),
            "said_to_die_out": last.get("modes", {}).get("lower_share"),
            "really_die_out": np.mean(died),
        }
    ]


@common.command("agents", replicates=3)
def main(flags: common.Flags) -> None:
    """Match Starsim's SIR model through its own seed argument."""
    initial, checked = (40, 2) if flags.quick else (120, _CHECKED)
    table = flags.map(
        replicate, common.grid(initial=[initial], checked=[checked], seed=flags.seeds)
    )
    flags.write(table, "agents.csv")
    print(table.to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
