"""Tomography and phase retrieval."""

import cvxpy as cp
import numpy as np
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
