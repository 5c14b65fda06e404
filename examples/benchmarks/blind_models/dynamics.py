"""Linear dynamics."""

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
from field_models.common import stable, wishart

from .register import model


@model(4, 30)
def stable_dmd(n, rng):
    """A linear model fitted to snapshots, kept contractive by a Schur-complement LMI."""
    truth, x = stable(n, rng, 0.98), [rng.normal(size=n)]
    for _ in range(8 * n):
        x.append(truth @ x[-1] + 0.1 * rng.normal(size=n))
    X, A = np.array(x).T, cp.Variable((n, n))
    lmi = cp.bmat([[0.99 * np.eye(n), A.T], [A, 0.99 * np.eye(n)]])
    return cp.Problem(cp.Minimize(cp.norm(X[:, 1:] - A @ X[:, :-1], "fro")), [lmi >> 0])


@model(6, 15)
def inverse_lqr_kalman(n, rng):
    """Policy fitting with a Kalman constraint: the costs under which a noisy gain is nearest to
    optimal.
    """
    m = max(1, n // 3)
    A, B = stable(n, rng, 1.0), rng.normal(size=(n, m))
    S = sl.solve_discrete_are(A, B, wishart(n, rng), np.eye(m))
    K = -np.linalg.solve(np.eye(m) + B.T @ S @ B, B.T @ S @ A) + 0.2 * rng.normal(size=(m, n))
    P, Q, R = (
        cp.Variable((n, n), PSD=True),
        cp.Variable((n, n), PSD=True),
        cp.Variable((m, m), PSD=True),
    )
    miss = cp.vstack([Q + A.T @ P @ (A + B @ K) - P, R @ K + B.T @ P @ (A + B @ K)])
    return cp.Problem(cp.Minimize(cp.sum_squares(miss)), [R >> np.eye(m), Q >> 0.1 * np.eye(n)])


@model(4, 30)
def stable_koopman_fit(n, rng):
    """A least-squares linear model with inputs, made a contraction by a Schur-complement LMI."""
    m, T = max(1, n // 6), 10 * n
    A0, B0, U, X = (
        stable(n, rng, 0.98),
        rng.normal(size=(n, m)),
        rng.normal(size=(m, T)),
        np.zeros((n, T + 1)),
    )
    for t in range(T):
        X[:, t + 1] = A0 @ X[:, t] + 0.3 * np.tanh(B0 @ U[:, t]) + 0.1 * rng.normal(size=n)
    A, B = cp.Variable((n, n)), cp.Variable((n, m))
    lmi = cp.bmat([[0.99 * np.eye(n), A.T], [A, 0.99 * np.eye(n)]])
    return cp.Problem(cp.Minimize(cp.norm(X[:, 1:] - A @ X[:, :-1] - B @ U, "fro")), [lmi >> 0])


@model(6, 15)
def inverse_lqr_split_residuals(n, rng):
    """Cost matrices that best explain an observed feedback gain: the residual of the Riccati
    conditions.
    """
    m = max(1, n // 3)
    A, B = stable(n, rng, 1.0), rng.normal(size=(n, m))
    P0 = sl.solve_discrete_are(A, B, wishart(n, rng), np.eye(m))
    K = -np.linalg.solve(np.eye(m) + B.T @ P0 @ B, B.T @ P0 @ A) + 0.1 * rng.normal(size=(m, n))
    P, Q, R = (
        cp.Variable((n, n), PSD=True),
        cp.Variable((n, n), PSD=True),
        cp.Variable((m, m), PSD=True),
    )
    closed = A + B @ K
    cost = cp.sum_squares(Q + A.T @ P @ closed - P) + cp.sum_squares(R @ K + B.T @ P @ closed)
    return cp.Problem(cp.Minimize(cost), [Q >> np.eye(n), R >> np.eye(m)])
