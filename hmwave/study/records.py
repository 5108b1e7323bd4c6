"""What is kept of each simulator run."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Run:
    """One simulator run, in the user's units.

    `outputs` holds finite numbers only: an output that the run lacks has no key. `reason` says
    why a run failed, and `log` is its log file, relative to the study's folder.
    """

    id: int
    wave: int
    parameters: dict[str, float]
    status: Literal["pending", "done", "failed"] = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    log: str | None = None
    seconds: float | None = None
