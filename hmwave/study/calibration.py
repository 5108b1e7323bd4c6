"""Posterior samples of a study's parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hmwave.calibrate.covariance import described, total_scale
from hmwave.calibrate.field import FieldSurrogate
from hmwave.calibrate.surrogate import Surrogate
from hmwave.design.posterior_model import field_surrogate, target_surrogate
from hmwave.errors import InputError
from hmwave.problem.parameters import Space
from hmwave.sampling.posterior import POOR_R_HAT, Chains, sample_posterior, temper
from hmwave.study.data import generator
from hmwave.study.fit import Fit
from hmwave.study.fits import Fits
from hmwave.study.frames import points_frame
from hmwave.study.state import State
from hmwave.tables import listing

_SECONDS = 4e-5  # for the density at one point: this limits the mixture's components
_MOST_ANNEALED = 2000
_ANNEALING_SECONDS = 0.01  # for the density at all points of the annealed population
_LOOKED_AT, _UNSURE, _REDUNDANT = 100, 0.25, 4.0
_QUANTILES = {"2.5%": 0.025, "median": 0.5, "97.5%": 0.975}


@dataclass(frozen=True, eq=False)
class Calibration:
    """Posterior draws in the unit cube, and the error parameters if they were estimated."""

    fit: Fit
    surrogate: Surrogate | FieldSurrogate
    chains: Chains
    errors: dict[str, float]

    @property
    def space(self) -> Space:
        return self.surrogate.space

    @cached_property
    def points(self) -> np.ndarray:
        """The draws, with integer parameters where they would be run."""
        return self.space.snap(self.chains.points)

    @cached_property
    def warnings(self) -> list[str]:
        return [*_sampling_doubts(self.chains), *_emulator_doubts(self)]

    def frame(self) -> pd.DataFrame:
        """The draws in the user's units, with everything else as plain data in `attrs`."""
        table, chains = points_frame(self.space, self.chains.points), self.chains
        table.attrs = {
            "summary": {name: _summary(table[name].to_numpy()) for name in table},
            "convergence": {"converged": chains.r_hat <= POOR_R_HAT}
            | {name: value for name, value in vars(chains).items() if name != "points"},
            "errors": self.errors,
            "warnings": self.warnings,
        }
        return table


def _summary(values: np.ndarray) -> dict[str, Any]:
    quantiles = np.quantile(values, list(_QUANTILES.values())).tolist()
    moments = {"mean": float(values.mean()), "sd": float(values.std())}
    return moments | dict(zip(_QUANTILES, quantiles, strict=True))


def remarks(attrs: Mapping[Any, Any]) -> list[str]:
    """The convergence and any estimated errors in a frame's `attrs`, as sentences."""
    chains = attrs["convergence"]
    line = (
        f"{chains['walkers']:,} walkers took {chains['steps']} steps: R-hat is "
        f"{chains['r_hat']:.3f}, and they hold about {chains['effective_size']:,.0f} "
        "independent draws."
    )
    return [line, *described(attrs["errors"])]


def _annealed(surrogate: Surrogate | FieldSurrogate, rng: np.random.Generator) -> np.ndarray:
    """A population to start from. Two components are enough for that, as emcee corrects it."""
    rough, d = (
        replace(surrogate, components=min(surrogate.components, 2)),
        surrogate.space.dimension,
    )
    affordable = min(_ANNEALING_SECONDS / (rough.cost * rough.components), _MOST_ANNEALED)
    return temper(rough.log_density, d, int(max(affordable, min(50 * d, 1000), 200)), rng)[-1]


def calibration(state: State, n: int) -> Calibration:
    problem, field = state.problem, state.definition.field
    if field is None:
        state.need_targets("calibrate")
    fit = Fits(state).current()
    if not fit.focus.emulated[: len(problem.required_outputs)].any():
        raise InputError(
            f"Too few runs gave {listing(problem.required_outputs)} to emulate. Make more with "
            f"`hmwave run {state.folder}`, or with `hmwave propose` and `hmwave ingest`."
        )
    rng = generator(problem, fit.wave, "calibrate")
    state.progress.step("Annealing towards the posterior")
    surrogate: Surrogate | FieldSurrogate
    with threadpool_limits(1):
        if field is None:
            covariance = state.definition.covariance
            surrogate, errors = target_surrogate(
                problem, fit.focus, fit.data.x, covariance, _SECONDS, rng
            )
        else:
            surrogate, errors = field_surrogate(problem, fit.focus, field, _SECONDS), {}
        chains = sample_posterior(
            surrogate.log_density,
            _annealed(surrogate, rng),
            n,
            rng,
            lambda steps: state.progress.step("Sampling the posterior", steps),
        )
    return Calibration(fit, surrogate, chains, errors)


