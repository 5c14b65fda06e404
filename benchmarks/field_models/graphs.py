"""Graph Laplacians and sparse precision matrices."""

import itertools

import cvxpy as cp
import numpy as np

from .common import correlations, distances, returns
from .registry import BLIND, LESS_TUNED, TUNED, model


def graph_signals(n, rng):
    W = np.exp(-2 * distances(rng.random((n, 2))) ** 2) * (1 - np.eye(n))
    W *= W > 0.75
    w, V = np.linalg.eigh(np.diag(W.sum(1)) - W)
    return V @ (
        np.where(w > 1e-9, w, np.inf)[:, None] ** -0.5 * rng.normal(size=(n, 100))
    ) + 0.1 * rng.normal(size=(n, 100))


def sparse_precision(n, rng):
    W = np.triu(
        rng.uniform(0.3, 0.8, (n, n)) * rng.choice([-1, 1], (n, n)) * (rng.random((n, n)) < 3 / n),
        1,
    )
    W = W + W.T
    return W + (0.4 - np.linalg.eigvalsh(W)[0]) * np.eye(n)


def sample_cov(precision, T, rng):
    Y = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=(len(precision), T)))
    return Y @ Y.T / T


@model(8, 50, TUNED)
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


@model(6, 40, TUNED)
def graphical_lasso(n, rng):
    S, X = np.corrcoef(returns(n, 5 * n, rng).T), cp.Variable((n, n), PSD=True)
    return cp.Problem(
        cp.Minimize(cp.trace(S @ X) - cp.log_det(X) + 0.1 * (cp.norm1(X) - cp.sum(cp.diag(X))))
    )


@model(6, 30, TUNED)
def max_det_completion(n, rng):
    S, X = np.corrcoef(returns(n, 5 * n, rng).T), cp.Variable((n, n), PSD=True)
    band = (np.abs(np.subtract.outer(range(n), range(n))) <= 3).astype(float)
    return cp.Problem(cp.Maximize(cp.log_det(X)), [cp.multiply(band, X) == band * S])


@model(6, 30, LESS_TUNED)
def latent_graphical_lasso(n, rng):
    S, L = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
    fit = cp.trace(correlations(n, rng, 5 * n) @ (S - L)) - cp.log_det(S - L)
    return cp.Problem(cp.Minimize(fit + 0.05 * cp.sum(cp.abs(S)) + 0.2 * cp.trace(L)))


@model(8, 40, LESS_TUNED)
def laplacian_connected(n, rng):
    Y, L = graph_signals(n, rng), cp.Variable((n, n), symmetric=True)
    cons = [cp.sum(L, axis=1) == 0, cp.upper_tri(L) <= 0, cp.trace(L) == n]
    cons.append(L >> 0.2 * (np.eye(n) - 1 / n))
    return cp.Problem(cp.Minimize(cp.trace(Y @ Y.T @ L) / 100 + cp.sum_squares(L)), cons)


@model(8, 30, LESS_TUNED)
def laplacian_from_templates(n, rng):
    Y = graph_signals(n, rng)
    V = np.linalg.eigh(np.cov(Y))[1]
    L, lam = cp.Variable((n, n), symmetric=True), cp.Variable(n)
    return cp.Problem(
        cp.Minimize(cp.norm(L - V @ cp.diag(lam) @ V.T, "fro")),
        [L >> 0, L @ np.ones(n) == 0, cp.multiply(1 - np.eye(n), L) <= 0, cp.trace(L) == n],
    )


@model(8, 30, LESS_TUNED)
def laplacian_logdet(n, rng):
    S = np.cov(graph_signals(n, rng))
    L = cp.Variable((n, n), symmetric=True)
    return cp.Problem(
        cp.Minimize(cp.trace(S @ L) - cp.log_det(L + np.ones((n, n)) / n)),
        [cp.sum(L, axis=1) == 0, L - cp.diag(cp.diag(L)) <= 0],
    )


@model(4, 16, LESS_TUNED)
def time_varying_glasso(n, rng):
    Ts = [cp.Variable((n, n), PSD=True) for _ in range(5)]
    cost = sum(
        cp.trace(np.cov(returns(n, 40, rng).T) @ T) - cp.log_det(T) + 0.05 * cp.norm1(T) for T in Ts
    ) + 0.3 * sum(cp.norm(a - b, "fro") for a, b in itertools.pairwise(Ts))
    return cp.Problem(cp.Minimize(cost))


@model(6, 40, LESS_TUNED)
def precision_dtrace_loss(n, rng):
    """A sparse precision matrix by the quadratic D-trace loss with an l1 penalty."""
    root, T = np.linalg.cholesky(correlations(n, rng, 3 * n)).T, cp.Variable((n, n), symmetric=True)
    cost = 0.5 * cp.sum_squares(root @ T) - cp.trace(T) + 0.1 * cp.norm(cp.upper_tri(T), 1)
    return cp.Problem(cp.Minimize(cost), [T >> 0.1 * np.eye(n)])


