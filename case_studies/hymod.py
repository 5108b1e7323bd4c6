"""Matching HYMOD to a real catchment's daily discharge, and forecasting its last year's readings.

The model, the rainfall and the discharge come with spotpy (Houska et al. 2015, MIT licence), in the
extra `studies`. 2012 warms the model up, 2013 to 2015 are matched, and 2016 is forecast.
"""

import functools
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import pandas as pd

import hmwave
from case_studies import common
from hmwave.study.study import current_fit

PARAMETERS = {
    "cmax": (1, 500),
    "bexp": (0.1, 2),
    "alpha": (0.1, 0.99),
    "Ks": (0.001, 0.1),
    "Kq": (0.1, 0.99),
}
_GAUGE = {"sd": "10%"}
ERRORS = {
    "gauge alone": _GAUGE | {"distribution": "lognormal"},
    "estimated amount": _GAUGE | {"discrepancy": "estimate"},
    "estimated share": _GAUGE | {"discrepancy": "estimate", "distribution": "lognormal"},
}
_MATCHED, _FORECAST = slice("2013", "2015"), slice("2016", "2016")
_BEYOND = 0.25  # of each remaining range, on both sides, where brute force looks for lost matches


@functools.cache
def catchment() -> Any:
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    return spot_setup()


def _daily(values: Any) -> pd.Series:
    return pd.Series(values, pd.DatetimeIndex(catchment().date[366:]))


def observed() -> pd.Series:
    return _daily(catchment().evaluation())


def simulate(p: Mapping[str, float]) -> dict[str, pd.Series]:
    return {"flow": _daily(catchment().simulation([p[name] for name in PARAMETERS]))}


def create(folder: Path | str, errors: str, seed: int) -> hmwave.Study:
    gauge = observed()[_MATCHED]
    target = {"at": gauge.index, "value": gauge} | ERRORS[errors]
    return hmwave.Study.create(folder, PARAMETERS, {"flow": target}, seed=seed)


def held(forecast: pd.DataFrame, years: slice = _FORECAST) -> tuple[float, float]:
    """The share of some years' days that a band holds, and its median width there."""
    band = forecast.set_index("at")[years]
    days = observed()[years].between(band["lower"], band["upper"])
    return float(days.mean()), float((band["upper"] - band["lower"]).median())


def _passes(study: hmwave.Study, points: pd.DataFrame) -> np.ndarray:
    """Whether the simulator's own flows pass the study's joint test, with no emulator."""
    flows = [simulate(point)["flow"][_MATCHED] for point in points.to_dict("records")]
    fit = current_fit(study._workspace())
    misfits = fit.training.joint_misfits(fit.problem.scales.forward(np.array(flows)))
    return misfits.max(axis=1) <= fit.training.cutoff


def _against_brute_force(study: hmwave.Study, count: int) -> dict[str, float]:
    """Recall is over uniform points of a box that reaches well beyond the region."""
    low, high = np.transpose([study.status()["ranges"][name] for name in PARAMETERS])
    ends = np.clip(
        [low - _BEYOND * (high - low), high + _BEYOND * (high - low)],
        *np.transpose(list(PARAMETERS.values())),
    )
    points = pd.DataFrame(
        np.random.default_rng(0).uniform(ends[0], ends[1], (count, len(low))),
        columns=list(PARAMETERS),
    )
    truth = points[_passes(study, points)]
    return {
        "true_matches": len(truth),
        "recall": study.check(truth)["nroy"].mean() if len(truth) else np.nan,
        "precision": _passes(study, study.sample(count // 10)).mean(),
    }


def replicate(errors: str, seed: int, waves: int, points: int, out: str) -> common.Rows:
    with common.scratch() as folder:
        started = time.process_time()
        study = create(folder, errors, seed)
        status = study.run(simulate, waves=waves)
        row: dict[str, object] = {
            "runs": status["runs"]["done"],
            "cpu": time.process_time() - started,
            "verdict": status["verdict"],
            "misfit": status["misfit"][0]["size"] if status["misfit"] else np.nan,
            "share": status["waves"][-1]["nroy_fraction"],
        }
        for learned in status["discrepancy"]:
            row |= {"discrepancy": learned["discrepancy"], "length": learned["length"]}
        if status["discrepancy"]:
            row["simulator_holds"] = held(study.forecast("flow"))[0]
            readings = study.forecast("flow", observations=True)
            row["readings_hold"], row["width"] = held(readings)
            row["matched_hold"] = held(readings, _MATCHED)[0]
            row["expected_matches"] = status["waves"][-1]["expected_matches"]
            row |= _against_brute_force(study, points)
        if not seed:
            stem = Path(out) / errors.replace(" ", "_")
            hmwave.plots.residuals(study).savefig(f"{stem}_residuals.png", dpi=90)
    return [row]


@common.command("hymod", replicates=2)
def main(flags: common.Flags) -> None:
    """Match HYMOD under three error models, and test the forecasts on the year left out."""
    waves, points = (1, 200) if flags.quick else (4, 4000)
    errors = list(ERRORS)[-1 if flags.quick else 0 :]
    jobs = common.grid(
        seed=flags.seeds, errors=errors, waves=[waves], points=[points], out=[str(flags.out)]
    )
    table = flags.map(replicate, jobs).drop(columns=["waves", "points", "out"])
    flags.write(table, "hymod.csv")
    print(table.to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
