"""Covariances, correlations and graphs."""

import itertools

import cvxpy as cp
import numpy as np
from field_models.common import distances, herm, pairwise_cov, returns, wishart
from field_models.covariances import graph_signals
from scipy.interpolate import BSpline

from .register import model


def correlations(n, rng, days):
    return np.corrcoef(returns(n, days, rng).T)


@model(6, 30)
def latent_graphical_lasso(n, rng):
    S, L = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
    fit = cp.trace(correlations(n, rng, 5 * n) @ (S - L)) - cp.log_det(S - L)
    return cp.Problem(cp.Minimize(fit + 0.05 * cp.sum(cp.abs(S)) + 0.2 * cp.trace(L)))


@model(8, 40)
def sparse_pca(n, rng):
    X = cp.Variable((n, n), PSD=True)
    cons = [cp.trace(X) == 1, cp.sum(cp.abs(X)) <= n / 4]
    return cp.Problem(cp.Maximize(cp.trace(correlations(n, rng, 5 * n) @ X)), cons)


@model(8, 80)
def sparse_covariance(n, rng):
    X, S = cp.Variable((n, n), symmetric=True), correlations(n, rng, n // 2)
    cost = 0.5 * cp.sum_squares(X - S) + 0.1 * cp.sum(cp.abs(cp.multiply(1 - np.eye(n), X)))
    return cp.Problem(cp.Minimize(cost), [X >> 1e-3 * np.eye(n)])


@model(8, 60)
def conditioned_covariance(n, rng):
    X, least = cp.Variable((n, n), symmetric=True), cp.Variable()
    cons = [X >> least * np.eye(n), X << 30 * least * np.eye(n)]
    return cp.Problem(cp.Minimize(cp.norm(X - pairwise_cov(n, rng), "fro")), cons)


@model(8, 40)
def laplacian_connected(n, rng):
    Y, L = graph_signals(n, rng), cp.Variable((n, n), symmetric=True)
    cons = [cp.sum(L, axis=1) == 0, cp.upper_tri(L) <= 0, cp.trace(L) == n]
    cons.append(L >> 0.2 * (np.eye(n) - 1 / n))
    return cp.Problem(cp.Minimize(cp.trace(Y @ Y.T @ L) / 100 + cp.sum_squares(L)), cons)


@model(8, 40)
def correlation_l1(n, rng):
    wild = herm(rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.1)) * (1 - np.eye(n))
    C, X = np.clip(correlations(n, rng, 2 * n) + wild, -1, 1), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(X - C))), [cp.diag(X) == 1])


@model(8, 30)
def laplacian_from_templates(n, rng):
    Y = graph_signals(n, rng)
    V = np.linalg.eigh(np.cov(Y))[1]
    L, lam = cp.Variable((n, n), symmetric=True), cp.Variable(n)
    return cp.Problem(
        cp.Minimize(cp.norm(L - V @ cp.diag(lam) @ V.T, "fro")),
        [L >> 0, L @ np.ones(n) == 0, cp.multiply(1 - np.eye(n), L) <= 0, cp.trace(L) == n],
    )


@model(8, 30)
def laplacian_logdet(n, rng):
    S = np.cov(graph_signals(n, rng))
    L = cp.Variable((n, n), symmetric=True)
    return cp.Problem(
        cp.Minimize(cp.trace(S @ L) - cp.log_det(L + np.ones((n, n)) / n)),
        [cp.sum(L, axis=1) == 0, L - cp.diag(cp.diag(L)) <= 0],
    )


@model(6, 60)
def covariance_spectral_norm(n, rng):
    C, X = pairwise_cov(n, rng), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(X - C, 2)), [cp.diag(X) == np.diag(C)])


@model(4, 16)
def time_varying_glasso(n, rng):
    Ts = [cp.Variable((n, n), PSD=True) for _ in range(5)]
    cost = sum(
        cp.trace(np.cov(returns(n, 40, rng).T) @ T) - cp.log_det(T) + 0.05 * cp.norm1(T) for T in Ts
    ) + 0.3 * sum(cp.norm(a - b, "fro") for a, b in itertools.pairwise(Ts))
    return cp.Problem(cp.Minimize(cost))


@model(8, 60)
def schur_epigraph_correlation(n, rng):
    C = pairwise_cov(n, rng)
    C /= np.sqrt(np.outer(C.diagonal(), C.diagonal()))
    X, t = cp.Variable((n, n), symmetric=True), cp.Variable()
    return cp.Problem(
        cp.Minimize(t),
        [
            cp.norm(cp.vec(X - C, order="F")) <= t,
            cp.lambda_min(X) >= 1e-3,
            cp.diag(X) == 1,
            0.9 + 0.1 * np.eye(n) >= X,
        ],
    )


