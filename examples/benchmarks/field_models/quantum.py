"""Tomography of states, processes and measurements."""

import functools
import itertools

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .common import cgauss, herm, model

PAULI = [np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])]
SHOTS = 1000


def kron(parts):
    return functools.reduce(np.kron, parts)


def state(d, rng, mix=0.03):
    v = cgauss(rng, d)
    v /= np.linalg.norm(v)
    return (1 - mix) * np.outer(v, v.conj()) + mix * np.eye(d) / d


def choi(d, rng, mix=0.03):
    v = np.linalg.qr(cgauss(rng, d, d))[0].T.ravel()
    return (1 - mix) * np.outer(v, v.conj()) + mix * np.eye(d * d) / d


def paulis(q):
    return [kron(p) for p in itertools.product(PAULI, repeat=q)]


def settings(q):
    """For each Pauli setting, its 2^q projectors."""
    one = [[(PAULI[0] + s * P) / 2 for s in (1, -1)] for P in PAULI[1:]]
    return [[kron(p) for p in itertools.product(*b)] for b in itertools.product(one, repeat=q)]


def probes(q):
    one = [(PAULI[0] + P) / 2 for P in (PAULI[3], -PAULI[3], PAULI[1], PAULI[2])]
    return [kron(p) for p in itertools.product(one, repeat=q)]


def sampled(groups, truth, rng, shots=SHOTS):
    rows, freq = [], []
    for group in groups:
        p = np.clip([np.vdot(E, truth).real for E in group], 0, None)
        freq += list(rng.multinomial(shots, p / p.sum()) / shots)
        rows += [E.conj().ravel("F") for E in group]
    return np.array(rows), np.array(freq)


@model(2, 5)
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


@model(2, 4)
def qst_hstack_traces(q, rng):
    groups = settings(q)
    freq = sampled(groups, state(2**q, rng), rng)[1]
    rho = cp.Variable((2**q, 2**q), hermitian=True)
    fitted = cp.hstack([cp.real(cp.trace(rho @ E)) for g in groups for E in g])
    return cp.Problem(cp.Minimize(cp.sum_squares(fitted - freq)), [rho >> 0, cp.trace(rho) == 1])


@model(4, 64)
def nearest_state_complex_var(d, rng):
    raw = state(d, rng) + herm(cgauss(rng, d, d)) * 0.3 / d
    rho = cp.Variable((d, d), complex=True)
    return cp.Problem(
        cp.Minimize(cp.norm(raw - rho, "fro")), [rho >> 0, cp.trace(rho) == 1, rho == rho.H]
    )


@model(2, 8)
def nearest_cptp(d, rng):
    raw = choi(d, rng) + 0.03 * herm(cgauss(rng, d * d, d * d))
    J = cp.Variable((d * d, d * d), hermitian=True)
    cons = [J >> 0, cp.trace(J) == d, cp.partial_trace(J, [d, d], axis=1) == np.eye(d)]
    return cp.Problem(cp.Minimize(cp.norm(J - raw, "fro")), cons)


@model(2, 4)
def state_with_known_paulis(q, rng):
    d = 2**q
    truth, rho = state(d, rng), cp.Variable((d, d), hermitian=True)
    guess, cons = truth + herm(cgauss(rng, d, d)) * 0.5 / d, [cp.trace(rho) == 1, rho >> 0]
    for P in paulis(q)[1:]:
        if rng.random() < 0.4:
            cons.append(cp.real(cp.trace(rho @ P)) == np.vdot(P, truth).real)
    return cp.Problem(cp.Minimize(cp.norm(rho - guess, "fro")), cons)


@model(1, 2)
def chi_fit_spectral(q, rng):
    """norm() of a matrix with no "fro": the spectral norm, whether or not it was meant."""
    d, basis = 2**q, paulis(q)
    lift = np.array([np.kron(a, b.conj()).T.ravel() for a in basis for b in basis]).T
    ins, U = np.array([r.ravel() for r in probes(q)]), np.linalg.qr(cgauss(rng, d, d))[0]
    outs = np.array(
        [(U @ r @ U.conj().T + 0.02 * herm(cgauss(rng, d, d))).ravel() for r in probes(q)]
    )
    chi = cp.Variable((d * d, d * d), hermitian=True)
    action = cp.reshape(lift @ cp.reshape(chi, d**4, "C"), (d * d, d * d), "C")
    return cp.Problem(cp.Minimize(cp.norm(ins @ action - outs)), [cp.trace(chi) == 1, chi >> 0])


@model(1, 3)
def povm_fit(q, rng):
    d = 2**q
    flip = kron([np.array([[0.98, 0.05], [0.02, 0.95]])] * q)
    parts = [cp.Variable((d, d), hermitian=True) for _ in range(d)]
    ins = probes(q)
    freq = np.array([rng.multinomial(2000, flip @ r.diagonal().real) / 2000 for r in ins])
    miss = [
        cp.real(cp.trace(r @ E)) - freq[i, k]
        for i, r in enumerate(ins)
        for k, E in enumerate(parts)
    ]
    return cp.Problem(
        cp.Minimize(cp.sum_squares(cp.hstack(miss))),
        [E >> 0 for E in parts] + [sum(parts) == np.eye(d)],
    )


@model(4, 8)
def rdm_dqg(r, rng):
    """Nearest 2-RDM under the D, Q and G conditions; r spin orbitals, half filled."""
    N = r // 2
    low = [
        sp.csr_array(kron([PAULI[3]] * i + [np.array([[0, 1], [0, 0]])] + [PAULI[0]] * (r - i - 1)))
        for i in range(r)
    ]
    filled = np.array([bin(k).count("1") == N for k in range(2**r)])
    psi = filled * rng.normal(size=2**r) * 0.3 / filled.sum() ** 0.5
    psi[2**N - 1] = 1
    psi /= np.linalg.norm(psi)
    pairs = list(itertools.combinations(range(r), 2))
    holes = np.array([low[j] @ (low[i] @ psi) for i, j in pairs])
    m = len(pairs)
    raw = holes @ holes.T + 0.01 * herm(rng.normal(size=(m, m)))
    W = np.zeros((r, r, m))
    for k, (i, j) in enumerate(pairs):
        W[i, j, k], W[j, i, k] = 1, -1
    W, eye = sp.csr_array(W.reshape(r * r, m)), np.eye(r)
    D = cp.Variable((m, m), symmetric=True)
    full = W @ D @ W.T
    one = cp.partial_trace(full, [r, r], axis=1) / (N - 1)
    Q = np.eye(m) - W.T @ cp.kron(one, eye) @ W + D
    order = np.arange(r**4).reshape(r, r, r, r).transpose(0, 3, 2, 1).ravel()
    G = cp.kron(one, eye) - cp.reshape(cp.vec(full, order="C")[order], (r * r, r * r), order="C")
    return cp.Problem(
        cp.Minimize(cp.sum_squares(D - raw)),
        [D >> 0, Q >> 0, G >> 0, cp.trace(D) == N * (N - 1) / 2],
    )


@model(4, 32)
def phaselift_diag(n, rng):
    x, A = cgauss(rng, n), cgauss(rng, 6 * n, n) / n**0.5
    y = np.abs(A @ x) ** 2 + 0.02 * rng.normal(size=6 * n)
    X = cp.Variable((n, n), hermitian=True)
    fit = cp.norm(cp.real(cp.diag(A @ X @ A.conj().T)) - y)
    return cp.Problem(cp.Minimize(0.5 * fit + 1e-2 * cp.real(cp.trace(X))), [X >> 0])
