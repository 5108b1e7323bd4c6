import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hmwave.errors import HmwaveWarning, InputError
from hmwave.tables import read_matrix, read_targets

TARGETS = {"flow": {"value": 120, "sd": 1.5}, "peak": {"value": -3, "sd": 0.25}}


@pytest.mark.parametrize(
    "content",
    [
        "name,value,sd\nflow,120,1.5\npeak,-3,0.25\n",
        "Std Dev;Output;Observed\n1,5;flow;120\n0,25;peak;-3\n",
        "output,target,sigma\nflow,120,1.5\npeak,-3,0.25\n",
        '"value" "sd"\n"flow" 120 1.5\n"peak" -3 0.25\n',
        '"","name","value","sd"\n"1","flow",120,1.5\n"2","peak",-3,0.25\n',
        "flow,peak\n120,-3 \t\n1.5,0.25\n\n",
        "Observed values, 2020\nflow,peak\n120,-3\n1.5,0.25\n",
        "# flow peak\n120 -3\n1.5 0.25\n",
        '"","flow","peak"\n"1",120,-3\n"2",1.5,0.25\n',
        ",flow,peak\nsd,1.5,0.25\nvalue,120,-3\n",
        '"flow" "peak"\n"mean" 120 -3\n"sd" 1.5 0.25\n',
        '{"flow": {"value": 120, "sd": 1.5}, "peak": {"value": -3, "sd": 0.25}}',
    ],
)
def test_long_and_wide_tables_agree(monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.StringIO(content))
    assert read_targets("-") == TARGETS


def test_frames_either_way():
    assert read_targets(pd.DataFrame(TARGETS)) == read_targets(pd.DataFrame(TARGETS).T) == TARGETS


def test_each_target_takes_the_fields_it_has(save):
    content = "name,value,sd,lower,upper,transform,units\nm,3,1,,,Log,kg\np,NA,,30,inf,,\n"
    assert read_targets(save(content)) == {
        "m": {"value": 3, "sd": 1, "transform": "log", "units": "kg"},
        "p": {"min": 30},
    }


def test_a_misspelt_field_is_pointed_out(save):
    with pytest.warns(HmwaveWarning, match="Did you mean 'discrepancy'"):
        read_targets(save("name,value,sd,discrepency\nm,3,1,2\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,value,sd\nm,3,1\nm,4,1\n", "line 3: 'm' is listed twice"),
        ("name,value,sd\nm,,1\n", "line 2: 'm' has no value"),
        ("name,value,sd\nm,3,5%\n", "line 2, column 'sd'"),
        ("name,value,variance\nm,3,1\n", "square root"),
        ("name,value,sd,sigma\nm,3,1,2\n", "both give the sd"),
        ("name,valeur,sd\nm,3,1\nn,4,1\n", "Its columns are 'name', 'valeur', 'sd'"),
        ("name,value,sd\n", "no observations"),
        ("value,sd\n3,1\n4,1\n", "no column of names"),
        ("flow,peak\n1,2\n", "row of standard deviations"),
        ("flow,peak\n1,2\n1,x\n", "line 3, column 'peak'"),
        (",flow,peak\nfrom,1,2\nto,3,4\n", "labels its rows 'from', 'to'"),
        (",flow,peak\nvalue,1,2\nvariance,3,4\n", "square root"),
    ],
)
def test_bad_observations(save, content, message):
    with pytest.raises(InputError, match=message):
        read_targets(save(content))


@pytest.mark.parametrize(
    "content",
    [
        "# Data1 one.dat\n4\t1\n2\t9\n",
        "4,1\n2,9\n",
        "4,0 1,0\n2,0 9,0\n",
        "q,p\n9,2\n1,4\n",
        "# q p\n9 2\n1 4\n",
        ",Q,p\np,1,4\nq,9,2\n",
        "name,r,q,p\nr,5,0,0\nq,0,9,2\np,0,1,4\n",
        ",q,p\n0,9,2\n1,1,4\n",
        np.array([[4, 1], [2, 9]]),
        pd.DataFrame([[4, 1], [2, 9]]),
        pd.DataFrame([[1, 4], [9, 2]], columns=["q", "p"], index=["p", "q"]),
    ],
)
def test_a_matrix_follows_the_order_of_the_names(save, content):
    source = save(content) if isinstance(content, str) else content
    assert read_matrix(source, ["p", "q"]).tolist() == [[4, 1], [2, 9]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 0 0\n0 1 0\n0 0 1\n", "3 rows and 3 columns, but there are 2 targets"),
        ("p,q\n1,0\n", "not square"),
        ("p,qq\n1,0\n0,1\n", "Did you mean 'qq'"),
        (",p,q\np,1,0\nr,0,1\n", "one row for 'q', but has 0"),
        ("1 0\n0 NA\n", "line 2, column 2: a number is needed"),
    ],
)
def test_bad_matrices(save, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(save(content), ["p", "q"])


def test_real_observations_and_covariances(data):
    snow = read_targets(data / "orchidee/snow/WAVE1/Obs.csv")
    assert snow["Greenland_Summit_rho_10m"] == {"value": 497, "sd": 7}
    assert read_targets(data / "trench/targets.csv")["output13"] == {"min": 1107, "max": 1803}
    for path in data.glob("jetscape_raa/Covariance*"):
        matrix = np.loadtxt(path)
        assert_array_equal(read_matrix(path, [f"bin{i}" for i in range(len(matrix))]), matrix)
