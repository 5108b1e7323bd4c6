import numpy as np
import pytest

pytest.importorskip("spotpy")

from case_studies import hymod


def test_spotpys_runs_are_judged_as_a_study_judges_its_own(tmp_path):
    good = {"cmax": 159, "bexp": 0.143, "alpha": 0.141, "Ks": 0.033, "Kq": 0.923}
    points = [good, good | {"cmax": 2}]
    flows = np.array([hymod.catchment().simulation(list(p.values())) for p in points])
    assert hymod._matching(flows).tolist() == [True, False]
    assert hymod.simulate(good)["flow"].tolist() == flows[0, -366:].tolist()
    assert hymod.simulate(good)["monthly"].iloc[0] == pytest.approx(flows[0, :31].mean())
