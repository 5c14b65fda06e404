"""Learnt kernels and metrics."""

import cvxpy as cp
import numpy as np

from .common import distances, noisy_squares
from .registry import BLIND, LESS_TUNED, TUNED, model


@model(4, 20, TUNED)
def metric_hinge(d, rng):
    L, rows = rng.normal(size=(d, 3)), []
    for _ in range(25 * d):
        a, b = rng.normal(size=(2, d))
        rows.append(
            (a, b) if np.sum((a @ L) ** 2) + 3 * rng.normal() < np.sum((b @ L) ** 2) else (b, a)
        )
    near, far = np.array(rows).transpose(1, 0, 2)
    M = cp.Variable((d, d), PSD=True)
    gap = cp.sum(cp.multiply(near @ M, near), axis=1) - cp.sum(cp.multiply(far @ M, far), axis=1)
    return cp.Problem(
        cp.Minimize(cp.sum(cp.pos(1 + gap)) / len(rows) + 0.01 * cp.sum_squares(M - np.eye(d)))
    )


@model(8, 40, LESS_TUNED)
def kernel_from_distances(n, rng):
    D, K = noisy_squares(n, rng), cp.Variable((n, n), PSD=True)
    i, j = np.nonzero(np.triu(rng.random((n, n)) < 0.5, 1))
    fit = cp.sum_squares(K[i, i] + K[j, j] - 2 * K[i, j] - D[i, j])
    return cp.Problem(cp.Minimize(fit + 0.1 * cp.trace(K)))


@model(8, 80, LESS_TUNED)
def kernel_alignment(n, rng):
    X = rng.normal(size=(n, 4))
    S = np.tanh(X @ X.T / 2 - 0.3)
    y = np.sign(X[:, 0])
    K = cp.Variable((n, n), PSD=True)
    return cp.Problem(
        cp.Minimize(cp.square(cp.norm(K - S, "fro")) - 0.1 * cp.quad_form(y, K) / n),
        [cp.diag(K) == 1],
    )


@model(4, 20, LESS_TUNED)
def metric_regression(d, rng):
    Z = rng.normal(size=(20 * d, d))
    y = np.sum((Z @ rng.normal(size=(d, 3))) ** 2, 1) + rng.normal(size=len(Z))
    M = cp.Variable((d, d), PSD=True)
    return cp.Problem(
        cp.Minimize(
            sum((cp.quad_form(z, M) - t) ** 2 for z, t in zip(Z, y, strict=True))
            + cp.norm(M, "nuc")
        )
    )


@model(10, 80, LESS_TUNED)
def kernel_must_link_repair(n, rng):
    """An indefinite similarity made a centred kernel, with must-link and cannot-link pairs."""
    label = np.arange(n) % 3
    Z = 1.2 * rng.normal(size=(3, 6))[label] + rng.normal(size=(n, 6))
    H = np.eye(n) - 1 / n
    S = H @ np.round(np.tanh(Z @ Z.T / 6 - 0.5), 2) @ H
    K = cp.Variable((n, n), PSD=True)
    cons = [K @ np.ones(n) == 0, cp.diag(K) <= 1]
    for _ in range(n):
        i, j = rng.choice(n, 2, replace=False)
        dist = K[i, i] + K[j, j] - K[i, j] - K[j, i]
        cons.append(dist <= 0.5 if label[i] == label[j] else dist >= 1.5)
    return cp.Problem(cp.Minimize(cp.norm(K - S, "fro") ** 2), cons)


@model(4, 20, LESS_TUNED)
def metric_from_ratings(d, rng):
    """A Mahalanobis metric on unscaled features, regressed on rounded dissimilarity ratings."""
    scale = 10 ** rng.uniform(-0.7, 0.7, d)
    Z, L = (
        rng.normal(size=(20 * d, d)) * scale,
        rng.normal(size=(d, 3)) / scale[:, None] / np.sqrt(d),
    )
    rating = np.clip(np.round(np.sum((Z @ L) ** 2, axis=1) + 0.7 * rng.normal(size=len(Z))), 0, 10)
    M = cp.Variable((d, d), PSD=True)
    fitted = cp.hstack([cp.quad_form(z, M) for z in Z])
    return cp.Problem(
        cp.Minimize(cp.sum(cp.huber(fitted - rating, 1.0)) / len(Z) + 0.01 * cp.trace(M))
    )


@model(4, 20, LESS_TUNED)
def metric_logdet_pairs(d, rng):
    """Information-theoretic metric learning: log-det divergence from a prior, with slack on
    labelled pairs.
    """
    labels = rng.integers(3, size=200)
    X = (rng.normal(size=(3, d))[labels] + rng.normal(size=(200, d))) * rng.uniform(0.5, 3, d)
    X = np.round(X - X.mean(0), 1)
    pairs = [rng.choice(200, 2, replace=False) for _ in range(10 * d)]
    near, far = np.percentile([np.sum((X[i] - X[j]) ** 2 / X.var(0)) for i, j in pairs], [10, 90])
    M, slack = cp.Variable((d, d), PSD=True), cp.Variable(len(pairs), nonneg=True)
    cons = []
    for k, (i, j) in enumerate(pairs):
        gap = cp.quad_form(X[i] - X[j], M)
        cons.append(
            gap <= near * (1 + slack[k]) if labels[i] == labels[j] else gap >= far * (1 - slack[k])
        )
    cost = cp.trace(M @ np.diag(X.var(0))) - cp.log_det(M) + 0.5 * cp.sum(slack)
    return cp.Problem(cp.Minimize(cost), cons)


@model(8, 80, LESS_TUNED)
def multiview_kernel_completion(n, rng):
    """A kernel with missing samples, completed towards a convex mix of three other views'
    kernels.
    """
    Z = rng.normal(size=(n, 5))

    def view():
        return np.exp(
            -(distances(Z @ rng.normal(size=(5, 4)) + 0.4 * rng.normal(size=(n, 4))) ** 2) / 40
        )

    own, others = np.round(view(), 2), [view() for _ in range(3)]
    have = np.sort(rng.choice(n, 7 * n // 10, replace=False))
    K, mix = cp.Variable((n, n), PSD=True), cp.Variable(3, nonneg=True)
    cost = cp.sum_squares(K[have][:, have] - own[np.ix_(have, have)])
    cost += 0.1 * cp.sum_squares(K - sum(mix[v] * others[v] for v in range(3)))
    return cp.Problem(cp.Minimize(cost), [cp.diag(K) == 1, cp.sum(mix) == 1])


@model(8, 80, BLIND)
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


@model(4, 13, BLIND)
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


@model(8, 40, BLIND)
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


@model(4, 20, BLIND)
def metric_regression_frobenius(d, rng):
    """A Mahalanobis metric fitted to rated dissimilarities, a quad_form per pair."""
    X, L = rng.normal(size=(10 * d, d)), rng.normal(size=(d, max(2, d // 4))) / d
    M, terms = cp.Variable((d, d), PSD=True), []
    for _ in range(d * (d + 10) // 2):
        i, j = rng.choice(len(X), 2, replace=False)
        rating = np.sum(((X[i] - X[j]) @ L) ** 2) * np.exp(0.25 * rng.normal())
        terms.append(cp.square(cp.quad_form(X[i] - X[j], M) - rating))
    return cp.Problem(cp.Minimize(cp.sum(terms) / len(terms) + 0.02 * cp.norm(M, "fro")))
