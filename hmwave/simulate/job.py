"""One attempt at a run, and what came of it."""

import math
import time
import traceback
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmwave.errors import InputError, suggest
from hmwave.schema import Scalar

if TYPE_CHECKING:
    from hmwave.labelled.results import ResultReader


@dataclass(frozen=True)
class Job:
    """An attempt, counted from zero, at run `id` of the study in the folder `study`.

    It has a `seed` if the simulator is to be given one. Some of the wanted `outputs` may be points
    of these `series`. `reading` is the study's `Problem.reading`.
    """

    study: Path
    id: int
    parameters: dict[str, Scalar]
    outputs: tuple[str, ...]
    timeout: float | None = None
    attempt: int = 0
    seed: int | None = None
    series: tuple[str, ...] = ()
    reading: Mapping[str, Any] = field(default_factory=dict)

    def reader(self) -> "ResultReader":
        """Imported only now, as a result that is all numbers needs no NumPy."""
        from hmwave.labelled.results import ResultReader
        from hmwave.tables import ReadOptions

        options = ReadOptions(**self.reading, given_in="simulator")
        single = [name for name in self.outputs if name not in self.series]
        return ResultReader(single, self.series, list(self.inputs), options)

    @property
    def inputs(self) -> dict[str, Scalar]:
        """The parameters, and any seed."""
        seeded = self.seed is not None and "seed" not in self.parameters
        return self.parameters | {"seed": self.seed or 0} if seeded else self.parameters

    @property
    def wanted(self) -> list[str]:
        """The outputs by the names that a simulator gives them: a series counts once."""
        stems = [name.partition("[")[0] for name in self.outputs] if self.series else []
        whole = {name for name in self.series if stems.count(name) > 1}
        return list(
            dict.fromkeys(
                next((s for s in whole if n.startswith(f"{s}[")), n) for n in self.outputs
            )
        )

    @property
    def folder(self) -> Path:
        return self.study / "runs" / str(self.id)


@dataclass(frozen=True)
class Outcome:
    """How a run ended. It failed if there is a `reason`; `log` is relative to the study.

    `series` has each series or grid as its `to_json`. `unreadable` says what is wrong with outputs
    that are neither those nor numbers, and `blank` names the ones that were given without a value,
    such as NaN. `doubts` has warnings on how outputs were read.
    """

    outputs: dict[str, float]
    reason: str | None = None
    seconds: float = 0.0
    log: str | None = None
    series: dict[str, tuple] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    blank: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)


class Doubted(dict[str, float]):
    """A result by name, with `doubts` for its outcome."""

    doubts: dict[str, str]


Simulator = Callable[[Job], Any]


class RunFailed(Exception):
    """A failure whose message says it all, so that it needs no traceback."""


def evaluate(simulator: Simulator, job: Job) -> tuple[Outcome, str]:
    """Call the simulator. Gives the outcome and, if the simulator raised, the traceback."""
    trace = ""
    start = time.perf_counter()
    try:
        outcome = _outcome(simulator(job), job)
    except RunFailed as failure:
        outcome = Outcome({}, str(failure))
    except (Exception, SystemExit) as error:
        outcome = Outcome({}, describe(error))
        trace = traceback.format_exc()
    return replace(outcome, seconds=time.perf_counter() - start), trace


def describe(error: BaseException) -> str:
    """An exception in one short line."""
    if isinstance(error, SystemExit):
        return shorten(f"called sys.exit({error.code!r})")
    return shorten(f"{type(error).__name__}: {error}".removesuffix(": "))


def shorten(text: str, limit: int = 300) -> str:
    line = " ".join(text.encode(errors="replace").decode().split())
    return line if len(line) <= limit else line[: limit - 3] + "..."


