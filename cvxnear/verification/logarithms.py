"""What a log_det needs beyond the other checks.

Along the longest axes of a nearly singular matrix it is almost flat, so a gradient that is small
beside its terms can still hide a large gain. The Lagrangian itself is therefore tried there.
"""

from dataclasses import replace

import numpy as np

from cvxnear.verification.arrays import hermitian, inner, largest
from cvxnear.verification.checks import Check
from cvxnear.verification.conditions import Duals
from cvxnear.verification.statement import Statement
from cvxnear.verification.tape import Values

AXES = 3  # the longest ones of each matrix
STRETCHES = (-0.5, -0.03, 0.03, 1.0)  # of an axis: for a large error, and for a small one
UNDECIDED = "a log_det can be infeasible or unbounded without a linear proof"


def gain_along_axes(statement: Statement, values: Values, duals: Duals) -> float:
    """The most that the Lagrangian is seen to fall, relative to the objective's terms."""
    if not statement.log_dets:
        return 0.0

    def lagrangian(at: Values) -> float:
        terms = (inner(y, np.where(y == 0, 0, c.value(at))) for c, y in duals.items())
        return statement.cost(at) + sum(terms)

    seeds = [(statement.objective, 1.0)]
    weights = statement.objective_tape.backward(values, seeds).weights
    size = abs(statement.cost(values))
    for node, weight in weights.items():
        size += inner(np.abs(weight), np.abs(values[node]))
        size += largest(weight) * len(values[node.args[0]]) if node in statement.log_dets else 0.0
    point, here, gain = {v: values[v] for v in statement.domains}, lagrangian(values), 0.0
    for v, domain in statement.domains.items():
        if not domain.symmetric or domain.bounded or domain.pattern is not None or v.expr.ndim != 2:
            continue
        lengths, axes = np.linalg.eigh(hermitian(point[v]))
        for length, axis in zip(lengths[-AXES:], axes.T[-AXES:], strict=True):
            for stretch in STRETCHES:
                moved = point[v] + stretch * length * np.outer(axis, axis.conj())
                gain = max(gain, here - lagrangian(statement.tape.forward(point | {v: moved})))
    return gain / size if gain > 0 else 0.0


def undecided(checks: list[Check]) -> list[Check]:
    """For a claim of infeasibility or unboundedness, which these checks cannot refute."""
    return [replace(c, passed=None, note=UNDECIDED) if c.passed is False else c for c in checks]
