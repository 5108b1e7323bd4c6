"""Labels of time, against pandas and cftime, and how points meet a series."""

import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import hmwave
from hmwave.axes.axis import Axis
from hmwave.axes.dates import LabelError
from hmwave.axes.labels import read_labels
from hmwave.axes.lookup import Lookup
from hmwave.axes.periods import period_labels

SPELLINGS = [
    "%Y-%m-%dT%H:%M:%S",
    "%Y/%m/%d %H:%M:%S",
    "%d.%m.%Y %H:%M:%S",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%d-%b-%Y %H:%M:%S",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%B %d, %Y %H:%M:%S",
    "%Y%m%d%H%M%S",
    "%Y%m%dT%H%M%SZ",
    "%Y-%m-%d %H:%M:%S UTC",
]


@given(st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)))
def test_a_date_has_one_place_however_it_is_given(moment):
    moments = [moment.replace(microsecond=0), datetime.datetime(2021, 3, 13, 6)]
    exact = [(each - datetime.datetime(1970, 1, 1)).total_seconds() for each in moments]
    forms = [[each.strftime(spelling) for each in moments] for spelling in SPELLINGS]
    forms += [moments, pd.to_datetime(moments), np.array(moments, "datetime64[s]")]
    forms += [pd.to_datetime(moments, utc=True).tz_convert("+05:30"), read_labels(moments).labels()]
    for form in forms:
        assert read_labels(form).at.tolist() == exact


@pytest.mark.parametrize(
    ("labels", "meant"),
    [
        ("13/03/2021|1/4/2021", "2021-03-13|2021-04-01"),
        ("3/13/2021|4/1/2021", "2021-03-13|2021-04-01"),
        ("3/13/21|4/1/21", "2021-03-13|2021-04-01"),
        ("01.02.2021|2021-02-02", "2021-02-01|2021-02-02"),
        ("01.02.21", "2021-02-01"),
        ("13-Mar-21|1-Apr-21", "2021-03-13|2021-04-01"),
        ("13MAR2021|01APR2021", "2021-03-13|2021-04-01"),
        ("1st March 2021", "2021-03-01"),
        ("2021-03-01 6:00|2021-03-01 24:00", "2021-03-01T06:00:00|2021-03-02"),
        ("2021-03-01 12:00 AM|2021-03-01 12:30 pm", "2021-03-01|2021-03-01T12:30:00"),
        ("2021-03-01 6:00 CET|2021-03-01 6:00 UTC-3", "2021-03-01T05:00:00|2021-03-01T09:00:00"),
        ("2021-03-01 6:00 +0530|2021-03-01 6:00+10", "2021-03-01T00:30:00|2021-02-28T20:00:00"),
        ("20210331|20210401", "2021-03-31|2021-04-01"),
        ("2021Q1|2021-Q4|Q2 2022", "2021Q1|2021Q4|2022Q2"),
        ("09.2021|10.2021", "2021-09|2021-10"),
        ("202112|202201", "2021-12|2022-01"),
        ("Mar 2021|Apr 2021", "2021-03|2021-04"),
        ("2021M03", "2021-03"),
        ("2010-11", "2010-11"),
        ("2010/11|2010/12", "2010-11|2010-12"),
        ("2020-W53|2021-W01", "2020-12-28/2021-01-03|2021-01-04/2021-01-10"),
        ("0:30:00|36:00|2 days|90 min|P1DT2H", "0:30:00|36:00:00|48:00:00|1:30:00|26:00:00"),
        ("2000-02-29|2000-02-30|2000-03-01", "2000-02-29|2000-02-30|2000-03-01"),
        ("1850|2021.5|1e3|12345678", "1850|2021.5|1000|12345678"),
    ],
)
def test_labels_are_read_as_they_are_meant(labels, meant):
    axis = read_labels(labels.split("|"))
    assert (axis.labels() if axis.ends is None else period_labels(axis)) == meant.split("|")


