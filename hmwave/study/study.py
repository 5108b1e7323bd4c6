"""The wave manager."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hmwave.errors import InputError
from hmwave.fit.training import check_parameters
from hmwave.problem.run import Run
from hmwave.progress import Progress
from hmwave.schema import Status
from hmwave.study import curation, history, studyfile
from hmwave.study.database import FILE as STORE_FILE
from hmwave.study.misreads import misreads, refuse_misreads
from hmwave.study.reading import tell_reading
from hmwave.study.status import Timings, status, timings
from hmwave.study.store import Store
from hmwave.study.withdrawal import withdraw
from hmwave.study.workspace import Memory, Workspace
from hmwave.tables import MAX_POINTS, ReadOptions, Source, write_atomically

# Methods import the statistics on use, so that `status` starts quickly.
if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd

    from hmwave.match.wave import WaveFit
    from hmwave.study.scorebook import Scorebook


def check_count(name: str, value: int | None) -> None:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if value is not None and not (whole and 1 <= value <= MAX_POINTS):
        raise InputError(f"{name} must be a whole number from 1 to {MAX_POINTS:,}, not {value!r}.")


def reading_options(reading: Mapping[str, Any]) -> list[ReadOptions]:
    """One for each list of `names`; at least one."""
    names = reading.get("names")
    names = [] if names is None else [names] if isinstance(names, str) else list(names)
    several = all(not isinstance(own, str) or "," in own for own in names)
    return [
        ReadOptions(**{**reading, "names": own})
        for own in (names if several else [names]) or [None]
    ]


class Study:
    """A history match in a folder: its study.toml, and a store of its runs.

    Make one with `create` or `open`. It reads the folder afresh for each piece of work, so it sees
    later changes. Methods that only ask never change the study. If one has to fit first, the fit
    serves later questions too, until the study changes; `fit` would store it.

    Parameters
    ----------
    folder : path
        The study's folder.
    progress : Progress, optional
        Hears what the methods are doing. By default they are silent but for warnings, and
        show a progress bar in a notebook.
    """

    def __init__(self, folder: str | os.PathLike[str], progress: Progress | None = None) -> None:
        self.folder = Path(folder)
        self.progress = progress or self._default_progress()
        self._home = Path.cwd()
        self._memory = Memory()

    def _default_progress(self) -> Progress:
        return Progress()

    def _presented(self, status: Status) -> Status:
        """A status as it is handed out. The public class has a notebook show it as a card."""
        return status

    @classmethod
    def create(
        cls,
        folder: str | os.PathLike[str],
        parameters: Mapping[str, Any],
        targets: Mapping[str, Any] | str | os.PathLike[str] | None = None,
        *,
        progress: Progress | None = None,
        exist_ok: bool = False,
        **settings: Any,
    ) -> Self:
        """Make a new study, by writing its study.toml.

        Parameters
        ----------
        folder : path
            Where to make it.
        parameters : mapping
            By name, each parameter's range (low, high) or a mapping of its keys.
        targets : mapping or path, optional
            By name, each target's keys, such as `value` and `sd`; or a table of observations.
        progress : Progress, optional
            Hears what the study's methods are doing.
        exist_ok : bool
            Whether a study may be there already. Its runs are kept, and its study file is brought
            up to date. If that changes it, the old file is kept as study.toml.1, .2 and so on.
        **settings
            Any other key of the study file, such as `seed` or `waves`.

        Returns
        -------
        Study
        """
        path = Path(folder) / studyfile.FILE
        text = studyfile.compose({"parameters": parameters, "targets": targets, **settings})
        study = cls(folder, progress)
        problem = studyfile.parse(text, path).problem
        problem.inputs.refuse_if_empty()
        if not (exist_ok and path.is_file()):
            start_folder(path.parent, {studyfile.FILE: text})
            return study
        runs = history.with_earlier_values(problem, Store(path.parent).runs(outputs=False))
        check_parameters(problem, [run for run in runs if not run.dropped])
        if kept := studyfile.rewrite(path, text):
            study.progress.note(f"{path} has changed. The earlier version is now {kept.name}.")
        return study

    @classmethod
    def open(cls, folder: str | os.PathLike[str], *, progress: Progress | None = None) -> Self:
        """Open a study and check its study file. None of the study's own code is run.

        Parameters
        ----------
        folder : path
            The folder that holds study.toml.
        progress : Progress, optional
            Hears what the study's methods are doing.

        Returns
        -------
        Study
        """
        study = cls(folder, progress)
        study._workspace(lenient=True).store.runs(outputs=False)
        return study

    def _workspace(self, light: bool = False, lenient: bool = False) -> Workspace:
        moved = Path.cwd() != self._home  # a relative folder stays the one that was meant
        folder = self._home / self.folder if moved else self.folder
        # A light one is for `status`, which tells of what is stored.
        return Workspace(folder, self.progress, light, None if light else self._memory, lenient)

    @contextmanager
    def _writer(self) -> Iterator[Workspace]:
        workspace = self._workspace()
        with workspace.writing():
            yield workspace

    def run(
        self,
        simulator: Callable[..., Any] | None = None,
        waves: int | None = None,
        *,
        workers: int | None = None,
        executor: "Executor | None" = None,
    ) -> Status:
        """Run the simulator in waves. Called again, it resumes.

        Parameters
        ----------
        simulator : callable, optional
            From a dict of parameters to a dict of outputs. By default, the study file's. In a
            noisy study, it is given each run's seed if it has an argument named `seed`.
        waves : int, optional
            Run until the study has this many, the first design being wave 1. By default it stops
            at the verdict `converged`, at a misfit that runs cannot mend, or at ten waves. It
            always stops at the verdict `empty`.
        workers : int, optional
            How many runs go at once. By default, as the study file says.
        executor : concurrent.futures.Executor, optional
            Runs the simulator in place of local processes.

        Returns
        -------
        dict
            The study's `status`.
        """
        from hmwave.study.loop import run_waves

        check_count("waves", waves)
        check_count("workers", workers)
        with chdir("."):  # the simulator may leave this process in another folder
            while run_waves(self._workspace(), waves, simulator, workers, executor) == "edited":
                pass
        return self.status()

    def propose(self, n: int | None = None) -> "pd.DataFrame":
        """Choose the next runs, and store them as pending. While any are, it gives those again.

        Pending runs that the study file no longer allows are withdrawn and replaced.

        Parameters
        ----------
        n : int, optional
            How many; by default, the study's wave size.

        Returns
        -------
        DataFrame
            Each one's `run` id and parameters and, with `replicates`, its `seed`.
        """
        from hmwave.analyse.frames import proposals_frame
        from hmwave.study.proposing import make_up_for, pending_runs, propose, room_for

        check_count("n", n)
        started = time.perf_counter()
        with self._writer() as workspace, _scorebook(workspace) as scorebook:
            check_parameters(workspace.problem, workspace.runs)
            refuse_misreads(workspace)
            tell_reading(workspace)
            make_up_for(workspace, withdraw(workspace), lambda: scorebook.catch_up("last"))
            if runs := pending_runs(workspace):
                self.progress.note(f"{len(runs)} runs are still pending, so here they are again.")
            else:
                room_for(workspace, n or 1)  # a refusal comes before any fit is stored
                runs = propose(workspace, scorebook.catch_up("last"), n, started)
        return proposals_frame(workspace.problem, runs)

    def ingest(
        self,
        *tables: Source,
        fit: bool = True,
        replace: bool = False,
        as_run: bool = False,
        **reading: Any,
    ) -> int:
        """Add results. If any table is refused, nothing changes.

        Parameters
        ----------
        *tables : DataFrame, dict of columns, list of records, array, Dataset or path
            Each row has a run's outputs, with its `run` id or with parameters of its own. A series
            has a row for each run and point.
        fit : bool
            Whether to fit and score the wave now.
        replace : bool
            Whether another result for a finished run corrects it. The old one stays on record.
        as_run : bool
            Whether a row with a `run` id gives that run its parameters, as when a script rounded
            them before it ran. The old ones stay on record.
        **reading
            How to read a file: `transpose`, `decimal`, `encoding` and `sheet`; and `names`, the
            columns of a table that has no header, or a list of those with one for each such table.
            For series, also `index`, its column or columns; `date_format`; and `where`, by column
            what a row must hold to be read.

        Returns
        -------
        int
            How many runs were added, completed or corrected.
        """
        from hmwave.study.ingesting import ingest

        workspace = self._workspace()
        with workspace.store.in_turn(), workspace.writing():
            count = ingest(workspace, tables, reading_options(reading), replace, as_run, fit)
            if fit:
                with _scorebook(workspace) as scorebook:
                    scorebook.catch_up("verdict")
        return count

    def fit(self) -> Status:
        """Bring every wave's scores up to date with the runs and the study file.

        Returns
        -------
        dict
            The study's `status`.
        """
        with self._writer() as workspace, _scorebook(workspace) as scorebook:
            tell_reading(workspace)
            scorebook.catch_up("all")
        return self._presented(status(workspace))

    def retry(self, runs: Sequence[int] | None = None) -> list[int]:
        """Make failed or dropped runs pending again. What they gave stays on record.

        Parameters
        ----------
        runs : sequence of int, optional
            Their ids; by default, every failed run that the study file still allows.

        Returns
        -------
        list of int
            The ids that were made pending.
        """
        with self._writer() as workspace:
            return [run.id for run in curation.retry(workspace, runs)]

    def drop(self, runs: int | Iterable[int], reason: str | None = None) -> list[int]:
        """Set runs aside, so that nothing is learned from them. They stay in the store.

        Parameters
        ----------
        runs : int or iterable of int
            Their ids.
        reason : str, optional
            Why, for the record.

        Returns
        -------
        list of int
            The ids.
        """
        with self._writer() as workspace:
            return [run.id for run in curation.drop(workspace, runs, reason)]

    def restore(self, runs: int | Iterable[int]) -> list[int]:
        """Bring dropped runs back as they were.

        Parameters
        ----------
        runs : int or iterable of int
            Their ids.

        Returns
        -------
        list of int
            The ids.
        """
        with self._writer() as workspace:
            return [run.id for run in curation.restore(workspace, runs)]

    def status(self) -> Status:
        """Say where the study stands. It changes nothing, and works during a run.

        Returns
        -------
        dict
            What `hmwave status --json` prints: run counts, the verdict, scores and what is left.
        """
        return self._presented(status(self._workspace(light=True, lenient=True)))

    def timings(self) -> Timings:
        """Give the recorded times, as `plan` takes them.

        Returns
        -------
        Timings
            With the fields `run_seconds`, `choose_seconds` and `workers`.
        """
        return timings(self._workspace(light=True))

    def export(self, *, series: bool = False, superseded: bool = False) -> "pd.DataFrame":
        """List every run.

        Parameters
        ----------
        series : bool
            Whether to list the runs' whole series instead: `run`, `at`, and a column for each.
        superseded : bool
            Whether to list instead what runs held before they were corrected or made again.

        Returns
        -------
        DataFrame
            `run`, `wave`, `status`, the parameters, and every output that any run gave.
        """
        from hmwave.analyse.frames import runs_frame, series_frame

        workspace = self._workspace(lenient=True)
        runs = workspace.store.superseded() if superseded else workspace.every_run
        if not series:
            return runs_frame(workspace.problem, runs)
        if superseded:  # of a run that was corrected twice, the later record
            return series_frame(
                {
                    n: {r.id: r.unsaved[n] for r in runs if n in r.series}.items()
                    for n in _series_names(runs)
                }
            )
        return series_frame({n: workspace.grids(n) for n in _series_names(workspace.runs)})

    def __repr__(self) -> str:
        return f"Study({str(self.folder)!r})"


def _series_names(runs: list[Run]) -> list[str]:
    return sorted(set().union(*(run.series for run in runs)))


def current_fit(workspace: Workspace) -> "WaveFit":
    from hmwave.study.scorebook import Scorebook

    for warning in misreads(workspace):
        workspace.progress.warn(warning)
    return Scorebook(workspace).current()


@contextmanager
def _scorebook(workspace: Workspace) -> Iterator["Scorebook"]:
    """A writer's scorebook, with the local cores that the study may use."""
    from hmwave.study.parallel import fitting_pool
    from hmwave.study.scorebook import Scorebook

    with fitting_pool(workspace.problem.simulator.cores()):
        yield Scorebook(workspace)


def start_folder(folder: Path, files: Mapping[str, str]) -> None:
    """Write a new study's files, refusing to replace any."""
    for name in (studyfile.FILE, STORE_FILE, *files):
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} already exists. Open that study, or choose another folder. "
                "In Python, `exist_ok=True` brings it up to date."
            )
    make_folder(folder)
    for name in sorted(files, key=lambda name: name == studyfile.FILE):
        write_atomically(folder / name, files[name])


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make {folder}: {error.strerror}. Choose another folder."
        ) from None
