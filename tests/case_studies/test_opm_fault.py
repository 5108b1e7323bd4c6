import shutil
import tomllib
from pathlib import Path

import pytest

import hmwave

FOLDER = Path(__file__).parents[2] / "case_studies" / "opm_fault"
STUDY = tomllib.loads((FOLDER / "study.toml").read_text())


@pytest.mark.filterwarnings("ignore:Too few runs")
@pytest.mark.skipif(not shutil.which("flow"), reason="OPM Flow is not installed")
@pytest.mark.parametrize(
    ("point", "expected"),  # from a separate deck for the same model
    [((33, 131.6, 1.3), (534, 221, 1552)), ((10.4, 131.6, 25), (469, 233, 2187))],
)
@pytest.mark.accuracy
def test_the_deck_gives_known_rates_through_a_command_simulator(tmp_path, point, expected):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True, ignore=lambda *_: ["study.toml"])
    narrow = {name: (x, x + 1e-4) for name, x in zip(STUDY["parameters"], point, strict=True)}
    study = hmwave.Study.create(tmp_path, **STUDY | {"parameters": narrow}, waves={"initial": 1})
    study.run(waves=1)
    assert study.export().loc[0, list(STUDY["targets"])].tolist() == pytest.approx(expected, 0.03)
