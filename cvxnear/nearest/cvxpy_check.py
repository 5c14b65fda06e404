"""`verify=True`: state the request again in CVXPY, for the independent check of its answer."""

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from cvxnear.bridge.fallback import Fallback
from cvxnear.bridge.solutions import attributes, report_of
from cvxnear.linalg import Array
from cvxnear.model import Options
from cvxnear.model.gaps import Filling
from cvxnear.nearest.answer import Answer
from cvxnear.nearest.formulation import Formulation


def verified(answer: Answer, formulation: Formulation, options: Options) -> Answer:
    """The answer, with a verification in its report; or SCS's answer, if the check fails."""
    X = cp.Variable(formulation.target.shape, symmetric=True, name=formulation.name)
    problem = _problem(X, formulation)
    constraints = problem.constraints
    duals = [answer.cone_dual(), *answer.duals]
    if formulation.max_condition:
        duals[0], condition_dual = _split_cone_dual(duals[0], formulation.max_condition)
        duals.append(condition_dual)
    if formulation.trace:
        trace_dual = formulation.trace_dual(answer.matrix, answer.cone_dual(), answer.duals)
        duals.append(np.asarray(trace_dual))
    duals_by_id = {c.id: dual for c, dual in zip(constraints, duals, strict=True)}
    values = {} if answer.matrix is None else {X.id: answer.matrix}
    native = Solution(answer.report.status, np.inf, values, duals_by_id, attributes(answer.report))
    accepted = Fallback(problem, options, {}, False).verified(native)
    if accepted is native:
        return answer
    scs_duals = [accepted.dual_vars.get(c.id, np.zeros(c.shape)) for c in constraints]
    return Answer(
        report_of(accepted),
        accepted.primal_vars.get(X.id),
        lambda: scs_duals[0],
        scs_duals[1 : 1 + len(formulation.constraints)],
        Filling.UNFINISHED if answer.filling else None,
        is_rerouted=answer.is_rerouted,
    )


def _problem(X: cp.Variable, formulation: Formulation) -> cp.Problem:
    """The formulation in CVXPY: the floor, the entries, and then any max_condition and trace."""
    constraints = [X >> formulation.floor * np.eye(X.shape[0])]
    for kind, _, (rows, columns, values) in formulation.constraints:
        entries = X[rows, columns]
        by_kind = {
            "fixed": entries == values,
            "lower": entries >= values,
            "upper": entries <= values,
        }
        constraints.append(by_kind[kind])
    if formulation.max_condition:
        constraints.append(cp.lambda_max(X) <= formulation.max_condition * cp.lambda_min(X))
    if formulation.trace:
        constraints.append(cp.trace(X) == formulation.trace)
    error = X - formulation.target
    if formulation.weights is not None:
        error = cp.multiply(formulation.weights, error)
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(error)), constraints)


def _split_cone_dual(total: Array, max_condition: float) -> tuple[Array, Array]:
    """The floor's multiplier S and the condition limit's μ, from S + μ(max_condition·Q − P).

    P and Q have trace 1, and lie on the eigenvectors of X's largest and smallest eigenvalues. So
    the negative eigenvalues of the total add up to −μ, and S is what μ leaves of its positive part.
    """
    eigenvalues, vectors = np.linalg.eigh(total)
    mu = -eigenvalues[eigenvalues < 0].sum()
    positive = np.maximum(eigenvalues, 0.0)
    floor_share = max(1 - max_condition * mu / positive.sum(), 0.0) if positive.any() else 0.0
    return vectors * (floor_share * positive) @ vectors.T, np.asarray(mu)
