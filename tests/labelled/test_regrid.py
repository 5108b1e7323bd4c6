"""One grid read at the cells of another, against the function that both are of."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmwave.axes.axis import Axis
from hmwave.axes.globe import area_weights
from hmwave.axes.labels import read_labels
from hmwave.axes.lookup import Mismatch
from hmwave.axes.regrid import Regridding, unit_key

LAT = Axis(np.arange(-80.0, 81, 20), name="lat")
LON = Axis(np.arange(0.0, 360, 30), name="lon")
PLEV = Axis(np.array([100_000.0, 85_000, 50_000, 20_000, 5_000, 1_000]), name="plev")


def field(axes):
    at = dict(zip((axis.name for axis in axes), np.ix_(*(axis.at for axis in axes)), strict=True))
    return at["lat"] + 100 * np.cos(np.radians(at["lon"] - 10)) + at["plev"] / 1e3


@given(st.permutations(range(3)), st.tuples(*[st.booleans()] * 3), st.sampled_from([-180, -30, 0]))
def test_order_direction_and_the_first_meridian_change_nothing(order, flips, west):
    axes = [PLEV, LAT, replace(LON, at=LON.at + west)]
    wanted = [axes[i][:: -1 if flips[i] else 1] for i in order]
    regridding = Regridding([PLEV, LAT, LON], wanted)
    assert regridding(field([PLEV, LAT, LON])) == pytest.approx(field(wanted))
    assert regridding.notes == []


def test_coordinates_that_were_rounded_or_renamed_are_the_same():
    lat = Axis(np.array([-84.37645766, -3.67270423, 47.74199586, 84.37645766]), name="lat")
    wanted = [Axis(LON.at, name="x", units="degrees_east"), Axis(lat.at.round(1), name="Latitude")]
    values = np.arange(48.0).reshape(4, 12)
    regridding = Regridding([lat, LON], wanted)
    assert (regridding(values) == values.T).all()
    assert regridding.notes == []


def test_between_cells_it_is_linear_and_closes_the_circle():
    wanted = [Axis(np.array([-90.0, -70, 5, 80]), name="lat"), replace(LON, at=LON.at - 165)]
    values = LAT.at[:, None] + np.cos(np.radians(LON.at))
    regridding = Regridding([LAT, LON], wanted)
    read = regridding(values)
    along = np.interp(wanted[1].at, LON.at, np.cos(np.radians(LON.at)), period=360)
    assert read[1:] == pytest.approx(wanted[0].at[1:, None] + along)
    assert np.isnan(read[0]).all()
    assert [note.split()[1] for note in regridding.notes] == ["interpolated", "not", "interpolated"]


def test_a_masked_neighbour_is_never_read_across():
    values = np.where(LAT.at == 0, np.nan, LAT.at)
    read = Regridding([LAT], [Axis(np.array([-30.0, -10, 10, 20]), name="lat")])(values)
    assert read == pytest.approx([-30, np.nan, np.nan, 20], nan_ok=True)


def test_a_region_across_greenwich_is_not_taken_for_the_globe():
    source = Axis(np.array([0.0, 10, 20, 340, 350]), name="lon")
    wanted = Axis(np.array([-15.0, -5, 5, 15, 100]), name="lon")
    read = Regridding([source], [wanted])(np.array([0.0, 10, 20, -20, -10]))
    assert read == pytest.approx([-15, -5, 5, 15, np.nan], nan_ok=True)


def test_pressures_are_converted_if_their_units_say_how():
    wanted = Axis(PLEV.at[::-1] / 100, name="level", units="hPa")
    assert (Regridding([replace(PLEV, units="Pa")], [wanted])(PLEV.at) == PLEV.at[::-1]).all()


def test_sites_go_by_their_names():
    def sites(*names):
        return replace(Axis.positions(len(names)), name="site", names=np.array(names, dtype=object))

    read = Regridding([sites("a", "b", "c")], [sites("c", "x", "a")])(np.array([1.0, 2, 3]))
    assert read == pytest.approx([3, np.nan, 1], nan_ok=True)


def test_observed_months_are_means_of_simulated_days():
    days = pd.date_range("2021-01-01", "2021-03-31")
    daily = pd.Series(np.arange(len(days)) ** 2.0, days)
    source = replace(read_labels(list(days.strftime("%Y-%m-%d"))), name="time")
    wanted = replace(read_labels(["2021-03", "2021-01"]), name="time")
    right = daily.resample("MS").mean().iloc[[2, 0]]
    assert Regridding([source], [wanted])(daily.to_numpy()) == pytest.approx(right.to_numpy())


@pytest.mark.parametrize(
    ("wanted", "words"),
    [
        ([replace(PLEV, at=PLEV.at / 100), LAT], "along plev.*units differ"),
        ([replace(PLEV, at=PLEV.at + 2e5), LAT], "along plev.*lie outside it"),
        ([PLEV, Axis(np.linspace(-80, 80, 161), name="lat")], "along lat.*too coarse"),
        ([PLEV, replace(Axis.positions(5), name="lat")], "9 places along lat.*no coordinates"),
        ([PLEV, LON], r"plev \(6\), lat \(9\), but the observations along plev \(6\), lon"),
        ([LAT], "`mean` with `over`"),
    ],
)
def test_grids_that_cannot_be_compared_safely_are_refused_by_name(wanted, words):
    with pytest.raises(Mismatch, match=words):
        Regridding([PLEV, LAT], wanted)


def test_an_array_with_no_coordinates_goes_by_position_and_says_so():
    regridding = Regridding([Axis.positions(12), Axis.positions(9)], [LAT, LON])
    values = np.arange(108.0).reshape(12, 9)
    assert (regridding(values) == values.T).all()
    assert "by position along lat, lon" in regridding.notes[0]


def test_spellings_of_a_unit_are_one_unit():
    same = [("m/s", "m s-1"), ("%", "percent"), ("W/m^2", "W m-2"), ("degC", "degrees_Celsius")]
    assert [unit_key(a) == unit_key(b) for a, b in same] == [True] * 4
    assert unit_key("K") != unit_key("degC")


def test_areas_are_those_of_bands_on_a_sphere():
    weights = area_weights([LON, Axis(np.array([90.0, 45, 0, -45, -90]), name="lat")])
    edges = np.sin(np.radians([90, 67.5, 22.5, -22.5, -67.5, -90]))
    assert weights == pytest.approx(-np.diff(edges)[None])