@model(8, 50, LESS_TUNED)
def reweight_for_fast_consensus(n, rng):
    """The least change of Metropolis weights, in l1 and l2, that widens the spectral gap by a
    fifth.
    """
    D = distances(rng.random((n, 2)))
    linked = np.triu(1.2 * (np.log(n) / n / 2) ** 0.5 > D, 1)
    for k in range(1, n):  # keep it connected
        linked[D[k, :k].argmin(), k] = True
    i, j = np.nonzero(linked)
    B = (np.eye(n)[i] - np.eye(n)[j]).T
    degree = np.abs(B).sum(1)
    w0 = 1 / (1 + np.maximum(degree[i], degree[j]))
    rate = 1 - 1.2 * np.linalg.eigvalsh(B * w0 @ B.T)[1]
    w = cp.Variable(len(w0), nonneg=True)
    W = np.eye(n) - B @ cp.diag(w) @ B.T - np.ones((n, n)) / n
    cost = cp.sum_squares(w - w0) + 0.05 * cp.norm1(w - w0)
    return cp.Problem(cp.Minimize(cost), [W << rate * np.eye(n), W >> -rate * np.eye(n)])


@model(5, 30, BLIND)
def latent_glasso_two_factors(n, rng):
    """A precision matrix that is sparse minus low rank, from the observed part of a
    Gaussian graph.
    """
    C = np.corrcoef(returns(n, 10 * n, rng, 2).T)
    S, L = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
    cost = (
        -cp.log_det(S - L) + cp.trace(C @ (S - L)) + 0.05 * cp.sum(cp.abs(S)) + 0.15 * cp.trace(L)
    )
    return cp.Problem(cp.Minimize(cost))


@model(3, 12, BLIND)
def time_varying_graphical_lasso(n, rng):
    """A precision matrix for each of four windows, sparse and fused in l1 to its neighbour."""
    before, after = sparse_precision(n, rng), sparse_precision(n, rng)
    covs = [sample_cov(K, 10 * n, rng) for K in (before, before, after, after)]
    thetas, off = [cp.Variable((n, n), PSD=True) for _ in covs], 1 - np.eye(n)
    gain = 0
    for S, X in zip(covs, thetas, strict=True):
        gain += cp.log_det(X) - cp.trace(S @ X) - 0.05 * cp.sum(cp.abs(cp.multiply(off, X)))
    for X, Z in itertools.pairwise(thetas):
        gain -= 0.05 * cp.sum(cp.abs(Z - X))
    return cp.Problem(cp.Maximize(gain))


@model(6, 40, BLIND)
def laplacian_gaussian_field(n, rng):
    """The combinatorial graph Laplacian of greatest likelihood, through log_det(L + 11'/n)."""
    D = distances(rng.random((n, 2)))
    W = (np.exp(-4 * D**2) * (D < 0.35) + 0.01) * (1 - np.eye(n))
    J = np.ones((n, n)) / n
    S = (np.eye(n) - J) @ sample_cov(np.diag(W.sum(1)) - W + J, 30 * n, rng) @ (np.eye(n) - J)
    L = cp.Variable((n, n), symmetric=True)
    cons = [cp.sum(L, axis=1) == 0, cp.multiply(1 - np.eye(n), L) <= 0]
    return cp.Problem(cp.Minimize(cp.trace(L @ (S + 0.01 * np.eye(n))) - cp.log_det(L + J)), cons)


@model(6, 30, BLIND)
def latent_glasso_off_diagonal(n, rng):
    """A precision matrix as sparse minus low rank, for hidden common factors."""
    C = np.corrcoef(returns(n, 10 * n, rng, 2).T)
    S, L = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
    penalty = 0.05 * cp.sum(cp.abs(cp.multiply(1 - np.eye(n), S))) + 0.15 * cp.trace(L)
    return cp.Problem(cp.Minimize(-cp.log_det(S - L) + cp.trace(C @ (S - L)) + penalty))


@model(8, 50, BLIND)
def laplacian_connectivity_floor(n, rng):
    """The least change in a clustered graph's edge weights that doubles its algebraic
    connectivity.
    """
    side = np.arange(n) % 2
    edges = [
        (i, j)
        for i, j in itertools.combinations(range(n), 2)
        if j == i + 2 or j == 1 or rng.random() < (0.3 if side[i] == side[j] else 0.03)
    ]
    E = np.array([np.eye(n)[i] - np.eye(n)[j] for i, j in edges]).T
    w0, w = rng.uniform(0.2, 1, len(edges)), cp.Variable(len(edges), nonneg=True)
    floor = 2 * np.linalg.eigvalsh((E * w0) @ E.T)[1]
    cons = [
        E @ cp.diag(w) @ E.T >> floor * (np.eye(n) - np.ones((n, n)) / n),
        cp.sum(w) <= 1.1 * w0.sum(),
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(w - w0)), cons)
