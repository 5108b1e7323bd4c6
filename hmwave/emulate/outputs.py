"""Emulating several outputs through a linear basis of independent emulators."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from hmwave.emulate.protocol import Emulator, Mixture


@dataclass(frozen=True, eq=False)
class OutputModel:
    """outputs = offset + latent @ basis + an independent error of variance `residual`.

    One output emulated directly has the basis [[1]]. With principal components, the basis
    includes each output's scale, and `residual` is the variance that they leave out.

    Attributes
    ----------
    columns : (c,) the outputs' places in the study's list of outputs
    emulators : the q latent emulators
    basis : (q, c)
    offset, residual : (c,)
    widening : (c,) the factor on each output's sd, at least 1, that leave-one-out still calls
        for after the emulators' own corrections
    of_run : (c,) whether each output is compared as one run, noise and all, or else as its mean
    """

    columns: np.ndarray
    emulators: Sequence[Emulator]
    basis: np.ndarray
    offset: np.ndarray
    residual: np.ndarray
    widening: np.ndarray
    of_run: np.ndarray | bool = True

    @classmethod
    def join(cls, models: Sequence["OutputModel"], columns: np.ndarray) -> "OutputModel":
        """One model of `columns`, in that order, each from the last of `models` that has it."""
        listed = np.concatenate([model.columns for model in models])
        places = {column: place for place, column in enumerate(listed)}
        taken = [places[column] for column in columns]
        basis = block_diag(*(model.basis for model in models))[:, taken]
        used = np.flatnonzero(basis.any(axis=1))
        emulators = [emulator for model in models for emulator in model.emulators]
        offset, residual, widening = np.hstack(
            [[model.offset, model.residual, model.widening] for model in models]
        )[:, taken]
        of_run = np.hstack([np.broadcast_to(m.of_run, len(m.columns)) for m in models])[taken]
        kept = [emulators[i] for i in used]
        return cls(columns, kept, basis[used], offset, residual, widening, of_run)

    @property
    def noisy(self) -> bool:
        return self.emulators[0].noisy

    def scatter_with_doubt(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`scatter`, and the sd of its logarithm."""
        noise, doubt = np.transpose([e.noise_with_doubt(points) for e in self.emulators], (1, 2, 0))
        total = noise @ self.basis**2 + self.residual
        return total, (noise * doubt) @ self.basis**2 / (total + 1e-300)

    def scatter(self, points: np.ndarray) -> np.ndarray:
        """The variance, shape (m, c), that the emulators and the basis put down to chance."""
        return self.scatter_with_doubt(points)[0]

    def noise_with_doubt(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scatter that joins the targets' spread, and the sd of its logarithm.

        That is a noisy simulator's own, for outputs `of_run`. Otherwise `predict` counts it.
        """
        if not (self.noisy and np.any(self.of_run)):
            return (zeros := np.zeros((len(points), len(self.columns)))), zeros
        scatter, doubt = self.scatter_with_doubt(points)
        return scatter * self.of_run, doubt

    def noise(self, points: np.ndarray) -> np.ndarray:
        return self.noise_with_doubt(points)[0]

    @cached_property
    def typical_noise(self) -> np.ndarray:
        """The average `noise` over the runs, shape (c,)."""
        return self.noise(self.emulators[0].x).mean(axis=0)

    def _combine(self, latent: Sequence[Mixture], residual: np.ndarray | float) -> Mixture:
        if self.basis.size == 1:
            means, variances = (part[:, :, None] for part in latent[0])
        else:  # a sum of independent mixtures is near to one Gaussian
            means = np.column_stack([part.mean for part in latent])[None]
            variances = np.column_stack([part.variance for part in latent])[None]
        product = np.multiply if self.basis.size == 1 else np.matmul
        return Mixture(
            self.offset + product(means, self.basis), product(variances, self.basis**2) + residual
        )

    def widen(self, prediction: Mixture) -> Mixture:
        if self.widening.max() == 1:
            return prediction
        mean = prediction.mean
        spread = self.widening * (prediction.means - mean)
        return Mixture(mean + spread, self.widening**2 * prediction.variances)

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """The widened prediction, shape (draws, m, c)."""
        latent = [emulator.predict(points, draws) for emulator in self.emulators]
        return self.widen(self._combine(latent, 0.0 if self.noisy else self.residual))

    @cached_property
    def guarded_locally(self) -> bool:
        return self.emulators[0].widening(self.emulators[0].x[:1]) is not None

    def leave_one_out_locally_widened(self) -> Mixture:
        """`leave_one_out`, with each emulator's own correction of its variances."""
        latent = []
        for emulator in self.emulators:
            means, variances = emulator.leave_one_out()
            factor = emulator.widening(emulator.x)
            latent.append(Mixture(means, variances if factor is None else factor * variances))
        return self._combine(latent, self.residual)

    def leave_one_out(self) -> Mixture:
        """The runs as predicted from the others, before widening; shape (draws, n, c)."""
        return self._combine([e.leave_one_out() for e in self.emulators], self.residual)
