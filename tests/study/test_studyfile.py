import pytest

import hmwave

GOOD = """
[parameters]
x = [0, 1]
[targets]
y = { value = 1, sd = 0.1 }
[waves]
size = 4
"""


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("size", "sise", ["waves", "'sise'", "Did you mean 'size'"]),
        ("[waves]", "[wave]", ["'wave'", "Did you mean 'waves'"]),
        ("sd =", "sdd =", ["targets.y", "Did you mean 'sd'"]),
        ("size = 4", 'criterion = "entrpy"', ["waves.criterion", "Did you mean 'entropy'"]),
        ("size = 4", 'criterion = "residual-ei"', ["waves.criterion", "[field]"]),
        ("size = 4", 'rule = "probabilty"', ["waves.rule", "Did you mean 'probability'"]),
        ("size = 4", "size = 2.5", ["waves.size", "whole number"]),
        ("size = 4", "size = 0", ["waves.size", "1"]),
        ("size = 4", "nth = 2", ["waves.nth", "number of targets"]),
        ("size = 4", "nth = 0", ["waves.nth", "whole number from 1"]),
        ("[0, 1]", "[1, 0]", ["parameters.x", "reversed"]),
        ("[0, 1]", "[0, inf]", ["parameters.x", "finite"]),
        ("[0, 1]", "[0, 1, 2]", ["parameters.x", "two numbers"]),
        ("[0, 1]", "3", ["parameters.x", "x = [0, 1]"]),
        ("[0, 1]", '{ range = [0, 1], scale = "log" }', ["parameters.x", "above 0"]),
        ("[0, 1]", "{ range = [0, 1.5], integer = true }", ["parameters.x", "whole"]),
        ("[0, 1]", '{ range = [0, 1], prior = "normal" }', ["parameters.x", "mean and sd"]),
        ("sd = 0.1", "sd = 0", ["targets.y", "both zero"]),
        ("sd = 0.1", "sd = -1", ["targets.y.sd"]),
        ("value = 1", "value = nan", ["targets.y.value", "finite"]),
        ("value = 1", "value = true", ["targets.y.value", "number"]),
        ("value = 1", 'value = -1, transform = "log"', ["targets.y", "above 0"]),
        ("value = 1, sd = 0.1", "min = 2, max = 1", ["targets.y", "below max"]),
        ("x = ", "y = ", ["'y'", "twice"]),
        ("x = ", "Wave = ", ["'Wave'", "Rename"]),
        ("x = [0, 1]", "", ["parameters", "none"]),
        ("x = [0, 1]", "".join(f"x{i} = [0, 1]\n" for i in range(201)), ["limit of 200"]),
        ("x = ", "x\xa0= ", ["line 3", "\\xa0"]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_study_file_exits_2_and_names_the_key(cli, tmp_path, old, new, said):
    (tmp_path / "study.toml").write_text(GOOD.replace(old, new, 1), "utf-8")
    for command in ("propose", "status"):
        message = cli(command, tmp_path, status=2).stderr
        assert [words for words in said if words not in message] == []
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


@pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_study_files_as_windows_saves_them(tmp_path, encoding):
    text = GOOD.replace("x =", '"dénsité" =').replace("\n", "\r\n")
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    assert "dénsité" in hmwave.Study.open(tmp_path).propose(2)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("1,0,0\n0,0,0\n0,0,1", "variance of 'v'"),
        ("1,0.5,0\n0.1,1,0\n0,0,1", "not symmetric"),
        ("1,2,0\n2,1,0\n0,0,1", "correlation of 'u' and 'v'"),
        ("1,0.9,-0.9\n0.9,1,0.9\n-0.9,0.9,1", "not positive definite: .* eigenvalue -0.8"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(new_study, tmp_path, rows, said):
    (tmp_path / "cov.csv").write_text(f"u,v,w\n{rows}\n")
    with pytest.raises(hmwave.InputError, match=said):
        new_study(
            "a", {n: {"value": 0} for n in "uvw"}, errors={"covariance": tmp_path / "cov.csv"}
        )


def test_create_can_be_given_again_and_loses_nothing(tmp_path):
    def create(sd=0.1, names="ab", **keys):
        targets = {"y": {"value": 1, "sd": sd}}
        return hmwave.Study.create(tmp_path, dict.fromkeys(names, (0, 1)), targets, **keys)

    create(exist_ok=True).ingest({"a": [0.5], "b": [0.2], "y": [1.5]}, fit=False)
    file = tmp_path / "study.toml"
    file.write_text(commented := f"# mine\n{file.read_text()}")
    with pytest.raises(hmwave.InputError, match="exist_ok"):
        create()
    with pytest.raises(hmwave.InputError, match="Put the parameter back"):
        create(names="a", exist_ok=True)
    assert create(exist_ok=True).status()["best_runs"][0]["misfit"] == pytest.approx(5)
    assert file.read_text() == commented
    assert create(0.5, exist_ok=True).status()["best_runs"][0]["misfit"] == pytest.approx(1)
    assert (tmp_path / "study.toml.1").read_text() == commented
