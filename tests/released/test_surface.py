"""Whatever a release offered is still offered. The pinned lists are never edited."""

import re
from pathlib import Path

import pytest

from tests.released.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


@pytest.fixture(scope="module")
def today():
    return surface()


def pinned(release):
    return set(release.read_text().splitlines())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_surface_never_shrinks(release, today):
    def still_offered(fact):  # what was required may have become optional
        stem = fact.removesuffix(" required")
        return fact in today or (
            stem != fact and any(f"{f} ".startswith(f"{stem} ") for f in today)
        )

    assert len(pinned(release)) > 500
    assert sorted(fact for fact in pinned(release) if not still_offered(fact)) == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_that_was_released_asks_for_more(release, today):
    old = pinned(release)
    # A new method's arguments ask nothing of those who use its class.
    owners = {fact.split()[1] for fact in old} - {"Study"}
    assert not [fact for fact in today - old if re.fullmatch(r"argument Study \S+ required", fact)]
    required = [fact for fact in today - old if fact.endswith(" required")]
    assert [f for f in required if {f.split()[1], f.split()[1].rpartition(".")[0]} & owners] == []
