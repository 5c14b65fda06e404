"""A variable that only names an expression is eliminated, and gets its value and duals back."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear.detect.detection import detect

from support.matrices import hermitian, indefinite, valid
from support.problems import assert_agrees, assert_optimal, solve

N = 4
C, rng = indefinite(N), np.random.default_rng(0)
A, w = rng.normal(size=(N, N)), rng.uniform(0.5, 2, N)
squares = cp.sum_squares


def matrix(cost, extra=lambda X, R: [], definition=lambda X, R: R == X - C):  # noqa: SIM300
    def build():
        X, R = cp.Variable((N, N), PSD=True), cp.Variable((N, N))
        constraints = [definition(X, R), cp.diag(X) == 1, *extra(X, R)]
        return cp.Problem(cp.Minimize(cost(X, R)), constraints)

    return build


def in_a_loop():
    X, r = cp.Variable((N, N), PSD=True), cp.Variable(N)
    rows = [A[k] @ X @ A[k] + w[k] * r[N - 1 - k] == k - 1 for k in range(N)]
    return cp.Problem(cp.Minimize(cp.norm(r) + 0.1 * squares(X - C)), rows)


def scalars():
    X, rs = cp.Variable((N, N), PSD=True), [cp.Variable() for _ in range(N)]
    rows = [r == cp.sum(X[k]) - k for k, r in enumerate(rs)]
    return cp.Problem(cp.Minimize(cp.huber(rs[0]) + squares(cp.hstack(rs)) + squares(X - C)), rows)


def with_complex_entries():
    X, R = cp.Variable((N, N), hermitian=True), cp.Variable((N, N), complex=True)
    return cp.Problem(cp.Minimize(squares(R)), [X - hermitian(N, 0, True) == 2 * R, X >> 0])


def symmetric_by_equalities():
    X, R = cp.Variable((N, N)), cp.Variable((N, N))
    return cp.Problem(cp.Minimize(cp.norm(R, "fro")), [X - C - A == R, X == X.T, X >> 0])


ELIMINATED = {
    "squares": matrix(lambda X, R: squares(R)),
    "a norm": matrix(lambda X, R: cp.norm(R, "fro")),
    "weights and a target": matrix(lambda X, R: squares(cp.multiply(A, R.T) - 0.1)),
    "a penalty and a linear term": matrix(lambda X, R: squares(R) + cp.norm1(R) + R[0, 1]),
    "a nuclear norm": matrix(lambda X, R: squares(R) + cp.normNuc(R)),
    "a ball": matrix(lambda X, R: squares(X), lambda X, R: [cp.norm(R, "fro") <= 1.5]),
    "no other use": matrix(lambda X, R: squares(X - C)),
    "a product": matrix(lambda X, R: squares(R), definition=lambda X, R: A @ X @ A.T - 3 * R == C),
    "a conflict": matrix(lambda X, R: squares(X), lambda X, R: [cp.norm(R, "fro") <= 1e-3]),
    "a false constant": matrix(lambda X, R: squares(R), lambda X, R: [cp.Constant(1) <= 0]),
    "in a loop": in_a_loop,
    "scalars": scalars,
    "complex": with_complex_entries,
    "symmetric by equalities": symmetric_by_equalities,
}
KEPT = {
    "a bound": matrix(lambda X, R: squares(R), lambda X, R: [R >= -0.2]),
    "defined twice": matrix(lambda X, R: squares(R), lambda X, R: [X - R == C]),
    "a cone": matrix(lambda X, R: squares(R), lambda X, R: [R + 0.3 * np.eye(N) >> 0]),
    "in a product": matrix(lambda X, R: squares(A @ R)),
    "not every entry": matrix(lambda X, R: squares(R), definition=lambda X, R: R[1] == X[1] - 2),
    "two in a row": matrix(lambda X, R: squares(R), definition=lambda X, R: R + R.T == X - C),
    "a zero": matrix(lambda X, R: squares(R), definition=lambda X, R: cp.multiply(C > 0, R) == X),
}


@pytest.mark.parametrize("solver", ["PADM", "AUTO"])
@pytest.mark.parametrize("name", ELIMINATED | KEPT)
def test_values_and_duals(name, solver):
    problem = assert_agrees((ELIMINATED | KEPT)[name], solver)
    assert cvxnear.verify(problem, against=None).ok
    assert bool(detect(problem).definitions) == (name in ELIMINATED)


def test_it_takes_the_route_of_the_distance():
    assert cvxnear.explain(ELIMINATED["squares"]()).route == "NEWTON"


def test_a_conflict_names_the_definition():
    report = solve(ELIMINATED["a conflict"]())
    assert {0, 2} <= {conflict.constraint for conflict in report.conflicts}


def test_an_exact_fit_has_zero_duals():
    X, R = cp.Variable((N, N), PSD=True), cp.Variable((N, N))
    solve(problem := cp.Problem(cp.Minimize(squares(R)), [A @ (X - valid(N)) == R]))
    assert problem.status == cp.OPTIMAL and not problem.constraints[0].dual_value.any()
    np.testing.assert_allclose(X.value, valid(N), atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_residuals_far_smaller_than_the_data(seed):
    rng = np.random.default_rng(seed)
    rows, X, r = rng.normal(size=(60, 8)), cp.Variable((8, 8), PSD=True), cp.Variable(60)
    seen = (rows[:, :2] ** 2).sum(axis=1) + 0.01 * rng.normal(size=60)
    problem = cp.Problem(cp.Minimize(squares(r)), [r == cp.diag(rows @ X @ rows.T) - seen])
    solve(problem)
    assert_optimal(problem)
