import ctypes
import importlib.util
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from hmwave.errors import InputError, SimulatorError
from hmwave.simulate.folder import forget


def test_one_worker_makes_one_run_for_each_collect_and_no_files(bench, monkeypatch):
    monkeypatch.setattr("hmwave.simulate.runner.WORTH_KEEPING", 60)
    calls = []
    with bench.open(lambda p: calls.append(p["x"]) or 1.0) as runner:
        for run_id in (7, 3):
            runner.submit(run_id, {"x": run_id})
        assert (calls, runner.busy) == ([], 2)
        assert [run_id for run_id, _ in runner.collect()] == calls == [7]
        assert [run_id for run_id, _ in runner.collect()] == [3]
        assert runner.collect() == []
    assert not list(bench.folder.iterdir())


def test_only_finite_numbers_are_kept_and_a_missing_output_is_no_failure(bench):
    result = {
        "y": np.float32(2),
        "z": np.nan,
        "more": np.array([3]),
        "x": 1,
        "note": "ok",
        "v": [1],
    }
    [outcome] = bench.run([1], lambda p: result, outputs=["y", "z"])
    assert (outcome.outputs, outcome.reason) == ({"y": 2.0, "more": 3.0, "v": 1.0}, None)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda p: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda p: sys.exit(0), "called sys.exit(0)"),
        (lambda p: None, "gave nothing"),
        (lambda p: "high", "type str"),
        (lambda p: np.inf, "'flow' is inf"),
        (lambda p: {"flow": np.complex128(1j)}, "'flow' is 1j"),
        (lambda p: {"flwo": 1}, "gave 'flwo', but the study needs 'flow'. Did you mean 'flow'?"),
    ],
)
def test_a_failure_has_a_reason_and_a_log(bench, function, reason):
    [outcome] = bench.run([1], function, outputs=["flow"])
    assert reason in outcome.reason
    assert outcome.outputs == {}
    assert reason in bench.read(outcome.log)


def test_retries_keep_each_log_and_forget_allows_another_go(bench):
    calls = []

    def flaky(parameters):
        calls.append(parameters)
        if len(calls) < 4:
            raise OSError(f"licence {len(calls)}")
        return 5

    for _ in range(2):  # the second manager finds the failure
        assert bench.run([1], flaky, retries=1)[0].reason == "OSError: licence 2"
    forget(bench.folder, 0)
    assert bench.run([1], flaky, retries=1)[0].outputs == {"y": 5}
    for attempt in (1, 2, 3):
        assert f'OSError(f"licence {{len(calls)}}")\nOSError: licence {attempt}' in bench.read(
            f"runs/0.{attempt}/stderr.txt"
        )


def test_a_slow_run_is_picked_up_unless_its_parameters_differ(bench):
    bench.run([1.0, 2.0], lambda p: time.sleep(0.06) or p["x"])
    assert [outcome.outputs["y"] for outcome in bench.run([1.0, 2.5], lambda p: -1)] == [1, -1]


