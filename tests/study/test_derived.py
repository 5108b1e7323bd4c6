"""[derived], against the same numbers from pandas and xarray, or from the simulator itself."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmwave
from hmwave.study.store import Store
from tests.study import maps

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")

DAYS = pd.date_range("2024-05-01 12:00", periods=130)
TRUTH = {"a": 0.6, "b": 0.4}


def flow(p):
    t = np.arange(len(DAYS))
    return pd.Series(1 + 5 * p["a"] * np.exp(-(((t - 40 - 40 * p["b"]) / 25) ** 2)), DAYS)


GAUGE = (flow(TRUTH) * np.random.default_rng(0).lognormal(0, 0.05, len(DAYS)))[3::2]
GAUGE.iloc[5] = np.nan


def ocean(p):
    return maps.labelled(np.where(maps.LON > 300, np.nan, maps.values(p)))


def simulate(p):
    return {"flow": flow(p), "T": ocean(p), "u": 1 + p["a"], "flow rate": 2 + p["b"], "lambda": 3.0}


def nse(s, o):
    return 1 - ((s - o) ** 2).mean() / o.var(ddof=0)


def kge(s, o):
    s = s[o.dropna().index]
    return 1 - np.linalg.norm([s.corr(o) - 1, s.std() / o.std() - 1, s.mean() / o.mean() - 1])


def by_area(grid, **options):
    return grid.weighted(np.cos(np.radians(grid["lat"]))).mean(**options)


RIGHT = {
    "`flow rate` / u": lambda p: (2 + p["b"]) / (1 + p["a"]),
    "lambda * sqrt(u) - a ** 2": lambda p: 3 * np.sqrt(1 + p["a"]) - p["a"] ** 2,
    "max(flow)": lambda p: flow(p).max(),
    "max(u, 1.5) + min(flow)": lambda p: max(1 + p["a"], 1.5) + flow(p).min(),
    "sum(log(flow) / u)": lambda p: np.log(flow(p)).sum() / (1 + p["a"]),
    "mean(flow, at = [2024-06-01, 2024-08-31])": lambda p: flow(p)["2024-06":"2024-08"].mean(),
    "sum(flow, at = 2024-07)": lambda p: flow(p)["2024-07"].sum(),
    "flow[2024-06-02] - flow[2024-06-01]": lambda p: flow(p).diff()["2024-06-02"].item(),
    "mean(T)": lambda p: by_area(ocean(p)),
    "mean(T, lat = [-20, 20])": lambda p: by_area(ocean(p).sel(lat=slice(-20, 20))),
    "max(T, lat = [45, 15], lon = [-90, 30])": lambda p: (
        ocean(p).sel(lat=[15, 30, 45], lon=[270, 292.5, 0, 22.5]).max()
    ),
    "min(mean(T, over = lon))": lambda p: ocean(p).mean("lon").min(),
    "nse(flow, 'gauge.csv')": lambda p: nse(flow(p), GAUGE),
    "nse(log(flow + 0.01), 'gauge.csv')": lambda p: nse(
        np.log(flow(p) + 0.01), np.log(GAUGE + 0.01)
    ),
    "kge(flow, 'gauge.csv')": lambda p: kge(flow(p), GAUGE),
    "rmse(flow, 'gauge.csv', column = 'q', at = [2024-07-01, 2024-12-31])": lambda p: np.sqrt(
        ((flow(p) - GAUGE["2024-07":]) ** 2).mean()
    ),
    "rmse(T, 'map.nc')": lambda p: np.sqrt(by_area((ocean(p) - maps.values(TRUTH)) ** 2)),
}


def create(folder, targets, derived=None, **settings):
    folder.mkdir(exist_ok=True)
    GAUGE.rename("q").rename_axis("time").to_csv(folder / "gauge.csv")
    maps.labelled(maps.values(TRUTH))[::-1].to_netcdf(folder / "map.nc")
    settings = {"emulator": {"samples": 2}, "waves": {"initial": 20}, "exist_ok": True} | settings
    return hmwave.Study.create(
        folder, dict.fromkeys("ab", (0, 1)), targets, derived=derived, **settings
    )


U = {"u": {"value": 1.6, "sd": 0.05}}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A study whose runs were made before anything was derived."""
    study = create(tmp_path_factory.mktemp("runs"), U)
    study.run(simulate, waves=1)
    return study.folder


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "study")


