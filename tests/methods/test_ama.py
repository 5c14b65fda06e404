"""cvxnear.AMA and cvxnear.PAMA, against independent solvers."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxnear

from support.comparison import disagreement
from support.files import needs_data, real_matrix
from support.matrices import projected, symmetric
from support.problems import solve
from support.random_models import random_model

both = pytest.mark.parametrize("solver", [cvxnear.AMA, cvxnear.PAMA], ids=str)


N = 6
C, H, A = symmetric(N, -1, 1, 0), symmetric(N, 0.3, 3, 1), symmetric(N, -1, 1, 2)
EYE = np.eye(N)
W = EYE + 0.3 * A @ A
RESIDUALS = {
    "unweighted": lambda R: R,
    "elementwise": lambda R: cp.multiply(H * (1 - EYE), R),
    "two_sided": lambda R: W @ R @ W,
}
CONSTRAINTS = {
    "floor": lambda X: [X >> 0.1 * EYE],
    "bounds": lambda X: [X >> 0, X >= -0.2, X[0, 1] == 0.5],
    "rows": lambda X: [X >> 0, cp.trace(A @ X) == 0.5, cp.sum(X) <= 3, X[0, 1] >= X[2, 3]],
    "triangle": lambda X: [X >> 0, X[0, 1] >= 0.9, X[0, 2] >= 0.9, X[1, 2] <= -0.9],
    "negative_sum": lambda X: [X >> 0, cp.sum(X) <= -0.5],
}


def model(weights="unweighted", constraints="bounds", target=C):
    X = cp.Variable((N, N), symmetric=True)
    cost = cp.sum_squares(RESIDUALS[weights](X - target))
    return cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1, *CONSTRAINTS[constraints](X)])


def solved(problem, solver, **options):
    assert solve(problem, solver, **options).route == solver
    return problem


@both
@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("weights", RESIDUALS)
def test_status_values_and_duals(weights, constraints, solver):
    assert disagreement(lambda: model(weights, constraints), solver, fallback=False) is None


@both
@pytest.mark.parametrize("weights", ["unweighted", "elementwise"])
@pytest.mark.parametrize(
    "options", [{"accelerate": False}, {"step": 1.9}, {"theta": 1.6}, {"theta": 0.6}], ids=str
)
def test_options_change_the_path_but_not_the_answer(options, weights, solver):
    paths = [
        [
            line.primal
            for line in solved(model(weights), solver, **o).solver_stats.extra_stats.history
        ]
        for o in ({}, options)
    ]
    assert paths[0] != paths[1]
    assert disagreement(lambda: model(weights), solver, fallback=False, **options) is None


@both
@pytest.mark.parametrize("weights", ["unweighted", "elementwise"])
def test_hermitian(weights, solver):
    def build():
        X = cp.Variable((N, N), hermitian=True)
        R = RESIDUALS[weights](X - C - 1j * (np.triu(A) - np.tril(A)))
        return cp.Problem(cp.Minimize(cp.sum_squares(R)), [X >> 0, cp.real(cp.diag(X)) == 1])

    ours, reference = solved(build(), solver), build()
    reference.solve(cp.SCS, eps=1e-10)
    assert_allclose(ours.variables()[0].value, reference.variables()[0].value, atol=1e-5)
    assert_allclose(ours.constraints[1].dual_value, reference.constraints[1].dual_value, atol=1e-4)


@both
@pytest.mark.parametrize("weights", RESIDUALS)
def test_a_correlation_of_one_leaves_no_interior(weights, solver):
    X, U = cp.Variable((N, N), PSD=True), cp.Variable((N - 1, N - 1), PSD=True)
    merged = np.vstack([EYE[0, :-1], EYE[:-1, :-1]])
    cost = cp.sum_squares(RESIDUALS[weights](X - C))
    solved(cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1, X[0, 1] == 1]), solver)
    cost = cp.sum_squares(RESIDUALS[weights](merged @ U @ merged.T - C))
    cp.Problem(cp.Minimize(cost), [cp.diag(U) == 1]).solve(cp.SCS, eps=1e-10)
    assert_allclose(X.value, merged @ U.value @ merged.T, atol=1e-5)


@both
@pytest.mark.parametrize("weighted", [False, True])
def test_an_order_at_which_the_projection_is_tracked(weighted, solver):
    X, weights = cp.Variable((60, 60), PSD=True), symmetric(60, 1, 1 + 2 * weighted, 4)
    cost = cp.sum_squares(cp.multiply(weights, X - symmetric(60, -1, 1, 3)))
    problem = solved(cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1]), solver)
    ours = X.value
    assert problem.status == "optimal"
    problem.solve(cp.SCS, eps=1e-8)
    assert_allclose(ours, X.value, atol=1e-5)


def test_ama_at_a_unit_step_is_dykstras_method():
    """Its residuals are those of Higham's alternating projections."""
    X = cp.Variable((N, N), PSD=True)
    shifted = C - np.diag(C.diagonal()) + EYE
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - shifted)), [cp.diag(X) == 1])
    history = solved(problem, cvxnear.AMA, accelerate=False).solver_stats.extra_stats.history
    for line in history[:10]:
        values, vectors = np.linalg.eigh(shifted)
        excess = (vectors**2) @ np.maximum(values, 0) - 1
        assert line.primal == pytest.approx(np.abs(excess).max())
        shifted = shifted - np.diag(excess)


