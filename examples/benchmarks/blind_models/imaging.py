"""Diffusion tensors, and fits of functions."""

import itertools

import cvxpy as cp
import numpy as np
from field_models.common import cgauss
from field_models.polynomials import monomials
from sibling_models.imaging import voigt

from .register import model


@model(60, 216)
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


@model(2, 4)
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


@model(60, 216)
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


@model(2, 5)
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
