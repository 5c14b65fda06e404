"""Plan a solve by the interior-point method: its reductions, its linear system, and their cost."""

import numpy as np

from cvxnear.linalg import cost
from cvxnear.methods.interior.interior_settings import SETTINGS
from cvxnear.methods.interior.newton_system import NewtonSystem, PrimalSystem
from cvxnear.methods.interior.schur_system import SchurSystem
from cvxnear.methods.interior.term_groups import (
    CALLS_PER_GROUP,
    batch_key,
    group_class,
    has_barrier,
)
from cvxnear.model import Model, Term
from cvxnear.reduce.lifting import Lifting
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.reduction import Chain
from cvxnear.reduce.unused import DropUnused

CALLS_PER_CONE = 10  # of NumPy, in an iteration
DECOMPOSITIONS_PER_CONE = 5  # an iteration's work on a cone amounts to so many eigendecompositions
EQUALITY_COPIES = 4  # of their dense rows, while they are eliminated


class InteriorPlan:
    """A model rewritten so that every term has a barrier, with the cost of solving it.

    Routing asks more than once, so the prepared model keeps its plan.
    """

    def __init__(self, prepared: Prepared) -> None:
        self.reductions = Chain([DropUnused(), Lifting(has_barrier)])
        reduced = self.reductions.apply(prepared)
        # None if nothing changed: a reference cycle would keep a large model alive.
        self.reduced = None if reduced is prepared else reduced
        model = reduced.model
        self.system, factorisation, memory = cheapest_system(model)

        n = model.size
        equalities = _count_equalities(model)
        basic = min(equalities, n)
        elimination = cost.STREAM * equalities * n * basic
        reduced_hessian = 2 * cost.FLOP * basic * (n - basic) * n
        iteration = factorisation + reduced_hessian + _barrier_seconds(model)
        self.seconds = elimination + SETTINGS.typical_iterations * iteration
        self.memory = memory + 8.0 * EQUALITY_COPIES * equalities * n


def cheapest_system(model: Model) -> tuple[type[NewtonSystem], float, float]:
    """The form of Newton's equations that is faster to factorise, with its seconds and bytes."""
    candidates = [(system, *system.costs(model)) for system in (PrimalSystem, SchurSystem)]
    return min(candidates, key=lambda candidate: candidate[1])


def unliftable_term(model: Model) -> Term | None:
    """A term whose epigraph would need an exponential or a power cone."""
    return next((term for term in model.terms if not term.function.is_symmetric), None)


def least_lifted_seconds(model: Model) -> float:
    """A lower bound on an iteration's time from the terms to be lifted, without lifting them."""
    order = 0  # of the largest dense block that one of them adds
    for term in model.terms:
        if not (has_barrier(term) or term.function.cones):
            order = max(order, min(term.map.size, model.size), term.function.dense_block())
    return cost.cholesky(order)


def _barrier_seconds(model: Model) -> float:
    """The barriers' time in an iteration: the calls of each group, and each cone's eigenvalues."""
    packings = [term.function.cone.packing for term in model.terms if term.function.cone]
    groups = len({group_class(term) for term in model.terms}) + len(set(packings))
    groups += len({batch_key(term) for term in model.terms if not term.function.cone} - {None})
    calls = CALLS_PER_GROUP * groups + CALLS_PER_CONE * len(packings)
    decompositions = sum(cost.eigh(packing.n, packing.is_complex) for packing in packings)
    return calls * cost.CALL + DECOMPOSITIONS_PER_CONE * decompositions


def _count_equalities(model: Model) -> int:
    """The number of rows whose lower and upper limits are equal."""
    intervals = [(term.function.interval, term.map.size) for term in model.terms]
    return sum(int(np.equal(*limits.ends(size)).sum()) for limits, size in intervals if limits)
