import os
import signal
import time

import psutil
import pytest

from hmwave.simulate import processes

# Each run notes that it started, and ends only once the file `go` exists.
GATED = {
    "function": {"python": "model.py:simulate"},
    "command": {
        "command": [
            "sh",
            "-c",
            "echo $$ >> ../../started{x}; until test -e ../../go; do sleep 0.02; done; "
            "echo {x} > results.json",
        ]
    },
}
MODEL = """
    import os, time
    def simulate(p):
        with open(f"started{p['x']}", "a") as file:
            print(os.getpid(), file=file)
        while not os.path.exists("go"):
            time.sleep(0.02)
        return p["x"]
"""


@pytest.fixture(params=GATED)
def settings(request, bench):
    bench.write("model.py", MODEL)
    return GATED[request.param] | {"workers": 2}


def start(bench, settings):
    manager = bench.manager([0, 1, 2], **settings)
    bench.until_files("started0", "started1")
    bench.until(lambda: starts(bench)[:2] == [1, 1])
    return manager


def kill(manager):
    manager.kill()
    manager.wait()


def starts(bench):
    paths = [bench.folder / f"started{x}" for x in range(3)]
    return [len(path.read_text().split()) if path.exists() else 0 for path in paths]


def finish(bench, settings):
    bench.write("go", "")
    return [outcome.outputs for outcome in bench.run([0, 1, 2], **settings)]


RESULTS = [{"y": 0}, {"y": 1}, {"y": 2}]


@pytest.mark.parametrize(
    ("settings", "number"),
    [("function", signal.SIGINT), ("command", signal.SIGTERM)],
    indirect=["settings"],
)
def test_a_signal_stops_the_children_and_fails_no_run(bench, settings, number):
    manager = start(bench, settings)
    manager.send_signal(number)
    manager.wait(60)
    assert not bench.processes()
    assert finish(bench, settings) == RESULTS
    assert starts(bench) == [2, 2, 1]


def test_orphans_finish_their_runs_then_exit_and_nothing_is_repeated(bench, settings):
    kill(start(bench, settings))
    bench.write("go", "")
    bench.until(lambda: not bench.processes())
    assert starts(bench) == [1, 1, 0]
    assert finish(bench, settings) == RESULTS
    assert starts(bench) == [1, 1, 1]


def test_a_run_that_is_still_going_is_waited_for(bench, settings):
    kill(start(bench, settings))
    with bench.open(**settings | {"workers": 3}) as runner:
        for x in range(3):
            runner.submit(x, {"x": x})
        bench.until_files("started2")
        time.sleep(0.2)
        bench.write("go", "")
        assert [outcome.outputs for outcome in bench.drain(runner)] == RESULTS
    assert starts(bench) == [1, 1, 1]


@pytest.mark.parametrize("settings", ["command"], indirect=True)
class TestCommands:
    def test_leaving_ends_an_earlier_managers_runs(self, bench, settings):
        kill(start(bench, settings))
        with bench.open(**settings) as runner:
            for x in range(2):
                runner.submit(x, {"x": x})
        bench.until(lambda: not bench.processes())
        assert finish(bench, settings) == RESULTS

    def test_a_command_that_lost_its_worker_too_is_ended_first(self, bench, settings):
        manager = start(bench, settings)
        workers = psutil.Process(manager.pid).children()
        kill(manager)
        for worker in workers:
            worker.kill()
        survivor = psutil.Process(int(bench.read("started0")))
        with bench.open(**settings) as runner:
            runner.submit(0, {"x": 0})
            bench.until(lambda: starts(bench)[0] == 2)
            assert survivor not in bench.processes()

    def test_an_orphan_that_nobody_waits_for_gives_up(self, bench, settings):
        kill(start(bench, settings))

        def two_days_later():
            for x in range(2):
                os.utime(bench.folder / f"runs/.locks/{x}", (0, time.time() - 2 * 86400))
            return not bench.processes()

        bench.until(two_days_later)
        assert finish(bench, settings) == RESULTS


@pytest.mark.parametrize("status", [-2, 130, -15, 143])
def test_a_run_that_a_batch_system_interrupts_is_not_blamed_at_once(monkeypatch, status):
    pauses = []
    monkeypatch.setenv(processes.IN_BATCH_JOB, "1")
    monkeypatch.setattr(processes.time, "sleep", pauses.append)
    for each in (status, 2, 15, -11):
        processes.wait_for_shutdown(each)
    assert len(pauses) == 1
    assert pauses[0] > 20  # LSF's SIGKILL comes that long after its SIGINT
