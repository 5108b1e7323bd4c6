"""Simulators that are programs: fill in their input, run them, read their results."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmwave.errors import InputError, suggest
from hmwave.simulate.folder import STDERR, STDOUT, last_lines
from hmwave.simulate.job import Job, RunFailed, shorten
from hmwave.simulate.processes import ending, wait_for_shutdown
from hmwave.simulate.results import read_results
from hmwave.simulate.version import Version, digest, is_script, of_files

if TYPE_CHECKING:  # a worker starts sooner without pydantic
    from hmwave.problem.simulator import SimulatorSettings

BUILT_IN = ("run", "study", "python")


class Command:
    """A program, checked when made, that runs in a new folder for each run.

    `{name}` in an argument and `{{ name }}` in a template stand for a parameter, the run's id
    (`run`), the study's folder (`study`) or this interpreter (`python`). That is plain
    substitution: nothing is evaluated, and no shell is involved.
    """

    def __init__(self, settings: "SimulatorSettings", study: Path, inputs: Sequence[str]) -> None:
        names = [*inputs, *BUILT_IN]
        known = _any_of(names)
        self._in_argument = re.compile(rf"\{{(\{{(?:{known}|\w+)\}})\}}|\{{({known})\}}")
        self._in_template = re.compile(rf"\{{\{{[ \t]*({known})[ \t]*\}}\}}")
        self._study = study
        self._results = settings.results
        self._templates = {
            Path(name).name: self._read_template(study / name, names) for name in settings.templates
        }
        self._words = list(settings.command or ())
        for word in self._words:
            rest = self._in_argument.sub(" ", word)
            if unknown := re.search(r"(?<![$%])\{([^\W\d]\w*|[^\s{}'\",:;$]*/[^\s{}]*)\}", rest):
                raise InputError(
                    f"simulator.command: {unknown[0]} names no parameter."
                    f"{_hint(unknown[1], names)} For the text itself, write {{{unknown[0]}}}."
                )
        self._paths = self._locate(settings.templates)
        self._check_program()

    def __call__(self, job: Job) -> Any:
        values = self._values(job.id) | {k: _spelt(v) for k, v in job.inputs.items()}
        for name, (text, mode) in self._templates.items():
            filled = self._in_template.sub(lambda match: values[match[1]], text)
            (job.folder / name).write_bytes(filled.encode(errors="surrogateescape"))
            (job.folder / name).chmod(mode)
        words = [self._fill(word, values) for word in self._words]
        environment = os.environ | {"PWD": str(job.folder)}
        try:
            status = subprocess.call(words, cwd=job.folder, env=environment)
        except OSError as error:
            raise RunFailed(f"could not start {words[0]}: {error.strerror}") from error
        if status:
            wait_for_shutdown(status)
            raise RunFailed(ending(status) + _last_words(job))
        return read_results(job.folder / self._results, job)

    def version(self) -> Version:
        """Its scripts are read afresh for each run, and its templates only once."""
        words = [self._fill(word, self._values(0)) for word in self._words]
        paths = [Path(word.rpartition("=")[2]) for word in words if word != sys.executable]
        scripts = [path for path in paths if path.is_absolute() and is_script(path)]
        templates = {name: digest(text) for name, (text, _) in self._templates.items()}
        whole = {"the command": digest([self._words, self._results])}
        return of_files(scripts, self._study) | templates | whole

    def _values(self, run_id: int) -> dict[str, str]:
        return {"run": str(run_id), "study": str(self._study), "python": sys.executable}

    def _fill(self, word: str, values: dict[str, str]) -> str:
        return self._paths.get(word) or self._in_argument.sub(
            lambda match: match[1] or values.get(match[2], match[0]), word
        )

    def _read_template(self, path: Path, names: Sequence[str]) -> tuple[str, int]:
        """The template's text, whose bytes and line ends are kept, and its permissions."""
        try:
            text = path.read_bytes().decode(errors="surrogateescape")
        except OSError as error:
            raise InputError(
                f"simulator.templates: cannot read {path}: {error.strerror}."
            ) from error
        if "{\0{\0" in text:
            raise InputError(f"simulator.templates: {path} is UTF-16. Save it as UTF-8.")
        rest = self._in_template.sub(" ", text)
        # Braces that open with a number or hold a list are the simulator's own: {{1, 2}, {3, 4}}.
        if unknown := re.search(r"\{\{[ \t]*([^\W\d][^{},\n]*?)[ \t]*\}\}", rest):
            line = rest.count("\n", 0, unknown.start()) + 1
            raise InputError(
                f"{path}, line {line}: {shorten(unknown[0])} names no parameter."
                + (_hint(unknown[1], names) or " Only names are filled in, not formulas.")
            )
        return text, path.stat().st_mode & 0o777 | 0o600

    def _locate(self, templates: Sequence[str]) -> dict[str, str]:
        """Where each word that names a file of the study is found from a run's folder."""
        own = {*self._templates, os.path.normpath(self._results), "parameters.json"}
        copies = {os.path.abspath(self._study / name): Path(name).name for name in templates}
        paths = {word: os.path.abspath(self._study / word) for word in self._words}
        return {
            word: copies.get(path, str(self._study / word))
            for word, path in paths.items()
            if os.path.normpath(word) not in own and os.path.isfile(path)
        }

    def _check_program(self) -> None:
        word = self._words[0]
        program = self._fill(word, self._values(0))
        if (name := os.path.normpath(program)) in self._templates:
            self._paths[word] = f"./{name}"
            runnable = bool(self._templates[name][1] & 0o100)
        else:
            if on_path := shutil.which(word) if os.sep not in word else None:
                # As in a shell, a bare name means the program on PATH.
                self._paths[word] = word if os.path.isabs(on_path) else os.path.abspath(on_path)
                return
            path = self._study / program
            if not path.is_file():
                raise InputError(
                    f"simulator.command: there is no program '{word}' in {self._study} or on "
                    "PATH. The program and each argument are separate items of the list."
                )
            self._paths[word] = str(path)
            runnable = os.access(path, os.X_OK)
        if not runnable:
            raise InputError(
                f"simulator.command: '{word}' is not executable. Use `chmod +x` on it, "
                f'or put its interpreter first, as in ["{{python}}", "model.py"].'
            )


def _spelt(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _hint(name: str, names: Sequence[str]) -> str:
    if name == "seed":
        return " Set replicates under [waves], and each run gets a seed."
    return suggest(name, names)


def _any_of(names: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(names, key=len, reverse=True)))


def _last_words(job: Job) -> str:
    for name in (STDERR, STDOUT):
        if lines := last_lines(job.folder / name):
            return f": {shorten(lines[-1], 200)}"
    return ""
