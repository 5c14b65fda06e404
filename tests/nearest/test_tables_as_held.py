"""Tables as people hold them give the answer of a clean one, or an error that names the cause."""

import io
import unicodedata
from collections import namedtuple
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp

from cvxnear import BatchError, NearestWarning, nearest_correlation, nearest_covariance, shrink

from support.matrices import indefinite
from support.one_call import close, reference

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::cvxnear.NearestWarning")
NAMES = ["US equity", "Bund", "Crédit", "Oil"]
ORDER = [2, 0, 3, 1]
PAIRS = list(combinations(range(4), 2))
V = np.array(
    [[1, 0.85, -0.35, 0.5], [0.85, 1, 0.4, 0.2], [-0.35, 0.4, 1, 0.07], [0.5, 0.2, 0.07, 1]]
)
W = np.array([10, 1, 2, 5.0])
H = 1.0 + np.add.outer(W, W)
C = pd.DataFrame(V, NAMES, NAMES)
TRUST = pd.Series(W, NAMES).iloc[ORDER]
PLAIN = reference(V)
WEIGHTED = reference(V, np.sqrt(np.outer(W, W)))
PAIR_WEIGHTED = reference(V, H)
HELD = reference(V, extra=lambda X: [X[0, 1] == 0.85])
BELOW = np.tri(4, k=-1, dtype=bool)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **({"index_col": 0} | options))


def understood(table, function=nearest_correlation):
    """The input as the call read it, with a unit diagonal where it had none."""
    report = function(table, full_output=True)
    values = np.array(report.input)
    np.fill_diagonal(values, np.nan_to_num(values.diagonal(), nan=1.0))
    return pd.DataFrame(values, report.labels, report.labels)


# Labels

SPELLINGS = [
    str.upper,
    lambda label: f" {label}\xa0",
    lambda label: "\ufeff" + label.replace(" ", "\u202f"),
    lambda label: unicodedata.normalize("NFD", label).lower(),
    lambda label: label.replace("O", "\uff2f"),
]


@pytest.mark.parametrize("respell", SPELLINGS)
def test_labels_that_differ_in_spelling_match(respell):
    X = nearest_correlation(C.iloc[:, ORDER].rename(columns=respell), TRUST.rename(respell))
    pd.testing.assert_frame_equal(X, pd.DataFrame(WEIGHTED, NAMES, NAMES), atol=1e-5)
    pair = respell("Bund"), respell("US equity")
    close(nearest_correlation(C, fixed=[pair]), HELD)
    close(nearest_correlation(C, lower={pair: 0.85}), HELD)
    target = (0.2 + 0.8 * np.eye(4)) * np.where(BELOW, 1, np.nan)
    target = pd.DataFrame(np.where(np.eye(4), 1, target * W / 10), NAMES, NAMES)
    other = target.iloc[ORDER, ::-1].rename(index=respell, columns=respell)
    close(shrink(C, other), shrink(V, target.to_numpy()), 0)


def test_nested_labels_that_differ_in_spelling_match():
    labels = pd.MultiIndex.from_product([["eq", "fx"], ["us", "eu"]])
    weights = pd.Series(W, labels).iloc[ORDER]
    table = pd.DataFrame(V, labels, labels)
    close(nearest_correlation(table, weights.rename(str.upper)), WEIGHTED)
    close(nearest_correlation(V, pd.Series(W, labels)), WEIGHTED)


def test_labels_that_differ_only_by_case_can_be_different_variables():
    labels = ["GBP", "GBp", "EUR", "USD"]
    table = pd.DataFrame(V, labels, labels)
    weights = pd.Series(W, ["GBP ", "GBp ", "eur", "usd"]).iloc[ORDER]
    close(nearest_correlation(table, weights), WEIGHTED)
    close(nearest_correlation({(labels[i], labels[j]): V[i, j] for i, j in PAIRS}), PLAIN)
    with pytest.raises(ValueError, match="'gbp' could be any of 'GBP', 'GBp'"):
        nearest_correlation(table, pd.Series(W, ["GBP", "gbp", "EUR", "USD"]))
    with pytest.raises(ValueError, match="'Oil' is there twice"):
        nearest_correlation(C, TRUST.to_dict() | {"OIL": 3})


