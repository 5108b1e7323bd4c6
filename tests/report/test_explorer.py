"""The interactive page, driven in a real browser that has no network."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import hmwave
from hmwave.report import notebook
from hmwave.report.explorer import content

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
DAYS = pd.date_range("2024-01-01", periods=30)
# Each would run, or vanish, if it were taken for markup, mathematics or a formula.
A = "</script><img src=x onerror=alert(1)>"
RATE = "=$k_1$, 速度"
Y = "<b>y</b> &amp;"
SOILS = ["<i>clay</i>", "@sand"]


def simulate(p):
    level = pd.Series(p[A] * np.linspace(0, 10, 30), DAYS)
    return {Y: p[A], "z": np.log10(p[RATE]), "total": p[A] + p["n"], "level": level}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Its region is a box, with 0.3 of the range of `A` and 0.15 of that of `RATE`."""
    parameters = {
        A: {"range": (0, 1), "default": 0.4},
        RATE: {"range": (0.01, 100), "scale": "log"},
        "n": {"range": (1, 4), "integer": True},
        "soil": {"choices": SOILS},
        "g": {"value": 9.8},
    }
    targets = {Y: {"value": 0.5, "sd": 0.05}, "z": {"value": 0, "sd": 0.1}}
    study = hmwave.Study.create(tmp_path_factory.mktemp("s"), parameters, targets)
    study.run(simulate, waves=2)
    study.explore()
    return study


class Reader:
    """Does what a reader of the page does. Any complaint of the browser is among the `faults`."""

    def __init__(self, browser, path, width=1300):
        context = browser.new_context(viewport={"width": width, "height": 900}, offline=True)
        self.page = page = context.new_page()
        self.faults = []
        page.on("console", lambda message: self.faults.append(message.text))
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("dialog", lambda dialog: self.faults.append(dialog.message))
        page.on("request", lambda own: own.url.startswith("http") and self.faults.append(own.url))
        page.goto(path.as_uri())
        self.wait()

    def wait(self):
        self.page.evaluate("new Promise((resume) => setTimeout(resume))")
        self.page.wait_for_selector("body[aria-busy=false]")

    def panel(self, name):
        return self.page.locator(".panel", has=self.page.get_by_title(name, exact=True))

    def drag(self, plot, xs, ys=None):
        """From one pair of values on the plot's axes to another."""
        plot.evaluate("(plot) => plot.scrollIntoView({block: 'center'})")
        box = plot.bounding_box()
        before = self.page.inner_text("#count")
        pixel = """(plot, [name, value]) => {
            const axis = plot._fullLayout[name];
            return axis._offset + (value === null ? axis._length / 2 : axis.d2p(value));
        }"""
        for x, y, press in zip(xs, ys or [None] * 2, ("down", "up"), strict=True):
            across = box["x"] + plot.evaluate(pixel, ["xaxis", x])
            self.page.mouse.move(across, box["y"] + plot.evaluate(pixel, ["yaxis", y]), steps=3)
            getattr(self.page.mouse, press)()
        expect(self.page.locator("#count")).not_to_have_text(before, timeout=30_000)
        self.wait()

    def brush(self, name, xs, ys=None):
        self.drag(self.panel(name).locator(".plot"), xs, ys)

    def click(self, locator):
        locator.click()
        self.wait()

    def download(self):
        with self.page.expect_download() as event:
            self.page.get_by_role("button", name="Download CSV").click()
        self.file = event.value.path()
        return pd.read_csv(self.file).rename(columns={f"'{RATE}": RATE})

    @property
    def volume(self):
        return float(re.search(r"([\d.]+)% of the box", self.page.inner_text("#count"))[1]) / 100

    @property
    def last_day(self):
        """The values there of the forecast curves that are drawn."""
        curves = self.panel("level").locator(".plot").evaluate("(plot) => plot.data[4].y")
        return np.array(curves[29::31])


@pytest.fixture(scope="module")
def browser():
    if not BROWSER:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def reader(browser, study):
    reader = Reader(browser, study.folder / "explore.html")
    yield reader
    assert reader.faults == []


