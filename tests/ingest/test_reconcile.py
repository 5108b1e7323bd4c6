import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmwave.errors import InputError
from hmwave.ingest import reconcile as ingest
from hmwave.problem.parameters import Parameter
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.space import Space
from hmwave.tables import ReadOptions, read_table, read_targets

UNIT = {"a": (0, 1), "b": (0, 1)}
PROPOSED = [(0.123456789, 0.987654321), (0.512345678, 0.487654321), (0.876543219, 0.234567891)]


class Book:
    """A study's runs, kept as the store would keep them."""

    def __init__(self, folder, parameters=UNIT, outputs=("y",), proposed=(), **settings):
        self.folder, self.outputs = folder, outputs
        self.required, self.noisy = settings.get("required", outputs), settings.get("noisy", False)
        self.space = Space({name: Parameter.model_validate(p) for name, p in parameters.items()})
        self.runs = {}
        self.propose(proposed)

    def propose(self, points):
        for number, point in enumerate(points, len(self.runs) + 1):
            self.runs[number] = Run(number, 1, dict(zip(self.space.names, point, strict=True)))

    def ingest(self, *tables):
        sources = list(tables)
        for index, table in enumerate(tables):
            if isinstance(table, str):
                sources[index] = self.folder / f"part{index + 1}.csv"
                sources[index].write_text(table)
        problem = Problem(
            parameters=dict(zip(self.space.names, self.space.parameters, strict=True)),
            targets={name: {"max": 0} for name in self.required},
            outputs=self.outputs,
            emulator={"noisy": self.noisy},
        )
        intake = ingest.reconcile(sources, [ReadOptions()], problem, [*self.runs.values()], None)
        self.runs |= {run.id: run for run in intake.runs}
        return intake

    def ingest_twice(self, *tables):
        intake = self.ingest(*tables)
        assert self.ingest(*tables).runs == []
        return intake

    def export(self):
        return pd.DataFrame(
            {"run": run.id, "wave": run.wave, "status": run.status, **run.parameters, **run.outputs}
            for run in self.runs.values()
        )

    @property
    def y(self):
        return [run.outputs.get("y", run.status) for run in self.runs.values()]

    @property
    def points(self):
        return [tuple(run.parameters.values()) for run in self.runs.values()]


@pytest.fixture
def fresh(tmp_path):
    return Book(tmp_path)


@pytest.fixture
def waiting(tmp_path):
    return Book(tmp_path, proposed=PROPOSED)


@pytest.mark.parametrize(
    "tables",
    [
        ["run,y\n3,30\n1,10\n2,20\n"],
        ["Run_ID y\n3.0 30\n001 10\n2.000000000000000000e+00 20\n"],
        ["run,y\n3,30\n", "y;run\n10;1\n20;2\n"],
        ["run,y\n3,30\n1,10\n2,20\n1,10\n"],
        ["a,b,y\n0.877,0.235,30\n0.123,0.988,10\n0.512,0.488,20\n"],
        ["a,b,y\n0.88,0.23,30\n0.12,0.99,10\n0.51,0.49,20\n"],
        ["a,b,y\n0.87654,0.23456,30\n0.12345,0.98765,10\n0.51234,0.48765,20\n"],
        ["run,a,b,y\n3,0.9,0.2,30\n1,0.1,1.0,10\n2,0.5,0.5,20\n"],
        ["run,a,b,y\n3,NA,NA,30\n,0.1235,0.9877,10\n2,0.5123,,20\n"],
        ["y\n30\n10\n20\n", "a,b\n0.877,0.235\n0.123,0.988\n0.512,0.488\n"],
        ["run,a,b\n1,0.123,0.988\n2,0.512,0.488\n3,0.877,0.235\n", "y\n10\n20\n30\n"],
        ["run,a,b\n1,0.123,0.988\n2,0.512,0.488\n3,0.877,0.235\n", "run,y\n3,30\n2,20\n1,10\n"],
        ["a,b,yr\n0.877,0.235,1\n0.123,0.988,1\n0.512,0.488,1\n", "y\n30\n10\n20\n"],
        ["a,b,y\n0.877,0.235,30\n", "run,y\n1,10\n2,20\n"],
        [pd.DataFrame(np.float32(PROPOSED), columns=["a", "b"]).assign(y=[10, 20, 30])],
    ],
)
def test_results_find_their_pending_runs(waiting, tables):
    intake = waiting.ingest_twice(*tables)
    assert waiting.y == [10, 20, 30]
    assert waiting.points == PROPOSED
    assert {run.wave for run in intake.runs} == {1}
    assert all("ignored 1 column" in note or "--as-run" in note for note in intake.notes)