def test_a_label_that_was_read_as_a_nullable_blank():
    text = C.rename(index={"Oil": "NA"}, columns={"Oil": "NA"}).iloc[:, ORDER].to_csv()
    close(nearest_correlation(read(text, dtype_backend="numpy_nullable")), PLAIN)


def test_positions_out_of_order_beside_an_array_are_announced():
    with pytest.warns(NearestWarning, match="positions out of order"):
        close(nearest_correlation(V, pd.Series(W, ORDER)), WEIGHTED)


# Pairs


def long_table(matrix, pairs, labels=NAMES):
    return pd.DataFrame([(labels[i], labels[j], matrix[i, j]) for i, j in pairs], columns=[*"abr"])


LAYOUTS = {
    "dict": lambda rows: {(a, b): r for a, b, r in rows.itertuples(index=False)},
    "nested dict": lambda rows: {
        a: part.set_index("b")["r"].to_dict() for a, part in rows.groupby("a")
    },
    "Series": lambda rows: rows.set_index(["a", "b"])["r"],
    "column": lambda rows: rows.set_index(["a", "b"]),
    "pivot": lambda rows: rows.pivot(index="a", columns="b", values="r"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(8))
def test_pairs_in_any_order_and_spelling(layout, seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed
    labels = [f"risk {k}" for k in rng.permutation(n)]
    matrix = indefinite(n, seed)
    weights = 1 + np.abs(indefinite(n, seed + 1))
    pairs = [rng.permutation(pair) for pair in rng.permutation(list(combinations(range(n), 2)))]

    def listed(values):
        rows = long_table(values, pairs, labels)
        rows["a"] = rows["a"].where(rng.random(len(rows)) < 0.7, rows["a"].str.upper())
        return LAYOUTS[layout](rows)

    report = nearest_correlation(listed(matrix), listed(weights), full_output=True)
    order = [labels.index(label.lower()) for label in report.labels]
    close(report.matrix, nearest_correlation(matrix, weights)[np.ix_(order, order)])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_pairs_of_positions(layout):
    pairs = [(j, i) for i, j in reversed(PAIRS)]
    weights = LAYOUTS[layout](long_table(H, pairs, range(4)))
    close(nearest_correlation(LAYOUTS[layout](long_table(V, pairs, range(4)))), PLAIN)
    for matrix in (V, C):
        close(nearest_correlation(matrix, weights), PAIR_WEIGHTED)
    close(nearest_correlation([V, V, V], weights)[2], PAIR_WEIGHTED)


@pytest.mark.parametrize("triangle", [BELOW, BELOW.T, BELOW | BELOW.T, np.ones((4, 4), bool)])
def test_a_stacked_triangle_keeps_its_order(triangle):
    pairs = C.where(triangle).stack().dropna()
    X = nearest_correlation(pairs)
    pd.testing.assert_frame_equal(X, pd.DataFrame(PLAIN, NAMES, NAMES), atol=1e-5)
    close(nearest_correlation(pairs.to_dict()), PLAIN)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_pair_that_is_not_listed_is_a_gap(layout):
    pairs = LAYOUTS[layout](long_table(V, [(0, 1), (1, 2), (1, 3)]))
    X = nearest_correlation(pairs, full_output=True)
    X = pd.DataFrame(np.asarray(X.matrix), X.labels, X.labels)
    assert X.loc["US equity", "Oil"] == pytest.approx(0.85 * 0.2)
    with pytest.raises(ValueError, match=r"must be given.*weights\[US equity, Crédit\]"):
        nearest_correlation(C, LAYOUTS[layout](long_table(H, [(0, 1), (1, 2), (1, 3)])))


def test_more_pairs_than_a_matrix_may_have_rows():
    matrix = 0.5 + 0.5 * np.eye(260)
    pairs = pd.DataFrame(matrix).where(np.tri(260, k=-1, dtype=bool)).stack().dropna()
    close(nearest_correlation(pairs), matrix, 1e-12)
    with pytest.raises(MemoryError, match="made dense"):
        nearest_correlation(pairs.to_frame(), max_memory_gb=1e-4)


def test_covariances_as_pairs():
    S = C * np.outer(W, W)
    close(nearest_covariance(S.where(~BELOW).stack().dropna()), nearest_covariance(S))
    with pytest.raises(ValueError, match="no variance"):
        nearest_covariance(S.where(BELOW).stack().dropna())


def test_a_triangle_without_its_diagonal_from_a_file():
    triangle = C.where(BELOW).iloc[1:, :-1]
    for table in (triangle, triangle.T, triangle.rename(columns={"Bund": "BUND"})):
        close(understood(read(table.to_csv())), V, 0)


RETURNS = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 4)), list("pqrs"), NAMES)
NOT_PAIRS = {
    "a column of means": C.where(~BELOW.T).assign(mean=0.1),
    "a column of means, no diagonal": C.where(BELOW).assign(mean=0.1),
    "a row of deviations": pd.concat([C.where(BELOW).iloc[1:, :-1], RETURNS.iloc[:1, :-1]]),
    "a misspelt label": C.where(BELOW).iloc[1:, :-1].rename(columns={"Bund": "Bond"}),
    "a misspelt label, stacked": C.rename(columns={"Bund": "Bond"}).stack(),
    "numbers that are shifted": pd.DataFrame(C.where(~BELOW).to_numpy(), columns=range(1, 5)),
    "a total": read(long_table(V, PAIRS).to_csv(index=False) + "Total,,0.9", index_col=[0, 1]),
    "observations": RETURNS.rename_axis(index="day", columns="asset"),
    "observations, stacked": RETURNS.stack(),
}


