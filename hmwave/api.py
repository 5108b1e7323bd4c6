"""The public `Study`: the wave manager, with the report that is drawn from it."""

import os
from html import escape
from pathlib import Path

from hmwave.errors import HmwaveError
from hmwave.study import study


class Study(study.Study):
    __doc__ = study.Study.__doc__

    def report(self, out: str | os.PathLike[str] | None = None) -> Path:
        """Write one HTML file that works offline, and return its path.

        By default it is report.html in the study's folder. None of the study's own code is run.
        """
        from hmwave.report.page import write_report

        return write_report(self, out)

    def _repr_html_(self) -> str:
        from hmwave.report.card import card

        try:
            return card(str(self.folder), self.status())
        except HmwaveError as error:
            return f"<pre>{escape(f'{self!r}: {error}')}</pre>"