def _sampling_doubts(chains: Chains) -> list[str]:
    if chains.r_hat <= POOR_R_HAT:
        return []
    return [
        f"The chains converged poorly (R-hat {chains.r_hat:.2f}), so the weights of modes and "
        "tails may be wrong. Narrow the ranges or make more runs, and compare with another seed."
    ]


def _redundancy(fit: Fit) -> float:
    """About how many of the targets with emulators of their own make each error together."""
    errors = [
        one.best.errors[:, 0]
        for one in fit.focus.models
        if one.errors.shape == (len(fit.data.x), 1)
        and one.model.columns[0] < len(fit.focus.bands)
        and one.best.errors.any()
    ]
    if len(errors) < 2:
        return 1.0
    by_chance = (len(errors) - 1) / (len(fit.data.x) - 1)
    return float((np.corrcoef(errors) ** 2).sum(axis=1).mean() - by_chance)


def _variance_ratios(calibrated: Calibration) -> np.ndarray:
    """At some draws: the emulators' variance over the observations', for a typical output."""
    focus, field = calibrated.fit.focus, calibrated.fit.definition.field
    units = focus.bands.unit * total_scale(calibrated.errors) if field is None else field.sd
    noise = np.zeros(focus.outputs)
    for one in focus.models:
        noise[one.model.columns] = np.maximum(noise[one.model.columns], one.model.noise)
    noise = noise[: len(focus.bands) or 1]
    variance = calibrated.surrogate.outputs(calibrated.points[:_LOOKED_AT])[1] - noise
    return np.nanmean(variance / (units**2 + noise), axis=1)


def _emulator_doubts(calibrated: Calibration) -> list[str]:
    fit, problem, found = calibrated.fit, calibrated.fit.definition.problem, []
    names = np.array(problem.required_outputs)
    if absent := names[~fit.focus.emulated[: len(names)]].tolist():
        found.append(f"Too few runs gave {listing(absent)}, so the posterior ignores it.")
    trusted = {c for one in fit.focus.models for c in one.model.columns[one.best.trusted]}
    if failed := [n for c, n in enumerate(names.tolist()) if c not in trusted and n not in absent]:
        found.append(
            f"The emulator of {listing(failed)} failed its leave-one-out check, so the posterior "
            "may be wrong. `hmwave diagnose` suggests a remedy."
        )
    ratios, redundancy = _variance_ratios(calibrated), _redundancy(fit)
    if redundancy > _REDUNDANT and redundancy * np.median(ratios) > 1:
        found.append(
            "The targets' emulators err together but count as independent, so this posterior may "
            'be too narrow. Set basis = "pca" under [emulator].'
        )
    elif (share := (ratios > 1).mean()) > _UNSURE:
        criterion = "residual-ei" if problem.field else "eivar"
        found.append(
            f"At {share:.0%} of the samples the emulators' sd exceeds the observations', so this "
            f'posterior is wider than the simulator\'s. More runs by criterion = "{criterion}" '
            "will sharpen it."
        )
    if not fit.sample.found and not problem.errors.estimate:
        found.append(
            "No setting seems to match the targets, so this posterior only shows the least bad "
            "ones, and is too narrow. Add a discrepancy; `hmwave status` says where."
        )
    return found


def _warned(state: State, n: int) -> Calibration:
    found = calibration(state, n)
    for warning in found.warnings:
        state.progress.warn(warning)
    return found


def posterior_points(state: State, n: int) -> np.ndarray:
    """`n` posterior draws of the parameters, without any controls, in the unit cube."""
    return _warned(state, n).points


def calibrate(state: State, n: int) -> pd.DataFrame:
    return _warned(state, n).frame()
