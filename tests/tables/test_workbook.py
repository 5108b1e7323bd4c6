import datetime
import sys
import zipfile

import openpyxl
import pytest

from hmwave.errors import InputError
from hmwave.tables import ReadOptions, read_table

RUNS = [["a", "y"], [1, 1.234], [2, "0.5"]]


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


def y(path, **options):
    table = read_table(path, ["a", "y"], ReadOptions(**options))
    return table.numbers(["y"], missing_ok=True)[:, 0].tolist()


def test_the_sheet_with_the_names_is_found(workbook):
    assert y(workbook(notes=[["read me"], [1]], runs=RUNS), decimal="comma") == [1.234, 0.5]


def test_a_choice_between_sheets_is_the_users(workbook):
    path = workbook(old=RUNS, new=[["a", "y"], [1, 7]])
    assert y(path, sheet="new") == [7]
    with pytest.raises(InputError, match=r"'old', 'new'. Name one with --sheet"):
        y(path)
    with pytest.raises(InputError, match="Did you mean 'new'"):
        y(path, sheet="New")


def test_notes_beside_the_table_shift_nothing(workbook):
    assert y(workbook(runs=[["a", "y"], [1, 5, 0.1], [2, 6, 0.2]])) == [5, 6]


def test_a_transposed_sheet_may_end_in_an_empty_cell(workbook):
    assert str(y(workbook(runs=[["a", 1, 2], ["y", 5]]), transpose=True)) == "[5.0, nan]"


@pytest.mark.parametrize(
    ("cell", "message"), [("=A2*2", "save it with its values"), (datetime.date(2024, 5, 1), "2024")]
)
def test_unsaved_formulas_and_dates_are_not_taken_for_failures(workbook, cell, message):
    with pytest.raises(InputError, match=f"sheet 'runs', line 5, column 'y': .*{message}"):
        y(workbook(runs=[*RUNS, [], [3, cell]]))


def test_other_archives_and_damage(workbook, save, tmp_path):
    with pytest.raises(InputError, match="not a sound xlsx"):
        y(save(workbook(runs=RUNS).read_bytes()[:-40]))
    with zipfile.ZipFile(tmp_path / "runs.zip", "w") as archive:
        archive.writestr("runs.csv", "a,y\n1,2\n")
    with pytest.raises(InputError, match="Unpack it"):
        y(tmp_path / "runs.zip")


def test_without_openpyxl_the_extra_is_named(workbook, monkeypatch):
    path = workbook(runs=RUNS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"hmwave\[excel\]"):
        y(path)
