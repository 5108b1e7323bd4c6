"""Every criterion, by name."""

from hmwave.design import contour
from hmwave.design.maximin import Maximin
from hmwave.design.protocol import Criterion
from hmwave.design.variance import Variance

CRITERIA: dict[str, Criterion] = {
    "variance": Variance(),
    "eci": contour.ECI,
    "risk": contour.RISK,
    "entropy": contour.ENTROPY,
    "maximin": Maximin(),
}
