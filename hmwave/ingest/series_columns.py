"""Which column of a file of observations is the index, the value, the sd and so on."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property

from hmwave.axes.labels import looks_like_time
from hmwave.errors import InputError
from hmwave.labelled.index import find_index
from hmwave.labelled.parts import date_parts
from hmwave.problem.repeats import LIMIT
from hmwave.problem.series_targets import LEVELS
from hmwave.tables import Table, field_of, listing, name_key
from hmwave.tables.numbers import is_number
from hmwave.tables.roles import NO_READINGS, TIME_UNITS, is_counter, role_of

_TIMES = ("at", "time", "t", *TIME_UNITS)
FLAG = re.compile(r"[<>≤≥]=?\s*[A-Za-z]*")  # as in < and <LOD


class SeriesColumns:
    """The `index`, and the other columns `by_role`, of the target `name`.

    The roles that the user has `stated` come first, and "" there means that no column has one.
    """

    def __init__(self, name: str, table: Table, stated: Mapping[str, str]) -> None:
        self._name = name
        self._table = table
        self._stated = stated
        table.require([column for column in stated.values() if column])
        self.by_role = {role: table.spelling(column) for role, column in stated.items() if column}
        self.index = list(table.options.index or ())
        self._take_named_levels()
        if table.options.index is None:
            self._take_index()
        table.require(self.index)
        if not self._has_level:
            self._take_only_value()
        for role in ("sd", "discrepancy"):
            self._take(role, [own for own in self._spare if self._error_role(own) == role])
        self._take_limit()

    @property
    def used(self) -> list[str]:
        return [*self.by_role.values(), *self.index, *self._selectors]

    @cached_property
    def _selectors(self) -> list[str]:
        """The columns that only pick rows. One that still holds several times may be the index."""
        table = self._table

        def holds_times(column: str) -> bool:
            is_time = role_of(column) in _TIMES or looks_like_time(table.first(column))
            return is_time and len(table.distinct(column)[0]) > 1

        return [column for column in table.options.where or () if not holds_times(column)]

    @property
    def _spare(self) -> list[str]:
        return self._table.ignored(self.used)

    @property
    def _has_level(self) -> bool:
        return not LEVELS.isdisjoint(self.by_role)

    def _take(self, role: str, claims: Sequence[str]) -> None:
        if role in self._stated or not claims:
            return
        if len(claims) > 1:
            raise InputError(
                f"{self._table.origin}: {listing(claims)} may each be the {role}. Name one, as "
                f'with columns = {{ {role} = "{claims[0]}" }} in the target.'
            )
        self.by_role[role] = claims[0]

    def _take_named_levels(self) -> None:
        table = self._table
        own = [table.spelling(self._name)] if table.has(self._name) else []
        parts = date_parts(table, [column for column in self._spare if column not in own])
        spare = [column for column in self._spare if column not in parts]  # "min" may be a minute
        self._take(
            "value",
            [c for c in spare if c in own or (field_of(c) == "value" and c not in table.declared)],
        )
        for role in ("min", "max") if not self._stated.get("value") else ():
            self._take(role, [c for c in spare if field_of(c) == role and c not in own])

    def _take_index(self) -> None:
        table = self._table
        if not self._has_level and len(self._numeric()) == 2 == len(self._spare):
            # As in km,depth: the second is the value, unless it alone is plainly time.
            is_time = {own: role_of(own) in _TIMES for own in self._spare}
            self._take("value", [min(self._spare[::-1], key=is_time.__getitem__)])
        parts = date_parts(table, self._spare)
        fields = [column for column in self._spare if field_of(column) and column not in parts]
        self.index = find_index(table, [*self.used, *fields], is_file=True)
        if not self.index:
            example = table.options.spelt("index", table.columns[0])
            raise InputError(
                f"{table.origin} has no column that can be the index. Add one named 'at', or "
                f"name one of {listing(table.ignored([]))}, as with {example}."
            )

    def _numeric(self) -> list[str]:
        """Spare columns that hold readings, and whose names are not those of other things."""

        def is_other(column: str) -> bool:
            is_field = field_of(column) or field_of(re.split(r"[\W_]+", column)[-1]) == "sd"
            return bool(is_field) or is_counter(column) or role_of(column) in NO_READINGS

        spare = [column for column in self._spare if not is_other(column)]
        return [column for column in spare if any(map(_is_reading, self._table.labels(column)[0]))]

    def _take_only_value(self) -> None:
        table = self._table
        claims = self._numeric() or [column for column in self._spare if not field_of(column)]
        # Of several, one with the target's name before its units is meant, as in "q (m3/s)".
        own = [c for c in claims if name_key(re.sub(r"\s*[(\[].*", "", c)) == name_key(self._name)]
        if len(own or claims) != 1:
            raise InputError(
                f"{table.origin} has the columns {listing(table.ignored([]))}, so it is unclear "
                f"which holds the observations. Name that one 'value' or '{self._name}', or give "
                f'the target columns = {{ value = "{(claims or table.columns)[-1]}" }}.'
            )
        self.by_role["value"] = (own or claims)[0]

    def _own_part(self, column: str) -> str | None:
        """What is left of a name such as q_sd or sd(q), without that of the readings."""
        for own in (self.by_role.get("value", self._name), self._name):
            stem = re.escape(name_key(own))
            if rest := re.fullmatch(rf"{stem}[\W_]+(.+)|(.+?)[\W_]+{stem}\W*", name_key(column)):
                return rest[1] or rest[2]
        return None

    def _error_role(self, column: str) -> str | None:
        return field_of(column) or field_of(self._own_part(column) or "")

    def _take_limit(self) -> None:
        """A column of < and >, which says that readings are only limits."""
        flags = [c for c in self._spare if any(map(FLAG.fullmatch, self._table.labels(c)[0]))]
        own = [column for column in flags if self._own_part(column)]
        if flags and not own and self._numeric() and "limit" not in self._stated:
            raise InputError(
                f"{self._table.origin}: {listing(flags[:1])} marks readings as limits, but it is "
                f'unclear whose. Give the target columns = {{ limit = "{flags[0]}" }}, or '
                'limit = "" if they are those of another column.'
            )
        self._take("limit", own or flags)


def _is_reading(cell: str) -> bool:
    limit = LIMIT.fullmatch(cell)
    return is_number(limit[2] if limit else cell)
