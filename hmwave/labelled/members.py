"""The one rule for joining two tables of runs: by the labels of their rows, if both have them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hmwave.errors import InputError, warn
from hmwave.tables import Table, listing, name_key
from hmwave.tables.numbers import is_number
from hmwave.tables.roles import ROW_NAMES, is_added, is_counter, role_of

Label = int | str | None
_WHOLE = re.compile(r"(\d{1,18})(?:[.,]0*)?", re.ASCII)
_NUMBERED = re.compile(r"\D*(\d{1,18})\D*", re.ASCII)


def label_of(text: str) -> Label:
    """A whole number, however it is spelt; any other label as it stands."""
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    try:
        number = float(text.lower().replace("d", "e"))
    except ValueError:
        return None if text in ("", "NA") else text
    return int(number) if number.is_integer() and abs(number) < 2**53 else text


def _names_members(table: Table, name: str) -> bool:
    """Whether a column's name, or its place as the table's own index, says that it labels runs."""
    return (
        role_of(name) == "member"
        or is_counter(name)
        or name in table.declared
        or name_key(name) in ("name", "label")
    )


@dataclass(frozen=True)
class Members:
    """A `column` that labels each row of the table from `origin`.

    Unless it is `known` to label runs, it may be a note, such as a file's name.
    """

    origin: str
    column: str
    labels: list[Label]
    known: bool

    @property
    def were_numbered(self) -> bool:
        """Whether they are numbers that a program gave to rows, which may since have moved."""
        return is_added(self.column) and all(isinstance(label, int) for label in self.labels)

    @property
    def are_row_numbers(self) -> bool:
        """Whether such numbers still count the rows, from 0 or from 1, and so say nothing."""
        counts = any(self.labels == list(range(n, n + len(self.labels))) for n in (0, 1))
        return counts and is_added(self.column)


def members_of(table: Table, used: Collection[str]) -> list[Members]:
    """The columns that could label the rows, the likeliest first; at least the rows' numbers."""
    members = []
    for name in table.ignored(used):
        known = _names_members(table, name)
        first = table.first(name)
        if known or not is_number(first) or _WHOLE.fullmatch(first):
            labels = list(map(label_of, table.texts(name)))
            are_distinct = len(set(labels) - {None}) == len(labels)
            if are_distinct or role_of(name) == "member":
                members.append(Members(table.origin, name, labels, known))
    members.append(Members(table.origin, ROW_NAMES, list(range(len(table))), True))
    return sorted(members, key=lambda own: (own.are_row_numbers, own.were_numbered, not own.known))


def _numbers(labels: Sequence[Label]) -> list[Label]:
    """The number in each label, as 12 is in LHC0012, if those tell them apart; else the labels."""
    found = [_NUMBERED.fullmatch(str(label)) for label in labels]
    numbers: list[Label] = [int(each[1]) for each in found if each]
    return numbers if len(set(numbers)) == len(labels) else list(labels)


def _rows(hosts: Sequence[Label], guests: Sequence[Label]) -> list[int | None] | None:
    """Each guest's row among the hosts, if most of the shorter list have one."""
    row_of: dict[Label, int] = {label: row for row, label in enumerate(hosts) if label is not None}
    rows = [row_of.get(label) for label in guests]
    return rows if 2 * len(set(rows) - {None}) > min(len(row_of), len(set(guests))) else None


class Joined(NamedTuple):
    """The columns by which two tables are joined, and for each guest its row among the hosts."""

    host: Members
    guest: Members
    rows: list[int | None]

    @property
    def alone(self) -> list[str]:
        """The guests' labels that no host has."""
        pairs = zip(self.guest.labels, self.rows, strict=True)
        return [str(label) for label, row in pairs if row is None]


