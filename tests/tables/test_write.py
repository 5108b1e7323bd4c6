import csv
import errno
import os

import numpy as np
import pandas as pd
import pytest

from hmwave.errors import HmwaveError, InputError
from hmwave.tables import inert, read_table, write_atomically, write_table


def test_cells_are_exact_and_plain(capsys):
    columns = {"run": [1, 2], "y": [-0.1 - 0.2, np.nan], "nroy": [True, False], "by": ["a,b", None]}
    write_table(pd.DataFrame(columns), None)
    assert (
        capsys.readouterr().out == 'run,y,nroy,by\n1,-0.30000000000000004,true,"a,b"\n2,,false,\n'
    )


def test_no_text_becomes_a_formula(tmp_path):
    texts = ["=1+1", "+cmd", "-x", "@SUM(A1)", "\t=1", " =1", "'=1", "a;=1"]
    write_table(pd.DataFrame({"=name": texts, "y": -1.0}), path := tmp_path / "out.csv")
    with path.open(newline="") as stream:
        assert not any(row[0].lstrip()[0] in "=+-@" for row in csv.reader(stream))
    assert read_table(path, ["=name", "y"]).texts("=name") == texts


def test_a_missing_value_in_a_single_column_keeps_its_row(tmp_path):
    write_table(pd.DataFrame({"y": [1, None, 3]}), path := tmp_path / "out.csv")
    assert read_table(path, ["y"]).texts("y") == ["1.0", "", "3.0"]


def test_escape_codes_are_spelt_out():
    assert inert("\x1b]0;é\x07\r\x9b\u202e\n") == "\\x1b]0;é\\x07\\r\\x9b\\u202e\n"


@pytest.mark.parametrize(
    ("code", "message"), [(errno.ENOSPC, "disk is full"), (errno.EROFS, "read-only")]
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(save, monkeypatch, code, message):
    def fail(_):
        raise OSError(code, os.strerror(code))

    path = save("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(HmwaveError, match=message):
        write_atomically(path, "new")
    assert [(file, file.read_text()) for file in path.parent.iterdir()] == [(path, "old")]


def test_a_link_and_its_files_permissions_survive(save, tmp_path):
    (path := save("old")).chmod(0o640)
    (link := tmp_path / "link").symlink_to(path)
    write_atomically(link, b"new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (
        True,
        "new",
        0o640,
    )


def test_a_wrong_place_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="folder does not exist"):
        write_atomically(tmp_path / "nowhere" / "out.csv", "")
    with pytest.raises(InputError, match="it is a folder"):
        write_atomically(tmp_path, "")