@pytest.mark.parametrize("case", NOT_PAIRS)
def test_other_labels_do_not_become_variables(case):
    with pytest.raises(ValueError, match="labels of the columns"):
        nearest_correlation(NOT_PAIRS[case])


def test_pairs_from_a_file_with_a_trailing_separator():
    text = long_table(V, PAIRS).to_csv(index=False).replace("\n", ",\n")
    close(nearest_correlation(read(text, index_col=[0, 1])), PLAIN)


def test_a_pair_with_two_values_is_an_error():
    pairs = LAYOUTS["Series"](long_table(V, PAIRS))
    close(nearest_correlation(pd.concat([pairs, pairs[:1]])), PLAIN)
    with pytest.raises(ValueError, match=r"C\[US equity, Bund\] is listed twice, as 0.85 and"):
        nearest_correlation(pd.concat([pairs, pairs[:1] / 2]))
    with pytest.raises(ValueError, match="not symmetric"):
        nearest_correlation(pd.concat([pairs, pairs[:1].swaplevel() / 2]))


@pytest.mark.parametrize(
    ("labels", "fixed"),
    [
        (None, [(0, 1)]),
        (None, [[1, 0]]),
        (None, ((0, 1), (1, 0))),
        (None, np.argwhere(V == 0.85)),
        (NAMES, [(0, 1)]),
        (NAMES, tuple(NAMES[:2])),
        (NAMES, np.array([NAMES[:2]])),
        (NAMES, pd.MultiIndex.from_tuples([tuple(NAMES[:2])])),
        (["11", "21", "22", "23"], [("11", "21")]),
        (["11", "21", "22", "23"], [(11, 21)]),
        ([0.25, 0.5, 1, 2], [(0.5, 0.25)]),
        ([3, 2, 1, 0], [(3, 2)]),
    ],
)
def test_fixed_pairs_of_labels_or_positions(labels, fixed):
    table = V if labels is None else pd.DataFrame(V, labels, labels)
    close(nearest_correlation(table, fixed=fixed), HELD)
    close(nearest_correlation([table, table], fixed=fixed)[1], HELD)


