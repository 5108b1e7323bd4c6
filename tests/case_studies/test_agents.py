import pytest

pytest.importorskip("starsim")

from case_studies import agents


@pytest.mark.filterwarnings("ignore")
def test_starsim_gets_each_runs_seed_and_the_truth_is_kept(tmp_path):
    study, _ = agents.match(tmp_path, seed=0, initial=24, waves=1)
    run = study.export().iloc[-1]
    assert agents.simulate(run, run["seed"]) == {"cases": run["cases"], "peak": run["peak"]}
    assert study.check([agents.TRUTH])["nroy"].all()
    assert study.status()["waves"][0]["nroy_fraction"] < 0.9
