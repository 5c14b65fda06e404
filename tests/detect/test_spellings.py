"""Models are read by meaning. Each is compared with a conic solver on the same expressions."""

import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxnear

from support.matrices import indefinite, valid
from support.problems import assert_agrees, assert_optimal, nearest, solve

N = 5
C, G, EYE = indefinite(N), valid(N, 1), np.eye(N)
rng = np.random.default_rng(3)
A, TALL, w = rng.normal(size=(N, N)), rng.normal(size=(N + 2, N)), rng.uniform(0.5, 2, N)
SHIFT = np.roll(EYE, 1, axis=0)

OBJECTIVES = {
    "expanded": lambda X: cp.norm(X, "fro") ** 2 - 2 * cp.trace(C @ X),
    "quad_over_lin": lambda X: cp.quad_over_lin(X - C, 4),
    "quad_form": lambda X: cp.quad_form(cp.vec(X - C, order="F"), np.kron(G, G)),
    "quad_form_columns": lambda X: sum(
        cp.quad_form(X[:, j] - C[:, j], np.diag(w)) for j in range(N)
    ),
    "square_of_abs": lambda X: cp.sum(cp.abs(X - C) ** 2),
    "row_norms_squared": lambda X: w @ cp.square(cp.norm(X - C, 2, axis=1)),
    "weights_as_a_product": lambda X: w @ cp.square(X - C) @ w,
    "trace_of_squares": lambda X: cp.trace(np.abs(A) @ cp.square(X - C)),
    "stacked_atoms": lambda X: cp.sum(cp.hstack([cp.sum_squares(X[i] - C[i]) for i in range(N)])),
    "broadcast_weights": lambda X: cp.sum_squares(cp.multiply(w[:, None], X - C)),
    "nonsymmetric_weight": lambda X: cp.sum_squares(TALL @ (X - C) @ TALL.T),
    "singular_weight": lambda X: cp.sum_squares(A[:2] @ (X - C) @ A[:2].T) + cp.sum_squares(X - G),
    "nested_products": lambda X: cp.sum_squares(G @ (X + 0.1 * A @ X - C).T @ G),
    "permuted": lambda X: cp.sum_squares(SHIFT @ X @ sp.csr_matrix(SHIFT.T) - C),
    "lyapunov": lambda X: cp.sum_squares(X - 0.05 * A @ X @ A.T - C),
    "bmat": lambda X: cp.sum_squares(
        cp.bmat([[X - C, np.ones((N, 1))], [X[:1], np.zeros((1, 1))]])
    ),
    "kron": lambda X: cp.sum_squares(cp.kron(A[:2, :2], X - C)),
    "cumsum": lambda X: cp.sum_squares(cp.cumsum(X - C, axis=0)),
    "differences": lambda X: cp.sum_squares(X - C) + cp.sum_squares(cp.diff(X, axis=1)),
    "soft_portfolio": lambda X: cp.sum_squares(X - C) + cp.square(w @ X @ w - 2),
    "squared_hinge": lambda X: cp.sum_squares(X - C) + 3 * cp.sum_squares(cp.neg(X)),
    "maximum": lambda X: cp.sum_squares(X - C) + cp.sum(cp.maximum(0.2, X)),
    "lambda_max": lambda X: cp.sum_squares(X - C) + cp.lambda_max(X),
    "lambda_min": lambda X: cp.sum_squares(X - C) - 3 * cp.lambda_min(X),
    "nuclear_of_a_change": lambda X: cp.sum_squares(X - G) + cp.normNuc(X - C),
    "two_norms": lambda X: cp.norm(X - C, "fro") + 0.5 * cp.norm(X - G, "fro"),
    "zero_factor": lambda X: cp.sum_squares(X - C) + 0 * cp.norm(X, "fro") + 0 * cp.sum(cp.abs(X)),
}

