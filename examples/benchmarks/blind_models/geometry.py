"""Distances and kernels."""

import cvxpy as cp
import numpy as np
from field_models.common import distances, herm

from .register import model


@model(8, 40)
def robust_euclidean_embedding(n, rng):
    """A centred Gram matrix whose squared distances fit corrupted dissimilarities in l1."""
    D = distances(rng.normal(size=(n, 3))) ** 2 * rng.lognormal(0, 0.05, (n, n))
    D = np.triu(D + 8 * rng.random((n, n)) * (rng.random((n, n)) < 0.08), 1)
    G = cp.Variable((n, n), PSD=True)
    g = cp.reshape(cp.diag(G), (n, 1), order="F") @ np.ones((1, n))
    return cp.Problem(
        cp.Minimize(cp.sum(cp.abs(g + g.T - 2 * G - (D + D.T)))), [cp.sum(G, axis=0) == 0]
    )


@model(8, 80)
def noisy_kernel_completion(n, rng):
    """A shot-noisy fidelity kernel with missing entries, completed to a PSD matrix with unit
    diagonal.
    """
    K = np.exp(-0.4 * distances(rng.normal(size=(n, 3)) * min(1, (n / 80) ** 0.5)) ** 2)
    K = np.triu(rng.binomial(100, K) / 100, 1)
    seen = np.triu(rng.random((n, n)) < 0.8, 1).astype(float)
    X = cp.Variable((n, n), symmetric=True)
    cost = cp.sum_squares(cp.multiply(seen + seen.T, X - K - K.T))
    return cp.Problem(cp.Minimize(cost), [X >> 0, cp.diag(X) == 1])


@model(4, 13)
def metric_logdet_additive_slack(d, rng):
    """Information-theoretic metric learning: LogDet divergence from a prior, with slack on labelled
    pairs.
    """
    label = rng.integers(3, size=150)
    P = rng.normal(size=(3, d))[label] + rng.normal(size=(150, d)) * rng.uniform(0.5, 1.5, d)
    prior = np.cov(P.T)
    lo, hi = np.percentile(distances(P @ np.linalg.cholesky(np.linalg.inv(prior))) ** 2, [20, 80])
    M, slack, cons = cp.Variable((d, d), PSD=True), cp.Variable(8 * d, nonneg=True), []
    for k in range(8 * d):
        i, j = rng.choice(150, 2, replace=False)
        gap = cp.quad_form(P[i] - P[j], M)
        cons.append(gap <= lo + slack[k] if label[i] == label[j] else gap >= hi - slack[k])
    return cp.Problem(cp.Minimize(cp.trace(M @ prior) - cp.log_det(M) + 0.05 * cp.sum(slack)), cons)


@model(8, 30)
def nearest_edm_schoenberg(n, rng):
    """The nearest Euclidean distance matrix: hollow, and negative semidefinite once centred."""
    raw = (distances(rng.normal(size=(n, 3))) * (1 + 0.1 * herm(rng.normal(size=(n, n))))) ** 2
    D, J = cp.Variable((n, n), symmetric=True), np.eye(n) - np.ones((n, n)) / n
    return cp.Problem(
        cp.Minimize(cp.norm(D - raw, "fro")), [cp.diag(D) == 0, -0.5 * J @ D @ J >> 0]
    )


@model(8, 40)
def regularized_kernel_estimation(n, rng):
    """A centred kernel from noisy dissimilarities between neighbours, l1 loss and a trace
    penalty.
    """
    D = distances(rng.normal(size=(n, 3)) + 2 * rng.normal(size=(3, 3))[rng.integers(3, size=n)])
    near = np.argsort(D, axis=1)[:, 1 : 4 + n // 5]
    pairs = sorted({(min(i, j), max(i, j)) for i in range(n) for j in near[i].tolist()})
    K = cp.Variable((n, n), PSD=True)
    miss = [
        K[i, i] + K[j, j] - 2 * K[i, j] - (D[i, j] * (1 + 0.08 * rng.normal())) ** 2
        for i, j in pairs
    ]
    return cp.Problem(
        cp.Minimize(cp.norm(cp.hstack(miss), 1) + 0.1 * cp.trace(K)), [cp.sum(K) == 0]
    )


@model(4, 20)
def metric_regression_frobenius(d, rng):
    """A Mahalanobis metric fitted to rated dissimilarities, a quad_form per pair."""
    X, L = rng.normal(size=(10 * d, d)), rng.normal(size=(d, max(2, d // 4))) / d
    M, terms = cp.Variable((d, d), PSD=True), []
    for _ in range(d * (d + 10) // 2):
        i, j = rng.choice(len(X), 2, replace=False)
        rating = np.sum(((X[i] - X[j]) @ L) ** 2) * np.exp(0.25 * rng.normal())
        terms.append(cp.square(cp.quad_form(X[i] - X[j], M) - rating))
    return cp.Problem(cp.Minimize(cp.sum(terms) / len(terms) + 0.02 * cp.norm(M, "fro")))
