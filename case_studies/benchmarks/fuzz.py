"""Feed damaged files to the table reader and the study-file parser.

Nothing but hmwave's own errors may come out, no message may carry an escape code, and no file may
take long. The first file to show each fault is saved, and the exit status is then 1::

    python case_studies/benchmarks/fuzz.py --seconds 180
"""

import gzip
import io
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import click
import pandas as pd

from hmwave.advice.reading import doubts, meeting, observations_read
from hmwave.errors import HmwaveError, HmwaveWarning
from hmwave.ingest.reconcile import reconcile
from hmwave.problem.parameters import Parameter
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.space import Space
from hmwave.study import studyfile
from hmwave.tables import ReadOptions, inert, read_matrix, read_targets

SLOW = 2.0  # seconds of processor time
SPACE = Space({"a": Parameter(range=(0, 1)), "b": Parameter(range=(0.1, 9), scale="log")})
RUNS = [
    Run(1, 1, {"a": 0.125, "b": 2.5}),
    Run(2, 1, {"a": 0.75, "b": 1.234}, "done", {"y": 1500.0}),
]
FRAME = pd.DataFrame({"run": [1, 2], "a": [0.125, 0.75], "b": [2.5, 1.234], "y": [-3.5, 1500]})
TABLES = [
    FRAME.to_csv(),
    FRAME.T.to_csv(),
    FRAME.to_csv(sep=";", decimal=",", index=False),
    FRAME.to_string(),
    *(FRAME.to_json(orient=orient) for orient in ("records", "columns", "index", "split")),
    "# Version 1\n# Parameter a b y\n0.1 1.5D+00 *****\n# y a b\n1 0.2 3\n",
    'Title\n"a" "b" "y" "status"\n"1" 0.5 2 NA "failed"\n',
    "run,y\n1,-3.5\n",
    "a,b\n0.5,2\n",
    "y\n7\n",
]
OBSERVATIONS = [
    "name,value,sd,min,max,units\ny,3,0.5,,,kg\nz,,,1,2,\n",
    "y,z\n3,4\n0.5,0.25\n",
    ",y,z\nvalue,3,4\nsd,1,2\n",
    '{"y": {"value": 3, "sd": 1}, "z": {"min": 1}}',
]
SERIES = [
    "a,b,date,q\n0.5,2,13/03/2021 6:00 PM,5\n0.5,2,14/03/2021 24:00,<6\n",
    "a,b,Year,Month,Day,hour,q,sd\n0.5,2,2021,3,31,6,5,10%\n0.5,2,2021,4,1,24,6,1\n",
    "id,a,b,site,time,q\nr,0.5,2,A,2021-03-01T06:00+10:00,5\nr,0.5,2,A,2021-03-02 6:00 CET,6\n",
    ",a,b,period,q\n0,0.5,2,2021Q1,5\n1,0.5,2,2021Q2,6\n",
    "a;b;t;variable;value\n0,5;2;0:30:00;q;5\n0,5;2;2 days;q;6\n",
    "a,b,year,week,q\n0.5,2,2020,53,5\n0.5,2,2021,1,6\n",
    "a,b,at,q\n0.5,2,2000-02-29,5\n0.5,2,2000-02-30,6\n0.5,2,2000-03-01,6\n",
    "a,b,at,q\n0.5,2,2010-10-01/2011-09-30,5\n0.5,2,2011-10-01/2012-09-30,6\n",
    "a,b,depth,q,flag\n0.5,2,1.5,5,<\n0.5,2,1.5,6,\n0.5,2,3,6,\n",
]
MATRICES = ["4 1\n1 9\n", ",z,y\nz,9,1\ny,1,4\n"]
STUDIES = [
    """seed = 0
outputs = ["time"]
[parameters]
a = [0, 1]
b = { range = [1e-4, 1], scale = "log", units = "m" }
n = { range = [1, 9], integer = true }
r = { range = [0.05, 0.15], prior = "normal", mean = 0.1, sd = 0.016 }
[targets]
y = { value = 120, sd = 1, discrepancy = 0.5 }
m = { value = 3e4, sd = 2e3, transform = "log" }
z = { min = 30, max = 45 }
[simulator]
command = ["./model", "--a", "{a}"]
results = "results.json"
timeout = 3600
workers = 1
[waves]
initial = 20
criterion = "auto"
cutoff = 3
nth = 2
probability = 0.2
[emulator]
kernel = "matern52"
samples = 16
noisy = false
""",
    """targets = "observations.csv"
[parameters]
a = [0, 1]
[errors]
covariance = "covariance.csv"
[simulator]
python = "model.py:simulate"
""",
    """[parameters]
a = [0, 1]
[controls]
z = [0, 5]
[field]
table = "observations.csv"
output = "y"
sd = 0.1
""",
]
VALUES = r"""0 -1 1 2.5 0.125 1e308 -1e308 5e-324 1e999 nan inf true null NA [] {} [0,1] [[1]] {a=1}
"" "a" "y" "log" "\u0000" "\u001b[2J" 1,234 1.234 1.234,5 2024-05-01 =1+1 ² ٣
run a b y z name value sd data columns""".split()  # noqa: SIM905
VALUES += ["9" * 30, "9" * 5000]
MARKS = [*",;\t |\"'#%.-:=[]{}\\\n\r\0\x1a\x1b\ufeff\u2028é", "\n\n", '""']
VALUE = re.compile(r'(?<== )"[^"\n]*"|(?<!\w)-?\d[\w.+-]*')
WORD = re.compile(r'"[^"\n]*"|[\w.+-]+')


