"""Tomography and phase retrieval."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
from field_models.common import cgauss, herm
from field_models.quantum import choi, paulis, probes, sampled, settings, state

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


@model(2, 4)
def qst_abs_loop(q, rng):
    truth, rho = state(2**q, rng), cp.Variable((2**q, 2**q), hermitian=True)
    seen = [(P, np.vdot(P, truth).real + 0.03 * rng.normal()) for P in paulis(q)[1:]]
    cost = sum(cp.abs(cp.trace(P @ rho) - mean) ** 2 for P, mean in seen)
    return cp.Problem(cp.Minimize(cost), [rho >> 0, cp.trace(rho) == 1])


@model(2, 5)
def qst_compressed(q, rng):
    d, basis = 2**q, paulis(q)
    rows = np.array(
        [basis[k].conj().ravel() for k in rng.permutation(d * d)[: (2 + q) * d * 2 // 3]]
    )
    means = (rows @ state(d, rng).ravel()).real + 0.02 * rng.normal(size=len(rows))
    rho = cp.Variable((d, d), hermitian=True)
    fit = cp.sum_squares(cp.real(rows @ cp.vec(rho, order="C")) - means)
    return cp.Problem(cp.Minimize(0.5 * fit + 0.1 * cp.real(cp.trace(rho))), [rho >> 0])


@model(4, 16)
def nearest_state_trace_norm(d, rng):
    raw = state(d, rng) + herm(cgauss(rng, d, d)) * 0.3 / d
    rho = cp.Variable((d, d), hermitian=True)
    return cp.Problem(cp.Minimize(cp.normNuc(rho - raw)), [rho >> 0, cp.trace(rho) == 1])


@model(2, 6)
def nearest_ppt_state(d, rng):
    rho = cp.Variable((d * d, d * d), hermitian=True)
    cons = [rho >> 0, cp.partial_transpose(rho, [d, d], 1) >> 0, cp.trace(rho) == 1]
    return cp.Problem(cp.Minimize(cp.norm(rho - state(d * d, rng), "fro")), cons)


@model(4, 24)
def phaselift_l1(n, rng):
    x, A = rng.normal(size=n), rng.normal(size=(8 * n, n)) / n**0.5
    y = (A @ x) ** 2 + 0.02 * rng.standard_t(2, 8 * n)
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm1(cp.hstack([a @ X @ a for a in A]) - y)))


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


@model(2, 4)
def qst_sum_of_squares_loop(q, rng):
    g = settings(q)[::2]
    f = sampled(g, state(2**q, rng), rng)[1]
    rho = cp.Variable((2**q, 2**q), hermitian=True)
    terms = [
        cp.square(cp.real(cp.trace(E @ rho)) - p) / (p + 0.01)
        for E, p in zip([E for x in g for E in x], f, strict=True)
    ]
    return cp.Problem(cp.Minimize(cp.sum(terms)), [rho >> 0, cp.real(cp.trace(rho)) == 1])


@model(4, 20)
def wigner_tomography(d, rng):
    a = np.diag(np.sqrt(np.arange(1, 2 * d)), 1)
    par = np.diag((-1.0) ** np.arange(2 * d))
    xs = np.linspace(-2.5, 2.5, d + 5)
    rows = []
    for x, y in itertools.product(xs, xs):
        D = sl.expm((x + 1j * y) * a.T - (x - 1j * y) * a)
        rows.append((D @ par @ D.conj().T)[:d, :d].conj().ravel("F"))
    A = np.array(rows)
    v = np.zeros(d)
    v[[0, 2]] = 0.5**0.5
    w = (A @ np.outer(v, v).ravel()).real + 0.02 * rng.normal(size=len(A))
    rho = cp.Variable((d, d), hermitian=True)
    return cp.Problem(
        cp.Minimize(cp.norm(A @ cp.vec(rho, order="F") - w, 2)), [rho >> 0, cp.trace(rho) == 1]
    )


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


@model(4, 30)
def nearest_one_rdm(n, rng):
    U = np.linalg.qr(cgauss(rng, n, n // 2))[0]
    raw = U @ U.conj().T + 0.05 * herm(cgauss(rng, n, n))
    D = cp.Variable((n, n), hermitian=True)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(D - raw)),
        [D >> 0, np.eye(n) - D >> 0, cp.real(cp.trace(D)) == n // 2],
    )


@model(2, 12)
def gaussian_state_covariance(m, rng):
    form = np.kron(np.eye(m), [[0, 1], [-1, 0]])
    S = sl.expm(form @ herm(rng.normal(size=(2 * m, 2 * m))) * 0.5 / m**0.5)
    raw = S @ S.T + 0.05 * herm(rng.normal(size=form.shape))
    V = cp.Variable(form.shape, symmetric=True)
    return cp.Problem(cp.Minimize(cp.norm(V - raw, "fro")), [V + 1j * form >> 0])
