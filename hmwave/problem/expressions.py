"""Arithmetic that a study file holds as text. It is parsed into terms, and never run."""

import ast
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

LONGEST = 1000  # characters, which also bounds how deeply an expression nests
UNREADABLE = (SyntaxError, RecursionError, MemoryError, OverflowError)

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
FUNCTIONS = (*_OF_ONE, *_OF_SEVERAL)

Values = Mapping[str, Any]
Term = Callable[[Values], Any]


class Expression:
    """The parser of a `text`. A subclass says what a name is, and what is `allowed` besides.

    Names are swapped for stand-ins before Python's parser sees the text, as they may be its own
    words or hold any character.
    """

    allowed = ""

    def __init__(self, text: str) -> None:
        if len(text) > LONGEST:
            raise ValueError(f"one has over {LONGEST:,} characters. Split it up.")
        self.text = text
        self._names: dict[str, str] = {}  # by their stand-ins

    def _stand_in(self, name: str) -> str:
        word = f"_{len(self._names)}_"
        self._names[word] = name
        return word

    def _fault(self, text: str) -> ValueError:
        return ValueError(f"{self.text!r} {text}")

    def _named(self, word: str) -> Term:
        raise NotImplementedError

    def _term(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(value=int() | float() as number):
                constant = np.float64(number)
                return lambda _: constant
            case ast.Name(id=word):
                return self._named(word)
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
        raise self._fault(f"may hold only {self.allowed}.")

    def _applied(self, function: Callable, *nodes: ast.expr) -> Term:
        terms = [self._term(node) for node in nodes]
        return lambda values: function(*(term(values) for term in terms))
