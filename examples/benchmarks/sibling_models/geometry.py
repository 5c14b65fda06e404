"""Distances, kernels and rigid bodies."""

import cvxpy as cp
import numpy as np
from field_models.common import distances, herm
from field_models.geometry import network
from field_models.robots import body, pseudo, wrench_rows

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


@model(3, 12)
def robot_inertia_plain(links, rng):
    truth = np.concatenate([body(rng, rng.uniform(0.04, 0.2, 3), 2.0) for _ in range(links)])
    axes, Y = rng.normal(size=(links, 6)), np.zeros((100, links, links, 10))
    for t, k in np.ndindex(100, links):
        Y[t, : k + 1, k] = axes[: k + 1] @ wrench_rows(rng)
    Y = Y.reshape(-1, 10 * links)
    tau, phi = Y @ truth + 2 * rng.normal(size=len(Y)), cp.Variable(10 * links)
    prior = truth * rng.uniform(0.8, 1.2, truth.size)
    cost = cp.sum_squares(Y @ phi - tau) / len(Y) + 1e-3 * cp.sum_squares(phi - prior)
    cons = [pseudo(phi[10 * k : 10 * k + 10]) >> 0 for k in range(links)]
    return cp.Problem(cp.Minimize(cost), cons)
