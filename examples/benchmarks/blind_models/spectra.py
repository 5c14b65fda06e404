"""Sensor arrays and spectra."""

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
from field_models.common import herm
from field_models.signals import snapshots

from .register import model


@model(4, 16)
def mimo_beampattern(n, rng):
    """A MIMO radar waveform covariance with equal element powers that matches a three-lobe
    beampattern.
    """
    angles = np.linspace(-90, 90, 181 if n > 8 else 19)
    centres = np.array([-40, 0, 40]) + rng.uniform(-5, 5, 3)
    want = (np.abs(angles[:, None] - centres).min(axis=1) <= 10).astype(float)
    steer = np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles)), np.arange(n)))
    R, alpha = cp.Variable((n, n), hermitian=True), cp.Variable(nonneg=True)
    pattern = cp.hstack([cp.real(a.conj() @ R @ a) for a in steer])
    cost = cp.sum_squares(alpha * want - pattern) / len(angles)
    return cp.Problem(cp.Minimize(cost), [R >> 0, cp.diag(R) == 1 / n])


@model(5, 16)
def toeplitz_whitened_matching(n, rng):
    """Covariance matching for a uniform array: Toeplitz PSD signal plus white noise, in the
    whitened norm.
    """
    Y = snapshots(np.arange(n), rng)
    R = Y @ Y.conj().T / Y.shape[1]
    W = herm(np.linalg.inv(sl.sqrtm(R)))
    T, noise = cp.Variable((n, n), hermitian=True), cp.Variable(nonneg=True)
    cons = [T >> 0] + [T[i, j] == T[i + 1, j + 1] for i in range(n - 1) for j in range(i, n - 1)]
    cost = cp.sum_squares(W @ (T + noise * np.eye(n) - R) @ W) + 0.05 * cp.real(cp.trace(T))
    return cp.Problem(cp.Minimize(cost), cons)


@model(4, 16)
def radar_beampattern_no_cross_terms(n, rng):
    """A MIMO radar's transmit covariance matched to a scaled beampattern, equal power per
    antenna.
    """
    grid, targets = (
        np.linspace(-90, 90, 181 if n > 6 else 19),
        np.array([-40, 0, 40]) + rng.uniform(-8, 8, 3),
    )
    wanted = (np.abs(grid[:, None] - targets).min(1) <= 10).astype(float)
    steer = np.exp(1j * np.pi * np.outer(np.sin(np.radians(grid)), np.arange(n)))
    R, alpha = cp.Variable((n, n), hermitian=True), cp.Variable(nonneg=True)
    pattern = cp.hstack([cp.real(a.conj() @ R @ a) for a in steer])
    return cp.Problem(
        cp.Minimize(cp.sum_squares(alpha * wanted - pattern)), [cp.diag(R) == 1 / n, R >> 0]
    )


@model(6, 32)
def toeplitz_covariance_matching(n, rng):
    """Gridless direction finding: a Toeplitz signal covariance plus noise, fitted in a whitened
    norm.
    """
    Y = snapshots(np.arange(n), rng)
    S = Y @ Y.conj().T / Y.shape[1]
    w, V = np.linalg.eigh(S)
    white = (V * w**-0.5) @ V.conj().T
    u0, u, noise = cp.Variable(), cp.Variable(n - 1, complex=True), cp.Variable(nonneg=True)
    T = u0 * np.eye(n)
    for k in range(1, n):
        T = T + u[k - 1] * np.eye(n, k=k) + cp.conj(u[k - 1]) * np.eye(n, k=-k)
    fit = cp.norm(white @ (T + noise * np.eye(n) - S) @ white, "fro")
    return cp.Problem(cp.Minimize(fit + 0.01 * u0), [T >> 0])
