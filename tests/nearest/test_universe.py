"""Assets that list late or delist, and one vector of weights for each matrix of a stack."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from cvxnear import (
    BatchError,
    NearestError,
    NearestWarning,
    nearest_correlation,
    nearest_covariance,
    shrink,
)
from cvxnear.nearest import stack_call

from support.matrices import SMALL, indefinite, valid
from support.one_call import H, N, W, close, pair, reference

pytestmark = pytest.mark.filterwarnings("ignore::cvxnear.NearestWarning")
LIVE = np.array([0, 2, 3, 5])
BLOCK = np.ix_(LIVE, LIVE)
VECTORS = np.array([[1.0, 1, 9], [9, 1, 2], [1, 5, 1], [3, 1, 1]])


def with_blanks(matrix):
    blanked = np.full(matrix.shape, np.nan, matrix.dtype)
    blanked[BLOCK] = matrix[BLOCK]
    return blanked


@pytest.fixture(scope="module")
def returns():
    """Mixed units and holidays. One asset lists late, and one delists."""
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(60, 1)) + 0.3 * rng.normal(size=(60, 5))) * [0.01, 0.02, 1, 0.3, 5]
    values[rng.random(values.shape) < 0.1] = np.nan
    values[:30, 1] = values[35:, 3] = np.nan
    return pd.DataFrame(values, pd.date_range("2024-01-01", periods=60), list("vwxyz"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": np.where(np.isin(range(N), LIVE), W, np.nan)},
        {"weights": H + H.T, "verify": True},
        {"lower": -0.3, "upper": pair(0, 1, -5, 0.4) + np.eye(N), "decimals": 3},
        {"fixed": pair(0, 1, True, False) | pair(2, 5, True, False)},
        {"keep_variances": False, "max_condition": 20, "dtype": np.float32},
        {"factors": 2},
    ],
)
def test_the_rest_is_repaired_as_if_alone(options):
    S = with_blanks(indefinite(N))
    cut = {k: v[np.ix_(*[LIVE] * v.ndim)] for k, v in options.items() if isinstance(v, np.ndarray)}
    alone = nearest_covariance(S[BLOCK], **options | cut, full_output=True)
    with pytest.warns(NearestWarning, match="missing for 1, 4: left blank"):
        X = nearest_covariance(S, **options)
    report = nearest_covariance(S, **options, full_output=True)
    for matrix in (X, report.matrix, nearest_covariance(np.array([S, S]), **options)[1]):
        np.testing.assert_array_equal(np.isnan(matrix), np.isnan(S))
        close(matrix[BLOCK], alone.matrix, 1e-6)
        assert matrix.dtype == alone.matrix.dtype
    assert report.distance == pytest.approx(alone.distance)
    assert set(report.changes().index.get_level_values(0)) <= set(LIVE)
    assert "unknown" not in str(report)


def test_shrinking_leaves_them_blank():
    S = with_blanks(indefinite(N))
    close(shrink(S)[BLOCK], shrink(S[BLOCK]), 0)
    assert np.isnan(shrink(S)[1]).all()


def test_a_constant_column_gets_zeros_alone_and_stays_blank_in_a_stack():
    C = with_blanks(indefinite(N))
    close(nearest_correlation(C)[1], np.eye(N)[1])
    assert np.isnan(nearest_correlation([C])[0][1]).all()


def test_a_gap_beside_a_blank_variable_is_filled():
    C = with_blanks(indefinite(N))
    C[0, 2] = C[2, 0] = np.nan
    (X,) = nearest_correlation(C[None])
    close(X[BLOCK], nearest_correlation(C[BLOCK]))
    assert np.isnan(X[1]).all()


def test_a_conflict_names_the_variables_by_their_own_positions():
    with pytest.raises(NearestError, match="2/5") as caught:
        nearest_covariance(with_blanks(indefinite(N)), lower=pair(2, 5, 1.5, np.nan))
    close(caught.value.amounts["lower"], pair(2, 5, 0.5, 0.0) + pair(5, 2, 0.5, 0.0), 1e-4)


def test_a_covariance_without_its_variance_is_still_an_error():
    with pytest.raises(ValueError, match="no variance for 1"):
        nearest_covariance([[1, 0.5], [0.5, None]])


@pytest.mark.parametrize("options", [{}, {"solver": "PADM"}, {"full_output": True}])
def test_rolling_covariances_under_inverse_variances_are_repaired_correlations(returns, options):
    rolling = returns.rolling(20, min_periods=8)
    windows = rolling.cov().loc["2024-01-20":]
    weights = 1 / rolling.var().iloc[::-1, ::-1]  # more dates than windows, and in another order
    with ThreadPoolExecutor(2) as executor:
        repaired = nearest_covariance(windows, weights, executor=executor, **options)
    moved = 0
    for k, date in list(enumerate(windows.index.unique(0)))[::4]:
        S = windows.loc[date].to_numpy()
        X = np.asarray(repaired[k].matrix if "full_output" in options else repaired.loc[date])
        is_live = ~np.isnan(S.diagonal())
        np.testing.assert_array_equal(np.isnan(X), ~np.outer(is_live, is_live))
        live = np.ix_(is_live, is_live)
        units = np.sqrt(np.outer(S.diagonal(), S.diagonal()))[live]
        if not np.isnan(S[live]).any():
            close(X[live] / units, reference(S[live] / units))
            moved += not np.array_equal(X[live], S[live])
    assert moved > 2


@pytest.mark.parametrize("floor", [0, 0.05])
def test_blanks_and_vectors_of_weights_are_solved_as_one_array(floor, monkeypatch):
    monkeypatch.setattr(stack_call, "solve_present", None)
    stack = np.array([indefinite(N, seed) for seed in range(4)])
    stack[[1, 3]] = with_blanks(1.5 * valid(N) - 0.5 * np.eye(N)).clip(-1, 1)
    stack[2] = np.eye(N)
    weights = np.random.default_rng(0).uniform(0.2, 5, (4, N))
    with pytest.warns(NearestWarning, match="matrix 1, matrix 3: .* 1, 4: left blank"):
        repaired = nearest_correlation(stack, weights, min_eig=floor)
    reports = nearest_correlation(stack, weights, min_eig=floor, full_output=True)
    for C, w, X, report in zip(stack, weights, repaired, reports, strict=True):
        live = np.ix_(*[~np.isnan(C.diagonal())] * 2)
        squares = np.outer(w, w)[live]
        floors = floor * np.eye(len(squares))
        close(X[live], reference(C[live], squares**0.5, lambda Y, floors=floors: [Y >> floors]))
        gradient = squares * (X - C)[live]
        close(gradient + report.duals["fixed"][live], report.cone_multiplier[live])
        assert report.distance**2 == pytest.approx((gradient * (X - C)[live]).sum())
    close(repaired[2], np.eye(N), 0)


FORMS = {
    "an array": lambda: VECTORS,
    "nested lists": VECTORS.tolist,
    "rows": lambda: VECTORS[:, None],
    "columns": lambda: VECTORS[:, :, None],
    "a frame": lambda: pd.DataFrame(VECTORS, columns=list("abc"))[list("cab")],
    "a frame without labels": lambda: pd.DataFrame(VECTORS),
    "series": lambda: [pd.Series(w, list("abc"))[::-1] for w in VECTORS],
    "dicts": lambda: [dict(zip("cba", w[::-1], strict=True)) for w in VECTORS],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"upper": 0.99}])
def test_each_form_of_vectors(form, options):
    tables = [pd.DataFrame(SMALL, list("abc"), list("abc"))] * 4
    expected = [nearest_correlation(SMALL, w) for w in VECTORS]
    close(nearest_correlation(tables, FORMS[form](), **options), expected)


def test_tables_with_their_own_universes_take_their_own_columns():
    tables = [pd.DataFrame(SMALL, list(names), list(names)) for names in ("abc", "dba")]
    weights = pd.DataFrame([[1, 2, 9, np.nan], [5, 1, 7, 3]], columns=list("abcd"))
    expected = [nearest_correlation(SMALL, w) for w in ([1, 2, 9], [3, 1, 5])]
    close(nearest_correlation(tables, weights), expected)
    ragged = nearest_correlation([SMALL, np.eye(2)], [[1, 2, 9], [1, 1]])
    close(ragged[0], expected[0])


def test_as_many_matrices_as_variables_is_ambiguous_without_labels():
    stack = np.array([SMALL] * 3)
    vectors = VECTORS[:3]
    with pytest.raises(ValueError, match="ambiguous"):
        nearest_correlation(stack, vectors)
    expected = [nearest_correlation(SMALL, w) for w in vectors]
    close(nearest_correlation(stack, vectors[:, None]), expected)
    symmetric = vectors + vectors.T
    with pytest.warns(NearestWarning, match="ambiguous.*taken for the first"):
        close(nearest_correlation(stack, symmetric)[1], reference(SMALL, symmetric))


@pytest.mark.filterwarnings("error")
def test_labels_settle_a_square_shape():
    names = list("abc")
    dates = pd.date_range("2024-01-01", periods=3)
    stack = pd.concat(dict.fromkeys(dates, pd.DataFrame(SMALL, names, names)))
    weights = VECTORS[:3] + VECTORS[:3].T
    by_date = nearest_correlation(stack, pd.DataFrame(weights, dates, names))
    close(by_date.loc[dates[1]], nearest_correlation(SMALL, weights[1]))
    by_pair = nearest_correlation(stack, pd.DataFrame(weights, names, names))
    close(by_pair.loc[dates[1]], reference(SMALL, weights))
    unlabelled = nearest_correlation([SMALL] * 3, pd.DataFrame(weights, names, names))
    close(unlabelled[1], reference(SMALL, weights))
    with pytest.raises(ValueError, match=r"only in the keys of C.*2024-01-01"):
        nearest_correlation(stack, pd.DataFrame(weights, dates.shift(1), names))


def test_a_bad_vector_fails_only_its_own_matrix():
    stack = np.array([SMALL] * 4)
    with pytest.raises(BatchError, match="not negative") as caught:
        nearest_correlation(stack, VECTORS * [[1], [-1], [1], [1]])
    assert list(caught.value.errors) == [1]
    with pytest.raises(ValueError, match="weights has 2 rows, but C has 4 matrices"):
        nearest_correlation(stack, VECTORS[:2])


def test_an_infinite_weight_on_a_stale_price_is_ignored():
    stack = np.array([indefinite(N)] * 2)
    stack[0, 1] = stack[0, :, 1] = 0.0
    with np.errstate(divide="ignore"):
        repaired = nearest_covariance(stack, 1 / stack.diagonal(0, 1, 2))
    moving = np.ix_(*[np.arange(N) != 1] * 2)
    close(repaired[0][moving], reference(stack[0][moving]))
    close(repaired[0, 1], 0)


def test_stacks_of_pairs_and_of_labels_in_another_spelling():
    pairs = {("a", "b"): 0.9, ("a", "c"): -0.7, ("b", "c"): 0.3}
    close(nearest_correlation([pairs, pd.Series(pairs)]), [reference(SMALL)] * 2)
    frame = pd.concat(dict.fromkeys("xy", pd.DataFrame(SMALL, list("abc"), [" A", "B", "C "])))
    close(nearest_correlation(frame).loc["y"], reference(SMALL))
