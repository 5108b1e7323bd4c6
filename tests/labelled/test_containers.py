"""One series gives one stored run and the same targets, however it is written."""

import json
import shutil
import tempfile
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import hmwave
from hmwave.axes.axis import Axis
from hmwave.simulate.job import Job, evaluate
from hmwave.simulate.results import read_results
from hmwave.study import studyfile

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")


def spelt(form):
    return lambda days: {"date": list(days.strftime(form))}


# Each gives the columns of an index. Every sample has a 13th, so none of them is in doubt.
DATES = [
    lambda days: {"time": days},
    lambda days: {"time": days.tz_localize("UTC")},
    lambda days: {"Date": days.to_numpy().astype("datetime64[D]")},
    lambda days: {
        "time": [cftime.DatetimeProlepticGregorian(d.year, d.month, d.day) for d in days]
    },
    lambda days: {"date": days.strftime("%Y%m%d").astype(int)},
    lambda days: {"Year": days.year, "Month": days.month, "Day": days.day},
    lambda days: {"doy": days.strftime("%j").astype(int), "year": days.year},
    lambda days: {"date": list(days.strftime("%d/%m/%Y")), "time": ["0:00"] * len(days)},
    *map(spelt, ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%Y-%m-%d 00:00 UTC"]),
]
NUMBERS = [
    lambda at: {"time": at},
    lambda at: {"t": at},
    lambda at: {"Time (s)": at, "step": np.arange(len(at))},
    lambda at: {"hours": at},
    lambda at: {"at": list(at)},
]


def dataset(frame):
    variables = {
        name: ("n", np.asarray(own.astype(object) if hasattr(own.dtype, "tz") else own))
        for name, own in frame.items()
    }
    return xarray.Dataset(variables).set_coords([name for name in frame if name != "q"])


def indexed(frame):
    return frame.set_index([name for name in frame if name not in ("q", "step")])


def as_text(frame):
    """With the dates as text, which every kind of file can hold."""
    return frame.astype({n: str for n, own in frame.items() if own.dtype.kind not in "fiu"})


def for_netcdf(frame):
    return dataset(
        as_text(frame) if any(hasattr(own.dtype, "tz") for _, own in frame.items()) else frame
    )


def save_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez(file, **{n: a.astype(str) if a.dtype == object else a for n, a in arrays.items()})


RESULTS = {
    "frame": lambda frame: frame,
    "indexed frame": indexed,
    "series": lambda frame: {"q": indexed(frame)["q"]},
    "bare series": lambda frame: indexed(frame)["q"],
    "columns": lambda frame: dict(frame.items()),
    "lists": lambda frame: frame.to_dict("list"),
    "mappings": lambda frame: frame.to_dict(),
    "records": lambda frame: frame.to_dict("records"),
    "nested frame": lambda frame: {"q": frame},
    "dataset": dataset,
    "array": lambda frame: {"q": dataset(frame)["q"].expand_dims(lat=[50.0])},
    "stacked": lambda frame: (
        frame.assign(variable="q").rename(columns={"q": "value"}).iloc[:, ::-1]
    ),
}
FILES = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "row names": lambda frame, path: frame.to_csv(path),
    "german": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "json": lambda frame, path: path.write_text(json.dumps(as_text(frame).to_dict("list"))),
    "records": lambda frame, path: as_text(frame).to_json(path, orient="records"),
    "json lines": lambda frame, path: as_text(frame).to_json(path, orient="records", lines=True),
    "pandas json": lambda frame, path: as_text(frame).to_json(path),
    "json by row": lambda frame, path: as_text(frame).to_json(path, orient="index"),
    "json table": lambda frame, path: as_text(frame).to_json(path, orient="table"),
    "split json": lambda frame, path: as_text(frame).to_json(path, orient="split"),
    "netcdf": lambda frame, path: for_netcdf(frame).to_netcdf(path),
    "npz": lambda frame, path: save_npz(
        path, **{n: c.to_numpy() for n, c in as_text(frame).items()}
    ),
}


def arrays(frame, transposed=False):
    """For two runs, of which the second has twice the first's values."""
    q = np.outer([1, 2], frame["q"])
    index = {name: own.to_numpy() for name, own in as_text(frame).items() if name != "q"}
    return {"a": np.array([0.25, 0.75]), "q": q.T if transposed else q} | index


def runs_dataset(frame, dims):
    q = xarray.concat([dataset(frame)["q"], 2 * dataset(frame)["q"]], "ens").transpose(*dims)
    return xarray.Dataset({"a": ("ens", [0.25, 0.75]), "q": q})


