"""A lower bound on what one iteration of any splitting method costs on a model."""

from collections.abc import Collection

from cvxnear.linalg import cost
from cvxnear.model import Term

CALLS = 50  # of NumPy in an iteration, beside the proximal maps
PASSES = 40  # over the split variables in an iteration, for the updates and the acceleration


def admm_iteration_seconds(terms: Collection[Term]) -> float:
    """The time of one ADMM iteration that splits off each term, without products or x-step."""
    proxes = sum(term.function.prox_seconds(term.map.size) for term in terms)
    return proxes + CALLS * cost.CALL + PASSES * cost.PASS * sum(term.map.size for term in terms)
