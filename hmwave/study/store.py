"""What a study keeps: its runs and its fits. docs/store.md describes the format."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hmwave.problem.grid import Grid
from hmwave.problem.run import Run, Setting
from hmwave.problem.series import Series, restored
from hmwave.schema import FitJson, Scores
from hmwave.study.database import Database
from hmwave.study.grades import Grade
from hmwave.study.migration import FORMAT, format_of

_NUMBER = {int, float}
_SETTING = {int, float, str, bool}
# Of a wave and all later ones, whose scores rest on runs that have changed.
_FORGET_FITS = "DELETE FROM fits WHERE wave >= ?"
# So many series, or values of grids, are read at once. That holds neither much memory nor the file.
_SERIES_AT_ONCE = 50
_VALUES_AT_ONCE = 2**21
_FITS_A_WAVE = 4  # for different study files, so that a few edits can be undone at no cost


class Proposal(NamedTuple):
    """How and for how many workers a wave was chosen, and the seconds that took with the fit."""

    wave: int
    method: str
    seconds: float
    workers: int | None = None


class Scored(NamedTuple):
    """A wave's scores, with digests of the study file and of the runs that they came from."""

    problem_digest: str
    runs_digest: str
    scores: Scores


class StoredFit(NamedTuple):
    """A wave's scores, and its emulators and sample as `building.encode` gives them."""

    scored: Scored
    emulators: FitJson
    points: bytes