@pytest.mark.parametrize(
    ("table", "fixed", "cause"),
    [
        (pd.DataFrame(V, range(1, 5), range(1, 5)), [(0, 1)], "only in fixed: 0"),
        (V, [(0, 4)], "only in fixed: 4"),
        (V, np.ones((4, 2), int), "4 × 4"),
        (V, ([0, 2], [1, 3]), "4 × 4"),
    ],
)
def test_fixed_pairs_that_could_mean_something_else(table, fixed, cause):
    with pytest.raises(ValueError, match=cause):
        nearest_correlation(table, fixed=fixed)


def test_a_mask_of_order_two_is_no_list_of_pairs():
    S = [[1, 2], [2, 1]]
    close(nearest_covariance(S, fixed=[(1, 0), (0, 1)], keep_variances=False), np.ones((2, 2)))


# Cells and files


@pytest.mark.parametrize(
    "write",
    [
        "{:.0%}".format,
        lambda x: f" {100 * x:.1f}\u202f%".replace(".", ","),
        lambda x: f"{x:.0%}".replace("-", "\u2212").replace("%", "\uff05"),
        lambda x: f"{x}".replace("-", "\u2013 "),
        lambda x: f"{x}\u200b".replace(".", "\xb7"),
    ],
)
def test_cells_that_can_mean_only_one_number(write):
    close(understood(read(C.map(write).to_csv())), V, 0)
    close(nearest_correlation(C, upper=write(0.6)), nearest_correlation(V, upper=0.6))


def test_dashes_are_blanks_only_where_they_cannot_be_zeros():
    close(understood(C.astype(object).where(BELOW, "—")), V, 0)
    with pytest.raises(ValueError, match="a dash can mean zero or unknown"):
        nearest_correlation(C.astype(object).where(V != 0.07, "-"))


def rows_ending_in(separator, text):
    header, body = text.split("\n", 1)
    return f"{header}\n" + body.replace("\n", f"{separator}\n")


BARE = C.to_csv(header=False, index=False)
NAMED = C.rename_axis("asset")
FILES = {
    "no header": read(BARE.replace("\n", ",\n"), header=None, index_col=None),
    "a leading separator": read("," + BARE.replace("\n", "\n,")[:-1], header=None, index_col=None),
    "an empty row": read(BARE.replace("\n", "\n,,,\n", 1), header=None, index_col=None),
    "only a header": read(C.to_csv(index=False).replace("\n", ",\n") + ",,,,\n", index_col=None),
    "only the rows": read(rows_ending_in(",", C.iloc[:, ORDER].to_csv())),
    "only the rows of a triangle": read(rows_ending_in(",", NAMED.where(~BELOW.T).to_csv())),
}


@pytest.mark.parametrize("case", FILES)
def test_stray_separators(case):
    X = nearest_correlation(FILES[case])
    close(X, PLAIN)
    assert list(X.columns) in (NAMES, list(range(4)))


@pytest.mark.parametrize(
    "text", [rows_ending_in(",", TRUST.to_csv()), TRUST.to_csv().replace("\n", ",\n")]
)
def test_stray_separators_after_weights(text):
    close(nearest_correlation(C, read(text)), WEIGHTED)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ([1, 2, 3, 4], NAMES),
        (["[1,]", "[2,]", "[3,]", "[4,]"], NAMES),
        (NAMES, ["V1", "V2", "V3", "V4"]),
        (NAMES, ["(1)", "(2)", "(3)", "(4)"]),
    ],
)
def test_numbered_lines_take_the_labels_of_the_other_axis(rows, columns):
    table = read(pd.DataFrame(V, rows, columns).to_csv())
    X = nearest_correlation(table, TRUST)
    close(X, WEIGHTED)
    assert X.index.equals(table.index) and X.columns.equals(table.columns)
    close(nearest_correlation(C, pd.DataFrame(H, rows, columns)), PAIR_WEIGHTED)


