import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import qmc

from case_studies import franke, ic_fault, paper, random_gp, torus


def invoke(command, *arguments):
    return CliRunner().invoke(command, [*map(str, arguments), "--quick", "--jobs", "1"])


def test_thinned_points_still_stand_for_the_whole_box():
    x = np.random.default_rng(0).random(100_000)
    truth = paper.stratified(pd.DataFrame({"x": x}), 100 * x)
    assert len(truth.points) < 10_000
    assert np.array_equal(truth.matches, truth.points["x"] <= 0.03)
    assert truth.share == pytest.approx(np.mean(x <= 0.03))
    assert truth.weights @ truth.points["x"] == pytest.approx(0.5, abs=0.01)


def test_the_torus_volume_is_the_integral_of_its_formula():
    # In u = (x − 2)² − 3 each slice of each part is an ellipse, and dx = du / (2 √(u + 3)).
    a, b, x3 = 2 * qmc.Sobol(3, rng=0).random(2**18).T - 1
    u, x3 = 0.5 * np.array([a, b]), 0.25 * x3
    inside = torus.excess(np.column_stack([*(2 + np.sqrt(u + 3)), x3])) <= 0
    volume = 4 * 0.5 * np.mean(inside / (4 * np.sqrt((u + 3).prod(axis=0))))
    assert volume / 60**3 == pytest.approx(torus.TRUE_FRACTION, rel=0.01)


def test_the_torus_script_finds_all_four_parts(tmp_path):
    assert invoke(torus.main, "--out", tmp_path, "--replicates", 1).exit_code == 0
    assert pd.read_csv(tmp_path / "torus.csv").filter(like="part_").min(axis=None) > 0.1


@pytest.mark.accuracy
def test_the_franke_script_compares_five_lines_from_one_first_design(tmp_path):
    assert invoke(franke.main, "--out", tmp_path).exit_code == 0
    results = pd.read_csv(tmp_path / "franke.csv").set_index(["wave", "line"])
    assert results.loc[2, "runs"].to_dict() == dict.fromkeys([*paper.PAPER_LINES, "default"], 30)
    assert results.loc[1, "CRPS"].drop("default").nunique() == 1
    assert results.loc[2, "overlap"].median() > results.loc[1, "overlap"].median()
    assert {path.name for path in tmp_path.glob("*.png")} == {"franke.png", "franke_waves.png"}


@pytest.mark.accuracy
def test_the_fault_script_matches_the_papers_targets_on_a_database(tmp_path):
    h, good, poor = qmc.scale(qmc.Sobol(3, rng=0).random(512), [0, 100, 0], [60, 200, 50]).T
    runs = pd.DataFrame({"h": h, "k_good": good, "k_poor": poor})
    runs["oil_24"] = 563.6 + 9 * (h - 10.4)
    runs["oil_36"] = 387.5 + 3 * (good - 131.6)
    runs["injection_36"] = 917.2 + 20 * (poor - 1.3)
    runs.to_csv(tmp_path / "runs.csv", index=False)
    result = invoke(ic_fault.main, "--out", tmp_path, "--database", tmp_path / "runs.csv")
    assert result.exit_code == 0
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary["overlap"].min() > 0.9
    assert summary["kept_truth"].all()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("h,k_good\n1,2\n", "numeric columns"),
        ("h,k_good,k_poor,oil_24,oil_36,injection_36\n1,2,3,4,5,six\n", "numeric columns"),
        ("h,k_good,k_poor,oil_24,oil_36,injection_36\n1,2,3,4,5,6\n", "No run meets"),
    ],
)
def test_a_bad_database_is_refused(tmp_path, text, complaint):
    (tmp_path / "runs.csv").write_text(text)
    result = invoke(ic_fault.main, "--out", tmp_path, "--database", tmp_path / "runs.csv")
    assert result.exit_code == 2
    assert complaint in result.output


def test_volumes_are_compared_function_by_function():
    volumes = {"default": [1, 10, 30], "maximin": [2, 10, 100], "default + maximin": [1, 10, 30]}
    results = pd.DataFrame(
        {"dimensions": 5, "seed": seed, "wave": wave, "line": line}
        | {"volume": volume if wave == 2 else 1, "recall": 1}
        for line, each in volumes.items()
        for seed, volume in enumerate(each)
        for wave in (1, 2)
    )
    assert random_gp.against_maximin(results)["volume_ratio"].tolist() == [1, 0.5, 1, 1]


def test_an_interval_for_a_median_is_that_of_the_sign_test():
    values = pd.Series([*range(1, 21), 5, 9, 7])
    table = paper.with_intervals(values.groupby(["twenty"] * 20 + ["three"] * 3))
    assert table.loc["twenty"].tolist() == [20, 10.5, 6, 15]
    assert table.loc["three"].tolist() == [3, 7, 5, 9]


def test_findings_are_ratios_within_a_replicate():
    rows = [
        {"line": line, "seed": seed, "wave": wave, "CRPS": error, "largest_error": error}
        | {"volume": 0.5, "recall": 1, "overlap": 0.1 * wave}
        for line, rate in [("eci", 0.25), ("maximin", 0.5)]
        for seed in range(3)
        for wave in (1, 2, 3)
        for error in [10**seed * rate ** (wave - 1)]
    ]
    eci = paper.findings(pd.DataFrame(rows)).set_index(["line", "score"]).loc["eci"]
    for end in ("low", "median", "high"):
        assert eci[end]["CRPS over wave 1"] == pytest.approx(1 / 16)
        assert eci[end]["CRPS over maximin"] == pytest.approx(1 / 4)
        assert eci[end]["overlap"] == pytest.approx(0.3)
