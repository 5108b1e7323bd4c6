"""Asking a batch system whether it still has a job, and telling it which one to cancel."""

import os
import re
import subprocess

_PATIENCE = 30  # seconds for an answer
# For each system: the question, a line that shows the job has ended, and a complaint that does.
_QUESTIONS = {
    "slurm": (
        ["squeue", "-h", "-o", "%i %T", "-j"],
        r"\b(?:BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|TIMEOUT)\b",
        r"Invalid job id",
    ),
    "pbs": (["qstat", "-f"], r"job_state = [CFX]\b", r"Unknown Job Id|Job has finished"),
    "sge": (["qstat", "-j"], r"(?m)^error reason", r"do not exist"),
    "lsf": (["bjobs"], r"\s(?:DONE|EXIT|ZOMBI)\s", r"is not found"),
}
# A user's defaults for Slurm's commands, such as SQUEUE_PARTITION, would hide jobs from them.
_FILTERS = "SQUEUE_", "SCANCEL_"
_CLUSTER_IN_ANSWER = re.compile(r"\d+(?: on cluster |;)(\S+)")
_CLUSTER_IN_SCRIPT = re.compile(r"(?m)^#SBATCH.*\s(?:-M\s*|--clusters?[=\s]+)([^\s,]+)(?:\s|$)")


def slurm_cluster(answer: str, script: str) -> str | None:
    """The cluster that took a job, if sbatch's `answer` or the job's `script` names one."""
    found = _CLUSTER_IN_ANSWER.search(answer) or _CLUSTER_IN_SCRIPT.search(script)
    return found[1] if found else None


def addressed(command: list[str], cluster: str | None) -> list[str]:
    """The same command, such that it sees all of one's jobs on a Slurm `cluster`."""
    program, *arguments = command
    unset = [word for name in os.environ if name.startswith(_FILTERS) for word in ("-u", name)]
    prefix = ["env", *unset] if unset else []
    return [*prefix, program, *(["-M", cluster] if cluster else []), *arguments]


def has_job(system: str, job_id: str, cluster: str | None = None) -> bool | None:
    """Whether the job is waiting or running; None if the system does not say."""
    question, ended, unknown = _QUESTIONS[system]
    command = addressed([*question, job_id], cluster)
    try:
        answer = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_PATIENCE
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    if re.search(unknown, answer.stdout + answer.stderr, re.IGNORECASE):
        return False
    if answer.returncode:  # a controller that is down has not lost its jobs
        return None
    return bool(re.search(rf"\b{re.escape(job_id)}\b", answer.stdout)) and not re.search(
        ended, answer.stdout
    )
