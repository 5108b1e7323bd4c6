"""Warnings about runs that may not be what they seem."""

import shlex
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from hmwave.fit.training import raw_outputs
from hmwave.problem.missing import fill_values
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.schema import Suspect
from hmwave.simulate.version import differences
from hmwave.tables import counted, listing

_MOST_SPANS = 12


def id_spans(ids: Iterable[int]) -> list[str]:
    """As `hmwave drop` takes them: "3", "7-12"."""
    spans = []
    for _, pairs in groupby(enumerate(sorted(ids)), lambda pair: pair[1] - pair[0]):
        own = [run_id for _, run_id in pairs]
        spans += [f"{own[0]}-{own[-1]}"] if len(own) > 2 else list(map(str, own))
    return spans


def run_list(ids: Iterable[int]) -> str:
    """Such as "run 3", or "runs 3, 7-12"."""
    ids = list(ids)
    spans = id_spans(ids)
    noun = "runs" if len(ids) > 1 else "run"
    more = ", ..." if len(spans) > _MOST_SPANS else ""
    return f"{noun} {', '.join(spans[:_MOST_SPANS])}{more}"


def version_warnings(version: str | None, done: Sequence[Run], folder: Path) -> Iterator[str]:
    """A warning if any runs were made by another version of the simulator than this one."""
    others = {run.simulator for run in done if run.simulator} - {version}
    changes = {other: differences(version, other) for other in others} if version else {}
    if older := [run.id for run in done if changes.get(run.simulator or "")]:
        parts = sorted({part for own in changes.values() for part in own})
        given = f"{shlex.quote(str(folder))} {' '.join(id_spans(older))}"
        yield (
            f"The simulator has changed since {run_list(older)}, in {', '.join(parts[:6])}. Runs "
            "of both versions are used. If the change alters results, set the older runs aside "
            f"with `hmwave drop {given}`; `hmwave retry {given}` then lets them be run again."
        )


def outlier_warning(suspects: Sequence[Suspect], wrong: Sequence[str]) -> str:
    worst = suspects[0]
    ids = [suspect["run"] for suspect in suspects]
    outputs = listing(wrong, 4)
    error = f"{worst['error']:,.0f}" if worst["error"] < 1e4 else "over 10,000"
    if len(ids) == 1:
        what = (
            f"Run {ids[0]} looks wrong: in {outputs} it is {error} sd from what the others predict."
        )
    else:
        what = (
            f"{run_list(ids).capitalize()} look wrong in {outputs}: run {ids[0]} is {error} sd "
            "from what the others predict."
        )
    if any(suspect["kind"] == "degraded" for suspect in suspects):
        what += " Several outputs are out at once, as after a coarse mesh or an early stop."
    return (
        f"{what} A sharp feature of the simulator can look the same, so check first. Then correct "
        "the values with `hmwave ingest --replace`, or set runs aside with `hmwave drop`."
    )


def misalignment_warning(ids: Sequence[int], shift: int, outputs: Sequence[str]) -> str:
    where = f"{counted(abs(shift), 'row')} {'below' if shift > 0 else 'above'}"
    return (
        f"From about run {ids[0]} to run {ids[-1]}, parameters and results do not seem to belong "
        f"together: each run fits the {listing(outputs, 3)} of the run {where} far better. Rows "
        "may be misaligned after a join. Mend the file, and `hmwave ingest --replace` it."
    )


def fill_warning(ids: Iterable[int], names: Sequence[str], values: Iterable[float]) -> str:
    shown = ", ".join(f"{value:.7g}" for value in sorted(set(values)))
    return (
        f"In {run_list(ids)}, {listing(names, 4)} is {shown}, which looks like a fill value but "
        f"counts as a result. If it means no value, start study.toml with missing = [{shown}]."
    )


def fill_warnings(problem: Problem, new: Sequence[Run], done: Sequence[Run]) -> Iterator[str]:
    """A warning if the `new` runs, or their unsaved series, hold what look like fill values."""
    found: list[tuple[int, str, float]] = []
    fresh = np.isin([run.id for run in done], [run.id for run in new])
    outputs = problem.given_outputs if fresh.any() else []
    for name, column in zip(outputs, raw_outputs(outputs, done).T, strict=True):
        found += [
            (done[i].id, name, column[i])
            for i in np.flatnonzero(fill_values(column) & fresh).tolist()
        ]
    for run in new:
        for name, series in run.unsaved.items():
            own = problem.no_value.blanked(series).values
            found += [(run.id, name, value) for value in np.unique(own[fill_values(own)])]
    if found:
        ids, names, values = (list(dict.fromkeys(each)) for each in zip(*found, strict=True))
        yield fill_warning(ids, names, values)
