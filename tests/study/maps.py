"""A map that is linear in two parameters, so that its region and posterior are known exactly."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import hmwave

LAT = np.arange(-75.0, 76, 15)
LON = np.arange(0.0, 360, 22.5)
COORDS = {
    "lat": ("lat", LAT, {"units": "degrees_north"}),
    "lon": ("lon", LON, {"units": "degrees_east"}),
}
PATTERNS = np.array(
    np.broadcast_arrays(np.sin(np.radians(LAT))[:, None] + 0.3, np.cos(np.radians(LON - 40)))
)
PARAMETERS = {"a": (0, 2), "b": (0, 2)}
TRUTH = {"a": 1.2, "b": 0.8}
SD = 0.5
RUNS = 14


def values(p):
    return 280 + p["a"] * PATTERNS[0] + p["b"] * PATTERNS[1]


def labelled(cells):
    return xr.DataArray(cells, COORDS, ["lat", "lon"], "T", {"units": "K"})


def noise(seed=0):
    return SD * np.random.default_rng(seed).standard_normal(PATTERNS[0].shape)


def create(folder, observed=None, settings=(), **keys):
    """By default the observations are the truth's, with sound errors and no weights."""
    folder.mkdir(exist_ok=True)
    (labelled(values(TRUTH) + noise()) if observed is None else observed).to_netcdf(folder / "o.nc")
    target = {"file": "o.nc", "sd": SD, "weights": "none"} | keys
    settings = {"emulator": {"samples": 2}, "waves": {"initial": RUNS}} | dict(settings)
    return hmwave.Study.create(folder, PARAMETERS, {"T": target}, **settings)


def design(runs=RUNS):
    return pd.DataFrame(2 * stats.qmc.LatinHypercube(2, rng=0).random(runs), columns=["a", "b"])


def ensemble(simulate=values, runs=RUNS):
    settings = design(runs)
    grids = xr.concat([labelled(simulate(p)) for p in settings.to_dict("records")], "member")
    return grids.to_dataset().assign({name: ("member", own) for name, own in settings.items()})


def posterior(observed, covariance):
    """The mean and the covariance of the parameters, by generalised least squares."""
    used = np.isfinite(observed).ravel()
    patterns = PATTERNS.reshape(2, -1)[:, used]
    solved = np.linalg.solve(covariance[np.ix_(used, used)], patterns.T).T
    spread = np.linalg.inv(solved @ patterns.T)
    return spread @ solved @ (observed.ravel()[used] - 280), spread


def share(spread):
    """That of the ellipse which the joint test leaves."""
    allowance = stats.chi2.isf(2 * stats.norm.cdf(-3), 2)
    return np.pi * allowance * np.sqrt(np.linalg.det(spread)) / 4
