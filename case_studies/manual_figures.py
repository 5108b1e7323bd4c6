"""The pictures of the README, the primer, the tutorial, the how-to pages and the gallery."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[1]))

import click
import numpy as np
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import hmwave
from case_studies.benchmarks.random_models import MODELS
from hmwave import plots
from hmwave.examples import franke

_BLUE, _ORANGE = "#0072b2", "#e69f00"
_FILE = re.compile(r'^```\w+ title="\w+/(.*)"\n((?s:.*?))^```', re.MULTILINE)


def _franke(folder: Path) -> hmwave.Study:
    targets = {"f": {"value": 0.6, "sd": 0.01}}
    return hmwave.Study.create(folder, {"x1": (0, 1), "x2": (0, 1)}, targets)


def readme(study: hmwave.Study) -> Figure:
    axes = (figure := Figure((10.5, 3.7), layout="constrained")).subplots(1, 3)
    for ax, waves in zip(axes, (1, 2, 4), strict=True):
        status = study.run(franke.simulate, waves=waves)
        plots.probability(study, ax=ax)
        left = status["waves"][-1]["nroy_fraction"]
        ax.set_title(f"Wave {waves}: {status['runs']['done']} runs, {left:.0%} left", pad=24)
    for ax in axes[:2]:
        ax.child_axes[0].remove()  # one colour bar is enough
    return figure


def primer_waves(folder: Path) -> Figure:
    def simulate(x: np.ndarray) -> np.ndarray:
        return np.sin(9 * x) * x + x

    targets, x = {"y": {"value": 0.85, "sd": 0.04}}, np.linspace(0, 1, 600)
    study = hmwave.Study.create(folder, {"x": (0, 1)}, targets, waves={"initial": 6, "size": 6})
    axes = (figure := Figure((9.6, 3.5), layout="constrained")).subplots(1, 2, sharey=True)
    for wave, ax in enumerate(axes, start=1):
        study.run(lambda p: simulate(p["x"]), waves=wave)
        predicted, runs = study.predict({"x": x}), study.export()
        mean, reach = predicted["y_mean"], 3 * predicted["y_sd"]
        ax.axhspan(0.73, 0.97, color=_ORANGE, alpha=0.3, lw=0, label="observed ± 3 sd")
        ax.fill_between(x, mean - reach, mean + reach, alpha=0.25, lw=0, label="emulator ± 3 sd")
        ax.plot(x, mean, color=_BLUE)
        ax.plot(x, simulate(x), "k:", label="simulator")
        ax.plot(runs["x"], runs["y"], "ko", label="runs")
        kept = study.check({"x": x})["nroy"]
        ax.fill_between(x, -1, -0.85, kept, color="#009e73", lw=0, label="not ruled out yet")
        ax.set(xlim=(0, 1), ylim=(-1, 2), xlabel="parameter", title=f"Wave {wave}")
    axes[0].set_ylabel("output")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    return figure


def primer_answers(study: hmwave.Study) -> Figure:
    axes = (figure := Figure((9.6, 3.4), layout="constrained")).subplots(1, 3, sharey=True)
    best = study.status()["best_runs"][0]["parameters"]
    region, posterior = study.sample(3000), study.calibrate(3000)
    axes[0].plot(best["x1"], best["x2"], "*", ms=14, color=_BLUE)
    axes[1].plot(region["x1"], region["x2"], ".", ms=3, color=_BLUE)
    axes[2].plot(posterior["x1"], posterior["x2"], ".", ms=3, mew=0, alpha=0.25, color=_BLUE)
    titles = (
        "One best fit",
        "All that could fit",
        "How probable each is",
    )
    for ax, title in zip(axes, titles, strict=True):
        ax.set(xlim=(0, 1), ylim=(0, 0.6), xlabel="x1", title=title)
    axes[0].set_ylabel("x2")
    return figure


def _write_files(page: str, folder: Path) -> None:
    """Those that a page of the manual shows."""
    folder.mkdir(exist_ok=True)
    for name, text in _FILE.findall((ROOT / "docs" / page).read_text()):
        (folder / name).write_text(text)


def gallery(folder: Path, drawn_already: Iterable[str]) -> dict[str, Figure]:
    """The other public plots, of the tutorial's study, which is made from that page's own text."""
    _write_files("tutorial.md", folder)
    (study := hmwave.Study.open(folder)).run()
    apart = ("density", "noise", *drawn_already)
    drawn = {name: getattr(plots, name)(study) for name in plots.__all__ if name not in apart}
    drawn["density"] = plots.density(study, "cases[42]")
    drawn["noise"] = plots.noise(MODELS["births"].match(str(folder / "b"), 0, replicates="auto"))
    return {name: plot.figure for name, plot in drawn.items()}


def ocean(folder: Path) -> Figure:
    """Of the study on the page about grids."""
    _write_files("grids.md", folder)
    subprocess.run([sys.executable, folder / "observe.py"], check=True)
    study = hmwave.Study.open(folder)
    print(study.run(waves=2)["summary"])
    return plots.grids(study)


def influenza(folder: Path) -> dict[str, Figure]:
    """Of the study that does not fit, before and after its discrepancy is estimated."""
    model, stated, estimated = _FILE.findall((ROOT / "docs/misfit.md").read_text())
    folder.mkdir()
    (folder / model[0]).write_text(model[1])
    drawn = {}
    for name, (file, text) in {"flu_stated": stated, "residuals": estimated}.items():
        (folder / file).write_text(text)
        study = hmwave.Study.open(folder)
        print(study.run()["summary"])
        drawn[name] = plots.residuals(study)
    return drawn | {"forecast": plots.forecast(study, "ill", observations=True).figure.figure}


def drug(folder: Path, out: Path) -> dict[str, Figure]:
    """Of the study on what was learned. A picture of its page goes straight to `out`."""
    _write_files("learned.md", folder)
    study = hmwave.Study.open(folder)
    study.run(waves=3)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1240, "height": 900})
        page.goto(study.explore().as_uri())
        page.wait_for_selector("body[aria-busy=false]")
        page.evaluate("brushColumn(study.parameters[2], [3.5, 6]), update()")
        page.screenshot(path=out / "explore.png")
    return {
        "combinations": plots.combinations(study),
        "importance": plots.importance(study).figure.figure,
        "targets": plots.targets(study),
        "tolerance": plots.tolerance(study, "trough"),
        "worth": plots.worth(study, "trough", {"level": 0.2, "F": 0.05}),
    }


@click.command(help=__doc__)
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default=ROOT / "docs/figures"
)
def main(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        figures = {"readme": readme(study := _franke(folder / "franke"))}
        figures["primer_answers"] = primer_answers(study)
        figures["primer_waves"] = primer_waves(folder / "line")
        figures["grids"] = ocean(folder / "ocean")
        figures |= influenza(folder / "flu")
        figures |= drug(folder / "drug", out)
        for name, figure in (figures | gallery(folder, figures)).items():
            figure.savefig(out / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
