"""The CPU seconds of a realistic study's commands, beside those of an earlier commit.

The study is seirs with 5% sds, nth = 1, five waves and one output without a target. Each command
runs in a process of its own, as a user would give it, with one BLAS thread.
"""

import io
import os
import re
import resource
import shutil
import subprocess
import sys
import tarfile
import time
from pathlib import Path

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[2]))

import click
import pandas as pd
import tomli_w

from case_studies import common
from case_studies.benchmarks.problems import HARD

_NOW = "now"  # in place of a commit: the working tree
_MODEL = """from case_studies.benchmarks import hard

def seirs(p):
    outputs = hard.seirs(p, (25, 40, 100, 200, 300, 350, 400))
    return {name: value for name, value in outputs.items() if name != "R_400"}

aquifer = hard.aquifer
"""


class Code:
    """One version of hmwave, with a folder for its studies."""

    def __init__(self, commit: str, folder: Path) -> None:
        self.folder, source = folder, folder / "source"
        if commit != _NOW:
            archive = subprocess.check_output(["git", "archive", commit, "hmwave"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(source, filter="data")
        else:
            shutil.copytree(ROOT / "hmwave", source / "hmwave")
        shutil.copytree(ROOT / "case_studies/benchmarks", source / "case_studies/benchmarks")
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        self._environment = os.environ | threads | {"PYTHONPATH": str(source)}
        subprocess.run([sys.executable, "-m", "compileall", "-q", source], check=True)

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


def _seirs(code: Code, name: str, seed: int, widened: str = "") -> None:
    targets = {
        key: {"value": own["value"], "sd": own["value"] * (0.06 if key == widened else 0.05)}
        for key, own in HARD["seirs"].targets.items()
    }
    code.create(name, "seirs", seed, targets=targets, outputs=["I_400"])


def epidemic(commit: str, seed: int) -> common.Rows:
    with common.scratch() as folder:
        _seirs(code := Code(commit, Path(folder)), "s", seed)
        commands = {
            "waves": "run s --waves 5",
            "sample": "sample s -n 1000 --out sample.csv",
            "density": "density s I_400 --over nroy --out density.csv",
            "report": "report s",
        }
        rows = [{"step": step} | code.give(words) for step, words in commands.items()]
        _seirs(code, "edited", seed, widened="I_100")
        shutil.copy(code.folder / "edited/study.toml", code.folder / "s")
        return [*rows, {"step": "propose after an edit"} | code.give("propose s --out next.csv")]


def aquifer(commit: str, seed: int) -> common.Rows:
    with common.scratch() as folder:
        (code := Code(commit, Path(folder))).create("s", "aquifer", seed)
        code.give("run s --waves 3")
        return [{"step": "calibrate"} | code.give("calibrate s --out posterior.csv")]


def two_cores(seed: int) -> float:
    """How many times sooner the epidemic's waves end with two workers than with one."""
    with common.scratch() as folder:
        code, walls = Code(_NOW, Path(folder)), []
        for workers in (1, 2):
            _seirs(code, f"s{workers}", seed)
            walls.append(float(code.give(f"run s{workers} --waves 5 --workers {workers}")["wall"]))
        return walls[0] / walls[1]


@common.command("speed", replicates=1)
@click.option("--against", metavar="COMMIT", help="An earlier commit to time as well.")
@click.option("--only", type=click.Choice(["epidemic", "aquifer", "cores"]), help="One part.")
def main(flags: common.Flags, against: str | None, only: str | None) -> None:
    """Time the commands on a 9-parameter, 12-target epidemic, and `calibrate` on 20 parameters."""
    jobs = common.grid(commit=dict.fromkeys([_NOW, against or _NOW]), seed=flags.seeds)
    parts = [part for part in (epidemic, aquifer) if only in (None, part.__name__)]
    if parts:
        table = pd.concat([flags.map(part, jobs) for part in parts])
        flags.write(table, "speed.csv")
        cpu = table.pivot_table("cpu", "step", "commit", "median", sort=False)
        if against:
            cpu["ratio"] = cpu[_NOW] / cpu[against]
        print(cpu.to_string(float_format="{:.2f}".format))
        for row in table[table.step == "calibrate"].itertuples():
            print(f"R-hat, {row.commit}: {row.r_hat}")
    if only in (None, "cores"):
        print(f"Two cores are {two_cores(0):.2f} times as fast as one.")


if __name__ == "__main__":
    main()