def test_a_brush_selects_the_same_points_everywhere_and_in_the_download(reader, study, tmp_path):
    every = reader.download()
    assert len(every) >= 2000
    checked = study.check(shutil.copy(reader.file, tmp_path / "selection.csv"))
    assert checked["nroy"].mean() > 0.995
    assert set(checked["soil"]) == set(SOILS)
    assert every["total"].to_numpy() == pytest.approx(every[A] + every["n"], abs=0.05)
    assert np.ptp(reader.last_day) > 2.4

    reader.brush(A, [0.4, 0.45])
    chosen = reader.download()
    assert [chosen[A].min(), chosen[A].max()] == pytest.approx([0.4, 0.45], abs=0.007)
    assert len(chosen) == every[A].between(chosen[A].min(), chosen[A].max()).sum()
    assert reader.page.inner_text("#count").startswith(f"{len(chosen)} of {len(every):,} points")
    assert reader.last_day == pytest.approx(4.25, abs=0.35)
    ends = reader.panel(Y).locator("small").inner_text().split(" to ")
    assert list(map(float, ends)) == pytest.approx([0.4, 0.45], abs=0.007)

    reader.brush("total", [2.2, 2.9])
    reader.brush(RATE, [1, 1.9])
    both = reader.download()
    assert set(both["n"]) == {2}
    assert both[RATE].min() == pytest.approx(1, abs=0.05)
    reader.click(reader.panel(A).get_by_role("button", name="Clear"))
    assert reader.download()[A].max() > 0.6
    reader.click(reader.page.get_by_role("button", name="Reset"))
    assert reader.download().equals(every)


def test_curves_choices_and_the_scatter_can_be_brushed_too(reader):
    reader.brush("level", ["2024-01-25", "2024-01-29 20:00"], [5.8, 6.3])
    assert reader.download()[A].min() == pytest.approx(0.58, abs=0.01)
    reader.brush("soil", [0.8, 1.2])
    assert set(reader.download()["soil"]) == {"'@sand"}
    reader.page.select_option("#across", "n")
    reader.page.select_option("#up", "z")
    reader.wait()
    reader.drag(reader.page.locator("#pair .plot"), [2.7, 4.2], [0.1, 0.2])
    chosen = reader.download()
    assert set(chosen["n"]) == {3, 4}
    assert chosen["z"].between(0.09, 0.21).all()


def test_the_page_gives_the_factors_that_explain_does(study, monkeypatch, tmp_path):
    seen = []
    measure = content.surroundings
    monkeypatch.setattr(content, "surroundings", lambda *a: seen.append(measure(*a)) or seen[0])
    study.explore(tmp_path / "page.html")
    assert {name: own.growth for name, own in seen[0].needs.items()} == study.explain()["targets"]


def test_targets_switch_off_and_tolerances_move(reader):
    assert reader.volume == pytest.approx(0.045, rel=0.15)
    reader.click(reader.page.get_by_role("checkbox", name=Y))
    assert reader.volume == pytest.approx(0.15, rel=0.25)
    points = reader.download()
    assert points[A].between(0.35, 0.65).mean() == pytest.approx(0.3, abs=0.08)
    assert points["z"].abs().max() < 0.31
    assert reader.page.locator("#caution").is_hidden()

    reader.page.get_by_label("Tolerance: z").fill("4")
    reader.wait()
    assert "only a part of this region" in reader.page.inner_text("#caution")
    reader.click(reader.page.get_by_role("checkbox", name=Y))
    assert reader.volume == pytest.approx(0.09, rel=0.25)
    assert reader.download()["z"].abs().max() == pytest.approx(0.6, abs=0.03)
    reader.page.get_by_label("Tolerance: All targets").fill("0")
    reader.wait()
    assert reader.volume == pytest.approx(0.045 / 4, rel=0.25)


