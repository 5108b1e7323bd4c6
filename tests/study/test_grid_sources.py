"""Grids reach the store whole from every source, and bad ones are refused by name."""

import gzip
import signal
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmwave
from hmwave.study.store import Store
from tests.study import maps
from tests.study.maps import LAT, LON, TRUTH, labelled, values

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")

IS_LAND = np.abs(LAT[:, None] - LON / 5) < 10
FEW = {"waves": {"initial": 2}}  # too few to emulate, so these tests fit nothing


def masked(p):
    return np.where(IS_LAND, np.nan, values(p))


def assert_stored(study, runs=2):
    """Each run's grid, read at the observed cells, is what its parameters give."""
    workspace = study._workspace()
    grids = dict(workspace.grids("T"))
    assert len(grids) == runs
    for run_id, grid in grids.items():
        read = workspace.problem.grids["T"].read(grid)
        assert read == pytest.approx(masked(workspace.run(run_id).parameters), nan_ok=True)
    return grids[1]


RESULTS = {
    "array": lambda p: {"T": masked(p)},
    "bare": masked,
    "lists": lambda p: {"T": masked(p).tolist()},
    "masked": lambda p: {"T": np.ma.masked_array(values(p), IS_LAND)},
    "turned, beside its coordinates": lambda p: {
        "T": masked(p)[::-1].T,
        "lat": LAT[::-1],
        "lon": LON,
    },
    "with a dimension of one": lambda p: {"T": masked(p)[None]},
    "DataArray": lambda p: labelled(masked(p))[::-1].T,
    "DataArray by name": lambda p: {"T": labelled(masked(p)).rename("other")[:, ::-1], "n": 1.0},
    "Dataset": lambda p: labelled(masked(p)).to_dataset().expand_dims(time=[0.0]),
}


@pytest.mark.parametrize("form", RESULTS)
def test_a_function_may_give_a_grid_in_any_form(tmp_path, form):
    study = maps.create(tmp_path, settings=FEW)
    study.run(RESULTS[form], waves=1)
    assert_stored(study)


def test_a_command_writes_netcdf_and_all_its_grids_are_kept(tmp_path):
    maps.ensemble(masked).isel(member=0).drop_vars(["a", "b"]).assign(
        rain=labelled(values(TRUTH)).astype("f4")
    ).to_netcdf(tmp_path / "made.nc")
    simulator = {"command": ["cp", str(tmp_path / "made.nc"), "out.nc"], "results": "out.nc"}
    study = maps.create(tmp_path, settings=FEW | {"simulator": simulator})
    study.run(waves=1)
    ((_, grid),) = Store(tmp_path).series("T", [2])
    assert grid.values == pytest.approx(masked(maps.design().iloc[0]), nan_ok=True)
    assert (grid.dimensions, grid.units, grid.axes[0].units) == (
        ["lat", "lon"],
        "K",
        "degrees_north",
    )
    assert next(Store(tmp_path).series("rain", [1]))[1].values.dtype == np.float32


def _one_file(folder, runs):
    runs.transpose("lon", "member", "lat").to_netcdf(
        folder / "runs.nc", encoding={"T": {"_FillValue": -999.0}}
    )
    return [folder / "runs.nc"]


def _a_file_a_run(folder, runs):
    for row in range(2):
        runs.isel(member=row).to_netcdf(folder / f"{row}.nc")
    return [folder / f"{row}.nc" for row in range(2)]


def _npz(folder, runs):
    np.savez(folder / "runs.npz", **{name: runs[name].values for name in runs.variables})
    return [folder / "runs.npz"]


TABLES = {
    "one file": _one_file,
    "a file a run": _a_file_a_run,
    "npz": _npz,
    "beside a table": lambda _, runs: [maps.design(2), runs["T"]],
    "arrays": lambda _, runs: [
        dict(maps.design(2)) | {"T": np.ma.masked_invalid(runs["T"].values)}
    ],
    "a DataArray among columns": lambda _, runs: [dict(maps.design(2)) | {"T": runs["T"][:, ::-1]}],
}


