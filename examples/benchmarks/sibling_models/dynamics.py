"""Linear dynamics and structures."""

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
from field_models.common import stable, wishart

from .register import model


@model(3, 20)
def stable_dynamics(n, rng):
    """Least squares for a contraction."""
    X, A = rng.normal(size=(n, 10 * n)) * rng.uniform(0.3, 3, (n, 1)), cp.Variable((n, n))
    Y = stable(n, rng) @ X + 0.3 * rng.normal(size=X.shape)
    cone = cp.bmat([[np.eye(n), A], [A.T, np.eye(n)]]) >> 0
    return cp.Problem(cp.Minimize(cp.norm(A @ X - Y, "fro")), [cone])


@model(4, 16)
def passive_output(n, rng):
    """The nearest output matrix that makes a system passive."""
    A, B = stable(n, rng) - 1.2 * np.eye(n), rng.normal(size=(n, 2))
    P, C = cp.Variable((n, n), PSD=True), cp.Variable((2, n))
    cone = cp.bmat([[A.T @ P + P @ A, P @ B - C.T], [B.T @ P - C, -0.2 * np.eye(2)]]) << 0
    return cp.Problem(cp.Minimize(cp.norm(C - rng.normal(size=(2, n)), "fro")), [cone])


@model(3, 12)
def noise_covariances(n, rng):
    """Those of the state and of the sensors, from the outputs' autocovariances."""
    A, C, p = stable(n, rng, 0.8), rng.normal(size=(n // 2 + 1, n)), n // 2 + 1
    x, noise, outputs = np.zeros(n), rng.normal(size=(n, 2)), []
    for _ in range(2000):
        x = A @ x + noise @ rng.normal(size=2)
        outputs.append(C @ x + 0.3 * rng.normal(size=p))
    Y, P = np.array(outputs), cp.Variable((n, n), symmetric=True)
    Q, R = cp.Variable((n, n), PSD=True), cp.Variable((p, p), PSD=True)
    cost = cp.sum_squares(C @ P @ C.T + R - Y.T @ Y / len(Y))
    for k in range(1, 8):
        seen = Y[k:].T @ Y[:-k] / len(Y)
        cost += cp.sum_squares(C @ np.linalg.matrix_power(A, k) @ P @ C.T - seen)
    return cp.Problem(cp.Minimize(cost + 0.1 * cp.trace(Q)), [P == A @ P @ A.T + Q])


@model(6, 60)
def stiffness_update(n, rng):
    """The nearest stiffness matrix that has the measured modes."""
    chain = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    values, modes = np.linalg.eigh(chain + 0.3 * wishart(n, rng, 3))
    K, k = cp.Variable((n, n), symmetric=True), n // 10 + 1
    cons = [K >> 0, K @ modes[:, :k] == modes[:, :k] * values[:k]]
    return cp.Problem(cp.Minimize(cp.norm(K - chain + 0.05 * np.eye(n), "fro")), cons)


@model(3, 14)
def inverse_lqr(n, rng):
    m = n // 3 + 1
    A, B = stable(n, rng, 1.05), rng.normal(size=(n, m))
    P0 = sl.solve_discrete_are(A, B, wishart(n, rng), np.eye(m))
    K = -np.linalg.solve(np.eye(m) + B.T @ P0 @ B, B.T @ P0 @ A) + 0.02 * rng.normal(size=(m, n))
    P, Q, R = (
        cp.Variable((n, n), PSD=True),
        cp.Variable((n, n), PSD=True),
        cp.Variable((m, m), PSD=True),
    )
    M = cp.vstack([Q + A.T @ P @ (A + B @ K) - P, R @ K + B.T @ P @ (A + B @ K)])
    return cp.Problem(cp.Minimize(cp.sum_squares(M)), [R >> np.eye(m)])


@model(3, 20)
def dissipative_hamiltonian(n, rng):
    A = rng.normal(size=(n, n)) / n**0.5 - 0.5 * np.eye(n)
    Q = wishart(n, rng)
    J, R = cp.Variable((n, n)), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(A - (J - R) @ Q, "fro")), [J == -J.T])


@model(4, 24)
def covariance_completion_flow(n, rng):
    A = stable(n, rng) - 1.2 * np.eye(n)
    b = rng.normal(size=(n, 2))
    S = sl.solve_continuous_lyapunov(A, -b @ b.T - 0.05 * np.eye(n))
    E = np.abs(np.subtract.outer(range(n), range(n))) < 2
    X, Z = cp.Variable((n, n), PSD=True), cp.Variable((n, n), symmetric=True)
    return cp.Problem(
        cp.Minimize(-cp.log_det(X) + 2 * cp.normNuc(Z)),
        [A @ X + X @ A.T + Z == 0, cp.multiply(E, X) == E * S],
    )


@model(4, 40)
def psd_procrustes(n, rng):
    X = rng.normal(size=(n, 2 * n)) * np.logspace(0, -2, n)[:, None]
    Y = wishart(n, rng, n // 2) @ X + 0.05 * rng.normal(size=X.shape)
    K = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(K @ X - Y, "fro")))


@model(4, 24)
def mass_and_stiffness(n, rng):
    K0, M0 = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.diag(rng.uniform(1, 2, n))
    w, V = sl.eigh(K0 + 0.1 * wishart(n, rng, 2), M0)
    k = n // 6 + 1
    V = V[:, :k] + 0.005 * rng.normal(size=(n, k))
    K, M = cp.Variable((n, n), PSD=True), cp.Variable((n, n), PSD=True)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(K - K0) + cp.sum_squares(M - M0)),
        [M @ V @ np.diag(w[:k]) == K @ V],
    )
