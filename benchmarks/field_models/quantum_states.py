"""The nearest quantum state or reduced density matrix with given properties."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from .common import cgauss, herm
from .quantum_common import PAULI, kron, paulis, projector, state
from .registry import BLIND, LESS_TUNED, TUNED, model


@model(4, 64, TUNED)
def nearest_state_complex_var(d, rng):
    raw = state(d, rng) + herm(cgauss(rng, d, d)) * 0.3 / d
    rho = cp.Variable((d, d), complex=True)
    return cp.Problem(
        cp.Minimize(cp.norm(raw - rho, "fro")), [rho >> 0, cp.trace(rho) == 1, rho == rho.H]
    )


@model(2, 4, TUNED)
def state_with_known_paulis(q, rng):
    d = 2**q
    truth, rho = state(d, rng), cp.Variable((d, d), hermitian=True)
    guess, cons = truth + herm(cgauss(rng, d, d)) * 0.5 / d, [cp.trace(rho) == 1, rho >> 0]
    for P in paulis(q)[1:]:
        if rng.random() < 0.4:
            cons.append(cp.real(cp.trace(rho @ P)) == np.vdot(P, truth).real)
    return cp.Problem(cp.Minimize(cp.norm(rho - guess, "fro")), cons)


@model(4, 8, TUNED)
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


@model(4, 16, LESS_TUNED)
def nearest_state_trace_norm(d, rng):
    raw = state(d, rng) + herm(cgauss(rng, d, d)) * 0.3 / d
    rho = cp.Variable((d, d), hermitian=True)
    return cp.Problem(cp.Minimize(cp.normNuc(rho - raw)), [rho >> 0, cp.trace(rho) == 1])


@model(2, 6, LESS_TUNED)
def nearest_ppt_state(d, rng):
    rho = cp.Variable((d * d, d * d), hermitian=True)
    cons = [rho >> 0, cp.partial_transpose(rho, [d, d], 1) >> 0, cp.trace(rho) == 1]
    return cp.Problem(cp.Minimize(cp.norm(rho - state(d * d, rng), "fro")), cons)


@model(4, 30, LESS_TUNED)
def nearest_one_rdm(n, rng):
    U = np.linalg.qr(cgauss(rng, n, n // 2))[0]
    raw = U @ U.conj().T + 0.05 * herm(cgauss(rng, n, n))
    D = cp.Variable((n, n), hermitian=True)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(D - raw)),
        [D >> 0, np.eye(n) - D >> 0, cp.real(cp.trace(D)) == n // 2],
    )


@model(2, 12, LESS_TUNED)
def gaussian_state_covariance(m, rng):
    form = np.kron(np.eye(m), [[0, 1], [-1, 0]])
    S = sl.expm(form @ herm(rng.normal(size=(2 * m, 2 * m))) * 0.5 / m**0.5)
    raw = S @ S.T + 0.05 * herm(rng.normal(size=form.shape))
    V = cp.Variable(form.shape, symmetric=True)
    return cp.Problem(cp.Minimize(cp.norm(V - raw, "fro")), [V + 1j * form >> 0])


@model(2, 6, LESS_TUNED)
def nearest_ppt_real_trace(d, rng):
    """Hilbert-Schmidt distance from a two-qudit state to those with positive partial transpose."""
    F = cgauss(rng, d * d, 3)
    rho = 0.7 * projector(np.eye(d).ravel()) / d + 0.3 * F @ F.conj().T / np.sum(np.abs(F) ** 2)
    sigma = cp.Variable((d * d, d * d), hermitian=True)
    cons = [sigma >> 0, cp.partial_transpose(sigma, [d, d], 1) >> 0, cp.real(cp.trace(sigma)) == 1]
    return cp.Problem(cp.Minimize(cp.norm(rho - sigma, "fro")), cons)


@model(2, 12, LESS_TUNED)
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


@model(4, 20, LESS_TUNED)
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


@model(3, 10, LESS_TUNED)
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


@model(2, 5, BLIND)
def nearest_ppt_noisier_state(d, rng):
    """The Hilbert-Schmidt distance from a two-qudit state to the states with positive partial
    transpose.
    """
    rho, sigma = state(d * d, rng, 0.2), cp.Variable((d * d, d * d), hermitian=True)
    cons = [sigma >> 0, cp.trace(sigma) == 1, cp.partial_transpose(sigma, dims=[d, d], axis=1) >> 0]
    return cp.Problem(cp.Minimize(cp.norm(sigma - rho, "fro")), cons)


@model(2, 12, BLIND)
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


@model(2, 4, BLIND)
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


@model(2, 6, BLIND)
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