def test_each_expression_is_what_pandas_or_xarray_gives_with_no_new_run(folder):
    before = (folder / "study.db").read_bytes()
    names = {f"d{place}": text for place, text in enumerate(RIGHT)}
    runs = create(folder, U, names).export()
    for name, text in names.items():
        right = [float(RIGHT[text](p)) for p in runs[["a", "b"]].to_dict("records")]
        assert runs[name].tolist() == pytest.approx(right, rel=1e-9), text
    assert (folder / "study.db").read_bytes() == before


def test_a_derived_target_gives_the_region_of_the_simulators_own(tmp_path):
    target = {"peak": {"value": 4.0, "sd": 0.1}}
    derived = create(tmp_path / "derived", target, {"peak": "max(flow)"})
    derived.run(flow, waves=2)
    own = create(tmp_path / "own", target)
    own.run(lambda p: {"peak": flow(p).max()}, waves=2)
    pd.testing.assert_frame_equal(derived.export(), own.export())
    assert derived.status()["waves"] == own.status()["waves"]
    assert not any("peak" in run.outputs for run in Store(derived.folder).runs())


def test_a_derived_output_serves_wherever_an_output_does(folder):
    derived = {
        "twice": "2 * half",
        "half": "u / 2",
        "logs": "log(flow)",
        "zonal": "mean(T, over = 'lon')",
    }
    targets = {
        "twice": U["u"],
        "zonal": {
            "at": [-60, 60],
            "value": ocean(TRUTH).mean("lon").sel(lat=[-60, 60]).values,
            "sd": 0.05,
        },
    }
    study = create(folder, targets, derived, outputs=["half", "logs"])
    assert study.fit()["ranges"]["a"] == pytest.approx([0.45, 0.75], abs=0.03)
    assert study.predict([TRUTH])["half_mean"].item() == pytest.approx(0.8, abs=1e-3)
    assert study.forecast("half")["median"].item() == pytest.approx(0.8, abs=0.02)
    assert study.density("half").attrs["quantiles"]
    band = study.forecast("logs")
    true = np.log(flow(TRUTH)).to_numpy()
    assert ((band["lower"] - 0.02 < true) & (true < band["upper"] + 0.02)).all()


@pytest.mark.parametrize("criterion", ["eivar", "imse"])
def test_a_target_made_of_two_outputs_has_a_posterior_and_runs_for_it(tmp_path, criterion):
    waves = {"initial": 20, "criterion": criterion}
    study = create(tmp_path, {"r": {"value": 1.2, "sd": 0.01}}, {"r": "u / v"}, waves=waves)
    status = study.run(lambda p: {"u": 1 + p["a"], "v": 1 + p["b"]}, waves=2)
    drawn = study.calibrate(300)
    ratios = (1 + drawn["a"]) / (1 + drawn["b"])
    assert status["waves"][-1]["chosen_by"] == criterion
    assert ratios.mean() == pytest.approx(1.2, abs=0.003)
    assert ratios.std() == pytest.approx(0.01, rel=0.2)


def test_a_derived_grid_is_a_target_too(folder):
    (maps.labelled(maps.values(TRUTH)) - 273.15).to_netcdf(folder / "celsius.nc")
    target = {"C": {"file": "celsius.nc", "variable": "T", "sd": 0.1}}
    status = create(folder, target, {"C": "T - 273.15"}).fit()
    assert status["closest_fit"]["parameters"] == pytest.approx(TRUTH, abs=0.01)


def test_a_changed_expression_or_gauge_is_fitted_again(folder):
    target = {"skill": {"min": 0.5}}
    study = create(folder, target, {"skill": "nse(flow, 'gauge.csv')"})
    assert study.fit()["fitted"]
    assert not create(folder, target, {"skill": "kge(flow, 'gauge.csv')"}).status()["fitted"]
    assert create(folder, target, {"skill": "nse(flow, 'gauge.csv')"}).status()["fitted"]
    (2 * GAUGE).rename("q").rename_axis("time").to_csv(folder / "gauge.csv")
    assert not study.status()["fitted"]


def test_ingest_takes_what_derived_outputs_need(tmp_path):
    derived = {"peak": "max(q) / area", "level": "mean(T)"}
    study = create(tmp_path, {"peak": {"min": 1}, "level": {"min": 0}}, derived)
    runs = maps.ensemble(runs=3).assign(
        q=(("member", "time"), np.arange(12.0).reshape(3, 4)), area=2.0
    )
    runs["a"] = runs["a"] / 2
    study.ingest(runs, fit=False)
    rows = [{"a": 0.1, "b": 0.2, "time": t, "q": t**2, "area": 4, "T": 7} for t in range(4)]
    study.ingest(pd.DataFrame(rows), fit=False)
    exported = study.export()
    assert exported["peak"].tolist() == [1.5, 3.5, 5.5, 2.25]
    assert exported["level"].tolist() == pytest.approx(
        [*by_area(runs["T"], dim=["lat", "lon"]).values, 7]
    )