@pytest.mark.parametrize("form", TABLES)
def test_ingest_takes_grids_in_any_form_and_only_once(tmp_path, form):
    study = maps.create(tmp_path)
    tables = TABLES[form](tmp_path, maps.ensemble(masked, 2))
    assert study.ingest(*tables, fit=False) == 2
    assert study.ingest(*tables, fit=False) == 0
    assert_stored(study)


def test_dates_and_names_along_a_grid_come_back_as_they_went_in(tmp_path, cli):
    coords = {"site": ["b", "a", "c"], "time": pd.date_range("2021-03-01", periods=4)}

    def simulate(p):
        return xr.DataArray(
            p["a"] * np.arange(12.0).reshape(3, 4) + p["b"], coords, list(coords), "T"
        )

    study = maps.create(tmp_path, simulate(TRUTH).sortby("site").T)
    study.run(simulate, waves=1)
    assert study.status()["closest_fit"]["parameters"] == pytest.approx(TRUTH, abs=0.01)
    cli("forecast", tmp_path, "T", "--out", tmp_path / "f.nc")
    median = xr.load_dataset(tmp_path / "f.nc")["median"]
    xr.testing.assert_allclose(median, simulate(TRUTH), atol=0.1)
    cli("forecast", tmp_path, "T", "--out", tmp_path / "f.svg")
    assert "closest fit" in (tmp_path / "f.svg").read_text()


def test_a_profile_with_a_grids_keys_is_a_series(tmp_path):
    profile = xr.Dataset(
        {"t": ("depth", [3.0, 2, 1]), "e": ("depth", [0.1, 0.2, 0.3])}, {"depth": [9, 5, 1]}
    )
    keys = {"variable": "t", "sd": "e", "discrepancy": 1, "length": {"depth": 4}, "weights": None}
    targets = maps.create(tmp_path, profile, **keys)._workspace().problem.targets
    assert (targets["T[1]"].value, targets["T[1]"].sd, targets["T[1]"].length) == (1, 0.3, 4)


def test_a_netcdf_series_may_pass_the_limit_on_targets(tmp_path):
    depth = np.arange(6000.0)

    def simulate(p):
        return xr.DataArray(p["a"] + p["b"] * depth / 6000, {"depth": depth}, ["depth"], "T")

    study = maps.create(tmp_path, simulate(TRUTH))
    study.run(simulate, waves=1)
    assert study.status()["closest_fit"]["parameters"] == pytest.approx(TRUTH, abs=0.01)
    assert study.forecast("T")["median"].to_numpy() == pytest.approx(
        simulate(TRUTH).values, abs=0.01
    )


def test_a_corrected_grid_stays_on_record(tmp_path):
    study = maps.create(tmp_path)
    wrong = maps.ensemble(lambda p: masked(p) + 1, 2)
    study.ingest(wrong, fit=False)
    with pytest.raises(hmwave.InputError, match="already has a different result"):
        study.ingest(maps.ensemble(masked, 2), fit=False)
    study.ingest(maps.ensemble(masked, 2), replace=True, fit=False)
    assert_stored(study)
    old = Store(tmp_path).superseded()[0].unsaved["T"]
    assert old.values == pytest.approx(wrong["T"].values[0], nan_ok=True)


def test_a_correction_of_the_units_alone_is_taken(tmp_path):
    study = maps.create(tmp_path)
    runs = maps.ensemble(masked, 2)
    study.ingest(runs.assign(T=runs["T"].assign_attrs(units="degC")), fit=False)
    assert study.ingest(runs, replace=True, fit=False) == 2
    assert assert_stored(study).units == "K"
    assert study.ingest(runs.drop_attrs(), replace=True, fit=False) == 0


