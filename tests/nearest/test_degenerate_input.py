"""Singular limits, zero variances, sparse input that is too large, and a narrow console."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag

from cvxnear import (
    BatchError,
    NearestError,
    NearestWarning,
    nearest_correlation,
    nearest_covariance,
    shrink,
)

from support.matrices import SMALL, pairwise, valid


def with_twins(n, seed, sign):
    """A table in two decimals whose second variable is the first again, or its negative."""
    C = valid(n, seed).round(2)
    C[1] = sign * C[0]
    C[:, 1] = sign * C[:, 0]
    return C


@pytest.mark.parametrize("rounding", [{"decimals": 2}, {"decimals": 4}, {"dtype": np.float64}])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(6))
def test_no_singular_matrix_passes_for_a_definite_one(seed, sign, rounding):
    C = with_twins(6, seed, sign)
    order = np.random.default_rng(seed).permutation(6)
    C = C[np.ix_(order, order)]
    for function, unit in ((nearest_correlation, 1), (nearest_covariance, 3)):
        with pytest.raises(NearestError, match="force it to be singular") as caught:
            function(unit * C, fixed=np.abs(C) == 1, **rounding)
        np.testing.assert_allclose(caught.value.report.matrix, unit * C, atol=1e-6)


def test_only_the_singular_member_of_a_stack_is_refused():
    C, other = with_twins(5, 0, 1), valid(5).round(2)
    with pytest.raises(BatchError) as caught:
        nearest_correlation([C, other], fixed=C == 1, decimals=4)
    assert list(caught.value.errors) == [0]
    assert np.array_equal(caught.value.results[1], other)


@pytest.mark.filterwarnings("ignore::cvxnear.NearestWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_correlation_one_step_below_one_does_not_move_the_rest(seed):
    C = pairwise(30, seed)
    C[0, 1] = C[1, 0] = 0.9999
    X = nearest_correlation(C, fixed=C == 0.9999, decimals=4)
    np.linalg.cholesky(X)
    assert np.abs(X - nearest_correlation(C, fixed=C == 0.9999)).max() < 2e-3


@pytest.mark.filterwarnings("ignore::cvxnear.NearestWarning")
def test_a_small_variance_does_not_move_large_covariances_in_rounding():
    """The small pair is one step from singular, so that no floor can be raised."""
    S = block_diag(100 * valid(3), pairwise(30))
    S[3, 4] = S[4, 3] = 0.99
    X = nearest_covariance(S, fixed=S == 0.99, decimals=2)
    assert np.abs(X - nearest_covariance(S, fixed=S == 0.99)).max() < 0.2


@pytest.mark.parametrize("function", [nearest_covariance, shrink])
@pytest.mark.parametrize("other", [1.0, 1e20])
@pytest.mark.parametrize("is_stack", [False, True])
def test_covariances_beside_a_zero_variance_are_not_erased_in_silence(function, other, is_stack):
    S = np.array([[0, 0.1, 0], [0.1, other, 0.5], [0, 0.5, 1]])
    with pytest.warns(NearestWarning, match=r"\[0, 1\] is 0.1, but the variance is 0 for 0"):
        X = function(np.array([S, S]))[1] if is_stack else function(S)
    assert not X[0].any()


@pytest.mark.filterwarnings("error")
def test_the_rounding_errors_of_a_constant_column_are_erased_quietly():
    S = np.array([[0, 1e-17, 0], [1e-17, 1, 0.5], [0, 0.5, 1]])
    assert not nearest_covariance(S)[0].any()


@pytest.mark.parametrize(
    ("block", "message"),
    [([[1, 20], [20, 1]], "beyond ±1"), ([[1, 0.1], [0.1, -5]], "cannot be negative")],
)
def test_a_large_variance_does_not_hide_an_impossible_cell(block, message):
    with pytest.warns(NearestWarning, match=message):
        nearest_covariance(block_diag(block, 1e18 * np.eye(3)), keep_variances=False)


def banded(n):
    return sp.diags([0.6, 1.0, 0.6], [-1, 0, 1], shape=(n, n), format="csr")


def assert_refused_in_little_memory(call, n):
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="Sparse input is made dense"):
            call()
        assert tracemalloc.get_traced_memory()[1] < n * n  # an eighth of one dense copy
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("function", [nearest_correlation, nearest_covariance])
@pytest.mark.parametrize("name", ["weights", "fixed", "lower", "upper"])
def test_a_sparse_argument_is_refused_before_it_is_dense(function, name):
    C, given = np.eye(1500), {name: banded(1500), "max_memory_gb": 0.05}
    assert_refused_in_little_memory(lambda: function(C, **given), 1500)


@pytest.mark.parametrize("container", ["matrix", "list", "dict", "frame"])
@pytest.mark.parametrize("function", [nearest_correlation, nearest_covariance, shrink])
def test_a_sparse_input_beyond_the_machine_is_refused(function, container, monkeypatch):
    monkeypatch.setattr("cvxnear.runtime.memory.machine_memory", lambda: 5e7)
    data = C = banded(1500)
    if container == "frame":
        data = pytest.importorskip("pandas").DataFrame.sparse.from_spmatrix(C)
    elif container != "matrix":
        data = [C, C] if container == "list" else dict(C.todok().items())
    assert_refused_in_little_memory(lambda: function(data), 1500)


def test_a_sparse_input_that_fits_is_repaired():
    C = banded(50)
    X = nearest_correlation(C, max_memory_gb=0.001)
    assert np.array_equal(X, nearest_correlation(C.toarray()))


def test_reports_and_conflicts_print_on_a_windows_console():
    report = nearest_correlation(SMALL, full_output=True)
    assert b"0.9 -> " in repr(report).encode("cp1252")
    with pytest.raises(NearestError) as caught:
        nearest_correlation(SMALL, lower={(0, 1): 0.9, (0, 2): 0.9}, upper={(1, 2): 0.3})
    assert b"C[1, 2] <= 0.3" in f"{caught.value} {caught.value.report}".encode("cp1252")
