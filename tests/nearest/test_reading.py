"""Tables as files, spreadsheets and other libraries give them."""

import datetime
import io

import numpy as np
import pytest

from cvxnear import NearestWarning, nearest_correlation, nearest_covariance, shrink

from support.matrices import indefinite
from support.one_call import close, reference

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::cvxnear.NearestWarning")
NAMES, ORDER = ["US equity", "Bund", "Gold", "Oil"], [2, 0, 3, 1]
V = np.array([[1, 0.85, -0.35, 0.5], [0.85, 1, 0.4, 0.2], [-0.35, 0.4, 1, 0.3], [0.5, 0.2, 0.3, 1]])
C, W = pd.DataFrame(V, NAMES, NAMES), np.array([10, 1, 2, 5.0])
CSV, TRUST = C.to_csv(), pd.Series(W, NAMES).iloc[ORDER]
PLAIN, WEIGHTED = reference(V), reference(V, np.sqrt(np.outer(W, W)))
VIEWED = reference(V, extra=lambda X: [X[2, 3] >= 0.6])


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **({"index_col": 0} | options))


def edited(value, cells=(("Gold", "Oil"), ("Oil", "Gold"))):
    table = C.copy()
    for cell in cells:
        table.loc[cell] = value
    return table


@pytest.mark.parametrize(
    "labels",
    [
        [10107, 14593, 2**60 + 1, 2**60],
        [3, 0, 2, 1],
        [0.25, 0.5, 1.0, 2.0],
        ["0005", "0700", "0941", "1299"],
        ["NA", "EU", "APAC", "MEA"],
        ["NA", "1", "2", "3"],
    ],
)
@pytest.mark.parametrize("tail", ["", ",,,,\n"])
def test_labels_that_a_csv_file_changes(labels, tail):
    if tail and 2**60 in labels:  # the empty row makes floats of them, which cannot tell them apart
        labels = [1, 2, 3, 4]
    table = pd.DataFrame(V, labels, labels).iloc[:, ORDER]
    weights = read(pd.Series(W, labels).iloc[ORDER].to_csv() + tail[3:])
    close(nearest_correlation(read(table.to_csv() + tail), weights), WEIGHTED)
    close(nearest_correlation(table, weights), WEIGHTED)
    close(nearest_correlation(read(table.to_csv()), lower={tuple(labels[2:]): 0.6}), VIEWED)


def test_dates_as_labels():
    days = [datetime.date(2030, month, 1) for month in (3, 6, 9, 12)]
    close(nearest_correlation(read(pd.DataFrame(V, days, days).to_csv(), parse_dates=True)), PLAIN)


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace("\n", ",\n"),
        CSV.replace("\n", ", ,\n") + ",,,,,,\n , , , , , ,\n",
        CSV.replace("-", "\u2212"),
        CSV.replace("0.85", "\xa00.85 "),
        C.where(np.tri(4, dtype=bool)).to_csv(na_rep=" "),
    ],
)
def test_files_that_are_read_as_they_are(text):
    expected = pd.DataFrame(PLAIN, NAMES, NAMES)
    pd.testing.assert_frame_equal(nearest_correlation(read(text)), expected, atol=1e-5)
    close(nearest_correlation(C, read(text).map(lambda cell: cell and 1.0).iloc[:4, :4]), PLAIN)


def test_a_workbook_with_numbers_held_as_text(tmp_path):
    pytest.importorskip("openpyxl")
    table = C.astype(str).where(np.tri(4, dtype=bool), " ")
    table.rename(index={"Gold": "NA"}, columns={"Gold": "NA"}).to_excel(tmp_path / "C.xlsx")
    close(nearest_correlation(pd.read_excel(tmp_path / "C.xlsx", index_col=0, dtype=str)), PLAIN)


