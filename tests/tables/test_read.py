import bz2
import gzip
import io
import lzma
import os
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hmwave.errors import HmwaveWarning, InputError
from hmwave.tables import ReadOptions, read_table, read_text

NAMES = ["a", "b", "y"]
VALUES = [[0.5, -2, 1500], [0.25, 3, 0.133]]
CLEAN = "a,b,y\n0.5,-2,1500\n0.25,3,0.133\n"
FRAME = pd.DataFrame(VALUES, columns=NAMES)

LAYOUTS = {
    "clean": CLEAN,
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "DOS end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "tabs for alignment": "a\t\tb\ty\n0.5\t-2\t\t1500\n0.25\t3\t\t0.133\n",
    "semicolons": "a;b;y\n0,5;-2;1500\n0,25;3;0,133\n",
    "separator line": "sep=;\na;b;y\n0,5;-2;1.500,0\n0,25;3;0,133\n",
    "quoted decimal commas": 'a,b,y\n"0,5",-2,1500\n"0,25",3,"0,133"\n',
    "spaces and decimal commas": "a b y\n0,5 -2 1500\n0,25 3 0,133\n",
    "Fortran": "   a     b    y\n 0.5  -2.  1.5D+03 \n .25 +3.0 0.133E+00\n",
    "spaces around commas": ' a , "b" , y\n0.5 , -2 , 1500\n0.25 , 3 , 0.133\n',
    "Markdown": "| a | b | y |\n|---|--:|---|\n| 0.5 | -2 | 1500 |\n| 0.25 | 3 | 0.133 |\n",
    "titles": 'Runs of a and b, for y\n5" pipe\nseed,42\na,0.5\n\n' + CLEAN,
    "spreadsheet title": "My runs,,\n,,\n" + CLEAN + ",,\n,,\n",
    "comments": "# a b y\n% 1,2,3\nb,a,y\n-2,0.5,1500\n# 9,9,9\n\n3,0.25,0.133\n// end\n",
    "stale comment": "# b a y\n# a b y\n0.5 -2 1500\n0.25 3 0.133 # slow\n",
    "keyword comment": "# Version 1.0\n# Parameter a b y\n0.5 -2 1500\n0.25 3 0.133\n",
    "comment over decimal commas": "# a\tb\ty\t\n0,5\t-2,0\t1500\t\n0,25\t3\t0,133\t",
    "trailing comma and space": "a, b, y, \n0.5, -2, 1500, \n0.25, 3, 0.133, \n",
    "savetxt": "# a b y\n# more words here\n0.5,-2,1500\n0.25,3,0.133\n",
    "hash on the header": "#" + CLEAN,
    "units": "a,b,y\n[m],-,(kg)\n0.5,-2,1500\n0.25,3,0.133\n",
    "trailing separators": "a,b,y,\n0.5,-2,1500,,\n0.25,3,0.133\n",
    "trailing separators on rows": "a,b,y\n0.5,-2,1500,\n0.25,3,0.133,\n",
    "joined": "Part 1\na,b,y\n0.5,-2,1500\nPart 2\n\ufeffa,b,y\n0.25,3,0.133\n",
    "joined in another order": "a,b,y\n0.5,-2,1500\nY,A,B\n0.133,0.25,3\n",
    "joined with wordy titles": "Wave 1 2024\na b y\n.5 -2 1500\nThe next part\na b y\n.25 3 .133",
    "notes in the margin": "a,b,y,\n0.5,-2,1500,check this\n0.25,3,0.133,7\n",
    "joined comments": "# a b y\n0.5 -2 1500\n# y a b\n0.133 0.25 3\n",
    "write.csv": '"","a","b","y"\n"1",0.5,-2,1500\n"2",0.25,3,0.133\n',
    "write.table": '"a" "b" "y"\n"1" 0.5 -2 1500\n"2" 0.25 3 0.133\n',
    "write.table joined": '"a" "b" "y"\n"1" 0.5 -2 1500\n"a" "b" "y"\n"1" 0.25 3 0.133\n',
    "write.table with commas": '"a","b","y"\n"1",0.5,-2,1500\n"2",0.25,3,0.133\n',
    "to_csv": FRAME.to_csv(),
    "to_csv with tabs": FRAME.to_csv(sep="\t"),
    "to_string": FRAME.to_string(),
    "other columns": 'note,Y ,n,\xa0B,a,more\n"x, ""y""\nz",1500,1,-2,0.5,?\n,0.133,2,3,0.25\n',
    "one column twice": "a,b,y,a\n0.5,-2,1500,0.5\n0.25,3,0.133,0.25\n",
    "JSON lines": FRAME.to_json(orient="records", lines=True),
    "JSON lists": '// note\n{"a": [0.5, 0.25], "b": [-2, 3], "y": [1500, "0.133"], "v": "1"}',
    "JSON rows": '[["a", "b", "y"], [0.5, -2, 1500], [0.25, 3, 0.133]]',
    "JSON nested": '{"runs": [{"x": {"a": 0.5, "b": -2}, "y": [1500]},'
    '{"x": {"a": 0.25, "b": 3}, "y": [0.133]}]}',
    **{
        f"JSON {orient}": FRAME.to_json(orient=orient, indent=1)
        for orient in ("records", "columns", "index", "split", "table")
    },
}


