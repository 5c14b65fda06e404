"""Sensor arrays and spectra."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg as sl

from .common import cgauss, herm
from .registry import BLIND, LESS_TUNED, TUNED, model


def snapshots(at, rng, T=200):
    steer = np.exp(1j * np.pi * np.outer(at, np.sin(np.radians([-35, -10, 5, 28]))))
    return steer @ cgauss(rng, 4, T) + 0.3 * cgauss(rng, len(at), T)


def steering(n, degrees):
    return np.exp(1j * np.pi * np.outer(np.arange(n), np.sin(np.radians(degrees))))


@model([0, 1, 4, 6], [0, 1, 2, 11, 15, 18, 21, 23], TUNED)
def coarray_toeplitz_nuclear(at, rng):
    Y, n = snapshots(at, rng), at[-1] + 1
    pick, R = np.eye(n)[at], cp.Variable((n, n), hermitian=True)
    cons = [cp.diag(R, k) == cp.mean(cp.diag(R, k)) for k in range(1 - n, n)] + [R >> 0]
    fit = cp.norm(pick @ R @ pick.T - Y @ Y.conj().T / Y.shape[1], p="fro")
    return cp.Problem(cp.Minimize(fit + 2.5e-3 * cp.normNuc(R)), cons)


@model(8, 64, TUNED)
def atomic_norm_denoising(n, rng):
    y, Z = snapshots(np.arange(n), rng, 1)[:, 0], cp.Variable((n + 1, n + 1), hermitian=True)
    tau = 0.3 * (n * np.log(n)) ** 0.5
    cost = 0.5 * cp.sum_squares(Z[:n, n] - y) + tau / 2 * cp.real(cp.trace(Z[:n, :n]) / n + Z[n, n])
    return cp.Problem(cp.Minimize(cost), [Z >> 0, Z[1:n, 1:n] == Z[: n - 1, : n - 1]])


@model(6, 48, LESS_TUNED)
def toeplitz_covariance(n, rng):
    Y, R = snapshots(np.arange(n), rng, 20), cp.Variable((n, n), hermitian=True)
    cons = [R >> 0, R[1:, 1:] == R[:-1, :-1]]
    return cp.Problem(cp.Minimize(cp.norm(R - Y @ Y.conj().T / 20, "fro")), cons)


@model(6, 40, LESS_TUNED)
def positive_spectrum(n, rng):
    """The nearest autocorrelation of a moving average, as the diagonal sums of a PSD matrix."""
    y = np.convolve(rng.normal(size=4 * n), np.hanning(n), "same")
    r = np.array([y[k:] @ y[: y.size - k] for k in range(n)]) / (y @ y)
    Q = cp.Variable((n, n), PSD=True)
    sums = cp.hstack([cp.sum(cp.diag(Q, k)) for k in range(n)])
    return cp.Problem(cp.Minimize(cp.sum_squares(sums - r)))


@model(8, 32, LESS_TUNED)
def gridless_spice(n, rng):
    Y = snapshots(np.arange(n), rng, 3)
    u = cp.Variable(n, complex=True)
    W = cp.Variable((3, 3), hermitian=True)
    X = cp.Variable((n, 3), complex=True)
    T = cp.Variable((n, n), hermitian=True)
    cons = [cp.bmat([[W, X.H], [X, T]]) >> 0] + [
        T[i, i + k] == u[k] for k in range(n) for i in range(n - k)
    ]
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X - Y) + 2 * cp.real(cp.trace(W) + cp.trace(T))), cons
    )


@model(6, 40, LESS_TUNED)
def toeplitz_from_basis(n, rng):
    x = np.convolve(rng.normal(size=3 * n), np.ones(5), "same")
    r = np.array([x[k:] @ x[: x.size - k] / (x.size - k) for k in range(n)])
    t = cp.Variable(n)
    T = sum(t[k] * sl.toeplitz(np.eye(n)[k]) for k in range(n))
    return cp.Problem(cp.Minimize(cp.norm(T - sl.toeplitz(r), "fro")), [T >> 0])


@model(6, 48, LESS_TUNED)
def cross_spectral_denoising(n, rng):
    Y = snapshots(np.arange(n), rng, 300)
    R = Y @ Y.conj().T / 300
    d = cp.Variable(n)
    L = cp.Variable((n, n), hermitian=True)
    return cp.Problem(
        cp.Minimize(cp.norm(R - L - cp.diag(d), "fro") + 0.05 * cp.real(cp.trace(L))),
        [L >> 0, d >= 0],
    )


@model(8, 40, LESS_TUNED)
def toeplitz_autocovariance(n, rng):
    """The nearest valid autocovariance to the unbiased estimate, as a sum of shift matrices."""
    T = 2 * n
    x = np.sin(0.4 * np.arange(T)) + 0.6 * np.sin(1.3 * np.arange(T) + 1) + 0.5 * rng.normal(size=T)
    x -= x.mean()
    raw, r = np.array([x[k:] @ x[: T - k] / (T - k) for k in range(n)]), cp.Variable(n)
    R = r[0] * np.eye(n)
    for k in range(1, n):
        R = R + r[k] * (np.eye(n, k=k) + np.eye(n, k=-k))
    return cp.Problem(cp.Minimize(cp.norm(R - sl.toeplitz(raw), "fro")), [R >> 0, r[0] == raw[0]])


@model(4, 16, LESS_TUNED)
def doa_whitened_covariance_fit(n, rng):
    """COMET-style fit of Hermitian Toeplitz plus sensor noise, whitened by sample covariance."""
    Y = snapshots(np.arange(n), rng, 200) + rng.uniform(0, 0.6, (n, 1)) * cgauss(rng, n, 200)
    S = Y @ Y.conj().T / 200
    w, V = np.linalg.eigh(S)
    W = (V / np.sqrt(w)) @ V.conj().T
    T, noise = cp.Variable((n, n), hermitian=True), cp.Variable(n, nonneg=True)
    cons = [T >> 0] + [T[i, j] == T[i + 1, j + 1] for i in range(n - 1) for j in range(i, n - 1)]
    fit = cp.norm(W @ (S - T - cp.diag(noise)) @ W, "fro")
    return cp.Problem(cp.Minimize(fit + 1e-3 * cp.real(cp.trace(T))), cons)


@model(6, 32, LESS_TUNED)
def multisnapshot_missing_sensors(n, rng):
    """Atomic-norm recovery of several snapshots from a thinned array, within a noise ball."""
    L, seen = 4, np.sort(rng.choice(n, 2 * n // 3, replace=False))
    Y = snapshots(np.arange(n), rng, L)[seen]
    T, W = cp.Variable((n, n), hermitian=True), cp.Variable((L, L), hermitian=True)
    X = cp.Variable((n, L), complex=True)
    cons = [cp.bmat([[T, X], [X.H, W]]) >> 0, T[:-1, :-1] == T[1:, 1:]]
    cons.append(cp.norm(X[seen, :] - Y, "fro") <= 0.4 * np.sqrt(Y.size))
    return cp.Problem(cp.Minimize(cp.real(cp.trace(T) + cp.trace(W)) / (2 * np.sqrt(n))), cons)


@model(4, 16, LESS_TUNED)
def radar_beampattern_match(n, rng):
    """MIMO radar waveform covariance matched to a beampattern, with equal power per antenna."""
    grid, targets = np.arange(-90, 91), np.array([-40, 0, 40]) + rng.integers(-5, 6, 3)
    wanted = (np.abs(grid[:, None] - targets).min(axis=1) <= 10).astype(float)
    R, alpha = cp.Variable((n, n), hermitian=True), cp.Variable(nonneg=True)
    pattern = cp.hstack([cp.real(a.conj() @ R @ a) for a in steering(n, grid).T])
    at = steering(n, targets).T
    cross = sum(cp.square(cp.abs(a.conj() @ R @ b)) for a, b in itertools.combinations(at, 2))
    cost = cp.sum_squares(alpha * wanted - pattern) / len(grid) + cross / 3
    return cp.Problem(cp.Minimize(cost), [R >> 0, cp.diag(R) == 1 / n])


@model(6, 24, LESS_TUNED)
def fir_magnitude_gram(n, rng):
    """A nonnegative power response fitted by weighted least squares, through its Gram matrix."""
    w, edge = np.linspace(0, np.pi, 15 * n), rng.uniform(0.25, 0.4) * np.pi
    w = w[(w < edge) | (w > edge + 0.05 * np.pi)]
    wanted, weight = (w < edge).astype(float), np.where(w < edge, 1, 10)
    X = cp.Variable((n, n), PSD=True)
    r = cp.hstack([cp.trace(X[k:, : n - k]) for k in range(n)])
    C = np.cos(np.outer(w, np.arange(n))) * np.r_[1, [2] * (n - 1)]
    return cp.Problem(cp.Minimize(cp.norm(cp.multiply(weight, C @ r - wanted))), [C[0] @ r == 1])


@model(6, 48, LESS_TUNED)
def cross_spectrum_denoising(n, rng):
    """Diagonal denoising of a microphone cross-spectral matrix: fit only off the diagonal."""
    mics, sources = (
        np.c_[rng.uniform(-0.5, 0.5, (n, 2)), np.zeros(n)],
        np.c_[rng.normal(size=(3, 2)), [2] * 3],
    )
    r = np.linalg.norm(mics[:, None] - sources, axis=2)
    P = np.exp(-36j * r) / r @ cgauss(rng, 3, 300) + rng.uniform(0.5, 1.5, (n, 1)) * cgauss(
        rng, n, 300
    )
    C, X = P @ P.conj().T / 300, cp.Variable((n, n), hermitian=True)
    cost = cp.sum_squares(cp.multiply(1 - np.eye(n), X - C)) + 0.5 * cp.real(cp.trace(X))
    return cp.Problem(cp.Minimize(cost), [X >> 0, cp.real(cp.diag(X)) <= C.diagonal().real])


@model(2, 6, LESS_TUNED)
def planar_array_block_toeplitz(m, rng):
    """A planar array's covariance: Toeplitz blocks in a block Toeplitz bmat, above the
    noise floor.
    """

    def line(u):
        return np.exp(1j * np.pi * u * np.arange(m))

    A = np.array([np.kron(line(u), line(v)) for u, v in rng.uniform(-0.7, 0.7, (3, 2))]).T
    Y = A @ (np.array([[3], [1], [0.5]]) * cgauss(rng, 3, 2 * m * m)) + 0.5 * cgauss(
        rng, m * m, 2 * m * m
    )
    T = [cp.Variable((m, m), hermitian=True)] + [
        cp.Variable((m, m), complex=True) for _ in range(m - 1)
    ]
    R = cp.bmat([[T[j - i] if j >= i else T[i - j].H for j in range(m)] for i in range(m)])
    cons = [t[1:, 1:] == t[:-1, :-1] for t in T] + [R >> 0.25 * np.eye(m * m)]
    return cp.Problem(cp.Minimize(cp.norm(R - Y @ Y.conj().T / Y.shape[1], "fro")), cons)


@model(4, 12, LESS_TUNED)
def coherent_sources_from_csm(n, rng):
    """Aeroacoustic covariance fitting: n correlated sources behind a cross-spectral matrix,
    diagonal removed.
    """
    m = 3 * n // 2
    mics, grid = (
        np.c_[rng.uniform(-0.6, 0.6, (m, 2)), np.zeros(m)],
        np.c_[0.06 * (np.arange(n) - n / 2), np.zeros(n), np.ones(n)],
    )
    r = np.linalg.norm(mics[:, None] - grid[None], axis=2)
    G = np.exp(-2j * np.pi * 4000 / 343 * r) / r
    F = np.zeros((n, 2), complex)
    F[rng.choice(n, 3, replace=False)] = 0.2 * cgauss(rng, 3, 2)
    Y = G @ F @ cgauss(rng, 2, 200) + rng.uniform(0.1, 0.4, (m, 1)) * cgauss(rng, m, 200)
    C = cp.Variable((n, n), hermitian=True)
    miss = cp.multiply(1 - np.eye(m), G @ C @ G.conj().T - Y @ Y.conj().T / 200)
    return cp.Problem(cp.Minimize(cp.sum_squares(miss) + 0.1 * cp.real(cp.trace(C))), [C >> 0])


@model(3, 12, LESS_TUNED)
def sparse_inverse_spectrum_ar(n, rng):
    """An autoregressive model of order 2 whose inverse spectrum has zeros at given pairs of
    channels.
    """
    p, T = 2, 40 * n
    A = 0.4 * np.eye(n) + 0.3 * np.eye(n, k=1)
    x = rng.normal(size=(T, n))
    for t in range(2, T):
        x[t] += A @ x[t - 1] - 0.3 * x[t - 2]
    x = (x - x.mean(0)) * rng.uniform(0.5, 2, n)
    H = np.hstack([x[p - k : T - k] for k in range(p + 1)])
    X = cp.Variable((n * (p + 1), n * (p + 1)), PSD=True)

    def block(i, j):
        return X[i * n : (i + 1) * n, j * n : (j + 1) * n]

    apart = np.nonzero(np.abs(np.subtract.outer(range(n), range(n))) > 1)
    cons = [sum(block(i, i + k) for i in range(p + 1 - k))[apart] == 0 for k in range(p + 1)]
    return cp.Problem(cp.Minimize(cp.trace(H.T @ H / len(H) @ X) - cp.log_det(block(0, 0))), cons)


@model(4, 16, BLIND)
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


@model(5, 16, BLIND)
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


@model(4, 16, BLIND)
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


@model(6, 32, BLIND)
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
