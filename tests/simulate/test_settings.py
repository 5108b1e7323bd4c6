import pytest
from pydantic import ValidationError

from hmwave.problem.simulator import SimulatorSettings


def test_defaults_define_no_simulator():
    assert not SimulatorSettings().defined
    assert SimulatorSettings().workers == 1
    assert SimulatorSettings(python="missing.py:f").defined


def test_numbers_in_a_command_become_words():
    assert SimulatorSettings(command=["./model", 3, 0.5]).command == ("./model", "3", "0.5")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"python": "model.py"}, "model.py:simulate"),
        ({"command": "./model --x {x}"}, "as a list"),
        ({"command": []}, "as a list"),
        ({"python": "m.py:f", "table": "t.csv"}, "python and table exclude"),
        ({"python": "m.py:f", "templates": ["deck"]}, "belong to a command"),
        ({"command": ["a"], "templates": ["one/deck", "two/deck"]}, "two files named 'deck'"),
        ({"command": ["a"], "results": "../results.json"}, "inside the run's folder"),
        ({"worker": 2}, "Did you mean 'workers'"),
        ({"timeout": 0}, "greater than 0"),
        ({"cluster": {"type": "torque", "memory": "1GB"}}, "'slurm', 'pbs', 'sge' or 'lsf'"),
        ({"cluster": {"type": "pbs", "memory": "1GB", "processes": 2}}, "as many cores"),
        ({"scheduler": "tcp://a", "cluster": {"type": "pbs", "memory": "1GB"}}, "exclude"),
    ],
)
def test_bad_settings_are_explained(given, message):
    with pytest.raises(ValidationError, match=message):
        SimulatorSettings(**given)
