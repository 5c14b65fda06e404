"""Fill the gaps with the maximum determinant, where the known entries allow it.

That answer keeps every known entry, so it is also a nearest matrix, with duals of zero.
"""

from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array
from cvxnear.model import Options, Result
from cvxnear.model.declined import Declined
from cvxnear.model.result import INFEASIBLE, OPTIMAL
from cvxnear.nearest.arguments import EntryValues
from cvxnear.nearest.formulation import Formulation, Restriction
from cvxnear.solve import driver

# Where only singular completions exist, no method can finish. So many iterations go on trying.
BUDGET = 1000


def complete(
    formulation: Formulation, gaps: Array, options: Options, spent: float
) -> Result | None:
    """None if there is no definite completion. An unfinished result leaves that open."""
    target = formulation.target.copy()
    for kind, _, (rows, columns, values) in formulation.restrictions:
        own = (rows == columns) & (kind == "fixed")
        target[rows[own], columns[own]] = values[own]
    if ((formulation.snapped(target) != target) & ~gaps).any():
        return None
    rows, columns = np.nonzero(np.triu(~gaps))
    known = Restriction(
        "fixed", "the known entries", EntryValues(rows, columns, target[rows, columns])
    )
    free = Formulation(formulation.name, target, None, 0.0, [known])
    restricted = formulation._replace(restrictions=[known, *formulation.restrictions])
    result = _most_likely(free, options, spent)
    if (
        result
        and result.status == OPTIMAL
        and not formulation.admits(free.matrix(result), options.eps)
    ):
        result = _most_likely(restricted, options, spent + result.seconds)
    if result and result.status == OPTIMAL:
        snapped = restricted.snapped(free.matrix(result))
        result.x = free.packing.pack(snapped.T) if restricted.has_room(snapped) else result.x
    return result


def _most_likely(formulation: Formulation, options: Options, spent: float) -> Result | None:
    """A named solver keeps the model if it can take it."""
    is_able = options.solver == "PADM" or (
        options.solver == "NEWTON" and len(formulation.restrictions) == 1
    )
    limits = replace(options, solver=options.solver if is_able else "AUTO", r=None, s=None)
    limits = replace(limits, max_iters=min(options.max_iters or BUDGET, BUDGET), fallback=False)
    try:
        (result,) = driver.solve([formulation.determinant_model()], limits, spent=spent)
    except (Declined, np.linalg.LinAlgError):
        return None
    return None if result.status == INFEASIBLE else result
