"""Inertial parameters of a chain of links."""

import cvxpy as cp
import numpy as np
from field_models.robots import body, pseudo, wrench_rows

from .register import model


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


@model(3, 12)
def robot_inertia_plain(links, rng):
    truth, Y = bodies(links, rng), regressor(rng.normal(size=(links, 6)), 100, rng)
    tau, phi = Y @ truth + 2 * rng.normal(size=len(Y)), cp.Variable(10 * links)
    prior = truth * rng.uniform(0.8, 1.2, truth.size)
    cost = cp.sum_squares(Y @ phi - tau) / len(Y) + 1e-3 * cp.sum_squares(phi - prior)
    cons = [pseudo(phi[10 * k : 10 * k + 10]) >> 0 for k in range(links)]
    return cp.Problem(cp.Minimize(cost), cons)


@model(2, 7)
def robot_entropic(links, rng):
    truth, Y = bodies(links, rng), regressor(rng.normal(size=(links, 6)), 150, rng)
    tau, phi, divergence = Y @ truth + rng.normal(size=len(Y)), cp.Variable(10 * links), 0
    for own in (slice(10 * k, 10 * k + 10) for k in range(links)):
        J, prior = pseudo(phi[own]), 1.2 * pseudo(truth[own], np)
        divergence += -cp.log_det(J) + cp.trace(np.linalg.inv(prior) @ J)
    return cp.Problem(cp.Minimize(cp.sum_squares(Y @ phi - tau) / len(Y) + 1e-2 * divergence))


@model(2, 7)
def robot_with_friction(links, rng):
    truth, Y = bodies(links, rng), regressor(np.eye(6)[rng.integers(3, 6, links)], 300, rng)
    F = np.vstack([np.c_[np.diag(v), np.diag(np.sign(v))] for v in rng.normal(size=(300, links))])
    tau = Y @ truth + F @ rng.uniform(0, 0.3, 2 * links) + 0.3 * rng.normal(size=len(Y))
    inertias = [cp.Variable((4, 4), PSD=True) for _ in range(links)]
    phi = cp.hstack([entry for J in inertias for entry in parameters(J)])
    miss = Y @ phi + F @ cp.Variable(2 * links, nonneg=True) - tau
    cost = cp.norm(miss) + 1e-2 * cp.norm(phi - 1.1 * truth)
    return cp.Problem(cp.Minimize(cost), [J[3, 3] <= 3 for J in inertias])
