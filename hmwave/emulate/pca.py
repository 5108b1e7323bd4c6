"""A principal-component basis for many outputs (Sürer et al. §2.4)."""

from dataclasses import dataclass

import numpy as np

FEWEST_OUTPUTS = 20  # with fewer, one emulator an output costs little and is more accurate
MOST_COMPONENTS = 24  # each costs an emulator, and later ones are seldom predictable
_MOST_ALONE = 200  # outputs, beyond which one emulator each would take hours a wave


@dataclass(frozen=True)
class Basis:
    """outputs ≈ offset + scores @ vectors, with an error of variance `residual`."""

    scores: np.ndarray
    vectors: np.ndarray
    offset: np.ndarray
    residual: np.ndarray

    def latent_tolerance(self, tolerance: np.ndarray) -> np.ndarray:
        """The error (..., q) of each score that keeps every output within its own (..., c)."""
        return np.stack([(tolerance / (np.abs(v) + 1e-150)).min(axis=-1) for v in self.vectors], -1)


def basis_of(y: np.ndarray, count: int) -> Basis:
    """`count` principal components of several outputs, or a single output as it is."""
    if y.shape[1] > 1:
        return principal_basis(y, count)
    return Basis(y, np.ones((1, 1)), np.zeros(1), np.zeros(1))


def principal_basis(y: np.ndarray, count: int) -> Basis:
    """The first `count` components of the standardised outputs `y` (runs, outputs)."""
    from sklearn.decomposition import PCA

    offset = y.mean(axis=0)
    scale = y.std(axis=0)
    varies = scale > 1e-14 * np.abs(offset)
    standard = np.where(varies, (y - offset) / np.where(varies, scale, 1), 0)
    pca = PCA(count, svd_solver="full")
    scores = pca.fit_transform(standard)
    vectors = pca.components_ * scale
    # The basis was fitted to these runs, so a new run leaves more unexplained than they do.
    optimism = (len(y) / max(len(y) - count - 1, 1)) ** 2
    residual = optimism * ((y - offset - scores @ vectors) ** 2).mean(axis=0)
    return Basis(scores, vectors, offset, residual + (1e-12 * offset) ** 2 + 1e-200)


def component_count(y: np.ndarray, tolerance: np.ndarray, setting: str) -> int | None:
    """The fewest components that leave every output an error below its `tolerance`.

    None means that the outputs are better emulated one by one, unless the study file's `setting`
    forces a basis.
    """
    runs, outputs = y.shape
    forced = setting == "pca"
    spread = y.std(axis=0)
    if (
        setting == "none"
        or outputs < (2 if forced else FEWEST_OUTPUTS)
        or not np.ptp(y, axis=0).any()
    ):
        return None
    most = max(1, min(MOST_COMPONENTS, runs // 2, outputs if forced else outputs // 3))
    basis = principal_basis(y, most)
    explained = np.cumsum(basis.scores.var(axis=0)[:, None] * basis.vectors**2, axis=0)
    left = np.maximum(spread**2 - explained, 0)
    enough = (left <= np.maximum(tolerance, 1e-4 * spread) ** 2 + basis.residual * 1e-6).all(axis=1)
    if enough.any():
        return int(enough.argmax()) + 1
    # This many outputs are slow one by one, and their emulators would err together unawares.
    good = outputs > 2 * MOST_COMPONENTS and np.median(left[-1] / (spread**2 + 1e-300)) < 0.01
    return most if forced or good or outputs > _MOST_ALONE else None
