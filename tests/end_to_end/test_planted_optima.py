"""Planted optima in mixed units: every implied correlation is right, whatever the form."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear

from support.planted import FEATURES, SPELLINGS, Planted
from support.problems import solve

TOLERANCE = 1e-5  # in each entry's own units


def assert_right(planted, solver="AUTO", spelling="attribute", order=None, beside=None):
    problem, X = planted.problem(spelling, order, beside)
    assert solve(problem, solver).status == cp.OPTIMAL
    assert planted.error(X.value, order) < TOLERANCE
    if beside is not None:
        assert X.value[-1, -1] == pytest.approx(beside, rel=TOLERANCE, abs=0)
    return problem


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("seed", range(4))
def test_planted_optima_are_found_and_verified(seed, feature):
    decades = 8 if feature == "entry weights" else 12
    problem = assert_right(Planted(seed, decades, feature), spelling=SPELLINGS[seed])
    assert not cvxnear.verify(problem, against=None).failures


@pytest.mark.parametrize("solver", ["PADM", "NEWTON"])
@pytest.mark.parametrize("seed", range(6))
def test_by_a_named_method(seed, solver):
    assert_right(Planted(seed, 8, "bounds"), solver)


@pytest.mark.parametrize("n", [40, 130])
@pytest.mark.parametrize("seed", range(2))
def test_at_orders_where_lapack_divides_and_conquers(seed, n):
    planted = Planted(seed, n=n)
    found = cvxnear.nearest_covariance(planted.target, keep_variances=planted.keep, fallback=False)
    assert planted.error(found) < TOLERANCE


@pytest.mark.parametrize("feature", ["none", "entry weights", "rows"])
@pytest.mark.parametrize("seed", range(3))
def test_nothing_depends_on_the_order_the_spelling_or_an_independent_variable(seed, feature):
    planted = Planted(seed, 6, feature)
    assert_right(planted, order=planted.rng.permutation(planted.n))
    for spelling in SPELLINGS[1:]:
        assert_right(planted, spelling=spelling)
    for beside in (1e-40, 1e-12, 1.0, 1e12, 1e40):
        assert_right(planted, beside=beside)


@pytest.mark.parametrize("seed", range(8))
def test_a_stack_is_right_too(seed):
    cases = [own for k in range(8) if (own := Planted(8 * seed + k, 2 * k, n=6)).keep]
    found = cvxnear.nearest_covariance(np.array([case.target for case in cases]))
    assert max(case.error(matrix) for case, matrix in zip(cases, found, strict=True)) < TOLERANCE


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_under_a_second_order_cone_an_optimal_answer_is_right(seed):
    planted = Planted(seed, 10, n=6)
    X, t = cp.Variable((6, 6), PSD=True), cp.Variable()
    limits = [cp.SOC(t, cp.vec(X - planted.target, order="F"))]
    limits += [cp.diag(X) == np.diag(planted.target)] * planted.keep
    problem = cp.Problem(cp.Minimize(t + cp.square(t)), limits)
    if solve(problem, max_iters=1000).status == cp.OPTIMAL:
        assert planted.error(X.value) < TOLERANCE
    else:
        assert problem.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE)


@pytest.mark.parametrize("large", [1e6, 1e12, 1e30])
def test_limits_on_small_variables_hold_beside_a_large_one(large):
    target = np.diag([1.0, 1, 1, large])
    target[0, 1] = target[1, 0] = 0.2
    X = cp.Variable((4, 4), PSD=True)
    distance = cp.Minimize(cp.sum_squares(X - target))
    assert solve(cp.Problem(distance, [X[0, 1] >= 1.5])).status == cp.OPTIMAL
    np.testing.assert_allclose(X.value[:2, :2], 1.5, rtol=1e-6)
    conflict = cp.Problem(distance, [X[0, 0] + X[1, 1] <= 2, X[0, 1] >= 1.2])
    assert solve(conflict).status == cp.INFEASIBLE


@pytest.mark.parametrize("size", [1e-200, 1e-100, 1e200])
def test_data_beyond_the_range_of_the_checks_are_refused(size):
    X = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - size * np.array([[1.0, 2], [2, 1]]))))
    with pytest.raises(ValueError, match="other units"):
        problem.solve(solver="AUTO")


@pytest.mark.parametrize("size", [1e-70, 1e140])
def test_data_within_that_range_are_solved(size):
    X = cp.Variable((2, 2), PSD=True)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(X - size * np.array([[1.0, 2], [2, 1]])))))
    np.testing.assert_allclose(X.value / size, 1.5, rtol=1e-6)
