"""A log_det of a nearly singular matrix, where large terms cancel."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear

from support.problems import solve

N, EYE = 6, np.eye(6)
LAG = np.abs(np.subtract.outer(range(N), range(N)))
DATA = np.random.default_rng(0).normal(size=(40, N))
SINGULAR = np.cov(DATA[:4].T)


def likelihood(S, extra=lambda X: 0, constraints=lambda X: []):
    X = cp.Variable(S.shape, PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(S @ X) - cp.log_det(X) + extra(X)), constraints(X))


@pytest.mark.parametrize("ridge", [1e-4, 1e-7])
@pytest.mark.parametrize("spelling", ["plain", "floor", "penalty"])
def test_a_nearly_singular_sample_gives_its_inverse(spelling, ridge):
    S = SINGULAR + ridge * EYE
    problem = {
        "plain": lambda: likelihood(S),
        "floor": lambda: likelihood(S, constraints=lambda X: [X >> 1e-3 * EYE]),
        "penalty": lambda: likelihood(SINGULAR, lambda X: ridge * cp.norm1(cp.diag(X))),
    }[spelling]()
    assert solve(problem).status == cp.OPTIMAL
    assert problem.value == pytest.approx(N + np.linalg.slogdet(S)[1], abs=1e-5)
    np.testing.assert_allclose(np.linalg.eigvals(problem.variables()[0].value @ S), 1, atol=2e-3)
    assert cvxnear.verify(problem, against=None).ok and problem.solver_stats.extra_stats.unique


@pytest.mark.parametrize("variance", [1e4, 1e6, 1e8, 1e10])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_lasso_of_twin_columns_is_right_or_not_optimal(variance):
    problem = likelihood(np.full((2, 2), variance), lambda X: 0.01 * cp.norm1(X))
    problem.solve(solver=cvxnear.AUTO, fallback=False, max_iters=300)
    is_right = problem.value == pytest.approx(2 + np.log(0.04 * variance), abs=1e-5)
    assert is_right if problem.status == cp.OPTIMAL else variance > 1e4


def test_verify_sees_an_error_along_the_longest_axis():
    problem = likelihood(SINGULAR + 1e-8 * EYE)
    solve(problem)
    (X,) = problem.variables()
    lengths, axes = np.linalg.eigh(X.value)
    X.save_value(X.value - lengths[-1] / 2 * np.outer(axes[:, -1], axes[:, -1]))
    assert cvxnear.verify(problem, against=None)["gap"].passed is False


def with_a_constant_column():
    S = np.cov((DATA * (np.arange(N) != 3)).T)
    return likelihood(S, lambda X: 0.1 * cp.norm1(cp.multiply(1 - EYE, X)))


UNBOUNDED = {
    "integers": lambda: likelihood(np.ones((2, 2))),
    "few samples": lambda: likelihood(SINGULAR),
    "centred rows": lambda: likelihood(np.cov((DATA - DATA.mean(axis=1, keepdims=True)).T)),
    "a free variance": lambda: likelihood(0 * EYE, constraints=lambda X: [X[0, 0] == 1]),
    "a constant column": with_a_constant_column,
}


@pytest.mark.parametrize("solver", ["AUTO", "PADM"])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_level_ray_is_unbounded(name, solver):
    problem = UNBOUNDED[name]()
    problem.solve(solver=solver, fallback=False, max_iters=3000)
    assert problem.status == cp.UNBOUNDED and not cvxnear.verify(problem).failures


def test_a_limit_on_the_trace_ends_that_ray():
    problem = likelihood(SINGULAR, constraints=lambda X: [cp.trace(X) <= 1e4])
    assert solve(problem).status == cp.OPTIMAL
    assert np.trace(problem.variables()[0].value) == pytest.approx(1e4, rel=1e-5)


@pytest.mark.parametrize(
    "limits",
    [
        lambda X: [cp.diag(X) == 1, X[0, 1] == 1],
        lambda X: [X[0, 0] == 0, cp.trace(X) == 1],
        lambda X: [cp.sum(X) <= 0, cp.trace(X) == 1],
        lambda X: [cp.diag(X) == 1, X[0, 1] == 0.9, X[1, 2] == 0.9, X[0, 2] == -0.9],
    ],
    ids=["twins", "no variance", "a riskless portfolio", "a conflict"],
)
def test_limits_that_leave_no_definite_matrix_are_infeasible(limits):
    X = cp.Variable((3, 3), symmetric=True)
    problem = cp.Problem(cp.Maximize(cp.log_det(X)), limits(X))
    problem.solve(solver=cvxnear.AUTO, fallback=False)
    assert problem.status == cp.INFEASIBLE and not cvxnear.verify(problem).failures


@pytest.mark.parametrize("room", [1e-3, 2e-8, 1e-8, 5e-9])
def test_a_nearly_singular_completion_is_not_called_infeasible(room):
    X, c = cp.Variable((3, 3), symmetric=True), 1 - room
    problem = cp.Problem(
        cp.Maximize(cp.log_det(X)), [cp.diag(X) == 1, X[0, 1] == c, X[1, 2] == 0.5]
    )
    assert solve(problem).status == cp.OPTIMAL
    assert problem.value == pytest.approx(np.log(0.75 * (1 - c * c)), abs=1e-5)
