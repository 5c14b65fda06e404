"""The table of what moved: its causes, and its prices against finite differences."""

import pickle

import numpy as np
import pandas as pd
import pytest

from cvxnear import NearestError, nearest_correlation, nearest_covariance, shrink

from support.matrices import SMALL, indefinite, valid
from support.one_call import H, N, W, close, pair

NAMES = list("fedcba")
DEVIATIONS = np.array([0.02, 0.5, 0.1, 3.0, 1.0, 0.3])
STEP = 1e-4  # of a central difference, as a correlation
CASES = {
    "plain": {},
    "a vector of weights": {"weights": W},
    "a matrix of weights": {"weights": H + H.T},
    "kendall": {"kind": "kendall", "weights": W},
    "spearman": {"kind": "spearman"},
    "a floor": {"min_eig": 0.05},
    "a condition": {"max_condition": 50},
    "interior": {"solver": "INTERIOR"},
    "covariances": {"keep_variances": True},
    "free variances": {"keep_variances": False, "weights": DEVIATIONS**-2},
}


def labelled(matrix):
    return pd.DataFrame(matrix, NAMES, NAMES)


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
def test_prices_are_the_slopes_of_the_distance(options):
    is_covariance = "keep_variances" in options
    repair = nearest_covariance if is_covariance else nearest_correlation
    units = np.outer(DEVIATIONS, DEVIATIONS) if is_covariance else np.ones((N, N))
    C = indefinite(N)
    C[[0, 1, 2, 3, 4, 5], [1, 0, 3, 2, 5, 4]] = 0.8, 0.8, 0.1, 0.1, 0.2, 0.2

    def solve(held=None, lower=0.7, upper=-0.6):
        lower = pair(2, 3, lower, np.nan)
        upper = pair(4, 5, upper, np.nan)
        lower[0, 1] = upper[0, 1] = held
        limits = {"lower": lower * units, "upper": upper * units}
        fixed = pair(0, 1, held is None, False)
        return repair(C * units, fixed=fixed, **limits, **options, eps=1e-9, full_output=True)

    def slope(name, value, entry):
        above, below = (solve(**{name: value + step}).distance for step in (STEP, -STEP))
        return abs(above - below) / (2 * STEP * units[entry])

    table = solve().changes()
    limits = {"fixed": ("held", 0.8, (0, 1)), "lower": ("lower", 0.7, (2, 3))}
    limits["upper"] = "upper", -0.6, (4, 5)
    for cause, (name, value, entry) in limits.items():
        row = table.loc[entry]
        assert row["cause"] == cause
        assert row["before"] == (C * units)[entry]
        assert row["after"] == pytest.approx(value * units[entry], rel=1e-6)
        assert row["price"] == pytest.approx(slope(name, value, entry), rel=1e-3)
    assert (table["price"] > 0).sum() == 3


def test_a_variance_has_a_row_if_it_moves_and_a_price_if_it_is_bounded():
    def solve(cap):
        upper = np.diag([cap, np.nan, np.nan]) + np.where(np.eye(3), 0, np.nan)
        return nearest_covariance(SMALL, upper=upper, keep_variances=False, full_output=True)

    table = solve(0.8).changes()
    assert list(table.loc[[(0, 0), (1, 1)], "cause"]) == ["upper", "repair"]
    slope = (solve(0.799).distance - solve(0.801).distance) / 0.002
    assert table.loc[(0, 0), "price"] == pytest.approx(slope, rel=1e-3)
    assert len(nearest_covariance(SMALL, full_output=True).changes()) == 3


def test_every_pair_has_a_row_and_only_a_limit_that_binds_is_a_cause():
    C = labelled(np.eye(N))
    C.iloc[:3, :3] = SMALL
    C.loc["c", "b"] = C.loc["b", "c"] = C.loc["b", "a"] = C.loc["a", "b"] = np.nan
    lower = {("c", "b"): 0.4, ("c", "a"): -0.9, ("f", "a"): 0.0}
    report = nearest_correlation(C, fixed=[("e", "a")], lower=lower, full_output=True)
    table = pickle.loads(pickle.dumps(report)).changes()
    assert list(table.index) == [(a, b) for k, a in enumerate(NAMES) for b in NAMES[k + 1 :]]
    expected = {
        ("f", "e"): "repair",
        ("e", "a"): "fixed",
        ("c", "b"): "lower",
        ("b", "a"): "filled",
    }
    assert {entry: table.loc[entry, "cause"] for entry in expected} == expected
    assert table.loc[("c", "a"), "cause"] != "lower"
    close(table["price"], 0)
    close(table["after"], report.matrix.to_numpy()[np.triu_indices(N, 1)], 0)


def test_a_valid_matrix_is_unchanged_even_where_it_touches_a_bound():
    C = valid(N)
    report = nearest_correlation(C, lower=C, full_output=True)
    assert set(report.changes()["cause"]) == {"unchanged"}
    assert "largest changes      none" in str(report)


def test_a_bound_binds_although_rounding_moves_the_entry_off_it():
    report = nearest_correlation(SMALL, upper=0.555, decimals=2, full_output=True)
    assert list(report.changes().loc[(0, 1), ["after", "cause"]]) == [0.55, "upper"]


def test_shrinking_has_causes_but_no_prices():
    table = shrink(SMALL, fixed=np.array([[0, 1, 0], [0] * 3, [0] * 3]), full_output=True).changes()
    assert list(table["cause"]) == ["fixed", "repair", "repair"]
    close(table["price"], [np.nan, 0, 0])


def test_the_printed_report_sets_views_apart_from_side_effects():
    C = labelled(indefinite(N))
    report = nearest_correlation(C, lower={("f", "a"): 0.99}, max_condition=500, full_output=True)
    views, effects = str(report).split("your views")[1].split("side effects")
    assert "f/a" in views and "-> 0.99 (lower, price" in views and "f/a" not in effects
    assert "condition number     500\n" in str(report)
    assert "use max_condition" in str(nearest_correlation(C, full_output=True))


def test_a_conflict_has_no_changes():
    with pytest.raises(NearestError) as caught:
        nearest_correlation(SMALL, upper=-0.9)
    assert "infeasible" in str(caught.value.report)
    with pytest.raises(ValueError, match="no matrix"):
        caught.value.report.changes()
