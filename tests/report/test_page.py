import base64
import os
import re
import shutil
import subprocess
import sys
from html import unescape
from xml.etree import ElementTree

import matplotlib
import pytest
from click.testing import CliRunner

import hmwave
from hmwave.advice.wording import share
from hmwave.cli.report import report
from hmwave.report import answer, evidence, page, posterior, series
from hmwave.report.view import View

pytestmark = pytest.mark.filterwarnings("error", "ignore::hmwave.HmwaveWarning")

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
# The page forbids scripts, so another page frames it and looks inside.
PROBE = """<iframe src="report.html" width="%d" onload="
const page = this.contentDocument, seen = [page.documentElement.scrollWidth <= this.clientWidth,
  page.images.length, [...page.images].every(image => image.naturalWidth > 300),
  page.querySelectorAll('script, td b').length, page.body.innerText];
document.body.append(Object.assign(document.createElement('pre'), {textContent: seen.join('|')}))
"></iframe>"""


def words(html):
    return " ".join(unescape(re.sub(r"(?s)<style.*?</style>|<[^>]+>", " ", html)).split())


def titles(html):
    return re.findall(r"<section.*\n\s*<h2>(.*)</h2>", html)


def picture_text(html):
    drawings = map(base64.b64decode, re.findall(r"base64,([^\"]+)", html))
    return {text.strip() for svg in drawings for text in ElementTree.fromstring(svg).itertext()}


def written(study):
    return study.report().read_text("utf-8")


@pytest.fixture
def tables_only(monkeypatch):
    monkeypatch.setattr(page, "SECTIONS", [answer.ranges, answer.best_runs, evidence.unfinished])


def test_the_report_stops_slow_chains_and_says_so(example, monkeypatch):
    monkeypatch.setattr("hmwave.sampling.posterior.convergence", lambda _: (1.3, 50.0))
    text = " ".join(posterior.section(View(example("slab"))).text)
    assert int(re.search(r"took (\d+) steps", text)[1]) <= 200
    assert "this posterior is rough" in text
    assert "converged poorly" not in text


def test_a_quick_band_for_many_runs_is_near_the_true_one_and_says_so(new_study, monkeypatch):
    study = new_study("ab", {"y": {"value": 0.5, "sd": 0.1}}, emulator={"samples": 2})
    study.run(lambda p: {"y": p["a"], "level": [p["a"] * t for t in range(1, 6)]}, waves=1)
    monkeypatch.setattr(series, "_MANY_RUNS", 10)
    (picture,) = series.section(View(study)).figures
    assert "a quick one" in picture.caption
    at, edge = picture.figure.axes[1].collections[0].get_paths()[0].vertices.T
    assert [min(edge[at == 4]), max(edge[at == 4])] == pytest.approx([1.075, 3.925], abs=0.06)


def test_the_page_opens_with_the_answer_and_needs_nothing_else(example):
    study = example("slab")
    with (study.folder / "study.toml").open("a") as file:
        file.write('\n[simulator]\npython = "model.py:simulate"\n')
    (study.folder / "model.py").write_text("raise SystemExit('the report ran the model')")
    store, status = (study.folder / "study.db").read_bytes(), study.status()
    with matplotlib.rc_context({"text.usetex": True}):
        html = written(study)
        assert matplotlib.rcParams["text.usetex"]
    opening = words(html[: html.index("<img")])
    for expected in (
        f"{share(status['waves'][-1]['nroy_fraction'])} of the box is not ruled out",
        "Can it be trusted?",
        "Every run that meets the targets lies in the region",
        "What to do next",
    ):
        assert expected in opening
    assert f"Run {status['best_runs'][0]['run']}" in words(html[: html.index("<h2>The region")])
    assert opening.lower().count("converged") == 1
    assert "hmwave report " not in opening.split("What to do next")[1]
    assert titles(html)[:4] == ["What was learned", "Ranges", "Best runs", "The region"]
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', html)
    )
    assert not re.search(r"<script|<link|url\(|@import", html)
    assert (study.folder / "study.db").read_bytes() == store


@pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")
def test_a_browser_shows_every_picture_and_every_name_as_typed(example, tmp_path):
    study, names = example("odd"), ["$a_$", "<b>x</b>", "_скорость 温", "<script>&amp;", "$\\frac$"]
    study.propose(3)
    html = written(study)
    assert {"_mass", "$a_$ (m²/s)", *names[1:]} <= picture_text(html)
    (probe := study.folder / "probe.html").write_text(PROBE % 1100 + PROBE % 380)
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()
    on_a_desk, on_a_phone = re.findall(r"(?s)<pre>(.*?)</pre>", dom)
    for seen in (on_a_desk, on_a_phone):
        *checks, text = unescape(seen).split("|", 4)
        assert checks == ["true", str(html.count("<img")), "true", "0"]
        assert all(name in text for name in [*names, "Failed and pending runs", "3 runs"])


