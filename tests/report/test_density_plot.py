"""The density plot and the report's section."""

import io
import re
import shlex

import numpy as np
import pytest

import hmwave
from hmwave.report.density import density, section
from hmwave.report.view import View


def study_of(folder, **settings):
    def simulate(p):
        return {"seen": np.exp(3 * p["a"]), "cost $^$": p["a"] + p["b"], "flat": 0.0}

    study = hmwave.Study.create(
        folder, {"a": (0, 1), "b": (0, 1)}, emulator={"samples": 2}, **settings
    )
    study.run(simulate, waves=1)
    return study


def test_the_section_shows_each_output_on_a_log_scale(tmp_path):
    view = View(study_of(tmp_path, outputs=["cost $^$", "flat"]))
    with pytest.warns(hmwave.HmwaveWarning, match="same flat"):
        found = section(view)
    figure = found.figures[0].figure
    figure.savefig(io.BytesIO(), format="svg")
    assert [ax.get_yscale() for ax in figure.axes] == ["log", "log"]
    medians = {row[0]: row[2] for row in found.tables[0].rows if row[1] == 0.5}
    assert medians == pytest.approx({"cost $^$": 1, "flat": 0}, abs=0.01)


def test_a_target_gets_a_plot_on_its_own_scale_and_unlisted_outputs_a_command(tmp_path, cli):
    study = study_of(tmp_path, targets={"seen": {"value": 5, "sd": 0.1, "transform": "log"}})
    found = section(View(study))
    assert not found.figures
    assert "`outputs`" in found.text[0]
    command = shlex.split(re.search("`hmwave (.*)`", found.text[0])[1])
    assert command[-1] == "cost $^$"
    assert "median" in cli(*command).stdout
    ax = density(study, "seen", over="nroy")
    assert ax.get_xscale() == "log"
    assert ax.get_xlim() == pytest.approx((4.7, 5.3), abs=0.05)


@pytest.mark.parametrize("output", ["number", "level[1]", "twice"])
def test_each_run_has_a_tick_at_its_value_however_it_gave_the_output(tmp_path, output):
    study = hmwave.Study.create(
        tmp_path,
        {"a": (0, 1)},
        outputs=[output],
        derived={"twice": "2 * level[0]"},
        emulator={"samples": 2},
    )
    study.run(lambda p: {"number": 2 * p["a"], "level": p["a"] * np.arange(1, 4)}, waves=1)
    [ticks] = [line for line in density(study, output).lines if line.get_marker() == "|"]
    assert sorted(ticks.get_xdata()) == pytest.approx(sorted(2 * study.export()["a"]))


def test_a_spike_near_zero_does_not_push_the_upper_tail_out_of_the_plot(tmp_path):
    study = hmwave.Study.create(tmp_path, {"a": (0, 1)}, outputs=["y"], waves={"initial": 20})
    study.run(lambda p: np.exp(25 * (p["a"] - 1)), waves=1)
    ax = density(study, "y")
    bottom, top = ax.get_ylim()
    upper_percentile = np.exp(-0.25)
    assert ax.get_xlim()[1] > upper_percentile
    assert bottom < 1 / (25 * upper_percentile)  # the true density there
    assert top > 1 / (25 * np.exp(-12.5))  # and at the median
