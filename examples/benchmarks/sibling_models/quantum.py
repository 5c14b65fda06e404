"""Quantum states, and phase retrieval."""

import itertools
import math

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from field_models.common import cgauss, herm
from field_models.quantum import PAULI, kron, paulis, sampled, settings, state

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


@model(2, 4)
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


@model(4, 20)
def chain_marginals_consistent(n, rng):
    """Overlapping tomography: three-qubit marginals of a chain, made to agree where they
    overlap.
    """
    site = np.linalg.qr(cgauss(rng, 4, 2))[0].reshape(2, 2, 2)  # a uniform matrix product state
    bond = np.eye(2) / 2
    for _ in range(200):
        bond = sum(A @ bond @ A.conj().T for A in site)
    words = [c @ b @ a for a in site for b in site for c in site]
    truth = np.array([[np.trace(u @ bond @ v.conj().T) for v in words] for u in words])
    rhos = [cp.Variable((8, 8), hermitian=True) for _ in range(n - 2)]
    cost = sum(cp.sum_squares(r - truth - 0.015 * herm(cgauss(rng, 8, 8))) for r in rhos)
    cons = [r >> 0 for r in rhos] + [cp.real(cp.trace(r)) == 1 for r in rhos]
    for left, right in itertools.pairwise(rhos):
        cons.append(
            cp.partial_trace(left, [2, 4], axis=0) == cp.partial_trace(right, [4, 2], axis=1)
        )
    return cp.Problem(cp.Minimize(cost), cons)


@model(2, 4)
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


@model(3, 10)
def rdm_alpha_beta_block(r, rng):
    """Nearest opposite-spin 2-RDM of an electron pair under D and Q, with explicit 1-RDMs."""
    c = np.diag(0.4 ** np.arange(r)) + 0.03 * herm(rng.normal(size=(r, r)))
    c = c.ravel() / np.linalg.norm(c)
    raw, eye = np.outer(c, c) + 0.01 * herm(rng.normal(size=(r * r, r * r))), np.eye(r)
    D, holes = cp.Variable((r * r, r * r), PSD=True), cp.Variable((r * r, r * r), PSD=True)
    up, down = cp.Variable((r, r), symmetric=True), cp.Variable((r, r), symmetric=True)
    cons = [
        cp.trace(D) == 1,
        cp.partial_trace(D, [r, r], 1) == up,
        cp.partial_trace(D, [r, r], 0) == down,
        up == down,
        eye - up >> 0,
        holes == np.eye(r * r) - cp.kron(up, eye) - cp.kron(eye, down) + D,
    ]
    return cp.Problem(cp.Minimize(cp.norm(D - raw, "fro")), cons)
