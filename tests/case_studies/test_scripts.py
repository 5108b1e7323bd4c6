import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest


@pytest.mark.accuracy
def test_a_script_with_a_cached_function_runs_on_two_processes(tmp_path):
    script = Path(__file__).parents[2] / "case_studies/rare_events.py"
    command = [sys.executable, script, "--quick", "--jobs", "2", "--out", tmp_path]
    command += ["--method", "us-lw"]
    subprocess.run(command, check=True, capture_output=True)
    assert min(len(pd.read_csv(path)) for path in tmp_path.glob("*.csv")) > 0
    assert list(tmp_path.glob("*.png"))
