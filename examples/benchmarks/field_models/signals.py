"""Sensor arrays, spectra and linear dynamics."""

import cvxpy as cp
import numpy as np

from .common import cgauss, model, stable, wishart


def snapshots(at, rng, T=200):
    steer = np.exp(1j * np.pi * np.outer(at, np.sin(np.radians([-35, -10, 5, 28]))))
    return steer @ cgauss(rng, 4, T) + 0.3 * cgauss(rng, len(at), T)


@model([0, 1, 4, 6], [0, 1, 2, 11, 15, 18, 21, 23])
def coarray_toeplitz_nuclear(at, rng):
    Y, n = snapshots(at, rng), at[-1] + 1
    pick, R = np.eye(n)[at], cp.Variable((n, n), hermitian=True)
    cons = [cp.diag(R, k) == cp.mean(cp.diag(R, k)) for k in range(1 - n, n)] + [R >> 0]
    fit = cp.norm(pick @ R @ pick.T - Y @ Y.conj().T / Y.shape[1], p="fro")
    return cp.Problem(cp.Minimize(fit + 2.5e-3 * cp.normNuc(R)), cons)


@model(8, 64)
def atomic_norm_denoising(n, rng):
    y, Z = snapshots(np.arange(n), rng, 1)[:, 0], cp.Variable((n + 1, n + 1), hermitian=True)
    tau = 0.3 * (n * np.log(n)) ** 0.5
    cost = 0.5 * cp.sum_squares(Z[:n, n] - y) + tau / 2 * cp.real(cp.trace(Z[:n, :n]) / n + Z[n, n])
    return cp.Problem(cp.Minimize(cost), [Z >> 0, Z[1:n, 1:n] == Z[: n - 1, : n - 1]])


@model(3, 30)
def stationary_covariance(n, rng):
    A, S = stable(n, rng), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(S - A @ S @ A.T - 1e-4 * wishart(n, rng), "fro")))


@model(3, 25)
def online_lqr_projection(n, rng):
    M, W = (
        np.c_[stable(n, rng, 1.05), rng.normal(size=(n, n)) / n**0.5],
        np.diag(rng.uniform(0.05, 0.2, n)),
    )
    S = cp.Variable((2 * n, 2 * n), symmetric=True)
    cons = [S >> 0, cp.trace(S) <= 2 * n, S[:n, :n] == M @ S @ M.T + W]
    return cp.Problem(
        cp.Minimize(cp.norm(S - (wishart(2 * n, rng) - 0.3 * np.eye(2 * n)), "fro")), cons
    )


@model(4, 60)
def nearest_monotone_matrix(n, rng):
    X, target = cp.Variable((n, n)), cp.Parameter((n, n), value=rng.random((n, n)))
    return cp.Problem(cp.Minimize(cp.norm(X - target, "fro")), [X + X.T >> 0])
