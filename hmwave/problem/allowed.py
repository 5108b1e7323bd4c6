"""The part of the unit cube that constraints allow, however small it is."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from hmwave.problem.constraints import Constraint, Values
from hmwave.sampling.anneal import anneal
from hmwave.sampling.moves import Population, mix

_TRIED = 4000  # uniform points, which give each constraint its unit and find most allowed parts
_BY_REJECTION = 0.01  # the least share that is drawn so; a smaller one is annealed to
_POOL = 4000  # annealed points that later draws start from, which give the share to about 3%
_JUST_BROKEN = 0.01  # the energy of a tie, which breaks a strict inequality


class Allowed:
    """Of a cube of this `dimension`, whose points `values_of` turns into named values."""

    def __init__(
        self,
        constraints: Sequence[Constraint],
        values_of: Callable[[np.ndarray], Values],
        dimension: int,
    ) -> None:
        self.constraints = constraints
        self._values_of = values_of
        self._dimension = dimension

    def _judged(self, points: np.ndarray) -> np.ndarray:
        """Shape (2, m, constraints): whether each is broken, and by how much."""
        values = self._values_of(points)
        each = [
            [np.broadcast_to(part, len(points)) for part in c.judge(values)]
            for c in self.constraints
        ]
        return np.transpose(each, (1, 2, 0))

    def broken(self, points: np.ndarray) -> np.ndarray:
        """Whether each point breaks each constraint, (m, constraints)."""
        return self._judged(points)[0] > 0

    @cached_property
    def _tried(self) -> np.ndarray:
        return np.random.default_rng(0).random((_TRIED, self._dimension))

    @cached_property
    def _units(self) -> np.ndarray:
        excess = np.ma.masked_invalid(self._judged(self._tried)[1])
        return np.ma.median(np.abs(excess), axis=0).filled(1.0) + 1e-150

    def _energy(self, points: np.ndarray, _limits: np.ndarray | None = None) -> np.ndarray:
        broken, excess = self._judged(points)
        sizes = np.nan_to_num(excess / self._units, nan=1e3).clip(0, 1e3)
        return (broken * (sizes + _JUST_BROKEN * (sizes == 0))).sum(axis=1)

    @property
    def exists(self) -> bool:
        """Whether a quick search finds an allowed point."""
        start = Population(self._tried.copy(), self._energy(self._tried))
        return (
            not start.energies.all()
            or anneal(self._energy, start, 200, np.random.default_rng(0), sweeps=4).reached
        )

    def culprits(self) -> list[Constraint]:
        """If no point `exists`: constraints that leave none, though any fewer of them would."""
        needed = list(self.constraints)
        for constraint in self.constraints:
            others = [other for other in needed if other is not constraint]
            if others and not Allowed(others, self._values_of, self._dimension).exists:
                needed = others
        return needed

    @cached_property
    def _measured(self) -> tuple[float, np.ndarray | None]:
        """The share of the cube, and points from it if rejection would be too slow."""
        rng = np.random.default_rng(0)
        if (self._energy(self._tried) == 0).mean() >= _BY_REJECTION:
            hits = [~self.broken(rng.random(self._tried.shape)).any(axis=1) for _ in range(100)]
            return float(np.mean(hits)), None
        from hmwave.sampling.region import sample_region

        found = sample_region(self._energy, [(0, 1)] * self._dimension, _POOL, rng)
        return found.fraction, found.points

    @property
    def share(self) -> float:
        return self._measured[0]

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` uniform points."""
        share, pool = self._measured
        if pool is not None:
            population = Population(
                pool[rng.integers(len(pool), size=max(n, 200))], np.zeros(max(n, 200))
            )
            mix(self._energy, population, np.inf, 2 + self._dimension // 2, rng)
            return population.points[:n]
        points = np.empty((0, self._dimension))
        while len(points) < n:
            more = rng.random((min(int((n - len(points) + 20) / share), 200_000), self._dimension))
            points = np.vstack([points, more[~self.broken(more).any(axis=1)]])
        return points[:n]
