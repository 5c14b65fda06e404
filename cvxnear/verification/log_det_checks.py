"""What a log_det needs beyond the other checks.

Along the longest axes of a nearly singular matrix it is almost flat, so a gradient that is small
beside its terms can still hide a large decrease. The Lagrangian itself is therefore tried there.
"""

import numpy as np

from cvxnear.verification.arrays import hermitian, inner, largest
from cvxnear.verification.conditions import Duals, weighted_constraints
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.tape import Values

AXES = 3  # how many of each matrix's largest eigenvalues are tried
STRETCHES = (-0.5, -0.03, 0.03, 1.0)  # relative changes in one: for large errors, and small ones
NO_LINEAR_PROOF = "a log_det can be infeasible or unbounded without a linear proof"


def decrease_along_axes(problem: RecordedProblem, values: Values, duals: Duals) -> float:
    """The most that the Lagrangian falls when a large eigenvalue of a matrix variable is changed.

    It is relative to the size of the objective's terms, and is zero for a problem with no log_det.
    """
    if not problem.log_dets:
        return 0.0

    def lagrangian(at: Values) -> float:
        return problem.cost(at) + weighted_constraints(duals, at)

    point = {variable: values[variable] for variable in problem.domains}
    at_point = lagrangian(values)
    decrease = 0.0
    for variable, domain in problem.domains.items():
        is_symmetric_matrix = domain.is_symmetric and variable.expr.ndim == 2
        if not is_symmetric_matrix or domain.is_bounded or domain.pattern is not None:
            continue  # a move along an eigenvector could leave the domain
        eigenvalues, vectors = np.linalg.eigh(hermitian(point[variable]))
        for eigenvalue, axis in zip(eigenvalues[-AXES:], vectors.T[-AXES:], strict=True):
            for stretch in STRETCHES:
                moved = point[variable] + stretch * eigenvalue * np.outer(axis, axis.conj())
                at_moved = lagrangian(problem.tape.forward(point | {variable: moved}))
                decrease = max(decrease, at_point - at_moved)
    return decrease / _objective_size(problem, values) if decrease > 0 else 0.0


def _objective_size(problem: RecordedProblem, values: Values) -> float:
    """|objective| + Σ |weight · value| over its nonlinear atoms. A log_det adds weight · order."""
    weights = problem.objective_tape.backward(values, [(problem.objective, 1.0)]).weights
    size = abs(problem.cost(values))
    for node, weight in weights.items():
        size += inner(np.abs(weight), np.abs(values[node]))
        if node in problem.log_dets:
            size += largest(weight) * len(values[node.args[0]])
    return size
