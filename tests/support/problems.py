"""Models and independent checks that several test files use."""

import cvxpy as cp
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxnear

from support.comparison import compare
from support.matrices import SMALL, indefinite

METHODS = ["PADM", "NEWTON", "INTERIOR", "AMA", "PAMA", "PROCRUSTES", "AUTO"]
every_method = pytest.mark.parametrize("solver", METHODS)
general_methods = pytest.mark.parametrize("solver", [m for m in METHODS if m != "PROCRUSTES"])
any_weights = pytest.mark.parametrize("solver", ["PADM", "AUTO"])


def nearest(C, extra=lambda X: [], diagonal=1, residual=lambda E: E):
    """The problem and its variable. `diagonal=None` leaves the diagonal free."""
    X = cp.Variable(C.shape, PSD=True, name="X")
    fixed = [] if diagonal is None else [cp.diag(X) == diagonal]
    return cp.Problem(cp.Minimize(cp.sum_squares(residual(X - C))), fixed + extra(X)), X


def weighted(H):
    return lambda E: cp.multiply(H, E)


def triangle(limit):
    """Correlations of 0.9 and 0.9 force the third to be at least 0.62."""
    return lambda X: [X[0, 1] >= 0.9, X[0, 2] >= 0.9, X[1, 2] <= limit]


def magnitude(x):
    """|x|, as a partial minimisation."""
    t = cp.Variable()
    return partial_optimize(cp.Problem(cp.Minimize(t), [t >= x, t >= -x]), opt_vars=[t])


def three_by_three(cost=lambda X: 0, constraints=lambda X: [], **attributes):
    """The README's problem, with a further cost, constraints and attributes."""
    X = cp.Variable((3, 3), **(attributes or {"PSD": True}))
    objective = cp.Minimize(cp.sum_squares(X - SMALL) + cost(X))
    return cp.Problem(objective, [cp.diag(X) == 1, *constraints(X)])


def native():
    """A small problem that every method takes."""
    return nearest(indefinite(4))[0]


class Opaque(cp.atoms.affine.unary_operators.NegExpression):
    """−x, as a user's own atom. CVXPY compiles it, and cvxnear cannot know what it means."""


Opaque.__name__ = "NegExpression"  # one of CVXPY's back ends goes by the name


def foreign(extra=lambda X: []):
    """A small problem that goes to SCS."""
    return nearest(indefinite(4), lambda X: [Opaque(X[0, 1]) >= -0.1, *extra(X)])[0]


def solve(problem, solver="AUTO", **options):
    """Solve natively, and return the report."""
    problem.solve(solver=solver, fallback=False, **options)
    return problem.solver_stats.extra_stats


def assert_optimal(problem):
    """The KKT conditions, recomputed from the user's expressions."""
    assert problem.status == cp.OPTIMAL, problem.solver_stats.extra_stats
    verdict = cvxnear.verify(problem, against=None)
    assert verdict.ok, verdict


def assert_agrees(build, solver="AUTO", **options):
    """Status, values and duals agree with Clarabel or SCS."""
    problem = build()
    solve(problem, solver, **options)
    assert compare(build, problem) is None
    return problem
