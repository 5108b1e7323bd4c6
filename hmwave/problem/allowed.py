"""The part of the unit cube that constraints allow, however small it is.

Nothing is sampled, and no sampler is imported, until a point or the volume is asked for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.constraints import Constraint, Values

_PILOT = 4000  # uniform points, which give each constraint its unit and find most allowed parts
_LEAST_SHARE = 0.01  # of the cube that is drawn by rejection; a smaller one is annealed to
_POOL = 4000  # annealed points that later draws start from, which give the share to about 3%
_CHAINS = 200  # fewer give the moves too few directions
_MOST_AT_ONCE = 200_000  # points, which bounds the memory
_TIE = 0.01  # the energy of a tie, which breaks a strict inequality
_LEAST = 1e-9  # added to each excess, or a search of a < b < a would near zero without end
_WORST = 1e3  # the most energy from one constraint, which is also that of an undefined side
_BINDING = 0.01  # a constraint binds if it is broken this often, relative to the most broken one
_FEW = 5  # suspects: each costs a search to clear, so more than these are all named


@dataclass(frozen=True)
class Allowed:
    """What `constraints` allow of a cube, whose points `values_of` turns into named values."""

    constraints: Sequence[Constraint]
    values_of: Callable[[np.ndarray], Values]
    dimension: int

    def _judged(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each point breaks each constraint, and by how much, both (m, constraints)."""
        values = self.values_of(points)
        broken = np.empty((len(self.constraints), len(points)), dtype=bool)
        excess = np.empty(broken.shape)
        for row, constraint in enumerate(self.constraints):
            broken[row], excess[row] = constraint.judge(values)
        return broken.T, excess.T

    def broken(self, points: np.ndarray) -> np.ndarray:
        """Whether each point breaks each constraint, (m, constraints)."""
        return self._judged(points)[0]

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.broken(points).sum(axis=1) == 0

    @cached_property
    def _pilot(self) -> np.ndarray:
        return np.random.default_rng(0).random((_PILOT, self.dimension))

    @cached_property
    def _units(self) -> np.ndarray:
        """The typical size of each constraint's excess, which makes them comparable."""
        excess = np.ma.masked_invalid(self._judged(self._pilot)[1])
        return np.ma.median(np.abs(excess), axis=0).filled(1.0) + 1e-150

    def _energy(self, points: np.ndarray, _limits: np.ndarray | None = None) -> np.ndarray:
        """The summed excesses of the broken constraints, which is zero where none is broken."""
        broken, excess = self._judged(points)
        sizes = np.fmin(excess / self._units, _WORST)
        return np.where(sizes > 0, sizes + _LEAST, _TIE).sum(axis=1, where=broken)

    @cached_property
    def _suspects(self) -> list[Constraint]:
        """The constraints that stop a search for an allowed point; none if it finds one.

        The search ends around the least energy. The share of its points that break a constraint
        is then that constraint's Lagrange multiplier, which is zero unless it binds.
        """
        from hmwave.sampling.anneal import anneal
        from hmwave.sampling.moves import Population

        if self.contains(self._pilot).any():
            return []
        start = Population(self._pilot.copy(), self._energy(self._pilot))
        search = anneal(self._energy, start, _CHAINS, np.random.default_rng(0), sweeps=4)
        shares = self.broken(search.population.points).mean(axis=0)
        return list(compress(self.constraints, shares > _BINDING * shares.max()))

    def _contradict(self, constraints: list[Constraint]) -> bool:
        """Whether these leave no point, given that all of the constraints leave none."""
        fewer = replace(self, constraints=constraints)
        return fewer == self or bool(constraints and fewer._suspects)

    def refuse_if_empty(self) -> None:
        """Raise an error that names the culprits, if the constraints allow no point."""
        if not self._suspects:
            return
        culprits = self._suspects if self._contradict(self._suspects) else list(self.constraints)
        if len(culprits) <= _FEW:
            for suspect in culprits:
                others = [other for other in culprits if other is not suspect]
                if self._contradict(others):
                    culprits = others
        named = " together with ".join(repr(culprit.text) for culprit in culprits)
        raise InputError(
            f"constraints: no setting in the ranges meets {named}. Correct that in the study "
            "file, or widen the ranges."
        )

    @cached_property
    def _measured(self) -> tuple[float, np.ndarray | None]:
        """The share of the cube, and a pool of points from it if rejection would be too slow."""
        from hmwave.sampling.region import sample_region

        self.refuse_if_empty()
        rng = np.random.default_rng(0)
        if self.contains(self._pilot).mean() >= _LEAST_SHARE:
            # A hundred pilots give the least share to 2%.
            hits = [self.contains(rng.random(self._pilot.shape)) for _ in range(100)]
            return float(np.mean(hits)), None
        found = sample_region(self._energy, [(0, 1)] * self.dimension, _POOL, rng)
        return found.fraction, found.points

    @property
    def share(self) -> float:
        return self._measured[0]

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `n` uniform points, by rejection or by moving points of the pool."""
        from hmwave.sampling.moves import Population, mix

        share, pool = self._measured
        if pool is not None:
            points = rng.choice(pool, max(n, _CHAINS))
            population = Population(points, np.zeros(len(points)))
            mix(self._energy, population, np.inf, 2 + self.dimension // 2, rng)
            return population.points[:n]
        points = np.empty((0, self.dimension))
        while len(points) < n:
            needed = int((n - len(points) + 20) / share)  # the spare ones often save a round
            more = rng.random((min(needed, _MOST_AT_ONCE), self.dimension))
            points = np.vstack([points, more[self.contains(more)]])
        return points[:n]
