"""The estimate of the memory that a conic solver needs."""

import sys

import cvxpy as cp
import numpy as np
import pytest

from cvxnear.expressions.footprint import conic_bytes

from support.processes import run_python

MEASURE = """
import re, cvxpy as cp, numpy as np
from cvxnear.expressions.footprint import conic_bytes

def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])

n = {n}
C, M = np.random.default_rng(0).normal(size=(2, n, n))
X = cp.Variable((n, n), PSD=True)
problem = cp.Problem(cp.Minimize(cp.sum_squares({fit} - C)), [cp.diag(X) == 1])
before = peak()
problem.solve("{solver}", {limit}=3)
print(conic_bytes(problem, "{solver}") / (peak() - before))
"""


def fit(n, residual=lambda X: X):
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(residual(X) - np.eye(n))), [cp.diag(X) == 1])


def growth(solver, residual=lambda X: X):
    """The exponent of n in the estimate."""
    small, large = (conic_bytes(fit(n, residual), solver) for n in (300, 600))
    return np.log2(large / small)


def dense(X):
    return np.ones(X.shape)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(
    "n, residual, solver, limit",
    [(25, "M @ X @ M.T", "SCS", "max_iters"), (45, "X", "CLARABEL", "max_iter")],
)
def test_estimate_is_within_a_factor_of_two_of_the_peak(n, residual, solver, limit):
    script = MEASURE.format(n=n, fit=residual, solver=solver, limit=limit)
    run = run_python(script)
    assert 0.5 < float(run.stdout) < 2


@pytest.mark.parametrize(
    "solver, residual, exponent",
    [
        (cp.SCS, lambda X: X, 2),
        (cp.SCS, lambda X: np.eye(X.shape[0]) @ X @ cp.diag(np.ones(X.shape[0])).T, 2),
        (cp.SCS, lambda X: dense(X) @ X, 3),
        (cp.SCS, lambda X: dense(X) @ X @ dense(X), 4),
        (cp.SCS, lambda X: cp.diag(cp.diag(dense(X) @ X @ dense(X))), 4),
        (cp.CLARABEL, lambda X: X, 4),
    ],
)
def test_growth_with_n(solver, residual, exponent):
    assert growth(solver, residual) == pytest.approx(exponent, abs=0.1)


def test_estimate_covers_compilation_at_large_n():
    assert 2.9e9 < conic_bytes(fit(2000), cp.SCS) < 20e9


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_shared_subexpressions_are_counted_once():
    x = cp.Variable(2)
    expr = x
    for _ in range(12):
        expr = cp.hstack([expr, expr])[:2]
    assert conic_bytes(cp.Problem(cp.Minimize(0), [expr <= 1]), cp.SCS) < 1e6
