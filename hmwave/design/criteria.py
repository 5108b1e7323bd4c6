"""Every criterion, by name. Each is imported on use, so that checking a name costs nothing."""

from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Literal

from hmwave.errors import InputError, suggest
from hmwave.problem.goal import DENSITY, FIELD, POSTERIOR, REGION, Goal
from hmwave.problem.problem import Problem

if TYPE_CHECKING:
    from hmwave.design.protocol import Batch, Context, Criterion


@dataclass
class Entry:
    """Where a criterion is, and what it needs. With "region" it is never short of candidates."""

    module: str
    attribute: str
    needs: Literal["region", "targets", "field", "nothing"]

    def choose(self, context: "Context", n: int) -> "Batch":
        named = getattr(import_module(f"hmwave.design.{self.module}"), self.attribute)
        criterion: Criterion = named() if isinstance(named, type) else named
        return criterion.choose(context, n)


CRITERIA = {
    "seek": Entry("seeking", "Seek", "region"),
    "variance": Entry("variance", "Variance", "region"),
    "eci": Entry("contour", "ECI", "region"),
    "risk": Entry("contour", "RISK", "region"),
    "entropy": Entry("contour", "ENTROPY", "region"),
    "maximin": Entry("maximin", "Maximin", "region"),
    "eivar": Entry("eivar", "EIVAR", "targets"),
    "maxvar": Entry("posterior", "MAXVAR", "targets"),
    "maxexp": Entry("posterior", "MAXEXP", "targets"),
    "ei": Entry("posterior", "EI", "targets"),
    "imse": Entry("posterior", "IntegratedError", "nothing"),
    "random": Entry("posterior", "Random", "nothing"),
    "residual-ei": Entry("residual", "ResidualImprovement", "field"),
    "us": Entry("weighted", "US", "nothing"),
    "us-lw": Entry("weighted", "US_LW", "nothing"),
    "ivr": Entry("weighted", "IVR", "nothing"),
    "ivr-iw": Entry("weighted", "IVR_IW", "nothing"),
    "ivr-lw": Entry("weighted", "IVR_LW", "nothing"),
}


def resolve_goal(problem: Problem) -> Goal:
    """What a study is for, with its criterion; refuses a criterion that the study cannot use."""
    goal = FIELD if problem.field else REGION if problem.targets else DENSITY
    name = goal.criterion if problem.waves.criterion == "auto" else problem.waves.criterion
    if name not in CRITERIA:
        hint = suggest(name, CRITERIA) or f" The criteria are: auto, {', '.join(CRITERIA)}."
        raise InputError(f"waves.criterion: there is no criterion {name!r}.{hint}")
    needs = CRITERIA[name].needs
    if needs != "nothing" and goal is not (FIELD if needs == "field" else REGION):
        section = "[controls] and [field]" if needs == "field" else "[targets]"
        raise InputError(
            f'waves.criterion: {name!r} needs {section}. Add that, or use criterion = "auto".'
        )
    in_region = needs == "region" or (needs == "targets" and problem.waves.batch == "maximin")
    goal = POSTERIOR if goal is REGION and not in_region else goal
    # Where the errors are only a guess, an empty region says that the guess was too small.
    may_end_empty = goal.may_end_empty and not problem.errors.estimate
    return replace(goal, criterion=name, may_end_empty=may_end_empty)