def numbers(source, names=NAMES, **options):
    return read_table(source, names, ReadOptions(**options)).numbers(names, missing_ok=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_clean_result(save, layout):
    assert numbers(save(LAYOUTS[layout])).tolist() == VALUES


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.set_index("a"),
        FRAME.astype(str),
        FRAME.convert_dtypes(),
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
        FRAME.to_records(),
        dict(zip(NAMES, np.transpose(VALUES), strict=True)),
    ],
)
def test_python_objects(source):
    assert numbers(source).tolist() == VALUES


def test_a_frame_keeps_empty_rows_and_a_mapping_is_one_row():
    assert_array_equal(
        numbers(pd.DataFrame({"y": [None, np.inf, 1]}), ["y"]).T, [[np.nan] * 2 + [1]]
    )
    assert numbers({"a": 1.234, "b": "0,5", "y": 2, "log": [1, 2]}).tolist() == [[1.234, 0.5, 2]]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_packed_files_and_standard_input(save, monkeypatch, pack):
    packed = pack(CLEAN.encode("utf-16"))
    assert numbers(save(packed)).tolist() == VALUES
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert numbers("-").tolist() == VALUES
    with pytest.raises(InputError, match="damaged or cut short"):
        numbers(save(packed[:-9]))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[CLEAN], daemon=True).start()
    assert numbers(pipe).tolist() == VALUES


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("débit", e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")),
        *(("поток", "cp1251"), ("přítok", "cp1250"), ("流量", "cp932"), ("débit", "mac_roman")),
    ],
)
def test_encodings(save, name, encoding):
    assert numbers(save(f"a;{name.upper()}\n1;2\n".encode(encoding)), [name]) == 2


