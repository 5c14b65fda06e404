"""A limit on the condition costs a few plain repairs, in any units, and is judged in them."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear import NearestError, nearest_correlation, nearest_covariance
from cvxnear.model.functions import Conditioned
from cvxnear.psd import Packing
from cvxnear.solve.routing import FLOOR_SEARCH_REASON

from support.matrices import hermitian, pairwise

pytestmark = pytest.mark.filterwarnings("error::cvxnear.NearestWarning")


def planted(n, decades, limit, weights=None, seed=0, tops=1):
    """A target whose optimum X is known, and the outer product of X's deviations.

    X has three eigenvalues at t and `tops` at limit · t. With S and P on their eigenvectors and
    tr S = limit · tr P, the optimality condition is weights² ∘ (X − target) = S − P + a diagonal.
    """
    rng = np.random.default_rng(seed)
    deviations = np.logspace(0, decades / 2, n)[rng.permutation(n)]
    factor = deviations[:, None] * rng.normal(size=(n, n - 3)) / n**0.5
    vectors, roots, _ = np.linalg.svd(factor)
    roots[:tops] = roots[0]
    slack = vectors[:, : n - 3] * roots**2 @ vectors[:, : n - 3].T
    X = slack + roots[0] ** 2 / (limit - 1) * np.eye(n)
    units = np.sqrt(np.outer(X.diagonal(), X.diagonal()))
    H = np.ones((n, n)) if weights is None else weights(units)
    null, top = vectors[:, n - 3 :], vectors[:, :tops]
    S = null @ null.T
    pull = (S - 3 / limit / tops * top @ top.T) / H**2
    np.fill_diagonal(pull, 0.0)
    return X - 0.3 * pull / np.abs(pull / units).max(), X, H, units


def by_entry(units):
    return (1 + np.add.outer(*[np.arange(len(units))] * 2) % 3) / units


@pytest.mark.parametrize("weights", [None, np.reciprocal, by_entry])
@pytest.mark.parametrize(
    ("decades", "limit", "tops"),
    [(3, 1e4, 1), (3, 3e3, 2), (6, 1e7, 1), (6, 1e10, 1), (8, 1e11, 1)],
)
def test_a_planted_optimum_in_mixed_units(decades, limit, tops, weights):
    target, X, H, units = planted(30, decades, limit, weights, tops=tops)
    report = nearest_covariance(target, H, max_condition=limit, full_output=True, fallback=False)
    assert report.reason == FLOOR_SEARCH_REASON
    assert np.abs((report.matrix - X) / units).max() < 1e-5
    assert np.linalg.cond(report.matrix) <= limit * (1 + 1e-4)


def mixed(n, decades, seed=0):
    deviations = np.logspace(0, decades / 2, n)[np.random.default_rng(seed).permutation(n)]
    return pairwise(n, seed) * np.outer(deviations, deviations)


@pytest.mark.parametrize("limit", [1e8, 1e10, 1e14, 1e300])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("min_eig", [0, 0.05])
def test_a_loose_limit_costs_a_few_repairs(min_eig, is_weighted, limit):
    S = mixed(60, 5)
    given = {"weights": 1 / S.diagonal() if is_weighted else None, "min_eig": min_eig}
    plain = nearest_covariance(S, **given, full_output=True)
    most = 3 * plain.iterations
    X = nearest_covariance(S, **given, max_condition=limit, max_iters=most, fallback=False)
    np.linalg.cholesky(X)


def clarabel(problem):
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


SPELLINGS = {
    "atoms": lambda X, t, k: [cp.lambda_max(X) <= k * cp.lambda_min(X)],
    "beside the cone": lambda X, t, k: [X >> 0, cp.lambda_max(X) <= k * cp.lambda_min(X)],
    "bracket": lambda X, t, k: [X >> t * np.eye(8), X << k * t * np.eye(8)],
    "shifted": lambda X, t, k: [cp.lambda_max(X) <= k * cp.lambda_min(X) + 20],
    "floor": lambda X, t, k: [X >> 0.3 * np.eye(8), cp.lambda_max(X) <= k * cp.lambda_min(X)],
    "rows": lambda X, t, k: [cp.sum(X[0]) <= 3, cp.lambda_max(X) <= k * cp.lambda_min(X)],
    "bounds": lambda X, t, k: [X[0, 1:] >= 0.2, cp.lambda_max(X) <= k * cp.lambda_min(X)],
}


@pytest.mark.parametrize("limit", [150, 3000])  # the first presses the floor against a variance
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_it_agrees_with_clarabel_through_cvxpy(spelling, limit):
    deviations = np.logspace(1, 0, 8)
    units = np.outer(deviations, deviations)
    C = np.clip(1.8 * pairwise(8), -1, 1)
    X, t = cp.Variable((8, 8), symmetric=True), cp.Variable()
    constraints = [cp.diag(X) == deviations**2, *SPELLINGS[spelling](X, t, limit)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C * units)), constraints)
    clarabel(problem)
    expected, value = X.value, problem.value
    problem.solve(solver=cvxnear.NEWTON, fallback=False)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(value, rel=1e-6)
    assert np.abs((X.value - expected) / units).max() < 1e-3
    assert cvxnear.verify(problem)


def test_a_hermitian_matrix():
    C = hermitian(5, 0, is_complex=True) / 4
    X = cp.Variable((5, 5), hermitian=True)
    limits = [cp.real(cp.diag(X)) == 1, cp.lambda_max(X) <= 200 * cp.lambda_min(X)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), limits)
    clarabel(problem)
    expected = X.value
    problem.solve(solver=cvxnear.NEWTON, fallback=False)
    np.testing.assert_allclose(X.value, expected, atol=1e-4)


def test_a_warm_start_saves_rounds():
    S = mixed(30, 2)
    X, target = cp.Variable((30, 30), symmetric=True), cp.Parameter((30, 30), value=S)
    limits = [cp.diag(X) == S.diagonal(), cp.lambda_max(X) <= 600 * cp.lambda_min(X)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), limits)
    counts = []
    for factor in (1, 1.0001):
        target.value = factor * S
        problem.solve(solver=cvxnear.AUTO, fallback=False, warm_start=True)
        counts.append(problem.solver_stats.num_iters)
    assert counts[1] < counts[0]


@pytest.mark.parametrize("rounding", [{"decimals": 4}, {"dtype": np.float32}])
def test_a_rounded_answer_in_mixed_units_keeps_the_limit(rounding):
    S = mixed(60, 6)
    given = {"weights": 1 / S.diagonal(), "max_condition": 1e9, "fallback": False}
    X = nearest_covariance(S, **given, **rounding).astype(float)
    assert np.linalg.cond(X) <= 1e9
    units = np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    assert np.abs((X - nearest_covariance(S, **given)) / units).max() < 1e-3


@pytest.mark.parametrize("value", [0.9999, 1.0])
def test_a_fixed_pair_that_breaks_the_limit_is_a_conflict(value):
    C = pairwise(30)
    C[0, 1] = C[1, 0] = value
    with pytest.raises(NearestError, match="infeasible"):
        nearest_correlation(C, fixed=value == C, max_condition=5000, fallback=False)


def test_the_judge_sees_an_error_among_small_variables():
    """Entries of 1e8 hide neither a multiplier of the wrong sign, nor a limit that is missed."""
    limit, packing = 1e10, Packing(12)
    _, X, _, _ = planted(12, 8, limit)
    vectors = np.linalg.eigh(X)[1]

    def worst(X, loads):
        Y = np.outer(vectors[:, -1], vectors[:, -1]) / limit
        Y -= vectors[:, :2] * loads @ vectors[:, :2].T
        y = packing.pack(Y) * packing.multiplicity()
        sizes = np.full(12, X.max())
        found = Conditioned(packing, limit).mismatch(packing.pack(X), y, sizes, X.diagonal(), 1e-7)
        return max(found.primal, found.dual)

    assert worst(X, [0.5, 0.5]) < 1e-7
    assert worst(X, [1.1, -0.1]) > 1e-4
    assert worst(X - 1e-6 * np.eye(12), [0.5, 0.5]) > 1e-7
