"""The known entries move least, and then the gaps get the maximum determinant, without a jump."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from cvxnear import NearestWarning, nearest_correlation, nearest_covariance
from cvxnear.solve import centring

from support.one_call import close, reference

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*Missing entries were filled with the maximum determinant"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
    pytest.mark.filterwarnings("error:.*The search for the maximum determinant"),
]
N = 8
LAG = np.abs(np.subtract.outer(range(N), range(N)))
PATTERNS = {
    "band": LAG <= 2,
    "cycle": (LAG <= 1) | (LAG == N - 1) | (np.add.outer(range(N), range(N)) <= 2),
    "few gaps": (LAG != 5),
}
TRIANGLE = np.add.outer(range(N), range(N)) == 1  # marks one side of the triangle 0, 1, 2
WEIGHTS = 1 + np.add.outer(range(N), range(N)) % 3.0
LIMITS = {
    "none": {},
    "floor": {"min_eig": 0.1},
    "tiny floor": {"min_eig": 1e-8},
    "condition": {"max_condition": 30},
    "lower": {"lower": {(0, 5): 0.45, (2, 7): 0.3}},
    "upper and floor": {"upper": {(0, 5): -0.1, (0, 1): 0.7}, "min_eig": 0.05},
    "fixed": {"fixed": TRIANGLE},
    "weights": {"weights": WEIGHTS},
}


def sample_correlations(n, seed, duplicate=False):
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(5 * n, n)) + 0.6 * rng.normal(size=(5 * n, 1))
    if duplicate:
        returns[:, 1] = returns[:, 0]
    C = np.corrcoef(returns.T)
    return (C + C.T) / 2


def with_triangle(C, third):
    """Correlations of 0.8, 0.8 and `third` among the first three. They conflict below 0.28."""
    C = C.copy()
    C[:3, :3] = [[1, 0.8, 0.8], [0.8, 1, third], [0.8, third, 1]]
    return C


def conflicting(pattern):
    return np.where(PATTERNS[pattern], with_triangle(sample_correlations(N, 0), -0.3), np.nan)


def scattered(n, share, seed):
    """A symmetric mask of known entries, with the first three variables and a chain complete."""
    is_gap = np.triu(np.random.default_rng(seed).random((n, n)) < share, 2)
    is_gap[0, 2] = False
    is_gap[0, -1] = True
    return ~(is_gap | is_gap.T)


def on_central_path(C, keep_variances=True, mu=1e-5, **limits):
    """Clarabel's minimiser of distance² − μ log det X."""
    X = cp.Variable(C.shape, symmetric=True)
    constraints = [X[at] >= value for at, value in limits.get("lower", {}).items()]
    constraints += [X[at] <= value for at, value in limits.get("upper", {}).items()]
    if keep_variances:
        constraints.append(cp.diag(X) == np.diag(C))
    if "min_eig" in limits:
        constraints.append(X >> limits["min_eig"] * np.eye(len(C)))
    if "max_condition" in limits:
        constraints.append(cp.lambda_max(X) <= limits["max_condition"] * cp.lambda_min(X))
    if "fixed" in limits:
        constraints.append(X[limits["fixed"]] == C[limits["fixed"]])
    if "trace" in limits:
        constraints.append(cp.trace(X) == limits["trace"])
    misses = cp.multiply(limits.get("weights", 1.0) * ~np.isnan(C), X - np.nan_to_num(C))
    objective = 1e3 * (cp.sum_squares(misses) - mu * cp.log_det(X))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-12, tol_feas=1e-11)
    return X.value


@pytest.fixture
def without_interior(monkeypatch):
    """Small matrices take the way of large ones."""
    settings = replace(
        centring.SETTINGS, usual_padm_iterations=0, negligible_seconds=0.0, longest_seconds=0.0
    )
    monkeypatch.setattr(centring, "SETTINGS", settings)


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("limits", LIMITS)
def test_the_fill_is_the_end_of_the_central_path(pattern, limits):
    C = conflicting(pattern)
    report = nearest_correlation(C, full_output=True, verify=True, fallback=False, **LIMITS[limits])
    assert report.unique and len(report.warnings) == 1
    close(report.matrix, on_central_path(C, **LIMITS[limits]), 5e-4)


@pytest.mark.parametrize("limits", LIMITS)
def test_padm_finds_the_same_fill(limits, without_interior):
    C = conflicting("cycle")
    close(nearest_correlation(C, **LIMITS[limits]), on_central_path(C, **LIMITS[limits]), 5e-4)