@model(8, 50)
def robust_pca_psd(n, rng):
    M = (
        wishart(n, rng, 3)
        + herm(rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.05) * 3)
        + 0.01 * herm(rng.normal(size=(n, n)))
    )
    L, S = cp.Variable((n, n), PSD=True), cp.Variable((n, n))
    return cp.Problem(
        cp.Minimize(cp.trace(L) + cp.sum(cp.abs(S)) / n**0.5),
        [cp.norm(M - L - S, "fro") <= 0.01 * n],
    )


@model(15, 80)
def expert_correlation_weighted(n, rng):
    """Rounded expert correlations repaired with weights, bounds and an eigenvalue floor."""
    S, sector = correlations(n, rng, 250), np.arange(n) * 4 // n
    C = np.clip(np.round(4 * (S + 0.15 * herm(rng.normal(size=(n, n))))) / 4, -0.75, 0.75)
    np.fill_diagonal(C, 1)
    H = np.where(sector[:, None] == sector, 5.0, 1.0) * herm(rng.choice([0.2, 1.0], (n, n)))
    X = cp.Variable((n, n), symmetric=True)
    cons = [X - 0.01 * np.eye(n) >> 0, cp.diag(X) == np.ones(n), X <= C + 0.3, X >= C - 0.3]
    return cp.Problem(cp.Minimize(cp.norm(cp.multiply(H, X - C), "fro")), cons)


