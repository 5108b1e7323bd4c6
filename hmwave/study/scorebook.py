"""Keeping the waves' fits and scores in step with the runs and the study file."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Literal

from hmwave.advice.grids import reach
from hmwave.advice.wording import more_runs
from hmwave.analyse.default import judge_default
from hmwave.analyse.scoring import score
from hmwave.cores import one_blas_thread
from hmwave.design.runnable import Runnable
from hmwave.errors import InputError
from hmwave.fit.levels import FEWEST_RUNS
from hmwave.match import building
from hmwave.match.building import Encoded
from hmwave.match.wave import WaveFit
from hmwave.problem.run import Run
from hmwave.progress import working_on
from hmwave.schema import GridFit
from hmwave.study.matches import Standings
from hmwave.study.proposing import runnable_settings
from hmwave.study.status import wave_entry
from hmwave.study.store import Scored, StoredFit
from hmwave.study.unusable import refuse_unusable
from hmwave.study.workspace import Workspace

_GROWTH = 1.1  # the factor on the runs that changes hyperparameters enough to learn them again

Extent = Literal["all", "verdict", "last"]
"""What is fitted again after an edit: every wave, those that the verdict needs, or the last."""


def _needs_history(fit: WaveFit, extent: Extent) -> bool:
    """Only the wave before can confirm that a region is empty, or known well enough."""
    if not fit.definition.goal.has_region:
        return False
    expected = fit.scores.get("expected_within_nth", fit.scores.get("expected_matches", 0))
    return not fit.sample.found or (extent == "verdict" and expected > 0.5)


class Scorebook:
    """Loads a wave's fit, or makes it if there is none for the study file as it is now.

    Whether a new fit is stored is for the workspace to say: only a writer's is.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._latest: WaveFit | None = None  # the fit that was last given, which is costly to load
        self._latest_runs = ""  # the digest of its runs
        self._learned_from = 0
        self._untold: WaveFit | None = None  # a new fit, of which the user has yet to hear

    def _runs(self, wave: int) -> list[Run]:
        return [run for run in self._workspace.runs if run.wave <= wave]

    def stored(self, wave: int) -> WaveFit | None:
        """The wave's fit as it was made, even if more of its runs have ended since."""
        if self._latest and self._latest.wave == wave:
            return self._latest
        if stored := self._workspace.stored_fit(wave):
            definition = self._workspace.definition
            runs = self._runs(wave)
            # A fit that cannot be decoded is no loss, as it is made again from the runs.
            with one_blas_thread(), suppress(LookupError, TypeError, ValueError):
                encoded = Encoded(stored.emulators, stored.points)
                fit = building.decode(definition, runs, wave, self._workspace.grids, encoded)
                return replace(fit, scores=stored.scored.scores)
        return None

    def at(self, wave: int, hurry: bool = False, any_scores: bool = False) -> WaveFit:
        """The fit to all runs that have ended, up to this wave.

        In a `hurry`, the emulators learn afresh only once the runs have grown by a tenth. With
        `any_scores`, a stored fit is not scored again though the rules have changed.
        """
        fit = self._quietly_at(wave, hurry, any_scores)
        self._tell()
        return fit

    def _quietly_at(self, wave: int, hurry: bool = False, any_scores: bool = False) -> WaveFit:
        workspace = self._workspace
        digest = workspace.runs_digest(wave)
        if self._latest and self._latest_runs == digest:
            if self._latest.wave < wave:  # an asynchronous batch with no new result to go on
                self._latest = replace(self._latest, wave=wave)
                self._save(digest, self._latest)
            return self._latest
        scored = workspace.scored()
        fit = self.stored(wave) if wave in scored and scored[wave].runs_digest == digest else None
        if fit and any_scores:
            return fit
        if fit and workspace.problem.has_series and "misfit" not in fit.scores:
            fit = None  # an earlier release's, which knew no closest fit
        earlier = self._history(wave, scored)
        rules = workspace.definition.rules
        if fit is None or fit.scores.get("rules") != rules or self._is_behind(wave):
            previous = self.stored(earlier[-1]) if earlier else None
            with one_blas_thread():
                fit = fit or self._compute(wave, previous, hurry)
                with working_on(workspace.progress, f"Wave {wave}: scoring"):
                    before = [scored[w].scores for w in earlier]
                    fit.scores = score(fit, previous, before, self._left_to_run(wave))
            fit.scores["history"] = len(earlier)
            self._save(digest, fit)
        elif workspace.store.is_writing and workspace.definition.lacks_verdict_on_default(
            fit.scores
        ):
            fit.scores["default"] = judge_default(fit)
            self._save(digest, fit)
        self._latest = fit
        self._latest_runs = digest
        return fit

    def _history(self, wave: int, scored: Collection[int]) -> list[int]:
        """The scored waves before this one, back to the last that an edit has left out of date."""
        stale = self._workspace.store.scored().keys() - set(scored)
        since = max((w for w in stale if w < wave), default=0)
        return sorted(w for w in scored if since < w < wave)

    def _start(self, wave: int) -> Encoded | None:
        """The stored fit to start from: the wave's own if its runs are the same, or the one before.

        It is never a reader's, so no fit depends on the questions that were asked before it.
        """
        store = self._workspace.store
        key = self._workspace.definition.digest
        stored = store.scored(key)
        own = wave in stored and stored[wave].runs_digest == self._workspace.runs_digest(wave)
        fit = store.fit(wave if own else max((w for w in stored if w < wave), default=0), key)
        return Encoded(fit.emulators, fit.points) if fit else None

    def _compute(self, wave: int, previous: WaveFit | None, hurry: bool) -> WaveFit:
        workspace = self._workspace
        refuse_unusable(workspace)
        done = len(workspace.having("done"))
        hurry = hurry and previous is not None and done < _GROWTH * self._learned_from
        if not hurry:
            self._learned_from = done

        def on_reach(grid: GridFit) -> None:
            if not workspace.problem.grids[grid["output"]].is_estimated:
                workspace.progress.note(f"Wave {wave}: {reach(grid)}")

        given = workspace.definition, self._runs(wave), wave, workspace.grids, workspace.progress
        return building.compute(*given, self._start(wave), hurry, previous, on_reach)

    def _left_to_run(self, wave: int) -> Runnable:
        ended = [run for run in self._runs(wave) if run.status != "pending"]
        try:
            return runnable_settings(self._workspace, ended)
        except InputError:  # a study can be read without its simulator's table
            return Runnable(self._workspace.definition, ended, None)

    def catch_up(self, extent: Extent = "all") -> WaveFit | None:
        """The fit to all runs, if there are any. Waves that never had a score get one first."""
        workspace = self._workspace
        if not (waves := workspace.begun_waves):
            return None
        scored = workspace.scored()
        ever_scored = workspace.store.scored()
        last = max([*waves, *scored])
        for wave in waves[:-1]:
            if extent == "all":
                if wave not in scored or self._is_behind(wave):
                    self.at(wave)
            elif wave not in ever_scored:
                self.at(wave)
        if extent == "all" and self._is_behind(last):
            self._latest = None
        fit = self._quietly_at(last)
        before = max((wave for wave in waves if wave < last), default=0)
        if before and before not in workspace.scored() and _needs_history(fit, extent):
            self._untold = None  # its verdict may change once the wave before is known
            self.at(before)
            return self.at(last)
        self._tell()
        return fit

    def _is_behind(self, wave: int) -> bool:
        """Whether a wave was scored while some of those before it were out of date."""
        scored = self._workspace.scored()
        known = len(self._history(wave, scored))
        return wave in scored and scored[wave].scores.get("history", known) < known

    def current(self) -> WaveFit:
        """The fit to all runs, for work that cannot do without emulators."""
        workspace = self._workspace
        if (done := len(workspace.having("done"))) < FEWEST_RUNS:
            raise InputError(
                f"The study has {done} finished runs, too few to emulate. Make some "
                f"{more_runs(workspace.definition)}."
            )
        return self.at(max([*workspace.begun_waves, *workspace.scored()]), any_scores=True)

    def _save(self, digest: str, fit: WaveFit) -> None:
        workspace = self._workspace
        scored = Scored(workspace.definition.digest, digest, fit.scores)
        workspace.save_fit(fit.wave, StoredFit(scored, *building.encode(fit)))
        self._untold = fit

    def _tell(self) -> None:
        """Give the line and the warnings of any new fit."""
        workspace = self._workspace
        fit = self._untold
        if not fit:
            return
        self._untold = None
        standings = Standings(workspace, fit.scores)
        workspace.progress.wave(wave_entry(workspace, fit.wave, fit.scores, standings))
        for warning in fit.scores["warnings"]:
            workspace.progress.warn(warning)