def test_weights_that_are_numbered_as_the_rows_are():
    table = pd.DataFrame(V, [1, 2, 3, 4], NAMES)
    close(nearest_correlation(table, pd.DataFrame({"x": W}, table.index)), WEIGHTED)


def test_infinite_weights_on_entries_that_cannot_move():
    close(nearest_correlation(V, np.where(np.eye(4), np.inf, H)), PAIR_WEIGHTED)
    weights = np.where(V >= 0.85, np.inf, 1)
    close(nearest_correlation(V, weights, fixed=[(0, 1)]), HELD)
    with pytest.raises(ValueError, match="use fixed"):
        nearest_correlation(V, weights)
    with pytest.raises(ValueError, match=r"weights\[0, 0\]"):
        nearest_covariance(V, np.where(np.eye(4), np.inf, H), keep_variances=False)


def test_inverse_variances_beside_a_variance_of_zero():
    scale = np.outer(*[np.r_[W, 0]] * 2)
    S = np.pad(V, (0, 1)) * scale
    with np.errstate(divide="ignore"):
        for weights in (1 / S.diagonal(), 1 / scale):
            close(nearest_covariance(S, weights), np.pad(PLAIN, (0, 1)) * scale, 1e-3)


# Codes for missing data


@pytest.mark.parametrize("code", [-999, 9, -99, 99.9, -9999.99, 888, -32768, 1e20, 9.96921e36])
@pytest.mark.parametrize("cells", [V == 0.07, BELOW, (V < 0.85), np.arange(4) == 3])
def test_a_code_for_missing_data_is_an_error(code, cells):
    table = np.where(cells, code, V).astype(np.float32)
    with pytest.raises(ValueError, match=r"C\[\d, \d\] is .* code for missing data"):
        nearest_correlation(table)


def test_a_code_is_an_error_through_every_door():
    table = C.where(V != 0.07, -999)
    for function in (nearest_correlation, nearest_covariance, shrink):
        with pytest.raises(ValueError, match=r"\[Crédit, Oil\] is -999, .* code"):
            function(table)
    with pytest.raises(BatchError, match=r"matrix 1: .* code"):
        nearest_correlation(np.array([V, table]))
    for S in (np.where(V == 0.07, -999, V * np.outer(W, W)), np.diag([1, -999, 2])):
        with pytest.raises(ValueError, match="code for missing data"):
            nearest_covariance(S)


def test_what_only_looks_like_a_code():
    S = np.array([[1e4, -999], [-999, 999]])
    close(nearest_covariance(S), S)
    with pytest.raises(ValueError, match="percentages"):
        nearest_correlation(np.where(V == 0.85, 99, 100 * V))
    weights = 1.0 * (V != 0.07)
    report = nearest_correlation(np.where(weights, V, -999), weights, full_output=True)
    close(weights * report.matrix, weights * reference(V, weights), 1e-3)


# Containers


@pytest.mark.parametrize("kind", [sp.dok_array, sp.dok_matrix])
def test_the_dok_format_is_no_dict(kind):
    sparse = np.where(V == 0.07, 0, V)
    X = nearest_correlation(kind(sparse), kind(H), fixed=kind(V == 0.85))
    close(X, reference(sparse, H, lambda X: [X[0, 1] == 0.85]))


def arrow_table(frame):
    return pytest.importorskip("pyarrow").Table.from_pandas(frame)


def xarray_with_plain_coordinates(frame):
    coordinates = {"row": ("i", frame.index.tolist()), "column": ("j", frame.columns.tolist())}
    return pytest.importorskip("xarray").DataArray(frame.to_numpy(), coordinates, ("i", "j"))


