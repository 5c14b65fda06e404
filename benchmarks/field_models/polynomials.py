"""Fits of polynomials that are nonnegative, monotone or convex."""

import itertools

import cvxpy as cp
import numpy as np

from .registry import BLIND, LESS_TUNED, TUNED, model


def powers(degree):
    return [p for p in itertools.product(range(degree + 1), repeat=3) if sum(p) == degree]


def monomials(n, degree):
    """The exponents of those in n variables, up to a degree."""
    return [p for p in itertools.product(range(degree + 1), repeat=n) if sum(p) <= degree]


def along(Q, k):
    """The sum of an antidiagonal."""
    return sum(Q[i, k - i] for i in range(Q.shape[0]) if 0 <= k - i < Q.shape[0])


@model(2, 4, TUNED)
def sos_fod_slack_sum(h, rng):
    """A ternary form of degree 2h that is a sum of squares, its Gram matrix built in a loop."""
    half, whole = powers(h), powers(2 * h)
    n, slots = len(half), {p: [] for p in whole}
    for i, j in zip(*np.triu_indices(n), strict=True):
        E = np.zeros((n, n))
        E[i, j] += 0.5
        E[j, i] += 0.5
        slots[tuple(np.add(half[i], half[j]))].append(E)
    u = rng.normal(size=(150, 3))
    u /= np.linalg.norm(u, axis=1)[:, None]
    design = np.array([np.prod(u**p, axis=1) for p in whole]).T
    y = np.abs(u[:, 0]) ** 20 + 0.7 * np.abs(u @ [0.6, 0.8, 0]) ** 20 + 0.03 * rng.normal(size=150)
    R = np.linalg.cholesky(design.T @ design).T
    free = [E - group[0] for group in slots.values() for E in group[1:]]
    c, s, M = cp.Variable(len(whole)), cp.Variable(len(free)), np.zeros((n, n))
    for k, p in enumerate(whole):
        M = M + c[k] * slots[p][0]
    for k, E in enumerate(free):
        M = M + s[k] * E
    Rp, yp = (
        cp.Parameter(R.shape, value=R),
        cp.Parameter(len(R), value=R @ np.linalg.pinv(design) @ y),
    )
    return cp.Problem(cp.Minimize(cp.norm(Rp @ c - yp)), [M >> 0])


@model(2, 3, TUNED)
def sos_monotone_fit(h, rng):
    """A polynomial of degree 2h + 1 whose derivative is s1 + t(1 - t) s2 on [0, 1]."""
    t = rng.random(300)
    y = 1 / (1 + np.exp(-25 * (t - 0.5))) + 0.05 * rng.normal(size=300)
    c, Q1, Q2 = cp.Variable(2 * h + 2), cp.Variable((h + 1, h + 1)), cp.Variable((h, h))
    cons = [
        (k + 1) * c[k + 1] - along(Q1, k) - along(Q2, k - 1) + along(Q2, k - 2) == 0
        for k in range(2 * h + 1)
    ]
    cons += [Q1 >> 0, Q2 >> 0, Q1.T == Q1, Q2.T == Q2]
    return cp.Problem(cp.Minimize(cp.sum_squares(np.vander(t, 2 * h + 2, True) @ c - y)), cons)


