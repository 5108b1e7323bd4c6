"""Ensembles as they are ingested: joined by their labels, with their gaps, within the limits."""

import tracemalloc
import zipfile

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray

import hmwave

SERIES = {"q": {"at": [10, 20], "value": [1, 1], "sd": 1}}
SCALAR = {"y": {"value": 1, "sd": 1}}
A = [0.1, 0.2, 0.3]


def ingested(study, *sources, **options):
    """By each run's `a`, its outputs."""
    study.ingest(*sources, fit=False, **options)
    return study.export().set_index("a").iloc[:, 3:].T.to_dict("list")


def csv(path, text):
    path.write_text(text.replace(" / ", "\n") + "\n")
    return path


def labelled(column, labels, **values):
    if column == "index":
        return pd.DataFrame(values, labels)
    if column == "series":
        return {name: pd.Series(own, labels) for name, own in values.items()}
    if column == "coordinate":
        return xarray.Dataset({name: ("ens", own) for name, own in values.items()}, {"ens": labels})
    return {column: labels} | values


@pytest.mark.filterwarnings("error::hmwave.HmwaveWarning")
@pytest.mark.parametrize("theirs", ["member", "index", "series", "coordinate", "run", "tag"])
@pytest.mark.parametrize("ours", ["member", "index", "series", "coordinate", "tag"])
def test_inputs_and_outputs_are_joined_by_their_labels(new_study, ours, theirs):
    inputs = labelled(ours, ["r1", "r2", "r10"], a=A)
    outputs = labelled(theirs, ["r1", "r10", "r2"], y=[1, 3, 2])
    with pytest.warns(match="own way") if theirs == "run" else np.errstate():
        assert ingested(new_study("a", SCALAR), inputs, outputs) == {0.1: [1], 0.2: [2], 0.3: [3]}


@pytest.mark.parametrize(
    ("inputs", "outputs"),
    [
        ("member,a / 1,0.1 / 2,0.2 / 3,0.3", "member,y / 3,3 / 1,1 / 2,2"),
        (",a / r1,0.1 / r2,0.2 / r10,0.3", '"y" / "r1",1 / "r10",3 / "r2",2'),
        ("ens,a / LHC01,0.1 / LHC02,0.2 / LHC03,0.3", "ens,y / 3,3 / 1,1 / 2,2"),
        ("job,a / 71,0.1 / 72,0.2 / 73,0.3", "job,y / 73,3 / 71,1 / 72,2"),
        (",a / 0,0.1 / 1,0.2 / 2,0.3", '"y" / "1",1 / "2",2 / "3",3'),
        (",a / 4,0.1 / 7,0.2 / 9,0.3", ",y / 0,1 / 1,2 / 2,3"),
        ("member,a / 1,0.1 / 2,0.2 / 10,0.3", "job,y / 1,1 / 10,3 / 2,2"),
        ("case,a / r1,0.1 / r2,0.2 / r10,0.3", "file,y / r1.out,1 / r10.out,3 / r2.out,2"),
        ("n,a / 1,0.1 / 2,0.2 / 3,0.3", "n,y / 3,3 / 1,1 / 2,2"),
    ],
)
def test_labels_in_files_are_followed_and_row_numbers_are_not(new_study, tmp_path, inputs, outputs):
    files = csv(tmp_path / "x", inputs), csv(tmp_path / "y", outputs)
    assert ingested(new_study("a", SCALAR), *files) == {0.1: [1], 0.2: [2], 0.3: [3]}


@pytest.mark.parametrize(
    ("inputs", "outputs", "said"),
    [
        (
            labelled("member", list("abc"), a=A),
            labelled("member", list("xyz"), y=A),
            "cannot be paired",
        ),
        (labelled("member", [0, 1, 2], a=A), labelled("member", [1, 2, 3], y=A), "counts from 0"),
        (labelled("member", [1, 1, 2], a=A), labelled("member", [1, 2, 2], y=A), "'1' twice"),
        (labelled("index", [2, 0, 1], a=A), {"y": A}, "by order or by number"),
        (labelled("k", [1, 1, 2], a=A), labelled("k", [1, 2, 1], y=A), "different orders"),
        ({"a": A}, labelled("member", [3, 1, 2], y=A), "by order or by number"),
        (
            labelled("member", [1, 2, 3], a=A),
            labelled("member", [1, 2, 2], y=A),
            "different result",
        ),
    ],
)
def test_labels_that_leave_doubt_are_refused(new_study, inputs, outputs, said):
    with pytest.raises(hmwave.InputError, match=said):
        new_study("a", SCALAR).ingest(inputs, outputs)


