"""Choosing a kernel by its evidence, and sampling its hyperparameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from hmwave.emulate.gp.kernels import KERNELS, RADIALS, Correlation, Kernel
from hmwave.emulate.gp.likelihood import MarginalLikelihood, starting_points
from hmwave.emulate.gp.shape import ShapedKernel
from hmwave.emulate.protocol import Encoded
from hmwave.sampling.ensemble import Mode, sample_modes

MOST_RUNS = 400  # more runs than this add little to the hyperparameters, at cubic cost
# Too smooth a kernel is overconfident and too rough a one is vague, so either must clearly win.
LOG_ODDS = {"squared-exponential": -2.0, "matern32": -1.0, "matern12": -2.0}
_MOST_FACTOR_ELEMENTS = 2**24  # 128 MiB for one emulator's triangular factors


@dataclass(frozen=True)
class Hyperparameters:
    """Posterior draws, one a row, the most probable first; and the sampler's R̂.

    If there are K `folds`, row k of them is the mode without the runs k, k + K, k + 2K and so on.
    """

    kernel: Correlation
    thetas: np.ndarray
    mixing: float = 1.0
    folds: np.ndarray | None = None

    def encode(self) -> Encoded:
        kernel = self.kernel
        encoded = [self.kernel.name, self.thetas.tolist(), self.mixing]
        if isinstance(kernel, ShapedKernel):
            folds = None if self.folds is None else self.folds.tolist()
            encoded += [[kernel.inputs, kernel.warps, kernel.directions, kernel.amplitude], folds]
        return encoded

    @classmethod
    def decode(cls, encoded: Encoded) -> Self:
        name, thetas, mixing = encoded[:3]
        parts, folds = encoded[3:] or (None, None)
        kernel = ShapedKernel(RADIALS[name], *parts) if parts else KERNELS[name]
        return cls(kernel, np.array(thetas), mixing, folds and np.array(folds))


def affordable_draws(samples: int, runs: int) -> int:
    """As many of the `samples` as memory allows, since each holds a factor of all the runs."""
    return min(samples, max(2, _MOST_FACTOR_ELEMENTS // runs**2))


def standardise(y: np.ndarray) -> tuple[np.ndarray, float, float]:
    """`y` with mean 0 and sd 1, its mean and its sd. An output that never varies gives zeros."""
    offset = float(y.mean())
    scale = float(y.std())
    if scale <= 1e-14 * abs(offset) or scale < 1e-140:
        return np.zeros_like(y), offset, 1e-6 * abs(offset) or 1e-100
    return (y - offset) / scale, offset, scale


def usable_mean(mean: str, x: np.ndarray) -> str:
    """A linear mean needs runs to spare; without them it falls back to a constant."""
    return "constant" if mean == "linear" and len(x) < x.shape[1] + 5 else mean


def _climb(likelihood: MarginalLikelihood, start: np.ndarray) -> tuple[float, np.ndarray]:
    reach = 5 * likelihood.prior_sd
    bounds = np.column_stack([likelihood.prior_mean - reach, likelihood.prior_mean + reach])
    last = np.inf
    flat_steps = 0

    def stop_when_level(intermediate_result: dict[str, float]) -> None:
        nonlocal last, flat_steps
        flat_steps = flat_steps + 1 if last - intermediate_result["fun"] < 0.02 else 0
        last = intermediate_result["fun"]
        if flat_steps == 2:
            raise StopIteration

    # The first step is as long as the gradient, so give the optimiser a function of modest slope.
    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = likelihood.descent(z * units)
        return value, gradient * units

    units = likelihood.prior_sd / np.sqrt(4 * likelihood.n)
    units[-1] *= 2
    top = minimize(
        scaled,
        start / units,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds / units[:, None],
        callback=stop_when_level,
        options={"maxiter": 80, "maxls": 8, "maxcor": 20},
    )
    return -float(top.fun), top.x * units


def _laplace(likelihood: MarginalLikelihood, height: float, centre: np.ndarray) -> Mode:
    """The Gaussian with the posterior's curvature at a mode, but never wider than the prior."""
    sd = likelihood.prior_sd
    step = -0.05  # towards shorter lengths, where K stays positive definite
    steps = np.diag(step * sd * np.append(np.ones(len(sd) - 1), -1))
    here = likelihood.descent(centre)[1]
    slopes = np.array([likelihood.descent(centre + shift)[1] - here for shift in steps])
    curvature = slopes / steps.diagonal()[:, None] * np.outer(sd, sd)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    values = np.clip(values, 1.0, 1e6)
    root = sd[:, None] * vectors / np.sqrt(values)
    return Mode(centre, 1.2 * root @ root.T, height - np.log(values).sum() / 2)


