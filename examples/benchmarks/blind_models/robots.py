"""Inertial parameters of links and bodies, and impedances."""

import itertools

import cvxpy as cp
import numpy as np
from field_models.common import wishart
from field_models.robots import body, wrench_rows

from .register import model


def spatial_inertia(m, a, b, c, xx, xy, xz, yy, yz, zz):
    return cp.bmat(
        [
            [xx, xy, xz, 0, -c, b],
            [xy, yy, yz, c, 0, -a],
            [xz, yz, zz, -b, a, 0],
            [0, c, -b, m, 0, 0],
            [-c, 0, a, 0, m, 0],
            [b, -a, 0, 0, 0, m],
        ]
    )


@model(2, 7)
def arm_inertia_with_friction(links, rng):
    """Link inertias and joint friction of an arm: a weighted norm, mass bounds and a 6x6 LMI per
    link.
    """
    T = 40 * links
    truth = [body(rng, rng.uniform(0.08, 0.3, 3), m) for m in np.linspace(4, 0.8, links)]
    Y = np.zeros((T, links, 12 * links))
    axis = np.c_[0.2 * rng.normal(size=(links, 3)), np.eye(3)[rng.integers(3, size=links)]]
    for t, k in itertools.product(range(T), range(links)):
        rows, speed = wrench_rows(rng, 1.0), rng.normal()
        Y[t, :k, 12 * k : 12 * k + 10] = axis[:k] @ rows
        Y[t, k, 12 * k : 12 * k + 12] = np.r_[axis[k, 3:] @ rows[3:], speed, np.sign(speed)]
    full = np.concatenate([np.r_[p, rng.uniform(0.05, 0.6, 2)] for p in truth])
    sigma, Y = np.tile(np.linspace(0.8, 0.2, links), T), Y.reshape(-1, 12 * links)
    tau, cad = Y @ full + sigma * rng.normal(size=len(Y)), full * rng.uniform(0.8, 1.2, len(full))
    x, cons = cp.Variable(12 * links), []
    for k in range(links):
        m, a, b, c, xx, xy, xz, yy, yz, zz, viscous, coulomb = (x[12 * k + i] for i in range(12))
        spatial = spatial_inertia(m, a, b, c, xx, xy, xz, yy, yz, zz)
        cons += [spatial >> 1e-6 * np.eye(6), viscous >= 0, coulomb >= 0]
        cons += [m >= 0.7 * cad[12 * k], m <= 1.3 * cad[12 * k]]
    cost = cp.norm(cp.multiply(1 / sigma, Y @ x - tau)) + 0.1 * cp.norm(x - cad)
    return cp.Problem(cp.Minimize(cost), cons)


@model(2, 7)
def arm_inertia_friction(links, rng):
    """An arm's dynamic parameters with friction: a 6x6 spatial inertia LMI per link and bounds from
    CAD.
    """
    T, parts = 200, [body(rng, rng.uniform(0.08, 0.3, 3), m) for m in np.linspace(5, 0.7, links)]
    truth = np.concatenate([np.r_[p, rng.uniform(0.1, 1, 2)] for p in parts])
    axes = np.c_[0.2 * rng.normal(size=(links, 3)), np.eye(3)[rng.integers(3, size=links)]]
    W = np.zeros((T, links, 12 * links))
    for t, k in itertools.product(range(T), range(links)):
        speed, seen = rng.normal(), axes[: k + 1].copy()
        seen[k, :3] = 0
        W[t, : k + 1, 12 * k : 12 * k + 10] = seen @ wrench_rows(rng, 1.0)
        W[t, k, 12 * k + 10 : 12 * k + 12] = speed, np.sign(speed)
    W = W.reshape(T * links, -1)
    tau = W @ truth + 0.4 * rng.normal(size=len(W))
    x, cons = cp.Variable(12 * links), []
    for k, cad in enumerate(parts):
        m, a, b, c, xx, xy, xz, yy, yz, zz, fv, fc = (x[12 * k + i] for i in range(12))
        spatial = spatial_inertia(m, a, b, c, xx, xy, xz, yy, yz, zz)
        cons += [
            spatial >> 1e-6 * np.eye(6),
            m >= 0.7 * cad[0],
            m <= 1.3 * cad[0],
            fv >= 0,
            fc >= 0,
        ]
        for h in (a, b, c):
            cons += [h <= 0.15 * m, h >= -0.15 * m]
    return cp.Problem(cp.Minimize(cp.norm(W @ x - tau)), cons)


@model(2, 8)
def stiffness_from_demonstrations(K, rng):
    """Stiffness and damping matrices of a mixture of springs, fitted to demonstrated forces."""
    T = 50 * K
    t = np.linspace(0, 1, T)
    h = np.exp(-((K * (t[:, None] - np.linspace(0, 1, K))) ** 2))
    h /= h.sum(1, keepdims=True)
    err, vel = 0.05 * rng.normal(size=(T, 3)), 0.1 * rng.normal(size=(T, 3))
    force, fitted, cons = rng.normal(size=(T, 3)), 0, []
    for k in range(K):
        e, v = h[:, [k]] * err, h[:, [k]] * vel
        force += e @ (300 * wishart(3, rng, 2)) - v @ (10 * wishart(3, rng, 2))
        Kp, Kd = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), PSD=True)
        fitted = fitted + e @ Kp - v @ Kd
        cons += [Kp >> 10 * np.eye(3), Kp << 600 * np.eye(3)]
    return cp.Problem(cp.Minimize(cp.sum_squares(fitted - force) / T), cons)