def test_a_stated_encoding_and_a_stray_byte(save):
    path = save("поток\n1\n".encode("koi8_r"))
    assert read_table(path, options=ReadOptions(encoding="koi8_r")).columns == ["поток"]
    assert read_table(save("été,b\n1,2\n#".encode() + b"\xe9")).columns == ["été", "b"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_read_text(save, encoding):
    assert read_text(save("# °C\r\nseed = 1\r".encode(encoding))) == "# °C\nseed = 1\n"


def test_a_guess_at_a_code_page_is_not_silent(save):
    with pytest.warns(HmwaveWarning, match="line 2 was read as Windows Western"):
        assert "débit" in read_text(save('# é\n"débit" = 1\n'.encode("cp1252")))


def test_names_fold_unless_that_confuses_two(save):
    assert numbers(save("De\u0301bit  Max,μ\n1,2\n"), ["débit max", "µ"]).tolist() == [[1, 2]]
    table = read_table(save("R,r,T,note\n1,2,3,x\n"), ["r", "R", "t", "T"])
    assert table.numbers(["r", "R"]).tolist() == [[2, 1]]
    assert not table.has("t")
    assert table.ignored(["r", "R", "t"]) == ["T", "note"]


@pytest.mark.parametrize(
    "cell", ["NA", "NaN", "", "#N/A", "#DIV/0!", "inf", "-Infinity", "*****", "-nan(ind)", "1e999"]
)
def test_missing_values(save, cell):
    table = read_table(save(f"y,a\n{cell},1\n2,3\n"), ["y", "a"])
    assert_array_equal(table.numbers(["y", "a"], missing_ok=True), [[np.nan, 1], [2, 3]])
    with pytest.raises(InputError, match="line 2, column 'y': a number is needed"):
        table.numbers(["y"])


@pytest.mark.parametrize(
    ("rows", "decimal", "expected"),
    [
        ("1;1.234", None, 1.234),
        ("0,5;1,234", None, 1.234),
        ("0.5;1,234\n0.5;2,5", None, 1.234),
        ("0.5;1,234\n0.5;2,000.5", None, 1234),
        ("1.000,5;1.234", None, 1234),
        ("1;1.234\n1;1.234.567", None, 1234),
        ("1;1,234", "point", 1234),
        ("1;1,234", "comma", 1.234),
        ("1;1.234", "comma", 1234),
        ("1;1.234\n1;0.5", "comma", 1.234),
        ("1;1\u202f234,5", None, 1234.5),
        ("1;\u22121.5d-3", None, -0.0015),
        ("1;0.15-102", None, 0.15e-102),
        ("1;'1.5", None, 1.5),
    ],
)
def test_decimal_marks(save, rows, decimal, expected):
    assert numbers(save(f"a;y\n{rows}\n"), ["a", "y"], decimal=decimal)[0, 1] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('# x\n\na,b,y,n\n1,2,3,"x\ny"\n\n1,2,1.2.3,\n', "line 7, column 'y': '1.2.3' is not a"),
        ("a,b,y\n1,2,1_000\n", "'1_000' is not a number"),
        ("a,b,y\n1,2,12%\n", "percent sign"),
        ("a,b,y\nx,x,x\n1,2,3\n", "line 2, column 'a'"),
        ("a,b,y\n1,2,\x1b[2J\n", r"'\\x1b\[2J' is not"),
        ("Title\na,b,yy\n1,2,3\n", "line 2: there is no column 'y'. Did you mean 'yy'"),
        ("p;q\n1;2\n", "no column 'a', 'b', 'y'. The columns are 'p', 'q'"),
        ("1 2 3\n4 5 6\n", "no header"),
        ("a,b,y,y\n1,2,3,4\n", "columns 3 and 4 are both named 'y'"),
        ('a,b,y\n0.5,0.5,"1,234"\n', "line 2, column 'y': '1,234' is ambiguous.*--decimal"),
        ("a;b;y\n1;2;3\n1;2;1,234\n", "line 3, column 'y': '1,234' is ambiguous"),
        ("a;b;y\n0,5;2;1.234\n", "'1.234' is ambiguous"),
        ("a;b;y\n1;2;0.5\n1;2;0,5\n1;2;0.7\n", "line 3, column 'y': '0,5' has another decimal"),
        ("a,b,y\n1,0.5,1,234\n2,0.5,2,345\n", "line 2: the row goes on after column 'y'"),
        ("run a b y\n1 0.5 0.5 3 9\n2 0.5 0.5 4 9\n", "line 2: the row goes on"),
        ("a,b,y,\n0.1,0.2,1,234\n", "line 2: the row goes on"),
        ("a b y\n1 0.2 1.5 2.5\n", "line 2: the row goes on"),
        ("a,b,y [m/s]\n1,2,3\n", r"Did you mean 'y \[m/s\]'"),
        ("a b y\n1 2 3\n1 3\n", "line 3: the row ends before column 'y'"),
        ("# a b y\n1 3\n1 2 3\n", "line 2: the row ends"),
        ("a,b,y\n1,2,3\nSegmentation fault\n", "line 3: the row ends"),
        ("1,2,3\na,b,y\n4,5,6\n", "line 1: this looks like a row of data"),
        ("p,q,r\n1,2,3\na,b,y\n4,5,6\n", "line 2: this looks like a row of data"),
        ("a,b\n1,2\na,b,y\n1,2,3\n", "line 3: this looks like a header"),
        ('a,b,y\n1,2,"3\n4,5,6\n', "line 2: a quotation mark is never closed"),
        ("a,b,y\n1,2,3\n4,5,\0\0\0\0", "line 3: this is binary data"),
        ("\n\n", "holds no table"),
        (b"\x89HDF\r\n", "HDF5"),
        ('[{"a": 1,\n"b": }]', "line 2, column 6: this is not valid JSON"),
        ('[{"a": 1, "b": 2, "y": true}]', "record 1, column 'y': 'true' is not a number"),
        ('{"a": 1, "b": 2, "y": 3, "y": 4}', "'y' has two values"),
        ('{"a": [1], "b": [2], "y": [3, 4]}', "'y' has 2 values"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_refusals_name_the_place(save, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        numbers(save(content))
    assert "table.csv" in str(refusal.value)


def test_wrong_sources_and_options(save, tmp_path):
    save(CLEAN)
    for source, message in [
        (tmp_path / "tabel.csv", "Did you mean 'table.csv'"),
        (tmp_path, "is a folder"),
        (np.ones((2, 3)), "no header"),
        (None, "cannot be read from 'NoneType'"),
    ]:
        with pytest.raises(InputError, match=message):
            numbers(source)
    for options in ({"decimal": ";"}, {"encoding": "klingon"}, {"encoding": "base64"}):
        with pytest.raises(InputError):
            ReadOptions(**options)


@pytest.mark.parametrize(
    "content",
    [
        "a,0.5,0.25\nb,-2,3\ny,1500,0.133\n",
        "My runs\n\nname;first;second\ny;1500;0,133;\nb;-2;3\na;0,5;0,25\n",
        '"V1" "V2"\n"a" 0.5 0.25\n"b" -2 3\n"y" 1500 0.133\n',
        FRAME.T.to_csv(),
        FRAME.T,
    ],
)
def test_a_transposed_table_is_named_and_can_be_read(save, content):
    source = save(content) if isinstance(content, str) else content
    with pytest.raises(InputError, match=r"looks transposed.*--transpose"):
        numbers(source)
    assert numbers(source, transpose=True).tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,1,2\nb,3,4\n\ny,5,x\n", "line 4, entry 2, column 'y'"),
        ("a 1 2\nb 3\ny 5 6\n", "line 2: 'b' has 1 entries"),
        ("p,q\n1,2\n", "leave out --transpose"),
        (CLEAN, "leave out --transpose"),
    ],
)
def test_refusals_of_transposed_tables(save, content, message):
    with pytest.raises(InputError, match=message):
        numbers(save(content), transpose=True)


def test_lines_stay_true_far_into_a_long_file(save):
    path = save("a,b,y\n" + "1,2,3\n\n" * 40_000 + "1,x,3\n")
    with pytest.raises(InputError, match="line 80002, column 'b'"):
        read_table(path, NAMES, max_rows=10**6).numbers(NAMES)


def test_real_files_agree_with_other_readers(data):
    names = ["A+C", "A/(A+C)", "B", "D", "Q"]
    design = data / "jetscape_raa/Design.dat"
    assert_array_equal(numbers(design, names), np.loadtxt(design))
    for path in data.glob("orchidee/*/*/Data4Emulatore.csv"):
        frame = pd.read_csv(path)
        np.testing.assert_allclose(numbers(path, list(frame)), frame, rtol=1e-11)


def test_importing_the_reader_leaves_pandas_alone():
    code = "import sys, hmwave.tables; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
