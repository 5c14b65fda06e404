"""Covariances and correlations."""

import cvxpy as cp
import numpy as np
from scipy.interpolate import BSpline

from .common import correlations, distances, herm, pairwise_cov, returns, wishart
from .registry import BLIND, LESS_TUNED, TUNED, model


@model(8, 100, TUNED)
def factor_covariance(n, rng):
    S = np.cov((returns(n, 500, rng) * rng.uniform(0.005, 0.03, n)).T)
    L, d = cp.Variable((n, n), PSD=True), cp.Variable(n, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(S - L - cp.diag(d)) + 3e-4 * cp.trace(L)))


@model(8, 150, TUNED)
def nearest_psd_pairwise(n, rng):
    X = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Minimize(cp.norm(pairwise_cov(n, rng) - X, "fro")), [X >> 0])


@model(8, 150, TUNED)
def nearest_psd_fixed_variances(n, rng):
    C, X = pairwise_cov(n, rng), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == np.diag(C)])


@model(6, 50, TUNED)
def nonnegative_covariance_loop(n, rng):
    Y = returns(n, n, rng) * np.where(rng.random(n) < 0.2, -1, 1)
    X = cp.Variable((n, n), symmetric=True)
    cons = [X >> 0] + [X[i, j] >= 0 for i in range(n) for j in range(n)]
    return cp.Problem(cp.Minimize(cp.norm(X - Y.T @ Y / (n - 1), "fro")), cons)


@model(8, 100, TUNED)
def correlation_stress(n, rng):
    C, k, X = np.corrcoef(returns(n, 250, rng).T), n // 4, cp.Variable((n, n), symmetric=True)
    C[:k, :k] = 0.9 + 0.1 * np.eye(k)
    cons = [X >> 0, X[:k, :k] == C[:k, :k]] + [X[i, i] == 1 for i in range(n)]
    return cp.Problem(cp.Minimize(cp.norm(X - C, "fro")), cons)


@model(8, 40, TUNED)
def cocolasso_max_norm(n, rng):
    C, X = pairwise_cov(n, rng), cp.Variable((n, n), symmetric=True)
    C = C / np.sqrt(np.outer(np.diag(C), np.diag(C)))
    return cp.Problem(cp.Minimize(cp.max(cp.abs(X - C))), [X >> 1e-4 * np.eye(n)])


@model(8, 40, LESS_TUNED)
def sparse_pca(n, rng):
    X = cp.Variable((n, n), PSD=True)
    cons = [cp.trace(X) == 1, cp.sum(cp.abs(X)) <= n / 4]
    return cp.Problem(cp.Maximize(cp.trace(correlations(n, rng, 5 * n) @ X)), cons)


@model(8, 80, LESS_TUNED)
def sparse_covariance(n, rng):
    X, S = cp.Variable((n, n), symmetric=True), correlations(n, rng, n // 2)
    cost = 0.5 * cp.sum_squares(X - S) + 0.1 * cp.sum(cp.abs(cp.multiply(1 - np.eye(n), X)))
    return cp.Problem(cp.Minimize(cost), [X >> 1e-3 * np.eye(n)])


@model(8, 60, LESS_TUNED)
def conditioned_covariance(n, rng):
    X, least = cp.Variable((n, n), symmetric=True), cp.Variable()
    cons = [X >> least * np.eye(n), X << 30 * least * np.eye(n)]
    return cp.Problem(cp.Minimize(cp.norm(X - pairwise_cov(n, rng), "fro")), cons)


@model(8, 40, LESS_TUNED)
def correlation_l1(n, rng):
    wild = herm(rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.1)) * (1 - np.eye(n))
    C, X = np.clip(correlations(n, rng, 2 * n) + wild, -1, 1), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(X - C))), [cp.diag(X) == 1])


@model(6, 60, LESS_TUNED)
def covariance_spectral_norm(n, rng):
    C, X = pairwise_cov(n, rng), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(X - C, 2)), [cp.diag(X) == np.diag(C)])


@model(8, 60, LESS_TUNED)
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


@model(8, 50, LESS_TUNED)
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


@model(15, 80, LESS_TUNED)
def expert_correlation_weighted(n, rng):
    """Rounded expert correlations repaired with weights, bounds and an eigenvalue floor."""
    S, sector = correlations(n, rng, 250), np.arange(n) * 4 // n
    C = np.clip(np.round(4 * (S + 0.15 * herm(rng.normal(size=(n, n))))) / 4, -0.75, 0.75)
    np.fill_diagonal(C, 1)
    H = np.where(sector[:, None] == sector, 5.0, 1.0) * herm(rng.choice([0.2, 1.0], (n, n)))
    X = cp.Variable((n, n), symmetric=True)
    cons = [X - 0.01 * np.eye(n) >> 0, cp.diag(X) == np.ones(n), X <= C + 0.3, X >= C - 0.3]
    return cp.Problem(cp.Minimize(cp.norm(cp.multiply(H, X - C), "fro")), cons)


