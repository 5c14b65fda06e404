"""Spellings that are easy to misread, and those that must stay in the plain class."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxnear
from cvxnear.detect import linear_atoms
from cvxnear.detect.detection import Detection

from support.matrices import indefinite, projected, valid
from support.problems import assert_agrees, assert_optimal, nearest, solve

N = 5
C, G, EYE = indefinite(N), valid(N, 1), np.eye(N)
rng = np.random.default_rng(3)
A, w = rng.normal(size=(N, N)), rng.uniform(0.5, 2, N)
U, Z = A + 1j * rng.normal(size=(N, N)), C + 0.3j * (A - A.T)


def distance(X):
    return cp.sum_squares(X - C)


def builder(objective, constraints, **attributes):
    def build():
        X = cp.Variable((N, N), **attributes)
        return cp.Problem(cp.Minimize(objective(X)), constraints(X))

    return build


PLAIN = {
    "listed_twice": (distance, lambda X: [X >> 0.1 * EYE] * 2 + [X[0, 1] == 0.3] * 2),
    "squares_bounded": (distance, lambda X: [cp.multiply(G**2, cp.square(X - EYE)) <= 0.01]),
    "scalar_square": (distance, lambda X: [3 * X[0, 1] ** 2 <= 0.01]),
    "scalar_norm": (distance, lambda X: [cp.norm(X[0, 1]) <= 0.01]),
    "broadcast_max": (distance, lambda X: [cp.max(X, axis=0, keepdims=True) <= w[:, None] / 2]),
    "infinite_ceiling": (distance, lambda X: [cp.lambda_max(X) <= np.inf]),
    "trivial_powers": (lambda X: distance(X**1) + cp.sum(X**0), lambda X: []),
    "empty_terms": (lambda X: distance(X) + cp.sum_squares(X[C > 9]), lambda X: []),
    "two_targets": (
        lambda X: cp.sum_squares(G @ (X - C) @ G) + 0.1 * cp.sum_squares(G @ (X - A) @ G),
        lambda X: [cp.diag(X) == 1],
    ),
    "two_targets_in_one_norm": (
        lambda X: cp.norm(G @ (X - C) @ G, "fro") ** 2 + cp.sum_squares(-(G @ X @ G) + EYE),
        lambda X: [cp.diag(X) == 1],
    ),
}


@pytest.mark.parametrize("name", PLAIN)
def test_newton_takes(name):
    assert_agrees(builder(*PLAIN[name], PSD=True), "NEWTON")


def test_different_weights_are_not_merged():
    def objective(X):
        return cp.sum_squares(G @ (X - C) @ G) + cp.sum_squares(G @ (X - A) @ A)

    assert_agrees(builder(objective, lambda X: [cp.diag(X) == 1], PSD=True))


def void_rows(seed):
    """Each is zero for every Hermitian X, but its coefficients add up to rounding errors."""
    rng = np.random.default_rng(seed)
    W, axes = rng.normal(size=(N, N)), np.linalg.qr(U * rng.normal(size=N) + rng.normal(size=N))[0]
    a, b, E = *rng.normal(size=(2, N)), axes * w @ axes.conj().T
    return {
        "weighted skew part": lambda X: cp.sum(cp.multiply(W, real(X) - real(X).T)),
        "mirrored products": lambda X: cp.sum(A @ real(X) @ W.T - W @ real(X) @ A.T),
        "mirrored vectors": lambda X: a @ real(X) @ b - b @ real(X) @ a,
        "imaginary expectation": lambda X: cp.imag(cp.trace(E @ X)),
    }


def real(X):
    return cp.real(X) if X.is_complex() else X


@pytest.mark.parametrize("attribute", ["symmetric", "hermitian", None])
@pytest.mark.parametrize("name", void_rows(0))
def test_a_row_that_cancels_constrains_nothing(name, attribute):
    is_complex = attribute == "hermitian" or name == "imaginary expectation"
    target = Z if is_complex else C
    for seed in range(3):
        kind = {"hermitian" if is_complex else attribute: True} if attribute else {}
        X = cp.Variable((N, N), **(kind or {"complex": is_complex}))
        row, cones = void_rows(seed)[name](X), [X >> 0] + [X == X.H] * (not attribute)
        for void in (row == 0, row <= 0, row >= 0):
            solve(cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [*cones, void]))
            np.testing.assert_allclose(X.value, projected(target), atol=1e-6)


@pytest.mark.parametrize("n", [N, 52])  # from 51 on, even an inequality keeps its factors
@pytest.mark.parametrize(
    "constraint",
    [
        lambda M: M <= 0,
        lambda M: M >> 0,
        lambda M: cp.lambda_max(M) <= 0,
        lambda M: cp.norm(M, "fro") <= 0,
        lambda M: cp.norm(M, 2) <= 0,
        lambda M: cp.norm1(M) <= 0,
    ],
)
def test_a_factored_product_that_cancels_constrains_nothing(constraint, n):
    left, right = np.random.default_rng(0).normal(size=(2, n, n))
    X, target = cp.Variable((n, n), PSD=True), indefinite(n)
    void = constraint(3 * (0.1 * left) @ X @ right - (0.3 * left) @ X @ right)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [void]))
    np.testing.assert_allclose(X.value, projected(target), atol=1e-6)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda X: cp.lambda_max(A @ X + X @ A.T) <= 1,
        lambda X: cp.lambda_max(A @ (X - G) + (X - G) @ A.T) <= 0.5,
        lambda X: (A @ X + X @ A.T).T == A @ X + X @ A.T,
    ],
)
def test_rounding_is_not_a_constraint(constraint):
    ours, X = nearest(C, lambda X: [constraint(X)], diagonal=None)
    solve(ours)
    (only,) = ours.constraints
    if isinstance(only, cp.constraints.Equality):
        exact = []
    else:
        matrix = only.args[0].args[0]
        exact = [(matrix + matrix.T) / 2 << only.args[1] * EYE]
    found = X.value
    cp.Problem(ours.objective, exact).solve(solver=cp.SCS, eps=1e-10)
    np.testing.assert_allclose(found, X.value, atol=1e-5)


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        (distance, lambda X: [X >> 0, cp.diag(X) == 1]),
        (lambda X: cp.norm(X - C, "fro"), lambda X: [X >> 0.1 * A, cp.abs(X - EYE) <= 0.6]),
        (lambda X: cp.sum_squares(G @ (X - C) @ G), lambda X: [X >> 0, w @ X @ w == 1, X >= -0.3]),
    ],
)
def test_a_model_that_ignores_transposition_is_plain(objective, constraints):
    assert_optimal(assert_agrees(builder(objective, constraints), "NEWTON"))


@pytest.mark.parametrize(
    ("objective", "extra"),
    [
        (lambda X: cp.sum_squares(X - C - 1e-3 * A), lambda X: []),
        (lambda X: cp.sum_squares(cp.multiply(A, X - C)), lambda X: []),
        (lambda X: cp.sum(cp.multiply(A**2, cp.square(X - C))), lambda X: []),
        (lambda X: cp.sum_squares(G @ (X - C)), lambda X: []),
        (lambda X: distance(X) + cp.trace(A @ X), lambda X: []),
        (distance, lambda X: [X[0, 1] == 0.3]),
        (distance, lambda X: [np.abs(A) / 9 >= X]),
    ],
)
def test_any_asymmetry_keeps_the_skew_part(objective, extra):
    X = assert_agrees(builder(objective, lambda X: [X >> 0, *extra(X)])).variables()[0].value
    assert np.abs(X - X.T).max() > 1e-4


@pytest.mark.parametrize(
    ("penalty", "constraint", "attribute"),
    [
        (lambda X: 0, lambda X: cp.lambda_max(X) <= 1, "complex"),
        (lambda X: cp.norm1(cp.real(U @ X)), lambda X: X >> 0, "hermitian"),
        (lambda X: cp.abs(X[0, 1]), lambda X: cp.abs(X[0, 2]) <= 0.1, "hermitian"),
        (lambda X: 0, lambda X: cp.diag(U @ X @ U.conj().T) == 1, "hermitian"),
    ],
)
def test_complex(penalty, constraint, attribute):
    def objective(X):
        return cp.sum_squares(X - Z - 0.1 * U) + penalty(X)

    assert_agrees(builder(objective, lambda X: [constraint(X)], **{attribute: True}))


def test_a_real_constraint_on_complex_data_has_a_real_dual():
    constraints = lambda X: [X >> 0, cp.real(U @ X)[0] == 1]  # noqa: E731
    problem = assert_agrees(builder(distance, constraints, hermitian=True))
    assert np.isrealobj(problem.constraints[1].dual_value)


def test_second_order_cone_with_a_constant_radius():
    problem, _ = nearest(C, lambda X: [cp.SOC(cp.Constant(0.3), X[0, 1:] - 0.1)])
    solve(problem)
    ours = np.hstack([np.ravel(dual) for dual in problem.constraints[1].dual_value])
    problem.solve(solver=cp.SCS, eps=1e-10)
    theirs = np.hstack([np.ravel(dual) for dual in problem.constraints[1].dual_value])
    assert theirs[0] > 0.1
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.skipif(not hasattr(cp.Variable, "value_sparse"), reason="needs sparse variables")
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_sparsity_pattern():
    assert_agrees(builder(distance, lambda X: [X >> 0], sparsity=np.nonzero(np.abs(C) > 0.4)))


@pytest.mark.skipif(cp.__version__.startswith("1.6."), reason="CVXPY refuses to build them")
def test_empty_constraints():
    problem, _ = nearest(C, lambda X: [X[C > 9] == 1, cp.abs(X[C > 9]) <= 1])
    plain, _ = nearest(C)
    solve(problem)
    solve(plain)
    assert problem.value == pytest.approx(plain.value)


def test_quad_form_keeps_directions_in_small_units():
    units = np.array([1e4, 1, 1, 1, 1e-4])
    X = cp.Variable((N, N), PSD=True)
    form = cp.quad_form(X[0] / units, cp.psd_wrap(G * np.outer(units, units)))
    problem = cp.Problem(cp.Minimize(distance(X) + form))
    solve(problem)
    found = X.value
    cp.Problem(cp.Minimize(distance(X) + cp.quad_form(X[0], G))).solve(solver=cp.SCS, eps=1e-10)
    np.testing.assert_allclose(found, X.value, atol=1e-5)


def test_missing_row_under_a_diagonal_weight():
    target, W = C[:3, :3].copy(), np.diag([1.0, 2.0, 0.0])
    target[2] = target[:, 2] = np.nan
    problem, X = nearest(target, residual=lambda E: W @ E @ W)
    solve(problem)
    assert X.value[0, 1] == pytest.approx(C[0, 1], abs=1e-5)


def test_an_unused_term_keeps_its_domain():
    def objective(X):
        return cp.hstack([distance(X), -cp.log(X[0, 1] - 2)])[0]

    problem = builder(objective, lambda X: [], PSD=True)()
    solve(problem)
    assert problem.variables()[0].value[0, 1] == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize(
    ("objective", "reason"),
    [
        (lambda X: distance(X) + cp.quad_form(X[0], cp.psd_wrap(C)), "indefinite"),
        (lambda X: distance(X) + cp.normNuc(X[0]), "could not be read"),
    ],
)
def test_declines(objective, reason):
    assert reason in cvxnear.explain(builder(objective, lambda X: [], PSD=True)()).reason


def test_sparse_traces_stay_sparse(monkeypatch):
    n, sizes, select = 200, [], linear_atoms.select

    def counted(node, *arguments):
        sizes.append(node.size)
        return select(node, *arguments)

    monkeypatch.setattr(linear_atoms, "select", counted)
    X = cp.Variable((n, n), PSD=True)
    pairs = [sp.csr_array(([1.0, 1.0], ([k, 0], [1, k])), shape=(n, n)) for k in range(2, 52)]
    traces = [cp.trace(E @ X) + cp.trace(X @ E) == 1 for E in pairs]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X)), traces)
    tracemalloc.start()
    Detection(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(sizes) <= 2 * n**2 and peak < 30 * 8 * n**2
