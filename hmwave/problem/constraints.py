"""Constraints between parameters: comparisons of arithmetic, which are parsed and never run."""

import ast
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from hmwave.errors import suggest

_LONGEST = 1000  # characters, which also bounds how deeply a constraint nests
_OPERATORS: dict[type, Callable] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_OF_ONE = {"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10}
_OF_SEVERAL = {"min": np.minimum, "max": np.maximum}
_ALLOWED = f"numbers, parameters, + - * / **, and {', '.join([*_OF_ONE, *_OF_SEVERAL])}"

Values = Mapping[str, Any]
_Term = Callable[[Values], Any]


class Constraint:
    """One constraint, such as "a < b <= 2 * c", on parameters of these `names`.

    A text that is anything else raises ValueError. `used` holds the names that it mentions.
    """

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text = text
        self.used = set[str]()
        self._names = list(names)
        if len(text) > _LONGEST:
            raise ValueError(f"one has over {_LONGEST:,} characters. Split it up.")
        # Names are swapped out first, as they may be Python's own words or hold any character.
        known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        plain = re.sub(rf"(?<![\w.])(?:{known})(?![\w(])", self._stand_in, text.strip())
        try:
            tree = ast.parse(plain, mode="eval").body
            if not isinstance(tree, ast.Compare):
                raise self._fault("is not one comparison. Write it as in a < b, and list each.")
            sides = [self._term(side) for side in (tree.left, *tree.comparators)]
        except (SyntaxError, RecursionError, MemoryError, OverflowError):
            raise self._fault(f"cannot be read. Compare {_ALLOWED} with < <= > >=.") from None
        self._links = [
            self._link(op, *pair) for op, pair in zip(tree.ops, pairwise(sides), strict=True)
        ]
        if not self.used:
            raise self._fault("names no parameter. Remove it.")

    def _stand_in(self, name: re.Match) -> str:
        return f"_{self._names.index(name[0])}_"

    def _fault(self, text: str) -> ValueError:
        return ValueError(f"{self.text!r} {text}")

    def _link(self, op: ast.cmpop, left: _Term, right: _Term) -> tuple[_Term, _Term, bool]:
        """The side that must be smaller, the other, and whether they may be equal."""
        if not isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            raise self._fault(
                "must use < <= > or >=, as an equality leaves no volume. For shares that sum to "
                "one, leave the last out: vary a and b with a + b <= 1, and compute 1 - a - b."
            )
        smaller, larger = (left, right) if isinstance(op, ast.Lt | ast.LtE) else (right, left)
        return smaller, larger, isinstance(op, ast.LtE | ast.GtE)

    def _term(self, node: ast.expr) -> _Term:
        match node:
            case ast.Constant(value=int() | float() as number):
                constant = np.float64(number)
                return lambda _: constant
            case ast.Name(id=word):
                if not re.fullmatch(r"_\d+_", word) or int(word[1:-1]) >= len(self._names):
                    raise self._fault(f"names no parameter '{word}'.{suggest(word, self._names)}")
                self.used.add(name := self._names[int(word[1:-1])])
                return lambda values: values[name]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._applied(_OPERATORS[type(op)], operand)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return self._applied(_OPERATORS[type(op)], left, right)
            case ast.Call(func=ast.Name(id=word), args=[one], keywords=[]) if word in _OF_ONE:
                return self._applied(_OF_ONE[word], one)
            case ast.Call(func=ast.Name(id=word), args=[_, _, *_] as each, keywords=[]) if (
                word in _OF_SEVERAL
            ):
                return self._applied(lambda *values: reduce(_OF_SEVERAL[word], values), *each)
        raise self._fault(f"may hold only {_ALLOWED}.")

    def _applied(self, function: Callable, *nodes: ast.expr) -> _Term:
        terms = [self._term(node) for node in nodes]
        return lambda values: function(*(term(values) for term in terms))

    def judge(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Whether each point breaks it, and by how much: below zero if it does not."""
        broken = np.False_
        excess = np.float64(-np.inf)
        with np.errstate(all="ignore"):
            for smaller, larger, may_equal in self._links:
                gap = smaller(values) - larger(values)
                broken = broken | ~(gap <= 0 if may_equal else gap < 0)
                excess = np.maximum(excess, gap)
        return np.asarray(broken), np.asarray(excess)
