"""What a study says of how it read its series, and studies that were read otherwise before."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import hmwave

RELEASED = Path(__file__).parent / "format2" / "by_position"
DAYS = pd.date_range("2021-03-01", "2021-04-30")
QUICK = {"waves": {"initial": 2}, "emulator": {"samples": 2}}


class Listener(hmwave.Progress):
    def __init__(self):
        self.said = []

    def note(self, text):
        self.said.append(text)

    def warn(self, text):
        self.said.append(f"Warning: {text}")

    def saying(self, words):
        return [text for text in self.said if words in text]


def edit(study, old, new):
    path = study.folder / "study.toml"
    path.write_text(path.read_text().replace(old, new))


def test_the_reading_is_told_once_before_any_run_and_again_on_request(tmp_path, cli):
    rows = ["date,q,observer,T", "2021-03-02,5,JS,1", "2021-03-09,,JS,2", "2021-03-16,<2,AB,3"]
    (tmp_path / "q.csv").write_text("\n".join(rows))
    heard = Listener()
    targets = {"q": {"file": "q.csv", "sd": 1}}
    study = hmwave.Study.create(tmp_path, {"a": (0, 1)}, targets, progress=heard, **QUICK)

    def simulate(p):
        assert heard.saying("'q' has 2 readings and 1 gap in q.csv")
        return pd.DataFrame({"day": DAYS[::2], "q": p["a"]})

    assert study.run(simulate, waves=1)["runs"]["done"] == 2
    hmwave.Study.open(tmp_path, progress=heard).propose(1)
    (observed,) = heard.saying("2 readings")
    (met,) = heard.saying("The simulator's 'q' has 31 points, on dates ('day')")
    assert "from 2021-03-02 to 2021-03-16" in observed
    assert "Ignored: 'observer', 'T'" in observed
    assert "read linearly between its points (2 places)" in met
    assert json.loads(cli("status", tmp_path, "--json").stdout)["reading"] == [observed, met]
    assert "Ignored" not in cli("status", tmp_path).stdout
    assert "Ignored" in cli("status", tmp_path, "--reading").stdout
    assert "2 readings and 1 gap" in study.report().read_text()
    (tmp_path / "q.csv").write_text("\n".join(rows[:2]))
    study.fit()
    assert heard.saying("has 1 reading and 0 gaps")


@pytest.mark.parametrize(
    ("at", "index", "said"),
    [
        (["2021-03"], DAYS, "labelled by month"),
        ([2021], pd.date_range("2021", periods=3), "labelled by year"),
        (["2021-03-02", "2021-03-03"], pd.date_range(*DAYS[[0, 3]], freq="h"), "at that midnight"),
        (["2021-03-10"], pd.date_range("2021-02", periods=3, freq="ME"), "one value a month"),
        (
            ["2021-02-28", "2021-03-31"],
            pd.date_range("2021-02", periods=3, freq="MS"),
            "different days",
        ),
        (["2021-03-02 06:00+10:00"], DAYS, "time zone"),
        (["2021-03"], pd.period_range("2021-02", periods=3, freq="M"), None),
        (["2021-02", "2021-03"], pd.date_range("2021-02", periods=3, freq="MS"), None),
        ([2021], pd.date_range("2020", periods=3, freq="YE"), None),
        (["2021-03-02"], DAYS, None),
    ],
)
def test_a_reading_that_may_not_be_meant_is_a_warning(new_study, at, index, said):
    heard = Listener()
    target = {"q": {"at": at, "value": [1] * len(at), "sd": 1}}
    new_study("a", target, progress=heard, **QUICK).run(lambda p: pd.Series(p["a"], index), 1)
    warnings = (
        heard.saying("Warning: The obs")
        + heard.saying("Warning: The sim")
        + heard.saying("Warning: Only one")
    )
    assert [said in text for text in warnings] == [True] * bool(said)


@pytest.mark.parametrize(
    ("beside", "keys", "said"),
    [({"time": [0, 1, 2, 3]}, {}, "If it lies along 'time'"), ({}, {"index": "tau"}, "no 'tau'")],
)
def test_positions_that_may_not_be_meant_are_a_warning(new_study, beside, keys, said):
    target = {"q": {"at": [1], "value": [1], "sd": 1}}
    study = new_study("a", target, progress=Listener(), simulator=keys, **QUICK)
    study.run(lambda p: {"q": [5, 6, 7]} | beside, waves=1)
    assert len(study.progress.saying(said)) == 1


@pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
@pytest.mark.parametrize("calendar", ["noleap", "360_day", "proleptic_gregorian"])
def test_a_models_first_year_is_drawn(new_study, calendar):
    months = xarray.date_range("0001-01", periods=12, freq="ME", calendar=calendar, use_cftime=True)
    target = {"q": {"at": ["0001-03"], "value": [1], "sd": 1}}
    study = new_study("a", target, emulator={"samples": 2})
    study.run(lambda p: xarray.DataArray(p["a"] * np.arange(12), {"time": months}), waves=1)
    figure = hmwave.plots.series(study)
    figure.draw_without_rendering()
    assert figure.axes[1].lines[-1].get_xdata() == pytest.approx([1.25], abs=0.01)


def test_a_fill_value_in_a_functions_series_is_a_warning(new_study):
    study = new_study(
        "a", {"q": {"at": [0.5], "value": [1], "sd": 1}}, progress=Listener(), **QUICK
    )
    study.run(lambda p: [2, -9999, 3], waves=1)
    assert len(study.progress.saying("missing = [-9999]")) == 1


@pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
@pytest.mark.parametrize("index", ['"hours"', "[]"])
def test_an_index_in_doubt_costs_no_run(new_study, index):
    calls = []

    def simulate(p):
        calls.append(p)
        return {"step": [0, 1, 2], "hours": [0, 0.5, 1], "q": [0, 1, p["a"]]}

    study = new_study("a", {"q": {"at": [1], "value": [1], "sd": 1}}, simulator={}, **QUICK)
    for error in (hmwave.SimulatorError, hmwave.InputError):
        with pytest.raises(error, match='index = "hours"'):
            study.run(simulate)
    edit(study, "[simulator]", f"[simulator]\nindex = {index}")
    study.run(simulate, waves=1)
    runs = study.export()
    assert runs["a"].tolist() == [p["a"] for p in calls]
    assert runs["q[1]"].tolist() == ([1, 1] if index == "[]" else runs["a"].tolist())


def test_a_result_that_needs_a_key_stops_the_study_at_its_first_run(new_study):
    study = new_study("a", {"q": {"at": ["2021-02-01"], "value": [1], "sd": 1}})
    with pytest.raises(hmwave.SimulatorError, match=r"date_format = .* under \[simulator\]"):
        study.run(lambda p: {"date": ["01/02/2021", "02/02/2021"], "q": [1, 2]})
    assert study.status()["runs"] == {"done": 0, "failed": 1, "pending": 9}


@pytest.fixture
def released(tmp_path):
    """The release took q[2] and q[4] for positions, so it matched a rate of 0.4, and not 0.2."""
    return hmwave.Study.open(shutil.copytree(RELEASED, tmp_path / "study"), progress=Listener())


def assert_whole(study):
    exact = pd.read_csv(RELEASED / "export.csv")
    assert study.export()["rate"][:10].tolist() == pytest.approx(exact["rate"].tolist())
    assert study.export(series=True)["q"].count() >= 10 * 21


def test_a_released_study_by_position_opens_as_it_was_and_says_how_to_go_on(released):
    before = (released.folder / "study.db").read_bytes()
    pd.testing.assert_frame_equal(released.export(), pd.read_csv(RELEASED / "export.csv"))
    status = released.status()
    assert status["fitted"]
    assert 'Set index = "time" under [simulator]' in status["warnings"][0]
    assert status["summary"].startswith("Some runs may be misread")
    released.check({"rate": [0.2]})
    assert released.progress.saying("stored by position")
    for spend in (released.run, released.propose):
        with pytest.raises(hmwave.InputError, match="stored by position"):
            spend()
    assert (released.folder / "study.db").read_bytes() == before


@pytest.mark.parametrize(("index", "rate"), [('"time"', 0.2), ("[]", 0.4)])
def test_either_way_to_go_on_reads_old_and_new_runs_alike(released, index, rate):
    edit(released, "[simulator]", f"[simulator]\nindex = {index}")
    status = released.run(waves=2)
    assert np.mean(status["ranges"]["rate"]) == pytest.approx(rate, rel=0.03)
    assert not any("position" in warning for warning in status["warnings"])
    runs = released.export()
    assert runs["q[2]"].to_numpy() == pytest.approx(5 * np.exp(-runs["rate"] * 0.4 / rate))
    assert_whole(released)


def test_ingested_runs_never_join_those_by_position_but_may_replace_them(released):
    rows = released.export(series=True).dropna(subset="q").drop(columns=["at", "peak"])
    with pytest.raises(hmwave.InputError, match="stored by position"):
        released.ingest(rows[rows.run == 1].drop(columns="run").assign(rate=0.3), fit=False)
    assert released.ingest(rows, replace=True, fit=False) == 10
    assert not any("position" in warning for warning in released.status()["warnings"])


@pytest.mark.parametrize(("period", "share"), [("none", 0.5), ("mean", 1)])
def test_released_stamps_keep_their_reading_until_the_user_chooses(released, period, share):
    old = 'q = { file = "observed.csv", sd = 0.05 }'
    edit(released, old, "peak = { at = [2021-03-02], value = [20], sd = 1 }")
    assert released.export().iloc[:, -1].to_numpy() == pytest.approx(50 * released.export()["rate"])
    with pytest.raises(hmwave.InputError, match='period = "none" to go on as before'):
        released.run()
    edit(released, "sd = 1", f'sd = 1, period = "{period}"')
    released.run(waves=2)
    runs = released.export()
    assert runs["peak[2021-03-02]"].to_numpy() == pytest.approx(100 * share * runs["rate"])


def test_released_stamps_never_join_runs_whose_zone_gives_other_days(released):
    target = 'peak = { at = [2021-03-02], value = [20], sd = 1, period = "mean" }'
    edit(released, 'q = { file = "observed.csv", sd = 0.05 }', target)
    noons = pd.date_range("2021-03-01 12:00", periods=3, tz="UTC").tz_convert("Pacific/Auckland")
    with pytest.raises(hmwave.SimulatorError, match="bare stamps in UTC"):
        released.run(lambda p: pd.Series([0, p["rate"], 0], noons), waves=2)


def test_released_positions_with_no_index_stored_stop_at_the_first_new_run(released):
    with closing(sqlite3.connect(released.folder / "study.db")) as db, db:
        db.execute("DELETE FROM series WHERE output = 'time'")
    with pytest.raises(hmwave.SimulatorError, match="`hmwave retry` of 1-10"):
        released.run(waves=2)
    assert released.status()["runs"]["done"] == 11
    released.retry(released.drop(range(1, 11)))
    assert np.mean(released.run(waves=2)["ranges"]["rate"]) == pytest.approx(0.2, rel=0.03)


def test_a_released_series_along_an_output_is_read_along_its_days(released):
    """As a command's `day,T,q` was stored: along T, with the days as another output."""
    along = np.array([14.5, 15.0, 17.5]).tobytes()
    with closing(sqlite3.connect(released.folder / "study.db")) as db, db:
        for name, values in (("q", [7.0, 5, 6]), ("time", [4.0, 0, 2])):
            query = "UPDATE series SET at = ?, value = ? WHERE output = ?"
            db.execute(query, (along, np.array(values).tobytes(), name))
    assert 'Set index = "time"' in released.status()["warnings"][0]
    edit(released, "[simulator]", '[simulator]\nindex = "time"')
    assert released.export().iloc[0, -2:].tolist() == [6, 7]


