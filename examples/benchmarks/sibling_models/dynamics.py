"""Spectra, linear dynamics and structures."""

import cvxpy as cp
import numpy as np
from field_models.common import stable, wishart
from field_models.signals import snapshots

from .register import model


@model(6, 48)
def toeplitz_covariance(n, rng):
    Y, R = snapshots(np.arange(n), rng, 20), cp.Variable((n, n), hermitian=True)
    cons = [R >> 0, R[1:, 1:] == R[:-1, :-1]]
    return cp.Problem(cp.Minimize(cp.norm(R - Y @ Y.conj().T / 20, "fro")), cons)


@model(6, 40)
def positive_spectrum(n, rng):
    """The nearest autocorrelation of a moving average, as the diagonal sums of a PSD matrix."""
    y = np.convolve(rng.normal(size=4 * n), np.hanning(n), "same")
    r = np.array([y[k:] @ y[: y.size - k] for k in range(n)]) / (y @ y)
    Q = cp.Variable((n, n), PSD=True)
    sums = cp.hstack([cp.sum(cp.diag(Q, k)) for k in range(n)])
    return cp.Problem(cp.Minimize(cp.sum_squares(sums - r)))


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
