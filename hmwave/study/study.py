"""The wave manager."""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hmwave.errors import InputError
from hmwave.study import studyfile
from hmwave.study.progress import Progress
from hmwave.study.state import State
from hmwave.study.status import Timings, status, timings
from hmwave.study.store import FILE as STORE_FILE
from hmwave.tables import MAX_POINTS, ReadOptions, Source, write_atomically

# Methods import the statistics on use, so that `status` starts quickly.
if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd

    from hmwave.study.fit import Fit


def _count(name: str, value: int | None) -> None:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if value is not None and not (whole and 1 <= value <= MAX_POINTS):
        raise InputError(f"{name} must be a whole number from 1 to {MAX_POINTS:,}, not {value!r}.")


class Study:
    """A history match in a folder: its study.toml, and a store of its runs.

    Make one with `create` or `open`. The object holds nothing else, so it sees later changes to
    the folder. `progress` hears what the methods are doing.
    """

    def __init__(self, folder: str | os.PathLike[str], progress: Progress | None = None) -> None:
        self.folder = Path(folder)
        self.progress = progress or Progress()
        self._home = Path.cwd()

    @classmethod
    def create(
        cls,
        folder: str | os.PathLike[str],
        parameters: Mapping[str, Any],
        targets: Mapping[str, Any] | str | os.PathLike[str] | None = None,
        *,
        progress: Progress | None = None,
        **settings: Any,
    ) -> Self:
        """Write a new study.toml. Every argument but `folder` and `progress` is a key of it."""
        path = Path(folder) / studyfile.FILE
        text = studyfile.compose({"parameters": parameters, "targets": targets, **settings})
        studyfile.parse(text, path)
        start_folder(path.parent, {studyfile.FILE: text})
        return cls(folder, progress)

    @classmethod
    def open(cls, folder: str | os.PathLike[str], *, progress: Progress | None = None) -> Self:
        """Open a study and check its study file. None of the study's own code is run."""
        study = cls(folder, progress)
        study._state()
        return study

    def _state(self) -> State:
        moved = Path.cwd() != self._home  # a relative folder stays the one that was meant
        return State(self._home / self.folder if moved else self.folder, self.progress)

    def run(
        self,
        simulator: Callable[[dict[str, float]], Any] | None = None,
        waves: int | None = None,
        *,
        workers: int | None = None,
        executor: "Executor | None" = None,
    ) -> dict[str, Any]:
        """Run until the study has `waves` waves, and return its `status`. Called again, it resumes.

        Without `waves` it stops at the verdict `converged`, or at ten waves. It always stops at
        the verdict `empty`. The other arguments take the place of the study file's [simulator].
        """
        from hmwave.study.driver import run_waves

        _count("waves", waves)
        _count("workers", workers)
        state = self._state()
        run_waves(state, simulator, waves, workers, executor)
        return status(state)

    def propose(self, n: int | None = None) -> "pd.DataFrame":
        """The next runs' ids and parameters. While runs are pending, it gives those again."""
        from hmwave.study.frames import proposals_frame
        from hmwave.study.proposing import propose

        _count("n", n)
        state, started = self._state(), time.perf_counter()
        with state.writing():
            if runs := state.having("pending"):
                self.progress.note(f"{len(runs)} runs are still pending, so here they are again.")
            else:
                runs = propose(state, _catch_up(state), n, started)
        return proposals_frame(state.problem, runs)

    def ingest(self, *tables: Source, fit: bool = True, **reading: Any) -> int:
        """Add results, by `run` id or with parameters of their own. Returns how many were new.

        Each table is a DataFrame or a file. `reading` may set transpose, decimal, encoding and
        sheet. If any table is refused, nothing changes.
        """
        from hmwave.study.ingest import reconcile

        state = self._state()
        problem = state.problem
        with state.writing():
            intake = reconcile(
                tables,
                ReadOptions(**reading),
                problem.inputs,
                problem.output_names,
                problem.required_outputs,
                state.runs,
                wave=state.last_wave + 1,
                noisy=problem.emulator.noisy,
            )
            state.save(intake.runs)
            failed = sum(run.status == "failed" for run in intake.runs)
            self.progress.note(
                f"Added {len(intake.runs)} runs"
                + (f", of which {failed} failed" if failed else "")
                + (f"; {intake.repeated} were there already." if intake.repeated else ".")
            )
            for note in intake.notes:
                self.progress.warn(note)
            if fit:
                _catch_up(state)
        return len(intake.runs)

    def fit(self) -> dict[str, Any]:
        """Bring every wave's scores up to date with the runs and the study file; give `status`."""
        state = self._state()
        with state.writing():
            _catch_up(state)
        return status(state)

    def retry(self, runs: Sequence[int] | None = None) -> list[int]:
        """Make failed runs pending again, by default all of them. Returns their ids."""
        from hmwave.simulate.folder import forget

        state = self._state()
        with state.writing():
            chosen = state.having("failed") if runs is None else [state.run(i) for i in runs]
            for run in chosen:
                if run.status != "failed":
                    raise InputError(f"Run {run.id} is {run.status}. Only failed runs are retried.")
            for run in chosen:
                forget(state.folder, run.id)
            state.save(replace(r, status="pending", reason=None, seconds=None) for r in chosen)
        return [run.id for run in chosen]

    def status(self) -> dict[str, Any]:
        """Run counts, the verdict, each wave's scores and what is left. It changes nothing."""
        return status(self._state())

    def timings(self) -> Timings:
        """The recorded seconds of each run and of each choice, as `plan` takes them."""
        return timings(self._state())

    def check(self, points: Source, **reading: Any) -> "pd.DataFrame":
        """For each row: its implausibility and probability, whether it is NROY, and if not why."""
        from hmwave.study.queries import check

        return check(self._state(), points, ReadOptions(**reading))

    def predict(self, points: Source, **reading: Any) -> "pd.DataFrame":
        """For each row: every output's mean and sd."""
        from hmwave.study.queries import predict

        return predict(self._state(), points, ReadOptions(**reading))

    def sample(self, n: int = 1000) -> "pd.DataFrame":
        """`n` points, uniform over the NROY region on the parameters' own scales."""
        from hmwave.study.queries import sample

        _count("n", n)
        return sample(self._state(), n)

    def export(self) -> "pd.DataFrame":
        """Every run: id, wave, status, parameters and outputs."""
        from hmwave.study.frames import runs_frame

        state = self._state()
        return runs_frame(state.problem, state.runs)

    def diagnose(self) -> dict[str, Any]:
        """Checks of each output's emulators, with a verdict and a remedy."""
        from hmwave.study.diagnosis import diagnose
        from hmwave.study.fits import Fits

        fit = Fits(self._state()).current()
        self.progress.step("Checking the emulators")
        return diagnose(fit)

    def calibrate(self, n: int = 1000) -> "pd.DataFrame":
        """`n` posterior samples of the parameters. A summary and convergence are in `attrs`."""
        from hmwave.study.calibration import calibrate

        _count("n", n)
        return calibrate(self._state(), n)

    def density(
        self, output: str, over: str = "prior", above: float | Iterable[float] = ()
    ) -> "pd.DataFrame":
        """An output's density over the "prior", "nroy" or "posterior", with the emulator's band.

        Quantiles, and the chances of exceeding the values `above`, are in `attrs`.
        """
        from hmwave.study.density import density

        return density(self._state(), output, over, above)

    def __repr__(self) -> str:
        return f"Study({str(self.folder)!r})"


def _catch_up(state: State) -> "Fit | None":
    from hmwave.study.fits import Fits
    from hmwave.study.parallel import fitting_pool

    with fitting_pool(state.problem.simulator.workers) as map_jobs:
        return Fits(state, map_jobs).catch_up()


def start_folder(folder: Path, files: Mapping[str, str]) -> None:
    """Write a new study's files, refusing to replace any."""
    for name in (studyfile.FILE, STORE_FILE, *files):
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} already exists. Open that study, or choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make {folder}: {error.strerror}. Choose another folder."
        ) from None
    for name in sorted(files, key=lambda name: name == studyfile.FILE):
        write_atomically(folder / name, files[name])