@model(8, 80, LESS_TUNED)
def sparse_covariance_floor(n, rng):
    """Positive definite soft thresholding of a covariance from fewer samples than variables."""
    true = np.maximum(1 - np.abs(np.subtract.outer(range(n), range(n))) / 6, 0)
    S = np.cov((rng.normal(size=(n // 2 + 2, n)) @ np.linalg.cholesky(true).T).T)
    X, lam = cp.Variable((n, n), symmetric=True), cp.Parameter(nonneg=True, value=0.12)
    cost = 0.5 * cp.sum_squares(X - S) + lam * cp.sum(cp.abs(cp.multiply(1 - np.eye(n), X)))
    return cp.Problem(cp.Minimize(cost), [X >> 1e-2 * np.eye(n)])


@model(8, 60, LESS_TUNED)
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


@model(4, 30, LESS_TUNED)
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


@model(4, 12, LESS_TUNED)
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


@model(3, 15, LESS_TUNED)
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


@model(9, 90, LESS_TUNED)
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


@model(5, 40, LESS_TUNED)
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


@model(8, 100, BLIND)
def sparse_covariance_threshold(n, rng):
    """Positive definite soft thresholding of a sample covariance, with l1 off the diagonal."""
    truth = np.maximum(1 - np.abs(np.subtract.outer(range(n), range(n))) / 10, 0)
    S, X = (
        np.cov(np.linalg.cholesky(truth) @ rng.normal(size=(n, n // 2))),
        cp.Variable((n, n), symmetric=True),
    )
    cost = 0.5 * cp.sum_squares(X - S) + 0.1 * cp.norm1(cp.multiply(1 - np.eye(n), X))
    return cp.Problem(cp.Minimize(cost), [X - 1e-3 * np.eye(n) >> 0])


@model(8, 80, BLIND)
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


@model(8, 60, BLIND)
def huber_correlation_repair(n, rng):
    """A correlation matrix fitted in the Huber loss to pairwise estimates with some wrong signs."""
    C = pairwise_cov(n, rng)
    flip = np.triu(rng.random((n, n)) < 0.05, 1)
    C = np.clip(C / np.sqrt(np.outer(np.diag(C), np.diag(C))), -1, 1) * np.where(
        flip | flip.T, -1, 1
    )
    X = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(X - C, 0.05))), [X >> 0, cp.diag(X) == 1])


@model(4, 20, BLIND)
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


@model(8, 100, BLIND)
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


@model(8, 80, BLIND)
def sparse_covariance_lasso(n, rng):
    """Positive definite soft thresholding of a sample covariance with fewer samples than
    variables.
    """
    truth = np.maximum(1 - np.abs(np.subtract.outer(range(n), range(n))) / 10, 0)
    S = np.cov(np.linalg.cholesky(truth) @ rng.normal(size=(n, 5 * n // 8)))
    X = cp.Variable((n, n), symmetric=True)
    cost = 0.5 * cp.square(cp.norm(X - S, "fro")) + 0.15 * cp.sum(cp.abs(X - cp.diag(cp.diag(X))))
    return cp.Problem(cp.Minimize(cost), [X - 1e-3 * np.eye(n) >> 0])


@model(8, 60, BLIND)
def covariance_condition_bound(n, rng):
    """The nearest covariance whose condition number is at most 20."""
    S = np.cov(returns(n, n + 2, rng).T)
    X, low = cp.Variable((n, n), symmetric=True), cp.Variable(nonneg=True)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X - S)), [X >> low * np.eye(n), X << 20 * low * np.eye(n)]
    )


@model(6, 50, BLIND)
def correlation_huber(n, rng):
    """A correlation matrix from rank correlations with some wrong entries, under a Huber loss."""
    ranks = returns(n, 3 * n, rng).argsort(0).argsort(0)
    C = 2 * np.sin(np.pi / 6 * np.corrcoef(ranks.T))
    wrong = np.triu(rng.random((n, n)) < max(0.05, 1.5 / n), 1)
    C = np.where(wrong | wrong.T, -C, C)
    X = cp.Variable((n, n), symmetric=True)
    cons = [X >> 0, cp.diag(X) == np.ones(n), X <= 1, X >= -1]
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(X - C, 0.05))), cons)
