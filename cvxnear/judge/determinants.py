"""The further conditions for a model with a log_det.

A logarithm feels a relative change of the least eigenvalue as much as one of the largest. So the
terms that cancel in a nearly singular matrix, however large they are, must not widen a tolerance.
"""

import math

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model import Model

# A multiplier is resolved to eps of this many times one unknown's share of the objective.
MULTIPLIER_ROOM = 100.0


def objective_size(model: Model, x: Array) -> float:
    """The sum of the objective's terms at x, with a log_det as its weight for each eigenvalue.

    It is infinite for a model without a log_det, which then passes every test against it.
    """
    if not model.barriers:
        return math.inf
    size = model.gradient_and_value(x)[1]
    if model.linear is not None:
        size += abs(dense.dot(model.linear, x))
    for term in model.terms:
        function = term.function
        if function.cone:
            size += function.barrier * function.cone.packing.n
        else:
            size += function.value(term.argument(x))
    return size


def possible_gain(model: Model, linear_gain: float, sizes: Array) -> float:
    """How far the Lagrangian can fall, if its linear part alone could fall by `linear_gain`.

    A barrier's curvature makes that quadratic. The rounding of the linear term counts too, since
    it decides whether there is a minimum at all.
    """
    if model.barriers and model.linear is not None:
        linear_gain += dense.ROUNDING * dense.dot(np.abs(model.linear), sizes)
    lightest = min((term.function.barrier for term in model.barriers), default=math.inf)
    return linear_gain * min(linear_gain / lightest, 1.0)
