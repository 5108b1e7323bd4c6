"""Real Dask schedulers and worker processes, on loopback only."""

import shutil
import socket
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import psutil
import pytest

from hmwave.errors import SimulatorError

distributed = pytest.importorskip("distributed")
cluster = pytest.importorskip("hmwave.simulate.cluster")

MODEL = """
    import os, time
    from helper import FOLDER
    def simulate(p):
        print("hello", p["x"])
        with open(f"{FOLDER}/started{p['x']}", "a") as file:
            print(os.getppid(), os.getpid(), file=file)
        while p["x"] < 0 and not os.path.exists(f"{FOLDER}/go"):
            time.sleep(0.02)
        return 1 / p["x"]
"""


@pytest.fixture
def model(bench):
    bench.write("model.py", MODEL)
    bench.write("helper.py", f"FOLDER = {str(bench.folder)!r}")
    return "model.py:simulate"


def processes_of(bench, x):
    """The Dask worker that took a run, and the process that makes it."""
    bench.until_files(f"started{x}")
    bench.until(lambda: bench.read(f"started{x}"))
    return [psutil.Process(int(pid)) for pid in bench.read(f"started{x}").split()]


def test_workers_that_see_neither_the_model_nor_the_study(bench, model, scheduler):
    with bench.open(python=model, scheduler=scheduler) as runner:
        for name in ("model.py", "helper.py"):
            (bench.folder / name).unlink()
        shutil.rmtree(bench.folder / "runs")
        runner.submit(0, {"x": 0})
        runner.submit(1, {"x": 4})
        failed, done = bench.drain(runner)
        runner.submit(2, {"x": -1})
        _, endless = processes_of(bench, -1)
    assert (done.outputs, bench.read(done.log)) == ({"y": 0.25}, "hello 4\n")
    assert "ZeroDivisionError" in bench.read(failed.log)
    bench.until(lambda: not endless.is_running())


def test_a_killed_worker_loses_no_run_and_repeats_none(bench, model, scheduler):
    values = [-1, -2, 4, 5]
    with bench.open(python=model, scheduler=scheduler) as runner:
        assert runner.workers == 2
        for run_id, x in enumerate(values):
            runner.submit(run_id, {"x": x})
        processes_of(bench, -1)[0].kill()
        bench.write("go", "")
        assert [outcome.outputs["y"] for outcome in bench.drain(runner)] == [1 / x for x in values]
    assert [len(bench.read(f"started{x}").splitlines()) for x in values] == [1] * 4


def test_a_run_that_only_waited_on_dying_workers_is_not_blamed(bench, model):
    class Unlucky(ThreadPoolExecutor):
        deaths = 2

        def submit(self, *arguments):
            self.deaths -= 1
            return super().submit(*arguments) if self.deaths < 0 else super().submit(die)

    def die():
        raise distributed.KilledWorker("task", None, 3)

    assert bench.run([4], python=model, executor=Unlucky())[0].outputs == {"y": 0.25}


def test_a_run_that_dask_gives_up_on_fails_alone(bench, model):
    class Deadly(Executor):
        def submit(self, *_):
            future = Future()
            future.set_exception(distributed.KilledWorker("task", None, 3))
            return future

    [outcome] = bench.run([1], python=model, executor=Deadly())
    assert "every Dask worker that took it died" in bench.read(outcome.log)


def test_commands_run_on_dask_and_stop_on_leaving(bench, scheduler):
    command = ["sh", "-c", "touch here; sleep {x}; echo 3 > results.json"]
    with bench.open(command=command, scheduler=scheduler) as runner:
        runner.submit(0, {"x": 0})
        assert bench.drain(runner)[0].outputs == {"y": 3}
        runner.submit(1, {"x": 600})
        bench.until_files("runs/1/here")
    bench.until(lambda: not bench.processes())


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_or_silent_scheduler(bench, model, monkeypatch, listening):
    monkeypatch.setattr(cluster, "PATIENCE", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        if listening:
            closed.listen()
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(SimulatorError, match=f"Cannot reach the Dask scheduler at {address}"):
            bench.run([], python=model, scheduler=address)
