"""Every criterion, by name."""

from hmwave.design import contour, eivar, posterior, residual, weighted
from hmwave.design.maximin import Maximin
from hmwave.design.protocol import Criterion
from hmwave.design.variance import Variance

CRITERIA: dict[str, Criterion] = {
    "variance": Variance(),
    "eci": contour.ECI,
    "risk": contour.RISK,
    "entropy": contour.ENTROPY,
    "maximin": Maximin(),
    "eivar": eivar.EIVAR,
    "maxvar": posterior.MAXVAR,
    "maxexp": posterior.MAXEXP,
    "ei": posterior.EI,
    "imse": posterior.IntegratedError(),
    "random": posterior.Random(),
    "residual-ei": residual.ResidualImprovement(),
    "us": weighted.US,
    "us-lw": weighted.US_LW,
    "ivr": weighted.IVR,
    "ivr-iw": weighted.IVR_IW,
    "ivr-lw": weighted.IVR_LW,
}