def test_a_released_fit_to_observations_that_now_read_otherwise_is_told(released):
    (released.folder / "observed.csv").write_text(
        "Year,Month,Day,q\n2021,3,2,3.3516\n2021,3,4,2.2466"
    )
    assert any("its target 'q[2]' is gone" in text for text in released.status()["warnings"])


def test_a_released_study_opens_though_its_observations_are_now_refused(released):
    (released.folder / "observed.csv").write_text("step,hours,q\n2,1,3.3516\n4,2,2.2466")
    study = hmwave.Study.open(released.folder)
    assert 'columns = { index = "hours" }' in study.status()["summary"]
    assert_whole(study)
    with pytest.raises(hmwave.InputError, match="unclear which"):
        study.run()


@pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
def test_periods_and_days_are_forecast_as_they_are_matched(new_study):
    noons = DAYS + pd.Timedelta(hours=12)
    targets = {
        "q": {"at": ["2021-03"], "value": [31], "sd": 1, "period": "sum"},
        "r": {"at": ["2021-03-11"], "value": [10], "sd": 1},
    }
    study = new_study({"a": (0, 2)}, targets, emulator={"samples": 2})
    study.run(lambda p: pd.DataFrame({"q": p["a"], "r": p["a"] * np.arange(61)}, noons), waves=1)
    exact = np.array([28.15, 31, 33.85])
    assert study.forecast("q[2021-03]").iloc[0, 1:].tolist() == pytest.approx(exact, rel=0.01)
    assert study.forecast("q").iloc[0, 1:].tolist() == pytest.approx(exact / 31, rel=0.01)
    drawn = hmwave.plots.series(study, "q").axes[0].lines[-1]
    assert drawn.get_ydata().tolist() == [1]
    assert drawn.get_xdata()[0] == np.datetime64("2021-03-16T12")
    assert study.forecast("r").iloc[10, 1:].equals(study.forecast("r[2021-03-11]").iloc[0, 1:])