class Store(Database):
    """Each method is one transaction. Reading a study that has no file yet finds nothing."""

    def runs(self, ids: Collection[int] | None = None, outputs: bool = True) -> list[Run]:
        """All, or those with these `ids`. Leaving out their `outputs` saves most of the reading."""
        if not self.path.exists():
            return []
        with self._transaction() as db:
            db.execute("BEGIN")  # so that all these reads see the same store
            columns = [name for _, name, *_ in db.execute("PRAGMA table_info(runs)")]
            wanted = ", ".join(n if outputs or n != "outputs" else "'{}'" for n in columns) or "*"
            which = "" if ids is None else f"WHERE id IN ({', '.join(map(str, ids))})"
            rows = db.execute(f"SELECT {wanted} FROM runs {which} ORDER BY id").fetchall()
            series = defaultdict(set)
            if format_of(db) > 1:
                for run_id, name in db.execute("SELECT run, output FROM series"):
                    series[run_id].add(name)
        with self._explained():
            runs = [
                Run(id_, wave, _named(given, _SETTING), status, _named(values, _NUMBER), *rest)
                for id_, wave, given, status, values, *rest in rows
            ]
        return [replace(r, series=frozenset(series[r.id])) if r.id in series else r for r in runs]

    def grades(self, key: str) -> dict[int, Grade]:
        """Those that were stored under this digest of the study file."""
        rows = self._read_since(2, "SELECT * FROM grades WHERE problem_key = ?", key)
        return {run_id: Grade(*rest) for run_id, _, *rest in rows}

    def save_grades(self, key: str, grades: Mapping[int, Grade]) -> None:
        with self._changing() as db:
            rows = [(run_id, key, *own) for run_id, own in grades.items()]
            db.executemany("REPLACE INTO grades VALUES (?, ?, ?, ?, ?, ?, ?)", rows)

    def series(self, output: str, ids: Sequence[int]) -> Iterator[tuple[int, Grid]]:
        """The id and the series or grid of this name, for each of these runs that has one."""
        start = 0
        count = 1
        while start < len(ids):
            some = ", ".join(map(str, ids[start : start + count]))
            with self._transaction() as db:
                stored = _stored_series(db, f"output = ? AND run IN ({some})", output)
            yield from ((run_id, grid) for run_id, _, grid in stored)
            start += count
            if stored:
                count = int(np.clip(_VALUES_AT_ONCE // len(stored[0][2]), 1, _SERIES_AT_ONCE))

    def alike(self, output: str, ids: Sequence[int]) -> list[list[int]]:
        """These runs, in groups whose output of this name has the same kind of index or grid."""
        query = "SELECT run, axis FROM axes WHERE output = ?"
        texts = dict(self._read_since(3, query, output))
        with self._explained():
            described = {text: json.loads(text) for text in set(texts.values())}
            kinds = {
                text: (axis["kind"], axis["name"], *axis.get("shape", ()))
                for text, axis in described.items()
            }
        groups = defaultdict(list)
        for run_id in ids:
            groups[kinds.get(texts.get(run_id))].append(run_id)
        return list(groups.values())

    def told(self) -> set[str]:
        """The digests of the remarks that are made only once, and have been."""
        return {digest for (digest,) in self._read_since(3, "SELECT digest FROM told")}

    def save_told(self, digests: Collection[str]) -> None:
        with self._changing() as db:
            db.executemany("INSERT OR IGNORE INTO told VALUES (?)", [(each,) for each in digests])

    @property
    def is_from_a_release(self) -> bool:
        """Whether an earlier release made it, and this one has not changed it yet."""
        return any(version < FORMAT for (version,) in self._read("PRAGMA user_version"))

    def proposals(self) -> list[Proposal]:
        return [Proposal(*row) for row in self._read("SELECT * FROM batches ORDER BY 1")]

    def scored(self, key: str = "") -> dict[int, Scored]:
        """By wave: the scores under this digest of the study file, or else the latest."""
        query = """SELECT wave, problem_key, runs_key, scores FROM fits
            ORDER BY wave, problem_key = ?, rowid"""
        with self._explained():
            chosen = {wave: rest for wave, *rest in self._read(query, key)}
            return {wave: Scored(a, b, json.loads(text)) for wave, (a, b, text) in chosen.items()}

    def fit(self, wave: int, key: str = "") -> StoredFit | None:
        """The one whose scores `scored` gives."""
        query = (
            "SELECT * FROM fits WHERE wave = ? ORDER BY problem_key = ? DESC, rowid DESC LIMIT 1"
        )
        with self._explained():
            for _, a, b, scores, emulators, points in self._read(query, wave, key):
                return StoredFit(Scored(a, b, json.loads(scores)), json.loads(emulators), points)
        return None

    def superseded(self) -> list[Run]:
        """The runs as they were before each correction, oldest first. Series are `unsaved`."""
        with self._explained():
            rows = self._read_since(2, "SELECT record FROM superseded ORDER BY id")
            return [_recorded(record) for (record,) in rows]

    def corrections(self) -> dict[int, int]:
        """How often each run that was corrected has been."""
        return dict(self._read_since(2, "SELECT run, count(*) FROM superseded GROUP BY run"))

    def _read_since(self, version: int, query: str, *values: str) -> list[Any]:
        """Nothing from a store of an earlier format than this, which lacks the table."""
        has_table = self._read("PRAGMA user_version") >= [(version,)]
        return self._read(query, *values) if has_table else []

    def set_aside(self, runs: Sequence[Run], reason: str | None) -> None:
        """Drop runs for a reason or, with None, restore them."""
        with self._changing() as db:
            rows = [(_storable(reason), run.id) for run in runs]
            db.executemany("UPDATE runs SET dropped = ? WHERE id = ?", rows)
            db.executemany("DELETE FROM grades WHERE run = ?", [(run.id,) for run in runs])
            db.executemany(_FORGET_FITS, [(run.wave,) for run in runs if run.status != "pending"])

    def save_runs(
        self, runs: Sequence[Run], proposal: Proposal | None = None, corrected: Collection[int] = ()
    ) -> None:
        """What the store holds of the runs `corrected` is first put on record."""
        rows = list(map(_row, runs))
        again = [(name, r.id) for r in runs if r.status == "pending" for name in r.series]
        series = ((r.id, name, *_blobs(own)) for r in runs for name, own in r.unsaved.items())
        axes = (
            (r.id, name, json.dumps(own.described()))
            for r in runs
            for name, own in r.unsaved.items()
            if own.axes[0].name is not None  # an outcome that an earlier release left in a folder
        )
        with self._changing() as db:
            for run in runs:
                if run.id in corrected:
                    _supersede(db, run)
                    db.execute(_FORGET_FITS, (run.wave,))
            db.executemany("REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
            db.executemany("DELETE FROM grades WHERE run = ?", [(run.id,) for run in runs])
            _forget_series(db, again + [(name, r.id) for r in runs for name in r.unsaved])
            db.executemany("REPLACE INTO series VALUES (?, ?, ?, ?, ?)", series)
            db.executemany("REPLACE INTO axes VALUES (?, ?, ?)", axes)
            if proposal:
                db.execute("REPLACE INTO batches VALUES (?, ?, ?, ?)", proposal)

    def save_fit(self, wave: int, fit: StoredFit) -> None:
        problem_digest, runs_digest, scores = fit.scored
        texts = json.dumps(scores), json.dumps(fit.emulators)
        with self._changing() as db:
            row = (wave, problem_digest, runs_digest, *texts, fit.points)
            db.execute("REPLACE INTO fits VALUES (?, ?, ?, ?, ?, ?)", row)
            older = "SELECT rowid FROM fits WHERE wave = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?"
            db.execute(f"DELETE FROM fits WHERE rowid IN ({older})", (wave, _FITS_A_WAVE))


def _named(text: str, kinds: set[type]) -> dict[str, Setting]:
    values = json.loads(text)
    if not isinstance(values, dict) or not set(map(type, values.values())) <= kinds:
        raise ValueError("a run holds something other than numbers")
    return values


def _supersede(db: sqlite3.Connection, run: Run) -> None:
    """Copy the stored run to `superseded`, and let go of any series that `run` no longer has."""
    cursor = db.execute("SELECT * FROM runs WHERE id = ?", (run.id,))
    record = dict(zip((name for name, *_ in cursor.description), cursor.fetchone(), strict=True))
    record |= {key: json.loads(record[key]) for key in ("parameters", "outputs")} | {"series": {}}
    for _, name, old in _stored_series(db, "run = ?", run.id):
        record["series"][name] = old.to_json()
    _forget_series(db, [(name, run.id) for name in record["series"] if name not in run.series])
    db.execute("INSERT INTO superseded (run, record) VALUES (?, ?)", (run.id, json.dumps(record)))


def _recorded(text: str) -> Run:
    record = json.loads(text)
    series = {name: restored(*own) for name, own in record.pop("series").items()}
    return Run(**record, series=frozenset(series), unsaved=series)


def _storable(text: str | None) -> str | None:
    return text and text.encode(errors="backslashreplace").decode()


def _row(run: Run) -> tuple:
    """A run's fields, in the order of the table's columns."""
    return (
        run.id,
        run.wave,
        json.dumps(run.parameters),
        run.status,
        json.dumps(run.outputs),
        _storable(run.reason),
        run.log,
        run.seconds,
        run.seed,
        run.simulator,
        run.dropped,
    )


def _blobs(grid: Grid) -> tuple[bool, bytes, bytes]:
    """A series' index that is exactly even is kept as its two ends."""
    at = grid.at
    is_even = np.array_equal(at, np.linspace(at[0], at[-1], len(at))) and len(at) > 2
    at = at[[0, -1]] if is_even and isinstance(grid, Series) else at
    return grid.axes[0].kind == "dates", at.astype("<f8").tobytes(), grid.to_bytes()


def _forget_series(db: sqlite3.Connection, outputs_and_runs: list[tuple[str, int]]) -> None:
    for table in ("series", "axes"):
        db.executemany(f"DELETE FROM {table} WHERE output = ? AND run = ?", outputs_and_runs)


def _stored_series(
    db: sqlite3.Connection, condition: str, value: str | int
) -> list[tuple[int, str, Grid]]:
    """The run, name and series of each row that meets a condition. Format 2 has no `axes`."""
    source = (
        "axis FROM series LEFT JOIN axes USING (output, run)"
        if format_of(db) > 2
        else "NULL FROM series"
    )
    query = f"SELECT run, output, dated, at, value, {source} WHERE {condition}"
    return [
        (
            run_id,
            name,
            restored(np.frombuffer(at, "<f8"), y, json.loads(axis) if axis else bool(dated)),
        )
        for run_id, name, dated, at, y, axis in db.execute(query, (value,)).fetchall()
    ]
