"""Quantum states, fitted to measurements; and phase retrieval."""

import itertools
import math

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from .common import cgauss, herm
from .quantum_common import PAULI, SHOTS, kron, paulis, projector, sampled, settings, state
from .registry import BLIND, LESS_TUNED, TUNED, model

# The kets of horizontal, vertical, diagonal, antidiagonal, right and left polarised light.
POLARISATIONS = np.r_[np.eye(2), np.array([[1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt(2)]


def lowering(levels):
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def displaced_parities(d, levels, reach):
    """A row for each point of a square grid, computed with `levels` Fock states and cut to d."""
    a, parity, rows = lowering(levels), np.diag((-1.0) ** np.arange(levels)), []
    for x, y in itertools.product(np.linspace(-reach, reach, d + 5), repeat=2):
        angles, V = np.linalg.eigh((y - 1j * x) * a.T + (y + 1j * x) * a)
        D = V * np.exp(1j * angles) @ V.conj().T
        rows.append((D @ parity @ D.conj().T)[:d, :d].conj().ravel("F"))
    return np.array(rows)


@model(2, 5, TUNED)
def qst_real_blocks(q, rng):
    """State tomography, weighted by hedged counts, with the matrix in real and imaginary parts."""
    d, (rows, freq) = 2**q, sampled(settings(q), state(2**q, rng), rng)
    hedged = (freq * SHOTS + 0.5) / (SHOTS + 1)
    w = 1 / np.sqrt(hedged * (1 - hedged))
    w /= np.linalg.norm(w)
    rows, freq = w[:, None] * rows, w * freq
    re, im = cp.Variable((d, d)), cp.Variable((d, d))
    cons = [re == re.T, im == -im.T, cp.bmat([[re, -im], [im, re]]) >> 0]
    miss = rows.real @ cp.vec(re, order="F") - rows.imag @ cp.vec(im, order="F") - freq
    return cp.Problem(
        cp.Minimize(cp.norm(miss, p=2)), cons + [cp.trace(re) == 1, cp.trace(im) == 0]
    )


@model(2, 4, TUNED)
def qst_hstack_traces(q, rng):
    groups = settings(q)
    freq = sampled(groups, state(2**q, rng), rng)[1]
    rho = cp.Variable((2**q, 2**q), hermitian=True)
    fitted = cp.hstack([cp.real(cp.trace(rho @ E)) for g in groups for E in g])
    return cp.Problem(cp.Minimize(cp.sum_squares(fitted - freq)), [rho >> 0, cp.trace(rho) == 1])


@model(4, 32, TUNED)
def phaselift_diag(n, rng):
    x, A = cgauss(rng, n), cgauss(rng, 6 * n, n) / n**0.5
    y = np.abs(A @ x) ** 2 + 0.02 * rng.normal(size=6 * n)
    X = cp.Variable((n, n), hermitian=True)
    fit = cp.norm(cp.real(cp.diag(A @ X @ A.conj().T)) - y)
    return cp.Problem(cp.Minimize(0.5 * fit + 1e-2 * cp.real(cp.trace(X))), [X >> 0])


@model(2, 4, LESS_TUNED)
def qst_abs_loop(q, rng):
    truth, rho = state(2**q, rng), cp.Variable((2**q, 2**q), hermitian=True)
    seen = [(P, np.vdot(P, truth).real + 0.03 * rng.normal()) for P in paulis(q)[1:]]
    cost = sum(cp.abs(cp.trace(P @ rho) - mean) ** 2 for P, mean in seen)
    return cp.Problem(cp.Minimize(cost), [rho >> 0, cp.trace(rho) == 1])


@model(2, 5, LESS_TUNED)
def qst_compressed(q, rng):
    d, basis = 2**q, paulis(q)
    rows = np.array(
        [basis[k].conj().ravel() for k in rng.permutation(d * d)[: (2 + q) * d * 2 // 3]]
    )
    means = (rows @ state(d, rng).ravel()).real + 0.02 * rng.normal(size=len(rows))
    rho = cp.Variable((d, d), hermitian=True)
    fit = cp.sum_squares(cp.real(rows @ cp.vec(rho, order="C")) - means)
    return cp.Problem(cp.Minimize(0.5 * fit + 0.1 * cp.real(cp.trace(rho))), [rho >> 0])


@model(4, 24, LESS_TUNED)
def phaselift_l1(n, rng):
    x, A = rng.normal(size=n), rng.normal(size=(8 * n, n)) / n**0.5
    y = (A @ x) ** 2 + 0.02 * rng.standard_t(2, 8 * n)
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm1(cp.hstack([a @ X @ a for a in A]) - y)))


@model(2, 4, LESS_TUNED)
def qst_bloch_vector(q, rng):
    d = 2**q
    P = paulis(q)[1:]
    t = state(d, rng)
    m = np.array([np.vdot(p, t).real for p in P]) + 0.04 * rng.normal(size=len(P))
    c = cp.Variable(len(P))
    rho = np.eye(d) / d + sum(c[k] * p / d for k, p in enumerate(P))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(cp.multiply(1 / np.sqrt(1.05 - np.clip(m, -1, 1) ** 2), c - m))),
        [rho >> 0],
    )


@model(2, 4, LESS_TUNED)
def qst_sum_of_squares_loop(q, rng):
    g = settings(q)[::2]
    f = sampled(g, state(2**q, rng), rng)[1]
    rho = cp.Variable((2**q, 2**q), hermitian=True)
    terms = [
        cp.square(cp.real(cp.trace(E @ rho)) - p) / (p + 0.01)
        for E, p in zip([E for x in g for E in x], f, strict=True)
    ]
    return cp.Problem(cp.Minimize(cp.sum(terms)), [rho >> 0, cp.real(cp.trace(rho)) == 1])


@model(4, 20, LESS_TUNED)
def wigner_tomography(d, rng):
    A = displaced_parities(d, 2 * d, 2.5)
    v = np.zeros(d)
    v[[0, 2]] = 0.5**0.5
    w = (A @ np.outer(v, v).ravel()).real + 0.02 * rng.normal(size=len(A))
    rho = cp.Variable((d, d), hermitian=True)
    return cp.Problem(
        cp.Minimize(cp.norm(A @ cp.vec(rho, order="F") - w, 2)), [rho >> 0, cp.trace(rho) == 1]
    )


@model(2, 5, LESS_TUNED)
def qst_compressed_paulis(q, rng):
    """Compressed-sensing tomography: least trace within an error ball around some Pauli means."""
    d, shots, basis = 2**q, 2000, paulis(q)
    truth = state(d, rng, 0.1)
    picked = np.r_[0, 1 + rng.choice(4**q - 1, min(4**q - 4, 2 * q * d), replace=False)]
    ops = [basis[k] for k in picked]
    p = np.clip([(1 + np.trace(P @ truth).real) / 2 for P in ops], 0, 1)
    y = 2 * rng.binomial(shots, p) / shots - 1
    A = sp.csr_array(np.array([P.ravel() for P in ops]))
    rho = cp.Variable((d, d), hermitian=True)
    ball = cp.norm(cp.real(A @ cp.vec(rho, order="F")) - y, 2) <= 1.5 * np.sqrt(len(y) / shots)
    return cp.Problem(cp.Minimize(cp.real(cp.trace(rho))), [rho >> 0, ball])


@model(1, 3, LESS_TUNED)
def qst_photon_counts_loop(q, rng):
    """Chi-square fit of an unnormalised state to raw coincidence counts, one term at a time."""
    truth, rho, chi2 = state(2**q, rng, 0.1), cp.Variable((2**q, 2**q), hermitian=True), 0
    for setting in itertools.product(POLARISATIONS, repeat=q):
        ket = kron(setting)
        count = rng.poisson(5000 * (ket.conj() @ truth @ ket).real + 3)
        chi2 += cp.square(cp.real(ket.conj() @ rho @ ket) + 3 - count) / max(count, 1)
    return cp.Problem(cp.Minimize(chi2), [rho >> 0])


@model(5, 20, LESS_TUNED)
def wigner_cavity_state(n, rng):
    """A cat state in a truncated Fock basis, fitted to displaced-parity measurements on a grid."""
    alpha = np.sqrt(n / 5)
    cat = np.array([alpha**k / math.sqrt(math.factorial(k)) * (k % 2 == 0) for k in range(n)])
    lost = lowering(n) @ cat
    truth = 0.88 * projector(cat) / (cat @ cat) + 0.12 * projector(lost) / (lost @ lost)
    M = 2 / np.pi * displaced_parities(n, 3 * n + 10, alpha + 1)
    W = (M @ truth.ravel("F")).real + 0.02 * rng.normal(size=len(M))
    rho = cp.Variable((n, n), hermitian=True)
    goal = cp.Minimize(cp.norm(M @ cp.reshape(rho, (n * n,), order="F") - W, 2))
    return cp.Problem(goal, [cp.trace(rho) == 1, rho >> 0])


@model(2, 4, LESS_TUNED)
def qst_sic_huber(q, rng):
    """A state from tetrahedral POVM counts with a few glitches: Huber loss on Pearson residuals."""
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
    one = [(PAULI[0] + sum(c * P for c, P in zip(v, PAULI[1:], strict=True))) / 4 for v in corners]
    A = np.array([kron(p).conj().ravel("F") for p in itertools.product(one, repeat=q)])
    d, shots = 2**q, 200 * 4**q
    counts = rng.poisson(shots * (A @ state(d, rng).ravel("F")).real)
    counts = counts + 80 * (rng.random(len(A)) < 0.02)
    rho, seen = cp.Variable((d, d), hermitian=True), cp.Parameter(len(A), nonneg=True, value=counts)
    miss = (shots * cp.real(A @ cp.vec(rho, order="F")) - seen) / np.sqrt(counts + 1)
    return cp.Problem(
        cp.Minimize(cp.sum(cp.huber(miss, 2)) / len(A)), [rho >> 0, cp.trace(rho) == 1]
    )


@model(2, 4, LESS_TUNED)
def qst_correlated_readout_gls(q, rng):
    """Generalised least squares on Pauli means whose errors are correlated by the readout."""
    d = 2**q
    ops = paulis(q)[1:]
    cov = 4e-4 * sl.toeplitz(0.6 ** np.arange(len(ops)))
    w_state = sum(np.eye(d)[2**k] for k in range(q))
    truth = 0.97 * np.outer(w_state, w_state) / q + 0.03 * np.eye(d) / d
    means = np.array([np.vdot(P, truth).real for P in ops])
    means += np.linalg.cholesky(cov) @ rng.normal(size=len(ops))
    rho = cp.Variable((d, d), hermitian=True)
    miss = cp.hstack([cp.real(cp.sum(cp.multiply(P.T, rho))) for P in ops]) - means
    cost = cp.quad_form(miss, cp.psd_wrap(herm(np.linalg.inv(cov)))) / len(ops)
    return cp.Problem(cp.Minimize(cost), [rho >> 0, cp.trace(rho) == 1])


@model(2, 5, BLIND)
def qst_compressed_lasso(q, rng):
    """Compressed-sensing tomography: the matrix lasso on a random subset of Pauli expectations."""
    d, basis = 2**q, paulis(q)
    truth, m = state(d, rng, 0.01), min(d * d - 4, 2 * q * d)
    A = np.array([basis[k].conj().ravel("F") for k in rng.choice(d * d, m, replace=False)])
    y = 2 * rng.binomial(2000, np.clip((1 + (A @ truth.ravel("F")).real) / 2, 0, 1)) / 2000 - 1
    rho = cp.Variable((d, d), hermitian=True)
    fit = 0.5 * cp.sum_squares(A @ cp.vec(rho, order="F") - y)
    return cp.Problem(cp.Minimize(fit + 0.02 * m**0.5 * cp.real(cp.trace(rho))), [rho >> 0])


@model(4, 20, BLIND)
def homodyne_fock_fit(n, rng):
    """A cat state in a truncated Fock basis from binned homodyne histograms, by the 2-norm."""
    x = np.linspace(-5, 5, 2 * n + 1)
    wave = [np.pi**-0.25 * np.exp(-x * x / 2), np.pi**-0.25 * 2**0.5 * x * np.exp(-x * x / 2)]
    for k in range(2, n):
        wave.append((2 / k) ** 0.5 * x * wave[-1] - ((k - 1) / k) ** 0.5 * wave[-2])
    cat = np.cumprod(np.r_[1, 0.45 * n**0.5 * np.exp(0.4j) / np.sqrt(np.arange(1, n))])
    cat[1::2] = 0
    cat /= np.linalg.norm(cat)
    truth = 0.9 * np.outer(cat, cat.conj()) + 0.1 * np.diag(np.abs(cat) ** 2)
    turns = np.exp(1j * np.outer(np.linspace(0, np.pi, n, endpoint=False), np.arange(n)))
    groups = [[(x[1] - x[0]) * np.outer(v, v.conj()) for v in np.array(wave).T * t] for t in turns]
    A, b = sampled(groups, truth, rng, 5000)
    rho = cp.Variable((n, n), hermitian=True)
    cost = cp.norm(A @ cp.vec(rho, order="F") - b, 2)
    return cp.Problem(cp.Minimize(cost), [cp.trace(rho) == 1, rho >> 0])


@model(2, 3, BLIND)
def qst_absolute_deviations(q, rng):
    """Variational tomography: the sum of absolute misfits of the projectors' frequencies, term by
    term.
    """
    d, groups = 2**q, settings(q)
    freq = sampled(groups, state(d, rng), rng)[1]
    rho, cost = cp.Variable((d, d), hermitian=True), 0
    for E, f in zip(itertools.chain(*groups), freq, strict=True):
        cost += cp.abs(cp.real(cp.trace(E @ rho)) - f)
    return cp.Problem(cp.Minimize(cost), [rho >> 0, cp.real(cp.trace(rho)) == 1])


@model(2, 5, BLIND)
def qst_compressed_lasso_real_residual(q, rng):
    """Compressed-sensing tomography: the matrix lasso on a random subset of Pauli expectations."""
    d = 2**q
    truth, words = state(d, rng, 0.01), list(itertools.product(PAULI, repeat=q))
    chosen = rng.choice(np.arange(1, d * d), min(2 * q * d, 3 * d * d // 4), replace=False)
    A = np.array([kron(words[k]).conj().ravel("F") for k in chosen])
    y = 2 * rng.binomial(1000, (1 + (A @ truth.ravel("F")).real) / 2) / 1000 - 1
    rho = cp.Variable((d, d), hermitian=True)
    fit = cp.sum_squares(cp.real(A @ cp.vec(rho, order="F")) - y)
    return cp.Problem(cp.Minimize(0.5 * fit + 0.1 * cp.real(cp.trace(rho))), [rho >> 0])


@model(4, 20, BLIND)
def wigner_thermal_cat(n, rng):
    """A cavity's cat state in a truncated Fock basis, from displaced parity measurements."""
    big, reach = 3 * n, 0.55 * n**0.5
    a = np.diag(np.sqrt(np.arange(1, big)), 1)
    w, V = np.linalg.eigh(1j * (a.T - a))
    k, axis = np.arange(n), np.linspace(-reach, reach, n + 5)
    cat = np.array(
        [(0.45 * n**0.5) ** j / math.factorial(j) ** 0.5 * (j % 2 == 0) for j in range(n)]
    )
    truth = 0.9 * np.outer(cat, cat) / (cat @ cat) + 0.1 * np.diag(0.5 ** (k + 1))
    rows = []
    for alpha in (axis[:, None] + 1j * axis).ravel():
        D = (
            np.exp(1j * np.angle(alpha) * k)[:, None] * V[:n] * np.exp(-1j * abs(alpha) * w)
        ) @ V.conj().T
        rows.append(((D * (-1) ** np.arange(big)) @ D.conj().T).conj().ravel("F"))
    A = 2 / np.pi * np.array(rows)
    W = (A @ truth.ravel("F")).real + 0.02 * rng.normal(size=len(A))
    rho = cp.Variable((n, n), hermitian=True)
    goal = cp.Minimize(cp.norm(A @ cp.vec(rho, order="F") - W, 2))
    return cp.Problem(goal, [cp.trace(rho) == 1, rho >> 0])


@model(2, 4, BLIND)
def qst_l1_outliers(q, rng):
    """Robust tomography: absolute errors in Pauli expectations, a few of them corrupted."""
    d = 2**q
    truth, rho, cost = state(d, rng), cp.Variable((d, d), hermitian=True), 0
    for P in paulis(q)[1:]:
        seen = np.vdot(P, truth).real + (0.4 if rng.random() < 0.08 else 0.02) * rng.normal()
        cost += cp.abs(cp.real(cp.trace(P @ rho)) - np.clip(seen, -1, 1))
    return cp.Problem(cp.Minimize(cost), [rho >> 0, cp.trace(rho) == 1])
