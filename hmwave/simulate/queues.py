"""Asking a batch system whether it still has a job."""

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


def has_job(system: str, job_id: str) -> bool | None:
    """Whether the job is waiting or running; None if the system does not say."""
    question, ended, unknown = _QUESTIONS[system]
    try:
        answer = subprocess.run(
            [*question, job_id], capture_output=True, text=True, errors="replace", timeout=_PATIENCE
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