BAD_FILES = {
    r"\[Oil, Gold\] is the text '#DIV/0!'": read(CSV.replace("0.3,1.0", "#DIV/0!,1.0")),
    "minus sign": read(CSV.replace("-0.35", "(0.35)")),
    "index_col=0": read(CSV, index_col=None),
    "use set_index": read(pd.DataFrame(V, range(1, 5), range(1, 5)).to_csv(), index_col=None),
    "semicolons.*sep=';'": read(C.to_csv(sep=";")),
    "tabs": read(C.to_csv(sep="\t")),
    'decimal=","': read(C.to_csv(sep=";", decimal=","), sep=";"),
    "Drop 'Total'": read(CSV + "Total,1,2,3,4\n"),
    "skiprows": read("Correlations,,,,\n" + CSV),
    "differ only by accents": C.rename(index={"Gold": "Göld"}),
    "'US.equity' and 'US equity' .* punctuation": C.rename(columns={"US equity": "US.equity"}),
    "read it first": "correlations.csv",
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_the_matrix_and_what_goes_with_it_get_the_same_errors(cause):
    table = BAD_FILES[cause]
    with pytest.raises(ValueError, match=cause):
        nearest_correlation(table)
    for name in ("weights", "fixed", "lower"):
        with pytest.raises(ValueError, match=cause):
            nearest_correlation(C, **{name: table})


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (C.drop(columns="Oil"), "only in its rows: 'Oil'"),
        (edited(0.7, [("Oil", "Gold")]), r"C\[Oil, Gold\] is 0.7. .* set its mirror image too"),
        (pd.DataFrame(np.eye(9, 4) + 1, columns=NAMES).expanding().cov().swaplevel(), "swaplevel"),
    ],
)
def test_other_errors_name_their_cause(table, cause):
    with pytest.raises(ValueError, match=cause):
        nearest_correlation(table)


@pytest.mark.parametrize(
    ("table", "arguments", "warning"),
    [
        (edited(20), {}, r"C\[Gold, Oil\] is 20"),
        (np.array([V, edited(2)]), {}, r"matrix 1: C\[2, 3\] is 2"),
        (C, {"upper": np.triu(np.full((4, 4), 0.8))}, "triangle of upper is all zeros"),
        (C, {"upper": 80}, "upper is 80.*percent"),
        (C, {"lower": {("Oil", "Gold"): -30}}, r"lower\[Gold, Oil\] is -30.*percent"),
        (C, {"fixed": {("Oil", "Gold"): 0.0}}, r"leaves it free: fixed\[Gold, Oil\]"),
    ],
)
def test_what_may_be_a_mistake_is_announced(table, arguments, warning):
    with pytest.warns(NearestWarning, match=warning):
        nearest_correlation(table, **arguments)


def test_impossible_covariances_and_totals_are_announced():
    with pytest.warns(NearestWarning, match=r"S\[Gold, Oil\] is -35"):
        nearest_covariance(edited(-35))
    table = C.assign(Total=C.sum())
    table.loc["Total"] = table.sum()
    with pytest.warns(NearestWarning, match="'Total' in S only sums up"):
        nearest_covariance(table)


@pytest.mark.parametrize(
    "fixed",
    [{("Oil", "Gold"): False}, np.where(np.tri(4), 0, np.nan), read(",Oil\nGold,FALSE\nBund, ")],
)
def test_masks_that_mean_what_they_say_are_quiet(fixed):
    close(nearest_correlation(C, fixed=fixed), PLAIN)


def test_dicts():
    close(nearest_correlation(C, TRUST.to_dict()), WEIGHTED)
    close(nearest_correlation(V, dict(zip(ORDER, W[ORDER], strict=True))), WEIGHTED)
    close(nearest_correlation(C.iloc[:, ORDER].to_dict()), PLAIN)
    pairs = {("Oil", "Gold"): 0.6}
    for view in (pairs, {"Gold": {"Oil": 0.6}}, pd.Series(pairs)):
        close(nearest_correlation(C, lower=view), VIEWED)
    close(nearest_correlation(C, lower={}), PLAIN)
    with pytest.raises(ValueError, match="only in weights: 'Gold'"):
        nearest_correlation(V, TRUST.to_dict())