def join_rows(
    hosts: Sequence[Members], guests: Sequence[Members], may_differ: bool
) -> Joined | None:
    """How two tables go together; None if it is row by row, or if their labels `may_differ`.

    Raises
    ------
    InputError : if the labels do not agree, or if they and the order may both be meant.
    """
    pairs = [(a, b) for a in hosts for b in guests if not (a.are_row_numbers or b.are_row_numbers)]
    for host, guest in sorted(pairs, key=lambda pair: not _are_namesakes(*pair)):
        if (rows := _paired(host, guest)) is not None:
            _refuse_doubt(host, guest)
            return Joined(host, guest, rows)
    host = next(own for own in hosts if own.known)
    guest = next(own for own in guests if own.known)
    if not (host.were_numbered or guest.were_numbered or may_differ):
        raise InputError(
            f"{_both(host, guest)}, so their rows cannot be paired. Give both the same labels, "
            "or remove one of the columns to pair them in order."
        )
    if len(host.labels) == len(guest.labels):
        _check_order(host, guest, is_suspect=host.were_numbered)
        # Results are often listed as the runs ended, and the design as it was drawn.
        _check_order(guest, host, is_suspect=not may_differ)
    return None


def _are_namesakes(host: Members, guest: Members) -> bool:
    return name_key(host.column) == name_key(guest.column) and not is_added(host.column)


def _paired(host: Members, guest: Members) -> list[int | None] | None:
    """Each guest's row, if these two columns label the same runs."""
    ours = set(host.labels)
    theirs = set(guest.labels)
    if host.were_numbered or guest.were_numbered:  # such numbers overlap any others by chance
        is_part = host.were_numbered and guest.were_numbered and (ours >= theirs or ours <= theirs)
        return _rows(host.labels, guest.labels) if is_part or ours == theirs else None
    are_known = host.known and guest.known
    are_alike = are_known or _are_namesakes(host, guest) or isinstance(host.labels[0], str)
    if are_alike and (rows := _rows(host.labels, guest.labels)):
        return rows
    numbers = _numbers(host.labels), _numbers(guest.labels)
    are_same = (host.known or guest.known) and set(numbers[0]) == set(numbers[1])
    return _rows(*numbers) if are_known or are_same else None


def _both(host: Members, guest: Members) -> str:
    host_has, guest_has = (
        f"{own.origin} has {listing(list(map(str, own.labels[:3])))} under {listing([own.column])}"
        for own in (host, guest)
    )
    return f"{host_has}, and {guest_has}"


def _whole_numbers(members: Members) -> list[int]:
    return [number for number in _numbers(members.labels) if isinstance(number, int)]


def _count_from(members: Members) -> int | None:
    """0 or 1, if the labels are the numbers from there up, in any order."""
    numbers = sorted(_whole_numbers(members))
    return next((n for n in (0, 1) if numbers == list(range(n, n + len(members.labels)))), None)


def _refuse_doubt(host: Members, guest: Members) -> None:
    counts = Counter(label for label in host.labels if label is not None)
    for label in (label for label, count in counts.items() if count > 1):
        raise InputError(
            f"{host.origin} has {listing([str(label)])} twice under {listing([host.column])}. "
            "Give each run its own label."
        )
    if len(host.labels) == len(guest.labels) and {_count_from(host), _count_from(guest)} == {0, 1}:
        raise InputError(
            f"{_both(host, guest)}: one counts from 0 and the other from 1. Number them alike."
        )


def _check_order(own: Members, other: Members, is_suspect: bool) -> None:
    """Where only one table has labels, its order is all there is to go by."""
    numbers = _whole_numbers(own)
    if numbers == sorted(numbers):
        return
    start = f"{own.origin} is not in the order of its {listing([own.column])}"
    if is_suspect and _count_from(own) is not None:
        raise InputError(
            f"{start}, and {other.origin} has no such labels. So it is unclear whether rows go "
            "together by order or by number. Give both a column 'member', or neither."
        )
    warn(
        f"{start}, and {other.origin} has no such labels, so they were joined row by row. If "
        "that is wrong, give both a column 'member', and ingest them with --replace."
    )


def refuse_other_orders(host: Table, guest: Table, shared: Collection[str]) -> None:
    """Before a join row by row: columns that both have must not hold the same in two orders."""
    for name in sorted(filter(host.has, filter(guest.has, shared))):
        ours = host.texts(name)
        theirs = guest.texts(name)
        if ours != theirs and sorted(ours) == sorted(theirs):
            raise InputError(
                f"{host.origin} and {guest.origin} have {listing([name])} in different orders, so "
                "they cannot be joined row by row. Give both a column 'member' of labels."
            )