def test_rows_with_no_partner_and_joins_by_order_are_told(new_study):
    inputs = labelled("member", ["r1", "r10", "r2"], a=A)
    with pytest.warns(hmwave.HmwaveWarning, match="left out 1 row .* 'default'"):
        runs = ingested(
            new_study("a", SCALAR),
            inputs,
            labelled("member", ["default", "r2", "r1", "r10"], y=[0, 3, 1, 2]),
        )
    assert runs == {0.1: [1], 0.2: [2], 0.3: [3]}
    with pytest.warns(hmwave.HmwaveWarning, match="joined row by row"):
        ingested(new_study("a", SCALAR), inputs, {"y": A})


@pytest.mark.parametrize("gap", ["", "NaN", "*****", "inf"])
def test_a_gap_in_a_long_table_is_never_filled_in(new_study, tmp_path, gap):
    rows = [f"1,0.1,{t},{q},1" for t, q in ((0, 0), (10, gap), (20, gap), (30, 30))]
    study = new_study("a", SERIES | {"r": {"at": [10], "value": [1], "sd": 1}})
    runs = ingested(study, csv(tmp_path / "y", " / ".join(["run,a,at,q,r", *rows])))
    np.testing.assert_array_equal(runs[0.1], [np.nan, np.nan, 1])


def test_an_export_of_series_on_different_indexes_is_read_back_whole(new_study):
    targets = SERIES | {"r": {"at": [7], "value": [1], "sd": 1}}
    study = new_study("a", targets, waves={"initial": 2})
    study.run(lambda p: {"q": {0: 0, 30: p["a"]}, "r": {5: 1, 15: p["a"]}}, waves=1)
    other = new_study("a", targets)
    other.ingest(study.export(), study.export(series=True), fit=False)
    pd.testing.assert_frame_equal(other.export(series=True), study.export(series=True))
    for ours, theirs in zip(
        *(each._workspace().grids("q") for each in (study, other)), strict=True
    ):
        assert ours[1].at.tolist() == theirs[1].at.tolist()


@pytest.mark.parametrize(
    ("index", "at", "period"),
    [
        (pd.date_range("2021-03-01 23:00", periods=9, tz="US/Eastern"), "2021-03-02", None),
        (pd.date_range("2021-03-01", periods=9, tz="Australia/Sydney"), "2021-03-02", None),
        (cftime.num2date(range(400), "days since 2000-01-01", "noleap"), "2000-02", "mean"),
        (cftime.num2date(range(70), "days since 2000-01-01", "360_day"), "2000-02", "mean"),
        (cftime.num2date(range(99), "days since 2000-07-01", "360_day"), "2000-08", "sum"),
        (cftime.num2date(range(29, 360, 30), "days since 2000-01-01", "360_day"), "2000-03", None),
        (pd.period_range("2021-01", periods=9, freq="M"), "2021Q2", "mean"),
        (pd.to_timedelta(range(30), "h"), "25:30:00", None),
    ],
)
def test_an_export_of_any_index_is_matched_alike_elsewhere(
    new_study, cli, tmp_path, index, at, period
):
    targets = {"q": {"at": [at], "value": [1], "sd": 1, "period": period}}
    study = new_study("a", targets, waves={"initial": 1})
    study.run(lambda p: pd.Series(np.arange(len(index)) ** 2.0, index), waves=1)
    cli("export", study.folder, "--series", "--out", tmp_path / "series.csv")
    other = new_study("a", targets)
    other.ingest(study.export()[["run", "a"]], tmp_path / "series.csv", fit=False)
    assert other.export().iloc[0, -1] == pytest.approx(study.export().iloc[0, -1])
    assert study.ingest(tmp_path / "series.csv", fit=False) == 0


