"""Batch systems, with a stand-in for Slurm that runs each job on this machine, on loopback."""

import os
import subprocess
import sys
import warnings

import pytest

from hmwave.errors import HmwaveWarning, InputError, SimulatorError
from hmwave.problem.simulator import ClusterSettings

dask = pytest.importorskip("dask")
batch = pytest.importorskip("hmwave.simulate.batch")
from hmwave.simulate.job_options import job_options  # noqa: E402
from hmwave.simulate.queues import has_job, slurm_cluster  # noqa: E402

# A job is a process group. The first `doomed` ones die at once, with a log.
SBATCH = """
    import os, pathlib, re, subprocess, sys
    script = pathlib.Path(sys.argv[1]).read_text()
    jobs, doomed = pathlib.Path("jobs"), pathlib.Path("doomed")
    count = len(jobs.read_text().split()) if jobs.exists() else 0
    if doomed.exists() and count < int(doomed.read_text()):
        script = script.replace("export OMP", "echo no such module >&2; exit 1; export OMP")
    log = re.search(r'#SBATCH -e "(.*)"', script)[1].replace("%J", "$$")
    quiet = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    command = ["bash", "-c", f'exec 2>"{log}"\\n{script}']
    job = subprocess.Popen(command, start_new_session=True, **quiet)
    with jobs.open("a") as file:
        print(job.pid, file=file)
    print("Submitted batch job", job.pid)
"""
SQUEUE = 'for job; do :; done; ps -o stat= -p "$job" | grep -qv Z && echo "$job RUNNING"; exit 0'
MODEL = """
    import os, time
    def simulate(p):
        with open(f"started{p['x']}", "a") as file:
            print(os.getpid(), file=file)
        while p["x"] < 0 and not os.path.exists("go"):
            time.sleep(0.02)
        return 1 / p["x"]
"""


def job_script(settings, study):
    _, options = job_options(settings, study)
    for key in ("scheduler_options", "shared_temp_directory", "security"):
        del options[key]
    job = options.pop("job_cls")("tcp://127.0.0.1:1", name="job", **options)
    return job.job_script().splitlines()


@pytest.fixture
def model(bench):
    bench.write("model.py", MODEL)
    return "model.py:simulate"