def long(frame):
    return pd.concat([frame.assign(a=0.25), frame.assign(a=0.75, q=2 * frame["q"])])


ENSEMBLES = {
    "long frame": lambda frame, _: [long(frame)],
    "long file": lambda frame, path: [long(frame).to_csv(path, index=False) or path],
    "members": lambda frame, _: [
        pd.DataFrame({"a": [0.25, 0.75]}, ["r2", "r10"]),
        long(frame)[::-1]
        .assign(member=lambda t: np.where(t.a < 0.5, "r2", "r10"))
        .drop(columns="a"),
    ],
    "arrays": lambda frame, _: [arrays(frame)],
    "npz": lambda frame, path: [save_npz(path, **arrays(frame, transposed=True)) or path],
    "dataset": lambda frame, _: [runs_dataset(frame, ["ens", "n"])],
    "netcdf": lambda frame, path: [
        runs_dataset(as_text(frame), ["n", "ens"]).to_netcdf(path) or path
    ],
}


@st.composite
def samples(draw):
    """A frame with one spelling of the index, in any order; and its places and values, in order."""
    steps = np.array(
        sorted({0, *draw(st.lists(st.integers(1, 400), min_size=2, max_size=6, unique=True))})
    )
    q = np.array(draw(st.lists(st.integers(-99, 99), min_size=len(steps), max_size=len(steps)))) / 4
    if draw(st.booleans()):
        q[1] = np.nan
    if draw(st.booleans()):
        days = pd.Timestamp("2020-03-13") + pd.to_timedelta(steps, "D")
        at = (days - pd.Timestamp("1970-01-01")).total_seconds().to_numpy()
        index = draw(st.sampled_from(DATES))(days)
    else:
        steps[1] = 1  # so that shuffled rows are still plainly on a grid
        at = steps / 10
        index = draw(st.sampled_from(NUMBERS))(at)
    frame = pd.DataFrame(index | {"q": q})
    rows = draw(st.permutations(range(len(frame))))
    frame = frame.iloc[rows][draw(st.permutations(list(frame)))]
    return (frame.reset_index(drop=True) if draw(st.booleans()) else frame), at, q


def assert_stored(outcome, at, q):
    assert (outcome.reason, outcome.unreadable, set(outcome.series) - {"step", "index"}) == (
        None,
        {},
        {"q"},
    )
    np.testing.assert_array_equal(outcome.series["q"][:2], [at, q])


def job(folder=Path()):
    return Job(folder, 1, {}, ("q[1]", "q[2]"), series=("q",))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("containers")


@pytest.mark.parametrize("form", RESULTS)
@given(sample=samples())
def test_from_a_function(form, sample):
    frame, at, q = sample
    assert_stored(evaluate(lambda _: RESULTS[form](frame), job())[0], at, q)


@pytest.mark.parametrize("form", FILES)
@settings(max_examples=15)
@given(sample=samples())
def test_from_a_command_and_as_observations(folder, form, sample):
    frame, at, q = sample
    FILES[form](frame, path := folder / "file")
    assert_stored(evaluate(lambda own: read_results(path, own), job())[0], at, q)
    text = '[parameters]\na = [0, 1]\n[targets]\nq = { file = "file", sd = 1 }'
    targets = studyfile.parse(text, folder / "study.toml").problem.targets
    labels = Axis(at, "dates" if at[0] else "numbers").labels()
    exact = {f"q[{label}]": y for label, y in zip(labels, q, strict=True) if y == y}
    assert {name: target.value for name, target in targets.items()} == exact


@pytest.mark.parametrize("form", ENSEMBLES)
@settings(max_examples=10)
@given(sample=samples())
def test_from_an_ensemble(folder, form, sample):
    frame, at, q = sample
    home = Path(tempfile.mkdtemp(dir=folder))
    target = {"at": ["2020-03-13" if at[0] else 0], "value": [1], "sd": 1}
    study = hmwave.Study.create(home, {"a": (0, 1)}, {"q": target})
    assert study.ingest(*ENSEMBLES[form](frame, home / "file"), fit=False) == 2
    assert study.export()["a"].tolist() == [0.25, 0.75]
    for (_, series), factor in zip(study._workspace().grids("q"), [1, 2], strict=True):
        np.testing.assert_array_equal([series.at, series.values], [at, factor * q])
    shutil.rmtree(home)


@pytest.mark.parametrize(
    "beside",
    [
        {"T": [14.5, 15.5, 16.5]},
        {"x": [1.0, 1.7, 2.1]},
        {"depth": [1.0, 3.0, 2.0]},
        {"time": 12.5},
        {"time": [0.0, 1.0]},
    ],
)
def test_other_outputs_are_no_index(outcome, beside):
    assert outcome({"q": [5, 6, 7]} | beside).series["q"][2]["kind"] == "positions"


