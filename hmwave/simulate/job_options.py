"""From [simulator.cluster] to the arguments of dask-jobqueue."""

import inspect
import re
import shlex
import sys
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask

from hmwave.errors import InputError, SimulatorError, suggest, warn
from hmwave.problem.simulator import ClusterSettings
from hmwave.simulate.processes import IN_BATCH_JOB, THREAD_LIMITS
from hmwave.simulate.queues import addressed, slurm_cluster

# The directives that name a log's path, which dask-jobqueue writes without quotation marks.
_LOG_PATH = re.compile(r"(?m)^(#(?:SBATCH|PBS|BSUB|\$) -[eo] )([^\"'].*\s.*)$")
_TIME_DIRECTIVE = re.compile(r"(?:^|\s)(?:-t|-W|--time)\b|walltime=|h_rt=")


def _job_class(base: Any) -> Any:
    class MendedJob(base):
        """It quotes paths with spaces, keeps a refusal's cause, and knows its Slurm cluster."""

        slurm_cluster: str | None = None

        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options)
            self.job_header: str = "\n".join(
                _LOG_PATH.sub(r'\1"\2"', line) for line in self.job_header.splitlines()
            )
            self._command_template: str = re.sub(
                r"(--tls-[\w-]+ )(.+?)(?= --|$)",
                lambda found: found[1] + shlex.quote(found[2]),
                self._command_template,
            )

        async def _submit_job(self, script: str) -> str:
            if getattr(self, "use_stdin", False):  # dask-jobqueue would discard what bsub says
                with open(script) as file:
                    return await self._call([self.submit_command], shell=True, stdin=file)
            answer = await super()._submit_job(script)
            if self.submit_command == "sbatch":
                self.slurm_cluster = slurm_cluster(answer, self.job_header)
            cancel = addressed(shlex.split(self.cancel_command), self.slurm_cluster)
            self.cancel_command: str = shlex.join(cancel)
            return answer

    return MendedJob


def _check_keys(options: Mapping[str, object], kind: Any, name: str) -> None:
    from dask_jobqueue import JobQueueCluster, core

    classes = (kind.job_cls, core.Job, JobQueueCluster)
    known = {key for cls in classes for key in inspect.signature(cls).parameters}
    for key in options.keys() - (known - {"n_workers", "scheduler", "job_cls"}):
        hint = suggest(key, known - {key}) or " The number of jobs follows from simulator.workers."
        raise InputError(f"simulator.cluster: unknown key '{key}' for {name}.{hint}")


def _protection(options: Mapping[str, object]) -> bool | None:
    """Whether the scheduler and its workers know each other by certificates. By default they do."""
    if not options.get("security", not str(options.get("protocol")).startswith(("tcp", "ucx"))):
        return None
    if not find_spec("cryptography"):
        raise SimulatorError(
            "simulator.cluster: the scheduler is protected by certificates, which need "
            "pip install 'hmwave[dask]'. On a private network, security = false does without."
        )
    return True


def job_options(settings: ClusterSettings, study: Path) -> tuple[Any, dict[str, Any]]:
    """dask-jobqueue's cluster class and its arguments, with one run to each Dask worker."""
    try:
        import dask_jobqueue
    except ImportError as error:
        raise SimulatorError("Batch systems need Dask: pip install 'hmwave[dask]'.") from error
    kind = getattr(dask_jobqueue, f"{settings.type.upper()}Cluster")
    options = {key.replace("-", "_"): value for key, value in settings if key != "type"}
    _check_keys(options, kind, settings.type)

    def of_site(key: str) -> Any:
        return dask.config.get(f"jobqueue.{options.get('config_name', settings.type)}.{key}", None)

    def given(key: str) -> list[str]:
        value = options.get(key, of_site(key)) or []
        return list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]

    timed = _TIME_DIRECTIVE.search(" ".join(given("job_extra_directives") + given("resource_spec")))
    if "walltime" not in options and not timed and of_site("walltime") in ("00:30:00", "00:30"):
        warn(
            "simulator.cluster has no walltime, so each job ends after 30 minutes, and a longer "
            "run never finishes. Set it to many times a run's length."
        )
    # Dask's nanny sets each of these to 1 unless it is set.
    limits = [f"export {name}={settings.cores // settings.processes}" for name in THREAD_LIMITS]
    logs = study / options.get("log_directory", "runs/cluster")
    site = of_site("scheduler_options")
    return kind, options | {
        "job_cls": _job_class(kind.job_cls),
        "python": (given("python") or [shlex.quote(sys.executable)])[0],
        "security": _protection(options),
        "shared_temp_directory": (given("shared_temp_directory") or [str(logs)])[0],
        "log_directory": str(logs),
        "worker_extra_args": ["--nthreads", "1", *given("worker_extra_args")],
        "job_script_prologue": [*limits, f"export {IN_BATCH_JOB}=1", *given("job_script_prologue")],
        "job_extra_directives": given("job_extra_directives"),
        "scheduler_options": {"dashboard": False, "dashboard_address": None}
        | {key.replace("-", "_"): value for key, value in (site or {}).items()}
        | options.get("scheduler_options", {}),
    }
