"""Choosing a plain kernel by its evidence, and sampling its hyperparameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import logsumexp

from hmwave.emulate.gp.kernels import KERNELS, RADIALS, Correlation, Kernel
from hmwave.emulate.gp.likelihood import MarginalLikelihood
from hmwave.emulate.gp.shape import ShapedKernel
from hmwave.sampling.ensemble import Laplace, sample_modes

# The kernels' prior log odds against Matérn 5/2. Too smooth a kernel is overconfident and too rough
# a one is vague, so either must clearly win.
LOG_ODDS = {"squared-exponential": -2.0, "matern32": -1.0, "matern12": -2.0}
_MOST_RUNS = 400  # more runs than this add little to the hyperparameters, at cubic cost
_MOST_FACTOR_ELEMENTS = 2**24  # 128 MiB for one emulator's triangular factors


@dataclass(frozen=True)
class Hyperparameters:
    """Draws from the posterior of a kernel's hyperparameters.

    Attributes
    ----------
    thetas
        One draw a row, the most probable first. The last column is the log nugget.
    mixing
        The sampler's R̂.
    folds
        If there are K, row k is the mode without the runs k, k + K, k + 2K and so on.
    """

    kernel: Correlation
    thetas: np.ndarray
    mixing: float = 1.0
    folds: np.ndarray | None = None

    def encode(self) -> list:
        """The stored form. A shaped kernel adds its parts and the folds to a plain one's."""
        kernel = self.kernel
        encoded = [kernel.name, self.thetas.tolist(), self.mixing]
        if isinstance(kernel, ShapedKernel):
            parts = [kernel.inputs, kernel.warps, kernel.directions, kernel.amplitude]
            encoded += [parts, None if self.folds is None else self.folds.tolist()]
        return encoded

    @classmethod
    def decode(cls, encoded: list) -> Self:
        name, thetas, mixing, *shaped = encoded
        parts, folds = shaped or (None, None)
        kernel = ShapedKernel(RADIALS[name], *parts) if parts else KERNELS[name]
        return cls(kernel, np.array(thetas), mixing, np.array(folds) if folds else None)


