"""Fixed parameters in users' tables, which may leave them out."""

import math
from collections import defaultdict
from collections.abc import Mapping

from hmwave.schema import Scalar
from hmwave.tables.names import name_key
from hmwave.tables.table import Table

_ROUNDING = 1e-5  # relative: a value printed to six digits is still that value


def unfixed_values(table: Table, fixed: Mapping[str, Scalar]) -> dict[int, dict[str, Scalar]]:
    """By row, the `fixed` parameters to which it gives another value. A blank cell gives none."""
    others = defaultdict[int, dict[str, Scalar]](dict)
    for name in filter(table.has, fixed):
        value = fixed[name]
        if isinstance(value, str | bool):
            for row, text in enumerate(table.texts(name)):
                if name_key(text) not in ("", name_key(str(value))):
                    others[row][name] = text
        else:
            for row, number in enumerate(table.column(name, missing_ok=True).tolist()):
                if not (math.isnan(number) or math.isclose(number, value, rel_tol=_ROUNDING)):
                    others[row][name] = number
    return others
