"""Diffusion tensors, and fits of functions."""

import itertools

import cvxpy as cp
import numpy as np
from field_models.common import cgauss, herm, wishart
from field_models.polynomials import monomials

from .register import model


def directions(count, rng):
    u = rng.normal(size=(count, 3))
    return u / np.linalg.norm(u, axis=1)[:, None]


def voigt(T):
    return np.r_[T.diagonal(), 2**0.5 * T[[1, 0, 0], [2, 2, 1]]]


def encodings(count, rng):
    """Those of several shapes, and the signals of a mixture of three tensors."""
    shapes = [wishart(3, rng, 1 + k % 3) for k in range(count)]
    B = np.array([voigt(rng.uniform(0.1, 2) * T / np.trace(T)) for T in shapes])
    tensors = np.array([voigt(wishart(3, rng, 2)) for _ in range(3)])
    return B, np.abs(np.exp(-B @ tensors.T).mean(axis=1) + 0.02 * rng.normal(size=count))


@model(4, 100)
def tensor_voxels(count, rng):
    """A 3 × 3 tensor for each voxel, with nothing to join them."""
    g, cost = directions(30, rng), 0
    for _ in range(count):
        D = cp.Variable((3, 3), PSD=True)
        decay = np.sum(g @ wishart(3, rng, 2) * g, axis=1) + 0.3 * rng.normal(size=30)
        cost += cp.sum_squares(cp.sum(cp.multiply(g @ D, g), axis=1) - decay)
    return cp.Problem(cp.Minimize(cost))


@model(40, 300)
def tensor_covariance(count, rng):
    """The mean and the covariance of the tensors in one voxel."""
    B, signal = encodings(count, rng)
    s, D, C = cp.Variable(), cp.Variable((3, 3), PSD=True), cp.Variable((6, 6), PSD=True)
    mean = cp.hstack([cp.diag(D), 2**0.5 * D[[1, 0, 0], [2, 2, 1]]])
    fitted = s - B @ mean + 0.5 * cp.sum(cp.multiply(B @ C, B), axis=1)
    return cp.Problem(cp.Minimize(cp.norm(cp.multiply(signal, fitted - np.log(signal)))))


@model(4, 20)
def huber_quadratic_fit(n, rng):
    X = rng.normal(size=(60 * n, n))
    y = np.abs(X @ rng.normal(size=(n, n // 2))).sum(axis=1) ** 1.5 + rng.standard_t(3, len(X))
    P, p, c = cp.Variable((n, n), PSD=True), cp.Variable(n), cp.Variable()
    fitted = cp.sum(cp.multiply(X, X @ P), axis=1) + 2 * X @ p + c
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(fitted - (y - y.mean()) / y.std(), 0.2))))


def from_entries(x, n):
    """A symmetric matrix from the column of its upper triangle, one scalar at a time."""
    at = np.zeros((n, n), int)
    at[np.triu_indices(n)] = range(x.size)
    return cp.bmat([[x[k, 0] for k in row] for row in np.maximum(at, at.T)])


@model(60, 300)
def qti_scalar_bmat(count, rng):
    """The fit of `tensor_covariance`, in one column of unknowns, with Parameters for data."""
    B, signal = encodings(count, rng)
    both = (2 - np.eye(6))[np.triu_indices(6)]
    squares = np.array([np.outer(b, b)[np.triu_indices(6)] * both for b in B])
    upper = B[:, [0, 5, 4, 1, 3, 2]] * (2 - np.eye(3))[np.triu_indices(3)] ** 0.5
    A = cp.Parameter(
        (count, 28), value=signal[:, None] * np.c_[np.ones(count), -upper, squares / 2]
    )
    x, y = cp.Variable((28, 1)), cp.Parameter((count, 1), value=(signal * np.log(signal))[:, None])
    cones = [from_entries(x[1:7], 3) >> 0, from_entries(x[7:], 6) >> 0]
    return cp.Problem(cp.Minimize(cp.norm(A @ x - y)), cones)


