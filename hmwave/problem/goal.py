"""What a study is for. The loop, the advice and the report ask a `Goal`, and never work it out."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Goal:
    """One kind of study. `design.criteria.resolve_goal` finds a study file's, once.

    Attributes
    ----------
    criterion : the name of the criterion that chooses its runs
    command : the command that gives its answer
    has_region : whether it has targets, which rule points out
    has_posterior : whether it has observations, which weigh the parameters
    runs_in_region : whether its runs are chosen inside the region, so an empty one is scouted
    may_end_empty : whether an empty region ends it
    """

    criterion: str
    command: str
    has_region: bool = False
    has_posterior: bool = False
    runs_in_region: bool = False
    may_end_empty: bool = False


DENSITY = Goal("ivr-lw", "density")
FIELD = Goal("residual-ei", "calibrate", has_posterior=True)
POSTERIOR = Goal("eivar", "sample", has_region=True, has_posterior=True)
REGION = replace(POSTERIOR, criterion="seek", runs_in_region=True, may_end_empty=True)
