"""Numbers that stand for "no value": those that a study file names, and those that look so."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from hmwave.problem.grid import Grid

AnyGrid = TypeVar("AnyGrid", bound=Grid)

_ROUNDING = 5e-6  # relative: a fill value is often in single precision, or printed to six digits
_NINES = re.compile(r"9{2,}(\.9+)?|9\.9{2,}e\+\d+")
# NetCDF's default, and the ends of the usual number types.
_LIMITS = (9.96921e36, 3.4028235e38, 1.7976931e308, 32767, 32768, 2147483647, 2147483648)
_HUGE = 1e15  # from here, a bare power of ten is a marker and not a result


class NoValue:
    """The study file's `missing`."""

    def __init__(self, markers: Sequence[float]) -> None:
        self._markers = markers

    @classmethod
    def of(cls, study_file: Mapping[str, Any]) -> "NoValue":
        """From a study file that has not been checked yet."""
        given = study_file.get("missing", [])
        markers = given if isinstance(given, list | tuple) else [given]
        return cls([marker for marker in markers if type(marker) in (int, float)])

    def __bool__(self) -> bool:
        return bool(self._markers)

    def __contains__(self, value: float) -> bool:
        return any(abs(value - marker) <= _slack(marker) for marker in self._markers)

    def is_gap(self, given: Any) -> bool:
        """Whether an entry of an unchecked list of observations has no value."""
        return given is None or (type(given) in (int, float) and (given != given or given in self))

    def blanked(self, grid: AnyGrid) -> AnyGrid:
        for marker in self._markers:
            marked = np.abs(grid.values - np.float64(marker)) <= _slack(marker)
            grid = grid.holding(np.where(marked, np.nan, grid.values))
        return grid


def _slack(marker: float) -> float:
    return 0.0 if marker % 1 == 0 and abs(marker) < 1e6 else _ROUNDING * abs(marker)


def _looks_like_marker(value: float) -> bool:
    size = abs(value)
    return bool(
        _NINES.fullmatch(f"{size:.15g}")
        or (size % 1 and _NINES.fullmatch(f"{size:.7g}"))
        or (size >= _HUGE and re.fullmatch(r"(1|9\.9+)e\+\d+", f"{size:.6g}"))
        or any(abs(size - limit) <= _slack(limit) for limit in _LIMITS)
    )


def fill_values(values: np.ndarray) -> np.ndarray:
    """Which values of one output look like markers, and lie far outside the others."""
    if not ((values <= -99) | (values >= 999)).any():  # which spares sorting most grids
        return np.zeros(values.shape, bool)
    distinct = np.unique(values[np.isfinite(values)])
    ends = {*distinct[:3].tolist(), *distinct[-3:].tolist()}
    markers = [value for value in ends if not -99 < value < 999 and _looks_like_marker(value)]
    if len(rest := distinct[~np.isin(distinct, markers)]):
        low = float(rest[0])
        high = float(rest[-1])
        markers = [m for m in markers if max(low - m, m - high) > high - low]
    return np.isin(values, markers)
