"""Runs that are left out when a series or a grid is emulated for one answer."""

import numpy as np

from hmwave.advice.runs import run_list
from hmwave.emulate.coding import Coding
from hmwave.match.wave import WaveFit
from hmwave.progress import Progress
from hmwave.screen.outliers import wild_runs


def without_wild_runs(
    fit: WaveFit, output: str, rows: np.ndarray, y: np.ndarray, progress: Progress
) -> np.ndarray:
    """The wave's runs `rows`, less those whose `y` (rows, points) the others contradict grossly.

    The wave's own check of runs sees only what is observed, so a warning names these.
    """
    x = Coding(fit.problem.inputs.kinds)(fit.training.x[rows])
    wild = wild_runs(x, y)
    if wild:
        ids = [fit.training.runs[row].id for row in rows[wild]]
        progress.warn(
            f"The other runs contradict the {output!r} of {run_list(ids)}, so this answer leaves "
            "that out. Check it; `hmwave drop` sets a run aside."
        )
    return np.delete(rows, wild)
