"""Plots of a study.

Each takes a `Study`, and draws on the `figure` or `ax` given, or on a new one, which it returns.
None runs the study's code or changes the study.
"""

from hmwave.report.blame import ruled_out
from hmwave.report.criterion import criterion
from hmwave.report.density import density
from hmwave.report.forecast import forecast
from hmwave.report.learned import combinations, importance, targets
from hmwave.report.leftout import leave_one_out
from hmwave.report.maps import grids
from hmwave.report.misfits import misfits
from hmwave.report.noise import noise
from hmwave.report.outputs import outputs
from hmwave.report.pairs import pairs
from hmwave.report.posterior import posterior, predictive
from hmwave.report.probability import probability
from hmwave.report.progress import progress
from hmwave.report.residuals import residuals
from hmwave.report.series import series
from hmwave.report.tolerance import tolerance
from hmwave.report.waves import waves
from hmwave.report.worth import worth

__all__ = [
    "combinations",
    "criterion",
    "density",
    "forecast",
    "grids",
    "importance",
    "leave_one_out",
    "misfits",
    "noise",
    "outputs",
    "pairs",
    "posterior",
    "predictive",
    "probability",
    "progress",
    "residuals",
    "ruled_out",
    "series",
    "targets",
    "tolerance",
    "waves",
    "worth",
]
