"""Distances and kernels."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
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


@model(8, 30)
def mds_travel_times(n, rng):
    """Nearest Euclidean distance matrix to rounded road distances, by Schoenberg's criterion."""
    road = distances(rng.normal(size=(n, 2)) * [300, 150]) * (
        1.15 + 0.1 * herm(rng.normal(size=(n, n)))
    )
    D, J = cp.Variable((n, n), symmetric=True), np.eye(n) - np.ones((n, n)) / n
    goal = cp.Minimize(cp.sum_squares(D - (np.round(road) / 100) ** 2))
    return cp.Problem(goal, [cp.diag(D) == 0, -0.5 * J @ D @ J >> 0])


@model(10, 40)
def unfolding_soft_neighbours(n, rng):
    """Maximum variance unfolding of a spiral, with squared penalties on the neighbour distances."""
    t = np.linspace(1.5, 3.5, n) * np.pi
    D = distances(np.c_[t * np.cos(t), rng.uniform(0, 4, n), t * np.sin(t)] / 5)
    edges = sorted({tuple(sorted((i, int(j)))) for i in range(n) for j in np.argsort(D[i])[1:6]})
    K = cp.Variable((n, n), PSD=True)
    terms = [(K[i, i] - 2 * K[i, j] + K[j, j] - D[i, j] ** 2) ** 2 for i, j in edges]
    return cp.Problem(cp.Maximize(cp.trace(K) / n - 10 * cp.sum(terms)), [cp.sum(K) == 0])


@model(5, 25)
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


@model(10, 50)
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


@model(10, 80)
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


@model(4, 20)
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


@model(10, 50)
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


@model(4, 20)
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


@model(10, 30)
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


@model(8, 80)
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


@model(4, 14)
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


@model(5, 55)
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


@model(6, 25)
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
