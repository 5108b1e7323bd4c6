"""Keeping the waves' fits and scores in step with the runs and the study file."""

from contextlib import suppress
from dataclasses import replace

from threadpoolctl import threadpool_limits

from hmwave.advice.wording import more_runs
from hmwave.analyse.scoring import score
from hmwave.design.runnable import Runnable
from hmwave.errors import InputError
from hmwave.match.fitting import FEWEST_RUNS, Map
from hmwave.match.wave import WaveFit
from hmwave.problem.run import Run
from hmwave.study.proposing import runnable_settings
from hmwave.study.status import wave_entry
from hmwave.study.store import Scored, StoredFit
from hmwave.study.workspace import Workspace


class Scorebook:
    """Loads a wave's fit, or makes it if there is none for the study file as it is now."""

    def __init__(self, workspace: Workspace, map_jobs: Map = map) -> None:
        self._workspace, self._map = workspace, map_jobs
        self._last: tuple[str, WaveFit] | None = None
        self._learned_from = 0

    def _runs(self, wave: int) -> list[Run]:
        return [run for run in self._workspace.runs if run.wave <= wave]

    def stored(self, wave: int) -> WaveFit | None:
        """The wave's fit as it was made, even if more of its runs have ended since."""
        if self._last and self._last[1].wave == wave:
            return self._last[1]
        if stored := self._workspace.stored_fit(wave):
            definition, runs = self._workspace.definition, self._runs(wave)
            with threadpool_limits(1), suppress(LookupError, TypeError, ValueError):  # rebuildable
                fit = WaveFit.decode(definition, runs, wave, stored.emulators, stored.points)
                return replace(fit, scores=stored.scored.scores)
        return None

    def at(self, wave: int, hurry: bool = False, any_scores: bool = False) -> WaveFit:
        """The fit to all runs that have ended, up to this wave.

        In a `hurry`, the emulators learn afresh only once the runs have grown by a tenth. With
        `any_scores`, a stored fit is not scored again though the rules have changed.
        """
        workspace, digest = self._workspace, self._workspace.runs_digest(wave)
        if self._last and self._last[0] == digest:
            if self._last[1].wave < wave:  # an asynchronous batch with no new result to go on
                self._last = digest, replace(self._last[1], wave=wave)
                self._save(*self._last)
            return self._last[1]
        scored = workspace.scored()
        fit = self.stored(wave) if wave in scored and scored[wave].runs_digest == digest else None
        if fit and any_scores:
            return fit
        if fit is None or fit.scores.get("rules") != workspace.definition.rules:
            earlier = sorted(w for w in scored if w < wave)
            previous = self.stored(earlier[-1]) if earlier else None
            with threadpool_limits(1):  # faster at these sizes, and the same on any machine
                fit = fit or self._compute(wave, previous if hurry else None)
                workspace.progress.step(f"Wave {wave}: scoring")
                before = [scored[w].scores for w in earlier]
                fit.scores = score(fit, previous, before, self._left_to_run(wave))
            self._save(digest, fit)
        self._last = digest, fit
        return fit

    def _compute(self, wave: int, reusable: WaveFit | None) -> WaveFit:
        workspace, done = self._workspace, len(self._workspace.having("done"))
        reuse = reusable if done < 1.1 * self._learned_from else None
        self._learned_from = self._learned_from if reuse else done
        definition, runs = workspace.definition, self._runs(wave)
        return WaveFit.compute(definition, runs, wave, workspace.progress, self._map, reuse)

    def _left_to_run(self, wave: int) -> Runnable:
        ended = [run for run in self._runs(wave) if run.status != "pending"]
        try:
            return runnable_settings(self._workspace, ended)
        except InputError:  # a study can be read without its simulator's table
            return Runnable(self._workspace.definition, ended, None)

    def catch_up(self) -> WaveFit | None:
        """Score every wave that lacks a score, and give the fit to all runs, if there are any."""
        waves, scored = self._workspace.begun_waves, self._workspace.scored()
        for wave in waves[:-1]:
            if wave not in scored:
                self.at(wave)
        return self.at(max(*waves, *scored, 0)) if waves else None

    def current(self) -> WaveFit:
        """The fit to all runs, for work that cannot do without emulators."""
        workspace = self._workspace
        if (done := len(workspace.having("done"))) < FEWEST_RUNS:
            raise InputError(
                f"The study has {done} finished runs, too few to emulate. Make some "
                f"{more_runs(workspace.definition)}."
            )
        return self.at(max(*workspace.begun_waves, *workspace.scored(), 0), any_scores=True)

    def _save(self, digest: str, fit: WaveFit) -> None:
        workspace = self._workspace
        scored = Scored(workspace.definition.digest, digest, fit.scores)
        workspace.save_fit(fit.wave, StoredFit(scored, *fit.encode()))
        workspace.progress.wave(wave_entry(workspace, fit.wave, fit.scores))
        for warning in fit.scores["warnings"]:
            workspace.progress.warn(warning)
