"""Files of observations: which column is which, and what each cell means."""

from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray
from scipy import integrate, stats

import hmwave

pytestmark = pytest.mark.filterwarnings("error::hmwave.HmwaveWarning")


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("day,T,q / 1,14.5,5 / 2,15.5,6", "1 2"),
        ("T,day,q / 14.5,1,5 / 15.5,2,6", "1 2"),
        (",days,q / 0,10,5 / 1,20,6", "10 20"),
        (",days,q / 3,10,5 / 7,20,6", "10 20"),
        ('"days","q" / "1",10,5 / "2",20,6', "10 20"),
        ("Unnamed: 0,depth,q / 0,10,5 / 1,20,6", "10 20"),
        ("index,Time (s),q / 0,10,5 / 1,20,6", "10 20"),
        ("step,time,q / 1,10,5 / 2,20,6", "10 20"),
        ("step,t,q / 1,10,5 / 2,20,6", "10 20"),
        (",q / 0.5,5 / 1.5,6", "0.5 1.5"),
        ("km,height / 1,5 / 2,6", "1 2"),
        ("distance,depth / 1,5 / 2,6", "1 2"),
        ("q,wavelength / 5,400 / 6,500", "400 500"),
        ("date,depth,q / 2021-03-31,1,5 / 2021-03-31,2,6", "1 2"),
        ("sample,date,q,flag / s1,2021-03-31,5,A / s2,2021-04-01,6,P", "2021-03-31 2021-04-01"),
        ("Year,Month,Day,q / 2021,3,31,5 / 2021,4,1,6", "2021-03-31 2021-04-01"),
        ("day,month,year,q / 31,Mar,2021,5 / 1,Apr,2021,6", "2021-03-31 2021-04-01"),
        ("year,doy,q / 2021,90,5 / 2021,91,6", "2021-03-31 2021-04-01"),
        ("year,week,q / 2020,53,5 / 2021,1,6", "2020-12-28 2021-01-04"),
        ("year,month,q / 2020,12,5 / 2021,1,6", "2020-12-01 2021-01-01"),
        ("date,hour,q / 2021-03-31,6,5 / 2021-03-31,24,6", "2021-03-31T06:00:00 2021-04-01"),
        ("date,time,q / 31/03/2021,6:00,5 / 01/04/2021,0:00,6", "2021-03-31T06:00:00 2021-04-01"),
        (
            "yr,mon,day,hour,min,q / 2021,3,1,0,0,5 / 2021,3,1,0,30,6",
            "2021-03-01 2021-03-01T00:30:00",
        ),
        (
            "datetime,tz_cd,q / 2021-03-13 19:00,EST,5 / 2021-03-14 19:00,EDT,6",
            "2021-03-14 2021-03-14T23:00:00",
        ),
        ("YEAR,MO,DY,q / 2021,3,31,5 / 2021,4,1,6", "2021-03-31 2021-04-01"),
        ("year_nu,month_nu,day_nu,q / 2021,3,31,5 / 2021,4,1,6", "2021-03-31 2021-04-01"),
        ("year,month,date,q / 2021,3,31,5 / 2021,4,1,6", "2021-03-31 2021-04-01"),
        (
            "sample_date,year,month,q / 2021-03-05,2021,3,5 / 2021-04-26,2021,4,6",
            "2021-03-05 2021-04-26",
        ),
        ("when,Uhr,q / 2021-03-31,6:00,5 / 2021-04-01,0:00,6", "2021-03-31T06:00:00 2021-04-01"),
        ("date,time,q / 2021-03-31,0600,5 / 2021-04-01,0000,6", "2021-03-31T06:00:00 2021-04-01"),
        ("day,time,q / 1,06:00,5 / 2,06:00,6", "1.25 2.25"),
        ("Step,SimTime,q / 1,0.5,5 / 2,1,6", "0.5 1"),
        ("index,time,AT,q / 0.1,1,7.5,5 / 0.9,2,8.5,6", "1 2"),
        ("km,t_mean / 1,5 / 2,6", "1 2"),
        ("time,q / 0:30:00,5 / 25:00:00,6", "0:30:00 25:00:00"),
        ("period,q / 2021Q1,5 / 2021Q2,6", "2021-01-01 2021-04-01"),
        ("date,q (m3/s),rain / 20210331,5,0 / 20210401,6,1", "2021-03-31 2021-04-01"),
    ],
)
def test_the_index_is_the_one_that_was_meant(values, text, labels):
    assert values(text) == dict(zip((f"q[{at}]" for at in labels.split()), [5, 6], strict=True))


