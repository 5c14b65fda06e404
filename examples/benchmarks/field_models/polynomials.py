"""Fits of polynomials that are nonnegative, monotone or convex."""

import itertools

import cvxpy as cp
import numpy as np

from .common import model


def powers(degree):
    return [p for p in itertools.product(range(degree + 1), repeat=3) if sum(p) == degree]


def monomials(n, degree):
    """The exponents of those in n variables, up to a degree."""
    return [p for p in itertools.product(range(degree + 1), repeat=n) if sum(p) <= degree]


def along(Q, k):
    """The sum of an antidiagonal."""
    return sum(Q[i, k - i] for i in range(Q.shape[0]) if 0 <= k - i < Q.shape[0])


@model(2, 4)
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


@model(2, 3)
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


@model(4, 30)
def convex_quadratic_fit(n, rng):
    X = rng.normal(size=(60 * n, n))
    y = np.abs(X @ rng.normal(size=(n, n // 2))).sum(axis=1) ** 1.5 + rng.standard_t(3, len(X))
    y = (y - y.mean()) / y.std()
    P, p, c = cp.Variable((n, n), PSD=True), cp.Variable(n), cp.Variable()
    return cp.Problem(
        cp.Minimize(cp.sum(cp.square(cp.sum(cp.multiply(X, X @ P), axis=1) + 2 * X @ p + c - y)))
    )
