"""The studies of grids and of derived scores."""

import numpy as np
import pytest

from case_studies import e3sm
from case_studies.benchmarks import fields, grids, scores

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")


@pytest.mark.accuracy
def test_a_held_out_run_of_e3sm_is_kept(data):
    (row,) = e3sm.held_out(str(data), 30, 0)
    assert row["kept"]
    assert row["share"] < 0.8


def test_the_correlated_field_has_its_lengths():
    rng = np.random.default_rng(0)
    drawn = np.array([fields.correlated(rng) for _ in range(200)])
    for axis, length in enumerate(fields.LENGTHS.values(), start=1):
        own = np.moveaxis(drawn, axis, 0)
        assert np.mean(own[1:] * own[:-1]) == pytest.approx(np.exp(-7.5 / length), abs=0.03)


@pytest.mark.accuracy
def test_monthly_maps_in_one_file_keep_their_truth(tmp_path):
    grids.write(str(tmp_path), 6, 20)
    assert grids.ingest(str(tmp_path), "stated")["recall"] == 1


def test_the_rivers_truth_meets_both_scores():
    assert min(scores.scores(scores.TRUTH).values()) > 0.95
