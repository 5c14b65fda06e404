"""Quantum states and channels."""

import itertools
import math

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from field_models.common import cgauss, herm
from field_models.quantum import PAULI, choi, kron, paulis, probes, sampled, settings, state

from .register import model


@model(1, 2)
def qpt_split_trace_preserving(q, rng):
    """Process tomography on a Choi matrix's real and imaginary parts, with a sparse
    partial trace.
    """
    d, n = 2**q, 4**q
    groups = [[np.kron(r.T, E) for E in g] for r in probes(q) for g in settings(q)]
    rows, freq = sampled(groups, choi(d, rng), rng)
    re, im = cp.Variable((n, n), symmetric=True), cp.Variable((n, n))
    keep = [sp.kron(sp.eye(d), np.eye(d)[[k]]) for k in range(d)]
    ptr = sum(sp.kron(K, K) for K in keep).tocsr()
    vr, vi = cp.vec(re, order="F"), cp.vec(im, order="F")
    cons = [
        im == -im.T,
        cp.bmat([[re, -im], [im, re]]) >> 0,
        ptr @ vr == np.eye(d).ravel(),
        ptr @ vi == 0,
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(rows.real @ vr - rows.imag @ vi - freq)), cons)


@model(2, 5)
def qst_compressed_lasso(q, rng):
    """Compressed-sensing tomography: the matrix lasso on a random subset of Pauli expectations."""
    d, basis = 2**q, paulis(q)
    truth, m = state(d, rng, 0.01), min(d * d - 4, 2 * q * d)
    A = np.array([basis[k].conj().ravel("F") for k in rng.choice(d * d, m, replace=False)])
    y = 2 * rng.binomial(2000, np.clip((1 + (A @ truth.ravel("F")).real) / 2, 0, 1)) / 2000 - 1
    rho = cp.Variable((d, d), hermitian=True)
    fit = 0.5 * cp.sum_squares(A @ cp.vec(rho, order="F") - y)
    return cp.Problem(cp.Minimize(fit + 0.02 * m**0.5 * cp.real(cp.trace(rho))), [rho >> 0])


@model(4, 20)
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


@model(2, 5)
def nearest_ppt_noisier_state(d, rng):
    """The Hilbert-Schmidt distance from a two-qudit state to the states with positive partial
    transpose.
    """
    rho, sigma = state(d * d, rng, 0.2), cp.Variable((d * d, d * d), hermitian=True)
    cons = [sigma >> 0, cp.trace(sigma) == 1, cp.partial_transpose(sigma, dims=[d, d], axis=1) >> 0]
    return cp.Problem(cp.Minimize(cp.norm(sigma - rho, "fro")), cons)


@model(2, 4)
def nearest_lindbladian_jump_operators(d, rng):
    """The Lindblad generator nearest to a noisy one: conditionally completely positive, trace
    annihilating.
    """
    n, eye, H = d * d, np.eye(d), 0.5 * herm(cgauss(rng, d, d))
    L = -1j * (np.kron(H, eye) - np.kron(eye, H.T))
    for J in 0.3 * cgauss(rng, 2, d, d) / d**0.5:
        K = J.conj().T @ J
        L = L + np.kron(J, J.conj()) - 0.5 * (np.kron(K, eye) + np.kron(eye, K.T))
    raw = L.reshape(d, d, d, d).transpose(0, 2, 1, 3).reshape(n, n) + 0.02 * cgauss(rng, n, n)
    perp, X = (
        np.eye(n) - np.outer(eye.ravel(), eye.ravel()) / d,
        cp.Variable((n, n), hermitian=True),
    )
    cons = [perp @ X @ perp >> 0, cp.partial_trace(X, (d, d), 0) == 0]
    return cp.Problem(cp.Minimize(cp.norm(X - raw, "fro")), cons)


@model(2, 3)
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


@model(2, 12)
def gaussian_state_real_blocks(modes, rng):
    """The nearest covariance of a Gaussian state that obeys the uncertainty relation
    V + i Omega >= 0.
    """
    n, omega = 2 * modes, np.kron([[0, 1], [-1, 0]], np.eye(modes))
    S = sl.expm(omega @ herm(rng.normal(size=(n, n))) * 0.6 / n**0.5)
    raw = 1.02 * S @ S.T + 0.1 * herm(rng.normal(size=(n, n)))
    V = cp.Variable((n, n), symmetric=True)
    return cp.Problem(
        cp.Minimize(cp.norm(V - raw, "fro")), [cp.bmat([[V, -omega], [omega, V]]) >> 0]
    )


