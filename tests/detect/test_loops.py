"""The small expressions that loops build are read as CVXPY evaluates them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxnear.detect.interpreter import Folding, Interpreter
from cvxnear.linalg.parts import apply_parts

from support.matrices import indefinite, projected
from support.problems import assert_agrees, solve

N = 4
EXPRESSIONS = {
    "v X w": lambda X, v, w, M: v @ X @ w,
    "v (X w)": lambda X, v, w, M: v @ (X @ w),
    "with zeros": lambda X, v, w, M: (v * [1, 0, 0, 1]) @ X @ w,
    "a sum with a constant": lambda X, v, w, M: v @ (X - 2 * X.T + M) @ w,
    "rows and columns": lambda X, v, w, M: v[None] @ X[:, :2] @ w[:2, None],
    "sums in the entries": lambda X, v, w, M: v @ cp.cumsum(X + M, axis=0),
    "after a product": lambda X, v, w, M: v @ (M @ X @ M) @ w,
    "a sparse vector": lambda X, v, w, M: sp.csr_array(v[None]) @ X,
    "a sparse mask": lambda X, v, w, M: cp.multiply(sp.csc_array(np.triu(M)), X),
    "a sparse product": lambda X, v, w, M: X @ sp.csc_array(np.eye(N, k=1) * v),
    "a trace": lambda X, v, w, M: cp.trace(M @ X) + cp.sum(X + 1) + cp.sum(X - M),
    "a promoted scalar": lambda X, v, w, M: (X[0, 1] + v @ X[2] + 3) * M,
    "reshaped vectors": lambda X, v, w, M: cp.reshape(X @ w, (1, N), order="F").T,
    "a reshaped matrix": lambda X, v, w, M: cp.reshape(X[:2], (1, 2 * N), order="F"),
    "a bmat": lambda X, v, w, M: cp.bmat([[X[0, 1], 2.0, -X[1, 1]], [v @ X @ w, X[3, 0], 0.0]]),
    "stacks": lambda X, v, w, M: cp.vstack([M, X[:2], cp.hstack([X[:1, :3], M[:1, :1]])]),
    "stacked columns": lambda X, v, w, M: cp.hstack([X[:, :1], M, X[:, 2:]]),
}


@pytest.mark.parametrize("attribute", ["real", "symmetric", "hermitian", "complex"])
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values(name, attribute):
    rng = np.random.default_rng(0)
    X = cp.Variable((N, N), **({} if attribute == "real" else {attribute: True}))
    data = rng.normal(size=(N + 2, N)) + (1j * rng.normal(size=N) if X.is_complex() else 0.0)
    expression = EXPRESSIONS[name](X, data[0], data[1], data[2:])
    interpreter = Interpreter([X], Folding())
    x, found = rng.normal(size=interpreter.width), interpreter.affine(expression)
    X.value = interpreter.blocks[0].value(x)
    expected = expression.value.toarray() if sp.issparse(expression.value) else expression.value
    assert found.shape == expression.shape
    flat = np.ravel(expected)
    for own, wanted in (found, flat), (found.merged().realified(), np.append(flat.real, flat.imag)):
        assert_allclose(apply_parts(own.parts, x, own.size) + own.constant, wanted, atol=1e-12)


def with_slacks(cost):
    X, over, under = cp.Variable((N, N), PSD=True), *(cp.Variable(N, nonneg=True) for _ in "ab")
    misses = [X[k, k - 1] - over[k] + under[k] == 1.5 - k for k in range(N)]
    return cp.Problem(cp.Minimize(cost(X, over + under)), [cp.diag(X) == 1, *misses])


@pytest.mark.parametrize("solver", ["PADM", "AUTO"])
@pytest.mark.parametrize("price", [0, 0.5])
def test_a_linear_cost_on_slacks_is_native(solver, price):
    def cost(X, slacks):
        return np.arange(1, N + 1) @ slacks + price * X[0, 1]

    assert_agrees(lambda: with_slacks(cost), solver)


def propagated(A, steps, limit):
    """The covariance that a noise Q builds up is limited: step by step, and as one map."""
    n = len(A)
    P = Q = cp.Variable((n, n), PSD=True)
    for _ in range(steps):
        P = A @ P @ A.T + Q
    powers = [np.linalg.matrix_power(A, k) for k in range(steps + 1)]
    flat = sum(np.kron(power, power) for power in powers) @ cp.vec(Q, order="C")
    forms = P, cp.reshape(flat, (n, n), order="C")
    return [limit(cp.sum_squares(Q - np.eye(n)), form, np.eye(n)) for form in forms]


LIMITS = {
    "a cone": lambda cost, P, E: cp.Problem(cp.Minimize(cost), [P << E]),
    "a penalty": lambda cost, P, E: cp.Problem(cp.Minimize(cost + cp.sum(cp.abs(P - E)))),
    "inequalities": lambda cost, P, E: cp.Problem(cp.Minimize(cost), [cp.diag(P) <= 1]),
    "equalities": lambda cost, P, E: cp.Problem(cp.Minimize(cost), [P[0] == E[0]]),
}
DYNAMICS = {
    "dense": 0.95 * np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0],
    "banded": 0.4 * (np.eye(10, k=1) - np.eye(10, k=-1) + np.eye(10)),
}


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("limit", LIMITS)
def test_deeply_nested_products(limit, dynamics):
    """Their terms outnumber any memory, and add up to 10¹⁶ times the entries in absolute value."""
    nested, written = propagated(DYNAMICS[dynamics], 25, LIMITS[limit])
    written.solve(cp.CLARABEL)
    solve(nested)
    assert nested.status == cp.OPTIMAL and nested.value == pytest.approx(written.value, rel=1e-6)


@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_what_cancels_inside_nested_products_constrains_nothing(dynamics):
    A, X, C = DYNAMICS[dynamics], cp.Variable((10, 10), PSD=True), indefinite(10)
    void = 3 * ((0.1 * A) @ X) - (0.3 * A) @ X
    for _ in range(6):
        void = A @ void @ A.T + void
    solve(cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [void <= 0]))
    assert_allclose(X.value, projected(C), atol=1e-6)


def test_a_state_that_is_rolled_out_in_a_loop():
    A, X, C = DYNAMICS["dense"], cp.Variable((10, 10), PSD=True), indefinite(10)
    state, gain = X[0], np.zeros((10, 10))
    for _ in range(30):
        state, gain = A @ state + X[1], A @ gain + np.eye(10)
    direct = np.linalg.matrix_power(A, 30) @ X[0] + gain @ X[1]
    cost = cp.Minimize(cp.sum_squares(X - C))
    expected = cp.Problem(cost, [direct <= 0.1]).solve(cp.CLARABEL)
    solve(problem := cp.Problem(cost, [state <= 0.1]))
    assert problem.value == pytest.approx(expected, rel=1e-6)


def test_a_stored_zero_in_a_sparse_vector_hides_a_missing_row():
    X, C = cp.Variable((3, 3), PSD=True), np.diag([1.0, np.nan, 1.0])
    w = sp.csr_array(([1.0, 0.0, 2.0], [0, 1, 2], [0, 3]), shape=(1, 3))
    solve(problem := cp.Problem(cp.Minimize(cp.sum_squares(w @ (X - C)) + cp.sum_squares(X))))
    assert problem.value == pytest.approx(5 / 6)


def test_the_induced_norm_of_one_column_is_its_sum():
    def build():
        X, C = cp.Variable((N, N), PSD=True), indefinite(N)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - C) + cp.norm((X - C)[:, :1], 1)))

    assert_agrees(build)


def test_a_sum_over_a_sparse_basis_keeps_only_its_nonzeros():
    n, u = 12, cp.Variable(12)
    toeplitz = sum(u[k] * (np.eye(n, k=k) + np.eye(n, k=-k)) for k in range(n))
    found, u.value = Interpreter([u], Folding()).affine(toeplitz), np.arange(1.0, n + 1)
    assert sum(part.entries.columns.size for part in found.parts) == n * n
    assert_allclose(apply_parts(found.parts, u.value, n * n), toeplitz.value.ravel())
