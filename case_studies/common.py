"""What the case studies share: their flags, a resumable parallel map, and their figures.

Every script puts the repository on the path and then imports by full name. That works from any
working directory, under pytest and under mypy::

    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # parents[2] in benchmarks/

    from case_studies import common


    def replicate(criterion: str, seed: int) -> common.Rows:
        return [{"wave": 1, "crps": 0.1}]


    @common.command("example", replicates=10)
    def main(flags: common.Flags) -> None:
        results = flags.map(replicate, common.grid(criterion=["eci"], seed=flags.seeds))
        flags.write(results, "example.csv")
        figure, axes = common.panels(1, 1)
        common.boxes(axes[0, 0], results, "crps", by="criterion")
        flags.save(figure, "example.png")
"""

import hashlib
import importlib
import itertools
import json
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import joblib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from threadpoolctl import threadpool_limits

from hmwave import HmwaveWarning

Job = dict[str, Any]
Rows = list[dict[str, Any]]

# Okabe and Ito's colour-blind-safe palette. Markers tell the lines apart in grey as well.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#000000", "#D55E00", "#CC79A7", "#56B4E9", "#999999"]
MARKERS = "os^DvP*X<>h"


@dataclass(frozen=True)
class Flags:
    """A case study's command line, and the work that depends on it."""

    quick: bool
    replicates: int
    out: Path
    jobs: int

    @property
    def seeds(self) -> range:
        return range(self.replicates)

    def map(self, work: Callable[..., Rows], jobs: Sequence[Job]) -> pd.DataFrame:
        """Call `work(**job)` for each job not yet done, and return all their rows, in job order.

        A job is a dictionary of JSON values, and its scalars become columns of its rows. It counts
        as done when `out` holds rows for the same function and the same values, so pass everything
        that a result depends on, run counts included. After changing code, empty `out`.
        """
        folder, work = self.out / "jobs", _importable(work)
        folder.mkdir(parents=True, exist_ok=True)
        paths = [folder / f"{work.__name__}-{_digest(job)}.json" for job in jobs]
        left = {path: job for path, job in zip(paths, jobs, strict=True) if not path.exists()}
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            parallel = joblib.Parallel(self.jobs, batch_size=1, return_as="generator_unordered")
            ended = parallel(joblib.delayed(_keep)(work, job, path) for path, job in left.items())
            for done, _ in enumerate(ended, start=len(jobs) - len(left) + 1):
                print(f"{work.__name__}: {done} of {len(jobs)} done", file=sys.stderr)
        return pd.DataFrame([row for path in paths for row in json.loads(path.read_text())])

    def write(self, table: pd.DataFrame, name: str) -> None:
        """Write a table to `out` as CSV."""
        table.to_csv(self.out / name, index=False)
        print(f"wrote {self.out / name}", file=sys.stderr)

    def save(self, figure: Figure, name: str) -> None:
        """Write a figure to `out`, with one legend above it for all its labelled lines."""
        labelled = {
            label: handle
            for ax in figure.axes
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        if labelled:
            figure.legend(
                labelled.values(),
                labelled.keys(),
                loc="outside upper center",
                ncols=min(len(labelled), max(2, int(figure.get_figwidth() / 1.3))),
                frameon=False,
            )
        figure.savefig(self.out / name, dpi=90)
        print(f"wrote {self.out / name}", file=sys.stderr)


def command(
    name: str, replicates: int, quick_replicates: int = 1
) -> Callable[[Callable[..., None]], click.Command]:
    """Turn `main(flags, **options)` into a command. Put further `click.option`s below this."""

    def decorate(main: Callable[..., None]) -> click.Command:
        @click.command(name, help=main.__doc__, params=getattr(main, "__click_params__", [])[::-1])
        @click.option("--quick", is_flag=True, help="A small version that takes under a minute.")
        @click.option(
            "--replicates",
            "count",
            type=click.IntRange(min=1),
            help=f"Independent repeats.  [default: {replicates}; {quick_replicates} with --quick]",
        )
        @click.option(
            "--out",
            type=click.Path(file_okay=False, writable=True, path_type=Path),
            default=Path("results") / name,
            show_default=True,
            help="Folder for tables and figures. Work already done there is not repeated.",
        )
        @click.option(
            "--jobs", type=click.IntRange(min=1), help="Processes.  [default: one for each core]"
        )
        def run(quick: bool, count: int | None, out: Path, jobs: int | None, **more: Any) -> None:
            try:
                out.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise click.BadParameter(str(error), param_hint="--out") from error
            count = count or (quick_replicates if quick else replicates)
            main(Flags(quick, count, out, jobs or joblib.cpu_count()), **more)

        return run

    return decorate


@contextmanager
def scratch() -> Iterator[str]:
    """A folder for a study that is thrown away, and whose warnings are not shown."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", HmwaveWarning)
        yield folder


def grid(**choices: Iterable[Any]) -> list[Job]:
    """One job for each combination of the choices, the last varying fastest."""
    combinations = itertools.product(*choices.values())
    return [dict(zip(choices, values, strict=True)) for values in combinations]


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) array of axes. Options go to `Figure.subplots`."""
    figure = Figure(figsize=(3.7 * columns + 0.4, 2.7 * rows + 0.5), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def boxes(
    ax: Axes, table: pd.DataFrame, y: str, by: str, x: str = "wave", log: bool = True
) -> None:
    """Box plots of `y` at each whole `x`, side by side for each `by`, with the medians joined."""
    groups = table.groupby(by, sort=False)
    width = 0.8 / len(groups)
    for index, (name, group) in enumerate(groups):
        style = _style(index)
        values = group.dropna(subset=y).groupby(x)[y]
        medians = values.median()
        if medians.empty:
            continue
        places = medians.index.to_numpy() + (index + 0.5) * width - 0.4
        line = {"color": style["color"], "linewidth": 0.8}
        ax.boxplot(
            [column for _, column in values],
            positions=places,
            widths=0.8 * width,
            manage_ticks=False,
            showcaps=False,
            patch_artist=True,
            boxprops={"facecolor": (style["color"], 0.25), "edgecolor": style["color"]},
            whiskerprops=line,
            medianprops=line,
            flierprops={"marker": ".", "markersize": 2, "markeredgecolor": style["color"]},
        )
        ax.plot(places, medians, label=str(name), **style)
    ax.set_xticks(sorted(table[x].unique()))
    _label(ax, x, y, log)


def curves(
    ax: Axes, table: pd.DataFrame, y: str, by: str, x: str = "runs", log: bool = True
) -> None:
    """The median of `y` against `x` for each `by`, shaded between the quartiles."""
    for index, (name, group) in enumerate(table.groupby(by, sort=False)):
        style = _style(index)
        values = group.groupby(x)[y]
        low, median, high = (values.quantile(share) for share in (0.25, 0.5, 0.75))
        ax.fill_between(median.index, low, high, color=style["color"], alpha=0.12, linewidth=0)
        ax.plot(median, label=str(name), markevery=max(1, len(median) // 8), **style)
    _label(ax, x, y, log)


def _style(index: int) -> dict[str, Any]:
    colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 3.5, "linewidth": 1.2}


def _label(ax: Axes, x: str, y: str, log: bool) -> None:
    ax.set(xlabel=x.replace("_", " "), ylabel=y.replace("_", " "))
    ax.set_yscale("log" if log else "linear")
    low, high = ax.get_ylim()
    if log and high < 300 * low:  # too few powers of ten to read the axis by
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 6 * low else MaxNLocator(5))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_locator(NullLocator())
    ax.grid(axis="y", alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)


def _json(value: Any) -> str:
    return json.dumps(value, default=lambda array: array.tolist())


def _importable(work: Callable[..., Rows]) -> Callable[..., Rows]:
    """A script's function under its module's full name, by which other processes can find it.

    Sent by value instead, it could not reach a cached function of the same script.
    """
    script = Path(work.__code__.co_filename).resolve()
    root = Path(__file__).resolve().parents[1]
    if work.__module__ != "__main__" or not script.is_relative_to(root):
        return work
    module = ".".join(script.relative_to(root).with_suffix("").parts)
    return getattr(importlib.import_module(module), work.__name__)


def _digest(job: Job) -> str:
    return hashlib.sha256(_json(sorted(job.items())).encode()).hexdigest()[:16]


def _keep(work: Callable[..., Rows], job: Job, path: Path) -> None:
    """Do one job and store its rows, whole or not at all."""
    with threadpool_limits(1):
        rows = work(**job)
    columns = {name: value for name, value in job.items() if np.isscalar(value)}
    partial = path.with_suffix(".partial")
    partial.write_text(_json([columns | row for row in rows]))
    partial.replace(path)
