"""Distances and kernels."""

import cvxpy as cp
import numpy as np
from field_models.common import distances, herm
from field_models.geometry import network

from .register import model


def noisy_squares(n, rng):
    noise = 0.1 * herm(rng.normal(size=(n, n))) * (1 - np.eye(n))
    return (distances(rng.normal(size=(n, 3))) + noise) ** 2


@model(8, 50)
def nearest_edm(n, rng):
    D, J = cp.Variable((n, n), symmetric=True), np.eye(n) - 1 / n
    fit = cp.norm(D - noisy_squares(n, rng), "fro")
    return cp.Problem(cp.Minimize(fit), [cp.diag(D) == 0, -J @ D @ J >> 0])


@model(8, 40)
def kernel_from_distances(n, rng):
    D, K = noisy_squares(n, rng), cp.Variable((n, n), PSD=True)
    i, j = np.nonzero(np.triu(rng.random((n, n)) < 0.5, 1))
    fit = cp.sum_squares(K[i, i] + K[j, j] - 2 * K[i, j] - D[i, j])
    return cp.Problem(cp.Minimize(fit + 0.1 * cp.trace(K)))


@model(8, 40)
def variance_unfolding(n, rng):
    t = np.sort(rng.uniform(0, 3 * np.pi, n))
    D = distances(np.c_[np.cos(t), np.sin(t), 0.3 * rng.random(n)] * (1 + t[:, None] / 3)) ** 2
    K = cp.Variable((n, n), PSD=True)
    pairs = [(i, j) for i in range(n) for j in range(i + 1, min(i + 4, n))]
    miss = cp.hstack([K[i, i] + K[j, j] - 2 * K[i, j] - D[i, j] for i, j in pairs])
    return cp.Problem(cp.Maximize(0.01 * cp.trace(K) - cp.sum_squares(miss)), [cp.sum(K) == 0])


@model(6, 40)
def sensor_abs(n, rng):
    Z = cp.Variable((n + 2, n + 2), PSD=True)
    cost = sum(cp.abs(v @ Z @ v - d * d) for v, d in network(n, rng))
    return cp.Problem(cp.Minimize(cost), [Z[:2, :2] == np.eye(2)])


@model(8, 40)
def edm_masked_loop(n, rng):
    D = (distances(rng.normal(size=(n, 3))) * (1 + 0.03 * herm(rng.normal(size=(n, n))))) ** 2
    G = cp.Variable((n, n), PSD=True)
    t = [
        cp.square(G[i, i] + G[j, j] - 2 * G[i, j] - D[i, j])
        for i in range(n)
        for j in range(i)
        if rng.random() < 0.6
    ]
    return cp.Problem(cp.Minimize(cp.sum(t)), [G @ np.ones(n) == 0])


@model(8, 30)
def edm_with_bounds(n, rng):
    D = distances(rng.normal(size=(n, 3))) ** 2
    G = cp.Variable((n, n), PSD=True)
    g = cp.reshape(cp.diag(G), (n, 1), order="F")
    E = g @ np.ones((1, n)) + np.ones((n, 1)) @ g.T - 2 * G
    W = herm(rng.random((n, n))) < 0.45
    noisy = D * (1 + 0.2 * herm(rng.normal(size=(n, n))))
    return cp.Problem(
        cp.Minimize(cp.norm(cp.multiply(W, E - noisy), "fro")),
        [E >= 0.7 * D, E <= 1.3 * D, cp.sum(G, axis=0) == 0],
    )


@model(8, 30)
def ordinal_embedding(n, rng):
    D = distances(rng.normal(size=(n, 2)))
    T = np.array([rng.choice(n, 3, replace=False) for _ in range(15 * n)])
    T = np.array(
        [(i, j, k) if D[i, j] + 0.2 * rng.normal() < D[i, k] else (i, k, j) for i, j, k in T]
    )
    K = cp.Variable((n, n), PSD=True)
    xi = cp.Variable(len(T), nonneg=True)
    cons = [
        K[k, k] - 2 * K[i, k] - K[j, j] + 2 * K[i, j] >= 1 - xi[t] for t, (i, j, k) in enumerate(T)
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(xi) + 0.1 * cp.trace(K)), cons + [cp.sum(K) == 0])


@model(8, 80)
def kernel_alignment(n, rng):
    X = rng.normal(size=(n, 4))
    S = np.tanh(X @ X.T / 2 - 0.3)
    y = np.sign(X[:, 0])
    K = cp.Variable((n, n), PSD=True)
    return cp.Problem(
        cp.Minimize(cp.square(cp.norm(K - S, "fro")) - 0.1 * cp.quad_form(y, K) / n),
        [cp.diag(K) == 1],
    )


@model(4, 20)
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
