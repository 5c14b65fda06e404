"""Lowered atoms and linear objectives, in other units and where they are degenerate."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxnear
from cvxnear.methods import interior
from cvxnear.methods.interior import Interior, PrimalSystem, RootSystem
from cvxnear.solve import policy

from support.matrices import hermitian, indefinite
from support.problems import assert_optimal, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*being approximated")

N = 6
C = indefinite(N, 3)
TIGHT = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-12, "max_step_fraction": 0.7}

# A cost and constraints on X, whose variables have deviations d. Each is the same in X / (d dᵀ).
IN_UNITS = {
    "log": lambda X, d: (-cp.sum(cp.log(cp.diag(X))), []),
    "inv_pos": lambda X, d: (d**2 @ cp.inv_pos(cp.diag(X)), []),
    "sqrt": lambda X, d: (0, [cp.sqrt(cp.diag(X)) >= 1.2 * d]),
    "cubes": lambda X, d: ((d[0] * d[1:]) ** -3 @ cp.abs(X[0, 1:]) ** 3, []),
    "geo_mean": lambda X, d: (-3 * cp.geo_mean(cp.diag(X)) / np.exp(np.log(d**2).mean()), []),
    "kl_div": lambda X, d: (d**-2 @ cp.kl_div(cp.diag(X), 2 * d**2), []),
    "matrix_frac": lambda X, d: (cp.matrix_frac(d, X) / 5, []),
    "log_det": lambda X, d: (0, [cp.log_det(X) >= np.log(0.8 * d**2).sum()]),
    "logistic": lambda X, d: (cp.sum(cp.logistic(8 * X[0, 1:] / (d[0] * d[1:]))), []),
    "a norm under an entry": lambda X, d: (0, [cp.norm(X[0] / d) <= 1.2 * X[0, 0] / d[0]]),
}
DEVIATIONS = {
    "small": np.full(N, 1e-4),
    "large": np.full(N, 1e3),
    "mixed": 10.0 ** np.array([0, -3, -1, -4, -2, 0.5]),
}


def in_units(name, d):
    X = cp.Variable((N, N), PSD=True)
    cost, constraints = IN_UNITS[name](X, d)
    return cp.Problem(cp.Minimize(cp.sum_squares(X / np.outer(d, d) - C) + cost), constraints), X


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("solver", ["AUTO", "PADM"])
@pytest.mark.parametrize("units", DEVIATIONS)
@pytest.mark.parametrize("name", IN_UNITS)
def test_an_atom_gives_the_same_correlations_in_any_units(name, units, solver):
    reference, R = in_units(name, np.ones(N))
    reference.solve(cp.CLARABEL, **TIGHT)
    d = DEVIATIONS[units]
    problem, X = in_units(name, d)
    assert solve(problem, solver).status == cp.OPTIMAL
    assert_allclose(X.value / np.outer(d, d), R.value, atol=5e-5)


def with_rounded_imaginary_costs(seed):
    """Only the Hermitian parts of the plain variables are read, but for rounding error."""
    root = hermitian(3, seed, is_complex=True)
    state = root @ root.conj().T / 7
    state += 1e-17j * np.eye(3)
    first, second = (cp.Variable((3, 3), complex=True) for _ in range(2))
    cone = cp.bmat([[np.eye(3), first], [first, second]]) >> 0
    return cp.Problem(cp.Minimize(cp.real(cp.trace(state @ (2 * first + second)))), [cone]), state


@pytest.mark.parametrize("solver", ["AUTO", "PADM"])
@pytest.mark.parametrize("seed", range(3))
def test_a_cost_that_is_rounding_error_makes_nothing_unbounded(seed, solver):
    problem, state = with_rounded_imaginary_costs(seed)
    assert solve(problem, solver).status == cp.OPTIMAL
    assert problem.value == pytest.approx(-np.trace(state).real, rel=1e-6)  # at −I and I


def robust_portfolio(n, seed):
    """A portfolio against an ellipsoid of covariances, in which Z rests at zero."""
    rng = np.random.default_rng(seed)
    returns = 0.04 * (rng.normal(size=(120, n)) + rng.normal(size=(120, 1))) + 0.008
    S = np.cov(returns.T)
    white = np.linalg.inv(np.linalg.cholesky(S))
    w = cp.Variable((n, 1), nonneg=True)
    W, Z = (cp.Variable((n, n), symmetric=True) for _ in range(2))
    cost = cp.trace(S @ (W + Z)) + 1e-6 * cp.norm(white @ (W + Z) @ white.T, "fro")
    cost -= 0.1 * cp.sum(returns.mean(axis=0) @ w)
    constraints = [cp.sum(w) == 1, Z >> 0, cp.bmat([[W, w], [w.T, np.ones((1, 1))]]) >> 0]
    return cp.Problem(cp.Minimize(cost), constraints)


@pytest.mark.parametrize("seed", range(2))
def test_a_matrix_that_rests_at_zero_does_not_stall_padm(seed):
    solve(problem := robust_portfolio(20, seed), "PADM", max_iters=600)
    assert_optimal(problem)


@pytest.mark.parametrize("solver", ["AUTO", "PADM"])
def test_an_exact_fit_under_a_norm_has_zero_duals_on_stated_symmetry(solver):
    rows = np.random.default_rng(0).normal(size=(12, 9))
    X = cp.Variable((3, 3))
    misfit = rows @ cp.vec(X - (np.eye(3) + 0.2) / 3.6, order="F")
    problem = cp.Problem(cp.Minimize(cp.norm(misfit)), [X == X.T, X >> 0, X[0, 1] >= 0.05])
    solve(problem, solver)
    assert_optimal(problem)
    assert not any(np.any(constraint.dual_value) for constraint in problem.constraints)


def gain_of_a_plant(n, seed, input_gain=1.0):
    """The H∞ norm by the bounded real lemma, whose certificate P is far from unique."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) / n**0.5
    A -= (np.linalg.eigvals(A).real.max() + 0.05) * np.eye(n)
    B, output = input_gain * rng.normal(size=(n, 1)), rng.normal(size=(1, n))
    P, squared = cp.Variable((n, n), PSD=True), cp.Variable((1, 1))
    block = cp.bmat([[A.T @ P + P @ A + output.T @ output, P @ B], [B.T @ P, -squared]])
    frequencies = np.linspace(0, 2, 40001)[:, None, None]
    response = output @ np.linalg.solve(1j * frequencies * np.eye(n) - A, B)
    return cp.Problem(cp.Minimize(cp.sum(squared)), [block << 0]), np.abs(response).max() ** 2


@pytest.mark.parametrize("input_gain", [1.0, 30.0])
@pytest.mark.parametrize("seed", range(4))
def test_interior_alone_finishes_a_linear_model_with_many_optima(seed, input_gain, monkeypatch):
    alone = [policy.Attempt(Interior, policy.Start.COLD, Interior.horizon, "it is under test")]
    monkeypatch.setattr(policy, "attempts", lambda plan: alone)
    roots, factorise = [], RootSystem.factorise
    monkeypatch.setattr(RootSystem, "factorise", lambda self: roots.append(factorise(self)))
    monkeypatch.setattr(interior.estimate, "cheapest_system", lambda _: (PrimalSystem, 0.0, 0.0))
    problem, peak = gain_of_a_plant(8, seed, input_gain)
    assert solve(problem, cvxnear.INTERIOR).status == cp.OPTIMAL and roots
    assert problem.value == pytest.approx(peak, rel=1e-5)
