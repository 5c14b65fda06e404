"""Diffusion tensors."""

import cvxpy as cp
import numpy as np

from .common import cgauss, herm, wishart
from .registry import BLIND, LESS_TUNED, model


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


def from_entries(x, n):
    """A symmetric matrix from the column of its upper triangle, one scalar at a time."""
    at = np.zeros((n, n), int)
    at[np.triu_indices(n)] = range(x.size)
    return cp.bmat([[x[k, 0] for k in row] for row in np.maximum(at, at.T)])


def fibre(rng, along=1.7, across=0.2):
    v = directions(1, rng)[0]
    return across * np.eye(3) + (along - across) * np.outer(v, v)


@model(4, 100, LESS_TUNED)
def tensor_voxels(count, rng):
    """A 3 × 3 tensor for each voxel, with nothing to join them."""
    g, cost = directions(30, rng), 0
    for _ in range(count):
        D = cp.Variable((3, 3), PSD=True)
        decay = np.sum(g @ wishart(3, rng, 2) * g, axis=1) + 0.3 * rng.normal(size=30)
        cost += cp.sum_squares(cp.sum(cp.multiply(g @ D, g), axis=1) - decay)
    return cp.Problem(cp.Minimize(cost))


@model(40, 300, LESS_TUNED)
def tensor_covariance(count, rng):
    """The mean and the covariance of the tensors in one voxel."""
    B, signal = encodings(count, rng)
    s, D, C = cp.Variable(), cp.Variable((3, 3), PSD=True), cp.Variable((6, 6), PSD=True)
    mean = cp.hstack([cp.diag(D), 2**0.5 * D[[1, 0, 0], [2, 2, 1]]])
    fitted = s - B @ mean + 0.5 * cp.sum(cp.multiply(B @ C, B), axis=1)
    return cp.Problem(cp.Minimize(cp.norm(cp.multiply(signal, fitted - np.log(signal)))))


@model(60, 300, LESS_TUNED)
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


@model(2, 8, LESS_TUNED)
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


@model(1, 30, LESS_TUNED)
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


@model(2, 60, LESS_TUNED)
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


@model(60, 216, BLIND)
def qti_plus(m, rng):
    """Q-space trajectory imaging in one voxel: weighted log-signal fit, with PSD mean and
    covariance tensors.
    """
    i, j = np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1])

    def unit(v):
        return v / np.linalg.norm(v)

    def axial(u, along, across):
        return across * np.eye(3) + (along - across) * np.outer(u, u)

    shapes = [(1, 0), (0, 0.5), (1, 0), (1 / 3, 1 / 3)]
    B = [
        rng.choice([0.1, 0.7, 1.4, 2]) * axial(unit(rng.normal(size=3)), *shapes[k % 4])
        for k in range(m)
    ]
    B = np.array([voigt(b) for b in B])
    fibres = np.array(
        [voigt(axial(unit([1, 0, 0] + 0.3 * rng.normal(size=3)), 1.8, 0.3)) for _ in range(20)]
    )
    signal = np.abs(np.exp(-B @ fibres.T).mean(axis=1) + 0.04 * cgauss(rng, m))
    r, s = np.triu_indices(6)
    A = np.c_[np.ones(m), -B, 0.5 * B[:, r] * B[:, s] * np.where(r == s, 1, 2**0.5)]
    x, where = cp.Variable((28, 1)), {}
    where.update({("D", *sorted(p)): 1 + k for k, p in enumerate(zip(i, j, strict=True))})
    where.update({("C", *p): 7 + k for k, p in enumerate(zip(r, s, strict=True))})

    def entry(name, a, b):
        return x[where[(name, *sorted((a, b)))], 0] * (1 if a == b else 0.5**0.5)

    D, C = (
        cp.bmat([[entry(t, a, b) for b in range(n)] for a in range(n)])
        for t, n in (("D", 3), ("C", 6))
    )
    Ap = cp.Parameter((m, 28), value=signal[:, None] * A)
    yp = cp.Parameter((m, 1), value=(signal * np.log(signal))[:, None])
    return cp.Problem(cp.Minimize(cp.norm(Ap @ x - yp)), [D >> 0, C >> 0])


@model(60, 216, BLIND)
def qti_plus_mandel_reshape(shots, rng):
    """Q-space trajectory imaging in a voxel: a PSD mean diffusion tensor and a PSD 6x6
    covariance.
    """

    def mandel(n):
        i, j = np.triu_indices(n)
        B = np.zeros((len(i), n, n))
        B[range(len(i)), i, j] = B[range(len(i)), j, i] = np.where(i == j, 1, 0.5**0.5)
        return B.reshape(len(i), -1)

    def axial(u, along, across):
        u = u / np.linalg.norm(u)
        return mandel(3) @ (across * np.eye(3) + (along - across) * np.outer(u, u)).ravel()

    shapes = zip(
        rng.choice([0.1, 0.7, 1.4, 2.0], shots),
        rng.choice([1, 0, 1 / 3], shots, p=[0.5, 0.4, 0.1]),
        strict=True,
    )
    B = np.array([b * axial(rng.normal(size=3), s, (1 - s) / 2) for b, s in shapes])
    micro = np.array(
        [axial(rng.normal(size=3) + [0, 0, 2], 2.0, rng.uniform(0.1, 0.5)) for _ in range(40)]
    )
    S = np.abs(np.exp(-B @ micro.T).mean(1) + cgauss(rng, shots) / 25)
    X = np.c_[np.ones(shots), -B, 0.5 * np.array([np.outer(b, b).ravel() for b in B]) @ mandel(6).T]
    A, y = (
        cp.Parameter(X.shape, value=S[:, None] * X),
        cp.Parameter((shots, 1), value=(S * np.log(S))[:, None]),
    )
    x = cp.Variable((28, 1))
    D = cp.reshape(mandel(3).T @ x[1:7], (3, 3), order="F")
    C = cp.reshape(mandel(6).T @ x[7:], (6, 6), order="F")
    return cp.Problem(cp.Minimize(cp.norm(A @ x - y)), [D >> 0, C >> 0])