def mutate(text: str, rng: random.Random) -> str:
    for _ in range(rng.choice([1, 1, 1, 1, 2, 3, 8])):
        start = rng.randrange(len(text) + 1)
        end, kind = start + rng.choice([0, 1, 1, 3, 20]), rng.randrange(6)
        if kind < 3 and (tokens := list((VALUE if kind else WORD).finditer(text))):
            (start, end), new = rng.choice(tokens).span(), rng.choice(VALUES)
        elif kind == 3:
            new = rng.choice(MARKS) * rng.choice([0, 1, 1, 1, 2, 3000])
        elif kind == 4:
            new = text[start:end] * rng.choice([0, 2, 50])
        else:
            lines = text.splitlines(keepends=True) or [""]
            lines[rng.randrange(len(lines))] = rng.choice(["", rng.choice(lines) * 2])
            text, start, end, new = "".join(lines), 0, 0, ""
        text = text[:start] + new + text[end:]
    return text


def pack(text: str, rng: random.Random) -> bytes:
    """Text as a file, which is now and then packed and damaged."""
    content = text.encode(rng.choice(["utf-8"] * 5 + ["utf-16", "utf-16-be", "cp1252"]), "replace")
    if rng.random() < 0.05:
        content = gzip.compress(content, mtime=0)
    if rng.random() < 0.05:
        cut = rng.randrange(len(content) + 1)
        content = content[:cut] + rng.randbytes(2) + content[cut + rng.choice([1, 2, 10**6]) :]
    return content


