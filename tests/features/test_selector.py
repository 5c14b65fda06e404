"""FeatureSelector, and the script that repeats Li and Wu's experiments."""

import importlib
import sys
import tracemalloc

import li_wu as paper
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from cvxnear.features import FeatureSelector

from support.files import DATA, needs_data

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def data(n=30, m=12):
    return np.random.default_rng(0).integers(0, 256, (n, m)) * 1.0


def objective(A, X, Y, rho):
    overlap = X.T @ X - np.eye(X.shape[1])
    return np.sum((A - A @ X @ Y) ** 2) / 2 + rho / 4 * np.sum(overlap**2)


def unexplained(A, columns):
    B = A[:, columns]
    return np.linalg.norm(A - B @ np.linalg.lstsq(B, A, rcond=None)[0])


def test_scikit_learn_checks():
    check_estimator(FeatureSelector(max_iter=10), on_skip=None)


def test_pipeline_keeps_feature_names():
    frame, labels = load_digits(return_X_y=True, as_frame=True)
    model = make_pipeline(FeatureSelector(24), KNeighborsClassifier()).set_output(
        transform="pandas"
    )
    assert model.fit(frame[::2], labels[::2]).score(frame[1::2], labels[1::2]) > 0.9
    kept = frame.columns[np.sort(np.argsort(-model[0].scores_)[:24])]
    assert list(model[0].get_feature_names_out()) == list(kept)
    pd.testing.assert_frame_equal(model[0].transform(frame), frame[kept])
    assert frame[kept].any().all(), "a blank pixel was kept"


@pytest.mark.parametrize("shape", [(30, 12), (8, 40)])
def test_fitted_attributes_describe_the_factors(shape):
    A = data(*shape)
    fit = FeatureSelector(3).fit(A)
    assert fit.converged_
    assert fit.X_.shape == fit.Y_.T.shape == (shape[1], 3)
    assert min(fit.X_.min(), fit.Y_.min()) >= 0
    assert_allclose(fit.scores_, np.linalg.norm(fit.X_, axis=1))
    assert_allclose(fit.rho_, 0.01 * np.sum(A**2))
    assert len(fit.objective_history_) == fit.n_iter_ + 1
    assert_allclose(fit.objective_history_[-1], objective(A, fit.X_, fit.Y_, fit.rho_), rtol=1e-10)


