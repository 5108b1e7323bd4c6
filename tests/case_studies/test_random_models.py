import numpy as np
import pytest

from case_studies.benchmarks.random_models import MODELS

SETTINGS = {
    "births": {"b": 0.7, "d": 0.4},
    "traps": {"released": 400, "range": 2, "wild": 30, "clumping": 0.08},
    "switch": {"drive": 0.9, "decay": 0.3, "bias": 0.3},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_each_simulator_has_the_moments_that_define_its_true_region(name):
    model, setting = MODELS[name], SETTINGS[name]
    runs = np.array([list(model.simulate(setting, seed).values()) for seed in range(3000)])
    modes = model.moments({k: np.array([v], dtype=float) for k, v in setting.items()})
    nearest = np.argmin([abs(runs[:, 0] - mean[0, 0]) for mean, _ in modes], axis=0)
    for i, (mean, variance) in enumerate(modes):
        assert runs[nearest == i].mean(axis=0) == pytest.approx(mean[0], rel=0.01)
        assert runs[nearest == i].var(axis=0) == pytest.approx(variance[0], rel=0.12)