@pytest.mark.parametrize("text", ["depth,T / 10,4.5", "T,depth / 4.5,10", "t,T / 10,4.5"])
def test_a_targets_own_column_is_never_its_index(values, text):
    assert values(text, name="T") == {"T[10]": 4.5}


@pytest.mark.parametrize(
    ("text", "said", "keys", "right"),
    [
        ("step,hours,q / 1,6,5 / 2,12,6", 'index = "hours"', {"columns": {"index": "hours"}}, "6"),
        (",T,q / 0,14,5 / 1,15,6", "unclear", {"columns": {"index": "T"}}, "14"),
        ("day,t,q / 1,14,5 / 2,15,6", "unclear", {"columns": {"index": "day"}}, "1"),
        ("month,day,q / 3,31,5 / 4,1,6", "unclear", {"columns": {"index": "day"}}, "31"),
        (
            "time,observed,mean / 1,5,7",
            "each be the value",
            {"columns": {"value": "observed"}},
            "1",
        ),
        ("time,q,sd,se / 1,5,2,1", "each be the sd", {"columns": {"sd": "se"}}, "1"),
        ("time,q,observed / 1,7,5", "each be the value", {"columns": {"value": "observed"}}, "1"),
        ("time,mean,min,max / 1,5,4,6", "has both", {"columns": {"value": "mean"}}, "1"),
        ("time,u,v / 1,5,6", "which holds the obs", {"columns": {"value": "u"}}, "1"),
        ("site,time,q / A,1,5 / B,2,6", 'where = { site = "A" }', {"where": {"site": "A"}}, "1"),
        ("time,q,station_id / 1,5,07 / 2,6,08", "station_id", {"where": {"station_id": 7}}, "1"),
        ("river,t,q / Aa,1,5 / Aa,2,5 / Po,3,6", "'river'", {"where": {"river": "aa"}}, "1"),
        (
            "t,q,river / 1,5,Aa / 3,5,Aa / 2,6,Po / 4,6,Po",
            "'river'",
            {"where": {"river": "Aa"}},
            "1",
        ),
        ("t,z,q / 1,9,5 / 1,8,6 / 2,9,5 / 2,8,6", "'z'", {"where": {"z": 9}}, "1"),
        ("variable,time,value / q,1,5 / r,1,6", "'variable'", {"where": {"variable": "q"}}, "1"),
        (
            "date,q / 01/02/2021,5",
            'date_format = "%d/%m/%Y"',
            {"date_format": "%d/%m/%Y"},
            "2021-02-01",
        ),
        (
            "Datum;q / 01.03.2021;5,000",
            'decimal = "comma" in the',
            {"decimal": "comma"},
            "2021-03-01",
        ),
        (
            "date,q / 44256.25,5",
            "count of days",
            {"date_format": "days since 1899-12-30"},
            "2021-03-01T06:00:00",
        ),
        ("date,q / 44256,5", "count of days", {"date_format": "number"}, "44256"),
        (
            "Y,M,D,q / 2021,3,31,5 / 2021,4,1,6",
            "parts of a date",
            {"columns": {"index": list("YMD")}},
            "2021-03-31",
        ),
        (
            "year,month,Dag,q / 2021,3,31,5",
            "parts of a date",
            {"columns": {"index": ["year", "month", "Dag"]}},
            "2021-03-31",
        ),
        ("k,time,q / 1,0,5 / 1,2,6 / 2,1,9 / 2,3,9", "'k'", {"where": {"k": 1}}, "0"),
        ("date,q / 2021-13-03,6 / 2021-01-04,5", None, {"date_format": "%Y-%d-%m"}, "2021-04-01"),
        ("1,5 / 2,6", "names = ", {"names": ["at", "value"]}, "1"),
        ("time,1,2 / q,5,6", "transpose = true", {"transpose": True}, "1"),
        (
            "J,M,T,q / 2021,3,1,5 / 2022,4,2,6",
            None,
            {"columns": {"index": list("JMT")}},
            "2021-03-01",
        ),
    ],
)
def test_doubt_is_refused_with_the_key_that_settles_it(values, text, said, keys, right):
    if said:
        with pytest.raises(hmwave.InputError, match=said) as refusal:
            values(text)
        assert "--" not in str(refusal.value)
    assert values(text, **keys)[f"q[{right}]"] == 5


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"where": {"site": "C"}}, "no row has 'C' under 'site'. It holds 'A'"),
        ({"where": {"sight": "A"}}, "no column 'sight'. Did you mean 'site'"),
        ({"where": "site = A"}, "must be a table"),
        ({"columns": {"vlaue": "q"}}, "Did you mean 'value'"),
        ({"columns": {"value": "flow"}}, "no column 'flow'"),
        ({"columns": {"sd": 3}}, "give a column's name"),
        ({"sd": 0}, "If the file has a column of sds"),
        ({"period": "average"}, 'must be "mean", "sum" or "none"'),
        ({"period": "mean"}, "name no year, month or day"),
        ({"date_format": "%d/%m/%Y"}, "does not fit the format"),
    ],
)
def test_keys_that_do_not_fit_say_why(observe, keys, said):
    with pytest.raises(hmwave.InputError, match=said):
        observe("site,time,q / A,0.5,5", **keys)


