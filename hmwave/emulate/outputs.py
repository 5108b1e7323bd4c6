"""Emulating several outputs through a linear basis of independent emulators."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from hmwave.emulate.emulator import Emulator
from hmwave.emulate.protocol import Mixture, Noise


@dataclass(frozen=True, eq=False)
class OutputModel:
    """outputs = offset + latent @ basis + an independent error of variance `residual`.

    One output emulated directly has the basis [[1]]. With principal components, the basis
    includes each output's scale, and `residual` is the variance that they leave out. That counts
    as noise if the simulator is stochastic, and otherwise as the emulator's own error.

    Attributes
    ----------
    columns : (c,) the outputs' places in the study's list of outputs
    emulators : the q latent emulators
    basis : (q, c)
    offset, residual : (c,)
    """

    columns: np.ndarray
    emulators: Sequence[Emulator]
    basis: np.ndarray
    offset: np.ndarray
    residual: np.ndarray

    @classmethod
    def join(cls, models: Sequence["OutputModel"], columns: np.ndarray) -> "OutputModel":
        """One model of `columns`, in that order, each from the last of `models` that has it."""
        listed = np.concatenate([model.columns for model in models])
        places = {column: place for place, column in enumerate(listed)}
        taken = [places[column] for column in columns]
        basis = block_diag(*(model.basis for model in models))[:, taken]
        used = np.flatnonzero(basis.any(axis=1))
        emulators = [emulator for model in models for emulator in model.emulators]
        offset = np.concatenate([model.offset for model in models])[taken]
        residual = np.concatenate([model.residual for model in models])[taken]
        return cls(columns, [emulators[i] for i in used], basis[used], offset, residual)

    @property
    def noisy(self) -> bool:
        return self.emulators[0].process.noisy

    @property
    def unexplained(self) -> np.ndarray:
        """The part of the `residual` that is the emulator's own error."""
        return np.zeros_like(self.residual) if self.noisy else self.residual

    def _combine(self, latent: Sequence[Mixture], residual: np.ndarray) -> Mixture:
        if len(self.basis) == 1:
            means = latent[0].means[:, :, None] * self.basis
            variances = latent[0].variances[:, :, None] * self.basis**2
        else:  # a sum of independent mixtures is near to one Gaussian
            means = np.column_stack([part.mean for part in latent])[None] @ self.basis
            variances = np.column_stack([part.variance for part in latent])[None] @ self.basis**2
        return Mixture(self.offset + means, variances + residual)

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """The belief about the simulator's mean, shape (draws, m, c)."""
        latent = [emulator.predict(points, draws) for emulator in self.emulators]
        return self._combine(latent, self.unexplained)

    def latent(
        self, points: np.ndarray, draws: int | None, of_run: np.ndarray | bool
    ) -> np.ndarray:
        """The latent means and variances (2, q, m), each mixture as one Gaussian.

        The noise joins the variances of those behind the outputs `of_run`, compared as one run.
        """
        result = np.empty((2, len(self.emulators), len(points)))
        with_noise = (self.basis * of_run).any(axis=1)
        for j, emulator in enumerate(self.emulators):
            prediction = emulator.predict(points, draws)
            result[:, j] = prediction.mean, prediction.variance
            if with_noise[j]:
                result[1, j] += emulator.noise(points).variance
        return result

    def noise(self, points: np.ndarray) -> Noise:
        """The simulator's own scatter, shape (m, c). It is zero for an exact simulator."""
        if not self.noisy:
            return Noise(*np.zeros((2, len(points), len(self.columns))))
        variances, log_sds = np.stack([e.noise(points) for e in self.emulators], axis=2)
        total = variances @ self.basis**2 + self.residual
        return Noise(total, (variances * log_sds) @ self.basis**2 / (total + 1e-300))

    def scatter(self, points: np.ndarray) -> np.ndarray:
        """The variance (m, c) that no number of runs would explain: noise, or fine detail."""
        latent = [e.nugget(points).mean(axis=0) + e.noise(points).variance for e in self.emulators]
        return np.transpose(latent) @ self.basis**2 + self.residual

    def leave_one_out(self, calibrated: bool = False) -> Mixture:
        """The runs as predicted from the others, shape (draws, n, c)."""
        latent = [emulator.leave_one_out(calibrated) for emulator in self.emulators]
        return self._combine(latent, self.residual)
