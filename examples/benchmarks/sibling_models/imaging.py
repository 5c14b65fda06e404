"""Diffusion tensors, and fits of functions."""

import cvxpy as cp
import numpy as np
from field_models.common import herm, wishart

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