@pytest.mark.parametrize("limits", [{}, {"trace": 7.0}])
def test_with_free_variances(limits):
    C = conflicting("cycle")
    X = nearest_covariance(C, keep_variances=False, **limits)
    close(X, on_central_path(C, keep_variances=False, **limits), 5e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("limits", "largest_step"),
    [
        ({}, 1e-4),
        ({"lower": {(0, 6): 0.3}, "upper": {(3, 4): 0.1}}, 1e-4),
        # Next to a conflict with these, the gaps move as the square root of the entry.
        ({"min_eig": 0.05}, 3e-3),
        ({"max_condition": 40}, 1e-2),
    ],
)
def test_an_entry_crosses_a_conflict_without_a_jump(seed, limits, largest_step):
    """It finds the conflict, and then closes in on the steepest change, which a jump would keep."""
    C = np.where(scattered(7, 0.5, seed), sample_correlations(7, seed), np.nan)

    @cache
    def repaired(value):
        moved = np.where(TRIANGLE[:7, :7], value, C)
        return nearest_correlation(moved, **limits)

    def has_moved(value):
        return abs(repaired(value)[0, 1] - value) > 1e-6

    def change(start, end):
        return np.abs(repaired(end) - repaired(start)).max()

    low, high = -1.0, C[0, 1]
    assert has_moved(low) and not has_moved(high)
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if has_moved(middle) else (low, middle)
    high += 1e-4  # the conflict starts before the entry has moved by 1e-6
    for _ in range(14):
        middle = (low + high) / 2
        low, high = max((low, middle), (middle, high), key=lambda ends: change(*ends))
    assert change(low, high) < largest_step


@pytest.mark.parametrize("third", [0.281, 0.28 + 1e-9, 0.28, 0.28 - 1e-7, 0.279, 0.0])
def test_a_chain_hangs_from_a_triangle(third):
    C = with_triangle(np.where(np.eye(5), 1.0, np.nan), third)
    C[2, 3] = C[3, 2] = 0.6
    C[3, 4] = C[4, 3] = 0.5
    X = nearest_correlation(C)
    close(X[:3, :3], reference(C[:3, :3]))
    close(X[:3, 3:], np.outer(X[2, :3], [0.6, 0.3]), 1e-6)


@pytest.mark.parametrize(("n", "share"), [(12, 0.3), (12, 0.7), (90, 0.01), (90, 0.4)])
def test_a_duplicate_changes_nothing(n, share):
    """The two copies pool their known entries, and the rest is an ordinary completion."""
    known = scattered(n, share, 1)
    C = sample_correlations(n, 1, duplicate=True)
    pooled = known.copy()
    pooled[1] = pooled[:, 1] = known[0] | known[1]
    merged = nearest_correlation(np.where(pooled, C, np.nan)[1:, 1:])
    copies = np.r_[0, range(n - 1)]
    close(nearest_correlation(np.where(known, C, np.nan)), merged[np.ix_(copies, copies)], 1e-4)


def test_singular_overlaps_take_pseudo_inverses():
    factors = np.random.default_rng(2).normal(size=(9, 5))
    factors[3:6, 2:] = 0.0  # the three shared variables span a plane
    S = factors @ factors.T
    C = S.copy()
    C[:3, 6:] = C[6:, :3] = np.nan
    expected = S[:3, 3:6] @ np.linalg.pinv(S[3:6, 3:6], 1e-10) @ S[3:6, 6:]
    close(nearest_covariance(C)[:3, 6:], expected)


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("decades", [3, 100])
def test_units_do_not_matter_under_weights_that_cancel_them(pattern, decades):
    C = conflicting(pattern)
    deviations = np.random.default_rng(3).permutation(np.logspace(0, decades, N))
    units = np.outer(deviations, deviations)
    X = nearest_covariance(C * units, weights=1 / deviations**2)
    close(X / units, nearest_correlation(C), 1e-4)


def test_a_variance_of_zero_leaves_the_other_gaps_alone():
    C = conflicting("cycle")
    close(nearest_covariance(np.pad(C, (0, 1))), np.pad(nearest_correlation(C), (0, 1)), 1e-4)


@pytest.mark.parametrize("third", [0.5, -0.3])
def test_beside_a_gap_an_entry_of_weight_zero_is_one_too(third):
    known = PATTERNS["cycle"]
    C = with_triangle(sample_correlations(N, 0), third)
    expected = nearest_correlation(np.where(known, C, np.nan))
    i, j = np.argwhere(~known)[0]
    C[i, j] = C[j, i] = np.nan
    close(nearest_correlation(C, 1.0 * known), expected)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_phases_turn_the_fill_with_them(pattern):
    C = conflicting(pattern)
    turn = np.outer(phases := np.exp(1j * np.arange(N)), phases.conj())
    close(nearest_correlation(C * turn), nearest_correlation(C) * turn, 1e-4)


def test_each_matrix_of_a_stack_is_filled_as_if_alone():
    stack = np.array([conflicting(pattern) for pattern in PATTERNS])
    close(nearest_correlation(stack), [nearest_correlation(C) for C in stack])


def test_a_fill_that_is_cut_short_is_announced():
    C = conflicting("cycle")
    whole = nearest_correlation(C, full_output=True)
    with pytest.warns(NearestWarning) as caught:
        X = nearest_correlation(C, max_iters=whole.iterations - 10)
    assert "did not finish" in str(caught[-1].message)
    assert not any("assumes least about" in str(warning.message) for warning in caught)
    close(np.where(np.isnan(C), 0.0, X - whole.matrix), 0.0)
    assert np.linalg.eigvalsh(X)[0] > -1e-12
