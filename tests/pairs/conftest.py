"""Which pairs are tested, and their studies, each of which is fitted once for all processes."""

import fcntl
import os
import random
from itertools import combinations

import pytest

import hmwave
from tests.pairs.brute_force import BruteForce
from tests.pairs.features import FEATURES, Case, field

_SEED = 1  # one that does not pair the two slowest features, `many` and `noise`


def covering_pairs():
    """Few pairs, in which each feature meets each command.

    A field study refuses some commands, so its partner is in another pair too.
    """
    others = [feature for feature in FEATURES if feature is not field]
    random.Random(_SEED).shuffle(others)
    partners = [*others[1::2], others[0]]  # the last is for an odd one out
    chosen = [{*pair} for pair in zip(others[::2], partners, strict=False)]
    chosen.append({others[0], field})
    return [pair for pair in combinations(FEATURES, 2) if {*pair} in chosen]


def pytest_generate_tests(metafunc):
    if "case" in metafunc.fixturenames:
        every = metafunc.config.getoption("--all-pairs")
        pairs = list(combinations(FEATURES, 2)) if every else covering_pairs()
        names = [f"{first.__name__}+{second.__name__}" for first, second in pairs]
        metafunc.parametrize("case", pairs, ids=names, indirect=True, scope="module")


@pytest.fixture(scope="session")
def fitted_once(tmp_path_factory):
    """Opens the study of a name, after `make(folder)` if no process has made it yet."""
    home = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:  # each worker's folder is inside the session's
        home = home.parent

    def open_study(name, make):
        with (home / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (home / name).exists():
                unfinished = tmp_path_factory.mktemp("unfinished")
                make(unfinished)
                unfinished.rename(home / name)
        return hmwave.Study.open(home / name)

    return open_study


@pytest.fixture(scope="module")
def case(request):
    return Case(*request.param)


@pytest.fixture(scope="module")
def exact(case):
    return BruteForce(case)


@pytest.fixture(scope="module")
def study(case, fitted_once):
    """The case's study after its first wave. Tests share it, so one that writes needs a copy."""
    return fitted_once(case.name, lambda folder: case.create(folder).run(case.simulate, waves=1))
