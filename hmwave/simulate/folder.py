"""A run's folder, runs/<id>, which keeps its outcome safe until the manager has stored it.

Whoever makes an attempt holds the run's lock, so two attempts never share a folder. Earlier
attempts are kept as runs/<id>.1, runs/<id>.2 and so on.
"""

import itertools
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path

from hmwave.errors import SimulatorError
from hmwave.simulate.job import Job, Outcome, Simulator, evaluate
from hmwave.simulate.processes import try_lock, unlock

STDOUT = "stdout.txt"
STDERR = "stderr.txt"
OUTCOME = ".outcome.json"
POLL = 0.05  # seconds between looks at something that cannot be waited on


def locks(study: Path) -> Path:
    return study / "runs" / ".locks"


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """A folder that cannot be written stops the study; it is not the failure of a run."""
    try:
        yield
    except OSError as error:
        raise SimulatorError(
            f"Cannot write to {folder}: {error.strerror or error}. "
            "Free some space or mend the permissions, then run again."
        ) from error


@contextmanager
def claim(job: Job, waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Hold the run's lock, after waiting for any attempt that outlived its manager."""
    path = locks(job.study) / str(job.id)
    with writing(job.folder):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as lock:
            while not try_lock(lock):
                path.touch()  # tells that attempt that its result is still wanted
                waiting()
                time.sleep(POLL)
            yield
            unlock(lock)


def recorded(job: Job) -> Outcome | None:
    """The outcome in the folder, unless it is for other parameters or an earlier, failed try."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads((job.folder / OUTCOME).read_bytes())
        outcome = Outcome(**saved["outcome"])
        current = outcome.reason is None or saved["attempt"] >= job.attempt
        if current and saved["parameters"] == job.parameters:
            return outcome
    return None


def forget(study: Path, run_id: int) -> None:
    """Let a run be made again, whatever outcome its folder holds. Its logs are kept."""
    path = Job(study, run_id, {}, ()).folder
    with writing(path), suppress(FileNotFoundError, NotADirectoryError):
        (path / OUTCOME).unlink()


def attempts(job: Job) -> int:
    """How many attempts at the run have begun."""
    return job.folder.exists() + _next_number(job) - 1


def _next_number(job: Job) -> int:
    """The first n for which there is no earlier attempt's folder runs/<id>.n."""
    return next(n for n in itertools.count(1) if not job.folder.with_suffix(f".{n}").exists())


def begin(job: Job) -> None:
    """Make a new folder that holds the parameters."""
    if job.folder.exists():
        job.folder.rename(job.folder.with_suffix(f".{_next_number(job)}"))
    job.folder.mkdir(parents=True)
    (job.folder / "parameters.json").write_text(json.dumps(job.inputs, indent=1) + "\n")


def record(job: Job, outcome: Outcome, trace: str = "") -> Outcome:
    """Log and save the outcome, and give it back even if the disk is full."""
    with suppress(OSError):
        outcome = _logged(job, outcome, trace)
    return save(job, outcome)


def save(job: Job, outcome: Outcome) -> Outcome:
    with suppress(OSError):
        saved = {"parameters": job.parameters, "attempt": job.attempt, "outcome": asdict(outcome)}
        draft = job.folder / f"{OUTCOME}.part"
        draft.write_text(json.dumps(saved))
        os.replace(draft, job.folder / OUTCOME)
    return outcome


def crashed(job: Job, reason: str, seconds: float) -> Outcome:
    """Log a worker's death. It is not saved, as the shutdown of a machine looks the same."""
    with writing(job.folder):
        job.folder.mkdir(parents=True, exist_ok=True)
        return _logged(job, Outcome({}, reason, seconds))


def _logged(job: Job, outcome: Outcome, trace: str = "") -> Outcome:
    """Add any failure to the run's logs, and point the outcome at the more telling one."""
    if outcome.reason is not None:
        _append(job.folder / STDERR, trace)
    used = [name for name in (STDERR, STDOUT) if _size(job.folder / name)]
    if outcome.reason is not None:
        _append(job.folder / STDERR, f"hmwave: run {job.id} failed: {outcome.reason}\n")
        used.append(STDERR)
    return replace(outcome, log=f"runs/{job.id}/{used[0]}" if used else None)


def run_here(simulator: Simulator, job: Job) -> Outcome:
    """Make the attempt in this process, unless its outcome is already in the folder."""
    with claim(job):
        if outcome := recorded(job):
            return outcome
        begin(job)
        return record(job, *evaluate(simulator, job))


def tail(path: Path, size: int) -> bytes:
    """The end of a log, which is empty if there is none."""
    with suppress(OSError), path.open("rb") as log:
        log.seek(max(0, _size(path) - size))
        return log.read(size)
    return b""


def last_lines(path: Path) -> list[str]:
    """The lines at the end of a log, for a message."""
    return tail(path, 4000).decode(errors="replace").strip().splitlines()


def _append(path: Path, text: str) -> None:
    with path.open("a", encoding="utf-8", errors="replace") as log:
        log.write(text)


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