def test_runs_on_a_grid_that_does_not_fit_are_kept_and_named(tmp_path):
    observed = labelled(values(TRUTH)).rename(lat="depth").assign_coords(depth=1000 + LAT)
    study = maps.create(tmp_path, observed)
    with pytest.raises(hmwave.InputError, match=r"runs 1-14, 'T' lies along lat \(11\).*depth"):
        study.ingest(maps.ensemble(masked))
    assert "'T' lies along" in study.status()["summary"]
    labelled(values(TRUTH)).to_netcdf(tmp_path / "o.nc")
    assert_stored(study, maps.RUNS)


def test_observations_at_many_sites_of_a_single_series_ask_for_where(tmp_path):
    coords = {"site": ["A", "B"], "time": [1.0, 2.0]}
    study = maps.create(tmp_path, xr.DataArray([[1.0, 2], [5, 6]], coords, list(coords), "T"))
    with pytest.raises(hmwave.HmwaveError, match=r"where = \{ site ="):
        study.run(lambda p: {"T": xr.DataArray([p["a"], p["b"]], {"time": [1.0, 2.0]}, ["time"])})


def test_a_simulator_whose_grid_does_not_fit_stops_after_one_run(tmp_path):
    study = maps.create(tmp_path)
    with pytest.raises(hmwave.SimulatorError, match=r"'T' lies along unnamed \(3\)"):
        study.run(lambda p: {"T": np.ones((3, 4))})
    assert study.status()["runs"]["done"] == 1


def test_other_units_and_fill_values_are_warned_of(tmp_path):
    observed = labelled(np.where(IS_LAND, -9999, values(TRUTH))).assign_attrs(units="degC")
    with pytest.warns(hmwave.HmwaveWarning, match="-9999 looks like a fill value"):
        study = maps.create(tmp_path, observed)
    with pytest.warns(hmwave.HmwaveWarning, match="is in 'K', and the observations in 'degC'"):
        study.ingest(maps.ensemble(values, 2), fit=False)
    declared = maps.create(tmp_path / "declared", observed, {"missing": [-9999]})
    assert f"of which {IS_LAND.sum()} are missing" in declared.status()["reading"][0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"variable": "t2"}, "has no variable 't2'.*one of 'T'"),
        ({"sd": "error"}, "sd: .*has no variable 'error'"),
        ({"sd": 0}, "both zero at lat=-75, lon=0"),
        ({"sd": -1}, "targets.T: sd"),
        ({"discrepancy": 1, "length": 20}, r"as in \{ lon = 20 \}"),
        ({"discrepancy": 1, "length": {"plev": 20}}, "no dimension 'plev'.*'lat', 'lon'"),
        ({"length": {"lat": 20}}, "that of the discrepancy, and there is none"),
        ({"discrepancy": "estimate", "length": {"lat": 20}}, "learns the lengths too"),
        ({"distribution": "poisson"}, "unknown key 'distribution'"),
        ({"weights": "gw"}, "weights: .*has no variable 'gw'"),
    ],
)
def test_a_bad_target_is_refused_with_its_key(tmp_path, keys, words):
    with pytest.raises(hmwave.InputError, match=words):
        maps.create(tmp_path, **keys)


@pytest.mark.parametrize(
    ("sizes", "words"),
    [((2, 3000, 3000), "5,000,000 cells in one grid"), ((900, 1000, 1000), "values of grids")],
)
def test_grids_beyond_the_limits_are_refused_from_their_header(tmp_path, sizes, words):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        for name, size in zip(("member", "lat", "lon"), sizes, strict=True):
            file.createDimension(name, size)
        file.createVariable("T", "f4", ("member", "lat", "lon"))
        for name in "ab":
            file.createVariable(name, "f8", ("member",))[:] = np.linspace(0, 1, sizes[0])
    with pytest.raises(hmwave.InputError, match=words):
        maps.create(tmp_path).ingest(tmp_path / "huge.nc")


