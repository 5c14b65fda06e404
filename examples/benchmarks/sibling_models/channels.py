"""Quantum channels and measurements."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
from field_models.common import cgauss, herm
from field_models.quantum import choi, kron, paulis, probes, sampled, settings

from .register import model


def process_data(q, rng):
    d = 2**q
    groups = [[np.kron(r.T, E) for E in group] for r in probes(q) for group in settings(q)]
    return sampled(groups, choi(d, rng), rng)


@model(1, 2)
def qpt_real_blocks(q, rng):
    d, (rows, freq) = 2**q, process_data(q, rng)
    re, im = cp.Variable((d * d, d * d)), cp.Variable((d * d, d * d))
    miss = rows.real @ cp.vec(re, order="F") - rows.imag @ cp.vec(im, order="F") - freq
    cons = [re == re.T, im == -im.T, cp.bmat([[re, -im], [im, re]]) >> 0]
    cons += [cp.partial_trace(re, [d, d], 1) == np.eye(d), cp.partial_trace(im, [d, d], 1) == 0]
    return cp.Problem(cp.Minimize(cp.norm(miss, 2)), cons)


@model(1, 2)
def qpt_hermitian(q, rng):
    d, (rows, freq) = 2**q, process_data(q, rng)
    J = cp.Variable((d * d, d * d), hermitian=True)
    fit = cp.sum_squares(cp.real(rows @ cp.vec(J, order="F")) - freq)
    return cp.Problem(cp.Minimize(fit), [J >> 0, cp.partial_trace(J, [d, d], 1) == np.eye(d)])


@model(1, 3)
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


@model(2, 4)
def nearest_lindbladian(d, rng):
    w = np.eye(d).ravel() / d**0.5
    Pp = np.eye(d * d) - np.outer(w, w)
    raw = choi(d, rng) - np.outer(w, w) * d + 0.05 * herm(cgauss(rng, d * d, d * d))
    X = cp.Variable((d * d, d * d), hermitian=True)
    return cp.Problem(
        cp.Minimize(cp.norm(X - raw, "fro")),
        [Pp @ X @ Pp >> 0, cp.partial_trace(X, [d, d], 1) == 0],
    )


@model(1, 2)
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


@model(1, 2)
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


@model(2, 5)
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
