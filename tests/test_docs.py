"""The examples in the README and the docs work, in the order in which each page gives them."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from scipy.optimize import least_squares

import hmwave
import hmwave.report.figures
from hmwave.cli import main
from hmwave.design.criteria import CRITERIA
from hmwave.problem import parameters, problem, settings, simulator, targets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLU = ROOT / "docs/misfit.md"
DRUG = ROOT / "docs/learned.md"
BLOCK = re.compile(
    r'^```(console|python|toml|r|text(?= title))(?: title="(.*)")?\n((?s:.*?))^```', re.MULTILINE
)
ASSUMED = """
[parameters]
x1 = [0, 1]
b = [0, 1]
g = [0, 1]
w = [0, 1]
[targets]
flow = { value = 200, sd = 10 }
[simulator]
python = "model.py:simulate"
[waves]
initial = 12
size = 2
[emulator]
samples = 2
"""
MODEL = "def simulate(p): return 100 * (p['x1'] + p['b'] + p['g'] + p['w'] ** 2)"


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def check_fragment(text):
    """A piece of a study file is valid once the rest is filled in."""
    given = tomllib.loads(text)
    observed = given.get("errors", {}).get("locations", ["y"])
    rest = {"parameters": {"p": [0, 1]}, "targets": {y: {"value": 1, "sd": 1} for y in observed}}
    problem.Problem.model_validate(given if "parameters" in given else rest | given)


def follow(page, cli, tmp_path, monkeypatch):
    """Do all that a page does. The result is what each of hmwave's commands printed."""
    printed = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(hmwave.report.figures._FOR_PRINT, "savefig.dpi", 50)
    text, names = page.read_text(), {"hmwave": hmwave}
    if "```r " in text and not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    if "my-study" in text and "init my-study" not in text:
        write("my-study/study.toml", ASSUMED)
        write("my-study/model.py", MODEL)
        names["study"] = hmwave.Study.open("my-study")
        names["study"].run(waves=1)
    for language, title, code in BLOCK.findall(text):
        if title:
            write(title, code)
        elif language == "toml":
            check_fragment(code)
        elif language == "python":
            exec(code, names)
        else:
            for line in re.findall(r"^\$ (.*)", code, re.MULTILINE):
                program, *words = shlex.split(line, comments=True)
                if program == "hmwave":
                    status = re.search(r"# ends with status (\d)", line)
                    printed.append(cli(*words, status=int(status[1]) if status else 0).output)
                elif program == "python" and words[0].startswith("case_studies/"):
                    assert (ROOT / words[0]).exists()
                elif program == "python" and words[0].endswith(".py"):
                    subprocess.run([sys.executable, *words], check=True)
    return printed


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("hmwave.match.building.POINTS", 200)  # only the later tests read figures
    monkeypatch.setattr("hmwave.analyse.population._POINTS", 200)
    monkeypatch.setattr("hmwave.match.explore._WORTH_HALVING", np.inf)
    monkeypatch.setattr("hmwave.match.likely._CHAINS", 100)
    monkeypatch.setattr("hmwave.calibrate.posterior._MOST_ANNEALED", 200)
    monkeypatch.setattr("hmwave.emulate.learning.affordable_draws", lambda *_: 2)
    follow(page, cli, tmp_path, monkeypatch)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.accuracy
