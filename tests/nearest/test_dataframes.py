"""Labels: DataFrames in and out, alignment, and stacks of them."""

import numpy as np
import pytest

from cvxnear import BatchError, NearestError, NearestWarning, nearest_correlation

from support.matrices import indefinite
from support.one_call import H, N, W, close, pair, reference

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::cvxnear.NearestWarning")
LABELS = pd.Index(list("abcdef"), name="asset")
NESTED = pd.MultiIndex.from_product([["eq", "fx"], [1, 2, 3]], names=["class", "number"])
ORDER = [3, 0, 5, 1, 4, 2]


def frame(values, labels=LABELS):
    return pd.DataFrame(values, labels, labels)


def returns(rows=12):
    values = np.random.default_rng(0).normal(size=(rows, 4))
    return pd.DataFrame(values, pd.date_range("2024-01-01", periods=rows), list("wxyz"))


@pytest.mark.parametrize("labels", [LABELS, NESTED, pd.RangeIndex(N)])
def test_everything_aligns_by_label(labels):
    C = indefinite(N)
    X = nearest_correlation(
        frame(C, labels).iloc[:, ORDER],
        weights=frame(H, labels).iloc[ORDER, ::-1],
        fixed=frame(pair(0, 3, True, False), labels).iloc[::-1, ORDER],
        lower=pd.DataFrame([[0.5]], labels[[2]], labels[[0]]),
    )
    expected = reference(C, H, lambda X: [X[0, 3] == C[0, 3], X[0, 2] >= 0.5])
    pd.testing.assert_frame_equal(X, frame(expected, labels), atol=1e-5, rtol=0)


def test_series_weights():
    X = nearest_correlation(frame(indefinite(N)), pd.Series(W, LABELS).iloc[ORDER])
    close(X, reference(indefinite(N), np.sqrt(np.outer(W, W))))


def test_a_table_with_only_column_names():
    X = nearest_correlation(pd.DataFrame(indefinite(N), columns=LABELS), pd.Series(W, LABELS)[::-1])
    assert X.columns.equals(LABELS)
    close(X, reference(indefinite(N), np.sqrt(np.outer(W, W))))


@pytest.mark.parametrize("dtype", ["Float64", "Float32", object, pd.SparseDtype(float)])
def test_dtypes_with_a_blank_triangle(dtype):
    C = frame(np.where(np.tri(N), indefinite(N), np.nan)).astype(dtype)
    close(nearest_correlation(C), reference(indefinite(N)))


def test_a_nullable_mask():
    C, fixed = indefinite(N), frame(pair(0, 3, True, None)).astype("boolean")
    close(nearest_correlation(frame(C), fixed=fixed).loc["d", "a"], C[0, 3], 1e-6)


def test_a_constant_column_is_uncorrelated():
    data = returns().assign(x=1.0)
    with pytest.warns(NearestWarning, match="missing for x"):
        X = nearest_correlation(data.corr())
    close(X["x"], [0, 1, 0, 0], 1e-12)
    close(X.drop(index="x", columns="x"), np.corrcoef(data.drop(columns="x").T), 1e-12)


def test_conflicts_are_named_by_label():
    lower = pd.DataFrame({"b": {"a": 0.9, "c": 0.9}})
    with pytest.raises(NearestError, match="a/b >= 0.9 and b/c >= 0.9 force a/c") as caught:
        nearest_correlation(
            frame(indefinite(N)), lower=lower, upper=pd.DataFrame({"a": {"c": -0.9}})
        )
    report = caught.value.report
    assert report.status == "infeasible" and report.matrix is None
    assert report.duals["lower"].loc["a", "b"] > 0


def test_labels_are_escaped_in_html():
    C = frame([[1, None], [None, 1]], ["<b>", "$"])
    report = nearest_correlation(C, full_output=True)
    assert "<b>" in str(report)
    assert "<b>" not in report._repr_html_() and "&lt;b&gt;" in report._repr_html_()


@pytest.mark.parametrize(
    ("C", "arguments", "message"),
    [
        (frame(indefinite(N), list("abcdea")), {}, "duplicate labels.*'a'"),
        (frame(indefinite(N)).rename(columns={"f": "g"}), {}, "columns of C: 'g'.*rows: 'f'"),
        (frame(indefinite(N)), {"weights": pd.Series(W, LABELS)[1:]}, "only in the matrix: 'a'"),
        (frame(indefinite(N)), {"lower": pd.DataFrame({"a": {"z": 0}})}, "only in lower: 'z'"),
        (frame([[1, "?"], [0, 1]], ["p", "q"]), {}, r"C\[p, q\] is the text"),
        (frame(indefinite(N)).reset_index(), {}, "'asset' holds the labels"),
        (frame([[1, 0.2], [0.7, 1]], ["p", "q"]), {}, r"C\[p, q\] is 0.2"),
        (returns().rolling(3).corr().iloc[1:], {}, "rows dropped"),
    ],
)
def test_messages_use_labels(C, arguments, message):
    with pytest.raises(ValueError, match=message):
        nearest_correlation(C, **arguments)


def test_rolling_windows_keep_their_shape():
    windows = returns().rolling(9).corr()[list("zwyx")]
    with pytest.warns(NearestWarning, match="2024-01-01.*left blank"):
        X = nearest_correlation(windows, upper=0.1)
    assert X.index.equals(windows.index) and X.columns.equals(windows.columns)
    assert X.iloc[: 8 * 4].isna().all(axis=None)
    for day in returns().index[8:]:
        C, off = windows.loc[day][list("wxyz")].to_numpy(), ~np.eye(4, dtype=bool)
        close(X.loc[day][list("wxyz")], reference(C, extra=lambda X, off=off: [X[off] <= 0.1]))


def test_a_list_of_frames_with_their_own_order():
    first = frame(indefinite(N))
    stack = [first, first.iloc[ORDER, ORDER], first.rename(columns={"a": "?"})]
    with pytest.raises(BatchError, match="matrix 2: ValueError: the labels") as caught:
        nearest_correlation(stack, pd.Series(W, LABELS))
    *solved, failed = caught.value.results
    assert failed is None and solved[1].index.equals(LABELS[ORDER])
    for X in solved:
        close(X.loc[LABELS, LABELS], reference(indefinite(N), np.sqrt(np.outer(W, W))))