@given(
    seed=st.integers(0, 1000),
    style=st.sampled_from(["%.4f", "%.6f", "%.4g", "%g", "%.3e", "%.15g", "%.18e"]),
    with_ids=st.booleans(),
    cut=st.integers(1, 11),
)
def test_shuffled_rounded_parts_complete_a_proposal(tmp_path_factory, seed, style, with_ids, cut):
    parameters = {
        "depth": (-300, 2000),
        "rate": {"range": (1e-6, 1), "scale": "log"},
        "layers": {"range": (1, 9), "integer": True},
        "share": (0, 1),
    }
    book, rng = Book(tmp_path_factory.mktemp("parts"), parameters), np.random.default_rng(seed)
    proposed = [tuple(point.values()) for point in book.space.settings(rng.random((12, 4)))]
    book.propose(proposed)
    table = book.export().assign(y=range(12)).drop(columns=["wave", "status"])
    table = table.sample(frac=1, random_state=seed).iloc[:, 0 if with_ids else 1 :]
    for part in (table[:cut], table[cut:]):
        book.ingest_twice(part.to_csv(index=False, float_format=style))
    assert book.y == list(range(12))
    assert book.points == proposed


def test_round_numbers_of_ones_own_do_not_capture_a_proposal(waiting):
    intake = waiting.ingest_twice("a,b,y\n0.5,0.5,7\n")
    assert waiting.y == ["pending"] * 3 + [7]
    assert (intake.runs[0].id, intake.runs[0].wave) == (4, 2)
    assert "3 still pending" in intake.notes[0]


def test_a_grid_does_not_capture_the_runs_that_lie_near_its_points(tmp_path):
    book = Book(tmp_path, proposed=np.random.default_rng(0).random((200, 2)).tolist())
    book.ingest(book.export()[:100].assign(y=1))
    steps = np.arange(21) / 20
    book.ingest_twice([{"a": a, "b": b, "y": 2} for a in steps for b in steps])
    assert book.y == [1] * 100 + ["pending"] * 100 + [2] * 441


def test_a_spreadsheets_mix_of_formats_finds_its_runs(tmp_path):
    proposed = [(0.12345678912, 0.5), (0.00123456789, 0.5), (0.0000123456789, 0.5)]
    book = Book(tmp_path, proposed=proposed)
    book.ingest_twice("a,b,y\n0.123456789,0.5,1\n0.001234568,0.5,2\n1.23457E-05,0.5,3\n")
    assert (book.y, book.points) == ([1, 2, 3], proposed)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (["run,y\n1,1\n\n2,oops\n"], r"part1.csv, line 4, column 'y': 'oops' is not a number"),
        (["run,y\n1,1\n9,2\n"], r"line 3: .*the study has no run 9"),
        (["run,y\nfirst,1\n"], r"line 2: .*the study has no run first"),
        (["run,yy\n1,1\n"], r"line 1: there is no column 'y'. Did you mean 'yy'"),
        (["a,b,yy\n0.1,0.2,1\n", "run,y\n1,1\n2,2\n"], r"part1.csv, line 1: .*Did you mean 'yy'"),
        (["a,bb,y\n0.1,0.2,1\n"], r"no column 'b'.*Did you mean 'bb'"),
        (["a,b\n0.1,0.2\n"], r"there is no column 'y'"),
        (["y\n1\n2\n3\n"], r"no id in a 'run' column"),
        (["a,b,y\n0.1,,1\n"], r"line 2, column 'b': a number is needed"),
        (["run,a,b,y\n9,0.1,,1\n"], r"line 2, column 'b': the parameter has no value"),
        (["run,y\n"], r"no rows of results"),
        (["a,b\n0.1,0.2\n0.3,0.4\n", "y\n1\n"], r"part1.csv has 2, .*part2.csv has 1"),
        (["run,a,b,y\n1,0.5123,0.4877,1\n"], r"line 2, column 'a': 0.5123 disagrees with run 1"),
        (["run,a,b,y\n2,0.5,0.5,1\n"], r"disagrees with run 2"),
        (["run,a,y\n1,0.123457,1\n2,0.5,2\n3,0.876543,3\n"], r"line 3, column 'a'"),
        (["run,y\n1,1\n1,2\n"], r"line 3, column 'y': run 1 already has a different result"),
        (["a,b,y\n0.3,0.3,1\n0.3,0.3,2\n"], r"line 3, column 'y': an earlier row.*noisy = true"),
        (["run,a,b\n7,0.1,0.1\n7,0.3,0.3\n", "run,y\n7,1\n"], r"line 3, .*run 7 has 0.3 here"),
        ([], r"nothing to ingest"),
    ],
)
def test_refusals_name_the_place(waiting, tables, message):
    with pytest.raises(InputError, match=message):
        waiting.ingest(*tables)


