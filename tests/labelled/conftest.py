import warnings

import pytest

import hmwave
from hmwave.simulate.job import Job, evaluate
from hmwave.study import studyfile

with warnings.catch_warnings(action="ignore"):  # older builds warn of NumPy's sizes
    import netCDF4  # noqa: F401


@pytest.fixture
def observe(tmp_path):
    """The targets, by name, that a file gives. In its text " / " separates lines."""

    def read(content, name="q", missing=(), **keys):
        path = tmp_path / "observed"
        if callable(content):
            content(path)
        else:
            path.write_text(content.replace(" / ", "\n") + "\n")
        target = {"file": path.name, "sd": 1} | keys
        settings = {"missing": missing, "parameters": {"a": [0, 1]}, "targets": {name: target}}
        return studyfile.parse(studyfile.compose(settings), tmp_path / "study.toml").problem.targets

    return read


@pytest.fixture
def values(observe):
    """Those targets' values."""
    return lambda *given, **keys: {n: t.value for n, t in observe(*given, **keys).items()}


@pytest.fixture
def outcome(tmp_path):
    """What becomes of a function's result, in a study of the series `q`."""

    def of(result, name="q", **reading):
        job = Job(tmp_path, 1, {}, (f"{name}[1]", f"{name}[2]"), series=(name,), reading=reading)
        return evaluate(lambda _: result, job)[0]

    return of


@pytest.fixture
def readings(new_study):
    """What a function's result gives for the observations at some labels."""

    def read(result, at, **keys):
        target = {"at": at, "value": [1] * len(at), "sd": 1} | keys
        study = new_study("a", {"q": target}, waves={"initial": 1})
        with warnings.catch_warnings(action="ignore", category=hmwave.HmwaveWarning):
            study.run(lambda _: result, waves=1)
        return study.export().iloc[0, 4:].tolist()

    return read
