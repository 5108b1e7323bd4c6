"""[derived]: outputs that are worked out from the stored ones. docs/derived.md has the grammar."""

import ast
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.dates import LabelError
from hmwave.axes.labels import read_labels
from hmwave.axes.lookup import Mismatch
from hmwave.errors import suggest
from hmwave.problem.expressions import FUNCTIONS, UNREADABLE, Expression, Term, Values
from hmwave.problem.grid import Grid
from hmwave.problem.series import Points, Series, point_of
from hmwave.problem.summaries import (
    SCORES,
    SUMMARIES,
    Record,
    Skill,
    Value,
    Windows,
    cell_by_cell,
    in_windows,
    summary,
)

RecordReader = Callable[[str, dict[str, Any]], Record]
"""From an output's name and a target's keys, such as `file`, to those observations."""

_FUNCTIONS = tuple(dict.fromkeys([*FUNCTIONS, *SUMMARIES, *SCORES]))
# The keywords of a skill score that say how to read its file, as a target's keys do.
_FILE_KEYS = ("column", "index", "variable", "period", "date_format", "decimal", "sheet")
_TEXT = r"""'[^']*'|"[^"]*\""""
_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?|(?<=[\[,=])\s*\d{4}-\d\d(?=\s*[\],)])"
_WORD = r"[^\W\d]\w*"


@dataclass(frozen=True, eq=False)
class Comparison:
    """A skill score of one `kind`, of an `output` against a `record`, within some `windows`.

    Both sides first go through the term `transformed`, as the output's values.
    """

    kind: str
    output: str
    record: Record
    transformed: Term
    windows: Windows

    def _through(self, values: np.ndarray) -> np.ndarray:
        return self.transformed({self.output: values.astype(float)})

    def pairs(self, simulated: Value) -> tuple[Skill, np.ndarray]:
        """The score, and the simulated values that it is of. A grid's masked cells are left out."""
        if not isinstance(simulated, Grid):
            raise Mismatch(f"scores '{self.output}', which is one number. Return the whole series")
        record = self.record
        observed = self._through(record.observed.values)
        read = record.read(simulated)
        used = np.isfinite(observed) & in_windows(record.observed, self.windows)
        if not isinstance(simulated, Series):
            used &= np.isfinite(read)
        weights = np.broadcast_to(record.weights, used.shape)[used]
        return Skill(self.kind, observed[used], weights / weights.sum()), self._through(read[used])

    def __call__(self, values: Values) -> np.float64:
        skill, simulated = self.pairs(values[self.output])
        return skill(simulated) if len(simulated) else np.float64(np.nan)