def test_keeps_one_feature_from_each_group_of_copies():
    rng = np.random.default_rng(0)
    A = np.repeat(rng.random((60, 5)) ** 3, 4, axis=1) + 0.02 * rng.random((60, 20))
    assert_array_equal(FeatureSelector(5).fit(A).get_support(indices=True) // 4, range(5))


def lowest_between(start, end, function):
    search = minimize_scalar(
        lambda t: function(start + t * (end - start)), bounds=(0, 1), options={"xatol": 1e-9}
    )
    return start + search.x * (end - start)


@pytest.mark.parametrize("rho", [1, 1000])
@pytest.mark.parametrize("shrink", [1, 0.2])
def test_a_step_is_the_lowest_point_along_updates_8_and_9(rho, shrink):
    A, X, Y = paper.EXAMPLE_A, shrink * paper.EXAMPLE_START[0], paper.EXAMPLE_START[1]
    fit = FeatureSelector(3, rho=rho, init=(X, Y), max_iter=1).fit(A)
    G = A.T @ A
    end = X * (G @ Y.T + rho * X) / (G @ X @ Y @ Y.T + rho * X @ X.T @ X)
    X = lowest_between(X, end, lambda Z: objective(A, Z, Y, rho))
    end = Y * (X.T @ G) / (X.T @ G @ X @ Y)
    Y = lowest_between(Y, end, lambda Z: objective(A, X, Z, 0))
    assert_allclose(fit.X_, X, rtol=1e-5)
    assert_allclose(fit.Y_, Y, rtol=1e-5)


@pytest.mark.parametrize("rho", [1, 10, 100, 1000])
def test_example_1_reaches_the_papers_stopping_rule(rho):
    A, start = paper.EXAMPLE_A, paper.EXAMPLE_START
    fit = FeatureSelector(3, rho=rho, init=start, tol=0, max_iter=500).fit(A)
    assert_allclose(fit.objective_history_[0], objective(A, *start, rho))
    assert sum(paper.gradient_value(fit.X_, fit.Y_, rho)) < 1e-4
    assert objective(A, fit.X_, fit.Y_, 0) < 0.06
    assert_array_equal(fit.get_support(indices=True), [0, 1, 2])


@pytest.mark.parametrize("rho", [1e3, 1e6])
def test_objective_falls_where_the_printed_update_raises_it(rho):
    A, factors = paper.EXAMPLE_A, paper.EXAMPLE_START
    path = paper.printed_iterates(A, *factors, rho)
    assert np.diff([objective(A, *next(path), rho) for _ in range(60)]).max() > 1
    values = []
    for _ in range(60):
        values.append(objective(A, *factors, rho))
        fit = FeatureSelector(3, rho=rho, init=factors, max_iter=1).fit(A)
        factors = fit.X_, fit.Y_
    assert np.diff(values).max() < 0


def test_entries_can_leave_zero():
    A = data()
    fit = FeatureSelector(3, init=(np.eye(12, 3), np.zeros((3, 12)))).fit(A)
    assert fit.X_[3:].any()
    assert fit.objective_history_[-1] < 0.3 * fit.objective_history_[0]
    assert_allclose(fit.objective_history_[-1], objective(A, fit.X_, fit.Y_, fit.rho_))


@pytest.mark.parametrize("A", [np.ones((4, 1)), np.ones((1, 5)), np.eye(4), np.ones((6, 4))])
def test_data_that_can_be_fitted_exactly_converges(A):
    fit = FeatureSelector(np.linalg.matrix_rank(A)).fit(A)
    assert fit.converged_
    assert_allclose(A @ fit.X_ @ fit.Y_, A, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-200, 1e-10, 3.7, 1e10, 1e140])
def test_units_do_not_matter(scale):
    plain, scaled = FeatureSelector(4).fit(data()), FeatureSelector(4).fit(scale * data())
    assert_allclose(scaled.scores_, plain.scores_, atol=1e-8)
    assert_allclose(scaled.objective_history_, plain.objective_history_ * scale**2)


@pytest.mark.parametrize("shape", [(30, 12), (8, 40)])
@pytest.mark.parametrize(
    "convert", [np.uint8, np.float32, np.asfortranarray, sp.csr_array, sp.csc_matrix, sp.coo_array]
)
def test_storage_does_not_matter(convert, shape):
    A = data(*shape)
    A[A < 100] = 0
    stored = convert(A)
    plain, fit = (FeatureSelector(4, max_iter=50).fit(B) for B in (A.copy(), stored))
    assert_allclose(fit.scores_, plain.scores_, atol=1e-8)
    kept = fit.transform(stored)
    assert (kept.dtype, sp.issparse(kept)) == (stored.dtype, sp.issparse(stored))
    assert_array_equal(sp.csr_array(stored).toarray(), A)


@pytest.mark.parametrize("sparse", [False, True])
def test_wide_or_sparse_data_needs_no_square_matrix(sparse):
    m = 4000
    A = sp.eye_array(2 * m, m, format="csr") if sparse else data(10, m)
    tracemalloc.start()
    try:
        FeatureSelector(5, max_iter=3).fit(A)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * m * m / 20


def test_running_out_of_iterations_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        fit = FeatureSelector(4, max_iter=3).fit(data())
    assert (fit.converged_, fit.n_iter_) == (False, 3)


@pytest.mark.filterwarnings("error")
def test_defaults_are_quiet_and_keep_half():
    assert FeatureSelector().fit_transform(data()).shape == (30, 6)


