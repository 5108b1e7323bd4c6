"""How a study tells what it is doing."""

import warnings
from typing import Any

from hmwave.errors import HmwaveWarning


class Progress:
    """Hears about a study's work. This one is silent but for warnings; override what you need."""

    def step(self, text: str, done: int = 0, total: int | None = None) -> None:
        """A long step has started or moved on."""

    def wave(self, scores: dict[str, Any]) -> None:
        """A wave has been scored. `scores` is its entry in the `waves` of `Study.status`."""

    def note(self, text: str) -> None:
        """Something happened that needs no action."""

    def warn(self, text: str) -> None:
        """The work goes on, but the user should know this."""
        warnings.warn(text, HmwaveWarning, stacklevel=2)