class OtherFrame:
    """A table of a library that follows pandas, as Modin and cuDF do."""

    def __init__(self, frame):
        self.frame = frame
        self.index = frame.index
        self.columns = frame.columns

    def __getitem__(self, heading):
        return self.frame[heading]


@pytest.mark.parametrize(
    "convert",
    [
        arrow_table,
        lambda frame: arrow_table(frame.reset_index()).to_batches()[0],
        xarray_with_plain_coordinates,
        OtherFrame,
        pd.DataFrame.to_records,
        lambda frame: frame.reset_index().to_dict("list"),
        lambda frame: frame.reset_index().to_dict("records"),
        lambda frame: [row for _, row in frame.iterrows()],
    ],
)
def test_labels_are_followed_in_any_container(convert):
    report = nearest_correlation(convert(C.iloc[:, ORDER]), TRUST, full_output=True)
    close(report.matrix, WEIGHTED)
    assert list(report.labels) == NAMES
    close(nearest_correlation(C, convert(TRUST.to_frame("weight"))), WEIGHTED)
    weights = pd.DataFrame(H, NAMES, NAMES).iloc[ORDER, ::-1]
    close(nearest_correlation(C, convert(weights)), PAIR_WEIGHTED)
    with pytest.raises(ValueError, match="only in weights: 'Gas'"):
        nearest_correlation(C, convert(weights.rename(columns={"Oil": "Gas"})))


def test_weights_in_a_named_tuple():
    weights = namedtuple("Weights", "c a d b")(*W[ORDER])
    close(nearest_correlation(pd.DataFrame(V, [*"abcd"], [*"abcd"]), weights), WEIGHTED)


def test_labels_that_cannot_be_read_are_not_dropped():
    class Opaque:
        column_names = NAMES

        def __array__(self, dtype=None, copy=None):
            return V

    with pytest.raises(ValueError, match="convert it to a pandas DataFrame"):
        nearest_correlation(Opaque())


# Advice


@pytest.mark.parametrize(
    ("cell", "advice"),
    [
        (".62**", "remove the stars"),
        ("\u2212.31 †", "remove the stars"),
        ("0.62 (0.04)", "keep only the number"),
        ("(.87)", "reliability"),
    ],
)
def test_a_cell_with_a_known_value_is_not_to_be_blanked(cell, advice):
    with pytest.raises(ValueError, match=advice) as caught:
        nearest_correlation([[1, None], [cell, 1]])
    assert "blank" not in str(caught.value)


def test_the_advice_on_stars_works():
    table = C.map("{}**".format).where(BELOW)
    close(understood(table.replace("[*†‡]", "", regex=True)), V, 0)


ITEMS = [f"{k}. {name}" for k, name in enumerate(NAMES, 1)]
JOURNAL = pd.DataFrame(C.where(BELOW).to_numpy(), ITEMS, [*"1234"])


@pytest.mark.parametrize(
    "table",
    [
        JOURNAL.iloc[:, :-1],
        JOURNAL.iloc[1:, :-1],
        JOURNAL.assign(M=W, SD=W),
        C.where(~BELOW.T).iloc[:, :-1],
    ],
)
def test_a_journals_triangle_is_not_called_observations(table):
    with pytest.raises(ValueError, match="triangle as journals print it"):
        nearest_correlation(read(table.to_csv()))


def test_two_samples_in_two_triangles_are_not_called_an_edit():
    with pytest.raises(ValueError, match="two samples"):
        nearest_correlation([[1, 0.2, 0.3], [0.5, 1, 0.4], [0.6, 0.7, 1]])


def test_standard_errors_on_the_diagonal():
    table = np.where(np.eye(4), [12, 0.02, 0.01, 0.03], V)
    report = nearest_correlation(table, full_output=True)
    close(report.matrix, PLAIN)
    (warning,) = report.warnings
    assert "standard errors" in warning and "nearest_covariance" not in warning
    assert "use nearest_correlation" in nearest_covariance(table, full_output=True).warnings[0]