@pytest.mark.parametrize(
    "beside", [{"step": [1, 2, 3], "hours": [6, 12, 18]}, {"t": [14.2, 11.9, 15.3]}]
)
def test_a_run_whose_index_is_in_doubt_is_kept_with_those_columns(outcome, beside):
    result = {"q": [5, 6, 7]} | beside
    assert {own[2]["kind"] for own in outcome(result).series.values()} == {"unsettled"}
    assert outcome(result).series.keys() == result.keys()
    name = list(beside)[-1]
    assert outcome(result, index=[name]).series["q"][0] == sorted(beside[name])


def test_labels_that_are_no_index_are_never_taken_for_positions(outcome):
    for q in ({"north": 1, "south": 2}, xarray.DataArray([1, 2], {"side": ["north", "south"]})):
        assert "'north' is neither a number nor a date" in outcome({"q": q}).reason


def test_an_empty_index_leaves_arrays_their_own(outcome):
    result = {"time": [0.5, 1], "q": [5, 6], "r": pd.Series([5, 6], [2.5, 3])}
    assert [own[0] for own in outcome(result, index=[]).series.values()] == [
        [0, 1],
        [0, 1],
        [2.5, 3],
    ]


def test_a_rising_depth_does_not_take_the_place_of_a_frames_own_index(outcome):
    frame = pd.DataFrame({"q": [5, 6], "depth": [0.25, 0.75]}, [1990, 1991])
    at, _, axis = outcome(frame).series["q"]
    assert (at, axis["kind"]) == ([1990, 1991], "unsettled")


TIMES = np.array([0, 0.5, 1])
Q = [5, 6, 7]


@pytest.mark.parametrize(
    "result",
    [
        *({name: TIMES, "q": Q} for name in ("t_eval", "sim_time", "tspan", "elapsed", "x")),
        {"time": TIMES, "q": xarray.DataArray(Q)},
        {"time": xarray.DataArray(TIMES, {"n": [1, 2, 3]}), "q": Q},
        {"time": TIMES, "q": pd.Series([9, *Q]).iloc[1:]},
        {"time": pd.Series(TIMES, [5, 6, 7]), "q": Q},
        {"time": [*TIMES, np.nan], "q": [*Q, np.nan]},
        {"q": xarray.DataArray(Q, {"lead": ("n", TIMES)}, "n")},
        pd.DataFrame({"step": [1, 2, 3], "q": Q}, pd.Index(TIMES, name="radius")),
    ],
)
def test_time_is_found_whatever_holds_it(outcome, result):
    series = outcome(result).series
    assert series["q"][:2] == (TIMES.tolist(), Q)
    assert set(series) <= {"q", "step"}


def test_an_output_that_only_rises_is_no_index_of_observations_at_positions(outcome):
    series = outcome({"q": Q, "distance": [0, 4.9, 19.6]}, observed={"q": [1, 2]}).series
    assert (series["q"][2]["kind"], list(series)) == ("positions", ["q", "distance"])


@pytest.mark.parametrize(
    "result",
    [
        {"day": [0, 1, 2], "timestamp": pd.date_range("2026", periods=3), "q": Q},
        pd.Series(Q, [2000.01, 2000.02, 2000.03]),
        pd.Series(Q, [202101, 202102, 202103]),
    ],
)
def test_targets_on_numbers_have_an_index_of_numbers(outcome, result):
    assert outcome(result, dated=False).series["q"][2]["kind"] == "numbers"


def test_a_commands_arrays_may_have_any_name_for_their_index(tmp_path):
    save_npz(tmp_path / "out", q=np.array(Q), tau=TIMES**2)
    assert_stored(evaluate(lambda own: read_results(tmp_path / "out", own), job())[0], TIMES**2, Q)


def test_a_profile_is_indexed_by_its_depths(outcome):
    assert outcome({"T": [9, 6, 5], "depth": [0, 5, 20]}, "T", observed={"T": [4]}).series["T"][
        0
    ] == [0, 5, 20]


def test_a_result_with_several_sites_needs_where(outcome):
    frame = pd.DataFrame({"site": list("AABB"), "day": [1, 2, 3, 4], "q": [5, 6, 7, 8]})
    assert 'where = { site = "A" } under [simulator]' in outcome(frame).reason
    assert outcome(frame, where={"site": "B"}).series["q"][:2] == ([3, 4], [7, 8])
