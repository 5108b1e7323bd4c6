"""Keeping the waves' fits in step with the runs and the study file."""

from contextlib import suppress
from dataclasses import replace

from threadpoolctl import threadpool_limits

from hmwave.errors import InputError, StoreError
from hmwave.match.fitting import FEWEST_RUNS, Map
from hmwave.study.data import runs_key
from hmwave.study.fit import Fit
from hmwave.study.scoring import score
from hmwave.study.state import State
from hmwave.study.status import wave_entry
from hmwave.study.store import Scored


class Fits:
    """Loads a wave's fit, or makes it if there is none for the study file as it is now."""

    def __init__(self, state: State, map_jobs: Map = map) -> None:
        self._state, self._map = state, map_jobs
        self._last: tuple[str, Fit] | None = None
        self._sampled_at = 0

    def stored(self, wave: int) -> Fit | None:
        """The wave's fit as it was made, even if more of its runs have ended since."""
        state = self._state
        if self._last and self._last[1].wave == wave:
            return self._last[1]
        found = state.store.fit(wave)
        if found is None or found[0].problem_key != state.definition.key:
            return None
        with threadpool_limits(1), suppress(LookupError, TypeError, ValueError):  # can be rebuilt
            return Fit.decode(state, wave, found[1], found[2], found[0].scores)
        return None

    def at(self, wave: int, hurry: bool = False) -> Fit:
        """The fit to all runs that have ended, up to this wave.

        In a `hurry`, hyperparameters are sampled again only once the runs have grown by a tenth.
        """
        state, key = self._state, runs_key(self._state.runs, wave)
        if self._last and self._last[0] == key:
            if self._last[1].wave < wave:  # an asynchronous batch with no new result to go on
                self._last = key, replace(self._last[1], wave=wave)
                self._save(wave, self._last[1], key)
            return self._last[1]
        scored = self._valid_scores()
        kept = self.stored(wave) if wave in scored and scored[wave].runs_key == key else None
        if kept is None:
            earlier = sorted(w for w in scored if w < wave)
            previous = self.stored(earlier[-1]) if earlier else None
            done = len(state.having("done"))
            reuse = previous if hurry and done < 1.1 * self._sampled_at else None
            self._sampled_at = self._sampled_at if reuse else done
            with threadpool_limits(1):  # faster at these sizes, and the same on any machine
                kept = Fit.compute(state, wave, self._map, reuse)
                state.progress.step(f"Wave {wave}: scoring")
                kept.scores = score(kept, previous, [scored[w].scores for w in earlier])
            self._save(wave, kept, key)
        self._last = key, kept
        return kept

    def catch_up(self) -> Fit | None:
        """Score every wave that lacks a score, and give the fit to all runs, if there are any."""
        waves, scored = self._state.begun_waves, self._valid_scores()
        for wave in waves[:-1]:
            if wave not in scored:
                self.at(wave)
        return self.at(max(*waves, *scored, 0)) if waves else None

    def current(self) -> Fit:
        """The fit to all runs, for work that cannot do without emulators."""
        state = self._state
        if (done := len(state.having("done"))) < FEWEST_RUNS:
            raise InputError(
                f"The study has {done} finished runs, too few to emulate. Make some with "
                f"`hmwave run {state.folder}`, or with `hmwave propose` and `hmwave ingest`."
            )
        return self.at(max(*state.begun_waves, *self._valid_scores(), 0))

    def _valid_scores(self) -> dict[int, Scored]:
        key = self._state.definition.key
        return {w: one for w, one in self._state.store.scored().items() if one.problem_key == key}

    def _save(self, wave: int, fit: Fit, key: str) -> None:
        state, store = self._state, self._state.store
        record = (wave, Scored(state.definition.key, key, fit.scores), *fit.encode())
        if store.is_writing:
            store.save_fit(*record)
        else:  # a reader keeps its work if it can, but never waits for the writer or fails
            with suppress(StoreError), store.writing(wait=0):
                store.save_fit(*record)
        state.progress.wave(wave_entry(state, wave, fit.scores))
        for warning in fit.scores["warnings"]:
            state.progress.warn(warning)
