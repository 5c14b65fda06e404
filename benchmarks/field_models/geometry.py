"""Distance matrices and sensor networks."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg as sl

from .common import distances, herm, noisy_squares
from .registry import BLIND, LESS_TUNED, TUNED, model


def network(n, rng):
    P, anchors = rng.random((n, 2)), np.array([[0.1, 0.1], [0.1, 0.9], [0.9, 0.1], [0.9, 0.9]])
    reach, edges = max(0.3, (4 / n) ** 0.5), []
    for i in range(n):
        for j in range(i):
            edges.append((np.r_[0, 0, np.eye(n)[i] - np.eye(n)[j]], np.linalg.norm(P[i] - P[j])))
        edges += [(np.r_[a, -np.eye(n)[i]], np.linalg.norm(P[i] - a)) for a in anchors]
    return [(v, d * (1 + 0.03 * rng.normal())) for v, d in edges if d < reach]


@model(8, 30, TUNED)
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


@model(6, 40, TUNED)
def sensor_least_squares(n, rng):
    Z = cp.Variable((n + 2, n + 2), PSD=True)
    miss = cp.hstack([v @ Z @ v - d * d for v, d in network(n, rng)])
    return cp.Problem(cp.Minimize(cp.sum_squares(miss)), [Z[:2, :2] == np.eye(2)])


@model(5, 20, TUNED)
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


@model(8, 50, LESS_TUNED)
def nearest_edm(n, rng):
    D, J = cp.Variable((n, n), symmetric=True), np.eye(n) - 1 / n
    fit = cp.norm(D - noisy_squares(n, rng), "fro")
    return cp.Problem(cp.Minimize(fit), [cp.diag(D) == 0, -J @ D @ J >> 0])


@model(8, 40, LESS_TUNED)
def variance_unfolding(n, rng):
    t = np.sort(rng.uniform(0, 3 * np.pi, n))
    D = distances(np.c_[np.cos(t), np.sin(t), 0.3 * rng.random(n)] * (1 + t[:, None] / 3)) ** 2
    K = cp.Variable((n, n), PSD=True)
    pairs = [(i, j) for i in range(n) for j in range(i + 1, min(i + 4, n))]
    miss = cp.hstack([K[i, i] + K[j, j] - 2 * K[i, j] - D[i, j] for i, j in pairs])
    return cp.Problem(cp.Maximize(0.01 * cp.trace(K) - cp.sum_squares(miss)), [cp.sum(K) == 0])


@model(6, 40, LESS_TUNED)
def sensor_abs(n, rng):
    Z = cp.Variable((n + 2, n + 2), PSD=True)
    cost = sum(cp.abs(v @ Z @ v - d * d) for v, d in network(n, rng))
    return cp.Problem(cp.Minimize(cost), [Z[:2, :2] == np.eye(2)])


@model(8, 40, LESS_TUNED)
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


@model(8, 30, LESS_TUNED)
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


@model(8, 30, LESS_TUNED)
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


@model(8, 30, LESS_TUNED)
def mds_travel_times(n, rng):
    """Nearest Euclidean distance matrix to rounded road distances, by Schoenberg's criterion."""
    road = distances(rng.normal(size=(n, 2)) * [300, 150]) * (
        1.15 + 0.1 * herm(rng.normal(size=(n, n)))
    )
    D, J = cp.Variable((n, n), symmetric=True), np.eye(n) - np.ones((n, n)) / n
    goal = cp.Minimize(cp.sum_squares(D - (np.round(road) / 100) ** 2))
    return cp.Problem(goal, [cp.diag(D) == 0, -0.5 * J @ D @ J >> 0])


@model(10, 40, LESS_TUNED)
def unfolding_soft_neighbours(n, rng):
    """Maximum variance unfolding of a spiral, with squared penalties on the neighbour distances."""
    t = np.linspace(1.5, 3.5, n) * np.pi
    D = distances(np.c_[t * np.cos(t), rng.uniform(0, 4, n), t * np.sin(t)] / 5)
    edges = sorted({tuple(sorted((i, int(j)))) for i in range(n) for j in np.argsort(D[i])[1:6]})
    K = cp.Variable((n, n), PSD=True)
    terms = [(K[i, i] - 2 * K[i, j] + K[j, j] - D[i, j] ** 2) ** 2 for i, j in edges]
    return cp.Problem(cp.Maximize(cp.trace(K) / n - 10 * cp.sum(terms)), [cp.sum(K) == 0])


