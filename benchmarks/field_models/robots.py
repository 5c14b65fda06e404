"""Inertial parameters of links and bodies, and impedances."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg as sl

from .common import herm, wishart
from .registry import BLIND, LESS_TUNED, TUNED, model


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


def bodies(links, rng):
    return np.concatenate([body(rng, rng.uniform(0.04, 0.2, 3), 2.0) for _ in range(links)])


def regressor(axes, samples, rng):
    """Each joint feels the links beyond it, along its axis."""
    Y = np.zeros((samples, len(axes), len(axes), 10))
    for t, k in np.ndindex(samples, len(axes)):
        Y[t, : k + 1, k] = axes[: k + 1] @ wrench_rows(rng)
    return Y.reshape(-1, 10 * len(axes))


def parameters(J):
    """The inverse of `pseudo`."""
    xx, yy, zz = J[1, 1] + J[2, 2], J[0, 0] + J[2, 2], J[0, 0] + J[1, 1]
    return J[3, 3], J[0, 3], J[1, 3], J[2, 3], xx, -J[0, 1], -J[0, 2], yy, -J[1, 2], zz


def newton_euler(w, dw, a):
    """The wrench on a body in a given motion, as a map of its ten parameters."""
    Y, W = np.zeros((6, 10)), hat(w)
    Y[:3, 0], Y[:3, 1:4] = a, hat(dw) + W @ W
    Y[3:, 1:4], Y[3:, 4:] = -hat(a), act(dw) + W @ act(w)
    return Y


def arm(n, T, rng):
    """A serial arm on a periodic trajectory: rank-deficient regressor, rates, true links."""
    t, k = np.linspace(0, 10, T)[:, None, None], 0.2 * np.pi * np.arange(1, 5)
    amp, phase = rng.uniform(0.2, 0.5, (n, 4)), k * t + rng.uniform(0, 6.28, (n, 4))
    q, dq = (amp * np.sin(phase)).sum(2), (amp * k * np.cos(phase)).sum(2)
    ddq = -(amp * k**2 * np.sin(phase)).sum(2)
    offset, z, Y = rng.uniform(0, 0.25, (n, 3)) * [1, 0, 1], np.eye(3)[2], np.zeros((T, n, 10 * n))
    twist = [np.eye(3)] + [
        np.array([[1, 0, 0], [0, 0, -s], [0, s, 0]]) for s in (-1) ** np.arange(n - 1)
    ]
    for s in range(T):
        w, dw, a, F = np.zeros(3), np.zeros(3), 9.81 * z, np.zeros((n, 6))
        for j in range(n):
            c, d = np.cos(q[s, j]), np.sin(q[s, j])
            R, P, W = (
                twist[j] @ np.array([[c, -d, 0], [d, c, 0], [0, 0, 1]]),
                hat(offset[j]),
                hat(w),
            )
            a = R.T @ (a + (hat(dw) + W @ W) @ offset[j])
            dw = R.T @ dw + hat(R.T @ w) @ z * dq[s, j] + z * ddq[s, j]
            w = R.T @ w + z * dq[s, j]
            F = np.c_[(F[:, :3] + F[:, 3:] @ P) @ R, F[:, 3:] @ R]
            F[j, 5] = 1
            Y[s, :, 10 * j : 10 * j + 10] = F @ newton_euler(w, dw, a)
    links = [body(rng, rng.uniform(0.07, 0.22, 3), m) for m in np.geomspace(5, 0.5, n)]
    return Y.reshape(T * n, -1), dq, ddq, links


def pseudo_bmat(p):
    m, hx, hy, hz, xx, xy, xz, yy, yz, zz = (p[k] for k in range(10))
    return cp.bmat(
        [
            [(yy + zz - xx) / 2, -xy, -xz, hx],
            [-xy, (xx + zz - yy) / 2, -yz, hy],
            [-xz, -yz, (xx + yy - zz) / 2, hz],
            [hx, hy, hz, m],
        ]
    )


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


@model(3, 13, TUNED)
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


@model(20, 1000, TUNED)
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


@model(3, 12, LESS_TUNED)
def robot_inertia_plain(links, rng):
    truth, Y = bodies(links, rng), regressor(rng.normal(size=(links, 6)), 100, rng)
    tau, phi = Y @ truth + 2 * rng.normal(size=len(Y)), cp.Variable(10 * links)
    prior = truth * rng.uniform(0.8, 1.2, truth.size)
    cost = cp.sum_squares(Y @ phi - tau) / len(Y) + 1e-3 * cp.sum_squares(phi - prior)
    cons = [pseudo(phi[10 * k : 10 * k + 10]) >> 0 for k in range(links)]
    return cp.Problem(cp.Minimize(cost), cons)


@model(2, 7, LESS_TUNED)
def robot_entropic(links, rng):
    truth, Y = bodies(links, rng), regressor(rng.normal(size=(links, 6)), 150, rng)
    tau, phi, divergence = Y @ truth + rng.normal(size=len(Y)), cp.Variable(10 * links), 0
    for own in (slice(10 * k, 10 * k + 10) for k in range(links)):
        J, prior = pseudo(phi[own]), 1.2 * pseudo(truth[own], np)
        divergence += -cp.log_det(J) + cp.trace(np.linalg.inv(prior) @ J)
    return cp.Problem(cp.Minimize(cp.sum_squares(Y @ phi - tau) / len(Y) + 1e-2 * divergence))


@model(2, 7, LESS_TUNED)
def robot_with_friction(links, rng):
    truth, Y = bodies(links, rng), regressor(np.eye(6)[rng.integers(3, 6, links)], 300, rng)
    F = np.vstack([np.c_[np.diag(v), np.diag(np.sign(v))] for v in rng.normal(size=(300, links))])
    tau = Y @ truth + F @ rng.uniform(0, 0.3, 2 * links) + 0.3 * rng.normal(size=len(Y))
    inertias = [cp.Variable((4, 4), PSD=True) for _ in range(links)]
    phi = cp.hstack([entry for J in inertias for entry in parameters(J)])
    miss = Y @ phi + F @ cp.Variable(2 * links, nonneg=True) - tau
    cost = cp.norm(miss) + 1e-2 * cp.norm(phi - 1.1 * truth)
    return cp.Problem(cp.Minimize(cost), [J[3, 3] <= 3 for J in inertias])


@model(2, 7, LESS_TUNED)
def arm_friction_spatial_lmi(n, rng):
    """Links, friction and rotor inertias from torques; a 6 x 6 spatial inertia LMI per link."""
    Y, dq, ddq, links = arm(n, 400, rng)
    W = np.hstack([Y] + [np.vstack([np.diag(v) for v in V]) for V in (dq, np.sign(dq), ddq)])
    truth = np.r_[np.concatenate(links), rng.uniform(0.02, 0.6, 3 * n)]
    noise = np.tile(np.geomspace(0.5, 0.05, n), 400)
    tau, cad = W @ truth + noise * rng.normal(size=len(W)), truth * rng.uniform(0.8, 1.2, 13 * n)
    x = cp.Variable(13 * n)
    cons = [x[10 * n :] >= 0]
    for k in range(n):
        p = x[10 * k : 10 * k + 10]
        inertia = cp.bmat([[p[4], p[5], p[6]], [p[5], p[7], p[8]], [p[6], p[8], p[9]]])
        S = cp.bmat([[0, -p[3], p[2]], [p[3], 0, -p[1]], [-p[2], p[1], 0]])
        cons.append(cp.bmat([[inertia, S], [S.T, p[0] * np.eye(3)]]) >> 1e-6 * np.eye(6))
        cons += [p[0] >= 0.7 * cad[10 * k], p[0] <= 1.3 * cad[10 * k], cp.abs(p[1:4]) <= 0.1 * p[0]]
    fit = cp.norm(cp.multiply(1 / noise, W @ x - tau))
    return cp.Problem(cp.Minimize(fit + 0.1 * cp.norm(x - cad)), cons)


@model(2, 7, LESS_TUNED)
def arm_entropic_prior(n, rng):
    """A PSD pseudo-inertia per link; torque residuals plus a log-det divergence from CAD."""
    Y, _, _, links = arm(n, 300, rng)
    tau = Y @ np.concatenate(links) + 0.3 * rng.normal(size=len(Y))
    Js, divergence = [cp.Variable((4, 4), PSD=True) for _ in links], 0
    for J, true in zip(Js, links, strict=True):
        cad = pseudo(0.7 * true + body(rng, 0.18, 0.3 * true[0]), np)
        divergence += cp.trace(np.linalg.inv(cad) @ J) - cp.log_det(J)
    fit = cp.sum_squares(Y @ cp.hstack([cp.hstack(parameters(J)) for J in Js]) - tau) / 300
    return cp.Problem(cp.Minimize(fit + 1e-2 * divergence))


@model(3, 30, LESS_TUNED)
def humanoid_urdf_repair(n, rng):
    """Rounded URDF inertias made consistent: in ellipsoids, mirrored limbs, a weighed total."""
    mirror, Js, cons, cost, total = np.diag([1, -1, 1, 1]), [], [], 0, 0
    for k in range(n):
        if k % 2 == 0:
            half = 10 ** rng.uniform(-1.7, -0.7, 3)
            true = pseudo(body(rng, half / 0.55, 8000 * half.prod() + 0.05), np)
        else:
            true = mirror @ true @ mirror
        urdf = np.round(
            parameters(true) * (1 + np.r_[[0.05] * 4, [0.4] * 6] * rng.normal(size=10)), 5
        )
        J = cp.Variable((4, 4), symmetric=True)
        cons += [J >> 1e-7 * np.eye(4), cp.trace(np.diag(np.r_[-1 / (3 * half**2), 1]) @ J) >= 0]
        if k % 2:
            cons.append(J == mirror @ Js[-1] @ mirror)  # noqa: SIM300
        typical = true[3, 3] * half.max() ** np.r_[0, 1, 1, 1, [2] * 6]
        cost += cp.sum_squares((cp.hstack(parameters(J)) - urdf) / typical)
        Js.append(J)
        total += true[3, 3]
    return cp.Problem(cp.Minimize(cost), cons + [sum(J[3, 3] for J in Js) == round(total, 1)])


@model(15, 200, LESS_TUNED)
def spacecraft_inertia_loop(T, rng):
    """Inertia and a bias torque from Euler's equation, sample by sample, with triangle LMIs."""
    Q = sl.expm(hat(0.2 * rng.normal(size=3)))
    true = Q @ np.diag([120.0, 95.0, 213.0]) @ Q.T
    inertia, bias, terms = cp.Variable((3, 3), symmetric=True), cp.Variable(3), []
    for _ in range(T):
        w, dw = 0.03 * rng.normal(size=3), 2e-3 * rng.normal(size=3) * [1, 1, 0.2]
        torque = np.round(true @ dw + hat(w) @ true @ w + 0.01 + 0.03 * rng.normal(size=3), 3)
        terms.append(cp.sum_squares(inertia @ dw + hat(w) @ inertia @ w + bias - torque))
    cons = [
        inertia >> 10 * np.eye(3),
        cp.trace(inertia) * np.eye(3) - 2 * inertia >> 0,
        cp.norm(bias, "inf") <= 0.05,
    ]
    return cp.Problem(cp.Minimize(cp.sum(terms)), cons)


