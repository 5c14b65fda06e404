"""Sensor arrays and spectra."""

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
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


@model(8, 32)
def gridless_spice(n, rng):
    Y = snapshots(np.arange(n), rng, 3)
    u = cp.Variable(n, complex=True)
    W = cp.Variable((3, 3), hermitian=True)
    X = cp.Variable((n, 3), complex=True)
    T = cp.Variable((n, n), hermitian=True)
    cons = [cp.bmat([[W, X.H], [X, T]]) >> 0] + [
        T[i, i + k] == u[k] for k in range(n) for i in range(n - k)
    ]
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X - Y) + 2 * cp.real(cp.trace(W) + cp.trace(T))), cons
    )


@model(6, 40)
def toeplitz_from_basis(n, rng):
    x = np.convolve(rng.normal(size=3 * n), np.ones(5), "same")
    r = np.array([x[k:] @ x[: x.size - k] / (x.size - k) for k in range(n)])
    t = cp.Variable(n)
    T = sum(t[k] * sl.toeplitz(np.eye(n)[k]) for k in range(n))
    return cp.Problem(cp.Minimize(cp.norm(T - sl.toeplitz(r), "fro")), [T >> 0])


@model(6, 48)
def cross_spectral_denoising(n, rng):
    Y = snapshots(np.arange(n), rng, 300)
    R = Y @ Y.conj().T / 300
    d = cp.Variable(n)
    L = cp.Variable((n, n), hermitian=True)
    return cp.Problem(
        cp.Minimize(cp.norm(R - L - cp.diag(d), "fro") + 0.05 * cp.real(cp.trace(L))),
        [L >> 0, d >= 0],
    )