@pytest.mark.parametrize("again", ["run,y\n1,1.2346\n", "a,b,y\n0.1235,0.9877,2\n"])
def test_a_second_different_result_is_refused(waiting, again):
    waiting.ingest("run,y\n1,1.23456789\n")
    assert waiting.ingest("run,y\n1,1.23457\n").repeated == 1
    with pytest.raises(InputError, match="run 1 already has a different result"):
        waiting.ingest(again)


def test_parameters_that_fit_two_proposals_are_refused(tmp_path):
    book = Book(tmp_path, proposed=[(0.1231, 0.4561), (0.1232, 0.4562)])
    with pytest.raises(InputError, match="both run 1 and run 2"):
        book.ingest("a,b,y\n0.123,0.456,1\n")


def test_a_failed_run_is_completed_later_and_stays_done(waiting):
    first = "run,y\n1,NA\n2,*****\n3,30\n"
    waiting.ingest_twice(first)
    assert waiting.y == ["failed", "failed", 30]
    assert "line 2" in waiting.runs[1].reason
    waiting.ingest_twice("run,y\n1,10\n")
    assert waiting.ingest(first).repeated == 3
    assert waiting.y == [10, "failed", 30]
    assert waiting.runs[1].reason is None


def test_only_target_outputs_make_a_run_done(tmp_path):
    book = Book(tmp_path, outputs=("y", "z", "time"), required=("y", "z"), proposed=PROPOSED)
    with pytest.raises(InputError, match=r"no column 'z'.*give both at once"):
        book.ingest("run,y\n1,10\n")
    book.ingest_twice("run,y,z,time\n1,10,,5\n2,,,5\n")
    assert book.y == [10, "failed", "pending"]
    book.ingest_twice("run,z\n1,11\n")
    assert book.runs[1].outputs == {"y": 10, "z": 11, "time": 5}


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    "tables",
    [
        ["a,b,y\n0.1,0.2,1\n0.3,0.4,2\n", "a,b,z\n0.3,0.4,6\n0.1,0.2,5\n"],
        ["a,b,y\n0.1,0.2,1\n0.3,0.4,2\n", "z\n5\n6\n"],
        ["a\n0.1\n0.3\n", "b\n0.2\n0.4\n", "y\n1\n2\n", "z\n5\n6\n"],
        ["a,b\n0.1,0.2\n", "y,z\n1,5\n", "a,b\n0.3,0.4\n", "y,z\n2,6\n"],
        ["run,a,b\nx,0.1,0.2\nw,0.3,0.4\n", "run,y\nw,2\nx,1\n", "run,z\nx,5\n", "run,z\nw,6\n"],
        ["run,a,b\n1,0.1,0.2\n", "run,y,z\n1,1,5\n", "run,a,b\n1,0.3,0.4\n", "run,y,z\n1,2,6\n"],
    ],
)
def test_columns_spread_over_files_are_joined(tmp_path, tables, noisy):
    book = Book(tmp_path, outputs=("y", "z"), noisy=noisy)
    book.ingest_twice(*tables)
    assert book.points == [(0.1, 0.2), (0.3, 0.4)]
    assert [run.outputs for run in book.runs.values()] == [{"y": 1, "z": 5}, {"y": 2, "z": 6}]


def test_a_design_with_some_results_leaves_the_rest_pending(waiting):
    intake = waiting.ingest_twice(waiting.export()[["run", "a", "b"]], "run,y\n2,20\n")
    assert waiting.y == ["pending", 20, "pending"]
    assert "left out 2 rows" in intake.notes[0]


