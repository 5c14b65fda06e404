"""Tomography and phase retrieval."""

import itertools
import math

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from field_models.common import cgauss, herm
from field_models.quantum import choi, kron, paulis, probes, sampled, settings, state

from .register import model

# The kets of horizontal, vertical, diagonal, antidiagonal, right and left polarised light.
POLARISATIONS = np.r_[np.eye(2), np.array([[1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt(2)]


def projector(v):
    return np.outer(v, v.conj())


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
    A = displaced_parities(d, 2 * d, 2.5)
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


@model(2, 5)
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


@model(1, 3)
def qst_photon_counts_loop(q, rng):
    """Chi-square fit of an unnormalised state to raw coincidence counts, one term at a time."""
    truth, rho, chi2 = state(2**q, rng, 0.1), cp.Variable((2**q, 2**q), hermitian=True), 0
    for setting in itertools.product(POLARISATIONS, repeat=q):
        ket = kron(setting)
        count = rng.poisson(5000 * (ket.conj() @ truth @ ket).real + 3)
        chi2 += cp.square(cp.real(ket.conj() @ rho @ ket) + 3 - count) / max(count, 1)
    return cp.Problem(cp.Minimize(chi2), [rho >> 0])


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


@model(2, 6)
def nearest_ppt_real_trace(d, rng):
    """Hilbert-Schmidt distance from a two-qudit state to those with positive partial transpose."""
    F = cgauss(rng, d * d, 3)
    rho = 0.7 * projector(np.eye(d).ravel()) / d + 0.3 * F @ F.conj().T / np.sum(np.abs(F) ** 2)
    sigma = cp.Variable((d * d, d * d), hermitian=True)
    cons = [sigma >> 0, cp.partial_transpose(sigma, [d, d], 1) >> 0, cp.real(cp.trace(sigma)) == 1]
    return cp.Problem(cp.Minimize(cp.norm(rho - sigma, "fro")), cons)


@model(5, 20)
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


@model(2, 12)
def steering_assemblage_fit(d, rng):
    """The nearest no-signalling assemblage: three settings, four outcomes, a d x d state each."""
    F = cgauss(rng, 4, d)
    F /= np.linalg.norm(F)
    sigma, misses = {}, []
    for x in range(3):
        for a, v in enumerate(np.linalg.qr(cgauss(rng, 4, 4))[0] @ F):
            raw = (
                0.95 * projector(v)
                + 0.05 * np.eye(d) / (4 * d)
                + 0.03 * herm(cgauss(rng, d, d)) / d
            )
            sigma[a, x] = cp.Variable((d, d), hermitian=True)
            misses.append(cp.norm(sigma[a, x] - raw, "fro"))
    reduced = [sum(sigma[a, x] for a in range(4)) for x in range(3)]
    cons = [s >> 0 for s in sigma.values()] + [r == reduced[0] for r in reduced[1:]]
    return cp.Problem(cp.Minimize(sum(misses)), cons + [cp.trace(reduced[0]) == 1])
