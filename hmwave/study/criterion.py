"""Which criterion a study uses, and what follows from that."""

from hmwave.design.criteria import CRITERIA
from hmwave.errors import InputError, suggest
from hmwave.problem.problem import Problem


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
