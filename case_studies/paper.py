"""The comparison that Garbuno-Inigo et al. make in §5: each criterion on the same first design."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

import hmwave
from case_studies import common
from case_studies.truth import Truth

PAPER_LINES = ("eci", "risk", "entropy", "maximin")
REGION_LINES = tuple(f"{name}, region" for name in PAPER_LINES)  # candidates from all that is NROY
SET_UPS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    line: (
        {"criterion": name, "focus": False, "anneal": anneal},
        {"kernel": "squared-exponential", "mean": "zero"},
    )
    for anneal, lines in [("probability", PAPER_LINES), ("region", REGION_LINES)]
    for name, line in zip(PAPER_LINES, lines, strict=True)
} | {"default": ({}, {}), "default + maximin": ({"criterion": "maximin"}, {})}
RIVALS = dict.fromkeys(REGION_LINES, "maximin, region")  # every other line's is "maximin"
GROUPS = (PAPER_LINES, ("default",))  # the lines of a group share a job, and so its set-up work


def stratified(points: pd.DataFrame, misfits: np.ndarray) -> Truth:
    """The truth from uniform points whose misfits are known, thinned within bands of misfit."""
    band = np.digitize(misfits, [3, 4, 6, 12, 40], right=True)
    shuffled = pd.Series(band).sample(frac=1, random_state=0)
    kept = shuffled.groupby(shuffled).head(1500)
    weights = np.bincount(band)[kept] / np.bincount(kept)[kept] / len(band)
    return Truth(points.iloc[kept.index], kept.to_numpy() == 0, weights)


@contextmanager
def temporary_study(line: str, waves: dict[str, Any], **settings: Any) -> Iterator[hmwave.Study]:
    """A study in the set-up named `line`. The other arguments go to `Study.create`."""
    choosing, emulator = SET_UPS[line]
    quiet = warnings.catch_warnings(action="ignore", category=hmwave.HmwaveWarning)
    with tempfile.TemporaryDirectory() as folder, quiet:  # `compare` counts the warnings instead
        yield hmwave.Study.create(folder, waves=waves | choosing, emulator=emulator, **settings)


def compare(
    function: Callable | None,
    truth: Truth,
    count: int,
    lines: Sequence[str],
    more_scores: Callable[[hmwave.Study], dict[str, Any]] = lambda study: {},
    **settings: Any,
) -> common.Rows:
    """Match for `count` waves in each set-up, giving a row for each line, wave and output.

    A study that stops early, with an empty region, repeats its last scores.
    """
    rows = []
    for line in lines:
        with temporary_study(line, **settings) as study:
            for wave in range(1, count + 1):
                status = study.run(function, waves=wave)
                row = {"line": line, "wave": wave, "runs": status["runs"]["done"]}
                row |= truth.score(study) | more_scores(study)
                row |= {"true_volume": truth.share, "warnings": len(status["warnings"])}
                last = status["waves"][-1]
                rows += [
                    row | {"output": name, "largest_error": error, "CRPS": last["crps"].get(name)}
                    for name, error in last["max_sd"].items()
                ]
    return rows


def draw(axes: np.ndarray, results: pd.DataFrame, scores: Sequence[str], title: str = "") -> None:
    """Box plots by wave, one score on each of the axes."""
    for ax, score in zip(axes.flat, scores, strict=True):
        common.boxes(ax, results, score, by="line", log=score not in ("recall", "overlap"))
        ax.set_title(title, fontsize="medium")


def summarise(results: pd.DataFrame, *by: str) -> pd.DataFrame:
    """Each line's medians over the replicates at the last wave, with its worst recall."""
    final = results.groupby([*by, "line"])["wave"].transform("max")
    last = results[results["wave"] == final].groupby([*by, "line"], sort=False)
    scores = ["runs", "largest_error", "CRPS", "overlap", "volume", "recall"]
    return last[scores].median().assign(least_recall=last["recall"].min()).reset_index()


def with_intervals(values: Any) -> pd.DataFrame:
    """The median of each group of some grouped `values`, with a 95% interval for it.

    Its ends are order statistics, so it assumes no distribution. Under six values give their range.
    """

    def end(own: pd.Series, is_upper: bool) -> float:
        place = max(int(binom.ppf(0.025, len(own), 0.5)) - 1, 0)
        return own.sort_values(ascending=not is_upper).iloc[place]

    ends = {"low": lambda own: end(own, False), "high": lambda own: end(own, True)}
    return values.agg(replicates="count", median="median", **ends)


def findings(results: pd.DataFrame, *by: str) -> pd.DataFrame:
    """What the paper's findings rest on. Ratios are within a replicate, which shares wave 1.

    The errors are geometric means over the outputs. They are given at the last wave over the
    first, and at the last wave over those of the maximin line with the same candidates.
    """
    keys = [*by, "line", "seed"]
    errors = ["largest_error", "CRPS"]
    logs = results[[*keys, "wave"]].join(np.log(results[errors]))
    by_wave = logs.groupby([*keys, "wave"], sort=False).mean().groupby(keys, sort=False)
    last = by_wave.last()
    maximin = last.rename(index=lambda line: RIVALS.get(line, "maximin"), level="line")
    scores = results.groupby(keys, sort=False)[["volume", "recall", "overlap"]].last()
    scores = scores.join(np.exp(last - by_wave.first()).add_suffix(" over wave 1"))
    over_maximin = last - last.reindex(maximin.index).to_numpy()
    scores = scores.join(np.exp(over_maximin).add_suffix(" over maximin"))
    values = scores.rename_axis(columns="score").stack().dropna()
    return with_intervals(values.groupby([*by, "line", "score"], sort=False)).reset_index()


def report(flags: common.Flags, table: pd.DataFrame, name: str) -> None:
    """Write a summary as CSV, and print it."""
    flags.write(table, name)
    print(table.to_string(index=False, float_format="{:.4g}".format))