def test_polars_labels_are_followed_and_the_answer_is_an_array():
    pl = pytest.importorskip("polars")
    table, shuffled = pl.DataFrame(V, NAMES, orient="row"), C.iloc[:, ORDER].to_csv().encode()
    for matrix in (table, pl.read_csv(shuffled)):
        X = nearest_correlation(matrix, TRUST)
        assert type(X) is np.ndarray
        close(X, WEIGHTED)
    close(nearest_correlation([table, table], pd.Series(W))[1], WEIGHTED)
    close(
        nearest_correlation(C, pl.DataFrame({"name": TRUST.index.tolist(), "w": W[ORDER]})),
        WEIGHTED,
    )
    H = np.sqrt(np.outer(W, W))[ORDER][:, ORDER]
    close(nearest_correlation(C, pl.DataFrame(H, TRUST.index.tolist())), WEIGHTED)
    close(nearest_correlation(C, lower=pl.DataFrame({"": ["Gold"], "Oil": [0.6]})), VIEWED)
    close(nearest_correlation(pl.DataFrame(V), pl.Series(W)), WEIGHTED)


def test_polars_labels_that_do_not_match_are_an_error():
    pl = pytest.importorskip("polars")
    table = pl.DataFrame(V, NAMES, orient="row")
    with pytest.raises(ValueError, match="labels of weights do not match"):
        nearest_correlation(table, pd.Series(W, list("abcd")))
    with pytest.raises(ValueError, match="only in upper: 'Gilt'"):
        nearest_correlation(C, upper=table.rename({"Gold": "Gilt"}))
    misspelt = pl.read_csv(C.iloc[:, ORDER].rename(columns={"Oil": "Gas"}).to_csv().encode())
    with pytest.raises(ValueError, match="only in the columns of C: 'Gas'"):
        nearest_correlation(misspelt)
    close(nearest_correlation(table, pd.Series(W, list("abcd")).to_numpy()), WEIGHTED)


def test_xarray_labels_that_do_not_match_are_an_error():
    xr = pytest.importorskip("xarray")
    with pytest.raises(ValueError, match="only in the columns of C: 'Gas'"):
        nearest_correlation(xr.DataArray(C.iloc[:, ORDER].rename(columns={"Oil": "Gas"})))
    with pytest.raises(ValueError, match="only in weights: 'Gas'"):
        nearest_correlation(xr.DataArray(C), xr.DataArray(TRUST.rename({"Oil": "Gas"})))
    stack = xr.DataArray([V, V], {"day": [1, 2], "row": NAMES, "column": NAMES})
    with pytest.raises(ValueError, match="keys of upper do not match"):
        nearest_correlation(stack, upper=stack.assign_coords(day=[2, 1]))
    close(nearest_correlation(stack, weights=1 + 0 * stack)[1], PLAIN)


def test_xarray_labels_are_followed_and_the_answer_is_an_array():
    xr = pytest.importorskip("xarray")
    table, weights = xr.DataArray(C.iloc[:, ORDER]), xr.DataArray(TRUST)
    stack = nearest_correlation(xr.concat([table, table], "day"), weights)
    for X in (nearest_correlation(table, weights), stack[1]):
        assert type(X) is np.ndarray
        close(X, WEIGHTED)
    close(shrink(C, target=0 * table + (table == 1)), shrink(C))
    close(nearest_correlation(C, lower=xr.DataArray([[0.6]], [["Oil"], ["Gold"]])), VIEWED)
    assert "Gold" in str(nearest_correlation(table, full_output=True))


def test_asymmetry_is_averaged_only_if_it_is_rounding():
    x = np.sort(np.random.default_rng(0).random(150))
    K, seen = np.exp(-(np.subtract.outer(x, x) ** 2) / 0.08), slice(None, None, 6)
    posterior = K - K[:, seen] @ np.linalg.solve(K[seen, seen] + 1e-12 * np.eye(25), K[seen])
    np.linalg.cholesky(nearest_covariance(posterior, keep_variances=False, min_eig=1e-10))
    deviations = np.geomspace(1e-4, 1, 8)
    S = deviations[:, None] * indefinite(8) * deviations
    S[0, 1] *= 1.5
    with pytest.raises(ValueError, match=r"S\[0, 1\].*mirror"):
        nearest_covariance(S)