@pytest.fixture
def slurm(bench, monkeypatch):
    bench.write("submit.py", SBATCH)
    sbatch = f'exec "{sys.executable}" submit.py "$@"'
    for name, script in {"sbatch": sbatch, "squeue": SQUEUE, "scancel": 'kill -9 -"$1"'}.items():
        bench.write(name, f"#!/bin/sh\n{script}\n")
        (bench.folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{bench.folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(batch, "TEND", 0.1)
    monkeypatch.setattr(batch, "FIRST_ASKED", 0.2)
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    return {
        "type": "slurm",
        "memory": "2GB",
        "walltime": "01:00:00",
        "nanny": False,
        "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker_extra_args": local,
    }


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
    script = job_script(settings, tmp_path)
    assert {
        *lines,
        "export OMP_NUM_THREADS=2",
        "export OPENBLAS_NUM_THREADS=2",
        "module load x",
    } <= set(script)
    assert "--nworkers 2" in script[-1]
    assert script[-1].endswith("--nthreads 1")


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge", "lsf"])
def test_a_path_with_a_space_is_quoted(tmp_path, kind):
    more = {"use_stdin": True} if kind == "lsf" else {}
    settings = ClusterSettings(type=kind, memory="1GB", walltime="01:00", **more)
    logs = [line for line in job_script(settings, tmp_path / "my study") if "my study" in line]
    assert len(logs) == 2
    assert all(line.split(maxsplit=2)[2][0] == line[-1] == '"' for line in logs)


def test_defaults_are_protected_merged_with_the_sites_and_not_silent(tmp_path):
    settings = ClusterSettings(type="slurm", memory="1GB", scheduler_options={"port": 1})
    site = {"jobqueue.slurm.scheduler-options": {"interface": "ib0", "port": 2}}
    with dask.config.set(site), pytest.warns(HmwaveWarning, match="ends after 30 minutes"):
        _, options = job_options(settings, tmp_path)
    assert options["security"] is True
    assert options["scheduler_options"].items() >= {"interface": "ib0", "port": 1}.items()
    given = ClusterSettings(type="slurm", memory="1GB", walltime="1:00", security=False)
    with warnings.catch_warnings(action="error"):
        assert job_options(given, tmp_path)[1]["security"] is None


@pytest.mark.parametrize(
    ("system", "status", "answer", "expected"),
    [
        ("slurm", 0, "17 PENDING", True),
        ("slurm", 0, "17 TIMEOUT", False),
        ("slurm", 0, "", False),
        ("slurm", 1, "slurm_load_jobs error: Invalid job id specified", False),
        ("slurm", 1, "Unable to contact slurm controller", None),
        ("pbs", 0, "Job Id: 17.head\n    job_state = Q", True),
        ("pbs", 0, "Job Id: 17.head\n    job_state = C", False),
        ("pbs", 153, "qstat: Unknown Job Id 17.head", False),
        ("sge", 0, "job_number: 17", True),
        ("sge", 1, "Following jobs do not exist: 17", False),
        ("lsf", 0, "JOBID USER STAT QUEUE\n17 u PEND normal", True),
        ("lsf", 0, "JOBID USER STAT QUEUE\n17 u EXIT normal", False),
    ],
)
def test_the_queue_is_understood(monkeypatch, system, status, answer, expected):
    done = subprocess.CompletedProcess([], status, answer, "")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: done)
    assert has_job(system, "17") is expected


def test_jobs_that_die_in_the_queue_or_reach_their_wall_time_are_replaced(bench, model, slurm):
    bench.write("doomed", "1")
    grouped = slurm | {"cores": 2, "processes": 2, "nanny": True}
    with bench.open(python=model, cluster=grouped, workers=2) as runner:
        for run_id, x in enumerate([-1, -2, 4]):
            runner.submit(run_id, {"x": x})
        bench.until(
            lambda: all(
                (bench.folder / f"started{x}").exists() and bench.read(f"started{x}")
                for x in (-1, -2)
            )
        )
        first = [int(bench.read(f"started{x}")) for x in (-1, -2)]
        os.killpg(
            int(bench.read("jobs").split()[1]), 9
        )  # as SGE does: the runs have left the group
        bench.until(lambda: not set(first) & {process.pid for process in bench.processes()})
        bench.write("go", "")
        assert [outcome.outputs for outcome in bench.drain(runner)] == [
            {"y": 1 / x} for x in (-1, -2, 4)
        ]
    assert len(bench.read("jobs").split()) == 3
    bench.until(lambda: not bench.processes())


# Jobs wait for ever on the cluster "far". The commands heed -M and their variables, as Slurm's do.
FEDERATION = {
    "sbatch": 'echo x >>jobs; echo "Submitted batch job $(wc -l <jobs) on cluster far"',
    "squeue": """echo >>asked; for job; do :; done
        [ "$1 $2" = "-M far" ] || { echo Invalid job id specified >&2; exit 1; }
        echo CLUSTER: far; [ -n "$SQUEUE_STATES$SQUEUE_PARTITION" ] || echo "$job PENDING"
    """,
    "scancel": '[ "$1 $2" = "-M far" ] && [ -z "$SCANCEL_PARTITION" ] && echo "$3" >>cancelled',
}


def test_jobs_that_wait_on_another_cluster_are_kept_and_cancelled(bench, model, slurm, monkeypatch):
    for name, script in FEDERATION.items():
        bench.write(name, f"#!/bin/sh\n{script}\n")
    for name in ("SQUEUE_STATES", "SQUEUE_PARTITION", "SCANCEL_PARTITION"):
        monkeypatch.setenv(name, "other")
    bench.write("asked", "")
    cluster = slurm | {"job_extra_directives": ["--clusters=near,far"]}
    with bench.open(python=model, cluster=cluster, workers=2):
        bench.until(lambda: len(bench.read("asked")) >= 3)
    assert bench.read("jobs").split() == ["x", "x"]
    assert bench.read("cancelled").split() == ["1", "2"]


@pytest.mark.parametrize(
    ("answer", "directive", "cluster"),
    [
        ("Submitted batch job 7 on cluster b2", "-M a,b2", "b2"),
        ("7;b2", "--parsable", "b2"),
        ("Submitted batch job 7", "--clusters=a", "a"),
        ("Submitted batch job 7", "-p q -M a", "a"),
        ("Submitted batch job 7", "--clusters=a,b", None),  # job 7 of the other is somebody else's
        ("Submitted batch job 7", "--cluster-constraint=a", None),
    ],
)
def test_the_cluster_that_took_a_job_is_known(answer, directive, cluster):
    assert slurm_cluster(answer, f"#SBATCH -J w\n#SBATCH {directive}\n") == cluster


@pytest.mark.parametrize("stream", [1, 2])
def test_lsf_says_why_it_refuses_a_job(bench, model, slurm, stream):
    refusal = f"grep -q BSUB && echo No such queue. >&{stream}; exit 255"
    bench.write("bsub", f"#!/bin/sh\n{refusal}\n")
    (bench.folder / "bsub").chmod(0o755)
    lsf = slurm | {"type": "lsf", "use_stdin": True, "lsf_units": "mb"}
    with pytest.raises(SimulatorError, match="`bsub` refused the job: No such queue"):
        bench.run([], python=model, cluster=lsf)


def test_jobs_that_never_start_stop_the_study_with_their_log(bench, model, slurm):
    bench.write("doomed", "99")
    with pytest.raises(SimulatorError, match=r"(?s)3 batch jobs in a row.*no such module"):
        bench.run([2], python=model, cluster=slurm)


def test_a_bad_cluster_is_refused_on_opening(bench, model, slurm, monkeypatch):
    with pytest.raises(InputError, match="Did you mean 'walltime'"):
        bench.run([], python=model, cluster=slurm | {"wall_time": "1:00"})
    bench.write("sbatch", "#!/bin/sh\necho invalid partition >&2; exit 1\n")
    with pytest.raises(SimulatorError, match="`sbatch` refused the job: invalid partition"):
        bench.run([], python=model, cluster=slurm)
    monkeypatch.setenv("PATH", str(bench.folder))
    with pytest.raises(SimulatorError, match="no `qsub` on PATH"):
        bench.run([], python=model, cluster=slurm | {"type": "pbs"})
