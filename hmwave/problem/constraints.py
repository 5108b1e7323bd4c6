"""Constraints between parameters: comparisons of arithmetic, which are parsed and never run."""

import ast
import re
from collections.abc import Collection
from itertools import pairwise

import numpy as np

from hmwave.errors import suggest
from hmwave.problem.expressions import FUNCTIONS, UNREADABLE, Expression, Term, Values


class Constraint(Expression):
    """One constraint, such as "a < b <= 2 * c", on parameters of these `names`.

    A text that is anything else raises ValueError. `used` holds the names that it mentions.
    """

    allowed = f"numbers, parameters, + - * / **, and {', '.join(FUNCTIONS)}"

    def __init__(self, text: str, names: Collection[str]) -> None:
        super().__init__(text)
        self.used = set[str]()
        self._known = list(names)
        known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        pattern = rf"(?<![\w.])(?:{known})(?![\w(])"
        plain = re.sub(pattern, lambda name: self._stand_in(name[0]), text.strip())
        try:
            tree = ast.parse(plain, mode="eval").body
            if not isinstance(tree, ast.Compare):
                raise self._fault("is not one comparison. Write it as in a < b, and list each.")
            sides = [self._term(side) for side in (tree.left, *tree.comparators)]
        except UNREADABLE:
            raise self._fault(f"cannot be read. Compare {self.allowed} with < <= > >=.") from None
        self._links = [
            self._link(op, *pair) for op, pair in zip(tree.ops, pairwise(sides), strict=True)
        ]
        if not self.used:
            raise self._fault("names no parameter. Remove it.")

    def _link(self, op: ast.cmpop, left: Term, right: Term) -> tuple[Term, Term, bool]:
        """The side that must be smaller, the other, and whether they may be equal."""
        if not isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            raise self._fault(
                "must use < <= > or >=, as an equality leaves no volume. For shares that sum to "
                "one, leave the last out: vary a and b with a + b <= 1, and compute 1 - a - b."
            )
        smaller, larger = (left, right) if isinstance(op, ast.Lt | ast.LtE) else (right, left)
        return smaller, larger, isinstance(op, ast.LtE | ast.GtE)

    def _named(self, word: str) -> Term:
        if word not in self._names:
            raise self._fault(f"names no parameter '{word}'.{suggest(word, self._known)}")
        name = self._names[word]
        self.used.add(name)
        return lambda values: values[name]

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
