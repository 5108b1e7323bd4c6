"""The study file's [simulator] table. Reading it touches none of the user's files or code."""

from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from hmwave.problem.base import Count, Positive, Settings

Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]

RUN_FILES = ("parameters.json", "stdout.txt", "stderr.txt")


class ClusterSettings(BaseModel):
    """A batch system. Keys other than `type` go to dask-jobqueue, which checks them."""

    model_config = ConfigDict(frozen=True, extra="allow", defer_build=True)

    type: Literal["slurm", "pbs", "sge", "lsf"]
    cores: Count = 1
    processes: Count = 1
    memory: Text

    @field_validator("type", mode="before")
    @classmethod
    def _any_case(cls, given: Any) -> Any:
        return given.lower() if isinstance(given, str) else given

    @model_validator(mode="after")
    def _a_core_each(self) -> Self:
        if self.processes > self.cores:
            raise ValueError("a job needs at least as many cores as processes")
        return self


class SimulatorSettings(Settings):
    """What to run, and where. Paths are relative to the study's folder.

    The last four keys say how to read its results, also those that are ingested.
    """

    python: Text | None = None
    command: tuple[str, ...] | None = None
    templates: tuple[Text, ...] = ()
    results: Text = "results.json"
    table: Text | None = None
    timeout: Annotated[Positive, Field(le=1e9)] | None = None
    retries: Annotated[int, Field(strict=True, ge=0)] = 0
    workers: Count = 1
    local_cores: Count | None = None
    scheduler: Text | None = None
    cluster: ClusterSettings | None = None
    index: tuple[Text, ...] | None = None
    date_format: Text | None = None
    decimal: Literal["point", "comma"] | None = None
    where: dict[str, Any] | None = None

    @property
    def defined(self) -> bool:
        """Whether there is anything to run."""
        return bool(self.python or self.command or self.table)

    def cores(self, workers: int | None = None) -> int:
        """How many of this machine's cores may fit emulators and choose runs.

        By default they are those that the `workers` leave idle between waves. If the runs are made
        elsewhere it is one, as this machine may be a login node that many people share.
        """
        if self.local_cores:
            return self.local_cores
        return 1 if self.scheduler or self.cluster else workers or self.workers

    @field_validator("python")
    @classmethod
    def _names_a_function(cls, given: str | None) -> str | None:
        module, _, name = (given or "").rpartition(":")
        if given and not (module and all(part.isidentifier() for part in name.split("."))):
            raise ValueError('name a file and a function in it, as in "model.py:simulate"')
        return given

    @field_validator("command", mode="before")
    @classmethod
    def _is_a_list(cls, given: Any) -> Any:
        if given is None:
            return None
        if not isinstance(given, list | tuple) or not given or given[0] == "":
            raise ValueError(
                'give the program and its arguments as a list, as in ["./model", "--x1", "{x1}"]; '
                "no shell is used"
            )
        if any("\0" in str(word) for word in given):
            raise ValueError("an argument cannot hold a null character")
        return [str(word) if type(word) in (int, float) else word for word in given]

    @field_validator("templates", "index", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given

    @field_validator("templates")
    @classmethod
    def _distinct_names(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        names = [*RUN_FILES, *(PurePath(path).name for path in given)]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"a run's folder would get two files named '{name}'; rename one")
        return given

    @field_validator("results")
    @classmethod
    def _inside_the_run(cls, given: str) -> str:
        path = PurePath(given)
        if path.is_absolute() or ".." in path.parts or not path.name:
            raise ValueError("name a file inside the run's folder, so that runs do not share it")
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for choices in (("python", "command", "table"), ("scheduler", "cluster")):
            given = [key for key in choices if getattr(self, key)]
            if len(given) > 1:
                raise ValueError(f"{' and '.join(given)} exclude each other; keep one")
        if not self.command and (self.templates or self.results != "results.json"):
            raise ValueError("templates and results belong to a command; set `command` too")
        return self
