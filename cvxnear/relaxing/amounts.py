"""State the problem of least violation, solve it, and read off the amounts."""

import time
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from cvxnear.bridge.fallback import Fallback, announce_scs
from cvxnear.bridge.job import check_and_detect
from cvxnear.detect.affine import densified
from cvxnear.detect.finite import check_constants
from cvxnear.expressions.trees import arguments
from cvxnear.linalg import Array
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.relaxing.loosening import Loosening, Values, is_square_matrix
from cvxnear.reporting.errors import as_solver_errors
from cvxnear.reporting.summary import summarise, warn_of_routes
from cvxnear.solve.relaxation import NOISE, LeastViolation


def least_amounts(
    problem: cp.Problem, loosenings: dict[int, Loosening], options: Options
) -> dict[int, Array]:
    """By how much each of the `loosenings` must move to make the problem feasible, by id.

    They are measured at a point of least violation. If any is nonzero, they are measured again at
    a point inside the cones, where there is one, so that the relaxed problem can be solved.
    """
    amounts = {}
    for values in _least_violating_points(_violation_problem(problem, loosenings), options):
        values = {k: np.asarray(densified(value)) for k, value in values.items()}
        errors = _typical_errors(values, NOISE * options.eps)
        amounts = {k: loosening.amount(values, errors) for k, loosening in loosenings.items()}
        if not any(amount.any() for amount in amounts.values()):
            break
    return amounts


def _violation_problem(problem: cp.Problem, loosenings: dict[int, Loosening]) -> cp.Problem:
    """Minimise the squared violations, within the other constraints and the objective's domain."""
    constraints = [c for c in problem.constraints if c.id not in loosenings]
    costs = []
    for loosening in loosenings.values():
        cost, needed = loosening.squared_violation()
        costs.append(cost)
        constraints += needed
    if not costs:  # only feasibility is in question, but the methods need a distance
        costs = [cp.sum_squares(problem.variables()[0])]
    return cp.Problem(cp.Minimize(cp.sum(costs)), constraints + _domain(problem.objective.expr))


def _domain(expression: cp.Expression) -> list[cp.Constraint]:
    """The constraints under which the expression's atoms are defined, such as X ⪰ 0 for log det X.

    Unlike CVXPY's `domain` it leaves out attributes, since their variables bring them along.
    """
    nodes = [expression]
    constraints = []
    for node in nodes:  # the list grows as it is walked
        if isinstance(node, cp.Constraint):  # of an `indicator` or a `partial_optimize`
            constraints.append(node)
        elif not node.is_affine():
            nodes += arguments(node)
            constraints += node._domain() if isinstance(node, Atom) else []
    return constraints


def _least_violating_points(violation: cp.Problem, options: Options) -> Iterator[Values]:
    """Yield a solution of the problem, and then on demand one that is strictly inside the cones.

    A problem that cvxnear cannot read goes to SCS, which yields only the first.
    """
    started = time.perf_counter()
    check_constants(violation)
    try:
        detection = check_and_detect(violation, options)
    except Declined as declined:
        announce_scs(str(declined), options)
        solution = Fallback(violation, options, {}, False).solve(str(declined), 0.0)
        _require_optimal(solution.status)
        yield solution.primal_vars
        return
    with as_solver_errors(options):
        solves = [
            LeastViolation(model, options, time.perf_counter() - started)
            for model in detection.models
        ]
    results = [solve.result for solve in solves]
    warn_of_routes(options.solver, results)
    _require_optimal(summarise(results).status)
    yield detection.values(results)
    yield detection.values([solve.with_room() for solve in solves])


def _require_optimal(status: str) -> None:
    """Raise a SolverError that says what to do, unless the status is optimal."""
    if status.startswith(cp.INFEASIBLE):
        raise cp.SolverError(
            "No change to these constraints helps: the others conflict among themselves. "
            "Let more of them give way, with `constraints`."
        )
    if status != cp.OPTIMAL:
        raise cp.SolverError(
            f"The least relaxation was not found (status {status}). Allow more with max_iters or "
            "time_limit_secs, or ask for less with eps."
        )


def _typical_errors(values: Values, relative_error: float) -> Values:
    """For each variable, an error of that relative size in each entry.

    Entry (i, j) of a square matrix has the size max(|Xᵢⱼ|, √|XᵢᵢXⱼⱼ|), and other entries that of
    their variable's largest. Random factors from 1 to 2 keep a difference from cancelling them.
    """
    rng = np.random.default_rng(0)
    errors = {}
    for k, value in values.items():
        factors = rng.uniform(1, 2, value.shape)
        if is_square_matrix(value):
            roots = np.sqrt(np.abs(value.diagonal()))
            sizes = np.maximum(np.outer(roots, roots), np.abs(value))
            factors = np.minimum(factors, factors.T)
        else:
            sizes = np.full(value.shape, np.abs(value).max(initial=0.0))
        errors[k] = relative_error * sizes * factors
    return errors
