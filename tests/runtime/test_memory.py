"""Work that cannot fit is refused before it starts."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear.linalg import dense

from support.matrices import indefinite
from support.problems import Opaque, nearest, solve


@pytest.mark.parametrize("extra", [lambda X: [], lambda X: [Opaque(X[0, 1]) >= -9]])
def test_too_large_for_the_machine(extra, monkeypatch):
    monkeypatch.setattr("cvxnear.runtime.memory.machine_memory", lambda: 16e9)
    X = cp.Variable((30_000, 30_000), PSD=True)
    with pytest.raises(MemoryError, match="GB.*max_memory_gb"):
        cp.Problem(cp.Minimize(cp.sum_squares(X)), extra(X)).solve(solver=cvxnear.AUTO)


@pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning")
def test_memory_limit_can_be_set():
    problem, _ = nearest(indefinite(200))
    with pytest.raises(MemoryError, match="PADM on this model needs about"):
        solve(problem, "PADM", max_memory_gb=0.004)
    assert solve(problem, "PADM", max_memory_gb=0.1).status == "optimal"
    problem, _ = nearest(indefinite(200), lambda X: [Opaque(X[0, 1]) >= -9])
    with pytest.raises(MemoryError, match="fallback to SCS"):
        problem.solve(solver=cvxnear.PADM, max_memory_gb=0.02)


@pytest.mark.parametrize("call", [solve, cvxnear.explain])
def test_an_order_beyond_lapack_is_refused_at_once(call):
    n = 32_767
    X, H = cp.Variable((n, n), PSD=True), cp.Variable((n, n), hermitian=True)
    x = cp.Variable(n)
    for cost, constraints in [
        (cp.sum_squares(X), []),
        (cp.sum_squares(H), []),
        (cp.sum_squares(x), [cp.constraints.PSD(cp.diag(x))]),
        (cp.sum_squares(x) + cp.lambda_max(cp.diag(x)), []),
    ]:
        with pytest.raises(MemoryError, match="order 32,767.*32 bits"):
            call(cp.Problem(cp.Minimize(cost), constraints), max_memory_gb=1e9)


def test_the_largest_order_is_the_last_whose_workspace_fits():
    n = dense.LARGEST_ORDER
    assert 2 * n**2 + 6 * n + 1 < 2**31 <= 2 * (n + 1) ** 2 + 5 * (n + 1) + 1
    dense.require_order(n)
    with pytest.raises(MemoryError, match="32 bits"):
        dense.eigh(np.broadcast_to(1.0, (n + 1, n + 1)))


def test_a_one_call_function_refuses_a_huge_order_before_it_allocates():
    with pytest.raises(MemoryError, match="32,76"):
        cvxnear.nearest_correlation(np.broadcast_to(np.float32(1), (32_767, 32_767)))
