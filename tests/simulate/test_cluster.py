"""Real Dask schedulers and worker processes, on loopback only."""

import os
import shutil
import socket
from concurrent.futures import Executor, Future

import psutil
import pytest

from hmwave.errors import InputError, SimulatorError
from hmwave.problem.simulator import ClusterSettings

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


@pytest.mark.parametrize(
    ("kind", "more", "lines"),
    [
        ("slurm", {"account": "a"}, ["#SBATCH -p q", "#SBATCH -A a", "#SBATCH --cpus-per-task=4"]),
        ("pbs", {"walltime": "02:00:00"}, ["#PBS -q q", "#PBS -l walltime=02:00:00"]),
        ("sge", {"resource_spec": "m_mem_free=8G"}, ["#$ -q q", "#$ -l m_mem_free=8G"]),
        ("lsf", {"use_stdin": True, "walltime": "00:30"}, ["#BSUB -n 4", "#BSUB -W 00:30"]),
    ],
)
def test_job_scripts(tmp_path, kind, more, lines):
    given = {"cores": 4, "processes": 2, "memory": "8GB", "queue": "q", **more}
    settings = ClusterSettings(type=kind, job_script_prologue="module load x", **given)
    cls, options = cluster.job_options(settings, tmp_path)
    del options["scheduler_options"]
    script = cls.job_cls("tcp://127.0.0.1:1", name="job", **options).job_script().splitlines()
    assert {*lines, "export OMP_NUM_THREADS=2", "module load x"} <= set(script)
    assert "--nworkers 2" in script[-1]
    assert script[-1].endswith("--nthreads 1")


@pytest.fixture
def slurm(bench, monkeypatch):
    """Stand-ins for sbatch and scancel that run the job script on this machine."""
    sbatch = 'cp "$1" job.sh; (exec bash -c "$(sed \'$s/^/exec /\' job.sh)") >log 2>&1 & echo $!'
    for name, script in {"sbatch": sbatch, "scancel": 'kill "$1"'}.items():
        bench.write(name, f"#!/bin/sh\n{script}\n")
        (bench.folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{bench.folder}{os.pathsep}{os.environ['PATH']}")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    return {
        "type": "slurm",
        "memory": "1GB",
        "nanny": False,
        "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker_extra_args": local,
    }


def test_batch_jobs_are_submitted_used_and_cancelled(bench, model, slurm):
    assert bench.run([2], python=model, cluster=slurm)[0].outputs == {"y": 0.5}
    bench.until(lambda: not bench.processes())


def test_a_bad_cluster_is_refused_on_opening(bench, model, slurm, monkeypatch):
    with pytest.raises(InputError, match="Did you mean 'walltime'"):
        bench.run([], python=model, cluster=slurm | {"wall_time": "1:00"})
    bench.write("sbatch", "#!/bin/sh\necho invalid partition >&2; exit 1\n")
    with pytest.raises(SimulatorError, match="`sbatch` refused the job: invalid partition"):
        bench.run([], python=model, cluster=slurm)
    monkeypatch.setenv("PATH", str(bench.folder))
    with pytest.raises(SimulatorError, match="no `qsub` on PATH"):
        bench.run([], python=model, cluster=slurm | {"type": "pbs"})
