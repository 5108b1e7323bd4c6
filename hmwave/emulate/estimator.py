"""The emulator as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from hmwave.cores import one_blas_thread
from hmwave.emulate.emulator import Emulator
from hmwave.emulate.gp import gpy
from hmwave.emulate.gp.hyperparameters import sample_hyperparameters
from hmwave.emulate.gp.kernels import KERNELS, Kernel, contenders
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.learning import Learner, calibration_of
from hmwave.errors import InputError

_ROWS_AT_A_TIME = 50_000


class BayesianGP(RegressorMixin, BaseEstimator):
    """Gaussian-process regression that averages over the hyperparameters' posterior.

    Inputs and outputs may be in any units.

    Parameters
    ----------
    kernel : str or GPy kernel
        "squared-exponential", "matern52", "matern32", "matern12" or "separable-matern32".
        "auto" chooses by the evidence. It also learns warps of the inputs, directions and an
        amplitude where they predict unseen runs better, and corrects the sd by nearby errors.
    mean : "constant", "zero" or "linear"
        The prior mean of the standardised output.
    samples : int
        Hyperparameter draws in the mixture. Fewer are kept above 1,000 runs, to bound memory.
    noisy : bool
        Whether `y` has noise. If so, predictions are of the noise-free function.
    random_state : int, generator or None
        Seeds the sampler.

    Attributes
    ----------
    kernel_ : str
        The kernel in use, or "gpy".
    noise_sd_ : float
        The sd of the noise, or of the detail that the kernel misses.
    mixing_ : float
        The sampler's worst R̂. Above 5, the draws may not represent the posterior.
    """

    def __init__(
        self,
        kernel: Any = "auto",
        mean: str = "constant",
        samples: int = 16,
        noisy: bool = False,
        random_state: Any = None,
    ) -> None:
        self.kernel = kernel
        self.mean = mean
        self.samples = samples
        self.noisy = noisy
        self.random_state = random_state

    def _kernels(self) -> list[Kernel]:
        if hasattr(self.kernel, "Kdiag"):
            if self.kernel._all_dims_active.max() >= len(self._low):
                raise InputError(
                    f"The GPy kernel needs more inputs than the {len(self._low)} columns of X."
                )
            return [gpy.GPyKernel(self.kernel, self._low, self._span)]
        if self.kernel not in ["auto", *KERNELS]:
            raise InputError(
                f"Unknown kernel {self.kernel!r}. Give a GPy kernel or one of: "
                f"auto, {', '.join(KERNELS)}."
            )
        return contenders(self.kernel)

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Sample the hyperparameters, and condition on the runs.

        Parameters
        ----------
        X : array_like, shape (n, d)
            The runs' inputs.
        y : array_like, shape (n,)
            Their outputs.

        Returns
        -------
        BayesianGP
            Itself, fitted.
        """
        if self.mean not in ("constant", "zero", "linear"):
            raise InputError(f"Unknown mean {self.mean!r}. Use constant, zero or linear.")
        if not isinstance(self.samples, int | np.integer) or self.samples < 1:
            raise InputError(f"samples must be a whole number of at least 1, not {self.samples!r}.")
        x, values = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2)
        self._low = x.min(axis=0)
        span = np.ptp(x, axis=0)
        self._span = np.where(span > 0, span, np.where(self._low == 0, 1.0, np.abs(self._low)))
        x = (x - self._low) / self._span
        values = np.array(values, dtype=float)
        rng = np.random.default_rng(self.random_state)
        kernels = self._kernels()
        with one_blas_thread():
            if isinstance(self.kernel, str) and self.kernel == "auto":
                learner = Learner("auto", self.mean, self.samples, self.noisy, shaped=True)
                drawn = learner.sample(x, values, rng)
            else:
                drawn = sample_hyperparameters(
                    x, values, kernels, rng, mean=self.mean, noisy=self.noisy, samples=self.samples
                )
            self._process = GaussianProcess(x, values, drawn, self.mean, self.noisy)
            self._emulator = Emulator(self._process, calibration=calibration_of(self._process))
        self.kernel_ = drawn.kernel.name
        self.mixing_ = drawn.mixing
        noise = self._process.noise(x) if self.noisy else self._emulator.nugget(x)
        self.noise_sd_ = float(np.sqrt(noise.mean()))
        return self

    def _unit(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return (validate_data(self, X, dtype=float, reset=False) - self._low) / self._span

    def predict(
        self, X: ArrayLike, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Predict by the whole mixture.

        Parameters
        ----------
        X : array_like, shape (m, d)
            The inputs to predict at.
        return_std : bool
            Whether to give the standard deviation too.

        Returns
        -------
        mean : ndarray, shape (m,)
        sd : ndarray, shape (m,)
            Only if `return_std`.
        """
        x = self._unit(X)
        mean, variance = np.empty((2, len(x)))
        for start in range(0, len(x), _ROWS_AT_A_TIME):
            rows = slice(start, start + _ROWS_AT_A_TIME)
            mixture = self._emulator.predict(x[rows])
            mean[rows] = mixture.mean
            variance[rows] = mixture.variance
        return (mean, np.sqrt(variance)) if return_std else mean

    def predict_components(self, X: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Predict by each hyperparameter draw.

        Parameters
        ----------
        X : array_like, shape (m, d)
            The inputs to predict at.

        Returns
        -------
        means, sds : ndarray, shape (m, samples)
            As `mixture_crps` takes them.
        """
        x = self._unit(X)
        means, variances = self._emulator.predict(x)
        return means.T, np.sqrt(variances.T)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Predict each training output from the others. A learned shape is fitted without it.

        Returns
        -------
        mean, sd : ndarray, shape (n,)
        """
        check_is_fitted(self)
        mixture = self._emulator.leave_one_out()
        return mixture.mean, np.sqrt(mixture.variance)

    def to_gpy(self, component: int = 0) -> Any:
        """Give one draw as a GPy model in the user's units.

        GPy holds the mean's coefficients fixed, so its sd lacks their uncertainty. It lacks the
        correction by nearby errors too. A learned shape is part of its kernel, and is fixed.

        Parameters
        ----------
        component : int
            Which hyperparameter draw; the first is the most probable.

        Returns
        -------
        GPy.models.GPRegression
        """
        check_is_fitted(self)
        if not 0 <= component < self._emulator.draws:
            raise InputError(f"component must be from 0 to {self._emulator.draws - 1}.")
        return gpy.to_gpy(self._process, component, self._low, self._span)
