"""A constraint whose coefficients and data both cancel holds, and a false one still does not."""

import cvxpy as cp
import numpy as np
import pytest

from support.matrices import indefinite, projected
from support.problems import solve

# Each is zero for every symmetric D, with A any matrix and J the one that centres.
VOID = {
    "centred twice": lambda D, A, J: J @ D @ J @ np.ones(len(J)),
    "centred on the left": lambda D, A, J: np.ones(len(J)) @ (J @ (A @ D)),
    "column sums": lambda D, A, J: cp.sum(J @ D, axis=0),
    "skew part": lambda D, A, J: A @ D @ A.T - (A @ D @ A.T).T,
    "skew weights": lambda D, A, J: cp.sum(cp.multiply(A @ (A - A.T) @ A.T, D)),
}
DEMANDS = {
    "equal": lambda void, miss: void == miss,
    "at least": lambda void, miss: void >= miss,
    "norm": lambda void, miss: cp.norm(void - miss, "fro") <= 0,
}


def weighted_repair(n, scale, void, demand, miss=0.0):
    """The problem, its variable, and the answer without the constraint."""
    A, J = 30 * np.random.default_rng(n).normal(size=(n, n)), np.eye(n) - 1 / n
    X, C, W = cp.Variable((n, n), PSD=True), scale * indefinite(n), np.eye(n) + 0.5 / n
    constraint = DEMANDS[demand](VOID[void](X - C, A, J), scale * miss)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(W @ (X - C) @ W)), [constraint])
    inverse = np.linalg.inv(W)
    return problem, X, inverse @ projected(W @ C @ W) @ inverse


@pytest.mark.parametrize(("n", "scale"), [(6, 1e-9), (7, 1e6), (52, 1.0)])  # 52 keeps its factors
@pytest.mark.parametrize("demand", DEMANDS)
@pytest.mark.parametrize("void", VOID)
def test_rounding_in_the_data_of_a_void_constraint_is_no_conflict(void, demand, n, scale):
    problem, X, expected = weighted_repair(n, scale, void, demand)
    solve(problem)
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(X.value / scale, expected / scale, atol=1e-5)


@pytest.mark.parametrize(("n", "scale"), [(6, 1e-15), (7, 1e6), (52, 1.0)])
@pytest.mark.parametrize("demand", DEMANDS)
@pytest.mark.parametrize("void", ["centred twice", "column sums"])
def test_a_void_constraint_that_misses_by_more_is_infeasible(void, demand, n, scale):
    problem, *_ = weighted_repair(n, scale, void, demand, miss=1e-4)
    solve(problem)
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("demand", [lambda M: M == M.H, lambda M: 1j * (M - M.H) >> 0])
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_a_hermitian_product_is_hermitian(demand, scale):
    rng = np.random.default_rng(0)
    A, noise = 100 * (rng.normal(size=(2, 6, 6)) + 1j * rng.normal(size=(2, 6, 6)))
    X, C = cp.Variable((6, 6), hermitian=True), scale * (noise + noise.conj().T)
    constraints = [X >> 0, demand(A @ (X - C) @ A.conj().T)]
    solve(cp.Problem(cp.Minimize(cp.sum_squares(X - C)), constraints))
    np.testing.assert_allclose(X.value / scale, projected(C) / scale, atol=1e-3)


@pytest.mark.parametrize(
    "limit",
    [
        lambda t: cp.norm(cp.hstack([t, 1.0])) <= 2**0.5,
        lambda t: cp.bmat([[1.0, t], [t, 1.0]]) >> 0,
    ],
)
def test_a_constant_entry_in_other_units_stays(limit):
    X, unit = cp.Variable((2, 2), PSD=True), 1e14
    solve(
        cp.Problem(cp.Minimize(cp.sum_squares(X - 3 * unit * np.eye(2))), [limit(X[0, 0] / unit)])
    )
    np.testing.assert_allclose(X.value / unit, np.diag([1.0, 3.0]), atol=1e-5)


@pytest.mark.parametrize("n", [5, 6, 7, 12])
def test_centring_a_centred_gram_matrix_changes_nothing(n):
    X, C, J = cp.Variable((n, n), PSD=True), indefinite(n), np.eye(n) - 1 / n
    solve(cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [J @ X @ J @ np.ones(n) == 0]))
    np.testing.assert_allclose(X.value, projected(C), atol=1e-6)


@pytest.mark.parametrize(("limit", "status"), [(0.3 - 0.2 - 0.1, "optimal"), (1e-6, "infeasible")])
def test_a_variable_without_data(limit, status):
    X = cp.Variable((3, 3), PSD=True)
    solve(problem := cp.Problem(cp.Minimize(cp.sum_squares(X)), [0 * cp.trace(X) == limit]))
    assert problem.status == status


def test_one_huge_number_does_not_excuse_a_false_row():
    X, C = cp.Variable((4, 4), PSD=True), indefinite(4)
    cost = cp.sum_squares(X - C) + cp.square(1e-17 * cp.trace(X) - 1)
    solve(problem := cp.Problem(cp.Minimize(cost), [0 * X[0, 1] >= 1e-3]))
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize(("miss", "status"), [(0.0, "optimal"), (1e-7, "infeasible")])
@pytest.mark.parametrize("n", [6, 52])
@pytest.mark.parametrize("demand", DEMANDS)
@pytest.mark.parametrize("void", VOID)
def test_data_far_larger_than_the_objective_s_may_cancel(void, demand, n, miss, status):
    A, J = np.random.default_rng(n).normal(size=(n, n)) / n**0.5, np.eye(n) - 1 / n
    X, C = cp.Variable((n, n), PSD=True), indefinite(n)
    constraint = DEMANDS[demand](VOID[void](X - 1e7 * C, A, J), 1e7 * miss)
    solve(problem := cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [constraint]))
    assert problem.status == status
    if status == cp.OPTIMAL:
        np.testing.assert_allclose(X.value, projected(C), atol=1e-6)


@pytest.mark.parametrize(("miss", "status"), [(0.0, "optimal"), (1e-3, "infeasible")])
def test_a_loop_of_rows_whose_large_data_cancel(miss, status):
    X, A = cp.Variable((6, 6), PSD=True), np.random.default_rng(0).normal(size=(6, 6))
    M = A @ (X - 1e4 * indefinite(6)) @ A.T
    rows = [M[i, j] == M[j, i] + miss * (i == 1) for i in range(6) for j in range(i)]
    solve(problem := cp.Problem(cp.Minimize(cp.sum_squares(X)), [*rows, X[0, 0] <= 1e15]))
    assert problem.status == status


def test_one_huge_variance_does_not_excuse_a_complex_one():
    X, variances = cp.Variable((4, 4), hermitian=True), np.array([1e14, 1 + 1j, 1, 1])
    constraints = [X >> 0, cp.diag(X) == variances]
    solve(problem := cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(4))), constraints))
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("count", [1, 8])
def test_a_coefficient_that_overflows_is_refused(count):
    X = cp.Variable((8, 8), PSD=True)
    limits = [X[i, i] * 1e200 * 1e200 <= 1 for i in range(count)]
    with pytest.raises(ValueError, match="constraint 0 is not finite"):
        solve(cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(8))), limits))