@model(4, 30, TUNED)
def convex_quadratic_fit(n, rng):
    X = rng.normal(size=(60 * n, n))
    y = np.abs(X @ rng.normal(size=(n, n // 2))).sum(axis=1) ** 1.5 + rng.standard_t(3, len(X))
    y = (y - y.mean()) / y.std()
    P, p, c = cp.Variable((n, n), PSD=True), cp.Variable(n), cp.Variable()
    return cp.Problem(
        cp.Minimize(cp.sum(cp.square(cp.sum(cp.multiply(X, X @ P), axis=1) + 2 * X @ p + c - y)))
    )


@model(4, 20, LESS_TUNED)
def huber_quadratic_fit(n, rng):
    X = rng.normal(size=(60 * n, n))
    y = np.abs(X @ rng.normal(size=(n, n // 2))).sum(axis=1) ** 1.5 + rng.standard_t(3, len(X))
    P, p, c = cp.Variable((n, n), PSD=True), cp.Variable(n), cp.Variable()
    fitted = cp.sum(cp.multiply(X, X @ P), axis=1) + 2 * X @ p + c
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(fitted - (y - y.mean()) / y.std(), 0.2))))


@model(2, 6, LESS_TUNED)
def nonnegative_polynomial(h, rng):
    t = rng.uniform(-1, 1, 200)
    y = np.maximum(np.sin(4 * t), 0) + 0.05 * rng.normal(size=200)
    V = np.vander(t, h + 1, True)
    Q = cp.Variable((h + 1, h + 1), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.diag(V @ Q @ V.T) - y)))


@model(2, 5, LESS_TUNED)
def sos_convex_regression(d, rng):
    """A quartic in d variables fitted to data, with a Hessian that is a sum of squares."""
    X = rng.uniform(-1, 1, (100 * d, d))
    y = np.log(np.exp(3 * X @ rng.normal(size=(d, 4)) / d**0.5).sum(1)) + 0.1 * rng.normal(
        size=len(X)
    )
    whole, half = monomials(d, 4), monomials(d, 1)
    m, where = len(half), {p: k for k, p in enumerate(whole)}
    c, Q, cons = cp.Variable(len(whole)), cp.Variable((d * m, d * m), PSD=True), []
    for i, j in itertools.combinations_with_replacement(range(d), 2):
        terms = {}
        for a, b in itertools.product(range(m), repeat=2):
            terms.setdefault(tuple(np.add(half[a], half[b])), []).append(Q[i * m + a, j * m + b])
        for p, entries in terms.items():
            up = np.array(p) + np.eye(d, dtype=int)[i] + np.eye(d, dtype=int)[j]
            cons.append(sum(entries) == up[i] * (up[j] - (i == j)) * c[where[tuple(up)]])
    design = np.array([np.prod(X**p, axis=1) for p in whole]).T
    return cp.Problem(cp.Minimize(cp.norm(design @ c - y, 2)), cons)


@model(3, 12, LESS_TUNED)
def hermite_sos_density(n, rng):
    """A density h(x)' Q h(x) in Hermite functions, fitted to a histogram with its mass and mean
    kept.
    """
    draws = np.r_[rng.normal(-1, 0.5, 1400), 0.5 + rng.gamma(2, 0.5, 600)]
    draws = (draws - draws.mean()) / draws.std()
    heights, edges = np.histogram(draws, 10 * n, (-5, 5), density=True)
    x = (edges[1:] + edges[:-1]) / 2
    norms = np.sqrt(np.pi**0.5 * np.cumprod(np.r_[1.0, 2 * np.arange(1, n)]))
    H = np.polynomial.hermite.hermvander(x, n - 1) / norms * np.exp(-(x[:, None] ** 2) / 2)
    up, Q = np.diag(np.sqrt(np.arange(1, n) / 2), 1), cp.Variable((n, n), symmetric=True)
    fitted = cp.hstack([cp.trace(np.outer(h, h) @ Q) for h in H])
    cost = cp.sum_squares(fitted - heights) + 1e-3 * cp.trace(np.diag(np.arange(n)) @ Q)
    return cp.Problem(cp.Minimize(cost), [Q >> 0, cp.trace(Q) == 1, cp.trace((up + up.T) @ Q) == 0])


@model(2, 4, BLIND)
def sos_convex_full_gram_sums(n, rng):
    """A quartic in n variables fitted by least squares, with a Hessian form that is a sum of
    squares.
    """
    whole, half, eye = monomials(n, 4), monomials(n, 1), np.eye(n, dtype=int)
    X = rng.uniform(-1, 1, (100 * n, n))
    y = np.log(np.exp(3 * X @ rng.normal(size=(n, 5))).sum(axis=1)) + 0.2 * rng.normal(size=len(X))
    design = np.array([np.prod(X**p, axis=1) for p in whole]).T
    basis, slots = list(itertools.product(range(n), half)), {}
    for (a, (i, p)), (b, (j, q)) in itertools.product(enumerate(basis), repeat=2):
        slots.setdefault((min(i, j), max(i, j), tuple(np.add(p, q))), []).append((a, b))
    c, Q, cons = cp.Variable(len(whole)), cp.Variable((len(basis),) * 2, PSD=True), []
    for (i, j, p), cells in slots.items():
        top = p + eye[i] + eye[j]
        factor = top[i] * (top[i] - 1) if i == j else 2 * top[i] * top[j]
        cons.append(sum(Q[a, b] for a, b in cells) == factor * c[whole.index(tuple(top))])
    return cp.Problem(cp.Minimize(cp.sum_squares(design @ c - y)), cons)


@model(2, 5, BLIND)
def sos_convex_squared_loss(n, rng):
    """A quartic in n variables fitted to data, its Hessian form a sum of squares."""
    powers = monomials(n, 4)
    X, eye = rng.uniform(-1, 1, (100 * n, n)), np.eye(n, dtype=int)
    y = np.log(np.exp(3 * X @ rng.normal(size=(n, 4)) / n**0.5).sum(1)) + 0.1 * rng.normal(
        size=len(X)
    )
    design = np.array([np.prod(X**p, axis=1) for p in powers]).T
    half, where = np.r_[np.zeros((1, n), int), eye], {p: k for k, p in enumerate(powers)}
    c, Q, cons = cp.Variable(len(powers)), cp.Variable((n * (n + 1), n * (n + 1)), PSD=True), []
    for i, j in itertools.combinations_with_replacement(range(n), 2):
        slots = {}
        for a, b in itertools.product(range(n + 1), repeat=2):
            slots.setdefault(tuple(half[a] + half[b]), []).append(
                Q[i * (n + 1) + a, j * (n + 1) + b]
            )
        for low, entries in slots.items():
            p = low + eye[i] + eye[j]
            cons.append(sum(entries) == int(p[i] * (p[j] - (i == j))) * c[where[tuple(p)]])
    return cp.Problem(cp.Minimize(cp.sum_squares(design @ c - y)), cons)