def test_errors_come_from_their_columns_as_amounts_or_shares(observe):
    targets = observe("time;q;q_sd;r_sd / 1;5;10%;9 / 2;6;0,5;9 / 3;7;;9 / 4;8;2,5 %;9")
    assert [target.sd for target in targets.values()] == pytest.approx([0.5, 0.5, 1, 0.2])


def test_a_workbooks_per_cent_is_a_share_in_an_sd_and_a_number_in_a_value(observe):
    def save(path):
        book = openpyxl.Workbook()
        for row in (["date", "q", "sd"], [pd.Timestamp("2021-02-01"), 0.5, 0.1]):
            book.active.append(row)
        book.active["B2"].number_format = book.active["C2"].number_format = "0%"
        book.save(path)

    target = observe(save)["q[2021-02-01]"]
    assert (target.value, target.sd) == pytest.approx((0.5, 0.05))


@pytest.mark.parametrize(
    "text", ["t;q / 1;<0,5 / 2;≥ 7 / 3;4", "t,remark,q / 1,<LOD,0.5 / 2,>,7 / 3,,4"]
)
def test_a_limit_is_an_interval_that_its_sd_blurs(observe, text):
    bands = [target.band(3) for target in observe(text, sd=0.1).values()]
    np.testing.assert_allclose(bands, [(-np.inf, 0.8), (6.7, np.inf), (3.7, 4.3)])


def test_a_column_of_limits_among_several_variables_needs_its_owner(observe):
    text = "t,flag,q,r / 1,<,5,2"
    with pytest.raises(hmwave.InputError, match="unclear whose"):
        observe(text)
    assert observe(text, columns={"limit": ""})["q[1]"].value == 5
    assert observe(text, columns={"limit": "flag"})["q[1]"].max == 5


def test_repeats_have_the_likelihood_of_both_with_one_discrepancy(observe):
    target = observe("t,q,sd / 1,5,1 / 1,6,0.5 / 2,1,1", discrepancy=0.7)["q[1]"]
    covariance = np.diag([1, 0.25]) + 0.7**2
    levels = np.linspace(2, 9, 5)
    exact = [stats.multivariate_normal([y, y], covariance).logpdf([5, 6]) for y in levels]
    merged = stats.norm(target.value, target.spread).logpdf(levels)
    assert np.ptp(exact - merged) < 1e-12


def test_a_limit_beside_a_value_counts_by_its_moments(observe):
    target = observe("t,q / 1,0.6 / 1,<0.5", sd=0.1)["q[1]"]
    x = np.linspace(0, 1.2, 2001)
    density = stats.norm.pdf(x, 0.6, 0.1) * stats.norm.cdf(0.5, x, 0.1)
    mean, square = (
        integrate.trapezoid(density * x**k, x) / integrate.trapezoid(density, x) for k in (1, 2)
    )
    assert (target.value, target.sd) == pytest.approx((mean, np.sqrt(square - mean**2)))
    assert observe("t,q / 1,<2 / 1,<0.5")["q[1]"].max == 0.5


