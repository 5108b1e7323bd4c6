import pandas as pd
import pytest

pytest.importorskip("spotpy")

from case_studies import hymod


def test_the_year_that_is_forecast_is_not_matched(tmp_path):
    study = hymod.create(tmp_path, "estimated share", 0)
    assert study.status()["targets"] == 3 * 365
    flow = hymod.observed()
    band = pd.DataFrame({"at": flow.index, "lower": flow.to_numpy() - 1, "upper": flow.to_numpy()})
    band.loc[band["at"] < "2016-07-02", "upper"] -= 0.5
    assert hymod.held(band) == pytest.approx((0.5, 0.75))
