"""Inertial parameters that a rigid body can have."""

import itertools

import cvxpy as cp
import numpy as np

from .common import herm, model


def body(rng, half, mass):
    pts = np.c_[rng.uniform(-0.55, 0.55, (30, 3)) * half, np.ones(30)]
    J = mass * pts.T @ pts / 30
    inertia = np.trace(J[:3, :3]) * np.eye(3) - J[:3, :3]
    return np.r_[mass, J[:3, 3], inertia[np.triu_indices(3)]]


def hat(v):
    """The cross product with v, as a matrix."""
    return np.cross(np.eye(3), v)


def act(v):
    """The product of a symmetric matrix with v, as a map of its six entries."""
    x, y, z = v
    return np.array([[x, y, z, 0, 0, 0], [0, x, 0, y, z, 0], [0, 0, x, 0, y, z]])


def wrench_rows(rng, spin=2.0):
    w, dw, a = (
        spin * rng.normal(size=3),
        3 * spin * rng.normal(size=3),
        2 * rng.normal(size=3) + [0, 0, 9.81],
    )
    return np.block(
        [
            [a[:, None], hat(dw) + hat(w) @ hat(w), np.zeros((3, 6))],
            [np.zeros((3, 1)), -hat(a), act(dw) + hat(w) @ act(w)],
        ]
    )


def pseudo(p, stack=cp):
    m, hx, hy, hz, xx, xy, xz, yy, yz, zz = (p[k] for k in range(10))
    t = 0.5 * (xx + yy + zz)
    return stack.vstack(
        [
            stack.hstack(r)
            for r in (
                [t - xx, -xy, -xz, hx],
                [-xy, t - yy, -yz, hy],
                [-xz, -yz, t - zz, hz],
                [hx, hy, hz, m],
            )
        ]
    )


@model(3, 13)
def robot_inertia_pullback(links, rng):
    halves = rng.uniform(0.04, 0.2, (links, 3))
    truth = np.concatenate(
        [body(rng, h, m) for h, m in zip(halves, rng.uniform(0.2, 4, links), strict=True)]
    )
    prior = np.concatenate(
        [body(rng, h, m * rng.uniform(0.8, 1.2)) for h, m in zip(halves, truth[::10], strict=True)]
    )
    Y = np.zeros((150, links, 10 * links))
    axis = np.c_[0.2 * rng.normal(size=(links, 3)), np.eye(3)[rng.integers(3, size=links)]]
    for t, k in itertools.product(range(150), range(links)):
        rows = wrench_rows(rng)
        for j in range(3 * (k // 3), k + 1):  # legs of three links
            Y[t, j, 10 * k : 10 * k + 10] = (
                axis[j] * (np.r_[1, 1, 1, 1, 1, 1] if j < k else np.r_[0, 0, 0, 1, 1, 1])
            ) @ rows
    Y = Y.reshape(-1, 10 * links)
    tau = Y @ truth + 0.5 * rng.normal(size=len(Y))
    phi, cons, pull = cp.Variable(10 * links), [], 0
    for k, h in enumerate(halves):
        p, p0 = phi[10 * k : 10 * k + 10], prior[10 * k : 10 * k + 10]
        J, first = pseudo(p), cp.reshape(p[1:4], (1, 3), order="F")
        centre = cp.bmat(
            [[cp.reshape(p[0], (1, 1), order="F"), first], [first.T, p[0] * np.diag(h**2)]]
        )
        cons += [
            p[0] >= 0,
            J + 1e-6 * np.eye(4) >> 0,
            centre + 1e-6 * np.eye(4) >> 0,
            cp.trace(J @ np.diag(np.r_[-(h**-2.0), 1])) >= 0,
        ]
        moves = [np.linalg.solve(pseudo(p0, np), pseudo(e, np)) for e in np.eye(10)]
        pull += 0.5 * cp.quad_form(
            p - p0, herm(np.array([[np.trace(a @ b) for a in moves] for b in moves]))
        )
    cons.append(sum(phi[10 * k] for k in range(links)) == truth[::10].sum())
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(Y @ phi - tau) / len(Y) + 1e-3 * pull), cons)


@model(20, 1000)
def payload_in_a_box(T, rng):
    half = np.array([0.1, 0.05, 0.15])
    corners = np.array(list(itertools.product((-1, 1), repeat=3))) * half
    A = np.vstack([wrench_rows(rng, 0.3) for _ in range(T)])
    b = A @ body(rng, half, 1.5) + rng.normal(size=len(A))
    theta, J, lumps = cp.Variable(10), cp.Variable((4, 4), PSD=True), cp.Variable(8)
    inertia = cp.trace(J[:3, :3]) * np.eye(3) - J[:3, :3]
    cons = [
        J[3, 3] == theta[0],
        J[:3, 3] == theta[1:4],
        inertia[0, :3] == theta[4:7],
        inertia[1, 1:3] == theta[7:9],
        inertia[2, 2] == theta[9],
    ]
    cons += [lumps >= 0, cp.sum(lumps) == theta[0], lumps @ corners == theta[1:4]]
    cons.append(
        J[:3, :3] << cp.sum([m * np.outer(c, c) for m, c in zip(lumps, corners, strict=True)])
    )
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ theta - b)), cons)
