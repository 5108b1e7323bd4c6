"""Fixed parameters in users' tables, which may leave them out."""

import math

from hmwave.problem.parameters import spelt
from hmwave.problem.run import Setting
from hmwave.problem.space import Space
from hmwave.tables import Table, name_key

_ROUNDING = 1e-5  # relative: a value printed to six digits is still that value


def fixed_values(table: Table, space: Space) -> dict[int, dict[str, Setting]]:
    """By row, the fixed parameters to which it gives another value than the study file does."""
    others: dict[int, dict[str, Setting]] = {}
    for name, value in space.fixed.items():
        given: list[Setting] = []
        if table.has(name) and isinstance(value, str | bool):
            given = [
                value if name_key(text) in ("", name_key(spelt(value))) else text
                for text in table.texts(name)
            ]
        elif table.has(name):
            numbers = table.numbers([name], missing_ok=True)[:, 0].tolist()
            given = [
                value if n != n or math.isclose(n, float(value), rel_tol=_ROUNDING) else n
                for n in numbers
            ]
        for row in (row for row, own in enumerate(given) if own != value):
            others.setdefault(row, {})[name] = given[row]
    return others
