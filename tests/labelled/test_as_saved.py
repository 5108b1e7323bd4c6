"""Other people's files, as they saved them, against pandas' and xarray's reading of each."""

import numpy as np
import pandas as pd
import pytest
import xarray

import hmwave


def targets_of(study):
    return study._workspace().problem.targets


@pytest.mark.parametrize(
    "keys", [{}, {"columns": {"index": "datetime", "value": "01_00060_00003"}}]
)
def test_a_usgs_gauge(data, new_study, keys):
    path = data / "as_saved" / "RDB1Example.txt"
    exact = pd.read_csv(path, sep="\t", comment="#")[1:]
    study = new_study("a", {"q": {"file": path, "sd": "10%"} | keys})
    read = {name: target.value for name, target in targets_of(study).items()}
    assert read == {f"q[{day}]": float(q) for day, q in exact.iloc[:, 2:4].to_numpy()}


def test_a_petab_table(data, new_study):
    path = data / "as_saved" / "Crauste_CellSystems2017.tsv"
    with pytest.raises(hmwave.InputError, match=r'where = { observableId = "observable_Naive" }'):
        new_study("a", {"q": {"file": path, "sd": 1}})
    exact = pd.read_csv(path, sep="\t")
    keys = {"file": path, "columns": {"sd": "noiseParameters"}}
    study = new_study("a", {n: keys | {"where": {"observableId": n}} for n in exact.observableId})
    read = {name: (target.value, target.sd) for name, target in targets_of(study).items()}
    assert read == {
        f"{r.observableId}[{r.time}]": (r.measurement, r.noiseParameters)
        for r in exact.itertuples()
    }


def test_the_clm5_ensemble(data, new_study):
    paths = [
        data / "as_saved" / name
        for name in ("lhc220926.nc", "fivevars_gmean_amean_2005-2014.nc", "TLAI.nc")
    ]
    design, means = (xarray.load_dataarray(path).to_pandas().T for path in paths[:2])
    biomes = xarray.load_dataset(paths[2])["TLAI_biome_avg_2010"]
    targets = {"GPP": {"value": 1, "sd": 1}, biomes.name: {"at": [2, 7], "value": [1, 1], "sd": 1}}
    study = new_study(list(design), targets)
    with pytest.warns(hmwave.HmwaveWarning) as said:
        assert study.ingest(*paths, fit=False) == 500
    assert any("left out 1 row" in str(w.message) and "LHC0000" in str(w.message) for w in said)
    runs = study.export()
    np.testing.assert_array_equal(runs[list(design)], design)
    np.testing.assert_array_equal(runs["GPP"], means["GPP"][design.index])
    np.testing.assert_array_equal(runs[f"{biomes.name}[7]"], biomes.sel(biome=7, ens=range(1, 501)))


@pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
def test_the_e3sm_ensemble(data, new_study):
    path = data / "e3sm" / "lat_plev_10yr_24x48_DJF.nc"
    exact = xarray.load_dataset(path)
    box = {str(x): tuple(exact.lhs_bnds.sel(x=x).values) for x in exact.x.values}
    outputs = pd.DataFrame({"n": exact.n, "y": exact["T"].mean(["plev", "lat"])})
    study = new_study(box, {"y": {"value": 1, "sd": 1}})
    assert study.ingest(path, outputs[::-1], fit=False) == 250
    np.testing.assert_array_equal(
        study.export()[[*box, "y"]], np.column_stack([exact.lhs, outputs.y])
    )
    study = new_study(box, {"T": {"at": [float(exact.lat[3])], "value": [1], "sd": 1}})
    assert study.ingest(path, where={"plev": 50_000}, fit=False) == 250
    np.testing.assert_array_equal(study.export().iloc[:, -1], exact["T"].sel(plev=50_000)[:, 3])