@model(1, 2)
def qpt_choi_blocks(q, rng):
    """Process tomography on the real and imaginary parts of a Choi matrix, with a sparse partial
    trace.
    """
    d, rows, freq = 2**q, [], []
    truth, groups = choi(d, rng), settings(q)
    for r, group in itertools.product(probes(q), groups):
        ops = [np.kron(r.T, E) for E in group]
        p = np.clip([np.vdot(E, truth).real for E in ops], 0, None)
        freq += list(rng.multinomial(2000, p / p.sum()) / 2000)
        rows += [E.conj().ravel("F") for E in ops]
    A, eye = np.array(rows), np.eye(d)
    ptr = sp.csr_array(sum(np.kron(np.kron(eye, e), np.kron(eye, e)) for e in eye))
    re, im = cp.Variable((d * d, d * d), symmetric=True), cp.Variable((d * d, d * d))
    vr, vi = cp.vec(re, order="F"), cp.vec(im, order="F")
    cons = [
        im == -im.T,
        cp.bmat([[re, -im], [im, re]]) >> 0,
        ptr @ vr == eye.ravel(),
        ptr @ vi == 0,
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(A.real @ vr - A.imag @ vi - np.array(freq))), cons)


@model(2, 5)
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


@model(4, 20)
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


@model(2, 4)
def nearest_ppt_real_trace_near_pure(d, rng):
    """Hilbert-Schmidt distance from an entangled two-qudit state to those with a positive partial
    transpose.
    """
    rho, sigma = state(d * d, rng, 0.1), cp.Variable((d * d, d * d), hermitian=True)
    cons = [
        sigma >> 0,
        cp.partial_transpose(sigma, dims=[d, d], axis=1) >> 0,
        cp.real(cp.trace(sigma)) == 1,
    ]
    return cp.Problem(cp.Minimize(cp.norm(rho - sigma, "fro")), cons)


@model(2, 4)
def nearest_lindbladian_channel_log(d, rng):
    """The nearest conditionally completely positive generator to the logarithm of a measured
    channel.
    """
    eye, H = np.eye(d), 0.3 * herm(cgauss(rng, d, d))
    L = -1j * (np.kron(H, eye) - np.kron(eye, H.T))
    for J in 0.3 * cgauss(rng, 2, d, d) / d**0.5:
        K = J.conj().T @ J
        L = L + np.kron(J, J.conj()) - (np.kron(K, eye) + np.kron(eye, K.T)) / 2

    def shuffle(M):
        return M.reshape(d, d, d, d).transpose(0, 2, 1, 3).reshape(d * d, d * d)

    raw = shuffle(sl.logm(sl.expm(L) + 0.01 * cgauss(rng, d * d, d * d)))
    perp = np.eye(d * d) - np.outer(eye.ravel(), eye.ravel()) / d
    X = cp.Variable((d * d, d * d), hermitian=True)
    cons = [perp @ X @ perp >> 0, cp.partial_trace(X, (d, d), 0) == 0]
    return cp.Problem(cp.Minimize(cp.norm(X - raw, "fro")), cons)


@model(2, 6)
def steering_assemblage(d, rng):
    """The nearest no-signalling assemblage to tomographed conditional states."""
    rho = state(d * d, rng, 0.02).reshape(d, d, d, d)
    sigma = [[cp.Variable((d, d), hermitian=True) for _ in range(d)] for _ in range(min(d, 3))]
    cost, cons = 0, [cp.trace(sum(sigma[0])) == 1]
    for x in range(len(sigma)):
        for a, v in enumerate(np.linalg.qr(cgauss(rng, d, d))[0].T):
            raw = np.einsum("i,ijkl,k->jl", v.conj(), rho, v) + 0.04 / d * herm(cgauss(rng, d, d))
            cost += cp.sum_squares(sigma[x][a] - raw)
            cons.append(sigma[x][a] >> 0)
    cons += [sum(row) == sum(sigma[0]) for row in sigma[1:]]
    return cp.Problem(cp.Minimize(cost), cons)


@model(2, 4)
def qst_l1_outliers(q, rng):
    """Robust tomography: absolute errors in Pauli expectations, a few of them corrupted."""
    d = 2**q
    truth, rho, cost = state(d, rng), cp.Variable((d, d), hermitian=True), 0
    for P in paulis(q)[1:]:
        seen = np.vdot(P, truth).real + (0.4 if rng.random() < 0.08 else 0.02) * rng.normal()
        cost += cp.abs(cp.real(cp.trace(P @ rho)) - np.clip(seen, -1, 1))
    return cp.Problem(cp.Minimize(cost), [rho >> 0, cp.trace(rho) == 1])
