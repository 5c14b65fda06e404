"""Gaps, factors, condition limits, weighted ranks and shrinking."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

from cvxnear import NearestError, NearestWarning, nearest_correlation, nearest_covariance, shrink

from support.matrices import SMALL, indefinite, low_rank, pairwise, valid
from support.one_call import H, N, W, close, reference

pytestmark = pytest.mark.filterwarnings("error::cvxnear.NearestWarning")
LAG = abs(np.subtract.outer(range(8), range(8)))
CHAIN = np.array([[1, 0.8, np.nan], [0.8, 1, 0.8], [np.nan, 0.8, 1]])


def report_of(C, function=nearest_correlation, **arguments):
    return function(C, full_output=True, fallback=False, **arguments)


def test_a_gap_gets_the_value_that_assumes_least():
    with pytest.warns(NearestWarning, match=r"maximum determinant.*C\[0, 2\]"):
        assert nearest_correlation(CHAIN, verify=True)[0, 2] == pytest.approx(0.64)
    assert report_of(CHAIN, upper={(0, 2): 0.5}).matrix[0, 2] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("known", [LAG <= 2, (LAG <= 1) | (LAG == 7), LAG % 2 == 1])
@pytest.mark.parametrize("decades", [0, 4])
def test_the_inverse_of_a_completion_is_zero_at_the_gaps(known, decades):
    units, known = np.outer(*[np.logspace(0, -decades, 8)] * 2), known | (LAG == 0)
    S = valid(8) * units
    X = report_of(np.where(known, S, np.nan), nearest_covariance).matrix
    assert np.array_equal(X[known], S[known])
    close(np.linalg.inv(X / units)[~known], 0)


def test_without_a_completion_the_known_entries_are_repaired():
    C, known = np.eye(4), np.ones((4, 4))
    C[:3, :3], known[0, 3], known[3, 0] = SMALL, 0, 0
    report = report_of(np.where(known, C, np.nan))
    assert "maximum determinant" in report.warnings[0]
    close(report.matrix * known, reference(C, known) * known)


@pytest.mark.parametrize("function", [nearest_correlation, nearest_covariance])
def test_a_factor_model_is_recovered(function):
    B = np.random.default_rng(0).uniform(-0.6, 0.6, (12, 2))
    C = B @ B.T + np.diag(1 - (B**2).sum(axis=1))
    C = C * np.outer(*[np.linspace(1, 3, 12)] * 2) if function is nearest_covariance else C
    report = report_of(C, function, factors=2)
    close(report.matrix, C)
    close(np.triu(report.loadings @ report.loadings.T - C, 1), 0)


@pytest.mark.parametrize("weights", [None, np.linspace(0.5, 2, 20)])
def test_factors_are_stationary(weights):
    C, squares = pairwise(20), 1.0 if weights is None else np.outer(weights, weights)
    report = report_of(C, factors=3, weights=weights)
    B, X = report.loadings, report.matrix
    close(X, B @ B.T + np.diag(1 - (B**2).sum(axis=1)), 1e-12)
    stepped = B - (squares * (X - C)) @ B
    close(stepped / np.maximum(np.linalg.norm(stepped, axis=1, keepdims=True), 1), B)
    assert report.status == "locally_optimal" and "local optimum" in report.warnings[0]


@pytest.mark.parametrize("limit", [1.5, 10, 1e4])
def test_a_condition_limit(limit):
    X = report_of(indefinite(N), weights=H, max_condition=limit).matrix
    close(X, reference(indefinite(N), H, lambda X: [cp.lambda_max(X) <= limit * cp.lambda_min(X)]))
    assert np.linalg.cond(X) <= limit * (1 + 1e-10)


def test_a_rank_limit_with_weights_and_gaps_recovers_the_matrix():
    C, rng = low_rank(20, 2), np.random.default_rng(1)
    gaps = np.triu(rng.random((20, 20)) < 0.3, 1)
    given = np.where(gaps | gaps.T, np.nan, C)
    close(report_of(given, weights=rng.uniform(0.5, 2, (20, 20)), rank=2).matrix, C)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factors": 2, "rank": 2}, "factors=2 cannot be combined with rank"),
        ({"factors": 2, "upper": 0.5}, "factors=2 cannot be combined with upper"),
        ({"rank": 2, "max_condition": 9}, "rank=2 cannot be combined with max_condition"),
        ({"factors": 0}, "factors=0"),
        ({"max_condition": 0.5}, "above 1"),
    ],
)
def test_what_cannot_be_done_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        nearest_correlation(indefinite(N), **arguments)


def least_alpha(C, target, floor=0.0):
    alpha = cp.Variable()
    mixed = alpha * target + (1 - alpha) * C >> floor * np.eye(len(C))
    return cp.Problem(cp.Minimize(alpha), [mixed, alpha >= 0]).solve(cp.CLARABEL)


@pytest.mark.parametrize("floor", [0, 0.05])
@pytest.mark.parametrize("kind", ["diagonal", "block", "target", "covariance"])
def test_shrinking_takes_the_least_step(kind, floor):
    C, block = (
        indefinite(N) * (np.outer(W, W) ** 0.5 if kind == "covariance" else 1),
        LAG[:N, :N] < 0,
    )
    block[:2, :2] = kind == "block"
    given = valid(N) if kind == "target" else None
    target = np.where(block | np.eye(N, dtype=bool), C, 0) if given is None else given
    report = shrink(C, given, block, floor, full_output=True)
    assert report.alpha == pytest.approx(least_alpha(C, target, floor), abs=1e-6)
    close(report.matrix, report.alpha * target + (1 - report.alpha) * C, 1e-12)
    assert np.array_equal(report.matrix[block], C[block])
    scipy.linalg.cholesky(report.matrix - (floor - 1e-14 * (floor > 0)) * np.eye(N))


@pytest.mark.parametrize("spike", [0, 0.9], ids=["clustered", "isolated"])
def test_shrinking_a_large_matrix_agrees_with_the_generalised_eigenvalue(spike):
    n, rng = 320, np.random.default_rng(0)
    C = np.corrcoef(rng.normal(size=(n, n // 2)) + rng.normal(size=n // 2)).round(2)
    C[-40:, -40:] -= spike * (1 - np.eye(40))
    block, C = np.outer(*[np.isin(range(n), range(0, 280, 10))] * 2), (C + C.T) / 2
    least = scipy.linalg.eigvalsh(C, np.where(block, C, np.eye(n)))[0]
    report = shrink(C, fixed=block, full_output=True)
    assert report.alpha == pytest.approx(least / (least - 1), abs=1e-9)


@pytest.mark.parametrize("shape", [{}, {"factors": 1}, {"rank": 2}], ids=str)
def test_a_variance_below_zero_by_rounding_comes_back_as_zero(shape):
    report = report_of(np.diag([1, 1, 0.3 - 0.2 - 0.1]), nearest_covariance, **shape)
    assert report.matrix.diagonal().tolist() == [1, 1, 0]


def test_shrinking_towards_a_target_that_is_not_definite():
    C, beyond = indefinite(N), 2 * np.eye(N) - indefinite(N)
    for target in (np.ones((N, N)) * 0.5 + 0.5 * low_rank(N, N - 1), beyond):
        alpha = shrink(C, target, full_output=True).alpha
        assert alpha == pytest.approx(least_alpha(C, target), abs=1e-6)
    close(shrink(C, np.ones((N, N))), 1)


def test_shrinking_leaves_a_valid_matrix_and_takes_stacks_and_labels():
    assert np.array_equal(shrink(valid(N)), valid(N))
    stack = np.array([indefinite(N, seed) for seed in range(3)])
    assert np.array_equal(shrink(stack)[2], shrink(stack[2]))
    pd, names = pytest.importorskip("pandas"), list("abcdef")
    target = pd.DataFrame(valid(N), names, names).iloc[::-1, ::-1]
    X = shrink(pd.DataFrame(stack[0], names, names), target)
    close(X.loc[names, names], shrink(stack[0], valid(N)), 1e-12)


def test_shrinking_says_what_it_cannot_do():
    with pytest.raises(NearestError, match="It includes the fixed entries"):
        shrink(SMALL, fixed=np.ones((3, 3), bool))
    with pytest.raises(ValueError, match=r"missing entries: C\[0, 2\]"):
        shrink(CHAIN)
    with pytest.raises(ValueError, match="target must be a 3 × 3"):
        shrink(SMALL, np.eye(2))
