"""Numbers near the ends of a double's range give the answer of ordinary ones, or a clear error."""

import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz

from cvxnear import NearestError, nearest_correlation, nearest_covariance, shrink

from support.matrices import SMALL, pairwise, projected, valid

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::cvxnear.NearestWarning")
LARGEST = np.finfo(float).max
HIGHAM = toeplitz([1.0, 1.0, 0.0])
# Its repair has a beside the diagonal and 2a² − 1 in the corner, where 4a³ − a = 1.
A = np.roots([4, 0, -1, -1]).real.max()
REPAIRED = toeplitz([1, A, 2 * A * A - 1])
N = 8
DEVIATIONS = np.linspace(0.5, 2, N)
S = pairwise(N, 3) * np.outer(DEVIATIONS, DEVIATIONS)
S[0, 1] = S[1, 0] = -0.3
S[6, 7] = S[7, 6] = -3.0
LAG = np.abs(np.subtract.outer(range(N), range(N)))
GAPPY = np.where(LAG == 5, np.nan, S)
# The arguments of each request, for data in the given unit.
REQUESTS = {
    "plain": lambda unit: {},
    "free": lambda unit: {"keep_variances": False},
    "floor": lambda unit: {"min_eig": 0.1 * unit},
    "bounds": lambda unit: {"lower": -0.5 * unit, "upper": 0.9 * unit},
    "fixed": lambda unit: {"fixed": LAG == 7},
    "vector": lambda unit: {"weights": 1 / (unit * S.diagonal())},
    "matrix": lambda unit: {"weights": 1.0 + LAG % 3},
    "factors": lambda unit: {"factors": 2},
    "verified": lambda unit: {"verify": True, "upper": 0.9 * unit},
    "rank": lambda unit: {"rank": 3},
    "condition": lambda unit: {"max_condition": 100},
}
SEPARABLE = [name for name in REQUESTS if name not in ("rank", "condition")]


def close(actual, expected, tolerance=2e-5):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("unit", [1e-300, 1e-200, 1e-40, 1e80, 1e200, 1e307])
def test_the_closed_forms_hold_in_any_unit(unit):
    close(nearest_covariance(HIGHAM * unit, fallback=False) / unit, REPAIRED, 1e-6)
    free = nearest_covariance(HIGHAM * unit, keep_variances=False, fallback=False)
    close(free / unit, projected(HIGHAM), 1e-6)
    report = shrink(HIGHAM * unit, full_output=True)
    assert report.alpha == pytest.approx(1 - 0.5**0.5)
    assert report.distance / unit == pytest.approx(2 * report.alpha)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("name", REQUESTS)
def test_every_request_scales_with_its_data(name, unit):
    usual = nearest_covariance(S, **REQUESTS[name](1.0), full_output=True)
    report = nearest_covariance(S * unit, **REQUESTS[name](unit), full_output=True, fallback=False)
    close(report.matrix / unit, usual.matrix)
    weight = 1 / unit if name == "vector" else 1.0
    assert report.distance / (unit * weight) == pytest.approx(usual.distance, rel=1e-5)
    for kind, dual in usual.duals.items():
        close(report.duals[kind] / (unit * weight * weight), dual, 1e-3)
    if name == "factors":
        close(report.loadings / unit**0.5, usual.loadings, 1e-4)


def padded(matrix, corner, border=0.0):
    """With an unused axis before and after."""
    result = np.pad(np.asarray(matrix, float), 1, constant_values=border)
    if result.ndim == 2:
        result[0, 0] = result[-1, -1] = corner
    return result


@pytest.mark.parametrize("mark", [1e30, 1e308, LARGEST])
@pytest.mark.parametrize("name", SEPARABLE)
def test_a_block_beside_unused_axes_is_repaired_as_if_alone(name, mark):
    given = REQUESTS[name](1.0)
    alone = nearest_covariance(S, **given)
    for key, value in given.items():
        if np.ndim(value):
            given[key] = padded(value, 1, 1 / mark if name == "vector" else name == "matrix")
    X = nearest_covariance(padded(S, mark), **given, fallback=False)
    assert np.array_equal(X, padded(X[1:-1, 1:-1], mark))
    close(X[1:-1, 1:-1], alone, 1e-6)


@pytest.mark.parametrize("function", [nearest_covariance, shrink])
def test_a_stack_may_mix_magnitudes(function):
    expected = function(HIGHAM)
    stack = [block_diag(unit * HIGHAM, mark) for unit, mark in ((1, 1), (1, LARGEST), (1e-200, 1))]
    for X, given in zip(function(np.array(stack)), stack, strict=True):
        close(X[:3, :3] / given[0, 0], expected, 1e-6)
        assert np.array_equal(X[3], given[3])


