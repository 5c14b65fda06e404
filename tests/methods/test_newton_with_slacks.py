"""NEWTON on a matrix beside a few free unknowns with a square cost."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear

from support.comparison import disagreement
from support.matrices import indefinite
from support.problems import solve

C = indefinite(6)


def plain_variable():
    X = cp.Variable((6, 6))
    limits = [X >> 0, cp.diag(X) == 1, X[0, 1] >= 1.1, X[2, 3] <= -0.5, X[2, 3] >= -2]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), limits)


def soft_views():
    slack, X = cp.Variable(2), cp.Variable((6, 6), symmetric=True)
    w = np.linspace(1, 2, 6)
    cost = 5 * cp.sum_squares(slack - [0.1, 0]) + cp.sum(slack)
    cost += cp.sum_squares(cp.multiply(np.outer(w, w), X - C))
    views = [X[0, 1] + slack[0] >= 0.9, X[1, 2] - 2 * slack[1] + slack[0] <= -0.9]
    return cp.Problem(cp.Minimize(cost), [X >> 0.1 * np.eye(6), cp.diag(X) == 1, *views])


def conflict():
    problem = soft_views()
    X = next(v for v in problem.variables() if v.ndim == 2)
    return cp.Problem(problem.objective, [*problem.constraints, X[3, 4] + X[4, 5] >= 1.9])


@pytest.mark.parametrize("solver", ["AUTO", "NEWTON"])
@pytest.mark.parametrize("build", [plain_variable, soft_views, conflict])
def test_values_and_duals_agree_with_an_independent_solver(build, solver):
    assert solve(build(), solver).route == "NEWTON"
    assert disagreement(build, solver, fallback=False) is None


def test_a_bounded_slack_is_left_to_another_method():
    X, slack = cp.Variable((6, 6), PSD=True), cp.Variable(nonneg=True)
    cost = cp.sum_squares(X - C) + cp.square(slack)
    assert cvxnear.explain(cp.Problem(cp.Minimize(cost), [X[0, 1] + slack >= 1])).route != "NEWTON"
