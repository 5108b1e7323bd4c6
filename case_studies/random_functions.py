"""Random test functions drawn from a Gaussian-process prior (Garbuno-Inigo et al., Appendix C)."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

SIGNAL_SD = 10.0


class RandomFunction:
    """The interpolant of one draw from a Matérn 5/2 process at 100·d points of the unit cube.

    Length scales are uniform on (0, 2), and the target is the draw's 95th percentile. The paper
    states neither the Matérn's order nor the target's sd, which here is 1% of the signal's.
    `parameters`, `targets` and `simulate` are as `hmwave.Study` takes them.
    """

    def __init__(self, dimensions: int, seed: int) -> None:
        rng = np.random.default_rng([dimensions, seed])
        self.points = rng.random((100 * dimensions, dimensions))
        self.lengths = rng.uniform(0, 2, dimensions)
        jitter = 1e-10 * np.eye(len(self.points))
        root = cholesky(self._correlation(self.points) + jitter, lower=True)
        normal = SIGNAL_SD * rng.standard_normal(len(self.points))
        self.values = root @ normal
        self._weights = solve_triangular(root.T, normal)
        self.parameters = {f"x{i + 1}": (0.0, 1.0) for i in range(dimensions)}
        self.targets = {
            "y": {"value": float(np.percentile(self.values, 95)), "sd": SIGNAL_SD / 100}
        }

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The function at the rows of an (n, d) array."""
        blocks = np.array_split(x, len(x) // 256 + 1)
        return np.concatenate([self._correlation(block) @ self._weights for block in blocks])

    def simulate(self, point: dict[str, float]) -> dict[str, float]:
        return {"y": float(self(np.array([[point[name] for name in self.parameters]]))[0])}

    def _correlation(self, x: np.ndarray) -> np.ndarray:
        r = np.sqrt(5) * cdist(x / self.lengths, self.points / self.lengths)
        return (1 + r + r**2 / 3) * np.exp(-r)