@model(8, 80)
def sparse_covariance_floor(n, rng):
    """Positive definite soft thresholding of a covariance from fewer samples than variables."""
    true = np.maximum(1 - np.abs(np.subtract.outer(range(n), range(n))) / 6, 0)
    S = np.cov((rng.normal(size=(n // 2 + 2, n)) @ np.linalg.cholesky(true).T).T)
    X, lam = cp.Variable((n, n), symmetric=True), cp.Parameter(nonneg=True, value=0.12)
    cost = 0.5 * cp.sum_squares(X - S) + lam * cp.sum(cp.abs(cp.multiply(1 - np.eye(n), X)))
    return cp.Problem(cp.Minimize(cost), [X >> 1e-2 * np.eye(n)])


@model(8, 60)
def covariance_portfolio_views(n, rng):
    """A daily covariance moved as little as possible to match implied variances of baskets."""
    R, sector = returns(n, 40, rng), np.arange(n) * 4 // n
    S = np.cov((R * rng.uniform(0.006, 0.03, n)).T)
    vol = np.sqrt(S.diagonal())
    implied = 1.1 * (0.6 * S + 0.4 * np.outer(vol, vol))
    baskets = [np.ones(n) / n] + [(sector == s) / np.sum(sector == s) for s in range(4)]
    X = cp.Variable((n, n), PSD=True)
    cons = [cp.quad_form(w, X) == w @ implied @ w for w in baskets]
    cons += [cp.diag(X) >= 0.9 * vol**2, cp.diag(X) <= 1.2 * vol**2]
    return cp.Problem(
        cp.Minimize(cp.norm(np.diag(1 / vol) @ (X - S) @ np.diag(1 / vol), "fro")), cons
    )


@model(4, 30)
def genetic_variance_components(p, rng):
    """Haseman-Elston moments: genetic, shared and residual covariances of relatives' traits."""
    parts = [wishart(p, rng, k) for k in (3, 2, 2 * p)]
    G, C, E = (cp.Variable((p, p), PSD=True) for _ in range(3))
    V, cost, own = sum(parts), 0, []
    for kinship, home, pairs in ((1, 1, 150), (0.5, 1, 400), (0.25, 0, 200), (0, 1, 80)):
        K = kinship * parts[0] + home * parts[1]
        Z = rng.normal(size=(pairs, 2 * p)) @ np.linalg.cholesky(np.block([[V, K], [K, V]])).T
        Z -= Z.mean(axis=0)
        cost += pairs * cp.sum_squares(kinship * G + home * C - Z[:, :p].T @ Z[:, p:] / pairs)
        own += [Z[:, :p], Z[:, p:]]
    own = np.vstack(own)
    return cp.Problem(cp.Minimize(cost + len(own) * cp.sum_squares(G + C + E - np.cov(own.T))))


@model(6, 40)
def precision_dtrace_loss(n, rng):
    """A sparse precision matrix by the quadratic D-trace loss with an l1 penalty."""
    root, T = np.linalg.cholesky(correlations(n, rng, 3 * n)).T, cp.Variable((n, n), symmetric=True)
    cost = 0.5 * cp.sum_squares(root @ T) - cp.trace(T) + 0.1 * cp.norm(cp.upper_tri(T), 1)
    return cp.Problem(cp.Minimize(cost), [T >> 0.1 * np.eye(n)])


@model(4, 12)
def smooth_covariance_path(n, rng):
    """Twelve monthly covariances with gaps in the data, smoothed over time by a fused penalty."""
    vol, cost = rng.uniform(0.6, 2.5, n), 0
    X = [cp.Variable((n, n), PSD=True) for _ in range(12)]
    for t in range(12):
        R = returns(n, 21, rng) * vol * (1.8 if 5 <= t < 8 else 1)
        seen = (rng.random(R.shape) > 0.3).astype(float)
        cost += cp.sum_squares(X[t] - (R * seen).T @ (R * seen) / np.maximum(seen.T @ seen, 1))
        if t:
            cost += 10 * cp.norm(X[t] - X[t - 1], "fro")
    return cp.Problem(cp.Minimize(cost))


@model(8, 50)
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


@model(3, 15)
def coregionalization_variograms(p, rng):
    """PSD sill matrices of a nugget and two spherical structures, fitted to cross-variograms of p
    assays.
    """

    def spherical(h, a):
        return 1.5 * np.minimum(h / a, 1) - 0.5 * np.minimum(h / a, 1) ** 3

    def shapes(h):
        return [1.0 * (h > 0), spherical(h, 150), spherical(h, 600)]

    D, units = distances(rng.uniform(0, 1500, (250, 2))), np.exp(0.7 * rng.normal(size=p))
    Z = sum(
        np.linalg.cholesky(1 - g + 1e-9 * np.eye(250))
        @ rng.normal(size=(250, k))
        @ rng.normal(size=(k, p))
        / k**0.5
        for g, k in zip(shapes(D), (p, 3, 2), strict=True)
    )
    Z = np.round(Z * units, 2)
    sills, cost = [cp.Variable((p, p), PSD=True) for _ in range(3)], 0
    for lag in np.arange(25, 750, 50):
        i, j = np.nonzero(np.triu(np.abs(D - lag) < 25, 1))
        gamma = (Z[i] - Z[j]).T @ (Z[i] - Z[j]) / (2 * len(i))
        cost += (
            len(i)
            / lag**2
            * cp.sum_squares(sum(g * S for g, S in zip(shapes(lag), sills, strict=True)) - gamma)
        )
    return cp.Problem(cp.Minimize(cost))


@model(9, 90)
def polychoric_block_repair(n, rng):
    """A rounded correlation matrix stitched from three survey waves, repaired under a
    Huber loss.
    """
    wave, C, seen = np.arange(n) % 3, np.zeros((n, n)), np.zeros((n, n))
    R = np.digitize(returns(n, 240, rng), [-1, -0.3, 0.3, 1])
    for k in range(3):  # each wave skips a third of the items
        asked = np.outer(wave != k, wave != k)
        C, seen = C + asked * np.corrcoef(R[80 * k : 80 * k + 80].T), seen + asked
    C = np.round(np.clip(1.15 * C / seen, -0.99, 0.99), 2)
    i, j = np.triu_indices(n, 1)
    X = cp.Variable((n, n), symmetric=True)
    cost = seen[i, j] @ cp.huber(X[i, j] - C[i, j], 0.05)
    return cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1, cp.lambda_min(X) >= 0.1])


@model(5, 40)
def functional_covariance_splines(k, rng):
    """A PSD spline covariance and a nugget from the cross-products of sparsely sampled curves."""
    knots = np.r_[0, 0, 0, np.linspace(0, 1, k - 2), 1, 1, 1]
    left, right, z, same = [], [], [], []
    for _ in range(6 * k):
        t = np.sort(rng.random(5))
        y = np.sin(np.pi * np.outer(t, [1, 2, 3])) @ (rng.normal(size=3) * [1, 0.6, 0.3])
        y += 0.2 * rng.normal(size=5)
        B = BSpline.design_matrix(t, knots, 3).toarray()
        for i, j in zip(*np.triu_indices(5), strict=True):
            left.append(B[i])
            right.append(B[j])
            z.append(y[i] * y[j])
            same.append(float(i == j))
    Theta, nugget = cp.Variable((k, k), PSD=True), cp.Variable(nonneg=True)
    fitted = cp.sum(cp.multiply(np.array(left) @ Theta, np.array(right)), axis=1)
    cost = cp.sum_squares(fitted + nugget * np.array(same) - np.array(z))
    return cp.Problem(cp.Minimize(cost + cp.sum_squares(np.diff(np.eye(k), 2, axis=0) @ Theta)))