@model(20, 1500, LESS_TUNED)
def impedance_matrices_fit(T, rng):
    """6 x 6 mass, damping and stiffness of an end effector, from forces in mixed units."""
    units, true = np.r_[1, 1, 1, 0.15, 0.15, 0.15], []
    for size, rank in ((2, 12), (30, 4), (800, 5)):
        true.append(size * np.outer(units, units) * wishart(6, rng, rank))
    w, amp = 2 * np.pi * rng.uniform(0.3, 4, (6, 5)), 0.002 / units[:, None]
    phase = w * np.linspace(0, 10, T)[:, None, None] + rng.uniform(0, 6.28, (6, 5))
    x, v = (amp * np.sin(phase)).sum(2).T, (amp * w * np.cos(phase)).sum(2).T
    a = -(amp * w**2 * np.sin(phase)).sum(2).T
    f = true[0] @ a + true[1] @ v + true[2] @ x + 0.3 * units[:, None] * rng.normal(size=(6, T))
    M, D, K = (cp.Variable((6, 6), PSD=True) for _ in range(3))
    return cp.Problem(cp.Minimize(cp.norm(M @ a + D @ v + K @ x - f, "fro")))


@model(10, 400, LESS_TUNED)
def tool_with_sensor_bias_huber(T, rng):
    """A tool's inertia and a wrist sensor's offsets from wrenches with bumps, inside an
    ellipsoid.
    """
    half = np.array([0.04, 0.04, 0.12])
    A, sigma = (
        np.vstack([wrench_rows(rng, 0.6) for _ in range(T)]),
        np.tile(np.repeat([0.3, 0.02], 3), T),
    )
    B = np.tile(np.eye(6), (T, 1))
    y = (
        A @ body(rng, half, 0.8)
        + B @ [2.1, -0.7, 4.0, 0.05, -0.11, 0.02]
        + sigma * rng.standard_t(3, 6 * T)
    )
    p, bias = cp.Variable(10), cp.Variable(6)
    J, miss = pseudo_bmat(p), (A @ p + B @ bias - np.round(y, 3)) / sigma
    cons = [J >> 0, cp.trace(np.diag(np.r_[-(half**-2.0), 1]) @ J) >= 0]
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(miss, 1.345)) / T), cons)


