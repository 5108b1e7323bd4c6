"""Matching HYMOD to a real catchment's discharge, and forecasting its last year.

The model, the rainfall and the discharge come with spotpy (Houska et al. 2015, MIT licence), in the
extra `studies`. 2012 warms the model up, 2013 to 2015 are matched, and 2016 is forecast.
"""

import contextlib
import functools
import io
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import pandas as pd

import hmwave
from case_studies import common

PARAMETERS = {
    "cmax": (1, 500),
    "bexp": (0.1, 2),
    "alpha": (0.1, 0.99),
    "Ks": (0.001, 0.1),
    "Kq": (0.1, 0.99),
}
# A gauge's error; and in litres a second, about what the best runs still miss a month's mean by.
SD, DISCREPANCY = 0.10, 5.0
_LAST_YEAR, _BATCH = "2016", 1000


@functools.cache
def catchment() -> Any:
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    return spot_setup()


def _daily(values: Any) -> pd.Series:
    return pd.Series(values, pd.DatetimeIndex(catchment().date[366:]))


def _monthly(flow: pd.Series) -> pd.Series:
    return flow[:"2015"].resample("MS").mean()


def simulate(p: Mapping[str, float]) -> dict[str, pd.Series]:
    flow = _daily(catchment().simulation([p[name] for name in PARAMETERS]))
    return {"monthly": _monthly(flow), "flow": flow[_LAST_YEAR:]}


def _matching(flows: np.ndarray) -> np.ndarray:
    """Which daily series (runs, days) match every month."""
    observed, frame = (
        _monthly(_daily(catchment().evaluation())),
        pd.DataFrame(flows.T, _daily(0.0).index),
    )
    misses = _monthly(frame).sub(observed, axis=0).abs()
    return misses.le(3 * np.hypot(SD * observed, DISCREPANCY), axis=0).all().to_numpy()


def match(folder: Path | str, seed: int, waves: int) -> hmwave.Study:
    observed = _monthly(_daily(catchment().evaluation()))
    target = {
        "at": observed.index,
        "value": observed,
        "sd": f"{SD:.0%}",
        "discrepancy": DISCREPANCY,
    }
    # With nth = 1 the region is where every month matches, as brute force finds it.
    study = hmwave.Study.create(
        folder, PARAMETERS, {"monthly": target}, seed=seed, waves={"nth": 1}
    )
    study.run(simulate, waves=waves)
    return study


def brute_force(batch: int) -> common.Rows:
    """Those of some uniform settings that match."""
    rng = np.random.default_rng([1, batch])
    points = pd.DataFrame({k: rng.uniform(a, b, _BATCH) for k, (a, b) in PARAMETERS.items()})
    flows = np.array([catchment().simulation(point) for point in points.to_numpy().tolist()])
    return points[_matching(flows)].to_dict("records")


def _flows(points: pd.DataFrame) -> np.ndarray:
    return np.array(
        [catchment().simulation(row) for row in points[list(PARAMETERS)].to_numpy().tolist()]
    )


def _band(flows: np.ndarray) -> np.ndarray:
    return np.quantile(flows[:, -366:], [0.025, 0.5, 0.975], axis=0)


def _band_error(band: np.ndarray, exact: np.ndarray) -> float:
    return float(np.abs(band - exact)[::2].mean() / np.ptp(exact, axis=0).mean())


def by_spotpy(runs: int, seed: int) -> np.ndarray:
    """The runs that match, of those that spotpy's Latin hypercube sampler makes."""
    import spotpy

    with contextlib.redirect_stdout(io.StringIO()):
        sampler = spotpy.algorithms.lhs(catchment(), dbformat="ram", random_state=seed)
        sampler.sample(runs)
    flows = np.array(spotpy.analyser.get_modelruns(sampler.getdata()).tolist())
    return flows[_matching(flows)]


@common.command("hymod", replicates=2)
def main(flags: common.Flags) -> None:
    """Match HYMOD, and compare the region and the forecast with brute force and with spotpy."""
    batches, waves, budgets = (1, 1, [200]) if flags.quick else (12, 4, [125, 500, 2000])
    truth = flags.map(brute_force, common.grid(batch=range(batches)))[list(PARAMETERS)]
    exact, observed = _band(_flows(truth)), _daily(catchment().evaluation())[_LAST_YEAR:].to_numpy()
    print(f"{len(truth):,} of {batches * _BATCH:,} uniform settings match")
    rows = []
    for seed in flags.seeds:
        with common.scratch() as folder:
            study = match(folder, seed, waves)
            band, status = study.forecast("flow").iloc[:, 1:].to_numpy().T, study.status()
            rows.append(
                {
                    "method": "hmwave",
                    "runs": status["runs"]["done"],
                    "share": status["waves"][-1]["nroy_fraction"],
                    "recall": study.check(truth)["nroy"].mean(),
                    "precision": _matching(_flows(study.sample(500))).mean(),
                    "band_error": _band_error(band, exact),
                    "days_in_band": ((band[0] <= observed) & (observed <= band[2])).mean(),
                }
            )
            if not seed:
                hmwave.plots.series(study).savefig(flags.out / "hymod.png", dpi=90)
        for runs in budgets:
            error = (
                _band_error(_band(flows), exact) if len(flows := by_spotpy(runs, seed)) else np.nan
            )
            rows.append(
                {
                    "method": "spotpy lhs",
                    "runs": runs,
                    "share": len(flows) / runs,
                    "band_error": error,
                }
            )
    flags.write(table := pd.DataFrame(rows), "hymod.csv")
    print(table.to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