@pytest.mark.parametrize(
    ("text", "said", "options"),
    [
        ("a,step,hours,q / 0.1,1,10,5 / 0.1,2,20,6", "--index hours", {"index": "hours"}),
        (
            "a,site,t,q / 0.1,A,10,5 / 0.1,A,20,6 / 0.1,B,30,7",
            "--where site=A",
            {"where": {"site": "A"}},
        ),
        ("id,a,t,q / 1,0.1,10,5 / 2,0.1,20,6", None, {}),
        ("variable,a,t,value / q,0.1,10,5 / q,0.1,20,6", None, {}),
        ("a,t,q / 0.1,10,5 / 0.10,20,6", None, {}),
        ("a,day,T,q / 0.1,10,14.5,5 / 0.1,20,15.5,6", None, {}),
        ("a,variable,t,value / 0.1,q,10,5 / 0.1,r,10,0 / 0.1,q,20,6", None, {}),
    ],
)
def test_a_long_tables_index_and_rows(new_study, tmp_path, text, said, options):
    study = new_study("a", SERIES)
    if said:
        with pytest.raises(hmwave.InputError, match=said):
            study.ingest(csv(tmp_path / "y", text))
    assert ingested(study, csv(tmp_path / "y", text), **options) == {0.1: [5, 6]}


Q = np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]])
AT = [10.0, 15, 20]
SQUARES = {
    "auxiliary": xarray.Dataset({"a": ("ens", A), "q": (("ens", "nt"), Q), "time": ("nt", AT)}),
    "unknown name": xarray.Dataset({"a": ("ens", A), "q": (("ens", "nt"), Q), "tau": ("nt", AT)}),
    "depths first": xarray.Dataset({"a": ("k", A), "q": (("depth", "k"), Q.T)}, {"depth": AT}),
    "one cell": xarray.Dataset(
        {"a": ("ens", A), "q": (("lat", "t", "ens", "lon"), Q.T[None, ..., None])},
        {"t": AT, "lat": [5.0]},
    ),
    "repeated": pd.DataFrame(
        {"ens": np.repeat([7, 8, 9], 3), "t": AT * 3, "a": np.repeat(A, 3), "q": Q.flat}
    )
    .set_index(["ens", "t"])
    .to_xarray(),
    "own times": xarray.Dataset(
        {
            "a": ("ens", A),
            "q": (("ens", "nt"), Q),
            "time": (("ens", "nt"), [AT, [10, 20, np.nan], AT]),
        }
    ).assign(q=lambda d: d.q.where(d.q != 5, 6)),
    "named": xarray.Dataset(
        {"x": (("p", "ens"), [A, A]), "q": (("ens", "t"), Q)}, {"p": ["a", "b"], "t": AT}
    ),
}


@pytest.mark.parametrize("form", SQUARES)
def test_runs_follow_the_parameters_dimension_and_points_their_coordinate(
    new_study, tmp_path, form
):
    SQUARES[form].to_netcdf(tmp_path / "runs.nc")
    exact = {0.1: [1, 3], 0.2: [4, 6], 0.3: [7, 9]}
    for source in (SQUARES[form], tmp_path / "runs.nc"):
        assert ingested(new_study("a", SERIES), source) == exact


@pytest.mark.parametrize("name", ["time", "days", "depth", "sim_time", "x"])
def test_a_square_npz_knows_its_index_by_name(new_study, tmp_path, name):
    np.savez(tmp_path / "runs.npz", a=A, q=Q, **{name: AT})
    assert ingested(new_study("a", SERIES), tmp_path / "runs.npz")[0.2] == [4, 6]


def test_a_further_dimension_is_refused_until_one_place_is_picked(new_study, cli, tmp_path):
    q = (("ens", "lat", "t"), np.stack([Q, 2 * Q], axis=1))
    xarray.Dataset({"a": ("ens", A), "q": q}, {"t": AT, "lat": [0.1, 0.7]}).to_netcdf(
        tmp_path / "q.nc"
    )
    study = new_study("a", SERIES)
    assert "--where lat=0.1" in cli("ingest", study.folder, tmp_path / "q.nc", status=2).output
    cli("ingest", study.folder, tmp_path / "q.nc", "--where", "lat=0.7", "--no-fit")
    assert study.export()["q[20]"].tolist() == [6, 12, 18]