@pytest.mark.parametrize(
    ("labels", "said", "date_format", "first"),
    [
        ("01/02/2021|03/02/2021", "2021-02-01 or 2021-01-02", "%m/%d/%Y", "2021-01-02"),
        ("13/03/21", "may be", "%d/%m/%y", "2021-03-13"),
        ("2010/11|2011/12", "season", "%Y/%m", "2010-11-01"),
        ("10.2021|11.2021", "a month, or a number", "%m.%Y", "2021-10-01"),
        ("10.2021|11.2021", "a month, or a number", "number", "10.2021"),
        ("2021.01|2021.02", "a month, or a number", "%Y.%m", "2021-01-01"),
        ("Mar-21", "neither", "%b-%y", "2021-03-01"),
        ("01/02/2021 06h", "neither", "%d/%m/%Y %Hh", "2021-02-01T06:00:00"),
        ("01/02/2021 06:00+01:00", "may be", "%d/%m/%Y %H:%M%z", "2021-02-01T05:00:00"),
        ("01/02/2021 06:00", "may be", "%d/%m/%Y", "2021-02-01T06:00:00"),
    ],
)
def test_two_meanings_are_refused_until_a_format_settles_it(labels, said, date_format, first):
    with pytest.raises(LabelError, match=said):
        read_labels(labels.split("|"))
    assert read_labels(labels.split("|"), date_format).labels()[0] == first


@pytest.mark.parametrize(
    "labels",
    [
        "2021-02-30|2021-06-01",
        "13/03/2021|3/14/2021",
        "2021-03-01 25:00",
        "2021-03-01 6:00 IST",
        "13-Mar-55",
    ],
)
def test_impossible_labels_are_refused(labels):
    with pytest.raises(LabelError):
        read_labels(labels.split("|"))


@given(st.sampled_from(["noleap", "360_day", "all_leap", "julian"]), st.integers(0, 900_000))
def test_model_calendars_agree_with_cftime(calendar, day):
    dates = cftime.num2date([day, day + 59.5], "days since 0001-01-01", calendar)
    axis = read_labels(dates)
    assert axis.at.tolist() == cftime.date2num(dates, "seconds since 1970-01-01").tolist()
    assert axis.labels() == [date.isoformat().removesuffix("T00:00:00") for date in dates]


def test_a_series_is_read_linearly_and_is_missing_in_gaps_and_past_its_ends():
    lookup = Lookup(Axis(np.array([0.0, 2, 3, 4])), Axis(np.array([-1, 0.5, 2, 2.5, 4, 4.1])))
    read = lookup(np.array([1, 3, np.nan, 5]))
    np.testing.assert_array_equal(read, [np.nan, 1.5, 3, np.nan, 5, np.nan])


DAYS = pd.date_range("2020-01-01", "2021-12-31")
DAILY = pd.Series(np.random.default_rng(0).normal(size=len(DAYS)).cumsum(), DAYS)


@pytest.mark.parametrize("how", ["mean", "sum"])
@pytest.mark.parametrize(
    ("at", "rule", "rows"),
    [
        (["2020-02", "2021-12"], "MS", [1, 23]),
        (["2020-02-01", "2020-03-01"], "MS", [1, 2]),
        (["2020-02-29", "2020-03-31"], "MS", [1, 2]),
        (["2020Q1", "2021Q3"], "QS", [0, 6]),
        ([2020, 2021], "YS", [0, 1]),
        (["2020-W02"], "W", [1]),
        (["2020-01-03", "2020-01-09"], "D", [2, 8]),
    ],
)
def test_periods_agree_with_pandas(readings, how, at, rule, rows):
    exact = DAILY.resample(rule).agg(how).iloc[rows].tolist()
    assert readings({"q": DAILY}, at, period=how) == pytest.approx(exact)


