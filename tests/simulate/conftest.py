import subprocess
import sys
import textwrap
import time
from contextlib import suppress

import psutil
import pytest

from hmwave.problem.parameters import Parameter
from hmwave.problem.simulator import SimulatorSettings
from hmwave.problem.space import Space
from hmwave.simulate.runner import open_runner


def space(names):
    return Space(dict.fromkeys(names, Parameter(range=(0, 1))))


class Bench:
    """A study folder with one parameter, x, and one output, y."""

    def __init__(self, folder):
        self.folder = folder
        self.managers = []

    def write(self, name, text):
        (self.folder / name).write_text(textwrap.dedent(text))

    def read(self, name):
        return (self.folder / name).read_text()

    def open(self, function=None, executor=None, inputs=("x",), outputs=("y",), **settings):
        parsed = SimulatorSettings(**settings)
        return open_runner(
            parsed, self.folder, space(inputs), outputs, function=function, executor=executor
        )

    def run(self, values, *arguments, **settings):
        """The outcomes for these values of x, or these parameters, in order."""
        with self.open(*arguments, **settings) as runner:
            for run_id, x in enumerate(values):
                runner.submit(run_id, x if isinstance(x, dict) else {"x": x})
            return self.drain(runner)

    def drain(self, runner):
        ended = []
        while runner.busy:
            ended += runner.collect()
        return [outcome for _, outcome in sorted(ended, key=lambda pair: pair[0])]

    def manager(self, values, **settings):
        """Do as `run` does in another process."""
        script = f"""if True:
            import signal
            from hmwave.problem.simulator import SimulatorSettings
            from hmwave.problem.parameters import Parameter
            from hmwave.problem.space import Space
            from hmwave.simulate.runner import open_runner
            signal.signal(signal.SIGINT, signal.default_int_handler)
            space = Space({{"x": Parameter(range=(0, 1))}})
            with open_runner(SimulatorSettings(**{settings!r}), ".", space, ["y"]) as runner:
                for run_id, x in enumerate({values!r}):
                    runner.submit(run_id, {{"x": x}})
                while runner.busy:
                    runner.collect()
        """
        return self.start(script)

    def start(self, script):
        command = [sys.executable, "-c", script]
        self.managers.append(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL))
        return self.managers[-1]

    def processes(self):
        """Every other live process that works in the folder."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                # Python starts these trackers with the first pool, and keeps them until it ends.
                is_own = process == psutil.Process() or "resource_tracker" in str(process.cmdline())
                if not is_own and process.cwd().startswith(f"{self.folder}"):
                    found.append(process)
        return found

    def until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, "waited in vain"
            time.sleep(0.02)

    def until_files(self, *names):
        self.until(lambda: all((self.folder / name).exists() for name in names))


@pytest.fixture
def bench(tmp_path, monkeypatch):
    folder = tmp_path / "my study"
    folder.mkdir()
    monkeypatch.chdir(folder)
    bench = Bench(folder)
    yield bench
    for process in bench.processes():
        with suppress(psutil.Error):
            process.kill()
    for manager in bench.managers:
        manager.wait()


@pytest.fixture
def scheduler(tmp_path_factory):
    """The address of a Dask scheduler with two worker processes, all on loopback."""
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, processes=True, **loopback) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        command += ["--no-nanny", "--nthreads=1", "--no-dashboard", "--host=127.0.0.1"]
        command += ["--dashboard-address=127.0.0.1:0"]
        elsewhere = tmp_path_factory.mktemp("node")
        workers = [subprocess.Popen(command, cwd=elsewhere) for _ in range(2)]
        try:
            local.wait_for_workers(2, timeout=120)
            yield local.scheduler_address
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