@model(5, 25, LESS_TUNED)
def uwb_ranging_l1_slacks(n, rng):
    """3-D localisation from ranges with outliers: slacks of both signs, bordered Gram matrix."""
    room = np.array([10, 8, 3])
    P, anchors = (
        rng.random((n, 3)) * room,
        np.array(list(itertools.product((0, 1), repeat=3))) * room,
    )
    X, Y = cp.Variable((n, 3)), cp.Variable((n, n), symmetric=True)

    def read(d):
        return round(d + 0.05 * rng.normal() + (rng.random() < 0.08) * rng.exponential(1), 2)

    gaps = []
    for i in range(n):
        for j in range(i):
            if (d := np.linalg.norm(P[i] - P[j])) < 5:
                gaps.append(Y[i, i] + Y[j, j] - 2 * Y[i, j] - read(d) ** 2)
        for a in anchors:
            if (d := np.linalg.norm(P[i] - a)) < 7.5:
                gaps.append(Y[i, i] - 2 * a @ X[i] + a @ a - read(d) ** 2)
    over, under = cp.Variable(len(gaps), nonneg=True), cp.Variable(len(gaps), nonneg=True)
    cons = [g == over[k] - under[k] for k, g in enumerate(gaps)]
    cons.append(cp.bmat([[np.eye(3), X.T], [X, Y]]) >> 0)
    return cp.Problem(cp.Minimize(cp.sum(over) + cp.sum(under)), cons)


@model(10, 50, LESS_TUNED)
def molecule_distance_bounds(n, rng):
    """A chain's Gram matrix: exact bonds, NMR upper and steric lower bounds, near a template."""
    P, step = np.zeros((n, 3)), np.array([1.0, 0, 0])
    for i in range(1, n):
        tries = 0.6 * step + rng.normal(size=(20, 3)) - 0.06 * P[i - 1]
        tries /= np.linalg.norm(tries, axis=1, keepdims=True)
        room = np.linalg.norm(P[i - 1] + 3.8 * tries[:, None] - P[:i], axis=2).min(axis=1)
        step = tries[np.argmax(np.minimum(room, 3.79))]
        P[i] = P[i - 1] + 3.8 * step
    D, T = distances(P), P + 1.5 * rng.normal(size=(n, 3))
    T -= T.mean(axis=0)
    G = cp.Variable((n, n), symmetric=True)

    def squared(i, j):
        return cp.diag(G)[i] + cp.diag(G)[j] - 2 * G[i, j]

    i, j = np.triu_indices(n, 2)
    close = D[i, j] < 8
    cons = [G >> 0, cp.sum(G, axis=1) == 0, squared(np.arange(n - 1), np.arange(1, n)) == 3.8**2]
    cons += [
        squared(i[close], j[close]) <= np.ceil(D[i, j][close]) ** 2,
        squared(i, j) >= min(3.5, D[i, j].min()) ** 2,
    ]
    return cp.Problem(cp.Minimize(cp.norm(G - T @ T.T, "fro")), cons)


@model(10, 50, LESS_TUNED)
def chromosome_from_contacts(n, rng):
    """A centred Gram matrix of loci from Hi-C contact counts, by weighted least squares less a
    spread term.
    """
    t = np.linspace(0, n / 3, n)
    P = np.c_[np.cos(t), np.sin(t), 0.2 * t] + 0.1 * rng.normal(size=(n, 3))
    counts = rng.poisson(np.triu(30 / (distances(P) + np.eye(n)) ** 2, 1))
    i, j = np.nonzero(counts)
    d2, K = 30 / counts[i, j], cp.Variable((n, n), PSD=True)
    fitted = cp.diag(K)[i] + cp.diag(K)[j] - 2 * K[i, j]
    cost = cp.sum(cp.multiply(1 / d2, cp.square(fitted - d2))) - 0.01 * cp.trace(K)
    return cp.Problem(cp.Minimize(cost), [cp.sum(K) == 0])


@model(10, 30, LESS_TUNED)
def acoustic_cross_distances(n, rng):
    """Microphones and sources from times of flight between the two sets and a few taped
    distances.
    """
    m = n // 2
    D = distances(rng.random((n, 3)) * [7, 5, 2.5])
    flight = np.round(48000 * (D[:m, m:] + 0.02 * rng.normal(size=(m, n - m))) / 343) * 343 / 48000
    E, V = cp.Variable((n, n), symmetric=True), sl.null_space(np.ones((1, n)))
    cons = [cp.diag(E) == 0, -0.5 * V.T @ E @ V >> 0, E <= 81]
    for k in range(m - 1):
        taped = round(D[k, k + 1], 2)
        cons += [E[k, k + 1] >= (taped - 0.02) ** 2, E[k, k + 1] <= (taped + 0.02) ** 2]
    return cp.Problem(
        cp.Minimize(cp.norm(E[:m, m:] - flight**2, "fro") + 1e-2 * cp.sum(E) / n), cons
    )