def test_days_are_averaged_by_local_clocks_and_months_by_their_lengths(readings):
    hours = pd.date_range("2021-04-03", "2021-04-06", freq="h", tz="Australia/Sydney")
    hourly = pd.Series(np.arange(len(hours)) ** 2.0, hours)
    at = ["2021-04-03", "2021-04-04", "2021-04-05"]  # the second has 25 hours
    for how in ("sum", "mean"):
        assert readings(hourly, at, period=how) == pytest.approx(hourly.resample("D").agg(how)[:3])
    monthly = DAILY.resample("ME").mean()
    assert readings(monthly, [2021], period="mean") == pytest.approx([DAILY["2021"].mean()])


def test_uneven_steps_are_averaged_as_an_integral_and_never_added(readings):
    days = np.sort([0, 31, *np.random.default_rng(0).uniform(0, 31, 200)])
    q = pd.Series(days**2, pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D"))
    assert readings(q, ["2021-03"], period="mean") == pytest.approx([31**2 / 3], rel=1e-3)
    with pytest.raises(hmwave.SimulatorError, match="uneven steps"):
        readings(q, ["2021-03"], period="sum")


def test_a_day_that_only_a_model_has_can_be_observed(readings):
    days = cftime.num2date(np.arange(100), "days since 2000-01-01", "360_day")
    assert readings(xarray.DataArray(np.arange(100.0), {"time": days}), list(days[[3, 59]])) == [
        3,
        59,
    ]


def test_a_period_that_is_not_covered_or_has_a_gap_is_missing(readings):
    q = DAILY[:"2020-04-29"].drop(pd.Timestamp("2020-02-10")).mask(DAILY.index.day[:119] > 40)
    q["2020-03-05"] = np.nan
    read = readings(q, ["2020-01", "2020-02", "2020-03", "2020-04"], period="mean")
    assert np.isnan(read).tolist() == [False, True, True, True]


def with_bounds(stamps):
    edges = pd.date_range("2021-01-01", periods=4, freq="MS")
    bounds = (("time", "two"), np.column_stack([edges[:-1], edges[1:]]))
    time = ("time", pd.to_datetime(stamps), {"bounds": "edges"})
    return xarray.Dataset({"q": ("time", [10.0, 20, 40]), "edges": bounds}, {"time": time})


MONTHLY = {
    "ends": pd.Series([10.0, 20, 40], pd.date_range("2021-01-31", periods=3, freq="ME")),
    "middles": pd.Series(
        [10.0, 20, 40], pd.to_datetime(["2021-01-16", "2021-02-15", "2021-03-16"])
    ),
    "periods": pd.Series([10.0, 20, 40], pd.period_range("2021-01", periods=3, freq="M")),
    "columns": {"year": [2021] * 3, "month": [1, 2, 3], "q": [10, 20, 40]},
    "bounds, stamped after": with_bounds(["2021-02-01", "2021-03-01", "2021-04-01"]),
}


@pytest.mark.parametrize("form", MONTHLY)
@pytest.mark.parametrize("at", [["2021-01", "2021-03"], ["2021-01-15", "2021-03-31"]])
def test_monthly_output_is_matched_by_month(readings, form, at):
    assert readings(MONTHLY[form], at) == [10, 40]


@pytest.mark.parametrize(
    ("rule", "first", "last"),
    [
        ("YE-SEP", "2020-10-01", "2021-09-30"),
        ("QE-NOV", "2021-06-01", "2021-08-31"),
        ("QS-DEC", "2021-06-01", "2021-08-31"),
        ("W", "2021-03-08", "2021-03-14"),
    ],
)
def test_a_resampled_series_keeps_pandas_periods(readings, rule, first, last):
    read = readings(DAILY.resample(rule).mean(), [f"{first}/{last}"], period="mean")
    assert read == pytest.approx([DAILY[first:last].mean()])


def test_hours_that_end_at_24_belong_to_their_day(readings):
    hours = {"date": ["2021-03-01"] * 24 + ["2021-03-02"] * 24, "hour": [*range(1, 25)] * 2}
    assert readings(hours | {"q": range(48)}, ["2021-03-02"], period="sum") == [sum(range(24, 48))]


def test_a_netcdf_time_keeps_the_zone_of_its_units(readings):
    time = ("time", [0, 24, 48], {"units": "hours since 2021-03-01 00:00:00 +10:00"})
    assert readings(xarray.DataArray([0.0, 10, 20], {"time": time}), ["2021-03-02"]) == [10]


def test_one_time_of_day_leaves_plain_dates_their_days(readings):
    q = pd.Series([0.0, 100, 0], pd.date_range("2021-03-01 12:00", periods=3))
    assert readings(q, ["2021-03-02", "2021-03-03T06:00"]) == [100, 25]


def test_a_time_that_has_lost_its_bounds_is_a_warning(outcome):
    with pytest.warns(hmwave.HmwaveWarning, match="names the bounds 'edges'"):
        outcome({"q": MONTHLY["bounds, stamped after"]["q"]})


def test_snapshots_are_read_between_their_stamps(readings):
    starts = pd.Series([0.0, 31, 59], pd.date_range("2021-01-01", periods=3, freq="MS"))
    assert readings(starts, ["2021-01-11"]) == pytest.approx([10])
    assert readings(MONTHLY["ends"], ["2021-02-14"], period="none") == pytest.approx([15])


@pytest.mark.parametrize("zone", [None, "Australia/Sydney", "America/New_York"])
@pytest.mark.parametrize("clock", ["00:00", "12:00", "23:59"])
def test_a_plain_date_takes_the_same_days_value(readings, zone, clock):
    q = pd.Series([0.0, 100, 0], pd.date_range(f"2021-03-01 {clock}", periods=3, tz=zone))
    assert readings(q, ["2021-03-01", "2021-03-02", "2021-03-03"]) == [0, 100, 0]


def test_local_midnights_are_days_against_days_and_instants_against_hours(readings):
    at = ["2021-03-02T00:00+11:00"]
    assert readings(pd.Series([0.0, 100, 0], pd.date_range("2021-03-01", periods=3)), at) == [100]
    hours = pd.date_range("2021-03-01", periods=48, freq="h", tz="Australia/Sydney")
    assert readings(pd.Series(np.arange(48.0), hours), at) == [24]


@pytest.mark.parametrize(("calendar", "exact"), [("360_day", [60, 89]), ("noleap", [59, 89])])
def test_dates_meet_a_model_calendar_by_their_names(readings, calendar, exact):
    days = cftime.num2date(np.arange(100), "days since 2000-01-01", calendar)
    q = xarray.DataArray(np.arange(100.0), {"time": days})
    assert readings(q, ["2000-03-01", "2000-03-31"]) == exact
    assert readings({"q": q}, ["2000-03"], period="mean") == [sum(exact) / 2]
    assert readings(q.to_series(), list(days[58:60])) == [58, 59]


def test_durations_meet_durations_and_numbers_whose_unit_is_plain(readings):
    hourly = pd.Series(np.arange(49.0), pd.to_timedelta(np.arange(49), "h"))
    assert readings(hourly, ["0:30:00", "1 day", pd.Timedelta(hours=36)]) == [0.5, 24, 36]
    assert readings(hourly[::24], [1, 2]) == [24, 48]
    with pytest.raises(hmwave.SimulatorError, match=r'unit is unclear.*"36 h"'):
        readings(hourly, [1, 2])


@pytest.mark.parametrize("kept_as", [np.float32, float])
def test_an_index_in_single_precision_reaches_its_ends(readings, kept_as):
    at = np.array([0.1, 0.3, 0.7], np.float32).astype(kept_as)
    assert readings(pd.Series([1.0, np.nan, 7], at), [0.1, 0.7]) == [1, 7]