def test_the_limit_on_observed_cells_is_on_all_the_grids_together(tmp_path, monkeypatch):
    monkeypatch.setattr("hmwave.problem.grid_targets.MOST_CELLS", 300)
    maps.create(tmp_path)
    target = {"file": "../o.nc", "variable": "T", "sd": 1}
    with pytest.raises(hmwave.InputError, match="with 'B', the grids have 352 observed cells"):
        hmwave.Study.create(tmp_path / "two", maps.PARAMETERS, {"A": target, "B": target})


@pytest.mark.parametrize(
    "targets",
    ["../y.csv", {"q": {"file": "../q.csv", "sd": 1}}, {"T": {"file": "../o.nc", "sd": 1}}],
)
def test_a_new_study_may_name_files_beside_its_folder(tmp_path, targets):
    maps.create(tmp_path)
    (tmp_path / "y.csv").write_text("name,value,sd\ny,1,0.1\n")
    (tmp_path / "q.csv").write_text("at,q\n1,2\n")
    assert hmwave.Study.create(tmp_path / "new", maps.PARAMETERS, targets).status()["targets"] == 1


def test_netcdf_may_pass_the_limit_on_bytes_unless_it_is_packed(tmp_path, monkeypatch):
    study = maps.create(tmp_path)
    maps.ensemble(runs=200).to_netcdf(tmp_path / "runs.nc", format="NETCDF3_CLASSIC")
    content = (tmp_path / "runs.nc").read_bytes()
    (tmp_path / "runs.nc.gz").write_bytes(gzip.compress(content))
    for module in ("files", "netcdf"):
        monkeypatch.setattr(f"hmwave.tables.{module}.MAX_BYTES", len(content) - 100)
    with pytest.raises(hmwave.InputError, match="Unpack it"):
        study.ingest(tmp_path / "runs.nc.gz", fit=False)
    assert study.ingest(tmp_path / "runs.nc", fit=False) == 200


def test_a_large_file_is_read_in_blocks_to_the_same_values(tmp_path, monkeypatch):
    monkeypatch.setattr("hmwave.tables.bundle.MAX_ARRAY_VALUES", 200)
    study = maps.create(tmp_path)
    study.ingest(*_one_file(tmp_path, maps.ensemble(masked, 5)), fit=False)
    assert_stored(study, 5)


KILLED_AT_THE_THIRD_GRID = """
import os, sqlite3, sys, hmwave

def watched(*arguments, connect=sqlite3.connect, seen=[], **options):
    db = connect(*arguments, **options)
    db.execute("PRAGMA cache_size = 1")  # so that changed pages reach the file before the commit
    def trace(sql):
        seen.extend([sql] * ("REPLACE INTO series" in sql))
        len(seen) == 3 and os.kill(os.getpid(), 9)
    db.set_trace_callback(trace)
    return db

sqlite3.connect = watched
hmwave.Study.open(sys.argv[1]).ingest(sys.argv[2], fit=False)
"""


def test_a_kill_during_an_ingest_loses_nothing(tmp_path):
    study = maps.create(tmp_path)
    runs = maps.ensemble(masked, 6)
    study.ingest(runs.isel(member=[0, 1]), fit=False)
    (path,) = _one_file(tmp_path, runs)
    command = [sys.executable, "-c", KILLED_AT_THE_THIRD_GRID, tmp_path, path]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    assert_stored(study, 2)
    assert study.ingest(path, fit=False) == 4
    assert_stored(study, 6)


def test_status_reads_one_grid_and_imports_no_statistics(tmp_path):
    maps.create(tmp_path).ingest(maps.ensemble(masked))
    script = (
        "import sys, hmwave, hmwave.study.store as store\n"
        "read, seen = store.restored, []\n"
        "store.restored = lambda *given: seen.append(1) or read(*given)\n"
        "hmwave.Study.open(sys.argv[1]).status()\n"
        "print(len(seen), sorted({'scipy', 'pandas', 'xarray', 'sklearn'} & set(sys.modules)))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True)
    assert printed.split(maxsplit=1)[1].strip() == "[]"
    assert int(printed.split()[0]) <= 3