@model(2, 8)
def tensor_field_smoothing(m, rng):
    Ds = {(i, j): cp.Variable((3, 3), PSD=True) for i in range(m) for j in range(m)}
    cost = sum(
        cp.sum_squares(D - np.diag([1, 0.1, 0.05]) - 0.3 * herm(rng.normal(size=(3, 3))))
        for D in Ds.values()
    )
    cost += 0.3 * sum(
        cp.norm(Ds[i, j] - Ds[k], "fro") for i, j in Ds for k in ((i + 1, j), (i, j + 1)) if k in Ds
    )
    return cp.Problem(cp.Minimize(cost))


@model(2, 6)
def nonnegative_polynomial(h, rng):
    t = rng.uniform(-1, 1, 200)
    y = np.maximum(np.sin(4 * t), 0) + 0.05 * rng.normal(size=200)
    V = np.vander(t, h + 1, True)
    Q = cp.Variable((h + 1, h + 1), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.diag(V @ Q @ V.T) - y)))


def fibre(rng, along=1.7, across=0.2):
    v = directions(1, rng)[0]
    return across * np.eye(3) + (along - across) * np.outer(v, v)


@model(1, 30)
def kurtosis_gram_voxels(voxels, rng):
    """Weighted log-linear kurtosis fits: a PSD tensor, a sum-of-squares quartic, and a decaying
    signal.
    """
    g, b = directions(64, rng), np.repeat([0, 1.0, 2.5], [4, 30, 30])
    z = np.array([g[:, i] * g[:, j] for i, j in zip(*np.triu_indices(3), strict=True)]).T
    cost, cons = 0, []
    for _ in range(voxels):
        clean = sum(np.exp(-b * np.sum(g @ fibre(rng) * g, axis=1)) for _ in range(2)) / 2
        signal = np.round(np.abs(800 * clean + 40 * cgauss(rng, 64))) + 1
        s0, D, W = cp.Variable(), cp.Variable((3, 3), PSD=True), cp.Variable((6, 6), PSD=True)
        adc, quartic = cp.diag(g @ D @ g.T), cp.sum(cp.multiply(z @ W, z), axis=1)
        fitted = s0 - cp.multiply(b, adc) + cp.multiply(b**2 / 6, quartic)
        cost += cp.sum_squares(cp.multiply(signal / signal.max(), fitted - np.log(signal)))
        cons.append(b.max() * quartic[34:] <= 3 * adc[34:])
    return cp.Problem(cp.Minimize(cost), cons)


@model(2, 60)
def dti_l1_below_free_water(voxels, rng):
    """Tensors in mm^2/s by least absolute deviations, despite dropouts, between zero and free
    water.
    """
    g = np.round(directions(32, rng), 4)
    B = 1000 * np.c_[g**2, 2 * g[:, 0] * g[:, 1], 2 * g[:, 0] * g[:, 2], 2 * g[:, 1] * g[:, 2]]
    tensors = [
        1e-3 * (fibre(rng, 1.9, 0.05) if v % 3 else fibre(rng, 3.0, 2.7)) for v in range(voxels)
    ]
    clean = np.array([np.exp(-1000 * np.sum(g @ D * g, axis=1)) for D in tensors])
    signal = np.abs(
        clean * np.where(rng.random(clean.shape) < 0.05, 0.4, 1) + 0.06 * cgauss(rng, voxels, 32)
    )
    x, cons = cp.Variable((voxels, 6)), []
    for v in range(voxels):
        D = cp.bmat(
            [[x[v, 0], x[v, 3], x[v, 4]], [x[v, 3], x[v, 1], x[v, 5]], [x[v, 4], x[v, 5], x[v, 2]]]
        )
        cons += [D >> 0, D << 3e-3 * np.eye(3)]
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(x @ B.T + np.log(signal)))), cons)


@model(2, 5)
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


@model(3, 12)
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