def test_independent_blocks_have_their_own_units():
    X = nearest_covariance(block_diag(1e250 * HIGHAM, 1e-250 * HIGHAM), fallback=False)
    close(X[:3, :3] / 1e250, REPAIRED, 1e-6)
    close(X[3:, 3:] / 1e-250, REPAIRED, 1e-6)
    assert not X[:3, 3:].any()


@pytest.mark.parametrize("keep", [True, False])
def test_a_valid_matrix_comes_back_whatever_its_variances(keep):
    deviations = np.array([1e-150, 1, 1e154, 3])
    for given in (valid(4) * np.outer(deviations, deviations), np.diag([0.1, LARGEST, 0, 1e-320])):
        report = nearest_covariance(given, keep_variances=keep, full_output=True)
        assert np.array_equal(report.matrix, given) and report.distance == 0
        assert "optimal" in repr(report)


def test_weights_can_cancel_any_spread_of_the_variances():
    units = np.outer(*[np.array([1e-100, 1, 1e100])] * 2)
    X = nearest_covariance(HIGHAM * units, weights=1 / units.diagonal(), fallback=False)
    close(X / units, REPAIRED, 1e-6)


def test_gaps_and_decimals_beside_an_unused_axis():
    close(nearest_covariance(padded(GAPPY, 1e308))[1:-1, 1:-1], nearest_covariance(GAPPY), 1e-6)
    X = nearest_covariance(padded(S, LARGEST), decimals=3)
    assert X[0, 0] == LARGEST
    np.linalg.cholesky(X[1:-1, 1:-1])
    close(X[1:-1, 1:-1], nearest_covariance(S), 5e-3)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_only_the_ratios_of_weights_count(size):
    for weights in (np.full(3, size), np.full((3, 3), size)):
        close(nearest_correlation(HIGHAM, weights, fallback=False), REPAIRED, 1e-6)


def test_limits_that_stand_for_infinity_or_for_zero():
    X = nearest_correlation(HIGHAM, lower=-LARGEST, upper=1e300, min_eig=1e-300, fallback=False)
    close(X, REPAIRED, 1e-6)
    X = nearest_correlation(SMALL, lower=1e-300, fallback=False)
    assert X.min() >= 1e-300
    close(X, nearest_correlation(SMALL, lower=0.0), 1e-6)


def test_the_duals_balance_on_variables_that_were_set_aside():
    given = block_diag(HIGHAM, 1e308, 0.01)
    lower = np.full(given.shape, np.nan)
    lower[0, 3] = 0.25
    report = nearest_covariance(
        given, lower=lower, min_eig=0.1, keep_variances=False, full_output=True
    )
    assert report.matrix[0, 3] == 0.25 and report.matrix[4, 4] == 0.1
    close(report.matrix - given - report.duals["lower"], report.cone_multiplier, 1e-6)
    assert report.cone_multiplier[4, 4] == pytest.approx(0.09)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_a_conflict_is_stated_in_the_users_units(unit):
    views = {"lower": {(1, 2): 0.9 * unit, (1, 3): 0.9 * unit}, "upper": {(2, 3): 0.3 * unit}}
    with pytest.raises(NearestError) as caught:
        nearest_covariance(padded(SMALL * unit, 1e308), **views)
    assert f"force S[2, 3] to at least {0.62 * unit:g}" in str(caught.value)
    assert caught.value.amounts["upper"][2, 3] / unit == pytest.approx(0.0481, abs=1e-4)


def test_a_negative_variance_is_no_rounding_error_of_an_unused_axis():
    with pytest.raises(NearestError, match="too low"):
        nearest_covariance(np.diag([1e308, 1, -0.5]))
    assert nearest_covariance(np.diag([1e308, 1, -5e-17]))[2, 2] == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: nearest_covariance(HIGHAM * np.outer(*[np.array([1e-100, 1, 1e100])] * 2)),
        lambda: nearest_covariance(padded(HIGHAM, 1e308), rank=3),
        lambda: nearest_correlation(HIGHAM, weights=[1, 1, 1e200]),
        lambda: nearest_correlation(toeplitz([1, 1e200, 0])),
        lambda: shrink(toeplitz([1, 1e200, 0])),
        lambda: nearest_covariance(LARGEST * HIGHAM, keep_variances=False),
    ],
)
def test_what_cannot_be_scaled_is_refused(call):
    with pytest.raises(ValueError, match="double"):
        call()
