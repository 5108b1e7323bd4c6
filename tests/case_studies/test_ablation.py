import pkgutil
from pathlib import Path

import pandas as pd
import pytest

from case_studies.benchmarks import ablation


@pytest.mark.parametrize("name", ablation.MECHANISMS)
def test_a_switch_replaces_names_that_exist_and_puts_them_back(name):
    patches = ablation.MECHANISMS[name].patches

    def in_place():
        return [pkgutil.resolve_name(f"hmwave.{place}") is new for place, new in patches.items()]

    with ablation.switched_off(name):
        assert all(in_place())
    assert not any(in_place())


@pytest.mark.accuracy
def test_a_switch_reaches_the_study():
    def precision(without):
        return ablation.trial("growth, first wave", without, seed=0)[0]["precision"]

    assert precision("scales") < precision("") - 0.3


def test_the_table_gives_the_median_and_the_worst_seed():
    results = pd.DataFrame(
        {
            "problem": "kinetics",
            "without": 3 * [""] + 3 * ["nudges"] + 3 * ["thrift"],
            "precision": [0.9, 0.8, 1, 0.1, 0.2, 0.6, 1, 1, 1],
            "cpu": [1, 2, 6, 1, 1, 1, 7, 8, 9],
        }
    )
    table = ablation.table(results, [("nudges", "kinetics"), ("thrift", "kinetics")])
    assert table[["with", "without"]].to_numpy().tolist() == [
        ["0.9 (0.8)", "0.2 (0.1)"],
        ["2 (6)", "8 (9)"],
    ]


def test_the_manual_lists_each_mechanism_with_its_witness():
    manual = (Path(__file__).parents[2] / "docs/benchmarks.md").read_text()
    for name, mechanism in ablation.MECHANISMS.items():
        assert f"| {name} | {mechanism.witness} | {mechanism.score} |" in manual