@pytest.mark.parametrize("shape", [(60, 400), (300, 40)])
def test_the_selection_follows_the_data_and_not_the_seed(shape):
    rng = np.random.default_rng(0)
    A = rng.random((shape[0], 8)) @ rng.random((8, shape[1])) + 0.1 * rng.random(shape)
    order = rng.permutation(shape[1])
    kept = FeatureSelector(6, random_state=1).fit(A).get_support()
    assert_array_equal(
        FeatureSelector(6, random_state=2).fit(A[:, order]).get_support(), kept[order]
    )


@pytest.mark.parametrize("offset", [0, 1e7])
@pytest.mark.parametrize("shape", [(9, 20), (20, 9)])
def test_the_start_is_the_greedy_choice(shape, offset):
    A, chosen = data(*shape), []
    A[:, ::2] += offset
    start = FeatureSelector(6, max_iter=1).fit(A).X_.argmax(axis=0).tolist()
    for feature in start:
        left = [unexplained(A, [*chosen, j]) for j in range(shape[1])]
        assert left[feature] <= min(left) * (1 + 1e-4)
        chosen.append(feature)


def test_more_features_than_the_rank_or_than_are_not_zero():
    A = np.column_stack([np.zeros(3), data(3, 6), np.zeros(3)])
    assert_array_equal(FeatureSelector(6).fit(A).get_support(indices=True), range(1, 7))
    assert FeatureSelector(8).fit(A).get_support().all()


def test_the_seed_varies_the_rest_of_the_start():
    a, b, c = (FeatureSelector(4, max_iter=2, random_state=s).fit(data()).X_ for s in (1, 1, 2))
    assert_array_equal(a, b)
    assert not np.allclose(a, c)


@pytest.mark.parametrize("convert", [np.asarray, sp.csc_array])
def test_negative_data_is_located(convert):
    A = data()
    A[7, 2] = -0.5
    with pytest.raises(ValueError, match="Negative values.*-0.5 at row 7, column 2"):
        FeatureSelector(4).fit(convert(A))


def test_all_zero_data_is_refused_and_leaves_nothing_fitted():
    selector = FeatureSelector(2)
    with pytest.raises(ValueError, match="all zero"):
        selector.fit(np.zeros((3, 4)))
    with pytest.raises(NotFittedError):
        selector.get_support()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_features": 0}, "n_features must"),
        ({"n_features": 0.5}, "n_features must"),
        ({"n_features": 13}, "only 12 feature"),
        ({"rho": 0}, "rho must"),
        ({"rho": "auto"}, "rho must"),
        ({"rho": 1e300}, "out of scale"),
        ({"tol": np.nan}, "tol must"),
        ({"max_iter": 0}, "max_iter must"),
        ({"init": "random"}, "pair of matrices"),
        ({"init": (np.ones((12, 6)), np.ones((12, 6)))}, r"Y must have shape \(6, 12\)"),
        ({"init": (-np.ones((12, 6)), np.ones((6, 12)))}, "X must be nonnegative"),
        ({"init": (np.full((12, 6), np.nan), np.ones((6, 12)))}, "X contains NaN"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        FeatureSelector(**options).fit(data())


def test_import_without_scikit_learn_names_the_extra(monkeypatch):
    for name in [name for name in sys.modules if name.partition(".")[0] == "sklearn"]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "cvxnear.features")
    with pytest.raises(ImportError, match=r"cvxnear\[features\]"):
        importlib.import_module("cvxnear.features")


@needs_data
def test_rebuilds_faces_better_than_the_highest_variance_pixels():
    A = np.load(DATA / "images" / "Yale.npz")["X"] * 1.0
    kept = FeatureSelector(20, max_iter=200).fit(A).get_support()
    assert unexplained(A, kept) < 0.9 * unexplained(A, np.argsort(-A.var(axis=0))[:20])