def affordable_draws(samples: int, runs: int) -> int:
    """As many of the `samples` as memory allows, since each holds a factor of all the runs."""
    return min(samples, max(2, _MOST_FACTOR_ELEMENTS // runs**2))


def most_runs(x: np.ndarray) -> int:
    """How many of the runs to learn hyperparameters from. Very many inputs need four each."""
    return max(_MOST_RUNS, 4 * x.shape[1])


def standardise(y: np.ndarray) -> tuple[np.ndarray, float, float]:
    """`y` with mean 0 and sd 1, its mean and its sd. An output that never varies gives zeros."""
    offset = float(y.mean())
    scale = float(y.std())
    # An sd this small is rounding, or would underflow when it is squared.
    if scale <= 1e-14 * abs(offset) or scale < 1e-140:
        return np.zeros_like(y), offset, 1e-6 * abs(offset) or 1e-100
    return (y - offset) / scale, offset, scale


def usable_mean(mean: str, x: np.ndarray) -> str:
    """A linear mean needs runs to spare; without them it falls back to a constant."""
    return "constant" if mean == "linear" and len(x) < x.shape[1] + 5 else mean


class _Optimum(NamedTuple):
    theta: np.ndarray
    log_posterior: float


def _optimise(likelihood: MarginalLikelihood, start: np.ndarray) -> _Optimum:
    """The mode that L-BFGS-B reaches from `start`, within five sds of the prior's mean."""
    # The first step is as long as the gradient, so work in units of about one posterior sd.
    units = likelihood.prior_sd / np.sqrt(4 * likelihood.n)
    units[-1] *= 2  # the runs say less about the nugget
    bounds = likelihood.prior_mean + np.outer([-5, 5], likelihood.prior_sd)
    losses = [np.inf, np.inf]

    def scaled_loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = likelihood.loss(z * units)
        return value, gradient * units

    def stop_when_level(intermediate_result: OptimizeResult) -> None:
        """The mode only starts the sampler, so two steps that gain next to nothing end it."""
        losses.append(intermediate_result.fun)
        if losses[-3] - losses[-2] < 0.02 and losses[-2] - losses[-1] < 0.02:
            raise StopIteration

    result = minimize(
        scaled_loss,
        start / units,
        jac=True,
        method="L-BFGS-B",
        bounds=(bounds / units).T,
        callback=stop_when_level,
        options={"maxiter": 80, "maxls": 8, "maxcor": 20},
    )
    return _Optimum(result.x * units, -result.fun)


def _optima(likelihood: MarginalLikelihood, hint: np.ndarray | None) -> list[_Optimum]:
    """The distinct modes that two starts lead to, the highest first."""
    starts = likelihood.starting_points()
    if hint is not None:
        starts = [hint, starts[0]]
    found = [_optimise(likelihood, start) for start in starts]
    best, other = sorted(found, key=lambda optimum: -optimum.log_posterior)
    # Within half a prior sd in every hyperparameter, the sampler covers both from one.
    apart = np.abs((other.theta - best.theta) / likelihood.prior_sd).max() > 0.5
    return [best, other] if apart else [best]


def _laplace(likelihood: MarginalLikelihood, optimum: _Optimum) -> Laplace:
    """The Gaussian with the posterior's curvature at a mode, but never wider than the prior."""
    sd = likelihood.prior_sd
    # The Hessian, by differences of the gradient, and in units of the prior's sds. The steps go
    # towards shorter lengths and a larger nugget, where K stays positive definite.
    steps = -0.05 * sd
    steps[-1] *= -1
    _, at_mode = likelihood.loss(optimum.theta)
    nearby = np.array([likelihood.loss(theta)[1] for theta in optimum.theta + np.diag(steps)])
    hessian = (nearby - at_mode) / steps[:, None] * np.outer(sd, sd)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    curvatures = np.clip(curvatures, 1.0, 1e6)  # the prior's own is 1

    root = sd[:, None] * axes / np.sqrt(curvatures)
    log_evidence = optimum.log_posterior - np.log(curvatures).sum() / 2
    # As a proposal, it should be a little wider than its target.
    return Laplace(optimum.theta, 1.2 * root @ root.T, log_evidence)


def sample_hyperparameters(
    x: np.ndarray,
    y: np.ndarray,
    kernels: Sequence[Kernel],
    rng: np.random.Generator,
    *,
    mean: str = "constant",
    noisy: bool = False,
    samples: int = 16,
    hint: np.ndarray | None = None,
    weights: np.ndarray | float = 1.0,
) -> Hyperparameters:
    """Sample the hyperparameters of whichever of `kernels` has the largest Laplace evidence.

    The kernels go from smooth to rough. `hint` is a hyperparameter vector to search from, such as
    that of a related fit. `weights` are factors on each run's nugget.
    """
    samples = affordable_draws(samples, len(x))
    mean = usable_mean(mean, x)
    if len(x) > most_runs(x):
        chosen = rng.choice(len(x), most_runs(x), replace=False)
        weights = np.broadcast_to(weights, len(x))[chosen]
        x = x[chosen]
        y = y[chosen]
    y, _, _ = standardise(y)
    likelihoods = [MarginalLikelihood(kernel, x, y, mean, noisy, weights) for kernel in kernels]
    if not y.any():  # a constant output says nothing about them
        return Hyperparameters(kernels[0], np.tile(likelihoods[0].prior_mean, (samples, 1)))

    # Find each kernel's modes.
    optima = []
    highest: list[float] = []
    for likelihood in likelihoods:
        if len(highest) > 1 and (noisy or highest[-1] < highest[-2] - 1):
            break  # roughness did not help, or is the noise
        optima.append(_optima(likelihood, hint))
        highest.append(optima[-1][0].log_posterior)

    # A kernel's evidence is the sum of Laplace's approximations at its modes.
    floor = max(highest) - 6  # lower modes hold too little mass to pay for a Hessian
    approximations = []
    log_evidences = []
    for likelihood, own in zip(likelihoods, optima, strict=False):
        modes = [_laplace(likelihood, optimum) for optimum in own if optimum.log_posterior >= floor]
        log_evidence = logsumexp([mode.log_mass for mode in modes]) if modes else -np.inf
        approximations.append(modes)
        log_evidences.append(log_evidence + LOG_ODDS.get(likelihood.kernel.name, 0))

    best = np.argmax(log_evidences)
    likelihood = likelihoods[best]
    steps = min(20 + len(likelihood.prior_mean), 50)  # more hyperparameters mix more slowly
    thetas, r_hat = sample_modes(
        likelihood.log_posterior, approximations[best], samples, rng, steps
    )
    return Hyperparameters(likelihood.kernel, thetas, r_hat)