def test_a_gap_leaves_a_summary_unknown_and_a_failure_does_not_stop_the_rest(tmp_path):
    study = create(tmp_path, {"r": {"min": 0}}, {"r": "1 / u", "total": "sum(q)"}, missing=[-9999])
    runs = {
        "a": [0.1, 0.2, 0.3],
        "b": [0.1] * 3,
        "u": [1, 0, 2],
        "q": np.array([[1, 2], [3, 4], [5, -9999]]),
    }
    study.ingest(runs, fit=False)
    exported = study.export()
    assert exported["r"].tolist() == pytest.approx([1, np.nan, 0.5], nan_ok=True)
    assert exported["total"].tolist() == pytest.approx([3, 7, np.nan], nan_ok=True)


def test_a_score_is_emulated_through_its_series_where_that_is_better(tmp_path):
    def score(p):
        return {"skill": nse(flow(p), GAUGE)}

    target = {"skill": {"min": 0.95}}
    derived = create(tmp_path / "derived", target, {"skill": "nse(flow, 'gauge.csv')"})
    derived.run(flow, waves=1)
    own = create(tmp_path / "own", target)
    own.run(score, waves=1)
    near = pd.DataFrame(
        np.random.default_rng(0).normal([0.6, 0.4], 0.04, (100, 2)), columns=["a", "b"]
    )
    right = np.array([score(p)["skill"] for p in near.to_dict("records")])
    reopened = hmwave.Study.open(derived.folder)
    errors = [np.abs(study.predict(near)["skill_mean"] - right).mean() for study in (reopened, own)]
    assert errors[0] < 0.5 * errors[1]
    assert reopened.check(near[right >= 0.95])["nroy"].all()
    assert any("series" in model for model in Store(derived.folder).fit(1).emulators["models"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').system('touch ran')", "may hold only"),
        ("open('ran', 'w')", "names no function 'open'"),
        ("u.real", "may hold only"),
        ("[u for u in flow]", "cannot be read"),
        ("u > 1", "may hold only"),
        ("u ^ 2", r"Write \*\*"),
        ("men(flow)", "Did you mean 'mean'"),
        ("1 + 2", "names no output"),
        ("d + 1", "'d' needs 'd', which is a circle"),
        ("nse(flow)", "an output and a file"),
        ("nse(86.4 * flow, 'gauge.csv')", "To convert units"),
        ("nse(flow, 'absent.csv')", "absent.csv"),
        ("mean(flow, at = [1, 2, 3])", "one place, or two"),
        ("mean(flow, at = [2024-13-01, 2024-14-01])", "has a bad `at`"),
        ("mean(flow, at = u + 1)", "only numbers, dates and text"),
        ("(" * 400 + "u" + ")" * 400, "cannot be read"),
        (3, "an expression in quotes"),
    ],
)
def test_anything_but_an_expression_is_refused_and_nothing_is_run(
    tmp_path, monkeypatch, text, words
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(hmwave.InputError, match=words):
        create(tmp_path, U, {"d": text})
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("max(flwo)", "needs 'flwo', which no run gave. Did you mean 'flow'"),
        ("mean(T, plev = [0, 1])", "dimension 'plev'.*Use lat, lon"),
        ("mean(T, lat = [80, 90])", "runs from -75 to 75"),
        ("mean(flow, at = [1, 2])", "holds dates"),
        ("mean(T * flow)", "do not fit each other"),
        ("2 * flow", "is a series, but its target is one number"),
        ("nse(u, 'gauge.csv', column = 'q')", "which is one number"),
    ],
)
def test_an_expression_that_the_runs_cannot_give_is_named(folder, text, words):
    study = create(folder, {"d": {"min": 0}}, {"d": text})
    with pytest.raises(hmwave.InputError, match=words):
        study.fit()
    assert "'d'" in study.status()["summary"]
    assert len(study.export()) == 20


def test_a_series_forecast_goes_to_netcdf_too(stored, cli, tmp_path):
    cli("forecast", stored, "flow", "--out", tmp_path / "f.nc")
    (at,) = xr.load_dataset(tmp_path / "f.nc")["median"].indexes.values()
    assert at.tolist() == DAYS.tolist()