def test_copies_of_a_deterministic_run_count_once(fresh):
    intake = fresh.ingest_twice("a,b,y\n0.1,0.2,1\n0.1,0.2,1\n0.10000001,0.2,1.5\n")
    assert (fresh.y, intake.repeated) == ([1, 1.5], 1)


@pytest.mark.parametrize("ids", [{}, {"run": range(4)}, {"run": range(1, 5)}])
def test_replicates_of_a_noisy_simulator_are_all_kept(tmp_path, ids):
    book = Book(tmp_path, noisy=True)
    book.ingest_twice(pd.DataFrame({"a": 0.1, "b": 0.2, "y": [3, None, 3, 4], **ids}))
    book.ingest_twice("a,b,y\n0.1,0.2,5\n0.1,0.2,6\n")
    assert book.y == [3, 5, 3, 4, 6]
    with pytest.raises(InputError, match="as a replicate"):
        book.ingest("run,y\n1,8\n")


def test_an_export_changes_nothing_at_home_and_seeds_another_study(waiting, fresh):
    waiting.ingest("run,y\n1,0.1\n3,NA\n")
    assert waiting.ingest(waiting.export()) == ingest.Intake([], 2, [], set())
    fresh.ingest_twice(waiting.export())
    assert fresh.y == [0.1, "failed"]
    assert fresh.points == [PROPOSED[0], PROPOSED[2]]


def test_an_export_can_be_filled_in(waiting):
    waiting.ingest(waiting.export().assign(y=[10, None, 30]))
    assert waiting.y == [10, "pending", 30]


def test_files_with_their_own_numbering(fresh):
    second = "run,a,b,y\n1,0.51,0.61,3\n5,0.71,0.81,4\n"
    fresh.ingest_twice("run,a,b,y\n1,0.11,0.21,1\n2,0.31,0.41,2\n")
    assert "its run 1 is the study's run 3" in fresh.ingest_twice(second).notes[0]
    fresh.propose(PROPOSED[:1])
    assert fresh.ingest(second).repeated == 2
    assert fresh.y == [1, 2, 3, 4, "pending"]
    with pytest.raises(InputError, match="disagrees with run 2"):
        fresh.ingest("run,a,b,y\n1,0.11,0.21,1\n2,0.99,0.41,2\n")


def test_ignored_columns_and_odd_values_are_warned_of(tmp_path):
    rate, count = {"range": (0.1, 1), "scale": "log"}, {"range": (1, 3), "integer": True}
    book = Book(tmp_path, {"a": rate, "b": count})
    notes = book.ingest("a,b,y,host,status\n7,2,1,n1,ok\n0.5,1.5,2,n2,failed\n").notes
    assert book.points == [(7, 2), (0.5, 1.5)]
    assert type(book.runs[1].parameters["b"]) is int
    expected = ["2 columns: 'host', 'status'", "'failed'", "[0.1, 1] in 1 run", "whole number"]
    assert all(part in note for part, note in zip(expected, notes, strict=True))
    with pytest.raises(InputError, match="line 2, column 'a': 0 has no place on a log scale"):
        book.ingest("a,b,y\n0,2,1\n")


def test_an_output_may_be_called_run(tmp_path):
    book = Book(tmp_path, outputs=("run",), proposed=PROPOSED)
    book.ingest("a,b,run\n0.512,0.488,1\n")
    assert book.runs[2].outputs == {"run": 1}


def test_the_run_limit_counts_the_whole_study(waiting, monkeypatch):
    monkeypatch.setattr(ingest, "MAX_RUNS", 4)
    with pytest.raises(InputError, match="line 3: the study would pass the limit of 4 runs"):
        waiting.ingest("a,b,y\n0.1,0.1,1\n0.2,0.2,2\n")


def test_real_ensembles(tmp_path, data):
    ranges = read_targets(data / "trench/ranges.csv")
    parameters = {name: (ends["min"], ends["max"]) for name, ends in ranges.items()}
    book = Book(tmp_path, parameters, list(read_targets(data / "trench/targets.csv")))
    files = [data / "trench/runs.csv", data / "trench/extra_runs.csv"]
    book.ingest_twice(*files)
    rows = [read_table(file).numbers(list(parameters)) for file in files]
    assert sorted(book.points) == sorted(set(map(tuple, np.vstack(rows).tolist())))
