"""Spreading a batch out (Garbuno-Inigo et al. 4.7 to 4.9)."""

import numpy as np
from scipy.spatial.distance import cdist

from hmwave.design.protocol import Batch, Context, Ranking


def maximin(
    candidates: np.ndarray, earlier: np.ndarray, n: int, first: int | None = None
) -> np.ndarray:
    """Up to `n` of the candidates, each the furthest from the earlier runs and those before it."""
    gaps = cdist(candidates, earlier).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    for _ in range(min(n, len(candidates))):
        chosen.append(int(gaps.argmax()) if chosen or first is None else first)
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
        gaps[chosen[-1]] = -1
    return candidates[chosen]


def best_then_maximin(context: Context, scores: np.ndarray, n: int) -> Batch:
    """The best of the context's candidates, then maximin over those with `keep` of its score."""
    keep = context.problem.waves.keep
    best = scores.max()
    cutoff = keep * best
    notes = []
    wanted = min(n, len(scores))
    scoring = int((scores > 0).sum())
    passed = int((scores >= cutoff).sum())
    if scoring < wanted:
        cutoff = 0.0
        notes.append(
            f"Only {scoring} candidates score above 0, as the emulators are sure of the rest, so "
            'this wave falls back on maximin. criterion = "variance" does not have this limit.'
        )
    elif passed < wanted:
        cutoff = np.sort(scores)[-min(2 * n, scoring)]
        notes.append(
            f"Only {passed} candidates scored {keep:.0%} of the best, too few for {n} runs, "
            f"so keep was lowered to {cutoff / best:.2g} for this wave."
        )
    kept = scores >= cutoff
    points = maximin(
        context.candidates[kept], context.runnable.tried, n, first=int(scores[kept].argmax())
    )
    return Batch(points, Ranking(context.candidates, scores, float(cutoff)), tuple(notes))


class Maximin:
    """The space-filling baseline: maximin over all NROY candidates."""

    def choose(self, context: Context, n: int) -> Batch:
        return Batch(maximin(context.candidates, context.runnable.tried, n))