def test_a_crash_in_a_worker_fails_one_run_and_prints_are_kept(bench, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    monkeypatch.setattr("joblib.cpu_count", lambda: 6)
    factor = 10

    def closure(parameters):
        print("starting", parameters["x"])
        if parameters["x"] == 1:
            ctypes.string_at(0)
        return {"y": factor * parameters["x"], "threads": os.environ["OPENBLAS_NUM_THREADS"]}

    outcomes = bench.run(range(5), closure, workers=2)
    assert [outcome.outputs.get("y") for outcome in outcomes] == [0, None, 20, 30, 40]
    assert outcomes[0].outputs["threads"] == 3
    assert outcomes[1].reason == "its worker was killed by SIGSEGV"
    assert "in closure" in bench.read(outcomes[1].log)
    assert [bench.read(f"runs/{x}/stdout.txt") for x in (1, 4)] == ["starting 1\n", "starting 4\n"]
    assert not bench.processes()


def test_a_timeout_ends_a_function_even_if_it_holds_the_interpreter(bench):
    def hang(parameters):
        (ctypes.PyDLL(None) if parameters["x"] else time).sleep(600)

    for outcome in bench.run([0, 1], hang, timeout=0.2, workers=2):
        assert outcome.reason == "timed out after 0.2 s"
        assert "in hang" in bench.read(outcome.log)
    assert not bench.processes()


def test_no_more_than_the_workers_run_at_once_on_an_executor(bench):
    meeting, running, most = threading.Barrier(2, timeout=60), set(), []

    def meet(parameters):
        running.add(parameters["x"])
        meeting.wait()
        most.append(len(running))
        running.remove(parameters["x"])
        return 1

    with ThreadPoolExecutor(8) as threads:
        assert not any(outcome.reason for outcome in bench.run(range(6), meet, threads, workers=2))
    assert max(most) == 2


def test_a_process_pool_takes_a_lambda_and_its_breaking_blames_no_run(bench):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert bench.run([2], lambda p: p["x"] ** 2, pool)[0].outputs == {"y": 4}
        with pytest.raises(SimulatorError, match="BrokenProcessPool"):
            bench.run([3], lambda p: os._exit(1), pool)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_model_file_and_its_neighbours_are_loaded_afresh(bench, workers):
    bench.write("random.py", "from helper import F\ndef simulate(p): return F * p['x']")
    for factor in (2, 30):
        bench.write("helper.py", f"F = {factor}")
        [outcome] = bench.run([factor], python="random.py:simulate", workers=workers)
        assert outcome.outputs == {"y": factor**2}
    assert hasattr(sys.modules["random"], "shuffle")


@pytest.mark.parametrize(
    ("python", "message"),
    [
        ("modle.py:simulate", "no file .* Did you mean 'model.py'"),
        ("model.py:simulat", "Did you mean 'simulate'"),
        ("model.py:N", "not a function"),
        ("broken.py:simulate", "at line 2: ModuleNotFoundError"),
        ("no_such.module:f", "No module named"),
        (None, "has no simulator"),
    ],
)
def test_a_bad_set_up_is_refused_on_opening(bench, python, message):
    bench.write("model.py", "N = 1\ndef simulate(p): pass")
    bench.write("broken.py", "import os\nimport no_such_module")
    with pytest.raises(InputError, match=message):
        bench.run([], python=python)


def test_a_function_from_a_module_loaded_by_path_reaches_workers(bench, monkeypatch):
    bench.write("model.py", "def simulate(p): return 8")
    spec = importlib.util.spec_from_file_location("another_name", bench.folder / "model.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    assert bench.run([1], module.simulate, workers=2)[0].outputs == {"y": 8}


def test_a_forked_helper_does_not_block_the_retry(bench):
    def fork_and_fail(parameters):
        if os.fork() == 0:
            time.sleep(600)
        raise ValueError("no")

    assert bench.run([1], fork_and_fail, workers=2, retries=1)[0].reason == "ValueError: no"
    assert not bench.processes()


def test_a_function_that_cannot_travel_is_refused_on_opening(bench):
    lock = threading.Lock()
    with pytest.raises(SimulatorError, match="cannot be sent"):
        bench.run([], lambda p: lock, workers=2)


def test_sigterm_interrupts_a_run_in_this_process(bench):
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt):
        bench.run([1], lambda p: signal.raise_signal(signal.SIGTERM))
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_table_answers_with_its_nearest_row(bench):
    bench.write("runs.csv", "x,big,y\n0,0,10\n1,1000,20\n0.5,2000,NA\n")
    points = [{"x": 0.1, "big": 600}, {"x": 1, "big": 1000}, {"x": 0.5, "big": 2000}]
    outcomes = bench.run(points, table="runs.csv", inputs=["x", "big"], workers=4)
    assert [outcome.outputs for outcome in outcomes] == [{"y": 10}, {"y": 20}, {}]
    with pytest.raises(InputError, match="no column 'z'"):
        bench.run([], table="runs.csv", outputs=["z"])
