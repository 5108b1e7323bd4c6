"""What was learned, on a study with two features, against brute force on its exact simulator."""

import json
import re

import numpy as np
import pytest

from tests.pairs.brute_force import BruteForce, columns
from tests.pairs.features import MAP, SERIES, stated_name
from tests.pairs.test_pairs import assert_refused, margin

pytestmark = [pytest.mark.accuracy, pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")]


def volumes(case, exact):
    """The share of the box that matches, if the emulators are out by their margin either way."""
    if not case.observed:
        return [exact.allowed(exact.box).mean()] * 2
    excess = BruteForce(case).excess(exact.box)
    return np.mean(excess < -margin(case)), np.mean(excess < margin(case))


def test_what_if(case, study, exact):
    if case.sites:
        return assert_refused("what-if", study.what_if)
    changes = [({"scale": 2}, case.scaled(2)), ({"without": "y"}, case.without("y"))]
    for change, changed in changes:
        found = study.what_if(**change)
        least, most = volumes(changed, exact)
        assert found["nroy_interval"][0] < 1.05 * most, change
        assert found["nroy_interval"][1] > 0.95 * least, change
        assert found["today"]["nroy_fraction"] == study.status()["waves"][-1]["nroy_fraction"]


def test_explain(case, study, exact):
    if case.sites:
        return assert_refused("explain", study.explain)
    found = study.explain()
    json.dumps(found, allow_nan=False)
    today = study.status()["waves"][-1]["nroy_fraction"]
    stated = set(map(stated_name, case.observed))
    assert set(found["targets"]) == stated
    for name in [name for name in stated if not re.fullmatch(r"m\d+", name)]:
        least, most = volumes(case.without(name), exact)
        assert 0.7 * least < found["targets"][name] * today < 1.4 * max(most, today), name

    region = columns(exact.region)
    for entry in found["combinations"]:
        scale = np.log if entry["log"] else np.asarray
        sums = sum(weight * scale(region[name]) for name, weight in entry["weights"].items())
        low, high = scale(entry["range"])
        assert np.mean((sums >= low) & (sums <= high)) > 0.97, entry["name"]

    assert set(found["importance"]) == stated | set(case.listed)
    for shares in found["importance"].values():
        assert list(shares) == [n for n, own in case.parameters.items() if "value" not in own]
        assert sum(shares.values()) == pytest.approx(1)


def test_worth(case, study, exact):
    over = "posterior" if case.sites else "nroy"
    weights = exact.weights(over) / np.sum(exact.weights(over))
    rng = np.random.default_rng(0)
    rows = rng.choice(len(weights), 20_000, p=weights)
    points = columns(exact.prior.iloc[rows])
    z = case.outputs["z"](points) * rng.normal(1, case.noise, len(rows))
    measured = {"b": points["b"]}
    if case.times:
        name = f"{SERIES}[6]"
        measured[name] = case.outputs[name](points) * rng.normal(1, case.noise, len(rows))
    sds = {name: 0.5 * float(own.std()) for name, own in measured.items()}
    found = study.worth("z", sds).set_index("measurement")["variance_removed"]
    for name, own in measured.items():
        bins = np.array_split(z[np.argsort(own + rng.normal(0, sds[name], len(z)))], 40)
        right = 1 - np.mean([each.var() for each in bins]) / z.var()
        assert found[name] == pytest.approx(right, abs=0.12 if case.noise else 0.06), name


def test_explore(case, study, tmp_path):
    if case.sites:
        return assert_refused("explore", study.explore)
    page = study.explore(tmp_path / "page.html").read_text()
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    varied = [name for name, own in case.parameters.items() if "value" not in own]
    assert [own["name"] for own in data["parameters"]] == varied
    assert (SERIES in [own["name"] for own in data["series"]]) == bool(case.times)
    assert any(f"no map of '{MAP}'" in note for note in data["notes"]) == (MAP in case.observed)


def test_default(case, study):
    verdict = study.status()["default"]
    if case.sites or "default" not in case.parameters["a"]:
        assert verdict is None
    else:
        assert verdict["nroy"]