def test_pamas_metric_pays_off_under_uneven_weights():
    def iterations(solver):
        X, weights = cp.Variable((20, 20), PSD=True), 10 ** symmetric(20, -0.7, 0.7, 5)
        cost = cp.sum_squares(cp.multiply(weights, X - symmetric(20, -1, 1, 6)))
        problem = solved(cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1]), solver)
        assert problem.status == "optimal"
        return problem.solver_stats.num_iters

    assert iterations(cvxnear.PAMA) < iterations(cvxnear.AMA) / 2


@both
@pytest.mark.parametrize("weights", RESIDUALS)
def test_warm_start(weights, solver):
    target = cp.Parameter((N, N), value=C)
    problem = solved(model(weights, target=target), solver)
    cold, target.value = problem.solver_stats.num_iters, C + 1e-5 * A
    assert solved(problem, solver, warm_start=True).solver_stats.num_iters < 0.8 * cold
    assert problem.value == pytest.approx(model(weights, target=target.value).solve(cp.CLARABEL))


@both
def test_declines_a_free_entry_without_weight(solver):
    X, weights = cp.Variable((N, N), PSD=True, name="X"), H.copy()
    weights[1, 4] = weights[4, 1] = 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(weights, X - C))), [X[0, 0] == 1])
    with pytest.raises(cp.SolverError, match=r"not strongly convex: X\[1, 4\]"):
        solved(problem, solver)


@both
def test_refuses_a_step_too_long_for_its_theta(solver):
    with pytest.raises(ValueError, match="with theta=1.5, it must lie strictly between 0 and 1 "):
        solved(model(), solver, step=1.2, theta=1.5)


@both
@pytest.mark.parametrize("seed", [*range(8, 20), 68])  # 68 has a plateau in its dual
def test_random_models(seed, solver):
    try:
        assert disagreement(random_model(seed), solver, fallback=False, max_iters=2000) is None
    except cp.SolverError as refusal:
        assert "not strongly convex" in str(refusal)


@needs_data
@both
@pytest.mark.parametrize("name", ["mmb13", "usgs13", "derived_fertility202"])
def test_real_matrices(name, solver):
    target = real_matrix(name)["C"]
    X = cp.Variable(target.shape, symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target) / 2), [cp.diag(X) == 1, X >> 0])
    assert solved(problem, solver).status == "optimal"
    assert_allclose(
        X.value, projected(target - np.diag(problem.constraints[0].dual_value)), atol=1e-5
    )
    assert_allclose(X.value.diagonal(), 1)
