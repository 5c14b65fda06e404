"""The one-call functions on arrays, against an interior-point solver and published answers."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from cvxnear import (
    PADM,
    NearestError,
    NearestWarning,
    nearest_correlation,
    nearest_covariance,
)

from support.files import needs_data, real_matrix
from support.matrices import indefinite
from support.one_call import H, N, W, close, pair, reference

pytestmark = pytest.mark.filterwarnings("error::cvxnear.NearestWarning")
OFF = ~np.eye(N, dtype=bool)


CASES = {
    "plain": ({}, {}),
    "vector": ({"weights": W}, {"H": np.sqrt(np.outer(W, W))}),
    "column": ({"weights": W[:, None]}, {"H": np.sqrt(np.outer(W, W))}),
    "asymmetric weights": ({"weights": H}, {"H": H}),
    "fixed": (
        {"fixed": pair(3, 0, True, False)},
        {"extra": lambda X: [X[0, 3] == indefinite(N)[0, 3]]},
    ),
    "box": ({"lower": -0.2, "upper": 0.3}, {"extra": lambda X: [X >= -0.2, X[OFF] <= 0.3]}),
    "full table": ({"upper": np.full((N, N), 0.3)}, {"extra": lambda X: [X[OFF] <= 0.3]}),
    "partial table": ({"lower": pair(2, 0, 0.5, np.nan)}, {"extra": lambda X: [X[0, 2] >= 0.5]}),
    "floor": ({"min_eig": 0.2}, {"extra": lambda X: [X >> 0.2 * np.eye(N)]}),
    "named solver": ({"solver": PADM}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_scs(case):
    arguments, model = CASES[case]
    close(nearest_correlation(indefinite(N), **arguments), reference(indefinite(N), **model))


def test_duals_prove_optimality():
    C, weights = indefinite(N), H + H.T
    fixed, lower = pair(0, 1, True, False), pair(0, 2, 0.25, -1.0)
    report = nearest_correlation(C, weights, fixed, lower, 0.3, 0.3, full_output=True, eps=1e-9)
    X, S, duals = report.matrix, report.cone_multiplier, report.duals
    assert min(duals["lower"].max(), duals["upper"].max(), abs(duals["fixed"][0, 1])) > 1e-2
    close(weights**2 * (X - C) + duals["fixed"] - duals["lower"] + duals["upper"], S)
    assert min(duals["lower"].min(), duals["upper"].min(), np.linalg.eigvalsh(S)[0]) > -1e-9
    for product in (duals["lower"] * (X - np.maximum(lower, lower.T)), duals["upper"] * (X - 0.3)):
        close(product, 0)
    close(S @ (X - 0.3 * np.eye(N)), 0)
    assert report.distance == pytest.approx(np.linalg.norm(weights * (X - C)))


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e10])
@pytest.mark.parametrize("keep", [True, False])
def test_covariance_in_any_unit(unit, keep):
    S = indefinite(N) * np.sqrt(np.outer(W, W))
    X = nearest_covariance(unit * S, upper=0.5 * unit, keep_variances=keep) / unit
    close(X, reference(S, extra=lambda X: [X[OFF] <= 0.5], diagonal=W if keep else None))


def test_inverse_variance_weights_repair_the_correlations():
    scale = np.sqrt(np.outer(W, W))
    close(nearest_covariance(indefinite(N) * scale, 1 / W), reference(indefinite(N)) * scale)


@needs_data
@pytest.mark.parametrize(
    ("name", "tolerance"), [("high02", 1e-6), ("high02_w", 1e-6), ("nag_stocks8_w", 2e-4)]
)
def test_published_answers(name, tolerance):
    data = real_matrix(name)
    X = nearest_correlation(data["C"], data.get("w"), min_eig=float(data.get("min_eig", 0)))
    close(X, data["expected"], tolerance)


@needs_data
def test_large_entries_are_not_taken_for_percentages():
    C = real_matrix("mmb13")["C"]
    with pytest.warns(NearestWarning, match="beyond ±1. Such a value"):
        close(nearest_correlation(C), reference(C))


@needs_data
def test_variances_far_apart_are_each_kept():
    S = real_matrix("mmb13_cov")["C"]
    report = nearest_covariance(S, full_output=True)
    np.testing.assert_allclose(report.matrix.diagonal(), S.diagonal(), rtol=1e-12)


def test_rank_limit():
    C = indefinite(8, seed=2)
    report = nearest_correlation(C, rank=2, full_output=True)
    values, vectors = np.linalg.eigh(C)
    rows = vectors[:, -2:] * np.sqrt(values[-2:])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    assert np.linalg.matrix_rank(report.matrix, tol=1e-9) == 2
    close(report.matrix.diagonal(), 1, 1e-12)
    assert report.distance < np.linalg.norm(rows @ rows.T - C)
    close(nearest_correlation(C, rank=8), reference(C))


def test_a_local_optimum_is_called_local():
    C = indefinite(20)
    assert nearest_correlation(C, rank=2, full_output=True).status == "locally_optimal"
    with pytest.warns(NearestWarning, match="local optimum"):
        nearest_correlation(C, rank=2)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        sp.csr_array,
        sp.coo_matrix,
        lambda C: C.astype(np.float32),
        lambda C: C.astype(object),
        lambda C: C.astype(complex),
        lambda C: np.where(np.tri(N), C, np.nan),
        lambda C: np.where(np.tri(N).T, C, None).tolist(),
        lambda C: np.where(np.tri(N), C.astype(object), "").tolist(),
        lambda C: np.ma.array(np.tril(C), mask=1 - np.tri(N)),
        lambda C: np.where(OFF, C, np.nan),
        lambda C: C + 1e-9 * np.tri(N),
    ],
)
def test_input_in_any_container(convert):
    X = nearest_correlation(convert(indefinite(N)))
    assert type(X) is np.ndarray and X.dtype == np.float64
    close(X, reference(indefinite(N)))


def test_triangles_that_differ_in_the_last_decimal_are_averaged():
    C = indefinite(N).round(2)
    C[0, 1] += 0.01
    report = nearest_correlation(C, full_output=True)
    close(report.matrix, reference(C))
    assert "averaged" in report.notes[0]


def test_missing_entries_are_free_and_announced():
    C, known = indefinite(N), np.ones((N, N))
    known[1, 4] = known[4, 1] = 0
    with pytest.warns(NearestWarning, match=r"maximum determinant.*C\[1, 4\]") as caught:
        X = nearest_correlation(np.where(known, C, np.nan))
    assert caught[0].filename == __file__
    close(X, reference(C, known))


def test_the_callers_arrays_are_neither_changed_nor_shared():
    arguments = [np.eye(N), H.copy(), pair(0, 1, 1.0, 0.0), -np.ones((N, N)), np.ones((N, N))]
    for array in arguments:
        array.flags.writeable = False
    for function in (nearest_correlation, nearest_covariance):
        report = function(*arguments, full_output=True)
        close(report.matrix, np.eye(N), 0)
        for array in (report.matrix, report.input, *report.duals.values()):
            assert not any(np.shares_memory(array, given) for given in arguments)


def test_an_unconverged_matrix_is_not_returned():
    with pytest.raises(NearestError, match="max_iters=1") as caught:
        nearest_correlation(indefinite(N), max_iters=1, full_output=True)
    assert pickle.loads(pickle.dumps(caught.value)).report.status == "user_limit"


def test_a_negative_variance_cannot_be_kept():
    with pytest.raises(NearestError, match=r"kept variances, at S\[1, 1\]"):
        nearest_covariance(np.diag([1.0, -1.0, 2.0]))


@pytest.mark.parametrize(
    ("C", "arguments", "message"),
    [
        (np.ones((50, 3)), {}, "square.*observations"),
        ([], {}, "square"),
        ([[1], [0.5, 1]], {}, "differ in length"),
        ([[1, "n/a"], [0.5, 1]], {}, r"C\[0, 1\] is the text 'n/a'"),
        (100 * indefinite(N), {}, "percentages"),
        (np.where(OFF, 100 * indefinite(N), np.nan), {}, "percentages"),
        ([[1, 0.5], [0.4, 1]], {}, r"not symmetric: C\[0, 1\] is 0.5, but C\[1, 0\] is 0.4"),
        (np.tril(indefinite(N)), {}, "all zeros"),
        ([[1, np.inf], [0, 1]], {}, r"C\[0, 1\] is infinite"),
        (np.full((2, 2), np.nan), {}, "every entry"),
        (indefinite(N), {"weights": -W}, "not negative"),
        (indefinite(N), {"weights": W[1:]}, "vector of length 6"),
        (indefinite(N), {"weights": np.where(OFF, np.nan, 1)}, r"weights\[0, 1\]"),
        (indefinite(N), {"fixed": indefinite(N)}, "boolean mask"),
        ([[1, None], [None, 1]], {"fixed": np.ones((2, 2))}, r"no value to keep: C\[0, 1\]"),
        (indefinite(N), {"lower": W}, "6 × 6"),
        (indefinite(N), {"lower": np.inf}, "no number meets"),
        (indefinite(N), {"min_eig": -1}, "min_eig"),
        (indefinite(N), {"rank": 0}, "rank"),
        (indefinite(N), {"rank": 2, "solver": PADM}, "cannot limit the rank"),
        (indefinite(N), {"rank": 2, "min_eig": 0.1}, "rank=2"),
        ([[1, None], [None, 1]], {"rank": 1}, "rank=1 cannot be used while every entry is missing"),
        (indefinite(N), {"max_iter": 5}, "did you mean 'max_iters'"),
    ],
)
def test_bad_input_names_its_cause(C, arguments, message):
    with pytest.raises(ValueError, match=message):
        nearest_correlation(C, **arguments)


@pytest.mark.parametrize(
    ("S", "message"),
    [(1e-12 * np.array([[1, 0.5], [0.45, 1]]), "not symmetric"), ([[1, 0], [0, None]], "variance")],
)
def test_bad_covariances(S, message):
    with pytest.raises(ValueError, match=message):
        nearest_covariance(S)


@pytest.mark.parametrize(
    ("C", "message"),
    [
        (4 * indefinite(N), "nearest_covariance"),
        (np.where(OFF, 100 * indefinite(N), 1), "percentages"),
    ],
)
def test_suspicious_units_are_announced(C, message):
    with pytest.warns(NearestWarning, match=message):
        nearest_correlation(C)
