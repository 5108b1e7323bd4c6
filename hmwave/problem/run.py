"""What is kept of each simulator run."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Run:
    """One simulator run, in the user's units.

    `outputs` holds finite numbers only: an output that the run lacks has no key. `reason` says
    why a run failed, and `log` is its log file, relative to the study's folder. `seed` is the one
    that the simulator was given, and `simulator` a digest of the code that ran. `dropped` says why
    the run was set aside. Those three are None where they do not apply, or were not recorded.
    """

    id: int
    wave: int
    parameters: dict[str, float]
    status: Literal["pending", "done", "failed"] = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    log: str | None = None
    seconds: float | None = None
    seed: int | None = None
    simulator: str | None = None
    dropped: str | None = None
