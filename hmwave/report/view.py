"""One reading of a study, which all the plots and sections of a report share."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from hmwave.errors import EmptyRegionError, InputError, StoreError, suggest
from hmwave.match.fitting import FEWEST_RUNS
from hmwave.report.window import Window
from hmwave.study.data import Data, matching
from hmwave.study.diagnosis import diagnose
from hmwave.study.fit import Fit
from hmwave.study.fits import Fits
from hmwave.study.status import status
from hmwave.study.store import Scored, Store
from hmwave.study.study import Study


class _Remembering(Store):
    """Holds on to new fits even if they cannot be saved, as in a read-only or busy study."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._fits: dict[int, tuple[Scored, dict[str, Any], bytes]] = {}

    @property
    def is_writing(self) -> bool:
        return True

    def save_fit(self, wave: int, scored: Scored, emulators: dict[str, Any], points: bytes) -> None:
        self._fits[wave] = scored, emulators, points
        with suppress(StoreError), self.writing(wait=0):
            super().save_fit(wave, scored, emulators, points)

    def fit(self, wave: int) -> tuple[Scored, dict[str, Any], bytes] | None:
        return self._fits.get(wave) or super().fit(wave)

    def scored(self) -> dict[int, Scored]:
        return super().scored() | {wave: kept[0] for wave, kept in self._fits.items()}


class View:
    """A study's runs, with its fit, status and diagnosis, each worked out once and on demand."""

    def __init__(self, study: Study) -> None:
        self.study, self.state = study, study._state()
        self.state.store = _Remembering(self.state.folder)
        self.problem = self.state.problem

    @classmethod
    def of(cls, study: "Study | Self") -> Self:
        if isinstance(study, cls):
            return study
        if not isinstance(study, Study):
            raise InputError(
                f"A plot takes a Study, not {type(study).__name__}. Use hmwave.Study.open(folder)."
            )
        return cls(study)

    @property
    def emulated(self) -> bool:
        """Whether enough runs are done for there to be a `fit`."""
        return len(self.state.having("done")) >= FEWEST_RUNS

    @cached_property
    def data(self) -> Data:
        return Data.of(self.problem, self.state.runs)

    @cached_property
    def run_waves(self) -> np.ndarray:
        """The wave of each run in `data`."""
        return np.array([run.wave for run in self.data.runs], dtype=int)

    @cached_property
    def matches(self) -> np.ndarray:
        """Whether each run in `data` meets every target."""
        met = matching(self.problem, self.data.runs)
        return met.sum(axis=1) == max(met.shape[1], 1)

    @cached_property
    def fit(self) -> Fit:
        """The fit to all runs, with every wave scored for the study file as it is now."""
        fits = Fits(self.state)
        if self.emulated:
            fits.catch_up()
        return fits.current()

    @cached_property
    def status(self) -> dict[str, Any]:
        if self.emulated:
            _ = self.fit
        return status(self.state)

    @cached_property
    def diagnosis(self) -> dict[str, Any]:
        return diagnose(self.fit)

    @property
    def has_region(self) -> bool:
        return bool(self.problem.targets) and self.emulated and self.fit.sample.found

    def windows(self, shown: Sequence[int]) -> list[Window]:
        """Views of some axes, which close in on the region if there is one."""
        space = self.problem.inputs
        if self.has_region:
            return [Window.around(space, place, self.fit.sample.points) for place in shown]
        return [Window.whole(space, place) for place in shown]

    def need_runs(self, plot: str) -> None:
        if not self.data.runs:
            raise InputError(f"`{plot}` needs a finished run. Next: {self.status['next']}")

    def need_region(self, plot: str) -> None:
        self.state.need_targets(plot)
        if not self.fit.sample.found:
            raise EmptyRegionError(
                f"`{plot}` needs a region, and none is left. {self.fit.scores['empty']['message']}"
            )

    def rng(self) -> np.random.Generator:
        """A fresh stream, so that a plot is the same whatever was drawn before it."""
        return np.random.default_rng(self.problem.seed)


def places(chosen: str | Sequence[str], known: Sequence[str], kind: str) -> list[int]:
    """Where the names that a user chose stand among the `known` ones."""
    names = [chosen] if isinstance(chosen, str) else list(dict.fromkeys(chosen))
    if not names:
        raise InputError(f"Name at least one {kind}, or leave the argument out.")
    for name in names:
        if name not in known:
            raise InputError(f"The study has no {kind} {name!r}.{suggest(str(name), known)}")
    return [known.index(name) for name in names]
