"""The one model of regimes: sharp edges, chances that vary, and pure chance."""

import numpy as np
import pytest
from scipy.special import expit, ndtr

from hmwave.emulate.classifier import Classifier, _Approximation
from hmwave.emulate.coding import Coding


def test_expectation_propagation_agrees_with_rejection_sampling():
    rng = np.random.default_rng(0)
    basis, new = 2 * rng.normal(size=(2, 6, 3))
    labels = basis @ [1, -1, 0.5] > 0
    weights = rng.normal(size=(400_000, 3))
    kept = weights[((weights @ basis.T + rng.normal(size=(400_000, 6)) > 0) == labels).all(axis=1)]
    mean, variance = _Approximation(basis, np.zeros(6), labels).moments(new)
    exact = ndtr(kept @ new.T).mean(axis=0)
    assert ndtr(mean / np.sqrt(variance + 1)) == pytest.approx(exact, abs=0.03)


EDGES = {
    "slanted": (3, lambda x: x.sum(axis=1) > 1.7),
    "an island": (2, lambda x: np.linalg.norm(x - 0.5, axis=1) < 0.3),
    "one input of twelve": (12, lambda x: x[:, 4] > 0.7),
}


@pytest.mark.parametrize(("d", "side"), EDGES.values(), ids=EDGES)
def test_a_sharp_edge_is_placed_with_honest_chances(d, side):
    x, new = np.split(np.random.default_rng(0).random((4100, d)), [100])
    chance = Classifier(x, side(x), Coding()).chance(new)
    assert ((chance > 0.5) == side(new)).mean() > 0.93
    assert side(new)[chance > 0.95].mean() > 0.99
    assert side(new)[chance < 0.05].mean() < 0.01


def test_a_chance_that_varies_is_learned():
    rng = np.random.default_rng(0)
    x = rng.random((400, 2))
    chance = expit(4 * x[:, 1] - 1.5)
    found = Classifier(x, rng.random(400) < chance, Coding()).chance(x)
    assert np.abs(found - chance).mean() < 0.05


def test_labels_that_fall_at_random_have_the_same_chance_everywhere():
    rng = np.random.default_rng(0)
    x = rng.random((200, 3))
    classifier = Classifier(x, rng.random(200) < 0.2, Coding())
    assert classifier.skill < 0.05
    assert classifier.chance(x) == pytest.approx(0.2, abs=0.1)


def test_a_choice_can_decide_the_regime():
    x, new = np.split(np.random.default_rng(0).random((260, 2)), [60])
    classifier = Classifier(x, (3 * x[:, 1]).astype(int) == 1, Coding((0, 3)))
    assert np.array_equal(classifier.chance(new) > 0.5, (3 * new[:, 1]).astype(int) == 1)