@model(2, 7, LESS_TUNED)
def mass_matrix_fourier_fit(n, rng):
    """A joint-space inertia M0 + sum cos(q_k) C_k + sin(q_k) S_k, positive definite at sampled
    poses.
    """
    size = np.geomspace(1.5, 0.15, n)

    def feats(q):
        return np.c_[np.ones(len(q)), np.cos(q[:, 1:]), np.sin(q[:, 1:])]

    truth = [wishart(n, rng) + 0.5 * np.eye(n)] + [
        0.4 / n * herm(rng.normal(size=(n, n))) for _ in range(2 * n - 2)
    ]
    F, acc = feats(rng.uniform(-1.2, 1.2, (30 * n, n))), 2 * rng.normal(size=(30 * n, n))
    tau = np.einsum("tk,kij,tj->ti", F, np.array(truth) * np.outer(size, size), acc)
    tau = np.round(tau + 0.3 * rng.normal(size=tau.shape), 2)
    parts = [cp.Variable((n, n), symmetric=True) for _ in truth]
    fitted = sum((F[:, [k]] * acc) @ M for k, M in enumerate(parts))
    poses = feats(rng.uniform(-np.pi, np.pi, (6 * n, n)))
    cons = [sum(c * M for c, M in zip(f, parts, strict=True)) >> 0.01 * np.eye(n) for f in poses]
    return cp.Problem(cp.Minimize(cp.sum_squares(fitted - tau) / len(F)), cons)


