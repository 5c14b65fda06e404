"""Stacks with weights, limits and rounding are solved as one array, and answer as single calls."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear.nearest import single_call, stack_call

from support.one_call import close
from support.stacks import CASES, HELD, OFF, UNITS, N, estimates, noise, of_matrix


@pytest.fixture
def only_together(monkeypatch):
    monkeypatch.setattr(stack_call, "solve_present", None)
    monkeypatch.setattr(single_call, "can_vectorise", lambda *arguments: False)


@pytest.mark.parametrize("name", CASES)
def test_reports_match_those_of_single_solves(name, only_together):
    function, stack, call, units = CASES[name]
    function = getattr(cvxnear, function)
    reports = function(stack, **call, full_output=True)
    assert sum(report.iterations > 0 for report in reports) > 1
    for k, report in enumerate(reports):
        alone = function(stack[k], **of_matrix(call, k), eps=1e-9, full_output=True)
        close(report.matrix / units, alone.matrix / units)
        assert report.distance == pytest.approx(alone.distance, rel=1e-4)
        assert (report.matrix == report.matrix.T).all()
        assert report.reached.keys() == alone.reached.keys()
        for kind, mask in alone.reached.items():
            assert (report.reached[kind] == mask).all()
        for kind, dual in alone.duals.items():
            close(report.duals[kind], dual, 1e-4 * abs(alone.cone_multiplier).max() + 1e-6)
        if "kind" in call:
            close(report.ranks, alone.ranks)
            assert (report.ranks * OFF).max() <= call["upper"]


@pytest.mark.parametrize("seed", range(4))
def test_limits_hold_exactly_at_clarabels_optimum(seed, only_together):
    stack = noise(seed, 3) + np.eye(N)
    stack[:, HELD | HELD.T] = 0.3
    H = 1.1 + noise(seed + 10)
    answers = cvxnear.nearest_correlation(stack, H, HELD, -0.35, 0.45, min_eig=0.1)
    for C, X in zip(stack, answers, strict=True):
        Y = cp.Variable((N, N), symmetric=True)
        limits = [cp.diag(Y) == 1, Y[HELD] == 0.3, Y >> 0.1 * np.eye(N)]
        limits += [cp.multiply(OFF, Y) >= -0.35, cp.multiply(OFF, Y) <= 0.45]
        cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(H, Y - C))), limits).solve(cp.CLARABEL)
        close(X, Y.value, 2e-4)
        assert (X.diagonal() == 1).all() and (X[HELD] == 0.3).all()
        assert (X * OFF).min() >= -0.35 and (X * OFF).max() <= 0.45
        assert np.linalg.eigvalsh(X)[0] >= 0.1


@pytest.mark.parametrize("call", [{}, {"upper": 0.5555, "weights": 1.2 + noise(2)}])
@pytest.mark.parametrize("grid", [{"decimals": 3}, {"dtype": np.float32}])
def test_rounded_answers_pass_cholesky(grid, call, only_together):
    stack = estimates(2, 20)
    X = cvxnear.nearest_correlation(stack, **call, **grid, min_eig=0.01)
    assert X.dtype == grid.get("dtype", float)
    assert np.linalg.eigvalsh(X.astype(float)).min() >= 0.01
    assert (X.astype(float) * OFF).max() <= call.get("upper", 1)
    if "decimals" in grid:
        assert (X.round(3) == X).all()
    exact = cvxnear.nearest_correlation(stack, **call, min_eig=0.01)
    close(X, exact, 5e-3 if "decimals" in grid else 1e-5)


def test_rounded_covariances_are_definite_in_mixed_units(only_together):
    X = cvxnear.nearest_covariance(estimates(3) * UNITS, decimals=7)
    assert (X.round(7) == X).all() and np.linalg.eigvalsh(X / UNITS).min() > 0


def test_a_fixed_entry_off_the_grid_is_named(only_together):
    stack = estimates(4)
    stack[1, 0, 1] = stack[1, 1, 0] = 0.12345
    with pytest.warns(cvxnear.NearestWarning, match=r"^matrix 1: Limits .* at C\[0, 1\]\.$"):
        X = cvxnear.nearest_correlation(stack, fixed=HELD, decimals=3)
    assert X[1, 0, 1] == 0.123


def test_absent_variables_keep_the_limits_of_the_others(only_together):
    stack = estimates(5)
    stack[:2, 1] = stack[:2, :, 1] = np.nan
    upper = 0.5 + 0.2 * noise(5, len(stack))
    with pytest.warns(cvxnear.NearestWarning, match="left blank"):
        X = cvxnear.nearest_correlation(stack, weights=1.2 + noise(2), upper=upper)
    kept = np.ix_(*[np.arange(N) != 1] * 2)
    alone = cvxnear.nearest_correlation(stack[1][kept], 1.2 + noise(2)[kept], upper=upper[1][kept])
    close(X[1][kept], alone)


def edited(matrix, value):
    matrix = matrix.copy()
    matrix[0, 1] = value
    return matrix


REMARKABLE = {
    "one weight edited": {"weights": edited(1.2 + noise(2), 9.0)},
    "a negative weight": {"weights": -np.ones((N, N))},
    "an infinite weight": {"weights": np.where(HELD | HELD.T, np.inf, 1.0)},
    "a bound edited": {"upper": edited(np.full((N, N), 0.5), 0.7)},
    "a triangle of zeros": {"lower": edited(np.zeros((N, N)), 0.3)},
    "percent": {"upper": 50},
    "crossed bounds": {"lower": 0.5, "upper": 0.4},
    "an unmeetable bound": {"lower": np.inf},
    "no room": {"upper": -0.5},
    "fixed beyond a bound": {"fixed": HELD, "lower": 0.95},
    "a value in the mask": {"fixed": 0.5 * HELD},
    "a zero in the mask": {"fixed": edited(np.full((N, N), np.nan), 0.0)},
    "coarse rounding": {"decimals": 0, "lower": 0.2},
}


def outcome(call):
    """The warnings of the first matrix, or its error."""
    try:
        with warnings.catch_warnings(action="error"):
            reports = call()
    except cvxnear.BatchError as error:
        return str(error.errors[0])
    except (ValueError, cvxnear.NearestError) as error:
        return str(error)
    return (reports[0] if isinstance(reports, list) else reports).warnings


@pytest.mark.parametrize("name", REMARKABLE)
def test_a_remarkable_request_gets_the_message_of_a_single_call(name):
    stack = estimates(6, 2)
    call = REMARKABLE[name] | {"full_output": True}
    alone = outcome(lambda: cvxnear.nearest_correlation(stack[0], **call))
    assert alone and outcome(lambda: cvxnear.nearest_correlation(stack, **call)) == alone
