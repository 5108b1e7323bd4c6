import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the suite runs one process a core

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--all-pairs",
        action="store_true",
        help="in tests/pairs, test every pair of features and not just a few that cover them",
    )


def pytest_collection_finish():
    gc.freeze()  # or the collector goes through every imported library again and again


@pytest.fixture(autouse=True)
def _little_effort_on_pictures(monkeypatch):
    monkeypatch.setattr("hmwave.report.projection._EFFORT", 1.6e9)
    monkeypatch.setattr("hmwave.report.posterior._EFFECTIVE_SIZE", 100)


@pytest.fixture
def data():
    """The folder of real ensembles, which is not part of the repository."""
    if not os.environ.get("HMWAVE_DATA"):
        pytest.skip("HMWAVE_DATA is not set")
    return Path(os.environ["HMWAVE_DATA"])


@pytest.fixture
def new_study(tmp_path_factory):
    """Makes studies in fresh folders. A list of parameters means that each is on [0, 1]."""
    import hmwave

    def create(parameters, targets=None, **settings):
        if not isinstance(parameters, dict):
            parameters = dict.fromkeys(parameters, (0, 1))
        return hmwave.Study.create(tmp_path_factory.mktemp("s"), parameters, targets, **settings)

    return create


@pytest.fixture
def cli():
    """Runs a command in this process, and checks its exit status."""
    from click.testing import CliRunner

    from hmwave.cli import main

    def invoke(*words, status=0):
        result = CliRunner().invoke(main, [str(word) for word in words])
        assert result.exit_code == status, result.output
        assert "Traceback" not in result.output
        return result

    return invoke
