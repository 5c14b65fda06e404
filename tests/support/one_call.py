"""Arguments for the one-call functions, and the answers of SCS to compare with."""

import cvxpy as cp
import numpy as np

N = 6


def reference(C, H=1.0, extra=lambda X: [], diagonal=1.0):
    X = cp.Variable(C.shape, PSD=True)
    kept = [] if diagonal is None else [cp.diag(X) == diagonal]
    problem = cp.Problem(cp.Minimize(cp.norm(cp.multiply(H, X - C), "fro")), kept + extra(X))
    problem.solve(solver=cp.SCS, eps=1e-10)
    assert problem.status == cp.OPTIMAL
    return X.value


def close(a, b, tolerance=1e-5):
    np.testing.assert_allclose(a, b, rtol=0, atol=tolerance)


def pair(i, j, value, rest):
    table = np.full((N, N), rest)
    table[i, j] = value
    return table


W = np.linspace(0.2, 5, N)
H = np.random.default_rng(1).uniform(0.2, 3, (N, N))
