"""Every error and warning that hmwave raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable


class HmwaveError(Exception):
    """The work could not be finished. The message names the cause and the remedy."""

    exit_status = 1


class InputError(HmwaveError, ValueError):
    """A study file, table or argument is wrong. Nothing was changed."""

    exit_status = 2


class EmptyRegionError(HmwaveError):
    """Every parameter setting is ruled out, so there is no point to give."""

    exit_status = 3


class StoreError(HmwaveError):
    """The study's store is busy, damaged, unwritable or from a newer version."""


class SimulatorError(HmwaveError):
    """The simulator cannot be run at all, as opposed to failing at some settings."""


class HmwaveWarning(UserWarning):
    """The work went on, but the user should know something."""


def warn(text: str) -> None:
    """Warn the user from code that has no `Progress` to tell."""
    warnings.warn(text, HmwaveWarning, stacklevel=2)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the known name nearest to a misspelt one."""
    folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean '{folded[nearest[0]]}'?" if nearest else ""
