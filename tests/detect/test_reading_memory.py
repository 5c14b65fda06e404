"""Reading a model stays within its limit of memory, and grows linearly with many small matrices."""

import tracemalloc
from contextlib import contextmanager, suppress

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxnear.detect.detection import detect
from cvxnear.detect.interpreter import Folding, Interpreter
from cvxnear.linalg.maps import Operator
from cvxnear.runtime.memory import GB, memory_limit

from support.matrices import indefinite
from support.problems import assert_agrees

N = 50
LIMIT = 2e6  # bytes


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def flat(X):
    return cp.vec(X, order="F")


@contextmanager
def traced():
    """Yields a function that gives the peak so far, in bytes."""
    tracemalloc.start()
    try:
        yield lambda: tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


DENSE = {
    "portfolios": lambda X: [cp.sum(cp.multiply(normal(600, N) @ X, normal(600, N)), axis=1) <= 1],
    "a diagonal": lambda X: [cp.diag(normal(600, N) @ X @ normal(N, 600)) <= 1],
    "a dense matrix": lambda X: [normal(80, N * N) @ flat(X) == 1],
    "a sparse matrix": lambda X: [sp.csr_array(1.0 * (normal(400, N * N) > 1)) @ flat(X) <= 1],
    "traces": lambda X: [cp.trace(A @ X) == 1 for A in normal(300, N, N)],
    "a stack": lambda X: [cp.hstack([cp.sum(cp.multiply(A, X)) for A in normal(300, N, N)]) == 1],
    "quadratic forms": lambda X: [w @ X @ w <= 1 for w in normal(600, N)],
    "one side": lambda X: [normal(100, N) @ X <= 1],
    "small products": lambda X: [A @ X @ A.T <= 1 for A in normal(5, 12, N)],
    "a broadcast sum": lambda X: [X[:4] <= cp.sum(X)],
    "a Kronecker product": lambda X: [cp.kron(np.eye(6), X) >> -np.eye(6 * N)],
}


def repair(constraints):
    X = cp.Variable((N, N), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(N))), constraints(X))


@pytest.mark.parametrize("name", DENSE)
def test_dense_rows_are_refused_or_stay_factored(name):
    problem = repair(DENSE[name])
    with traced() as peak:
        detect(problem)
        unlimited = peak()
    with traced() as peak:
        with suppress(MemoryError):
            detect(problem, LIMIT / GB)
        assert peak() < 1.5 * LIMIT < unlimited
    detect(problem, 3 * unlimited / GB)  # nor is the estimate far too large


def test_rows_that_stay_factored_mean_the_same_and_are_not_written_later():
    (model,) = detect(repair(DENSE["portfolios"]), LIMIT / GB).models
    rows, W, X = model.terms[-1].map, normal(600, N), indefinite(N)
    assert isinstance(rows, Operator)
    with memory_limit(LIMIT / GB), traced() as peak:
        values = rows.apply(model.blocks[0].unknowns(X))
        with pytest.raises(MemoryError, match="max_memory_gb"):
            _ = rows.written
        assert peak() < LIMIT
    np.testing.assert_allclose(values, np.diag(W @ X @ W.T), atol=1e-10)


def chain(count, n=8):
    """A product couples each matrix to the next."""
    A, Xs = normal(n, n) / n, [cp.Variable((n, n), PSD=True) for _ in range(count)]
    cost = cp.sum([cp.sum_squares(X - indefinite(n, k)) for k, X in enumerate(Xs)])
    return cp.Problem(cp.Minimize(cost), [Xs[k] >> A @ Xs[k - 1] @ A.T for k in range(1, count)])


def test_a_product_among_many_matrices_is_written_in_its_own_unknowns():
    problem = chain(200)
    (model,) = detect(problem).models
    whole_rows = 8 * 64 * model.size
    argument = Interpreter(problem.variables(), Folding()).affine(problem.constraints[99].expr)
    rows, x = Operator(argument.parts, argument.size, model.size), normal(model.size)
    with traced() as peak:
        written = rows.written
        assert peak() < whole_rows / 4
    for variable, block in zip(problem.variables(), model.blocks, strict=True):
        variable.save_value(block.value(x))
    np.testing.assert_allclose(written.apply(x), problem.constraints[99].expr.value.ravel())


def test_many_coupled_matrices_agree_with_clarabel():
    assert_agrees(lambda: chain(45, n=7))
