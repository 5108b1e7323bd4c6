"""A line that may hold data is read, refused or mentioned, but never skipped in silence."""

import warnings

import pandas as pd
import pytest

from hmwave import HmwaveWarning, InputError
from hmwave.tables import read_table, read_targets, without_summaries

pytestmark = pytest.mark.filterwarnings("error")


def column(path, name, expected=("a", "y")):
    return without_summaries(read_table(path, expected), expected).numbers([name])[:, 0].tolist()


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", "xlsx"])
@pytest.mark.parametrize("name", ["% infected", "# cases", "#cases", "// x"])
@pytest.mark.parametrize("place", [1, 2])
def test_a_target_may_start_like_a_comment(save, tmp_path, separator, name, place):
    rows = [["name", "value", "sd"], ["# measured in May"], ["flow", 120, 1]]
    rows.insert(2 * place - 1, [name, 12, 2])
    if separator == "xlsx":
        pd.DataFrame([(row + [None] * 2)[:3] for row in rows]).to_excel(
            path := tmp_path / "t.xlsx", header=False, index=False
        )
    else:
        path = save("\n".join(separator.join(map(str, row)) for row in rows))
    with warnings.catch_warnings(action="ignore"):
        targets = read_targets(path)
    assert targets == {name: {"value": 12, "sd": 2}, "flow": {"value": 120, "sd": 1}}


def test_labels_and_first_columns_that_start_like_comments(save):
    with pytest.warns(HmwaveWarning, match="line 3: read 1 line as data"):
        assert column(save("label,a,y\nfine,1,2\n#2 coarse,3,4\n"), "y") == [2, 4]
    with pytest.warns(HmwaveWarning, match="read 2 lines as data"):
        assert column(save("run,a,y\n#1,1,2\n#2,3,4\n"), "y", ["run", "a", "y"]) == [2, 4]
    assert column(save("% cover,y\n1,2\n"), "% cover", ["% cover", "y"]) == [1]
    assert list(read_targets(save("% cover,flow\n12,120\n1,2\n"))) == ["% cover", "flow"]
    assert list(read_targets(save("# cover,flow\n12,120\n1,2\n"))) == ["cover", "flow"]


@pytest.mark.parametrize("text", ["a,y\n1,2\n# 3,4\n", "a y\n1 2\n#3 4\n", "a y\n1 2\n% 3 4\n"])
def test_a_row_that_is_commented_out_is_mentioned(save, text):
    with pytest.warns(HmwaveWarning, match="line 3: left out 1 line"):
        assert column(save(text), "y") == [2]


@pytest.mark.parametrize("above", ["", "1300,1.2,950,2.5,\n", "1300,1.2,950,2.5,ok\n" * 3])
def test_a_row_that_a_split_number_makes_too_long(save, above):
    with pytest.raises(InputError, match="1,234"):
        read_table(save(f"depth,rate,flow,mass,note\n{above}1450,1.5,1,234,2.75,\n"), ["flow"])


def test_a_row_that_only_looks_split(save):
    with pytest.warns(HmwaveWarning, match="line 2: read the value 1 with an sd of 234"):
        read_targets(save("name,value,sd,discrepancy\nflow,1,234,20\n"))
    with pytest.warns(HmwaveWarning, match="line 3: read 1,234 as two cells"):
        read_table(save("a,y,note\n0.5,950\n0.6,1,234\n"), ["a", "y"])
    assert read_targets(save("name,value,sd\nflow,500,100\n"))["flow"]["sd"] == 100


@pytest.mark.parametrize("last", ["Average,2,3", "TOTAL,,6", "mean,2,3", "Max:,3,4"])
def test_a_summary_is_no_run(save, last):
    with pytest.warns(HmwaveWarning, match="line 4: left out"):
        assert column(save(f"label,a,y\nx,1,2\nz,3,4\n{last}\n"), "y") == [2, 4]


def test_a_run_or_target_may_have_a_summarys_name(save):
    assert column(save("label,a,y\nx,1,2\nz,3,4\nmean,2,2.7\n"), "y") == [2, 4, 2.7]
    above = "name,value,sd\na,1,1\nb,2,1\n"
    assert list(read_targets(save(above + "total,3,0.1\n"))) == ["a", "b", "total"]
    for last in ("Total,3,2", "total,3,", "Average,1.5,1"):
        with pytest.warns(HmwaveWarning, match="line 4: left out"):
            assert list(read_targets(save(above + last))) == ["a", "b"]
    with pytest.warns(HmwaveWarning, match="'Total' is taken for a target"):
        read_targets(save(above + "Total,7,3"))


def test_units_under_a_wide_header(save):
    assert list(read_targets(save("flow,mass\n(m3/s),(kg)\n120,3\n1,2\n"))) == ["flow", "mass"]
    with pytest.raises(InputError, match="line 2: 'm3/s', 'kg' look like units"):
        read_targets(save("flow,mass\nm3/s,kg\n120,3\n1,2\n"))


def test_a_header_alone_has_no_choices(save):
    assert not len(read_table(save("soil,y\n"), ["soil", "y"]).choices("soil", ["clay"]))


@pytest.mark.parametrize("name", ["расход".encode("cp1251"), "ééé".encode() + b"\xe9"])
def test_observations_that_are_not_utf8(tmp_path, name):
    (path := tmp_path / "obs.csv").write_bytes(b"name,value,sd\n" + name + b",1,1\n")
    with pytest.warns(HmwaveWarning, match="not UTF-8.*save it as UTF-8"):
        read_targets(path)