@pytest.fixture
def awkward(tmp_path):
    """Packed values of which one was never written and one is not valid, in a group."""
    with netCDF4.Dataset(path := tmp_path / "awkward.nc", "w") as file:
        file.createDimension("ens", 3)
        file.createVariable("a", "f4", "ens")[:] = [0.125, 0.25, 0.5]
        file.createVariable("spun_up", "f8", "ens").units = "fortnights since the flood"
        group = file.createGroup("results")
        group.createDimension("time", 2)
        time = group.createVariable("time", "f8", "time")
        time.units = "months since 2000-12-01"
        time[:] = [0, 1]
        q = group.createVariable("q", "i2", ("ens", "time"))
        q.setncatts({"scale_factor": 0.5, "add_offset": 10.0, "valid_max": np.int16(100)})
        q[0] = [11, 12]
        q[1] = [13, 500]
        q[2, 0] = 14
    return path


@pytest.mark.parametrize("opened", [False, True])
def test_netcdf_is_read_as_netcdf4_has_it(new_study, awkward, opened):
    study = new_study("a", {"q": {"at": ["2000-12", "2001-01"], "value": [1, 1], "sd": 1}})
    source = awkward
    if opened:
        source = xarray.merge(
            [xarray.load_dataset(awkward, group=g, decode_times=False) for g in (None, "results")]
        )
    np.testing.assert_array_equal(
        list(ingested(study, source).values()), [[11, 12], [13, np.nan], [14, np.nan]]
    )


def test_a_name_in_two_groups_needs_its_path(new_study, awkward):
    with netCDF4.Dataset(awkward, "a") as file:
        file.createGroup("spin_up").createVariable("q", "f8", "ens")[:] = [7, 8, 9]
    with pytest.raises(hmwave.InputError, match="'results/q', 'spin_up/q'"):
        new_study("a", {"q": SCALAR["y"]}).ingest(awkward)
    assert ingested(new_study("a", {"spin_up/q": SCALAR["y"]}), awkward)[0.5] == [9]


def test_classic_files_with_names_in_characters_and_one_file_a_run(new_study, tmp_path):
    for run, a in enumerate(A):
        variables = {"value": ("p", [a, 7]), "q": ("time", Q[run])}
        one = xarray.Dataset(variables, {"p": ["a", "other"], "time": AT})
        one.to_netcdf(tmp_path / f"{run}.nc", format="NETCDF3_CLASSIC")
    runs = ingested(new_study("a", SERIES), *sorted(tmp_path.glob("*.nc")))
    assert runs == {0.1: [1, 3], 0.2: [4, 6], 0.3: [7, 9]}


def test_a_long_table_may_label_its_runs_under_any_name(new_study):
    rows = {"tag": list("yyxx"), "time": [10, 20] * 2, "q": [3, 4, 1, 2]}
    runs = ingested(new_study("a", SERIES), {"tag": ["x", "y"], "a": [0.1, 0.2]}, rows)
    assert runs == {0.1: [1, 2], 0.2: [3, 4]}


def test_choices_in_single_precision_are_known(new_study):
    study = new_study({"a": {"choices": [0.1, 0.7]}}, SCALAR)
    assert ingested(study, {"a": np.float32([0.7, 0.1]), "y": [1, 2]}) == {0.7: [1], 0.1: [2]}


def header_only(path, names, shape):
    """An .npz file whose arrays claim this shape."""
    with zipfile.ZipFile(path, "w") as archive:
        for name in names:
            with archive.open(f"{name}.npy", "w") as entry:
                header = {"descr": "<f4", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(entry, header)


def unwritten(path, names, shape):
    with netCDF4.Dataset(path, "w") as file:
        dims = [
            file.createDimension(name, size) for name, size in zip(("ens", "t"), shape, strict=True)
        ]
        for name in names:
            file.createVariable(name, "f4", dims)


@pytest.mark.parametrize(
    ("save", "names", "shape"),
    [
        (header_only, ["q"], (2000, 10_000)),
        (header_only, ["arr_0"], (2000, 10_000)),
        (unwritten, ["q"], (2000, 10_000)),
        (unwritten, ["q"], (30_000, 2)),
        (unwritten, ["q"], (2, 200_000)),
        (unwritten, "qrstu", (1500, 8000)),
    ],
)
def test_arrays_past_a_limit_are_refused_from_their_headers(
    new_study, tmp_path, save, names, shape
):
    study = new_study("a", SERIES, outputs=list("rstu"))
    save(tmp_path / "huge", names, shape)
    tracemalloc.start()
    try:
        with pytest.raises(hmwave.InputError, match="too large"):
            study.ingest(tmp_path / "huge")
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()
