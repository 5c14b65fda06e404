"""Small models that another solver has solved, for the tests of `verify`."""

import cvxpy as cp
import numpy as np
import pytest

from support.matrices import symmetric

N = 5
EYE = np.eye(N)
rng = np.random.default_rng(3)
C, T, H = (
    symmetric(N, seed=rng) * (1 - EYE) + 0.6 * EYE,
    symmetric(N, seed=rng),
    symmetric(N, 0.7, 1.4, rng),
)
M, SKEW, NOISE = (
    rng.normal(size=(N + 2, N)),
    np.triu(T, 1) - np.triu(T, 1).T,
    np.sign(symmetric(N, seed=rng)),
)
TIGHT = {
    cp.SCS: {"eps": 1e-10},
    cp.CLARABEL: {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12},
}


def squares(X):
    return cp.sum_squares(X - C)


def model(cost=squares, more=lambda X: [], diagonal=1, **attributes):
    try:
        X = cp.Variable((N, N), **(attributes or {"PSD": True}))
    except ValueError:
        pytest.skip("this CVXPY allows one attribute for a variable")
    return cp.Problem(cp.Minimize(cost(X)), [cp.diag(X) == diagonal, *more(X)])


def penalised(term, **attributes):
    return lambda: model(lambda X: squares(X) + term(X), **attributes)


def solved(problem, solver=cp.SCS):
    problem.solve(solver, **TIGHT[solver])
    return problem


def matrix_of(problem):
    return max(problem.variables(), key=lambda v: v.size)


def set_dual(constraint, value):
    constraint.dual_variables[0].save_value(value)


def failed(report):
    assert not report.ok
    return {check.name for check in report.failures}
