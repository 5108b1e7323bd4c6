"""Every criterion, by name. Each is imported on use, so that checking a name costs nothing."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Literal

from hmwave.errors import InputError, suggest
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
        found = getattr(import_module(f"hmwave.design.{self.module}"), self.attribute)
        criterion: Criterion = found() if isinstance(found, type) else found
        return criterion.choose(context, n)


CRITERIA = {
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


def criterion_name(problem: Problem) -> str:
    """The study's criterion, with `auto` resolved; refuses one that the study cannot use."""
    name = problem.waves.criterion
    if name == "auto":
        return "residual-ei" if problem.field else "variance" if problem.targets else "ivr-lw"
    if name not in CRITERIA:
        hint = suggest(name, CRITERIA) or f" The criteria are: auto, {', '.join(CRITERIA)}."
        raise InputError(f"waves.criterion: there is no criterion {name!r}.{hint}")
    needs = CRITERIA[name].needs
    if needs != "nothing" and not (problem.field if needs == "field" else problem.targets):
        section = "[controls] and [field]" if needs == "field" else "[targets]"
        raise InputError(
            f'waves.criterion: {name!r} needs {section}. Add that, or use criterion = "auto".'
        )
    return name


def needs_region(problem: Problem) -> bool:
    """Whether runs are chosen inside the NROY region, so that an empty one calls for scouting."""
    needs = CRITERIA[criterion_name(problem)].needs
    return needs == "region" or (needs == "targets" and problem.waves.batch == "maximin")


def may_end_empty(problem: Problem) -> bool:
    """An empty region does not end a search for a posterior, nor one whose errors are a guess."""
    return needs_region(problem) and not problem.errors.estimate
