"""How many times each setting is run, and with which seeds."""

from collections.abc import Iterable, Iterator

import numpy as np

from hmwave.problem.problem import Problem
from hmwave.problem.run import Run

_MOST_AT_FIRST = 3  # replicates in an `auto` first design: more would leave gaps in the box
_SETTINGS_A_PARAMETER = 20  # that such a design keeps: twice what an exact simulator needs
_SEEDS = 900_000_000  # Marsaglia's generator, as in LAMMPS, takes none above this


def each_setting(problem: Problem, n: int, first_design: bool) -> int:
    """The runs to make at each setting of a batch of `n`. Under `auto` the criterion adds more."""
    replicates = problem.waves.replicates
    if replicates != "auto":
        return replicates or 1
    spare = n // (_SETTINGS_A_PARAMETER * problem.inputs.dimension)
    return int(np.clip(spare, 1, _MOST_AT_FIRST)) if first_design else 1


def seeds(problem: Problem, ids: Iterable[int], earlier: Iterable[Run]) -> Iterator[int | None]:
    """For a noisy simulator's runs: from the study's seed and the id, and no two alike."""
    used = {run.seed for run in earlier}
    for run_id in ids:
        seed = int(np.random.SeedSequence([problem.seed, run_id]).generate_state(1)[0]) % _SEEDS
        while seed in used or not seed:
            seed = (seed + 1) % _SEEDS
        used.add(seed)
        yield seed if problem.emulator.noisy else None
