import subprocess
import sys
from pathlib import Path

import pandas as pd


SCRIPT = """
import functools, sys
sys.path.insert(0, {root!r})
from case_studies import common

@functools.cache
def square(n):
    return n * n

def replicate(seed):
    return [{{"square": square(seed)}}]

@common.command("squares", replicates=3)
def main(flags):
    flags.write(flags.map(replicate, common.grid(seed=flags.seeds)), "squares.csv")

if __name__ == "__main__":
    main()
"""


def test_a_script_with_a_cached_function_runs_on_two_processes(tmp_path):
    (script := tmp_path / "squares.py").write_text(
        SCRIPT.format(root=str(Path(__file__).parents[2]))
    )
    command = [sys.executable, script, "--jobs", "2", "--out", tmp_path]
    subprocess.run(command, check=True, capture_output=True)
    assert pd.read_csv(tmp_path / "squares.csv")["square"].tolist() == [0, 1, 4]