def _by_name(result: Any, job: Job) -> dict[str, object]:
    """A study with one output, or one series, may be given it bare."""
    alone = job.series[0] if len(job.series) == 1 == len(job.wanted) else None
    is_records = isinstance(result, list) and result and isinstance(result[0], Mapping)
    is_rows = (hasattr(result, "columns") or is_records) and len(result) != 1
    is_labelled = hasattr(result, "data_vars") or (hasattr(result, "coords") and job.wanted[1:])
    if is_rows or is_labelled:
        try:
            return _respelt(job.reader().whole(result), job)
        except InputError as error:
            raise RunFailed(shorten(str(error), 600)) from error
    if hasattr(result, "items"):
        given = {str(name): value for name, value in result.items()}
        is_index = not hasattr(result, "columns") and not any(
            isinstance(k, str) and not k[:1].isdigit() for k, _ in result.items()
        )
        return (
            {alone: result}
            if alone and given and is_index and alone not in given
            else _respelt(given, job)
        )
    if len(job.outputs) == 1 and _number(result) is not None:
        return {job.outputs[0]: result}
    if result is not None and not isinstance(result, str) and len(job.wanted) == 1:
        return {alone or job.wanted[0]: result}
    kind = "nothing" if result is None else f"a value of type {type(result).__name__}"
    raise RunFailed(f"gave {kind}, not a number for each of {_some(job.wanted)} by name")


def folded(name: str) -> str:
    """A name without regard to letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _respelt(given: dict[str, object], job: Job) -> dict[str, object]:
    """With the study's spelling for each name that can only mean one of its outputs."""
    known = dict.fromkeys([*job.outputs, *job.series])
    if not (others := [name for name in given if name not in known and name not in job.inputs]):
        return given
    lacking = [name for name in known if name not in given]
    ours = Counter(map(folded, lacking))
    theirs = Counter(map(folded, others))
    meant = {folded(name): name for name in lacking}
    spelt = {n: meant[key] for n in others if ours[key := folded(n)] == 1 == theirs[key]}
    return {spelt.get(name, name): value for name, value in given.items()}


def _outcome(result: Any, job: Job) -> Outcome:
    """The finite numbers and the series in a simulator's result. At least one must be wanted."""
    given = _by_name(result, job)
    outcome = Outcome({})
    outcome.doubts.update(result.doubts if isinstance(result, Doubted) else {})
    arrays = {}
    for name, value in given.items():
        if name in job.inputs:
            continue
        if (number := _number(value)) is not None and math.isfinite(number):
            outcome.outputs[name] = number
        elif number is not None or value is None or type(value).__name__ == "NAType":
            outcome.blank.append(name)
        elif hasattr(value, "__len__") and not isinstance(value, str | bytes):
            arrays[name] = value
        elif name in job.outputs:
            shown = shorten(repr(value) if isinstance(value, str) else str(value), 60)
            outcome.unreadable[name] = f"is {shown}, which is not a number"
    for name, read in job.reader().mapping(arrays).items() if arrays else ():
        if isinstance(read, str):
            outcome.unreadable[name] = read
        else:
            outcome.series[name] = read.to_json()
    if job.outputs and {*outcome.outputs, *outcome.series}.isdisjoint([*job.outputs, *job.series]):
        for name in outcome.unreadable.keys() & {*job.outputs, *job.series}:
            raise RunFailed(f"gave no finite number: '{name}' {outcome.unreadable[name]}")
        raise RunFailed(_nothing_wanted(given, job.wanted))
    return outcome


def _number(value: Any) -> float | None:
    try:
        if isinstance(value, list | tuple) and len(value) == 1:  # as R writes a number
            return _number(value[0])
        if getattr(getattr(value, "mask", None), "size", 0) == 1 and value.mask.all():
            return math.nan  # NumPy would give the zero that lies under the mask
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        return None


def _nothing_wanted(given: Mapping[str, Any], wanted: Sequence[str]) -> str:
    for name in wanted:
        if name in given:
            return f"gave no finite number: '{name}' is {shorten(str(given[name]), 60)}"
    hint = next(filter(None, (suggest(name, wanted) for name in list(given)[:20])), "")
    return f"gave {_some(list(given)) or 'no outputs'}, but the study needs {_some(wanted)}.{hint}"


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return ", ".join(f"'{shorten(name, 60)}'" for name in names[:6]) + more
