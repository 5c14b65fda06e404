"""The small expressions that loops build are read as CVXPY evaluates them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxnear
from cvxnear.detect.interpreter import Folding, Interpreter
from cvxnear.model.parts import apply_parts

from support.matrices import indefinite
from support.problems import assert_agrees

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
    "stacks": lambda X, v, w, M: cp.vstack([v, X[:2], cp.hstack([X[:1, :3], M[:1, :1]])]),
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
def test_a_linear_cost_on_slacks_alone_is_native(solver):
    assert_agrees(lambda: with_slacks(lambda X, slacks: np.arange(1, N + 1) @ slacks), solver)


def test_a_linear_cost_on_the_matrix_is_not():
    problem = with_slacks(lambda X, slacks: cp.sum(slacks) + X[0, 1])
    assert cvxnear.explain(problem).route == "SCS"


def test_the_induced_norm_of_one_column_is_its_sum():
    def build():
        X, C = cp.Variable((N, N), PSD=True), indefinite(N)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - C) + cp.norm((X - C)[:, :1], 1)))

    assert_agrees(build)