@pytest.mark.parametrize("width", [1300, 360])
def test_names_stay_text_runs_are_marked_and_nothing_overflows(browser, study, width):
    reader = Reader(browser, study.folder / "explore.html", width)
    text = reader.page.text_content("main")
    assert all(name in text for name in (A, RATE, Y, *SOILS))
    assert reader.page.locator("main img, main b:not(.key b)").count() == 0
    assert reader.page.evaluate("document.documentElement.scrollWidth") <= width
    plot = reader.panel(A).locator(".plot")
    ticks = plot.evaluate("(plot) => plot.data[3].x.filter((_, i) => i % 3 == 0)")
    runs = study.export().set_index("run")
    assert sorted(ticks) == pytest.approx(sorted(runs[A][study.status()["matches"]["runs"]]))
    assert plot.evaluate("(plot) => plot.layout.shapes[0].x0") == 0.4
    assert reader.faults == []


def test_an_empty_region_opens_up_as_its_tolerances_do(browser, new_study):
    study = new_study("a", {"y": {"value": 0.3, "sd": 0.02}, "z": {"value": 0.5, "sd": 0.02}})
    study.run(lambda p: {"y": p["a"], "z": p["a"], "s": p["a"] * np.arange(3)}, waves=4)
    reader = Reader(browser, study.explore())
    assert reader.page.inner_text("#count") == "No point is left."
    reader.page.get_by_label("Tolerance: All targets").fill("4")
    reader.wait()
    assert reader.volume == pytest.approx(0.04, rel=0.3)
    assert reader.faults == []


def test_many_targets_forgive_a_miss_as_the_study_does(browser, new_study, tmp_path):
    slopes = np.random.default_rng(0).normal(size=(20, 2))
    targets = {f"y{j}": {"value": 0, "sd": 0.1} for j in range(20)}
    study = new_study({"a": (-1, 1), "b": (-1, 1)}, targets)
    study.run(lambda p: dict(zip(targets, slopes @ [p["a"], p["b"]], strict=True)), waves=1)
    reader = Reader(browser, study.explore())
    checked = study.check(reader.download())
    assert checked["nroy"].mean() > 0.99
    assert (checked["implausibility"] > 3).mean() > 0.02
    assert reader.volume == pytest.approx(study.status()["waves"][-1]["nroy_fraction"], rel=0.15)
    assert "the other 6 targets" in reader.page.inner_text("#targets")


def test_the_command_chooses_outputs_and_changes_nothing(study, cli, tmp_path, monkeypatch):
    before = (study.folder / "study.db").read_bytes()
    cli("explore", study.folder, "--output", "level[2024-01-30]", "--out", tmp_path / "page.html")
    data = re.search('id="data">(.*?)</script>', (tmp_path / "page.html").read_text())[1]
    assert '"name":"level[2024-01-30]"' in data
    assert '"series":[]' in data
    assert (study.folder / "study.db").read_bytes() == before
    for out, says in [(study.folder / "study.toml", "part of a study"), ("-", "is a file")]:
        assert says in cli("explore", study.folder, "--out", out, status=2).output
    monkeypatch.setattr("hmwave.report.explorer.page.find_spec", lambda _: None)
    assert "pip install 'hmwave[explore]'" in cli("explore", study.folder, status=2).output


def test_a_notebook_shows_the_page_itself_and_cards(browser, study, tmp_path, monkeypatch):
    monkeypatch.setattr(notebook, "_shell", lambda: True)
    monkeypatch.setattr(notebook, "_in_a_notebook", lambda: True)
    path = notebook.framed(study.folder / "explore.html")
    assert path == study.folder / "explore.html"
    assert path.parent._repr_html_() is None
    cards = [study.explain()._repr_html_(), study.what_if(without=Y)._repr_html_()]
    (tmp_path / "cell.html").write_text(
        f'<meta charset="utf-8">{"".join(cards)}{path._repr_html_()}'
    )
    page = browser.new_page()
    page.goto((tmp_path / "cell.html").as_uri())
    page.frame_locator("iframe").locator("body[aria-busy=false]").wait_for()
    assert f"ithout '{Y}'" in page.inner_text("body")
    assert "share of the box" in page.inner_text("body")