CONSTRAINTS = {
    "off_diagonal": lambda X: [cp.diag(X, 1) == 0.2],
    "upper_tri": lambda X: [cp.upper_tri(X) >= -0.1],
    "negative_steps": lambda X: [X[::-2, -1] >= 0.1],
    "reshape": lambda X: [cp.reshape(X, (1, N * N), order="C")[:, 1:3] == np.array([[0.1, 0.2]])],
    "diag_of_diag": lambda X: [cp.abs(X - cp.diag(cp.diag(X))) <= 0.3],
    "sparse_rows": lambda X: [
        sp.random(4, N * N, 0.2, random_state=0) @ cp.vec(X, order="F") <= 0.5
    ],
    "portfolios": lambda X: [cp.diag(TALL @ X @ TALL.T) <= 0.9 * (TALL**2).sum(axis=1)],
    "product": lambda X: [TALL[:3] @ X <= TALL[:3] + 0.1],
    "max_abs": lambda X: [cp.max(cp.abs(X - EYE)) <= 0.25],
    "norm_inf": lambda X: [2 * cp.norm(cp.vec(X - EYE, order="F"), "inf") <= 0.5],
    "min_by_row": lambda X: [cp.min(X, axis=1) >= -0.1 * w],
    "abs_against_entry": lambda X: [cp.abs(X[0, 1:]) <= X[2, 3]],
    "maximum": lambda X: [cp.maximum(X[0, 1], -X[0, 2], 0) <= 0.1],
    "cone_classes": lambda X: [cp.NonNeg(X + 0.2), cp.Zero(X[0, 1] - 0.3)],
    "scaled_cone": lambda X: [0.1 * EYE << 2 * X],
    "symmetrised_cone": lambda X: [(X + X.T) / 2 >> 0.1 * EYE],
    "unordered_floors": lambda X: [X >> np.diag(w) / 5, X >> np.diag(w[::-1]) / 5],
    "block_cone": lambda X: [X[:3, :3] >> 0.5 * np.eye(3)],
    "congruent_cone": lambda X: [G @ X @ G >> 0.1 * G @ G],
    "scaled_lambda_min": lambda X: [3 * cp.lambda_min(X + EYE) >= 3.3],
    "sum_of_squares_ball": lambda X: [cp.sum(cp.square(X - G)) + cp.square(X[0, 1]) <= 1],
    "constant": lambda X: [cp.Constant(1) <= 2, True],
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_objective(name):
    def build():
        X = cp.Variable((N, N), PSD=True)
        return cp.Problem(cp.Minimize(OBJECTIVES[name](X)), [cp.diag(X) == 1])

    assert_agrees(build)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraint(name):
    assert_agrees(lambda: nearest(C, CONSTRAINTS[name])[0])


@pytest.mark.parametrize("distance", [cp.sum_squares, lambda E: cp.norm(E, "fro")])
@pytest.mark.parametrize(
    "symmetry",
    [
        lambda X: [X.T == X],
        lambda X: [2 * cp.upper_tri(X) == 2 * cp.upper_tri(X.T)],
        lambda X: [X[i, j] == X[j, i] for i in range(N) for j in range(i)],
    ],
)
def test_explicit_symmetry_makes_the_plain_class(symmetry, distance):
    def build():
        X = cp.Variable((N, N))
        others = [X >> 0, cp.diag(X) == 1, X[0, 1] == 0.5, cp.trace(A @ X) == 1]
        return cp.Problem(cp.Minimize(distance(X - C - 0.1 * A)), symmetry(X) + others)

    assert_agrees(build, "NEWTON")


def test_partial_symmetry_keeps_the_rest_of_the_skew_part():
    def build():
        X = cp.Variable((N, N))
        return cp.Problem(cp.Minimize(cp.sum_squares(X - A)), [X >> 0, X[0] == X[:, 0]])

    X = assert_agrees(build).variables()[0].value
    assert X[1, 2] - X[2, 1] == pytest.approx(A[1, 2] - A[2, 1], abs=1e-6)


def test_diagonal_variable():
    X, D = cp.Variable((N, N), PSD=True), cp.Variable((N, N), diag=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X + D - C) + cp.trace(X)), [cp.diag(D) >= 0])
    solve(problem)
    ours = D.value.toarray()
    problem.solve(solver=cp.SCS, eps=1e-10)
    np.testing.assert_allclose(ours, D.value.toarray(), atol=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        lambda X: cp.norm(X - C, 1),
        lambda X: cp.max(cp.abs(X - C) + C),
        lambda X: cp.sum(cp.power(X - C, 4)),
        lambda X: cp.pnorm(X - C, 3),
        lambda X: cp.sum(cp.norm(X - C, 2, axis=0)),
        lambda X: cp.square(cp.norm(X - C, "fro") + 1),
        lambda X: cp.square(cp.sum(cp.abs(X - C))),
        lambda X: cp.quad_over_lin(X - C, X[0, 0]),
    ],
)
def test_a_term_that_only_resembles_a_known_one(term):
    def build():
        X = cp.Variable((N, N), PSD=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - G) + term(X)))

    assert_agrees(build)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda X: cp.sum(cp.pos(X)) <= 4,
        lambda X: cp.log_det(X) >= 0,
        lambda X: cp.lambda_max(X) <= 2 * cp.lambda_min(2 * X),
        lambda X: cp.norm(X, "fro") <= 2 * X[0, 0],
    ],
)
def test_a_constraint_that_only_resembles_a_known_one(constraint):
    assert_agrees(lambda: nearest(C, lambda X: [constraint(X)], diagonal=None)[0])


