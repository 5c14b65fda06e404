"""The answer is valid where it is going: exact limits, decimals and single precision."""

import consumers
import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from cvxnear import (
    FallbackWarning,
    NearestError,
    NearestWarning,
    nearest_correlation,
    nearest_covariance,
)
from cvxnear.model.declined import Declined
from cvxnear.solve import driver

from support.matrices import indefinite, pairwise, valid

pytestmark = pytest.mark.filterwarnings("error::cvxnear.NearestWarning")
N = 30
LAG = abs(np.subtract.outer(range(N), range(N)))
BLOCK = np.maximum.outer(range(N), range(N)) < 3
LIMITS = {
    "none": {},
    "block": {"fixed": BLOCK},
    "box": {"lower": -0.104, "upper": 0.5555},
    "floor": {"min_eig": 0.05, "upper": 0.6},
    "view": {"lower": {(0, 1): 0.9, (0, 2): 0.9}, "upper": {(1, 2): 0.7}},
    "condition": {"max_condition": 50},
}


def assert_within(X, C, fixed=False, lower=None, upper=None, min_eig=0.0, max_condition=np.inf):
    X, off = X.astype(float), LAG > 0
    assert np.array_equal(X, X.T) and (X.diagonal() == 1).all() and (X == C)[fixed].all()
    for sign, bound in ((1, lower), (-1, upper)):
        pairs = bound.items() if isinstance(bound, dict) else [(off, bound)] * (bound is not None)
        assert all((sign * (X[at] - value) >= 0).all() for at, value in pairs)
    values = np.linalg.eigvalsh(X)
    assert values[0] > min_eig - 1e-13 and values[-1] <= max_condition * values[0] * (1 + 1e-12)


@pytest.mark.parametrize("solver", ["AUTO", "PADM"])
@pytest.mark.parametrize("limits", LIMITS)
def test_limits_hold_exactly(limits, solver):
    C = pairwise(N)
    X = nearest_correlation(C, **LIMITS[limits], solver=solver, fallback=False)
    assert_within(X, C, **LIMITS[limits])


def test_a_band_stays_a_band():
    C = 0.9**LAG * (LAG <= 6)
    assert_within(nearest_correlation(C, fixed=LAG > 6, min_eig=1e-8), C, LAG > 6, min_eig=1e-8)


@pytest.mark.parametrize(("decimals", "dtype"), [(2, None), (4, None), (None, "f4"), (3, "f4")])
@pytest.mark.parametrize("limits", LIMITS)
def test_a_rounded_answer_keeps_its_limits_and_stays_near(limits, decimals, dtype):
    C = pairwise(N).round(2).astype(dtype or float).astype(float)
    X = nearest_correlation(C, **LIMITS[limits], decimals=decimals, dtype=dtype, fallback=False)
    assert X.dtype == (dtype or float)
    if decimals:
        assert np.array_equal(X, X.astype(float).round(decimals).astype(X.dtype))
    scipy.linalg.cholesky(X)
    assert_within(X, C, **LIMITS[limits])
    move = np.abs(X - nearest_correlation(C, **LIMITS[limits])).max()
    assert move < (6 * 10.0**-decimals if decimals else 2e-5)


@pytest.mark.parametrize("n", range(26, 33))
def test_rounding_under_a_binding_condition_limit_moves_a_few_steps(n):
    C = pairwise(n).round(2)
    X = nearest_correlation(C, max_condition=50, decimals=4, fallback=False)
    assert np.linalg.cond(X) <= 50
    assert np.abs(X - nearest_correlation(C, max_condition=50)).max() < 6e-4


@pytest.mark.parametrize("rounding", [{"decimals": 8}, {"dtype": np.float32}])
@pytest.mark.parametrize("keep", [True, False])
def test_a_covariance_whose_volatilities_span_a_hundredfold(rounding, keep):
    units = np.outer(*[np.geomspace(0.003, 0.3, N)] * 2)
    S, given = pairwise(N) * units, {"keep_variances": keep, "weights": 1 / units.diagonal()}
    X = nearest_covariance(S, **given, **rounding)
    scipy.linalg.cholesky(X)
    assert np.abs((X - nearest_covariance(S, **given)) / units).max() < 2e-3


def test_a_valid_rounded_matrix_comes_back_as_it_is():
    C = valid(N).round(4)
    assert np.array_equal(nearest_correlation(C, decimals=4), C)


def test_a_nearly_singular_block_is_kept():
    C = pairwise(N).round(2)
    C[:3, :3] = 0.99 + 0.01 * np.eye(3)
    X = nearest_correlation(C, fixed=BLOCK, decimals=2)
    assert_within(X, C, BLOCK)
    scipy.linalg.cholesky(X)


def test_a_long_move_is_announced():
    with pytest.warns(NearestWarning, match="with 1 decimals, entries had to move"):
        scipy.linalg.cholesky(nearest_correlation(pairwise(100), decimals=1))