@pytest.mark.parametrize(
    ("name", "present", "absent", "said"),
    [
        ("line", "The region", "What stands in the way", "Can it be trusted? Not yet"),
        ("wide", "Outputs and targets", "How close it comes", "the 5 of 20 parameters"),
        ("beyond", "What stands in the way", "Ranges", "No scouting runs have confirmed"),
        ("free", "Output distributions", "Best runs", "There are no targets"),
        ("field", "Posterior", "The region", "linear, control"),
        ("new", "The study", "Waves", "No wave has finished yet"),
    ],
)
def test_every_kind_of_study_gets_the_sections_that_apply(
    example, name, present, absent, said, monkeypatch
):
    if name == "wide":  # a posterior in 20 dimensions is slow, and has its own tests
        monkeypatch.setattr(page.posterior, "section", lambda view: None)
    html = written(example(name))
    assert present in titles(html)
    assert not {absent, "A section is missing"} & set(titles(html))
    assert said in words(html)
    assert len(html) < 4e6


def test_an_empty_region_says_what_would_admit_a_point(example):
    study = example("beyond")
    study.run(lambda p: {"y": p["a"] + p["b"]}, waves=3)
    view = View(study)
    assert view.status["verdict"] == "empty"
    ((name, how, needed),) = answer.obstacles(view).tables[0].rows
    assert (name, how) == ("y", "even alone")
    assert needed == pytest.approx((1 / 9 - 0.02**2) ** 0.5, rel=0.05)
    assert not {"Posterior", "The next wave"} & set(titles(written(study)))


@pytest.mark.usefixtures("tables_only")
@pytest.mark.parametrize("busy", [False, True])
def test_an_edited_study_is_scored_afresh_even_while_another_process_writes(example, busy):
    study = example("thread")
    path = study.folder / "study.toml"
    path.write_text(path.read_text().replace("sd = 0.0001", "sd = 0.1"))
    if busy:
        with study._workspace().writing():
            html = written(study)
    else:
        html = written(study)
    left = float(re.search(r"([\d.]+)% of the box is not ruled out", html)[1])
    assert left == pytest.approx(100 * (1 - 0.7**2), abs=5)
    assert not study.status()["fitted"]


@pytest.mark.usefixtures("tables_only")
def test_a_section_that_cannot_be_made_leaves_a_note(example):
    def refuse(view):
        raise hmwave.InputError("The table is gone.")

    page.SECTIONS.insert(0, refuse)
    with pytest.warns(hmwave.HmwaveWarning, match="The table is gone"):
        html = written(example("thread"))
    assert titles(html) == ["A section is missing", "Ranges", "Best runs"]


def test_a_bad_destination_is_refused(example, monkeypatch):
    study = example("new")
    for out in (study.folder, study.folder / "study.toml", study.folder / "no" / "report.html"):
        with pytest.raises(hmwave.InputError, match="the report"):
            study.report(out)
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    with pytest.raises(hmwave.HmwaveError, match=r"read-only.*--out"):
        study.report()


def test_the_command_writes_where_it_is_told(example, tmp_path):
    folder, out = example("new").folder, tmp_path / "mine.html"
    for arguments, path in ((["--out", str(out)], out), ([], folder / "report.html")):
        assert not path.exists()
        assert f"Wrote {path}" in CliRunner().invoke(report, [str(folder), *arguments]).stdout
        assert "No wave has finished yet" in path.read_text("utf-8")
    assert CliRunner().invoke(report, [str(folder), "--out", "-"]).exit_code == 2


def test_a_notebook_card_is_light_and_the_report_needs_no_pyplot(example):
    script = (
        "import sys, hmwave, hmwave.cli.report\n"
        "card = hmwave.Study.open(sys.argv[1])._repr_html_()\n"
        "assert not {'matplotlib', 'scipy', 'jinja2'} & set(sys.modules)\n"
        "hmwave.Study.open(sys.argv[2]).report()\n"
        "assert 'matplotlib.pyplot' not in sys.modules\n"
        "sys.stdout.buffer.write(card.encode())"
    )
    folders = [example(name).folder for name in ("odd", "beyond")]
    card = subprocess.check_output([sys.executable, "-c", script, *folders]).decode()
    assert "&lt;b&gt;x&lt;/b&gt;" in card
    assert "of the box is not ruled out" in card


def test_a_notebook_card_shows_a_broken_study_file_without_raising(example):
    study = example("new")
    (study.folder / "study.toml").write_text("[")
    assert "not valid TOML" in study._repr_html_()


def test_the_last_section_repeats_the_study_file(new_study):
    parameters = {
        "a": {"range": (0, 2), "prior": "normal", "mean": 1, "sd": 0.5},
        "n": {"range": (1, 9), "integer": True},
        "soil": {"choices": ["clay", "sand"]},
        "g": {"value": 9.81, "units": "m/s²"},
    }
    targets = {"y": {"value": 3, "sd": [0.1, 0.5]}, "z": {"max": 2, "transform": "log"}}
    inputs, outputs = evidence.definition(View(new_study(parameters, targets))).tables
    assert inputs.rows == [
        ["a", "0", "2", "linear", "normal, mean 1 and sd 0.5"],
        ["n", "1", "9", "linear, integer", "uniform"],
        ["soil", "clay, sand", "–", "choices", "–"],
        ["g (m/s²)", "9.81", "–", "fixed", "–"],
    ]
    assert outputs.header == ["Target", "Value", "sd", "Max", "Transform"]
    assert outputs.rows == [
        ["y", "3", "0.1 below, 0.5 above", "–", "–"],
        ["z", "–", "–", "2", "log"],
    ]
