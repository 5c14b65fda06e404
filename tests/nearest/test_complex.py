"""Coherences and density matrices, against closed forms and SCS on a Hermitian variable."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from cvxnear import NearestError, NearestWarning, nearest_correlation, nearest_covariance, shrink

from support.matrices import SMALL, hermitian, indefinite
from support.one_call import H, N, W, close, pair

OFF = 1 - np.eye(N)
COHERENCES = np.eye(N) + OFF * hermitian(N, 0, True) / np.abs(hermitian(N, 0, True) * OFF).max()
NOISY_STATE = np.eye(N) / N + hermitian(N, 1, True) / 40
UNIT_TRACE = {"keep_variances": False, "trace": 1}
FIXED = pair(0, 2, True, False)


def reference(C, weights=1.0, extra=lambda X: [cp.diag(X) == 1]):
    X = cp.Variable(C.shape, hermitian=True)
    distance = cp.norm(cp.multiply(weights, X - C), "fro")
    cp.Problem(cp.Minimize(distance), [X >> 0, *extra(X)]).solve(solver=cp.SCS, eps=1e-10)
    return X.value


def on_simplex(S, trace, floor=0.0):
    """The nearest matrix with that trace: shift the eigenvalues, and clip them at the floor."""
    values, vectors = np.linalg.eigh(S)
    excess = np.cumsum(values[::-1] - floor) - (trace - floor * len(S))
    shift = (excess / np.arange(1, len(S) + 1)).max()
    return vectors * np.maximum(values - shift, floor) @ vectors.conj().T


def assert_stationary(report, weights=1.0):
    duals = report.duals
    gradient = weights**2 * (report.matrix - report.input)
    close(gradient + duals["fixed"] - duals["lower"] + duals["upper"], report.cone_multiplier)


@pytest.mark.parametrize("options", [{}, {"verify": True}])
@pytest.mark.parametrize("weights", [None, W, (H + H.T) * OFF], ids=["plain", "vector", "matrix"])
def test_coherences(weights, options):
    entrywise = 1.0 if weights is None else weights if weights.ndim == 2 else np.outer(W, W) ** 0.5
    report = nearest_correlation(COHERENCES, weights, full_output=True, **options)
    X = report.matrix
    close(X, reference(COHERENCES, entrywise))
    np.testing.assert_array_equal(X, X.conj().T)
    assert report.distance == pytest.approx(np.linalg.norm(entrywise * (X - COHERENCES)))
    assert_stationary(report, entrywise)


def test_a_fixed_entry_keeps_both_parts_and_has_a_price():
    report = nearest_correlation(COHERENCES, fixed=FIXED, full_output=True)
    value = COHERENCES[0, 2]
    assert report.matrix[0, 2] == value

    def held_at(entry):
        return reference(COHERENCES, extra=lambda X: [cp.diag(X) == 1, X[0, 2] == entry])

    close(report.matrix, held_at(value))
    step = 1e-3 * np.exp(1j * np.angle(report.duals["fixed"][0, 2]))
    worse, better = (np.linalg.norm(held_at(value + s) - COHERENCES) for s in (-step, step))
    assert report.changes().loc[(0, 2), "price"] == pytest.approx((worse - better) / 2e-3, rel=1e-2)
    assert "your views" in str(report)


def test_a_blank_triangle_is_conjugated_and_a_gap_is_filled():
    chain = np.array([[1, 0.8j, np.nan], [np.nan, 1, 0.3 + 0.4j], [np.nan, np.nan, 1]])
    with pytest.warns(NearestWarning, match=r"C\[0, 2\]\.$"):
        X = nearest_correlation(chain)
    close(X[2, 0], np.conj(0.8j * (0.3 + 0.4j)))


@pytest.mark.parametrize(
    "S", [NOISY_STATE, NOISY_STATE.real, np.diag([3.0, 1, 0.5]), np.eye(1) * 4]
)
@pytest.mark.parametrize("unit", [1, 1e-4, 1e40])
@pytest.mark.parametrize("floor", [0, 0.02])
def test_the_trace_shifts_the_eigenvalues(S, unit, floor):
    X = nearest_covariance(S * unit, keep_variances=False, trace=unit, min_eig=floor * unit) / unit
    close(X, on_simplex(S, 1, floor), 1e-6)
    assert abs(X.trace() - 1) < 1e-14 and np.linalg.eigvalsh(X)[0] > floor - 1e-14


@pytest.mark.parametrize("options", [{}, {"verify": True}, {"solver": "INTERIOR"}])
def test_the_trace_beside_weights_and_fixed_entries(options):
    S = NOISY_STATE
    fixed = FIXED | pair(1, 1, True, False)
    report = nearest_covariance(S, W, fixed, **UNIT_TRACE, **options, full_output=True)
    weights = np.outer(W, W) ** 0.5
    X = report.matrix
    close(X, reference(S, weights, lambda X: [cp.trace(X) == 1, X[fixed] == S[fixed]]))
    assert abs(X.trace() - 1) < 1e-14 and (X[fixed] == S[fixed]).all()
    assert_stationary(report, weights)


def test_the_trace_beside_a_condition_limit_and_gaps():
    X = nearest_covariance(NOISY_STATE, **UNIT_TRACE, max_condition=10)
    assert np.linalg.cond(X) == pytest.approx(10, rel=1e-5) and abs(X.trace() - 1) < 1e-14
    chain = [[1, 0.5, None], [0.5, 1, 0.5], [None, 0.5, 1]]
    for trace in (3, 6):
        X = nearest_covariance(chain, keep_variances=False, trace=trace, full_output=True).matrix
        close(X[0], [trace / 3, 0.5, 0.75 / trace], 1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_rounded_state_keeps_its_trace_and_passes_cholesky(seed):
    S = np.eye(N) / N + hermitian(N, seed, True) / 40
    X = nearest_covariance(S, **UNIT_TRACE, decimals=4)
    np.linalg.cholesky(X)
    close(X, X.round(4), 1e-15)
    close(X, on_simplex(S, 1), 1e-3)
    assert abs(X.trace() - 1) < 1e-14
    single = nearest_covariance(S, **UNIT_TRACE, dtype=np.complex64)
    assert np.linalg.cholesky(single).dtype == np.complex64


@pytest.mark.parametrize("options", [{}, {"min_eig": 0.1}, {"fixed": FIXED}, {"dtype": "float32"}])
def test_stacks_in_each_container(options):
    matrices = [COHERENCES, indefinite(N), COHERENCES.conj()]
    expected = [nearest_correlation(C, **options, solver="PADM") for C in matrices]
    close(nearest_correlation(np.array(matrices), **options), expected)
    listed = nearest_correlation(matrices, np.ones((3, N)), **options)
    close(listed, expected)
    assert listed[1].dtype.kind == "f"
    frame = pd.concat({key: pd.DataFrame(C) for key, C in zip("xyz", matrices, strict=True)})
    close(nearest_correlation(frame, **options).loc["z"], expected[2])


def test_shrinking():
    report = shrink(COHERENCES, fixed=FIXED, full_output=True)
    close(np.linalg.eigvalsh(report.matrix)[0], 0, 1e-9)
    close(report.matrix[2, 0], COHERENCES[2, 0], 0)
    close(report.matrix[0, 1], (1 - report.alpha) * COHERENCES[0, 1])


def test_conflicts_name_the_users_entries():
    phases = np.exp(1j * np.arange(3))
    turn = np.outer(phases, phases.conj())
    with pytest.raises(NearestError, match=r"at C\[0, 1\], C\[0, 2\], C\[1, 2\]\n") as caught:
        nearest_correlation(SMALL * turn, fixed=np.ones((3, 3)))
    close(caught.value.amounts["fixed"], (nearest_correlation(SMALL) - SMALL) * turn, 1e-4)
    with pytest.raises(NearestError, match="trace=1"):
        nearest_covariance(NOISY_STATE, **UNIT_TRACE, min_eig=0.5)
    with pytest.raises(NearestError, match=r"at most 0\.5 with trace=1"):
        nearest_covariance(np.eye(2), **UNIT_TRACE, lower=0.7)


@pytest.mark.parametrize(
    "options",
    [{"lower": 0}, {"upper": 0.5}, {"rank": 1}, {"rank": N}, {"factors": 2}, {"kind": "kendall"}],
)
def test_what_needs_real_numbers_is_refused_by_name(options):
    with pytest.raises(
        ValueError, match=f"{next(iter(options))} cannot be used while C is complex"
    ):
        nearest_correlation(COHERENCES, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trace": 1}, "keep_variances=False"),
        (UNIT_TRACE | {"trace": 0}, "positive"),
        (UNIT_TRACE | {"trace": True}, "positive"),
        (UNIT_TRACE | {"rank": 1}, "combined with rank"),
    ],
)
def test_a_bad_trace(options, message):
    with pytest.raises(ValueError, match=message):
        nearest_covariance(SMALL, **options)
