"""A study as it is on disk, read afresh for each piece of work."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hmwave.errors import InputError
from hmwave.study import studyfile
from hmwave.study.progress import Progress
from hmwave.study.records import Run
from hmwave.study.store import Choice, Store


class State:
    """The study file and the runs. `runs` follows the store, provided that `save` changes it."""

    def __init__(self, folder: Path, progress: Progress | None = None) -> None:
        self.folder, self.progress = folder, progress or Progress()
        self.definition = studyfile.load(folder)
        self.problem = self.definition.problem
        self.store = Store(folder)
        self._runs = {run.id: run for run in self.store.runs()}

    @property
    def runs(self) -> list[Run]:
        return list(self._runs.values())

    def run(self, run_id: int) -> Run:
        if run_id not in self._runs:
            raise InputError(f"The study has no run {run_id}. `hmwave export` lists its runs.")
        return self._runs[run_id]

    def having(self, status: str) -> list[Run]:
        return [run for run in self._runs.values() if run.status == status]

    @property
    def last_wave(self) -> int:
        """The number of the latest wave, even if all its runs are pending; 0 before the first."""
        return max((run.wave for run in self._runs.values()), default=0)

    @property
    def begun_waves(self) -> list[int]:
        """The waves with a run that has ended."""
        return sorted({run.wave for run in self._runs.values() if run.status != "pending"})

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Become the study's one writer."""
        with self.store.writing():
            self._runs = {run.id: run for run in self.store.runs()}
            yield

    def save(self, runs: Iterable[Run], choice: Choice | None = None) -> None:
        runs = list(runs)
        self.store.save_runs(runs, choice)
        self._runs |= {run.id: run for run in runs}

    def need_targets(self, command: str) -> None:
        if not self.problem.targets:
            other = "calibrate" if self.problem.field else "density"
            raise InputError(
                f"`{command}` needs targets, and this study has none. Add [targets] to "
                f"{self.folder / studyfile.FILE}, or use `hmwave {other}` or `hmwave predict`."
            )
