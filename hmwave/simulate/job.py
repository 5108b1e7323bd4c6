"""One attempt at a run, and what came of it."""

import math
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hmwave.errors import suggest


@dataclass(frozen=True)
class Job:
    """An attempt, counted from zero, at run `id` of the study in the folder `study`.

    It has a `seed` if the simulator is to be given one.
    """

    study: Path
    id: int
    parameters: dict[str, float]
    outputs: tuple[str, ...]
    timeout: float | None = None
    attempt: int = 0
    seed: int | None = None

    @property
    def inputs(self) -> dict[str, float]:
        """The parameters, and any seed."""
        seeded = self.seed is not None and "seed" not in self.parameters
        return self.parameters | {"seed": self.seed or 0} if seeded else self.parameters

    @property
    def folder(self) -> Path:
        return self.study / "runs" / str(self.id)


@dataclass(frozen=True)
class Outcome:
    """How a run ended. It failed if there is a `reason`; `log` is relative to the study."""

    outputs: dict[str, float]
    reason: str | None = None
    seconds: float = 0.0
    log: str | None = None


Simulator = Callable[[Job], Any]


class RunFailed(Exception):
    """A failure whose message says it all, so that it needs no traceback."""


def evaluate(simulator: Simulator, job: Job) -> tuple[Outcome, str]:
    """Call the simulator. Gives the outcome and, if the simulator raised, the traceback."""
    outputs, reason, trace = {}, None, ""
    start = time.perf_counter()
    try:
        outputs = _numbers(simulator(job), job)
    except RunFailed as failure:
        reason = str(failure)
    except (Exception, SystemExit) as error:
        reason, trace = describe(error), traceback.format_exc()
    return Outcome(outputs, reason, time.perf_counter() - start), trace


def describe(error: BaseException) -> str:
    """An exception in one short line."""
    if isinstance(error, SystemExit):
        return shorten(f"called sys.exit({error.code!r})")
    return shorten(f"{type(error).__name__}: {error}".removesuffix(": "))


def shorten(text: str, limit: int = 300) -> str:
    line = " ".join(text.encode(errors="replace").decode().split())
    return line if len(line) <= limit else line[: limit - 3] + "..."


def _numbers(result: Any, job: Job) -> dict[str, float]:
    """The finite numbers in a simulator's result, of which at least one must be wanted."""
    if not hasattr(result, "items"):
        if len(job.outputs) != 1 or _number(result) is None:
            kind = "nothing" if result is None else f"a value of type {type(result).__name__}"
            raise RunFailed(f"gave {kind}, not a number for each of {_some(job.outputs)} by name")
        result = {job.outputs[0]: result}
    given = {str(name): value for name, value in result.items()}
    numbers = {
        name: number
        for name, value in given.items()
        if name not in job.inputs
        if (number := _number(value)) is not None and math.isfinite(number)
    }
    if job.outputs and numbers.keys().isdisjoint(job.outputs):
        raise RunFailed(_nothing_wanted(given, job.outputs))
    return numbers


def _number(value: Any) -> float | None:
    try:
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
