"""Series as outputs and as targets, and forecasts."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import hmwave
from hmwave.axes.axis import Axis
from hmwave.problem.run import Run
from hmwave.problem.series import Series
from hmwave.study.store import Store

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hmwave.HmwaveWarning")
CHEAP = {"samples": 3}
BOX = {"start": (3, 7), "rate": (0.05, 0.3)}
TIMES = np.arange(21.0)
LEVEL = {"level": {"at": [1, 3, 6], "value": [4.4, 3.5, 2.4], "sd": "2%"}}
DAYS = pd.date_range("2024-02-20", periods=21)


def decay(p, times=TIMES):
    return np.multiply(np.exp(-np.multiply.outer(times, np.array(p["rate"]))), np.array(p["start"]))


def first_runs(new_study, simulate, targets=LEVEL, runs=3, **settings):
    study = new_study(BOX, targets, waves={"initial": runs}, emulator=CHEAP, **settings)
    study.run(simulate, waves=1)
    return study


@given(st.lists(st.integers(-50, 50), min_size=1, unique=True), st.booleans())
def test_a_series_is_stored_exactly(tmp_path_factory, index, even):
    at = np.arange(len(index)) / 10 if even else np.array(index) / 7
    series = Series.checked(Axis(at), np.where(at > 3, np.nan, at**2))
    with (store := Store(tmp_path_factory.mktemp("s"))).writing():
        store.save_runs([Run(1, 1, {}, "done", series=frozenset("y"), unsaved={"y": series})])
    ((_, stored),) = store.series("y", [1])
    np.testing.assert_array_equal([stored.at, stored.values], [series.at, series.values])
    assert store.runs()[0].series == {"y"}


FORMS = {
    "array": lambda p: {"level": decay(p)},
    "bare list": lambda p: decay(p).tolist(),
    "pandas": lambda p: {"level": pd.Series(decay(p, TIMES / 2), TIMES / 2)},
    "bare pandas": lambda p: pd.Series(decay(p), TIMES),
    "mapping": lambda p: {"level": dict(zip(TIMES[::-1], decay(p)[::-1], strict=True))},
    "frame": lambda p: pd.DataFrame({"level": decay(p), "other": 1 + TIMES}),
    "column": lambda p: {"level": decay(p)[:, None]},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_function_may_give_a_series_in_any_usual_form(new_study, form):
    runs = first_runs(new_study, FORMS[form]).export()
    assert runs["level[3]"].to_numpy() == pytest.approx(decay(runs, 3))


@pytest.mark.parametrize(
    ("text", "results"),
    [
        ('{"level": [0, 2, 4, 6, 8, 10, {{ start }}]}', "out.json"),
        ('{"level": {"0": 0, "3": 6, "6": {{ start }}}}', "out.json"),
        ("hours;level;other\n0;0;1\n3;6;1\n6;{{ start }};2", "out.csv"),
        ("level t\n0 0\n6 3\n{{ start }} 6", "out.txt"),
    ],
)
def test_a_command_may_write_a_list_or_a_table(new_study, text, results):
    simulator = {"command": ["cp", "in", results], "templates": ["in"], "results": results}
    study = new_study(BOX, LEVEL, simulator=simulator, waves={"initial": 2})
    (study.folder / "in").write_text(text)
    study.run(waves=1)
    runs = study.export()
    assert (runs["level[1]"].tolist(), runs["level[6]"].tolist()) == (
        [2, 2],
        runs["start"].tolist(),
    )


@pytest.mark.parametrize(
    ("simulate", "said"),
    [
        (lambda p: {"level": np.ones((21, 3))}, r"shape \(21, 3\)"),
        (lambda p: {"level": np.ones((21, 3)), "y": 1}, r"shape \(21, 3\)"),
        (lambda p: {"level": 3.0, "y": 1}, "is one number, but its target is a series"),
        (lambda p: {"level": decay(p), "y": decay(p)}, "'y' is a series, but its target is one"),
        (lambda p: {"level": decay(p)[:5], "y": 1}, "runs from 0 to 4, which does not cover 1 of"),
        (
            lambda p: {"level": pd.Series(decay(p), DAYS)},
            "holds dates, but its observations are on",
        ),
    ],
)
def test_a_series_that_cannot_serve_stops_the_study_within_a_few_runs(new_study, simulate, said):
    study = new_study(BOX, LEVEL | {"y": {"value": 1, "sd": 1}})
    with pytest.raises(hmwave.SimulatorError, match=said):
        study.run(simulate)
    assert study.status()["runs"]["pending"] == 14


@pytest.fixture(scope="module")
def matched(tmp_path_factory):
    study = hmwave.Study.create(tmp_path_factory.mktemp("decay"), BOX, LEVEL, emulator=CHEAP)
    study.run(lambda p: {"level": decay(p), "half-life": np.log(2) / p["rate"]}, waves=2)
    return study


def brute_force():
    rng, around = np.random.default_rng(0), {"start": (4.2, 5.8), "rate": (0.08, 0.16)}
    box = pd.DataFrame({name: rng.uniform(*ends, 100_000) for name, ends in around.items()})
    scores = (decay(box, np.array([1, 3, 6])).T / [4.4, 3.5, 2.4] - 1) / 0.02
    return box[(abs(scores) <= 3).all(axis=1)], box[
        rng.random(len(box)) < np.exp(-(scores**2).sum(axis=1) / 2)
    ]


@pytest.mark.parametrize("over", ["nroy", "posterior"])
def test_a_forecast_agrees_with_brute_force(matched, over):
    points = brute_force()[over == "posterior"]
    exact = np.quantile(decay(points), [0.025, 0.5, 0.975], axis=1).T
    table = matched.forecast("level", over=over)
    assert list(table) == ["at", "lower", "median", "upper"]
    assert table["at"].tolist() == TIMES.tolist()
    assert (
        abs(table.iloc[:, 1:].to_numpy() - exact) <= 0.06 * np.ptp(exact, axis=1)[:, None]
    ).all()


def test_numbers_and_points_are_forecast_too(matched, cli):
    points, levels = brute_force()[0], [0.1, 0.5, 0.9]
    written = cli("forecast", matched.folder, "half-life", "--level", 0.8).stdout
    assert written.splitlines()[1].startswith(",")
    life = pd.read_csv(io.StringIO(written)).iloc[0, 1:].tolist()
    assert life == pytest.approx(np.quantile(np.log(2) / points["rate"], levels), rel=0.02)
    for at in (3, 12):
        row = matched.forecast(f"level[{at}]", level=0.8).iloc[0].tolist()
        assert row == pytest.approx([at, *np.quantile(decay(points, at), levels)], rel=0.02)
    assert "Did you mean 'level'" in cli("forecast", matched.folder, "levl", status=2).output


def test_the_figure_has_runs_observations_and_the_band(matched):
    runs, band = hmwave.plots.series(matched).axes
    assert len(runs.lines) == 30 + 1
    assert band.lines[-1].get_xydata().tolist() == [[1, 4.4], [3, 3.5], [6, 2.4]]
    assert band.lines[0].get_ydata()[3] == pytest.approx(3.5, rel=0.03)


def test_a_later_target_on_dates_from_a_table_needs_no_new_run(new_study):
    def simulate(p):
        return {"gauge": pd.Series(decay(p), DAYS), "y": p["rate"]}

    study = first_runs(new_study, simulate, {"y": {"max": 1}}, runs=20)
    (study.folder / "gauge.csv").write_text(
        "day;height;sd\n21.02.2024;4,4;0,1\n23.02.2024;;\n26.02.2024;2,4;\n"
    )
    with (study.folder / "study.toml").open("a") as file:
        file.write('\n[targets.gauge]\nfile = "gauge.csv"\nsd = "5%"\n')
    assert study.fit()["targets"] == 3
    points = pd.DataFrame({"start": np.linspace(4.2, 5.8, 200), "rate": 0.12})
    truth = (abs(decay(points, 1) - 4.4) <= 0.3) & (abs(decay(points, 6) - 2.4) <= 0.36)
    assert (study.check(points)["nroy"] != truth).sum() <= 2
    assert study.export()["gauge[2024-02-26]"].to_numpy() == pytest.approx(decay(study.export(), 6))
    assert (study.forecast("gauge")["at"] == DAYS).all()


def test_a_series_may_be_a_studys_only_output(new_study):
    study = first_runs(new_study, decay, None, runs=15, outputs=["level"])
    assert study.run(decay, waves=2)["runs"]["failed"] == 0
    assert study.forecast("level").iloc[0].tolist() == pytest.approx([0, 3.1, 5, 6.9], abs=0.12)


def as_long(runs):
    rows = runs.loc[runs.index.repeat(len(TIMES))].assign(time=np.tile(TIMES, len(runs)))
    return rows.assign(level=rows.start * np.exp(-rows.rate * rows.time))


def as_dataset(runs):
    with warnings.catch_warnings(action="ignore"):  # older builds warn of NumPy's sizes
        pytest.importorskip("netCDF4")
    variables = {name: ("member", runs[name]) for name in BOX}
    return xarray.Dataset(variables | {"level": (("t", "member"), decay(runs))}, {"t": TIMES})


def saved(path, write):
    write(path)
    return path


SOURCES = {
    "by id": lambda runs, _: [as_long(runs).drop(columns=list(BOX)).sample(frac=1, random_state=0)],
    "by parameters": lambda runs, at: [
        saved(at, lambda p: as_long(runs).drop(columns="run").to_csv(p, index=False))
    ],
    "two files": lambda runs, _: [runs, as_long(runs)[["run", "time", "level"]]],
    "dataset": lambda runs, _: [as_dataset(runs)],
    "netcdf": lambda runs, at: [saved(at, as_dataset(runs).to_netcdf)],
    "npz": lambda runs, at: [
        saved(
            at.with_suffix(".npz"),
            lambda p: np.savez(p, run=runs.run, level=decay(runs).T),
        )
    ],
}


@pytest.mark.parametrize("source", SOURCES)
def test_series_are_ingested_once_from_any_source(new_study, source, tmp_path):
    runs = (study := new_study(BOX, LEVEL)).propose(5)
    sources = SOURCES[source](runs, tmp_path / "results")
    assert [study.ingest(*sources, fit=False) for _ in range(2)] == [5, 0]
    assert study.export()["level[6]"].to_numpy() == pytest.approx(decay(runs, 6))
    assert study.export(series=True)["level"].to_numpy() == pytest.approx(as_long(runs)["level"])
    with pytest.raises(
        hmwave.InputError, match="already has a different result, level in some of its values"
    ):
        study.ingest(as_long(runs).assign(level=lambda t: t.level + (t.time == 20)))


def test_an_export_gives_another_study_the_whole_series(matched, new_study):
    other = new_study(BOX, LEVEL)
    assert other.ingest(matched.export(), matched.export(series=True), fit=False) == 30
    pd.testing.assert_frame_equal(other.export(series=True), matched.export(series=True))


def test_long_tables_that_cannot_serve_say_why(new_study):
    rows = as_long((study := new_study(BOX, LEVEL)).propose(2))
    with pytest.raises(hmwave.InputError, match="no index to go with it"):
        study.ingest(rows.drop(columns="time"))
    with pytest.raises(hmwave.InputError, match="has two values at 0"):
        study.ingest(rows.assign(run=1).drop(columns=list(BOX)))
    with pytest.warns(
        hmwave.HmwaveWarning, match="Run 1 and 1 other: The index of 'level' runs from 0 to 4"
    ):
        study.ingest(rows[rows.time < 5], fit=False)


def test_tables_without_a_header_take_their_names_in_turn(new_study, cli, tmp_path):
    parameters = {"a": (0, 1), "soil": {"choices": ["clay", "sand"]}}
    study = new_study(parameters, {name: {"value": 1, "sd": 1} for name in "uvw"})
    (tmp_path / "x.txt").write_text("# my design\n0.25 clay\n0.5 sand\n")
    (tmp_path / "u.csv").write_text("u\n1\n2\n")
    np.save(tmp_path / "y.npy", [[3.0, 5], [4, 6]])
    files = [tmp_path / name for name in ("x.txt", "u.csv", "y.npy")]
    assert "with --names" in cli("ingest", study.folder, files[2], status=2).output
    assert (
        "has 2 columns, but --names gives 3"
        in cli("ingest", study.folder, files[2], "--names", "u,v,w", status=2).output
    )
    cli("ingest", study.folder, *files, "--names", "a,soil", "--names", "v,w", "--no-fit")
    assert study.export().iloc[:, 3:].to_numpy().tolist() == [
        [0.25, "clay", 1, 3, 5],
        [0.5, "sand", 2, 4, 6],
    ]
    assert study.ingest([[0.75, "clay", 1, 1, 1]], names=["a", "soil", *"uvw"], fit=False) == 1
    np.save(tmp_path / "pickle.npy", np.array([{}]), allow_pickle=True)
    assert (
        "no objects in it" in cli("ingest", study.folder, tmp_path / "pickle.npy", status=2).output
    )


def test_replicates_with_a_column_of_times_and_targets_named_like_points_are_no_series(new_study):
    targets = {"y[1]": {"value": 1, "sd": 1}}
    study = new_study("a", targets, outputs=["z"], emulator={"noisy": True})
    rows = {
        "a": [0.1, 0.1, 0.2, 0.2],
        "time": [1, 2, 1, 2],
        "y[1]": [1, 2, 3, 4],
        "y": 0,
        "z": [5, 6, 7, 8],
    }
    assert study.ingest(rows, fit=False) == 4
    assert study.ingest(pd.DataFrame([[0.3, 1, 9]]), names="a,y[1],z", fit=False) == 1
    assert study.export()["z"].tolist() == [5, 6, 7, 8, 9]