@pytest.mark.parametrize("labels", [NAMES[:3], [NAMES[k] for k in ORDER]], ids=["some", "shuffled"])
def test_a_triangle_of_zeros_is_announced_whatever_its_labels(labels):
    upper = pd.DataFrame(np.triu(np.full((len(labels),) * 2, 0.8), 1), labels, labels)
    with pytest.warns(NearestWarning, match=r"triangle .* upper\[US equity, Bund\]"):
        assert nearest_correlation(C, upper=upper).loc["US equity", "Bund"] == 0


def test_a_bound_of_zero_with_a_blank_mirror_image_is_no_triangle():
    assert nearest_correlation([[1, 0.5], [0.5, 1]], upper={(0, 1): 0})[0, 1] == 0


def test_a_one_sided_edit_of_a_bound_is_announced_if_it_is_lost():
    upper = pd.DataFrame(0.25, NAMES, NAMES)
    upper.loc["Gold", "Oil"] = 0
    assert nearest_correlation(C, upper=upper).loc["Oil", "Gold"] == 0
    upper.loc["Gold", "Oil"] = 0.9
    with pytest.warns(NearestWarning, match=r"upper\[Gold, Oil\] is 0.9, but .* mirror image"):
        assert nearest_correlation(C, upper=upper).loc["Oil", "Gold"] == 0.25


def test_a_one_sided_edit_of_a_weight_is_announced():
    weights = pd.DataFrame(1.0, NAMES, NAMES)
    weights.loc["US equity", "Bund"] = 0
    with pytest.warns(NearestWarning, match=r"weights\[US equity, Bund\] is 0, but .* mirror"):
        close(nearest_correlation(C, weights), reference(V, weights.to_numpy()))


@pytest.mark.parametrize("cell", [(0, 1), (3, 3)], ids=["covariance", "variance"])
def test_an_impossible_cell_among_variances_of_any_size(cell):
    deviations = np.array([1e-4, 0.01, 3e3, 5])
    S = V * np.outer(deviations, deviations)
    S[cell] = S[cell[::-1]] = -350
    with pytest.warns(NearestWarning, match=rf"S\[{cell[0]}, {cell[1]}\] is -350"):
        nearest_covariance(S, keep_variances=False)


@pytest.mark.parametrize("heading", ["weight", ""])
def test_a_column_of_weights_whose_labels_hold_commas(heading):
    labels = [f"{name}, Inc." for name in NAMES]
    weights = read(pd.Series(W, labels, name=heading).iloc[ORDER].to_csv())
    close(nearest_correlation(pd.DataFrame(V, labels, labels), weights), WEIGHTED)


@pytest.mark.parametrize("container", [list, set])
def test_fixed_as_pairs_of_labels(container):
    X = nearest_correlation(C, fixed=container([("Bund", "US equity")]))
    close(X, reference(V, extra=lambda X: [X[0, 1] == 0.85]))


def test_a_dict_of_columns():
    close(nearest_correlation(C.to_dict("list"), TRUST), WEIGHTED)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (read(C.to_csv(index=False)), "drop index_col"),
        (read(C.to_csv(header=False)), "header=None"),
        (read("".join(f",{line}" for line in CSV.splitlines(True))), "first column is empty"),
        (pd.concat({"today": C.stack()}), "unstack"),
        (C.stack().reset_index(), "pivot"),
        (C.stack().reset_index().to_numpy(), "make a dict of it"),
        ({"base": C, "stress": C}, "dict of tables"),
    ],
)
def test_other_layouts_name_their_cause(table, cause):
    with pytest.raises(ValueError, match=cause):
        nearest_correlation(table)
