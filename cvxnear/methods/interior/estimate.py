"""What a solve by the interior-point method would take. Routing asks more than once."""

import numpy as np

from cvxnear.linalg import cost
from cvxnear.methods.interior import systems
from cvxnear.methods.interior.lifting import lift
from cvxnear.methods.interior.narrowing import narrow
from cvxnear.methods.interior.sides import CALLS, kind_of, shape_of
from cvxnear.model import Model
from cvxnear.reduce.presolve import Prepared

TYPICAL_ITERATIONS = 12
# An iteration's work on each cone amounts to so many calls of NumPy, and eigendecompositions.
CONE_CALLS, DECOMPOSITIONS = 10, 5
EQUALITY_COPIES = 4  # of their dense rows, while they are eliminated


class Estimate:
    """The seconds and the bytes."""

    def __init__(self, prepared: Prepared) -> None:
        model = lift(narrow(prepared).prepared).prepared.model
        n, equal = model.size, _equalities(model)
        cones = [cone for term in model.terms if (cone := term.function.cone)]
        kinds = len({kind_of(term) for term in model.terms}) + len({c.packing for c in cones})
        kinds += len({shape_of(term) for term in model.terms if not term.function.cone} - {None})
        basic, (each, memory) = min(equal, n), systems.cheapest(model).costs(model)
        each += 2 * cost.FLOP * basic * (n - basic) * n
        each += CALLS * cost.CALL * kinds + CONE_CALLS * cost.CALL * len(cones)
        each += DECOMPOSITIONS * sum(cost.eigh(c.packing.n, c.packing.is_complex) for c in cones)
        self.seconds = cost.STREAM * equal * n * basic + TYPICAL_ITERATIONS * each
        self.memory = memory + 8.0 * EQUALITY_COPIES * equal * n


def _equalities(model: Model) -> int:
    intervals = [(term.function.interval, term.map.size) for term in model.terms]
    return sum(int(np.equal(*limits.ends(size)).sum()) for limits, size in intervals if limits)
