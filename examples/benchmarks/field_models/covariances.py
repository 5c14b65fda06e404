"""Graphs, covariances and correlations."""

import cvxpy as cp
import numpy as np

from .common import distances, model, pairwise_cov, returns


def graph_signals(n, rng):
    W = np.exp(-2 * distances(rng.random((n, 2))) ** 2) * (1 - np.eye(n))
    W *= W > 0.75
    w, V = np.linalg.eigh(np.diag(W.sum(1)) - W)
    return V @ (
        np.where(w > 1e-9, w, np.inf)[:, None] ** -0.5 * rng.normal(size=(n, 100))
    ) + 0.1 * rng.normal(size=(n, 100))


@model(8, 50)
def laplacian_smooth(n, rng):
    """No cone at all: a QP in a symmetric matrix."""
    Y, L = graph_signals(n, rng), cp.Variable((n, n), symmetric=True)
    cons = [
        L @ np.ones(n) == 0,
        cp.diag(L) >= 0,
        L - cp.diag(cp.diag(L)) <= 0,
        cp.sum(cp.diag(L)) == n,
    ]
    return cp.Problem(cp.Minimize(cp.trace(Y.T @ L @ Y) + 1e-2 * cp.sum_squares(L)), cons)


@model(6, 40)
def graphical_lasso(n, rng):
    S, X = np.corrcoef(returns(n, 5 * n, rng).T), cp.Variable((n, n), PSD=True)
    return cp.Problem(
        cp.Minimize(cp.trace(S @ X) - cp.log_det(X) + 0.1 * (cp.norm1(X) - cp.sum(cp.diag(X))))
    )


@model(6, 30)
def max_det_completion(n, rng):
    S, X = np.corrcoef(returns(n, 5 * n, rng).T), cp.Variable((n, n), PSD=True)
    band = (np.abs(np.subtract.outer(range(n), range(n))) <= 3).astype(float)
    return cp.Problem(cp.Maximize(cp.log_det(X)), [cp.multiply(band, X) == band * S])


@model(8, 100)
def factor_covariance(n, rng):
    S = np.cov((returns(n, 500, rng) * rng.uniform(0.005, 0.03, n)).T)
    L, d = cp.Variable((n, n), PSD=True), cp.Variable(n, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(S - L - cp.diag(d)) + 3e-4 * cp.trace(L)))


@model(8, 150)
def nearest_psd_pairwise(n, rng):
    X = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Minimize(cp.norm(pairwise_cov(n, rng) - X, "fro")), [X >> 0])


@model(8, 150)
def nearest_psd_fixed_variances(n, rng):
    C, X = pairwise_cov(n, rng), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == np.diag(C)])


@model(6, 50)
def nonnegative_covariance_loop(n, rng):
    Y = returns(n, n, rng) * np.where(rng.random(n) < 0.2, -1, 1)
    X = cp.Variable((n, n), symmetric=True)
    cons = [X >> 0] + [X[i, j] >= 0 for i in range(n) for j in range(n)]
    return cp.Problem(cp.Minimize(cp.norm(X - Y.T @ Y / (n - 1), "fro")), cons)


@model(8, 100)
def correlation_stress(n, rng):
    C, k, X = np.corrcoef(returns(n, 250, rng).T), n // 4, cp.Variable((n, n), symmetric=True)
    C[:k, :k] = 0.9 + 0.1 * np.eye(k)
    cons = [X >> 0, X[:k, :k] == C[:k, :k]] + [X[i, i] == 1 for i in range(n)]
    return cp.Problem(cp.Minimize(cp.norm(X - C, "fro")), cons)


@model(8, 40)
def cocolasso_max_norm(n, rng):
    C, X = pairwise_cov(n, rng), cp.Variable((n, n), symmetric=True)
    C = C / np.sqrt(np.outer(np.diag(C), np.diag(C)))
    return cp.Problem(cp.Minimize(cp.max(cp.abs(X - C))), [X >> 1e-4 * np.eye(n)])