def test_a_fixed_entry_with_more_decimals_is_announced():
    with pytest.warns(NearestWarning, match=r"rounded too, at C\[0, 1\]"):
        X = nearest_correlation(np.eye(2) + 0.123 * (LAG[:2, :2]), fixed=BLOCK[:2, :2], decimals=2)
    assert X[0, 1] == 0.12


def test_it_says_when_no_rounded_matrix_is_found():
    with pytest.raises(NearestError, match="3 decimals was found") as caught:
        nearest_correlation(np.ones((2, 2)), fixed=np.ones((2, 2)), decimals=3)
    assert caught.value.report.matrix.tolist() == [[1, 1], [1, 1]]
    for S, rounding in (([1, 1e-6], {"decimals": 4}), ([1, 1e60], {"dtype": np.float32})):
        with pytest.raises(NearestError, match="too small or too large"):
            nearest_covariance(np.diag(S), **rounding)


def test_stacks_and_frames_get_the_type():
    stack = np.array([indefinite(5, seed) for seed in range(4)])
    X = nearest_correlation(stack, dtype=np.float32)
    assert X.dtype == np.float32 and all(scipy.linalg.cholesky(own).any() for own in X)
    frame = pytest.importorskip("pandas").DataFrame(stack[0])
    assert set(nearest_correlation(frame, dtype="float32").dtypes) == {np.dtype("float32")}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"decimals": -1}, "decimals=-1"),
        ({"decimals": 2.5}, "whole number"),
        ({"dtype": int}, "float32 or float64"),
        ({"dtype": "money"}, "float32 or float64"),
        ({"decimals": 2, "rank": 2}, "rank=2 cannot be combined with decimals"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(ValueError, match=message):
        nearest_correlation(np.eye(3), **arguments)


def test_the_documented_floors_satisfy_their_consumers():
    units = np.outer(*[np.geomspace(0.003, 0.3, 80)] * 2)
    S = pairwise(80) * units
    scipy.stats.multivariate_normal(cov=nearest_covariance(S, min_eig=1e-9 * np.trace(S)))
    w, risk = cp.Variable(80), cp.psd_wrap(nearest_covariance(S))
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, risk)), [cp.sum(w) == 1, w >= 0])
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("span", [1, consumers.SPAN])
@pytest.mark.parametrize("n", [10, 80])
def test_the_advice_for_each_consumer_holds(n, span):
    S = consumers.invalid(n, span, seed=7)
    advice = {
        "`numpy.linalg.cholesky`": {"min_eig": 1e-8 * S.diagonal().min()},
        "`scipy.linalg.cholesky`": {"min_eig": 1e-8 * S.diagonal().min()},
        "`numpy.linalg.cholesky` of float32": {"dtype": np.float32},
        "`scipy.linalg.cholesky` of float32": {"dtype": np.float32},
        "SciPy's `multivariate_normal`": {"min_eig": 1e-9 * np.trace(S)},
        "NumPy's `multivariate_normal`": {},
        "`cp.quad_form(w, cp.psd_wrap(X))`": {},
    }
    for name, arguments in advice.items():
        consumers.CONSUMERS[name](nearest_covariance(S, **arguments))


def test_a_variance_that_is_negative_by_rounding_becomes_zero_quietly():
    assert np.array_equal(nearest_covariance(np.diag([1.0, -5.5e-17])), np.diag([1.0, 0.0]))


@pytest.mark.parametrize("rounding", [{"decimals": 2}, {"dtype": np.float32}])
def test_the_report_says_which_figures_are_from_before_rounding(rounding):
    C = indefinite(N)
    optimum = nearest_correlation(C, full_output=True)
    report = nearest_correlation(C, full_output=True, **rounding)
    assert not any("After the solve" in note for note in optimum.notes)
    (note,) = (note for note in report.notes if "from before rounding" in note)
    assert f"up to {abs(report.matrix - optimum.matrix).max():.2g} " in note
    assert note not in report.warnings
    assert report.distance == pytest.approx(np.linalg.norm(report.matrix - C), rel=1e-12)


def test_the_report_says_if_entries_moved_to_meet_the_limits():
    report = nearest_correlation(indefinite(N), upper=0.1, eps=1e-4, full_output=True)
    assert np.triu(report.matrix, 1).max() <= 0.1
    assert any("to meet the limits exactly" in note for note in report.notes)


@pytest.mark.parametrize("fallback", [True, False])
def test_rounding_does_not_replace_a_named_solver_in_silence(fallback, monkeypatch, recwarn):
    solvers = []

    def takes_only_the_first_model(models, options, warm, spent, solve=driver.solve):
        if solvers and options.solver == "NEWTON":
            raise Declined("it has a floor")
        solvers.append(options.solver)
        return solve(models, options, warm, spent)

    monkeypatch.setattr(driver, "solve", takes_only_the_first_model)
    report = nearest_correlation(
        indefinite(N), decimals=3, solver="NEWTON", fallback=fallback, full_output=True
    )
    np.linalg.cholesky(report.matrix)
    assert ("AUTO" in solvers) == fallback
    assert [w.category for w in recwarn] == ([FallbackWarning] if fallback else [])
