"""Which parameters matter: Sobol indices of the emulators' means."""

import numpy as np
from scipy.stats import qmc, sobol_indices

from hmwave.fit.model import FittedModel


def sensitivity_indices(
    fitted: FittedModel, d: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """First-order and total indices over a unit cube, each of shape (outputs, d)."""
    n = 1024 if d <= 10 else 512  # each parameter costs as many predictions again
    a, b = np.hsplit(qmc.Sobol(2 * d, rng=rng).random(n), 2)
    mixed = [np.where(np.arange(d) == axis, b, a) for axis in range(d)]
    values = np.array([fitted.predict(points, 1).mean.T for points in (a, b, *mixed)])
    centre = values[:2].mean(axis=(0, 2))
    spread = values[:2].std(axis=(0, 2))
    varies = spread > 1e-12 * np.abs(centre)
    first, total = np.zeros((2, len(centre), d))
    if d == 1:
        first[varies] = total[varies] = 1
    elif varies.any():
        values = (values[:, varies] - centre[varies, None]) / spread[varies, None]
        indices = sobol_indices(func={"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}, n=n)
        first[varies] = np.reshape(indices.first_order, (-1, d))
        total[varies] = np.reshape(indices.total_order, (-1, d))
    return np.clip(first, 0, 1), np.clip(total, 0, 1)