def test_repeats_that_contradict_each_other_are_named(values):
    with pytest.warns(hmwave.HmwaveWarning, match=r"q\[1\] differ by far more"):
        assert values("t,q / 1,5 / 1,50") == {"q[1]": 27.5}


def test_a_fill_value_is_a_gap_if_it_is_declared_and_else_a_warning(observe, new_study):
    text = "t,q,sd / 1,5,-9999 / 2,-9999,2 / 3,6,2"
    assert {n: t.sd for n, t in observe(text, missing=[-9999]).items()} == {"q[1]": 1, "q[3]": 2}
    target = {"q": {"at": [1, 2, 3], "value": [5, -9999, 6], "sd": 1}}
    assert new_study("a", target, missing=-9999).status()["targets"] == 2
    with pytest.warns(hmwave.HmwaveWarning, match=r"missing = \[-9999\]"):
        new_study("a", target)


def test_a_dimension_called_obs_is_not_the_value(values):
    dataset = xarray.Dataset({"q": ("obs", [5, 6]), "t": ("obs", [10, 20])}, {"obs": [0, 1]})
    assert values(dataset.to_netcdf) == {"q[10]": 5, "q[20]": 6}


def test_observations_in_netcdf_are_picked_along_a_dimension(values):
    coordinates = {"site": ["A", "B"], "time": pd.date_range("2021-03-01", periods=2)}
    save = xarray.Dataset({"q": (("site", "time"), [[1, 2], [5, 6]])}, coordinates).to_netcdf
    assert values(save, where={"site": "B"}) == {"q[2021-03-01]": 5, "q[2021-03-02]": 6}


DAILY = "Date;rain;q / 31.12.2012;3;1 / 01.01.2013;0;2 / 31.01.2013;9;3 / 01.02.2013;4;-9999"


@pytest.mark.parametrize(
    ("window", "kept"),
    [
        ([date(2013, 1, 1), date(2013, 1, 31)], [2, 3]),
        (["2013-01", "2013-01"], [2, 3]),
        ([2012, 2012], [1]),
        (["2013-01-30", "2000-01-01"], [1, 2]),
    ],
)
def test_a_window_keeps_its_ends_and_passes_over_the_rest(values, window, kept):
    assert list(values(DAILY, window=window).values()) == kept


def test_a_window_serves_numbers_and_periods_and_is_told(values, new_study):
    assert values("t,q / 1,5 / 2,6 / 3,7", window=[2, 2.5]) == {"q[2]": 6}
    months = "month,q / 2020-12,5 / 2021-01,6"
    assert values(months, window=[2021, 2021], period="mean") == {"q[2021-01]": 6}
    target = {"at": [1, 2, 3, 4], "value": [5, 6, np.nan, 8], "sd": 1, "window": [2, 4]}
    (told,) = new_study("a", {"q": target}).status()["reading"]
    assert "has 2 readings and 1 gap" in told
    assert "leaves out 1 row" in told


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"window": [1990, 1991]}, "holds no observation, as they run from 2012-12-31 to 2013-02"),
        ({"window": [0.5, 2]}, "write its ends like the places"),
        ({"window": ["soon", "later"]}, "write its ends like the places"),
        ({"window": 2013}, r"give \[first, last\]"),
        ({"where": {"Date": ["2013-01-01", "2013-12-31"]}}, "For a span of dates, write window"),
        ({"at": ["2013-01-01", "2013-12-31"]}, "a part of the file, write window"),
        ({"to": 2013}, "^[^\n]*targets.q: unknown key 'to'[^\n]*file[^\n]*window.$"),
    ],
)
def test_other_ways_to_ask_for_a_span_lead_to_a_window(values, keys, said):
    with pytest.raises(hmwave.InputError, match=said):
        values(DAILY, **keys)


def test_dates_that_pick_rows_are_still_the_index(values):
    picked = values(DAILY, where={"Date": ["01.01.2013", "31.01.2013"]})
    assert picked == {"q[2013-01-01]": 2, "q[2013-01-31]": 3}