class Formula(Expression):
    """One derived output's `text`. Anything but an expression raises ValueError.

    The `known` names may be written as they are, whatever characters they hold.

    Attributes
    ----------
    used : the names that it mentions, with a point's series in place of the point
    arrays : those of them that it summarises, scores or takes a point of
    comparison : the skill score that it is, if it is nothing else
    digest : of the text, and of any observations that it names
    """

    allowed = f"numbers, outputs, parameters, + - * / **, and {', '.join(_FUNCTIONS)}"

    def __init__(self, text: str, known: Collection[str], read: RecordReader | None) -> None:
        super().__init__(text)
        self.digest = text
        self.used: list[str] = []
        self.arrays = set[str]()
        self._read = read
        odd = [name for name in known if name in text and not name.isidentifier()]
        names = [*map(re.escape, sorted(odd, key=len, reverse=True)), rf"{_WORD}(?:\[[^\[\]]+\])?"]
        name = rf"(?<![\w.])(?P<name>{'|'.join(names)})(?!\w|\s*[(=])"
        pattern = rf"{_TEXT}|(?P<date>{_DATE})|`(?P<quoted>[^`]+)`|{name}"
        try:
            tree = ast.parse(re.sub(pattern, self._plain, text.strip()), mode="eval").body
            self._whole = self._term(tree)
        except UNREADABLE:
            raise self._fault(f"cannot be read. It may hold {self.allowed}.") from None
        if not self.used:
            raise self._fault("names no output. Remove it.")
        self.comparison = self._whole if isinstance(self._whole, Comparison) else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.digest == other.digest

    @np.errstate(all="ignore")
    def __call__(self, values: Values) -> Value:
        """From the `values` of all that it has `used`. Mismatch says why they do not suit it."""
        return self._whole(values)

    def _plain(self, found: re.Match) -> str:
        if found["date"]:
            return repr(found["date"].strip())
        name = found["quoted"] or found["name"]
        return self._stand_in(name) if name else found[0]

    def _named(self, word: str) -> Term:
        if word not in self._names:
            raise self._fault(f"may hold only {self.allowed}.")
        name = self._names[word]
        point = point_of(name)
        self.used.append(point[0] if point else name)
        if not point:
            return lambda values: values[name]
        self.arrays.add(point[0])
        points = Points([0], point[1], None)
        return lambda values: _point(values[point[0]], name, points)

    def _applied(self, function: Callable, *nodes: ast.expr) -> Term:
        return super()._applied(partial(cell_by_cell, function), *nodes)

    def _term(self, node: ast.expr) -> Term:
        match node:
            case ast.Call(func=ast.Name(id=word), args=[one]) if word in SUMMARIES:
                return self._summary(word, one, self._keywords(node))
            case ast.Call(
                func=ast.Name(id=word), args=[one, ast.Constant(value=str() as file)]
            ) if word in SCORES:
                return self._score(word, one, file, self._keywords(node))
            case ast.Call(func=ast.Name(id=word)) if word in SCORES:
                raise self._fault(f"must give {word} an output and a file: {word}(flow, 'q.csv').")
            case ast.Call(func=ast.Name(id=word)) if word not in _FUNCTIONS:
                hint = suggest(word, _FUNCTIONS) or f" There are {', '.join(_FUNCTIONS)}."
                raise self._fault(f"names no function '{word}'.{hint}")
            case ast.BinOp(op=ast.BitXor()):
                raise self._fault("has ^. Write ** for a power.")
        return super()._term(node)

    def _of_arrays(self, node: ast.expr) -> tuple[Term, set[str]]:
        """The term, and the names in it."""
        before = len(self.used)
        term = self._term(node)
        self.arrays.update(self.used[before:])
        return term, set(self.used[before:])

    def _keywords(self, call: ast.Call) -> dict[str, list]:
        """Each as a list of numbers and text. A bare word is text."""
        given = {}
        for keyword in call.keywords:
            value = keyword.value
            nodes = value.elts if isinstance(value, ast.List | ast.Tuple) else [value]
            if not (keyword.arg and nodes):
                raise self._fault("has a keyword with no value. Write it as in lat = [-20, 20].")
            given[keyword.arg] = list(map(self._constant, nodes))
        return given

    def _constant(self, node: ast.expr) -> float | str:
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return value
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
                return -value
            case ast.Name(id=word) if word in self._names:
                return self._names[word]
        raise self._fault("may give its keywords only numbers, dates and text.")

    def _windows(self, keywords: Mapping[str, list]) -> Windows:
        windows = {}
        for name, given in keywords.items():
            try:
                windows[name] = read_labels(given)
            except LabelError as error:
                if any(str(label)[:1].isdigit() for label in given):
                    raise self._fault(f"has a bad `{name}`: {error}. Correct it.") from None
                windows[name] = replace(Axis.positions(len(given)), names=np.array(given))
            if len(given) > 2 and windows[name].names is None:
                raise self._fault(f"must give `{name}` one place, or two as in [first, last].")
        return windows

    def _summary(self, kind: str, node: ast.expr, keywords: dict[str, list]) -> Term:
        term, _ = self._of_arrays(node)
        over = list(map(str, keywords.pop("over", [])))
        windows = self._windows(keywords)
        return lambda values: summary(kind, term(values), windows, over)

    def _score(self, kind: str, node: ast.expr, file: str, keywords: dict[str, list]) -> Term:
        transformed, names = self._of_arrays(node)
        output = min(names, default="")
        try:
            with np.errstate(all="ignore"):
                tried = transformed({output: np.array([1.0, 2.0, 3.0])})
        except (KeyError, Mismatch):
            tried = None
        is_scaled = not isinstance(node, ast.Name) and np.shape(tried) == (3,)
        if np.shape(tried) != (3,) or (is_scaled and np.isclose(np.diff(tried, 2)[0], 0)):
            raise self._fault(
                "must score one output, or a function of it such as its log, which the "
                "observations go through too. To convert units or add outputs up, derive that "
                "series under a name of its own, and score it."
            )
        keys: dict[str, Any] = {"file": file}
        for key in [key for key in keywords if key in _FILE_KEYS]:
            given = keywords.pop(key)
            if key in ("column", "index"):
                role = {"value": given[0]} if key == "column" else {"index": given}
                keys["columns"] = keys.get("columns", {}) | role
            else:
                keys[key] = given[0]
        if not self._read:
            raise self._fault("names a file, which only a study file can.")
        record = self._read(output, keys)
        self.digest += record.digest
        return Comparison(kind, output, record, transformed, self._windows(keywords))


def _point(series: Value, name: str, points: Points) -> np.float64:
    if not isinstance(series, Series):
        raise Mismatch(f"names the point '{name}' of an output that is no series. Correct that")
    lookup = points.lookup(series.axis)
    if lookup.fault or not lookup.reached[0]:
        raise Mismatch(f"names '{name}', but its series {lookup.fault or 'does not reach there'}")
    return lookup(series.values)[0]


def formulas(given: Any, known: Collection[str], read: RecordReader | None) -> dict[str, Formula]:
    """The study file's [derived], parsed, with each after those that it uses."""
    if not isinstance(given, dict):
        raise ValueError('derived: must be a table. Write [derived], and then as in r = "b / a".')
    parsed = {}
    for name, text in given.items():
        try:
            if not isinstance(text, str | Formula):
                raise ValueError('must be an expression in quotes, as in "max(flow)".')
            parsed[name] = Formula(text, [*known, *given], read) if isinstance(text, str) else text
        except ValueError as error:
            raise type(error)(f"derived.{name}: {error}") from None
    try:
        order = TopologicalSorter({name: own.used for name, own in parsed.items()}).static_order()
        return {name: parsed[name] for name in order if name in parsed}
    except CycleError as error:
        raise ValueError(
            f"derived: {' needs '.join(map(repr, error.args[1][::-1]))}, which is a circle. Give "
            "a derived output another name than those that it is made of."
        ) from None
