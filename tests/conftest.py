import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the suite runs one process a core

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def data():
    """The folder of real ensembles, which is not part of the repository."""
    if not os.environ.get("HMWAVE_DATA"):
        pytest.skip("HMWAVE_DATA is not set")
    return Path(os.environ["HMWAVE_DATA"])
