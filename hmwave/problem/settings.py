"""The study file's tables of settings."""

import math
from statistics import NormalDist
from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, model_validator

from hmwave.problem.base import Count, Number, Positive, Settings, Spread

MANY_TARGETS = 10
_BatchSize = Annotated[Count, Field(le=20_000)]


class WaveSettings(Settings):
    """[waves]: how points are ruled out and how runs are chosen."""

    initial: _BatchSize | None = None
    size: _BatchSize | None = None
    replicates: Literal["auto"] | _BatchSize | None = None
    criterion: str = "auto"
    keep: Annotated[Number, Field(ge=0, le=1)] = 0.5
    cutoff: Annotated[Positive, Field(le=1e6)] = 3.0
    nth: Literal["auto"] | Count = "auto"
    rule: Literal["probability", "implausibility"] = "probability"
    probability: Annotated[Number, Field(gt=0, lt=1)] = 0.2
    focus: StrictBool = True
    anneal: Literal["region", "probability"] = "region"
    asynchronous: StrictBool = False
    batch: Literal["believer", "liar", "maximin"] = "believer"
    gaussians: Literal["bic", "raw"] | Annotated[Count, Field(le=50)] = "bic"
    sites: Literal["all", "variance", "sensitivity"] = "all"

    def rank(self, targets: int) -> int:
        """Which largest implausibility counts.

        Observation error alone puts each target of a true match beyond three sd with chance
        0.0027. With many targets, `auto` allows for enough such misses to keep 99% of matches.
        """
        if self.nth != "auto":
            return self.nth
        if targets <= MANY_TARGETS:
            return 1
        nth = 0
        kept = 0.0
        miss = 0.0027
        while kept < 0.99:
            kept += math.comb(targets, nth) * miss**nth * (1 - miss) ** (targets - nth)
            nth += 1
        return nth

    def bound(self, targets: int) -> float | None:
        """The largest miss, in sd, that `auto` forgives among many targets. None for no limit.

        It is what observation error alone stays within for 99% of true settings, and a little more
        for the risk that `rank` takes too.
        """
        if self.nth != "auto" or targets <= MANY_TARGETS:
            return None
        largest = NormalDist().inv_cdf((1 + 0.99 ** (1 / targets)) / 2)
        return largest + 0.3 + (self.cutoff - 3)


class EmulatorSettings(Settings):
    """[emulator]."""

    kernel: Literal[
        "auto", "squared-exponential", "matern52", "matern32", "matern12", "separable-matern32"
    ] = "auto"
    mean: Literal["constant", "zero", "linear"] = "constant"
    samples: Annotated[Count, Field(le=1000)] = 16
    noisy: StrictBool = False
    basis: Literal["auto", "pca", "none"] = "auto"


class ErrorSettings(Settings):
    """[errors]: the targets' error covariance, as a table or as something to estimate."""

    covariance: str | None = None
    estimate: Literal["noise", "noise+discrepancy"] | None = None
    locations: dict[str, Number | tuple[Number, ...]] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.covariance and self.estimate:
            raise ValueError("a covariance is either given or estimated. Keep one of the two keys.")
        return self


class FieldSettings(Settings):
    """[field]: measurements of one output, at sites that the control variables locate."""

    table: str
    output: str
    sd: Positive | None = None
    discrepancy: Spread = 0.0
