"""A variable that only names an expression is eliminated, and gets its value and duals back."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear.detect.detection import detect
from cvxnear.expressions.kinds import kind

from support.comparison import disagreement
from support.matrices import hermitian, indefinite, valid
from support.problems import assert_agrees, assert_optimal, solve
from support.random_models import random_model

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


def symmetric(target):
    def build():
        X, R = cp.Variable((N, N)), cp.Variable((N, N), symmetric=True)
        X = cp.Variable((N, N), PSD=True) if np.array_equal(target, target.T) else X
        cost = squares(R) + squares(A @ X) / 10
        return cp.Problem(cp.Minimize(cost), [X - target == R, X >> 0, cp.diag(X) == 1])

    return build


def in_a_cone(expression, cost=lambda Z: 0, **attributes):
    def build():
        X, Z = cp.Variable((N, N), symmetric=True), cp.Variable((N, N), **attributes)
        rows = [expression(X) == Z, cp.diag(X) == 1] + [Z >> 0] * Z.is_complex()
        return cp.Problem(cp.Minimize(squares(X - C) + cost(Z)), rows)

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
    "two targets": matrix(lambda X, R: squares(R) + squares(X + C - 2 * valid(N))),
    "no other use": matrix(lambda X, R: squares(X - C)),
    "a product": matrix(lambda X, R: squares(R), definition=lambda X, R: A @ X @ A.T - 3 * R == C),
    "a conflict": matrix(lambda X, R: squares(X), lambda X, R: [cp.norm(R, "fro") <= 1e-3]),
    "a false constant": matrix(lambda X, R: squares(R), lambda X, R: [cp.Constant(1) <= 0]),
    "bounds": matrix(lambda X, R: squares(R), lambda X, R: [R >= -0.2, 2 * R[0] <= 0.5]),
    "defined twice": matrix(lambda X, R: squares(R), lambda X, R: [X - R == C]),
    "symmetric": symmetric(C),
    "a cone": in_a_cone(lambda X: A @ (X - 0.2 * np.eye(N)) @ A.T, PSD=True),
    "a negative cone": in_a_cone(lambda X: X - 1.5 * np.eye(N), lambda Z: -cp.trace(Z), NSD=True),
    "a complex cone": in_a_cone(lambda X: X + 0.3j * (A - A.T) / N, hermitian=True),
    "in a loop": in_a_loop,
    "scalars": scalars,
    "complex": with_complex_entries,
    "symmetric by equalities": symmetric_by_equalities,
}
KEPT = {
    "another row": matrix(lambda X, R: squares(R), lambda X, R: [R[0, 1] >= X[0, 2] - 0.2]),
    "a constraint too": symmetric(A @ A.T + 0.1 * A),
    "a cone and a distance": in_a_cone(lambda X: X - 0.2 * np.eye(N), squares, PSD=True),
    "a cone on a sum": matrix(lambda X, R: squares(R), lambda X, R: [R + 0.3 * np.eye(N) >> 0]),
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


def test_an_eliminated_variable_meets_its_own_limits_exactly():
    X, Z = cp.Variable((N, N), symmetric=True), cp.Variable((N, N), PSD=True)
    slack = cp.Variable(N, nonneg=True)
    rows = [A @ X @ A.T == Z, cp.diag(A.T @ X @ A) + slack == 0.1 * w]
    solve(problem := cp.Problem(cp.Minimize(squares(X - C)), rows), "PADM", eps=1e-4)
    assert len(detect(problem).definitions.eliminated_blocks) == 2 and slack.value.min() >= 0
    assert np.linalg.eigvalsh(Z.value)[0] > -1e-14 * np.abs(Z.value).max()


def with_names(problem):
    """Every real residual in the objective gets a variable, and every linear inequality a slack."""
    rows = []

    def named(node):
        if node.is_affine():
            return node
        first, *others = node.args
        is_residual = first.is_affine() and first.is_real() and not first.is_constant()
        is_residual &= "upper_tri" not in str(first)  # CVXPY gives its value another shape
        if kind(node) not in ("quad_over_lin", "Pnorm", "abs", "norm1") or not is_residual:
            return node.copy([named(argument) for argument in node.args])
        rows.append(first == 2 * (r := cp.Variable(first.shape)))
        return node.copy([2 * r, *others])

    objective = type(problem.objective)(named(problem.objective.expr))
    for row in problem.constraints:
        is_linear = kind(row) == "Inequality" and row.expr.is_affine()
        rows.append(row.expr + cp.Variable(row.shape, nonneg=True) == 0 if is_linear else row)
    return cp.Problem(objective, rows)


@pytest.mark.parametrize("seed", range(30))
def test_random_models_with_names(seed):
    plain = random_model(seed, wide=bool(seed % 2))

    def build():
        return with_names(plain())

    build.unique = plain.unique
    assert disagreement(build, "AUTO", fallback=False) is None