@model(3, 15, LESS_TUNED)
def body_segments_force_plate(n, rng):
    """Human segment inertias from a force plate, near the anthropometric table, left mirroring
    right.
    """
    mirror, halves = np.array([1, 1, -1, 1, 1, -1, 1, 1, -1, 1]), np.array([0.09, 0.09, 0.35])
    truth, table = [], []
    for k in range(n):
        if k and k % 2 == 0:
            truth.append(mirror * truth[-1]), table.append(mirror * table[-1])
        else:
            mass = 30 if k == 0 else np.exp(rng.uniform(-0.9, 2.2))
            half = halves * (mass / 7) ** (1 / 3)
            (
                truth.append(body(rng, half, mass)),
                table.append(np.round(body(rng, half, mass * rng.uniform(0.85, 1.15)), 5)),
            )
    truth, table = np.array(truth), np.array(table)
    Y = np.vstack([np.hstack([wrench_rows(rng, 0.7) for _ in range(n)]) for _ in range(20 * n)])
    plate = Y @ truth.ravel() + 6 * rng.normal(size=len(Y))
    phi = cp.Variable((n, 10))
    cons = [pseudo_bmat(phi[k]) >> 0 for k in range(n)]
    cons += [phi[k] == cp.multiply(mirror, phi[k - 1]) for k in range(2, n, 2)]
    cons += [
        cp.sum(phi[:, 0]) == round(truth[:, 0].sum(), 1),
        cp.abs(phi[:, 0] - table[:, 0]) <= 0.3 * table[:, 0],
    ]
    cost = cp.norm(Y @ cp.vec(phi, order="C") - plate) + 5 * cp.norm(phi - table, "fro")
    return cp.Problem(cp.Minimize(cost), cons)


@model(2, 7, BLIND)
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


@model(2, 7, BLIND)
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


@model(2, 8, BLIND)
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
