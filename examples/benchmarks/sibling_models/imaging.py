"""Diffusion tensors, and fits of functions."""

import cvxpy as cp
import numpy as np
from field_models.common import wishart

from .register import model


def directions(count, rng):
    u = rng.normal(size=(count, 3))
    return u / np.linalg.norm(u, axis=1)[:, None]


def voigt(T):
    return np.r_[T.diagonal(), 2**0.5 * T[[1, 0, 0], [2, 2, 1]]]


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
    shapes = [wishart(3, rng, 1 + k % 3) for k in range(count)]
    B = np.array([voigt(rng.uniform(0.1, 2) * T / np.trace(T)) for T in shapes])
    tensors = np.array([voigt(wishart(3, rng, 2)) for _ in range(3)])
    signal = np.abs(np.exp(-B @ tensors.T).mean(axis=1) + 0.02 * rng.normal(size=count))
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
