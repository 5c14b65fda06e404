"""Covariances, correlations and graphs."""

import itertools

import cvxpy as cp
import numpy as np
from field_models.common import distances, herm, pairwise_cov, returns, wishart

from .register import model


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


@model(5, 30)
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


@model(3, 12)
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


@model(6, 40)
def laplacian_gaussian_field(n, rng):
    """The combinatorial graph Laplacian of greatest likelihood, through log_det(L + 11'/n)."""
    D = distances(rng.random((n, 2)))
    W = (np.exp(-4 * D**2) * (D < 0.35) + 0.01) * (1 - np.eye(n))
    J = np.ones((n, n)) / n
    S = (np.eye(n) - J) @ sample_cov(np.diag(W.sum(1)) - W + J, 30 * n, rng) @ (np.eye(n) - J)
    L = cp.Variable((n, n), symmetric=True)
    cons = [cp.sum(L, axis=1) == 0, cp.multiply(1 - np.eye(n), L) <= 0]
    return cp.Problem(cp.Minimize(cp.trace(L @ (S + 0.01 * np.eye(n))) - cp.log_det(L + J)), cons)


@model(8, 100)
def sparse_covariance_threshold(n, rng):
    """Positive definite soft thresholding of a sample covariance, with l1 off the diagonal."""
    truth = np.maximum(1 - np.abs(np.subtract.outer(range(n), range(n))) / 10, 0)
    S, X = (
        np.cov(np.linalg.cholesky(truth) @ rng.normal(size=(n, n // 2))),
        cp.Variable((n, n), symmetric=True),
    )
    cost = 0.5 * cp.sum_squares(X - S) + 0.1 * cp.norm1(cp.multiply(1 - np.eye(n), X))
    return cp.Problem(cp.Minimize(cost), [X - 1e-3 * np.eye(n) >> 0])


@model(8, 80)
def correlation_confidence_weights(n, rng):
    """The nearest correlation matrix with a confidence weight on each entry and bounded
    correlations.
    """
    C = np.clip(np.corrcoef(returns(n, 250, rng).T) + 0.25 * herm(rng.normal(size=(n, n))), -1, 1)
    np.fill_diagonal(C, 1)
    history = rng.uniform(0.1, 1, n)
    H, X = np.minimum.outer(history, history), cp.Variable((n, n), PSD=True)
    cons = [cp.diag(X) == np.ones(n), X >= -0.3, X <= 1]
    return cp.Problem(cp.Minimize(cp.norm(cp.multiply(H, X - C), "fro")), cons)


@model(8, 60)
def huber_correlation_repair(n, rng):
    """A correlation matrix fitted in the Huber loss to pairwise estimates with some wrong signs."""
    C = pairwise_cov(n, rng)
    flip = np.triu(rng.random((n, n)) < 0.05, 1)
    C = np.clip(C / np.sqrt(np.outer(np.diag(C), np.diag(C))), -1, 1) * np.where(
        flip | flip.T, -1, 1
    )
    X = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(X - C, 0.05))), [X >> 0, cp.diag(X) == 1])


@model(4, 20)
def variance_components(n, rng):
    """Genetic and environmental covariances of n traits by moment matching across degrees of
    kinship.
    """
    G, E = 0.5 * wishart(n, rng, max(1, n // 4)), 0.5 * wishart(n, rng)
    Vg, Ve, cost = cp.Variable((n, n), PSD=True), cp.Variable((n, n), PSD=True), 0
    for kin, own, pairs in (
        (1, 1, 1000),
        (1, 0, 100),
        (0.5, 0, 400),
        (0.25, 0, 300),
        (0.125, 0, 200),
    ):
        moment = kin * G + own * E + herm(rng.normal(size=(n, n))) / pairs**0.5
        cost += pairs / 1000 * cp.square(cp.norm(moment - kin * Vg - own * Ve, "fro"))
    return cp.Problem(cp.Minimize(cost))


@model(6, 30)
def latent_glasso_off_diagonal(n, rng):
    """A precision matrix as sparse minus low rank, for hidden common factors."""
    C = np.corrcoef(returns(n, 10 * n, rng, 2).T)
    S, L = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
    penalty = 0.05 * cp.sum(cp.abs(cp.multiply(1 - np.eye(n), S))) + 0.15 * cp.trace(L)
    return cp.Problem(cp.Minimize(-cp.log_det(S - L) + cp.trace(C @ (S - L)) + penalty))


@model(8, 50)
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


@model(8, 100)
def correlation_weighted(n, rng):
    """The nearest correlation matrix to a pairwise estimate, each entry weighted by its overlap."""
    R = returns(n, 120, rng)
    start = rng.integers(0, 112, n)
    both = np.maximum.outer(start, start)
    C = np.zeros((n, n))
    for s in np.unique(start):
        C[both == s] = np.corrcoef(R[s:].T)[both == s]
    k = rng.permutation(n)[:3]  # three expert overrides that cannot all hold
    C[k, np.roll(k, 1)] = C[np.roll(k, 1), k] = 0.8, 0.8, -0.3
    H, X = np.sqrt(1 - both / 120), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(cp.multiply(H, X - C), "fro")), [cp.diag(X) == 1])


@model(8, 80)
def sparse_covariance_lasso(n, rng):
    """Positive definite soft thresholding of a sample covariance with fewer samples than
    variables.
    """
    truth = np.maximum(1 - np.abs(np.subtract.outer(range(n), range(n))) / 10, 0)
    S = np.cov(np.linalg.cholesky(truth) @ rng.normal(size=(n, 5 * n // 8)))
    X = cp.Variable((n, n), symmetric=True)
    cost = 0.5 * cp.square(cp.norm(X - S, "fro")) + 0.15 * cp.sum(cp.abs(X - cp.diag(cp.diag(X))))
    return cp.Problem(cp.Minimize(cost), [X - 1e-3 * np.eye(n) >> 0])


@model(8, 60)
def covariance_condition_bound(n, rng):
    """The nearest covariance whose condition number is at most 20."""
    S = np.cov(returns(n, n + 2, rng).T)
    X, low = cp.Variable((n, n), symmetric=True), cp.Variable(nonneg=True)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X - S)), [X >> low * np.eye(n), X << 20 * low * np.eye(n)]
    )


@model(6, 50)
def correlation_huber(n, rng):
    """A correlation matrix from rank correlations with some wrong entries, under a Huber loss."""
    ranks = returns(n, 3 * n, rng).argsort(0).argsort(0)
    C = 2 * np.sin(np.pi / 6 * np.corrcoef(ranks.T))
    wrong = np.triu(rng.random((n, n)) < max(0.05, 1.5 / n), 1)
    C = np.where(wrong | wrong.T, -C, C)
    X = cp.Variable((n, n), symmetric=True)
    cons = [X >> 0, cp.diag(X) == np.ones(n), X <= 1, X >= -1]
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(X - C, 0.05))), cons)