@model(4, 14, LESS_TUNED)
def edge_kernel_from_angles(n, rng):
    """The Gram matrix of edge vectors from ranges and bearings, with every triangle closed."""
    P, edges = rng.uniform(0, 5, (n, 2)), list(itertools.combinations(range(n), 2))
    V, m = np.array([P[j] - P[i] for i, j in edges]), len(edges)
    length = np.linalg.norm(V, axis=1) + 0.05 * rng.normal(size=m)
    angle = np.arctan2(V[:, 1], V[:, 0])
    noise = 0.15 * herm(rng.normal(size=(m, m))) * (1 - np.eye(m))
    raw = np.outer(length, length) * np.cos(np.abs(angle[:, None] - angle) + noise)
    C = np.zeros((m - n + 1, m))
    for row, (i, j) in zip(C, edges[n - 1 :], strict=True):
        row[[i - 1, edges.index((i, j)), j - 1]] = 1, 1, -1
    K = cp.Variable((m, m), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(K - raw, "fro")), [row @ K == 0 for row in C])


@model(5, 55, LESS_TUNED)
def sensor_edge_based_relaxation(n, rng):
    """Localisation with a 4x4 cone per measured edge in place of one large cone."""
    P, anchors = rng.random((n, 2)), rng.random((max(3, n // 6), 2))
    D = distances(P)
    edges = sorted({(min(i, j), max(i, j)) for i in range(n) for j in np.argsort(D[i])[1:5]})
    Z = cp.Variable((n + 2, n + 2), symmetric=True)
    cons, miss = [Z[:2, :2] == np.eye(2)], []
    for i, j in edges:
        at, d = [0, 1, i + 2, j + 2], D[i, j] * (1 + 0.05 * rng.normal())
        cons.append(Z[at][:, at] >> 0)
        miss.append(Z[i + 2, i + 2] + Z[j + 2, j + 2] - 2 * Z[i + 2, j + 2] - d * d)
    for i in range(n):
        for a in anchors[np.argsort(np.linalg.norm(anchors - P[i], axis=1))[:2]]:
            d = np.linalg.norm(a - P[i]) * (1 + 0.05 * rng.normal())
            miss.append(a @ a - 2 * a @ Z[:2, i + 2] + Z[i + 2, i + 2] - d * d)
    return cp.Problem(cp.Minimize(cp.norm(cp.hstack(miss), 2)), cons)


@model(6, 25, LESS_TUNED)
def rotation_averaging_unsquared(n, rng):
    """A Gram matrix of rotations from relative ones with outliers: a sum of Frobenius norms."""

    def turn(spread):
        return sl.expm(np.cross(np.eye(3), spread * rng.normal(size=3)))

    def block(i, j):
        return G[3 * i : 3 * i + 3, 3 * j : 3 * j + 3]

    R, G = [turn(2) for _ in range(n)], cp.Variable((3 * n, 3 * n), PSD=True)
    terms = []
    for i, j in itertools.combinations(range(n), 2):
        if j == i + 1 or rng.random() < 0.5:
            seen = R[i] @ R[j].T @ turn(2 if rng.random() < 0.15 else 0.05)
            terms.append(cp.norm(block(i, j) - seen, "fro"))
    return cp.Problem(cp.Minimize(cp.sum(terms)), [block(i, i) == np.eye(3) for i in range(n)])


@model(8, 40, BLIND)
def robust_euclidean_embedding(n, rng):
    """A centred Gram matrix whose squared distances fit corrupted dissimilarities in l1."""
    D = distances(rng.normal(size=(n, 3))) ** 2 * rng.lognormal(0, 0.05, (n, n))
    D = np.triu(D + 8 * rng.random((n, n)) * (rng.random((n, n)) < 0.08), 1)
    G = cp.Variable((n, n), PSD=True)
    g = cp.reshape(cp.diag(G), (n, 1), order="F") @ np.ones((1, n))
    return cp.Problem(
        cp.Minimize(cp.sum(cp.abs(g + g.T - 2 * G - (D + D.T)))), [cp.sum(G, axis=0) == 0]
    )


@model(8, 30, BLIND)
def nearest_edm_schoenberg(n, rng):
    """The nearest Euclidean distance matrix: hollow, and negative semidefinite once centred."""
    raw = (distances(rng.normal(size=(n, 3))) * (1 + 0.1 * herm(rng.normal(size=(n, n))))) ** 2
    D, J = cp.Variable((n, n), symmetric=True), np.eye(n) - np.ones((n, n)) / n
    return cp.Problem(
        cp.Minimize(cp.norm(D - raw, "fro")), [cp.diag(D) == 0, -0.5 * J @ D @ J >> 0]
    )
