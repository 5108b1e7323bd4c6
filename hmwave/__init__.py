"""History matching in waves, with full-Bayesian Gaussian-process emulators.

The names here are the whole public library. Each is imported on first use, so that the command
line and simulator workers start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hmwave import plots
    from hmwave.api import Study
    from hmwave.design.contour import entropic_profile, expected_contour_improvement, expected_risk
    from hmwave.emulate.estimator import BayesianGP
    from hmwave.errors import (
        EmptyRegionError,
        HmwaveError,
        HmwaveWarning,
        InputError,
        SimulatorError,
        StoreError,
    )
    from hmwave.match.crps import mixture_crps
    from hmwave.match.implausibility import implausibility, nroy_probability
    from hmwave.progress import Progress
    from hmwave.sampling.region import sample_region
    from hmwave.simulate.planning import plan

__all__ = [
    "BayesianGP",
    "EmptyRegionError",
    "HmwaveError",
    "HmwaveWarning",
    "InputError",
    "Progress",
    "SimulatorError",
    "StoreError",
    "Study",
    "entropic_profile",
    "expected_contour_improvement",
    "expected_risk",
    "implausibility",
    "mixture_crps",
    "nroy_probability",
    "plan",
    "plots",
    "sample_region",
]

_HOMES = {
    "api": ["Study"],
    "design.contour": ["entropic_profile", "expected_contour_improvement", "expected_risk"],
    "emulate.estimator": ["BayesianGP"],
    "match.crps": ["mixture_crps"],
    "match.implausibility": ["implausibility", "nroy_probability"],
    "progress": ["Progress"],
    "sampling.region": ["sample_region"],
    "simulate.planning": ["plan"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("hmwave")
    if name == "plots":
        return import_module("hmwave.plots")
    if name not in __all__:
        raise AttributeError(f"module 'hmwave' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), "errors")
    return getattr(import_module(f"hmwave.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
