"""The public surface of the installed hmwave, as a set of facts, one a line.

`python tests/released/surface.py > tests/released/COMMIT.txt` pins a release. A fact states what
a program may rely on, in such a way that a compatible change only adds facts.
"""

import dataclasses
import inspect
import json
import math
import tempfile
import warnings
from pathlib import Path

import click
from click.testing import CliRunner

import hmwave
from hmwave.cli import main
from hmwave.design.criteria import CRITERIA
from hmwave.problem.base import Settings
from hmwave.problem.problem import Problem

BOX = {"a": (0, 1), "b": (0, 1)}
POINTS = {"a": [0.2, 0.7], "b": [0.5, 0.1]}
QUICK = {"waves": {"initial": 12, "size": 4}, "emulator": {"samples": 2}}


def signature(name, function):
    yield f"name {name}"
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            yield f"argument {name} {one.kind.description}"
        elif one.name != "self":
            default = "required" if one.default is one.empty else f"= {one.default!r}"
            yield f"argument {name} {one.name} {default}"
            if one.kind is one.POSITIONAL_OR_KEYWORD:
                yield f"position {name} {place} {one.name}"


def public_callables():
    """Every public function, class and method that hmwave itself defines, by name."""
    found = {name: getattr(hmwave, name) for name in hmwave.__all__ if name != "plots"}
    found |= {f"plots.{name}": getattr(hmwave.plots, name) for name in hmwave.plots.__all__}
    for owner in ("Study", "BayesianGP", "Progress"):
        for name, member in inspect.getmembers(found[owner], callable):
            if not name.startswith("_") and member.__module__.startswith("hmwave"):
                found[f"{owner}.{name}"] = member
    return found


def library():
    for name, one in public_callables().items():
        if inspect.isclass(one) and issubclass(one, Exception):
            yield from (f"base {name} {base.__name__}" for base in one.__mro__)
            yield f"exit {name} {getattr(one, 'exit_status', None)}"
        else:
            yield from signature(name, one)


def commands():
    for name, command in {"hmwave": main, **main.commands}.items():
        yield f"command {name}"
        for place, one in enumerate(command.params):
            need = "required" if one.required else "optional"
            if isinstance(one, click.Argument):
                yield f"operand {name} {place} nargs={one.nargs} {need}"
                continue
            for flag in (*one.opts, *one.secondary_opts):
                yield f"flag {name} {flag} {'switch' if one.is_flag else 'value'} {need}"
            for choice in getattr(one.type, "choices", ()):
                yield f"choice {name} {one.opts[0]} {choice}"


def study_file():
    for table in Settings.__subclasses__():  # older pydantic cannot describe one that is unbuilt
        table.model_rebuild(force=True)
    schema = Problem.model_json_schema()

    def walk(node, path):
        node = schema["$defs"][node["$ref"].rpartition("/")[2]] if "$ref" in node else node
        for option in node.get("anyOf", ()):
            yield from walk(option, path)
        for word in node.get("enum", [node["const"]] if "const" in node else []):
            yield f"value {path} {word}"
        if isinstance(entries := node.get("additionalProperties"), dict):
            yield from walk(entries, f"{path}.*")
        for key, child in node.get("properties", {}).items():
            yield f"key {path}.{key}" + " required" * (key in node.get("required", ()))
            yield from walk(child, f"{path}.{key}")

    yield from walk(schema, "study")
    yield from (f"value study.waves.criterion {name}" for name in CRITERIA)


def shape(path, value):
    """The keys of JSON, the columns of a table and the fields of a result, at every depth."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "columns"):
        yield from (f"column {path} {place} {name}" for place, name in enumerate(value.columns))
        yield from shape(f"{path}.attrs", value.attrs)
    elif isinstance(value, dict):
        for key, child in value.items():
            yield f"entry {path}.{key}"
            yield from shape(f"{path}.{key}", child)
    elif isinstance(value, list | tuple):
        for child in value:
            yield from shape(f"{path}[]", child)


def printed(*words):
    return json.loads(CliRunner().invoke(main, [*map(str, words), "--json"]).stdout)


def simulate(p):
    if p["a"] < 1 / 12:
        raise ValueError("no flow")
    return {"y": p["a"] + p["b"] ** 2, "z": math.sin(p["a"] - p["b"])}


def results(folder):
    targets = {"y": {"value": 0.8, "sd": 0.05}, "z": {"value": 0, "sd": 0.1}}
    study = hmwave.Study.create(folder / "region", BOX, targets, **QUICK)
    yield from shape("run", study.run(simulate, waves=2))
    for name in ("status", "fit", "diagnose", "timings", "export", "propose"):
        yield from shape(name, getattr(study, name)())
    for name in ("status", "diagnose"):
        yield from shape(f"{name}--json", printed(name, study.folder))
    for name in ("check", "predict"):
        yield from shape(name, getattr(study, name)(POINTS))
    yield from shape("sample", study.sample(5))
    yield from shape("calibrate", study.calibrate(50))
    yield from shape("density", study.density("y", above=1))
    yield from (f"attribute Study.{name}" for name in vars(study) if not name.startswith("_"))

    (folder / "errors.csv").write_text("name,y,z\ny,0.01,0.005\nz,0.005,0.01\n")
    targets, errors = {"y": {"value": 9}, "z": {"value": 0}}, {"covariance": "../errors.csv"}
    (folder / "empty").mkdir()
    empty = hmwave.Study.create(folder / "empty", BOX, targets, errors=errors, **QUICK)
    yield from shape("empty.status", empty.run(simulate, waves=1))
    yield from shape("covariance.check", empty.check(POINTS))

    gp = hmwave.BayesianGP(samples=2, random_state=0).fit([[0], [1], [2], [3]], [0, 1, 4, 9])
    yield from (f"attribute BayesianGP.{name}" for name in vars(gp) if not name.startswith("_"))
    yield from shape("sample_region", hmwave.sample_region(lambda x: x[:, 0] - 0.5, [(0, 1)], 9, 0))
    yield from shape("plan", hmwave.plan(2, 1.0, 0.1, {2: 100_000}))


def surface():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        return {*library(), *commands(), *study_file(), *results(Path(folder))}


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
