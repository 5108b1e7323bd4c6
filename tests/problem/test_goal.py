import pytest

from hmwave.design.criteria import resolve_goal
from hmwave.problem.problem import Problem

TARGETS = {"targets": {"y": {"value": 1, "sd": 1}}}
FIELD = {"controls": {"c": (0, 1)}, "field": {"table": "f.csv", "output": "y"}}
REGION = "has_region has_posterior runs_in_region may_end_empty"


@pytest.mark.parametrize(
    ("given", "criterion", "traits"),
    [
        (TARGETS, "seek", REGION),
        (TARGETS | {"waves": {"criterion": "eivar"}}, "eivar", "has_region has_posterior"),
        (TARGETS | {"waves": {"criterion": "eivar", "batch": "maximin"}}, "eivar", REGION),
        (TARGETS | {"errors": {"estimate": "noise"}}, "seek", REGION.rpartition(" ")[0]),
        (FIELD, "residual-ei", "has_posterior"),
        ({"outputs": ["y"]}, "ivr-lw", ""),
    ],
)
def test_a_study_file_has_one_goal(given, criterion, traits):
    goal = resolve_goal(Problem(parameters={"a": (0, 1)}, **given))
    assert goal.criterion == criterion
    assert [name for name, value in vars(goal).items() if value is True] == traits.split()
