"""The CPU seconds of a realistic study's commands, and what a second core gains.

The study is seirs with 5% sds, nth = 1, five waves and one output without a target. Each command
runs in a process of its own, as a user would give it, with one BLAS thread.
"""

import os
import re
import resource
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[2]))

import click
import pandas as pd
import tomli_w

from case_studies import common
from case_studies.benchmarks.problems import HARD

_MODEL = """from case_studies.benchmarks import hard

def seirs(p):
    outputs = hard.seirs(p, (25, 40, 100, 200, 300, 350, 400))
    return {name: value for name, value in outputs.items() if name != "R_400"}

aquifer = hard.aquifer
"""


class Studies:
    """A folder of studies, in which to give commands."""

    def __init__(self, folder: str) -> None:
        self.folder = Path(folder)
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        self._environment = os.environ | threads | {"PYTHONPATH": str(ROOT)}
        # An installed package is compiled already, so no command should pay for that.
        subprocess.run([sys.executable, "-m", "compileall", "-q", ROOT / "hmwave"], check=True)

    def create(self, name: str, problem: str, seed: int, **changes: object) -> None:
        case = HARD[problem]
        settings = {
            "seed": seed,
            "parameters": case.parameters,
            "targets": case.targets,
            "waves": {"initial": case.initial, "size": case.size, "nth": 1},
            "simulator": {"python": f"model.py:{problem}"},
        }
        (self.folder / name).mkdir()
        (self.folder / name / "study.toml").write_text(tomli_w.dumps(settings | changes))
        (self.folder / name / "model.py").write_text(_MODEL)

    def give(self, words: str) -> dict[str, float | str]:
        """A command's CPU and wall seconds, and the R̂ that it printed, if any."""
        before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        command = [sys.executable, "-m", "hmwave", *words.split()]
        done = subprocess.run(
            command, cwd=self.folder, env=self._environment, capture_output=True, text=True
        )
        if done.returncode:
            raise click.ClickException(f"`hmwave {words}` failed: {done.stderr}")
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        r_hat = re.search(r"R(?:-hat|̂)\D*(\d\.\d+)", done.stdout + done.stderr)
        return {
            "cpu": cpu,
            "wall": time.perf_counter() - started,
            "r_hat": r_hat[1] if r_hat else "",
        }


def _seirs(studies: Studies, name: str, seed: int, widened: str = "") -> None:
    targets = {
        key: {"value": own["value"], "sd": own["value"] * (0.06 if key == widened else 0.05)}
        for key, own in HARD["seirs"].targets.items()
    }
    studies.create(name, "seirs", seed, targets=targets, outputs=["I_400"])


def epidemic(seed: int) -> common.Rows:
    with common.scratch() as folder:
        _seirs(studies := Studies(folder), "s", seed)
        commands = {
            "waves": "run s --waves 5",
            "sample": "sample s -n 1000 --out sample.csv",
            "density": "density s I_400 --over nroy --out density.csv",
            "report": "report s",
        }
        rows = [{"step": step} | studies.give(words) for step, words in commands.items()]
        _seirs(studies, "edited", seed, widened="I_100")
        shutil.copy(studies.folder / "edited/study.toml", studies.folder / "s")
        return [*rows, {"step": "propose after an edit"} | studies.give("propose s --out next.csv")]


def aquifer(seed: int) -> common.Rows:
    with common.scratch() as folder:
        (studies := Studies(folder)).create("s", "aquifer", seed)
        studies.give("run s --waves 3")
        return [{"step": "calibrate"} | studies.give("calibrate s --out posterior.csv")]


def cores(seed: int) -> common.Rows:
    """The wall seconds of the epidemic's waves with one worker, and with two."""
    with common.scratch() as folder:
        studies, row = Studies(folder), {}
        for name, workers in (("one", 1), ("two", 2)):
            _seirs(studies, name, seed)
            row[name] = studies.give(f"run {name} --waves 5 --workers {workers}")["wall"]
        return [row]


def _summary(ratios: pd.Series) -> str:
    return f"{ratios.median():.2f} ({ratios.min():.2f} to {ratios.max():.2f})"


@common.command("speed", replicates=3)
@click.option("--only", type=click.Choice(["epidemic", "aquifer", "cores"]), help="One part.")
def main(flags: common.Flags, only: str | None) -> None:
    """Time the commands on a 9-parameter, 12-target epidemic, and `calibrate` on 20 parameters."""
    jobs = common.grid(seed=flags.seeds)
    if only in (None, "epidemic"):
        flags.write(table := flags.map(epidemic, jobs), "epidemic.csv")
        cpu = table.pivot_table("cpu", "seed", "step", sort=False)
        for step, seconds in cpu.items():
            print(f"{step}: {seconds.median():.1f} s, {_summary(seconds / cpu['waves'])} of waves")
    if only in (None, "aquifer"):
        flags.write(table := flags.map(aquifer, jobs), "aquifer.csv")
        print(table.to_string(index=False, float_format="{:.1f}".format))
    if only in (None, "cores"):
        alone = replace(flags, jobs=1)  # or the replicates would take each other's cores
        flags.write(table := alone.map(cores, jobs), "cores.csv")
        print(f"Two cores are {_summary(table['one'] / table['two'])} times as fast as one.")


if __name__ == "__main__":
    main()
