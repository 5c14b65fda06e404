"""Distance matrices, sensor networks and learnt metrics."""

import cvxpy as cp
import numpy as np

from .common import distances, herm, model


@model(8, 30)
def edm_completion(n, rng):
    D = (
        distances(rng.uniform(0, 10, (n, 2)))
        + 0.05 * herm(rng.normal(size=(n, n))) * (1 - np.eye(n))
    ) ** 2
    seen = np.triu(rng.random((n, n)) < 0.7, 1)
    seen = (seen | seen.T | np.eye(n, dtype=bool)).astype(float)
    V = np.r_[np.full((1, n - 1), -(n**-0.5)), np.eye(n - 1) - 1 / (n + n**0.5)]
    G, e = cp.Variable((n - 1, n - 1), PSD=True), np.ones((n, 1))
    B = V @ G @ V.T
    E = (
        cp.reshape(cp.diag(B), (n, 1), order="F") @ e.T
        - 2.0 * B
        + e @ cp.reshape(cp.diag(B), (1, n), order="F")
    )
    return cp.Problem(
        cp.Maximize(
            cp.trace(G) - (seen == 0).sum() ** 0.5 * cp.norm(cp.multiply(seen, E - D), "fro")
        )
    )


def network(n, rng):
    P, anchors = rng.random((n, 2)), np.array([[0.1, 0.1], [0.1, 0.9], [0.9, 0.1], [0.9, 0.9]])
    reach, edges = max(0.3, (4 / n) ** 0.5), []
    for i in range(n):
        for j in range(i):
            edges.append((np.r_[0, 0, np.eye(n)[i] - np.eye(n)[j]], np.linalg.norm(P[i] - P[j])))
        edges += [(np.r_[a, -np.eye(n)[i]], np.linalg.norm(P[i] - a)) for a in anchors]
    return [(v, d * (1 + 0.03 * rng.normal())) for v, d in edges if d < reach]


@model(6, 40)
def sensor_least_squares(n, rng):
    Z = cp.Variable((n + 2, n + 2), PSD=True)
    miss = cp.hstack([v @ Z @ v - d * d for v, d in network(n, rng)])
    return cp.Problem(cp.Minimize(cp.sum_squares(miss)), [Z[:2, :2] == np.eye(2)])


@model(5, 20)
def sensor_ml_relaxation(n, rng):
    """Least squares in the distances, lifted to a linear objective with a 2x2 cone per edge."""
    X, Y = cp.Variable((2, n)), cp.Variable((n, n), symmetric=True)
    Z = cp.vstack([cp.hstack([np.eye(2), X]), cp.hstack([X.T, Y])])
    cons, costs = [Z >> 0], []
    for v, d in network(n, rng):
        a, b, cost, w = cp.Variable(), cp.Variable(), cp.Variable(), np.array([-d, 1])
        lift = cp.vstack([cp.hstack([1, a]), cp.hstack([a, b])])
        cons += [w @ lift @ w == cost, v @ Z @ v == b, lift >> 0]
        costs.append(cost)
    return cp.Problem(cp.Minimize(sum(costs)), cons)


@model(4, 20)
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