class Doubled(type(-cp.Variable())):
    def numeric(self, values):
        return -2 * values[0]


def test_a_subclass_of_an_atom_is_declined_by_name():
    problem, _ = nearest(C, residual=Doubled)
    assert cvxnear.explain(problem).route == "SCS"
    with pytest.raises(cp.SolverError, match="Doubled"):
        solve(problem, "PADM")


def test_explain_solves_nothing():
    W = np.diag(w)
    problem, X = nearest(
        C, lambda X: [X >> 0.1 * EYE, X[0, 1] == 0, cp.sum(X) == 4], 1, lambda E: W @ E @ W
    )
    explanation = cvxnear.explain(problem)
    assert explanation.route == "NEWTON" and X.value is None and problem.status is None
    for text in ("X, 5 × 5, symmetric", "per-variable weights", "6 fixed", "1 equalities", "floor"):
        assert text in str(explanation)
    assert cvxnear.explain(nearest(G)[0]).route == "UNCHANGED"
    assert cvxnear.explain(nearest(C, diagonal=None)[0]).route == "PROJECTION"


def test_independent_variables_are_solved_apart():
    def build():
        X, Y = cp.Variable((N, N), PSD=True), cp.Variable((3, 3), PSD=True)
        fit = cp.sum_squares(X - C) + cp.sum_squares(cp.multiply(A[:3, :3], Y - C[:3, :3]))
        return cp.Problem(cp.Minimize(fit + cp.trace(X) + cp.sum(Y)), [cp.diag(X) == 1, Y >= 0.1])

    report = assert_agrees(build).solver_stats.extra_stats
    assert report.route == "NEWTON+PADM" and "2 independent parts" in report.notes[-1]


def test_nothing_is_compiled(monkeypatch):
    monkeypatch.setattr("cvxpy.reductions.dcp2cone.dcp2cone.Dcp2Cone.apply", None)
    scale, floor = cp.Parameter(nonneg=True, value=2.0), cp.Parameter(value=0.1)
    problem, _ = nearest(
        cp.Parameter((N, N), value=C), lambda X: [X >> floor * floor * EYE], 1, lambda E: scale * E
    )
    solve(problem)
    assert_optimal(problem)


def test_an_operator_is_never_expanded():
    n = 70
    B = np.random.default_rng(0).normal(size=(n, n)) / (3 * n**0.5)
    X = cp.Variable((n, n), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - B @ X @ B.T - indefinite(n))))
    tracemalloc.start()
    solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n**3 * 2
    assert_optimal(problem)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_long_and_deep_trees():
    n = 50
    target, X = indefinite(n), cp.Variable((n, n), PSD=True)
    terms = [(X[i, j] - target[i, j]) ** 2 for i in range(n) for j in range(n)]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.hstack(terms[:2000])) + sum(terms[2000:])))
    solve(problem)
    assert problem.value == pytest.approx(np.sum(np.minimum(np.linalg.eigvalsh(target), 0) ** 2))
    deep = X = cp.Variable((N, N), PSD=True)
    for _ in range(sys.getrecursionlimit() // 12):
        deep = -(deep.T)
        assert deep.is_affine()
    assert_agrees(lambda: cp.Problem(cp.Minimize(cp.sum_squares(deep - C)), [cp.diag(X) == 1]))
