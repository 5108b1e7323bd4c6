"""What a column or a dimension is, as far as its name tells."""

import re
from functools import lru_cache

from hmwave.tables.names import name_key

# So that a header can be found. `role_of` knows more.
INDEX_NAMES = (
    "at",
    "time",
    "t",
    "date",
    "datetime",
    "day",
    "week",
    "month",
    "year",
    "hour",
    "step",
    "index",
)
SERIES_HINTS = (*INDEX_NAMES, "variable", "value")
ROW_NAMES = "(row names)"  # stands for the name of a first column that has none

_WORDS = {
    "time": "time times date dates datetime timestamp datum zeit tiempo fecha",
    "timing": "elapsed tspan tvec tt ts tout teval",
    "year": "year years yr yy yyyy jahr année annee año ano",
    "quarter": "quarter qtr",
    "month": "month months mo mon mnth monat mois mes",
    "week": "week weeks wk isoweek",
    "day": "day days dd dy jour día dia",
    "day of year": "doy yday jday julian julianday dayofyear",
    "hour": "hour hours hr hrs hh",
    "minute": "minute minutes mins",
    "second": "second seconds sec secs",
    "zone": "tz timezone",
    "step": "step steps timestep iteration iter",
    "place": "depth depths distance altitude elevation lat latitude lon longitude plev lev "
    "wavelength frequency age dose x z",
    "member": "member members ens ensemble realization realisation sample samples sim simulation "
    "run runs case trial id",
    "series": "site station gauge gage well sensor plot location variable parameter "
    "observable condition season species scenario treatment experiment region country analyte",
    "note": "flag flags cd code qual qualifier quality qc status remark remarks note notes comment "
    "comments method source observer rep replicate weekday",
}
_ROLE_OF = {word: role for role, words in _WORDS.items() for word in words.split()}
TIME_UNITS = ("year", "quarter", "month", "week", "day", "day of year", "hour", "minute", "second")
NO_READINGS = ("series", "note", "member")  # roles of columns whose numbers measure nothing
# These may follow a word without changing its role, as in site_no, memberId and time_s.
_IDS = {"id", "no", "nr", "nu", "num", "number", "name", "label", "cd", "code", "index"}
_SHORT_UNITS = {"s", "ms", "min", "h", "d", "y", "m", "cm", "mm", "km", "nm", "hz", "utc", "local"}
# What pandas and R call a column of row names that had no name.
_ADDED = (ROW_NAMES, "Unnamed: 0", "index", "level_0", "X", "...1", "rowname")
_COUNTERS = re.compile(r"index|rows?|no\.?|nr\.?|#|n|i|id")


def _words(name: str) -> list[str]:
    bare = re.sub(r"\s*(?:\(.*\)|\[.*\])$", "", name)  # units
    return re.findall(r"[^\W_]+", name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare)))


@lru_cache(maxsize=4096)  # each run of a simulator brings the same names
def role_of(name: str) -> str | None:
    """One of the keys of `_WORDS`, "t" or "at"; None if the name says nothing.

    A "timing" has a word for time among others, as sim_time has, so it may also be an output.
    A capital T is not time, as it is as often a temperature.
    """
    words = _words(name)
    if not words or name == "X":  # which is R's name for row names
        return None
    if role := _ROLE_OF.get("".join(words)):
        return role
    first, *rest = words
    role = _ROLE_OF.get(first) or ("at" if words == ["at"] else None)
    has_units = all(_ROLE_OF.get(word) in TIME_UNITS or word in _SHORT_UNITS for word in rest)
    is_t = first == "t" and name[0] == "t"
    are_ids = all(word in _IDS or _ROLE_OF.get(word) == role for word in rest)
    if is_t and has_units:
        return "t"
    if role and (are_ids or role == "note" or (has_units and role not in ("member", "series"))):
        return role
    if is_t or "time" in map(_ROLE_OF.get, words):
        return "timing"
    last = _ROLE_OF.get(words[-2 if words[-1] in _IDS - {"cd", "code"} and rest else -1])
    return last if last in ("series", "note") else None


def may_be_index(name: str) -> bool:
    """Whether the name is one of time or of place."""
    return role_of(name) in ("at", "time", "timing", "t", "step", "place", *TIME_UNITS)


def is_added(name: str) -> bool:
    """Whether the name is one that a program gives to row names, which the user may not mean."""
    return name in _ADDED


def is_counter(name: str) -> bool:
    """Whether the name is one that programs or people give to a column of row numbers."""
    return is_added(name) or bool(_COUNTERS.fullmatch(name_key(name)))
