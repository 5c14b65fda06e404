"""Models without an interior point, and those that need no method at all."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxnear.linalg import dense

from support.matrices import indefinite, valid
from support.problems import (
    assert_optimal,
    every_method,
    general_methods,
    nearest,
    solve,
)


@every_method
def test_zero_variance(solver):
    C = np.array([[2.0, 0], [0, 0]])
    problem, X = nearest(C, diagonal=np.diag(C))
    solve(problem, solver)
    assert np.array_equal(X.value, C) and problem.value == 0
    variances = np.array([1, 0, 1, 1, 1, 1])
    problem, X = nearest(indefinite(6), diagonal=variances)
    report = solve(problem, solver)
    assert_optimal(problem)
    rest = np.ix_(variances > 0, variances > 0)
    reference, R = nearest(indefinite(6)[rest])
    reference.solve(solver=cp.SCS, eps=1e-10)
    np.testing.assert_allclose(X.value[rest], R.value, atol=1e-6)
    assert not X.value[1].any() and "exact duals may not exist" in report.notes[0]


def on_face(C, V, constraints):
    """The answer over X = V U Vᵀ, a parametrisation that has an interior."""
    U = cp.Variable((V.shape[1],) * 2, PSD=True)
    cp.Problem(cp.Minimize(cp.sum_squares(V @ U @ V.T - C)), constraints(U)).solve(
        cp.SCS, eps=1e-10
    )
    return V @ U.value @ V.T


@every_method
@pytest.mark.parametrize("sign", [1, -1])
def test_perfect_correlation(solver, sign):
    problem, X = nearest(indefinite(6), lambda X: [X[0, 1] == sign])
    solve(problem, solver)
    assert_optimal(problem)
    V = np.vstack([sign * np.eye(1, 5), np.eye(5)])
    np.testing.assert_allclose(
        X.value, on_face(indefinite(6), V, lambda U: [cp.diag(U) == 1]), atol=1e-6
    )


@every_method
def test_singular_fixed_block(solver):
    angles = np.array([0.0, 0.7, 1.9, 2.5])
    B = np.column_stack([np.cos(angles), np.sin(angles)])
    problem, X = nearest(indefinite(7), lambda X: [X[:4, :4] == B @ B.T])
    solve(problem, solver)
    assert_optimal(problem)
    V = sp.block_diag([B, np.eye(3)]).toarray()
    expected = on_face(indefinite(7), V, lambda U: [cp.diag(U) == 1, U[0, 1] == 0])
    np.testing.assert_allclose(X.value, expected, atol=1e-6)


@general_methods
def test_portfolio_of_zero_variance(solver):
    w = np.array([1.0, 1, -1, 0.5, 1])
    problem, X = nearest(indefinite(5), lambda X: [w @ X @ w <= 0])
    solve(problem, solver)
    assert_optimal(problem)
    V = np.linalg.svd(w[None])[2][1:].T
    expected = on_face(indefinite(5), V, lambda U: [cp.diag(V @ U @ V.T) == 1])
    np.testing.assert_allclose(X.value, expected, atol=1e-6)


@every_method
@pytest.mark.parametrize("C", [valid(40), np.ones((40, 40))], ids=["definite", "singular"])
def test_valid_input_comes_back_unchanged_without_an_eigendecomposition(solver, C, monkeypatch):
    C = C.copy()
    np.fill_diagonal(C, 1)
    monkeypatch.setattr(dense, "eigh", None)
    problem, X = nearest(C)
    assert solve(problem, solver).iterations == 0
    assert np.array_equal(X.value, C) and not problem.constraints[0].dual_value.any()
