"""Quantum channels, their generators, and measurements."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from .common import cgauss, herm
from .quantum_common import PAULI, kron, paulis, sampled, settings
from .registry import BLIND, LESS_TUNED, TUNED, model


def choi(d, rng, mix=0.03):
    v = np.linalg.qr(cgauss(rng, d, d))[0].T.ravel()
    return (1 - mix) * np.outer(v, v.conj()) + mix * np.eye(d * d) / d


def probes(q):
    one = [(PAULI[0] + P) / 2 for P in (PAULI[3], -PAULI[3], PAULI[1], PAULI[2])]
    return [kron(p) for p in itertools.product(one, repeat=q)]


def process_data(q, rng):
    d = 2**q
    groups = [[np.kron(r.T, E) for E in group] for r in probes(q) for group in settings(q)]
    return sampled(groups, choi(d, rng), rng)


@model(2, 8, TUNED)
def nearest_cptp(d, rng):
    raw = choi(d, rng) + 0.03 * herm(cgauss(rng, d * d, d * d))
    J = cp.Variable((d * d, d * d), hermitian=True)
    cons = [J >> 0, cp.trace(J) == d, cp.partial_trace(J, [d, d], axis=1) == np.eye(d)]
    return cp.Problem(cp.Minimize(cp.norm(J - raw, "fro")), cons)


@model(1, 2, TUNED)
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


@model(1, 3, TUNED)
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


@model(1, 2, LESS_TUNED)
def qpt_real_blocks(q, rng):
    d, (rows, freq) = 2**q, process_data(q, rng)
    re, im = cp.Variable((d * d, d * d)), cp.Variable((d * d, d * d))
    miss = rows.real @ cp.vec(re, order="F") - rows.imag @ cp.vec(im, order="F") - freq
    cons = [re == re.T, im == -im.T, cp.bmat([[re, -im], [im, re]]) >> 0]
    cons += [cp.partial_trace(re, [d, d], 1) == np.eye(d), cp.partial_trace(im, [d, d], 1) == 0]
    return cp.Problem(cp.Minimize(cp.norm(miss, 2)), cons)


@model(1, 2, LESS_TUNED)
def qpt_hermitian(q, rng):
    d, (rows, freq) = 2**q, process_data(q, rng)
    J = cp.Variable((d * d, d * d), hermitian=True)
    fit = cp.sum_squares(cp.real(rows @ cp.vec(J, order="F")) - freq)
    return cp.Problem(cp.Minimize(fit), [J >> 0, cp.partial_trace(J, [d, d], 1) == np.eye(d)])


@model(1, 3, LESS_TUNED)
def choi_from_outputs(q, rng):
    d = 2**q
    J0 = choi(d, rng)
    J = cp.Variable((d * d, d * d), hermitian=True)
    cost = 0
    for r in probes(q):
        K = np.kron(r.T, np.eye(d))
        out = np.einsum("iaib->ab", (K @ J0).reshape(d, d, d, d)) + 0.02 * herm(cgauss(rng, d, d))
        cost += cp.sum_squares(cp.partial_trace(K @ J, [d, d], 0) - out)
    return cp.Problem(cp.Minimize(cost), [J >> 0, cp.partial_trace(J, [d, d], 1) == np.eye(d)])


@model(2, 4, LESS_TUNED)
def nearest_lindbladian(d, rng):
    w = np.eye(d).ravel() / d**0.5
    Pp = np.eye(d * d) - np.outer(w, w)
    raw = choi(d, rng) - np.outer(w, w) * d + 0.05 * herm(cgauss(rng, d * d, d * d))
    X = cp.Variable((d * d, d * d), hermitian=True)
    return cp.Problem(
        cp.Minimize(cp.norm(X - raw, "fro")),
        [Pp @ X @ Pp >> 0, cp.partial_trace(X, [d, d], 1) == 0],
    )


@model(1, 2, LESS_TUNED)
def qpt_lossy_choi_blocks(q, rng):
    """Process tomography of a lossy gate: trace non-increasing Choi matrix, in real blocks."""
    d = 2**q
    K = sl.expm(1j * herm(cgauss(rng, d, d))) @ kron([np.diag([1, 0.9])] * q)
    effects = [E for group in settings(q) for E in group]
    rows, freq = [], []
    for r, E in itertools.product(probes(q), effects):
        p = np.trace(E @ (0.97 * K @ r @ K.conj().T + 0.02 * np.eye(d) / d)).real
        rows.append(np.kron(r.T, E).ravel())
        freq.append(rng.binomial(1024, p) / 1024)
    rows = np.array(rows)
    R, S = cp.Variable((d * d, d * d), symmetric=True), cp.Variable((d * d, d * d))

    def traced(M):
        return cp.bmat(
            [
                [cp.trace(M[i * d : i * d + d, j * d : j * d + d]) for j in range(d)]
                for i in range(d)
            ]
        )

    lost, skew = np.eye(d) - traced(R), -traced(S)
    cons = [
        S + S.T == 0,
        cp.bmat([[R, -S], [S, R]]) >> 0,
        cp.bmat([[lost, -skew], [skew, lost]]) >> 0,
    ]
    fitted = rows.real @ cp.vec(R, order="F") - rows.imag @ cp.vec(S, order="F")
    return cp.Problem(cp.Minimize(cp.sum_squares(fitted - np.array(freq))), cons)


@model(1, 2, LESS_TUNED)
def unital_transfer_matrix(q, rng):
    """A unital channel's Pauli transfer matrix, weighted by error bars, its Choi matrix summed in a
    loop.
    """
    d, basis = 2**q, paulis(q)
    J, m = choi(d, rng, 0.02), d * d
    truth = np.array([[np.trace(J @ np.kron(b.T, a)).real / d for b in basis] for a in basis])
    bars = rng.uniform(0.01, 0.05, (m, m))
    raw, R = np.round(truth + bars * rng.normal(size=(m, m)), 3), cp.Variable((m, m))
    C = sum(R[i, j] * np.kron(basis[j].T, basis[i]) for i in range(m) for j in range(m)) / m
    cons = [C >> 0, R[0, 0] == 1, R[0, 1:] == 0, R[1:, 0] == 0]
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(1 / bars, R - raw))), cons)


@model(2, 5, LESS_TUNED)
def nearest_compatible_povms(d, rng):
    """The jointly measurable pair nearest to two measured, nearly unbiased, POVMs."""

    def noisy(v):
        return np.round(
            0.9 * np.outer(v, v.conj()) + 0.1 * np.eye(d) / d + 0.01 * herm(cgauss(rng, d, d)), 3
        )

    first, second = [noisy(v) for v in np.eye(d)], [noisy(v) for v in sl.dft(d, "sqrtn")]
    G = {(a, b): cp.Variable((d, d), hermitian=True) for a in range(d) for b in range(d)}
    cost = 0
    for k in range(d):
        cost += cp.norm(sum(G[k, b] for b in range(d)) - first[k], "fro")
        cost += cp.norm(sum(G[a, k] for a in range(d)) - second[k], "fro")
    return cp.Problem(
        cp.Minimize(cost), [g >> 0 for g in G.values()] + [sum(G.values()) == np.eye(d)]
    )


@model(1, 2, BLIND)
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


@model(2, 4, BLIND)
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


@model(1, 2, BLIND)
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


@model(2, 4, BLIND)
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