def _peaks(
    likelihood: MarginalLikelihood, hints: list[np.ndarray]
) -> list[tuple[float, np.ndarray]]:
    """Distinct local maxima, the highest first."""
    starts = [*hints, *starting_points(likelihood.prior_mean, likelihood.log_posterior)][:2]
    peaks: list[tuple[float, np.ndarray]] = []
    for height, centre in sorted((_climb(likelihood, s) for s in starts), key=lambda p: -p[0]):
        if all(np.abs((centre - other) / likelihood.prior_sd).max() > 0.5 for _, other in peaks):
            peaks.append((height, centre))
    return peaks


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

    They go from smooth to rough. `hint` is a hyperparameter vector to search from, such as that
    of a related fit. `weights` are factors on each run's nugget.
    """
    samples = affordable_draws(samples, len(x))
    mean = usable_mean(mean, x)
    if len(x) > (most := max(MOST_RUNS, 4 * x.shape[1])):
        chosen = rng.choice(len(x), most, replace=False)
        x, y, weights = x[chosen], y[chosen], np.broadcast_to(weights, len(x))[chosen]
    y = standardise(y)[0]
    likelihoods = [MarginalLikelihood(kernel, x, y, mean, noisy, weights) for kernel in kernels]
    if not y.any():
        return Hyperparameters(kernels[0], np.tile(likelihoods[0].prior_mean, (samples, 1)))

    peaks: list[list[tuple[float, np.ndarray]]] = []
    for likelihood in likelihoods:
        if len(peaks) > 1 and (noisy or peaks[-1][0][0] < peaks[-2][0][0] - 1):
            break  # roughness did not help, or is the noise
        peaks.append(_peaks(likelihood, [] if hint is None else [hint]))
    floor = max(own[0][0] for own in peaks) - 6  # lower peaks hold no mass worth a Hessian
    modes = [
        [_laplace(likelihood, height, centre) for height, centre in own if height >= floor]
        for likelihood, own in zip(likelihoods, peaks, strict=False)
    ]
    evidence = [logsumexp([-np.inf, *(mode.log_mass for mode in own)]) for own in modes]
    best = int(
        np.argmax(np.add(evidence, [LOG_ODDS.get(k.name, 0) for k in kernels[: len(modes)]]))
    )
    steps = min(20 + len(modes[best][0].centre), 50)
    drawn = draw_hyperparameters(likelihoods[best].log_posterior, modes[best], samples, rng, steps)
    return Hyperparameters(kernels[best], *drawn)


def draw_hyperparameters(
    log_posterior: Callable[[np.ndarray], np.ndarray],
    modes: Sequence[Mode],
    samples: int,
    rng: np.random.Generator,
    steps: int,
    each: int = 1,
) -> tuple[np.ndarray, float]:
    """Draws from chains of about so many `steps`, `each` from one, the likeliest first; and R̂."""
    chain, r_hat = sample_modes(log_posterior, modes, max(-(-samples // each), 8), rng, steps)
    thetas = np.concatenate(chain[:: -(len(chain) // each)])[:samples]
    first = int(log_posterior(thetas).argmax())
    thetas[[0, first]] = thetas[[first, 0]]
    return thetas, r_hat
