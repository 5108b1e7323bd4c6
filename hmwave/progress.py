"""How a study tells what it is doing."""

import warnings

from hmwave.errors import HmwaveWarning
from hmwave.schema import WaveEntry


class Progress:
    """Hears about a study's work. This one is silent but for warnings; override what you need."""

    def step(self, text: str, done: int = 0, total: int | None = None) -> None:
        """A long step has started or moved on.

        Parameters
        ----------
        text : str
            What is being done.
        done : int
            How much of it is done.
        total : int, optional
            How much there is, if that is known.
        """

    def wave(self, scores: WaveEntry) -> None:
        """A wave has been scored.

        Parameters
        ----------
        scores : dict
            Its entry in the `waves` of `Study.status`.
        """

    def note(self, text: str) -> None:
        """Something happened that needs no action.

        Parameters
        ----------
        text : str
            The message.
        """

    def warn(self, text: str) -> None:
        """The work goes on, but the user should know this.

        Parameters
        ----------
        text : str
            The message.
        """
        warnings.warn(text, HmwaveWarning, stacklevel=2)