def test_the_influenza_page_ends_in_an_honest_forecast(cli, tmp_path, monkeypatch):
    first, second, _ = (" ".join(text.split()) for text in follow(FLU, cli, tmp_path, monkeypatch))
    simulate = runpy.run_path("flu/model.py")["simulate"]
    seen = np.array(tomllib.loads(Path("flu/study.toml").read_text())["targets"]["ill"]["value"])

    def residuals(x):
        ill = simulate(dict(zip(["beta", "gamma", "I0"], x, strict=True)))["ill"][1:15]
        return (seen - ill) / (np.hypot(0.08, 0.05) * seen)

    least = 2 * least_squares(residuals, [2, 0.5, 0.5]).cost
    said = re.search(r"chi-squared is (\d+) on 11 degrees of freedom", first)
    assert int(said[1]) == pytest.approx(least, rel=0.02)
    assert "The fit is too low from 5 to 13, and too high at 14." in first
    assert 'discrepancy = "estimate"' in first
    assert "Converged" in second
    study = hmwave.Study.open("flu")
    assert len(study.status()["matches"]["runs"]) >= 5
    assert study.status()["discrepancy"][0]["discrepancy"] == pytest.approx(12, rel=0.25)
    assert study.forecast("ill[6]")["median"].iloc[0] == pytest.approx(seen[5], rel=0.15)
    for day in (1, 6, 14):
        band = study.forecast(f"ill[{day}]", observations=True).iloc[0]
        assert 0 <= band["lower"] <= seen[day - 1] <= band["upper"] < 1.4 * seen[day - 1] + 70
    assert Path("forecast.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.accuracy
def test_the_drug_page_says_what_is_true_of_its_simulator(cli, tmp_path, monkeypatch):
    follow(DRUG, cli, tmp_path, monkeypatch)
    study = hmwave.Study.open("drug")
    simulate = runpy.run_path("drug/model.py")["simulate"]
    drawn = np.random.default_rng(0).uniform([0.5, 15, 1, 1], [1, 50, 6, 4], (30_000, 4))
    box = pd.DataFrame(drawn, columns=["F", "V", "CL", "ka"])
    runs = pd.DataFrame([simulate(setting) for setting in box.to_dict("records")])
    seen = pd.Series({"at_1h": 7.31, "at_2h": 7.56, "at_5h": 5.88})
    misses = (runs[seen.index] / seen - 1).abs() / 0.04
    is_match = misses.max(axis=1) <= 3

    explanation = study.explain()
    for own in explanation["combinations"]:
        values = (box[list(own["weights"])] ** pd.Series(own["weights"])).prod(axis=1)
        assert values[is_match].between(*own["range"]).mean() > 0.99
        assert sum(own["weights"].get(name, 0) for name in ("F", "V", "CL")) == 0
    for name, factor in explanation["targets"].items():
        right = (misses.drop(columns=name).max(axis=1) <= 3).sum() / is_match.sum()
        assert factor == pytest.approx(right, rel=0.15)
    for scale in (0.5, 2):
        is_left = misses.max(axis=1) <= 3 * scale
        answer = study.what_if(scale=scale)
        assert answer["nroy_fraction"] == pytest.approx(is_left.mean(), rel=0.15)
    is_close = misses.max(axis=1) <= 1.5
    widths = [np.ptp(runs["trough"][own].quantile([0.025, 0.975])) for own in (is_close, is_match)]
    assert widths[0] / widths[1] == pytest.approx(0.5, abs=0.1)
    scatters = hmwave.plots.combinations(study).axes[1::2]
    assert len({(ax.get_xlabel(), ax.get_ylabel()) for ax in scatters}) == 2

    trough = runs["trough"][is_match]
    level = np.array([curve[12] for curve in runs["level"][is_match]])
    reading = level + np.random.default_rng(1).normal(0, 0.2, len(level))
    left = np.var(trough - np.polynomial.Polynomial.fit(reading, trough, 4)(reading))
    worth = study.worth("trough", {"level": 0.2, "F": 0.05}).set_index("measurement")
    assert worth["variance_removed"]["level[12]"] == pytest.approx(
        1 - left / trough.var(), abs=0.03
    )
    assert worth["variance_removed"]["F"] < 0.03


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    sections = [
        problem.Problem,
        parameters.Parameter,
        targets.Target,
        simulator.SimulatorSettings,
        settings.WaveSettings,
        settings.EmulatorSettings,
        settings.ErrorSettings,
        settings.FieldSettings,
    ]
    names = [*hmwave.__all__, *hmwave.plots.__all__, *main.commands, *CRITERIA]
    names += [name for name in dir(hmwave.Study) if not name.startswith("_")]
    names += [key for section in sections for key in section.model_fields]
    assert [name for name in names if not re.search(rf"[`.\[\n]{name}\b", text)] == []
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == ["index.md"]


def test_the_gallery_shows_every_plot():
    shown = re.findall(r"\(figures/(\w+).png\)", (ROOT / "docs/gallery.md").read_text())
    assert sorted(shown) == sorted(hmwave.plots.__all__)


def test_the_notebook_shows_cards_bars_and_pictures_in_a_real_kernel(tmp_path):
    notebook = nbformat.read(ROOT / "docs/example.ipynb", 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    again = "import json, pickle\nassert type(pickle.loads(pickle.dumps(status))) is dict\n"
    again += "assert json.loads(json.dumps(status)) == status\n"
    notebook.cells.append(nbformat.v4.new_code_cell(again + cells[0].source))
    client, updates = NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}), []
    process = client.process_message
    client.process_message = lambda *given: updates.append(given[0]["content"]) or process(*given)
    client.execute()
    assert any("<progress value=" in str(update) for update in updates)
    for cell in (*cells, notebook.cells[-1]):
        shown = cell.outputs[-1].data
        assert "<progress" not in str(cell.outputs)
        if "plots." in cell.source:
            assert "image/png" in shown
        else:
            assert "text/html" in shown
            assert shown["text/plain"].count("\n") < 12
    assert "Converged" in notebook.cells[-1].outputs[-1].data["text/html"]
