"""Matching grids, against exact answers on a linear map."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmwave
from hmwave.advice.runs import run_list
from tests.study import maps
from tests.study.maps import LAT, LON, PATTERNS, SD, TRUTH, labelled, noise, values

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")

CELLS = PATTERNS[0].size
OBSERVED = values(TRUTH) + noise()
EXACT = maps.posterior(OBSERVED, SD**2 * np.eye(CELLS))


def fitted(folder, observed=None, runs=None, **keys):
    study = maps.create(folder, observed, **keys)
    study.ingest(maps.ensemble() if runs is None else runs)
    return study


def share(study):
    return study.status()["waves"][-1]["nroy_fraction"]


def keeps_truth(study):
    return bool(study.check([TRUTH])["nroy"].iloc[0])


def assert_region_is(study, mean, spread, slack=0.12):
    """Its size, and its edge along both axes of the ellipse."""
    assert share(study) == pytest.approx(maps.share(spread), rel=slack)
    axes = np.sqrt(11.83) * np.linalg.cholesky(spread).T
    for factor, is_inside in ((1 - slack, True), (1 + slack, False)):
        points = pd.DataFrame(mean + factor * np.vstack([axes, -axes]), columns=["a", "b"])
        assert (study.check(points)["nroy"] == is_inside).all()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    made = maps.create(tmp_path_factory.mktemp("map"))
    made.run(lambda p: labelled(values(p)).to_dataset().assign(P=labelled(values(p) ** 2)))
    return made


@pytest.mark.accuracy
def test_the_region_and_the_posterior_are_those_of_all_the_cells(study):
    assert_region_is(study, *EXACT)
    drawn = study.calibrate(2000)
    assert drawn.mean().to_numpy() == pytest.approx(EXACT[0], abs=0.01)
    assert drawn.std().to_numpy() == pytest.approx(np.sqrt(EXACT[1].diagonal()), rel=0.1)


def test_status_counts_a_grid_as_one_target_and_its_matches_truly(study):
    status = study.status()
    assert (status["verdict"], status["targets"], status["misfit"]) == ("converged", 1, [])
    (grid,) = status["grids"]
    assert (grid["cells"], grid["reachable"], grid["weather"]) == (CELLS, True, 0)
    runs = study.export()
    assert list(runs) == ["run", "wave", "status", "a", "b"]
    gaps = runs[["a", "b"]].to_numpy() - EXACT[0]
    squares = np.vecdot(gaps @ np.linalg.inv(EXACT[1]), gaps)
    assert sorted(status["matches"]["runs"]) == runs["run"][squares <= 11.83].tolist()
    assert study.check([{"a": 0.1, "b": 0.1}])["ruled_out_by"].tolist() == ["T"]


def test_a_study_that_is_reopened_goes_on_as_an_unbroken_one(study, tmp_path):
    maps.create(tmp_path).run(lambda p: {"T": labelled(values(p))}, waves=1)
    again = hmwave.Study.open(tmp_path)
    again.run(lambda p: {"T": labelled(values(p))})
    pd.testing.assert_frame_equal(again.export(), study.export())
    ours, theirs = (own.status()["waves"][-1]["crps_new_runs"] for own in (again, study))
    assert ours == pytest.approx(theirs)
    assert max(ours.values()) < 0.05  # the new runs are in the earlier wave's components


def test_a_forecast_has_the_grids_dimensions_and_the_exact_band(study):
    band = study.forecast("T", over="posterior")
    assert list(band) == ["lat", "lon", "lower", "median", "upper"]
    assert band.attrs["units"] == "K"
    patterns = PATTERNS.reshape(2, -1)
    sds = np.sqrt(np.vecdot(patterns.T @ EXACT[1], patterns.T))
    assert band["median"].to_numpy() == pytest.approx(280 + EXACT[0] @ patterns, abs=0.02)
    assert (band["upper"] - band["lower"]).to_numpy() == pytest.approx(3.92 * sds, rel=0.12)

    readings = study.forecast("T", over="posterior", observations=True)
    widths = (readings["upper"] - readings["lower"]).to_numpy()
    assert widths == pytest.approx(3.92 * np.hypot(sds, SD), rel=0.05)


def test_a_grid_with_no_target_is_forecast_too(study):
    band = study.forecast("P")
    true = (values(TRUTH) ** 2).ravel()
    assert ((band["lower"] < true) & (true < band["upper"])).all()
    with pytest.raises(hmwave.InputError, match="no named points"):
        study.forecast("P[3]")


@pytest.mark.parametrize("wild", [0, 5])
def test_a_run_that_blew_up_where_nothing_is_observed_is_left_out_of_a_forecast(tmp_path, wild):
    """`wild` is its rank. The best runs give the reference that all runs are held against."""
    runs = maps.ensemble(runs=20)
    row = np.argsort(np.hypot(runs.a - TRUTH["a"], runs.b - TRUTH["b"]).values)[wild]
    runs["T"][row, 0, 3] = 1e12
    observed = OBSERVED.copy()
    observed[0] = np.nan
    study = fitted(tmp_path, labelled(observed), runs)
    with pytest.warns(hmwave.HmwaveWarning, match=rf"contradict the 'T' of run {row + 1}\b"):
        forecast = study.forecast("T")
    a, b = maps.posterior(observed, SD**2 * np.eye(CELLS))[0]
    assert forecast["median"].to_numpy() == pytest.approx(
        values({"a": a, "b": b}).ravel(), abs=0.02
    )
    assert (forecast.upper - forecast.lower).max() < 1
    with pytest.warns(hmwave.HmwaveWarning, match="contradict"):
        predicted = study.predict([TRUTH], output="T")
    assert predicted["T_mean"].to_numpy() == pytest.approx(values(TRUTH).ravel(), abs=0.01)


def test_a_suspect_run_is_wrong_in_its_grid_and_not_in_components(tmp_path):
    runs = maps.ensemble(runs=20)
    runs["T"][7] -= 273.15
    status = fitted(tmp_path, runs=runs).status()
    assert [own["run"] for own in status["suspects"]] == [8]
    assert status["warnings"][0].startswith("Run 8 looks wrong: in 'T' it is")


def test_the_band_of_an_amount_stays_at_or_above_zero(tmp_path):
    def rain(p):
        return np.maximum(values(p) - 280, 0)

    study = fitted(tmp_path, labelled(rain(TRUTH) + noise()), maps.ensemble(rain))
    forecast = study.forecast("T")
    assert forecast.lower.min() == 0
    assert forecast["median"].to_numpy() == pytest.approx(rain(TRUTH).ravel(), abs=0.2)


def test_predictions_and_forecasts_go_to_netcdf_with_coordinates_and_units(study, cli, tmp_path):
    points = pd.DataFrame({"a": [0.3, 1.5], "b": [1.0, 0.2]})
    points.to_csv(tmp_path / "p.csv", index=False)
    cli(
        "predict",
        study.folder,
        tmp_path / "p.csv",
        "--quantiles",
        "0.9",
        "--out",
        tmp_path / "p.nc",
    )
    predicted = xr.load_dataset(tmp_path / "p.nc")
    right = np.array([values(p) for p in points.to_dict("records")])
    assert predicted["T_mean"].dims == ("point", "lat", "lon")
    assert predicted["T_mean"].values == pytest.approx(right, abs=0.01)
    assert (predicted["T_q0.9"] >= predicted["T_mean"]).all()
    assert predicted["a"].values.tolist() == [0.3, 1.5]
    assert (
        study.predict(points, output="T")["T_mean"].tolist()
        == predicted["T_mean"].values.ravel().tolist()
    )
    with pytest.raises(hmwave.InputError, match=r"No run gave a grid 't'. Did you mean 'T'"):
        study.predict(points, output="t")

    cli("forecast", study.folder, "T", "--out", tmp_path / "f.nc")
    band = xr.load_dataset(tmp_path / "f.nc")
    assert (band["median"].attrs["units"], band["lat"].attrs["units"]) == ("K", "degrees_north")
    assert (band["lat"].values.tolist(), band["lon"].values.tolist()) == (list(LAT), list(LON))
    assert ((band["lower"] < values(TRUTH)) & (values(TRUTH) < band["upper"])).all()


def test_the_figure_shows_the_observations_the_fit_and_their_difference(study, tmp_path):
    figure = hmwave.plots.grids(study, "T")
    observed, fit, difference, width = (ax.collections[0].get_array() for ax in figure.axes[:4])
    assert observed.data == pytest.approx(OBSERVED)
    assert fit.data == pytest.approx(values(dict(zip("ab", EXACT[0], strict=True))), abs=0.02)
    assert difference.data == pytest.approx(observed.data - fit.data)
    assert 0 < width.min() < width.max() < 1
    page = study.report(tmp_path / "report.html").read_text()
    assert "Is a mix of the runs within the stated errors?" in page
    assert "A section is missing" not in page


def test_masks_an_sd_variable_and_any_order_of_the_observations(tmp_path):
    sds = np.broadcast_to(SD * (1 + np.abs(LAT[:, None]) / 50), OBSERVED.shape)
    cells = values(TRUTH) + noise() * sds / SD
    cells[:2, :5] = np.nan
    observed = xr.Dataset({"temp": labelled(cells), "error": ("lat", sds[:, 0])})
    observed = observed.assign_coords(lon=(observed["lon"] + 180) % 360 - 180).sortby("lon")
    observed = observed.sortby("lat", ascending=False).transpose("lon", "lat")
    runs = maps.ensemble()
    runs["T"][:, 6:9, 3:8] = np.nan
    runs["T"][3, 0, 10] = np.nan
    cells[6:9, 3:8] = cells[0, 10] = np.nan
    study = fitted(tmp_path, observed, runs, variable="temp", sd="error")
    assert study.status()["grids"][0]["cells"] == np.isfinite(cells).sum()
    assert_region_is(study, *maps.posterior(cells, np.diag(sds.ravel() ** 2)))


def test_a_mask_that_moves_is_told_of_with_what_it_costs(tmp_path):
    runs = maps.ensemble(lambda p: np.where(values(p) < 279.3, np.nan, values(p)), 30)
    status = fitted(tmp_path, runs=runs).status()
    given = np.isfinite(runs["T"].values).reshape(30, -1)
    usual = given.mean(axis=0) > 0.5
    is_whole = given[:, usual].mean(axis=1) > 0.9
    lost = 1 - given[is_whole].all(axis=0).sum() / usual.sum()
    (warning,) = status["warnings"]
    assert status["grids"][0]["lost"] == pytest.approx(lost)
    assert f"to use {run_list((np.flatnonzero(~is_whole) + 1).tolist())}." in warning


@pytest.mark.parametrize(("count", "words"), [(30, "of 'T' are left out"), (90, "gave 'T' to")])
def test_runs_that_share_few_cells_or_none_keep_the_truth_and_say_why(tmp_path, count, words):
    rng = np.random.default_rng(0)
    runs = maps.ensemble(runs=count)
    study = fitted(
        tmp_path, runs=runs.assign(T=runs["T"].where(rng.random(runs["T"].shape) > 0.08))
    )
    status = study.status()
    assert keeps_truth(study)
    assert words in " ".join(status["warnings"])
    assert "the mask moves" in status["warnings"][0]
    assert "component" not in status["summary"]


@pytest.mark.parametrize("undefined", ["unknown", "miss"])
def test_a_grid_may_be_undefined_in_part_of_the_box(tmp_path, undefined):
    runs = maps.ensemble(runs=40)
    runs["T"][runs["a"] > 1.2, :5] = np.nan
    study = fitted(tmp_path, runs=runs, sd=3 * SD, undefined=undefined)
    kept = study.check([{"a": 0.8, "b": 0.8}, {"a": 1.5, "b": 0.8}])["nroy"].tolist()
    assert kept == [True, undefined == "unknown"]
    assert ("give no value for 'T'. " in study.status()["summary"]) == (undefined == "unknown")


def test_by_default_cells_count_by_their_areas(tmp_path):
    areas = np.repeat(np.cos(np.radians(LAT)), len(LON))
    study = fitted(tmp_path, weights="area")
    assert_region_is(study, *maps.posterior(OBSERVED, np.diag(SD**2 / areas)))


def correlations(lat_length, lon_length):
    turns = np.abs(LON - LON[:, None])
    along = np.exp(-np.minimum(turns, 360 - turns) / lon_length)
    return np.kron(np.exp(-np.abs(LAT - LAT[:, None]) / lat_length), along)


def test_a_discrepancy_with_lengths_gives_the_region_of_its_dense_covariance(tmp_path):
    covariance = SD**2 * np.eye(CELLS) + 0.3**2 * correlations(30, 50)
    errors = np.random.default_rng(3).multivariate_normal(np.zeros(CELLS), covariance)
    cells = values(TRUTH) + errors.reshape(OBSERVED.shape)
    study = fitted(tmp_path, labelled(cells), discrepancy=0.3, length={"lat": 30, "lon": 50})
    assert study.status()["misfit"] == []
    assert_region_is(study, *maps.posterior(cells, covariance))


BIASED = OBSERVED + 1.5 * np.sin(np.radians(2 * LON + LAT[:, None])) + 0.6 * PATTERNS[0]


def test_a_model_that_cannot_reach_the_observations_is_told_so_first(tmp_path):
    notes = []
    study = maps.create(tmp_path, labelled(BIASED))
    study.progress.note = notes.append
    study.ingest(maps.ensemble())
    status = study.status()
    assert any("No mix of the runs can reach the observations of 'T'" in note for note in notes)
    assert status["summary"].index("No mix") < status["summary"].index("At the closest fit")
    assert status["verdict"] != "converged"

    residuals = BIASED - values(
        dict(zip("ab", maps.posterior(BIASED, np.eye(CELLS))[0], strict=True))
    )
    (entry,) = status["misfit"]
    assert entry["size"] == pytest.approx(np.sqrt(np.mean(residuals**2)) / SD, rel=0.02)
    assert set(entry["length"]) == {"lat", "lon"}
    row, column = np.unravel_index(residuals.argmax(), residuals.shape)
    assert f"too low at lat={LAT[row]:g}, lon={LON[column]:g}" in status["summary"]
    assert not keeps_truth(study)


def test_an_estimated_discrepancy_keeps_the_truth(tmp_path):
    study = fitted(tmp_path, labelled(BIASED), discrepancy="estimate")
    status = study.status()
    (learned,) = status["discrepancy"]
    assert status["misfit"] == []
    assert learned["discrepancy"] == pytest.approx(1.5 / np.sqrt(2), rel=0.25)
    assert keeps_truth(study)
    assert share(study) < 0.9


def test_with_sound_errors_an_estimated_discrepancy_costs_little(tmp_path):
    study = fitted(tmp_path, discrepancy="estimate")
    assert study.status()["discrepancy"][0]["within_errors"]
    assert 1 < share(study) / maps.share(EXACT[1]) < 4


def test_a_bad_cell_is_named_and_left_out(tmp_path):
    cells = OBSERVED.copy()
    cells[9, 2] = 1e4
    study = fitted(tmp_path, labelled(cells))
    (entry,) = study.status()["misfit"]
    assert (entry["outliers"], entry["discrepancy"]) == (["T[lat=60, lon=45]"], None)
    cells[9, 2] = np.nan
    assert_region_is(study, *maps.posterior(cells, SD**2 * np.eye(CELLS)))


@pytest.mark.accuracy
def test_weather_is_found_and_counts_as_error_though_nobody_said_noisy(tmp_path):
    covariance = 0.3**2 * correlations(20, 30)
    rng = np.random.default_rng(5)

    def simulate(p):
        return values(p) + rng.multivariate_normal(np.zeros(CELLS), covariance).reshape(
            OBSERVED.shape
        )

    cells = simulate(TRUTH)
    study = fitted(tmp_path, labelled(cells), maps.ensemble(simulate, 60), sd=0.01)
    status = study.status()
    assert status["grids"][0]["weather"] == pytest.approx(0.3, rel=0.2)
    assert (status["misfit"], status["suspects"]) == ([], [])
    assert keeps_truth(study)
    assert 0.7 < share(study) / maps.share(maps.posterior(cells, covariance)[1]) < 2.5


@pytest.mark.parametrize("criterion", ["eivar", "imse"])
def test_a_posteriors_criterion_chooses_runs_for_a_grid(tmp_path, criterion):
    waves = {"initial": maps.RUNS, "size": 2, "criterion": criterion}
    study = maps.create(tmp_path, settings={"waves": waves})
    status = study.run(lambda p: {"T": labelled(values(p))}, waves=2)
    assert status["waves"][-1]["chosen_by"] == criterion
    assert study.calibrate(500)[["a", "b"]].mean().tolist() == pytest.approx(EXACT[0], abs=0.02)


def test_other_grids_are_interpolated_with_a_note(tmp_path):
    observed = labelled(values(TRUTH)).interp(lat=LAT[:-1] + 5)
    with pytest.warns(hmwave.HmwaveWarning, match="interpolated along lat, from its 11 places"):
        study = fitted(tmp_path, observed)
    assert study.status()["closest_fit"]["parameters"] == pytest.approx(TRUTH, abs=0.01)


def test_runs_beyond_those_that_choose_the_components_count_too(tmp_path, monkeypatch):
    monkeypatch.setattr("hmwave.fit.grids._MOST_RUNS", 8)
    study = fitted(tmp_path)
    assert study.status()["grids"][0]["runs"] == maps.RUNS
    assert_region_is(study, *EXACT)


def test_an_edit_that_is_undone_finds_its_fit_again(study, tmp_path):
    copy = hmwave.Study.open(shutil.copytree(study.folder, tmp_path / "copy"))
    before = copy.status()["waves"]
    path = copy.folder / "study.toml"
    text = path.read_text()
    path.write_text(text.replace("sd = 0.5", "sd = 1.0"))
    assert not copy.status()["fitted"]
    assert copy.fit()["waves"][-1]["nroy_fraction"] == pytest.approx(4 * share(study), rel=0.15)
    path.write_text(text)
    assert (copy.status()["fitted"], copy.status()["waves"]) == (True, before)