def workbook(rng: random.Random) -> bytes:
    """A workbook with one of its parts damaged."""
    FRAME.to_excel(sound := io.BytesIO(), engine="openpyxl")
    with zipfile.ZipFile(sound) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        victim = rng.choice([*old.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
        for name in old.namelist():
            text = old.read(name).decode()
            new.writestr(name, mutate(text, rng) if name == victim else text)
    return result.getvalue()


def ingest(path: Path, rng: random.Random) -> None:
    is_workbook = rng.random() < 0.01
    path.write_bytes(workbook(rng) if is_workbook else pack(mutate(rng.choice(TABLES), rng), rng))
    (other := path.with_name("other.csv")).write_text(rng.choice(TABLES))
    sources = rng.choice([[path], [path], [path, other], [other, path]])
    options = ReadOptions(rng.random() < 0.08, rng.choice([None, None, "point", "comma"]))
    given = {
        "targets": {"y": {"max": 0}},
        "outputs": ["z"],
        "emulator": {"noisy": rng.random() < 0.3},
    }
    parameters = dict(zip(SPACE.names, SPACE.parameters, strict=True))
    problem = Problem.model_validate(given | {"parameters": parameters})
    reconcile(sources, [options], problem, RUNS, lambda name, ids: iter(()))


def series(path: Path, rng: random.Random) -> None:
    """One table as the observations, and another as a run that must meet them."""
    texts = [rng.choice(SERIES)] * 2 if rng.random() < 0.7 else rng.sample(SERIES, 2)
    damaged = rng.randrange(2)
    results = path.with_name("results.csv")
    for number, file in enumerate([path.with_name("q.csv"), results]):
        file.write_bytes(
            pack(mutate(texts[number], rng), rng) if number == damaged else texts[number].encode()
        )
    period = rng.choice(["", "", ', period = "mean"', ', period = "sum"'])
    path.write_text(
        f'[parameters]\na = [0, 1]\nb = [0, 9]\n[targets]\nq = {{ file = "q.csv", sd = 1{period} }}'
    )
    definition = studyfile.load(path.parent)
    observed = definition.observed["q"]
    observations_read("q", observed)
    points = definition.problem.points["q"].groups[0]
    intake = reconcile(
        [results], [ReadOptions()], definition.problem, [], lambda name, ids: iter(())
    )
    for own in (run.unsaved["q"] for run in intake.runs if run.unsaved):
        axis = own.axes[0]
        lookup = points.lookup(axis)
        lookup(own.values)
        meeting("q", axis, lookup, points.period)
        doubts("q", observed, axis, lookup)
        axis.column()


def targets(path: Path, rng: random.Random) -> None:
    path.write_bytes(pack(mutate(rng.choice(OBSERVATIONS), rng), rng))
    read_targets(path)


def matrix(path: Path, rng: random.Random) -> None:
    path.write_bytes(pack(mutate(rng.choice(MATRICES), rng), rng))
    read_matrix(path, ["y", "z"])


def study(path: Path, rng: random.Random) -> None:
    path.with_name("observations.csv").write_text(OBSERVATIONS[1])
    path.with_name("covariance.csv").write_text(MATRICES[0])
    path.write_bytes(pack(mutate(rng.choice(STUDIES), rng), rng))
    studyfile.load(path.parent)


def attempt(trial: Callable[[Path, random.Random], None], path: Path, rng: random.Random) -> str:
    """How a trial ends: "read", "refused", or a description of the fault."""
    start, outcome = time.process_time(), "read"
    try:
        trial(path, rng)
    except HmwaveError as error:
        outcome = "refused" if inert(str(error)) == str(error) else "an escape code in a message"
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if "hmwave" in Path(frame.filename).parts] or frames
        outcome = f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}"
    return "too slow" if time.process_time() - start > SLOW else outcome


@click.command()
@click.option("--seconds", default=180.0, show_default=True, help="How long to go on.")
@click.option("--seed", default=0, show_default=True)
def main(seconds: float, seed: int) -> None:
    """Feed damaged files to the table reader and the study-file parser."""
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", HmwaveWarning)
    rng, outcomes = random.Random(seed), Counter[tuple[str, str]]()
    folder = Path(tempfile.mkdtemp(prefix="fuzz-"))
    path, end = folder / studyfile.FILE, time.monotonic() + seconds
    while time.monotonic() < end:
        trial = rng.choice([ingest, ingest, series, series, targets, matrix, study, study])
        outcome = attempt(trial, path, rng)
        outcomes[trial.__name__, outcome] += 1
        if outcome not in ("read", "refused") and outcomes[trial.__name__, outcome] == 1:
            saved = path.rename(folder / f"{trial.__name__}-{outcomes.total()}")
            click.echo(f"{outcome}: {saved}")
    for (name, outcome), count in sorted(outcomes.items()):
        click.echo(f"{name:8} {count:9,} {outcome}")
    sys.exit(any(outcome not in ("read", "refused") for _, outcome in outcomes))


if __name__ == "__main__":
    main()
