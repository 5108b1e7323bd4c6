"""Whole studies on real processes."""

import json

import numpy as np
import pandas as pd
import psutil
import pytest

import hmwave

BOX = {"a": (0, 1), "b": (0, 1)}
TARGETS = {"y": {"value": 1, "sd": 0.05}}
SMALL = {"waves": {"initial": 8, "size": 4}, "emulator": {"kernel": "matern52", "samples": 4}}

MODEL = """
    import os, time
    FOLDER = os.path.dirname(__file__)
    def simulate(p):
        with open(f"{FOLDER}/started", "a") as file:
            print(os.getppid(), file=file)
        while os.path.exists(f"{FOLDER}/hold"):
            time.sleep(0.02)
        time.sleep(0.02 * p["a"])
        return p["a"] + p["b"] ** 2
"""


def create(folder, **simulator):
    study = hmwave.Study.create(folder, BOX, TARGETS, simulator=simulator, **SMALL)
    (folder / "model.py").write_text(MODEL.replace("\n    ", "\n"))
    return study


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    study = create(tmp_path_factory.mktemp("unbroken"), python="model.py:simulate")
    study.run(waves=2)
    return study.export()


def test_four_workers_make_the_same_runs_as_one(bench, unbroken):
    study = create(bench.folder, python="model.py:simulate", workers=4)
    study.run(waves=2)
    pd.testing.assert_frame_equal(study.export(), unbroken, check_exact=True)


def test_so_does_dask_even_if_a_worker_is_killed_in_mid_wave(bench, unbroken, scheduler):
    study = create(bench.folder, python="model.py:simulate", scheduler=scheduler)
    bench.write("hold", "")

    class Saboteur(hmwave.Progress):
        def step(self, text, done=0, total=None):
            if "simulating" in text and (bench.folder / "hold").exists():
                bench.until(lambda: lines(bench.folder / "started"))
                psutil.Process(int(lines(bench.folder / "started")[0])).kill()
                (bench.folder / "hold").unlink()

    hmwave.Study.open(bench.folder, progress=Saboteur()).run(waves=2)
    assert not (bench.folder / "hold").exists()
    pd.testing.assert_frame_equal(study.export(), unbroken, check_exact=True)
    assert len(lines(bench.folder / "started")) == len(unbroken)


def test_a_killed_manager_repeats_no_run_and_ends_as_an_unbroken_one(bench, unbroken):
    script = """
        import os, sys, time
        with open("../../started", "a") as file:
            print(sys.argv[1], file=file)
        while sys.argv[1] in ("3", "4", "10") and not os.path.exists(f"../../go{sys.argv[1]}"):
            time.sleep(0.02)
        print(float(sys.argv[2]) + float(sys.argv[3]) ** 2)
    """
    bench.write("program.py", script)
    command = ["{python}", "-S", "program.py", "{run}", "{a}", "{b}"]
    study = create(bench.folder, command=command, results="stdout.txt", workers=3)
    for held, released in [({"3", "4"}, "3"), ({"10"}, "10")]:
        manager = bench.start("from hmwave.cli import main; main(['run', '.', '--waves', '2'])")
        if released == "10":
            bench.write("go4", "")
        bench.until(lambda held=held: held <= set(lines(bench.folder / "started")))
        assert study.status()["runs"]["pending"] >= len(held)
        manager.kill()
        manager.wait()
        bench.write(f"go{released}", "")
    study.run(waves=2)
    pd.testing.assert_frame_equal(study.export(), unbroken, check_exact=True)
    assert sorted(map(int, lines(bench.folder / "started"))) == list(unbroken["run"])
    bench.until(lambda: not bench.processes())


def test_a_command_that_fails_on_a_tenth_of_the_box_and_hangs_on_a_twentieth(bench):
    script = """
        BEGIN {
            if (a < 0.1) exit 1
            if (a > 0.95) system("sleep 600")
            print a + b > "results.json"
        }
    """
    bench.write("model.awk", script)
    simulator = {"command": ["awk", "-v", "a={a}", "-v", "b={b}", "-f", "model.awk"]}
    simulator |= {"timeout": 2, "workers": 4}
    settings = SMALL | {"waves": {"initial": 20, "size": 10}}
    study = hmwave.Study.create(bench.folder, BOX, TARGETS, simulator=simulator, **settings)
    status = study.run(waves=3)
    runs = study.export().set_index("run")
    assert runs["wave"].value_counts().to_dict() == {1: 20, 2: 10, 3: 10}
    reasons = {failure["run"]: failure["reason"] for failure in status["failures"]}
    expected = dict.fromkeys(runs.index[runs["a"] < 0.1], "exited with status 1")
    assert reasons == expected | dict.fromkeys(runs.index[runs["a"] > 0.95], "timed out after 2 s")
    wasted = (runs["status"] == "failed").groupby(runs["wave"]).mean()
    assert wasted[1] == 0.15
    assert wasted[[2, 3]].mean() < wasted[1]
    assert not bench.processes()
    # The band of matches crosses the failing strip, and failure is not implausibility.
    assert study.check(pd.DataFrame({"a": [0.05], "b": [0.95]}))["nroy"].all()


def test_an_integer_reaches_a_command_without_a_decimal_point_even_after_a_retry(bench):
    command = ["sh", "-c", "test -e ../../mended && expr {n} + 1 > results.json"]
    parameters = {"n": {"range": (1, 3), "integer": True}}
    study = hmwave.Study.create(bench.folder, parameters, TARGETS, simulator={"command": command})
    with pytest.raises(hmwave.SimulatorError, match="exited with status 1"):
        study.run(waves=1)
    bench.write("mended", "")
    study.retry()
    study.run(waves=1)
    assert sorted(study.export()["y"]) == [2, 3, 4]


def test_the_command_example_runs_as_it_comes(bench, cli):
    cli("init", "ball", "--example", "command")
    cli("run", "ball", "--waves", 1)
    status = json.loads(cli("status", "ball", "--json").stdout)
    assert status["runs"] == {"done": 20, "failed": 0, "pending": 0}
    runs = hmwave.Study.open("ball").export()
    in_a_vacuum = runs["speed"] ** 2 * np.sin(np.radians(2 * runs["angle"])) / 9.81
    assert (runs["distance"] / in_a_vacuum).between(0.4, 1).all()
