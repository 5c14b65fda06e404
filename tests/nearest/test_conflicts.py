"""What the error says about limits that contradict one another."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pytest

from cvxnear import BatchError, NearestError, nearest_correlation, nearest_covariance, relax
from cvxnear.solve import relaxation

from support.matrices import indefinite
from support.problems import nearest

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::cvxnear.NearestWarning")
C = pd.DataFrame(indefinite(6).round(2), list("abcdef"), list("abcdef"))
STRESS = {"lower": {("a", "b"): 0.9, ("e", "a"): 0.9, ("c", "d"): 0.1}, "upper": {("b", "e"): 0.3}}


def failure(*arguments, function=nearest_correlation, **keywords):
    with pytest.raises(NearestError) as caught:
        function(*arguments, fallback=False, **keywords)
    return caught.value


def eased(error, lower, upper):
    return {"lower": lower - error.amounts["lower"], "upper": upper + error.amounts["upper"]}


def test_it_names_what_takes_part_and_what_that_forces():
    error = pickle.loads(pickle.dumps(failure(C, **STRESS)))
    sentence = "a/b >= 0.9 and a/e >= 0.9 force b/e to at least 0.62, but its upper bound is 0.3."
    assert str(error).splitlines()[0].endswith(sentence)
    assert not re.search(r"\b[cdf]\b", f"{error} {error.report.conflicts}")
    views = lambda X: [X[0, 1] >= 0.9, X[0, 4] >= 0.9, X[1, 4] <= 0.3]  # noqa: E731
    lower, upper = error.amounts["lower"], error.amounts["upper"]
    ours = lower.loc["b", "a"], lower.loc["a", "e"], upper.loc["e", "b"]
    np.testing.assert_allclose(ours, relax(nearest(C.values, views)[0]).amounts[1:], atol=1e-6)
    assert np.count_nonzero(lower) == 4 and not error.amounts["fixed"].any(axis=None)


def test_the_quoted_limits_can_be_typed_in():
    limits = {">=": dict(STRESS["lower"]), "<=": dict(STRESS["upper"])}
    del limits[">="]["e", "a"]
    for a, b, sign, value in re.findall(
        r"(\w)/(\w) (.=) \S+ to (\S+) \(", str(failure(C, **STRESS))
    ):
        limits[sign][a, b] = float(value)
    X = nearest_correlation(C, lower=limits[">="], upper=limits["<="], fallback=False)
    assert X.loc["a", "e"] > 0.82


@pytest.mark.parametrize(
    ("arguments", "sentence"),
    [
        ({"lower": {("a", "b"): 1.005}}, "a/b can be at most 1, but its lower bound is 1.005"),
        ({"lower": 0.5, "upper": 0.4}, "a/b has the lower bound 0.5, but its upper bound is 0.4"),
        ({"fixed": {("a", "b"): True}, "lower": 0.99}, f"has the fixed value {C.loc['a', 'b']}"),
        ({"lower": {("a", "f"): 0.9}, "min_eig": 0.2}, "at most 0.8 with min_eig=0.2"),
        ({"upper": -0.3}, "a/b <= -0.3, .* and 9 more cannot hold together"),
        ({"lower": 80}, "If it is in percent"),
        ({"min_eig": 2}, "min_eig=2 is above the unit diagonal"),
        (STRESS | {"lower": STRESS["lower"] | {("d", "f"): 1.01}}, "0.3.\nd/f can be at most 1"),
    ],
)
def test_other_kinds_of_conflict(arguments, sentence):
    assert re.search(sentence, str(failure(C, **arguments)))


@pytest.mark.parametrize("seed", range(12))
def test_the_amounts_are_the_least_and_are_enough(seed):
    rng, n = np.random.default_rng(seed), 7
    deviations = 10 ** rng.uniform(-0.3, 0.3, n) * 10.0 ** rng.integers(-4, 3)
    units, chosen = np.outer(deviations, deviations), np.triu(rng.integers(0, 3, (n, n)), 1)
    lower = np.where(chosen == 1, rng.uniform(0.7, 1, (n, n)), np.nan) * units
    upper = np.where(chosen == 2, rng.uniform(-1, -0.5, (n, n)), np.nan) * units
    S, scale = indefinite(n, rng) * units, units.max()
    error = failure(S, lower=lower, upper=upper, function=nearest_covariance)
    X = cp.Variable((n, n), PSD=True)
    misses = [
        lower[chosen == 1] / scale - X[chosen == 1],
        X[chosen == 2] - upper[chosen == 2] / scale,
    ]
    cost = cp.sum_squares(cp.pos(cp.hstack(misses)))
    cp.Problem(cp.Minimize(cost), [cp.diag(X) == deviations**2 / scale]).solve(cp.SCS, eps=1e-9)
    for kind, k in (("lower", 1), ("upper", 2)):
        expected = np.maximum(misses[k - 1].value, 0)
        np.testing.assert_allclose(error.amounts[kind][chosen == k] / scale, expected, atol=1e-4)
    floor = 1e-10 * deviations.min() ** 2  # the eased limits leave room for it
    np.linalg.cholesky(nearest_covariance(S, min_eig=floor, **eased(error, lower, upper)))


def test_a_search_that_is_cut_short_says_so_and_still_gives_enough(monkeypatch):
    monkeypatch.setattr(relaxation, "BRIEF_SECONDS", 0.0)
    monkeypatch.setattr(relaxation, "BRIEF_ITERATIONS", 3)
    M, band = indefinite(12), abs(np.subtract.outer(range(12), range(12))) < 4
    error = failure(M, fixed=band)
    assert "cut short" in str(error)
    moved = M + error.amounts["fixed"]
    assert np.array_equal(nearest_correlation(moved, fixed=band)[band], moved[band])


def test_each_matrix_of_a_stack_has_its_own_amounts():
    with pytest.raises(BatchError) as caught:
        nearest_correlation([C * 0 + np.eye(6), C], fixed=np.ones((6, 6), bool))
    (error,) = caught.value.errors.values()
    np.testing.assert_allclose(C + error.amounts["fixed"], nearest_correlation(C), atol=1e-4)


@pytest.mark.parametrize("deviations", [(1e-4, 0.2, 5), (5, 1e-4, 0.2), (1e3, 1e2, 1e-2)])
def test_a_conflict_among_covariances_of_any_size_names_all_that_take_part(deviations):
    units = np.outer(deviations, deviations)
    lower, upper = np.full((2, 3, 3), np.nan)
    lower[0, 1:], upper[1, 2] = 0.9 * units[0, 1:], 0.3 * units[1, 2]
    error = failure(np.eye(3) * units, lower=lower, upper=upper, function=nearest_covariance)
    reach = re.search(r"S\[0, 1\] >= .* and S\[0, 2\] >= .* to at least (\S+)", str(error))
    assert float(reach[1]) == pytest.approx(0.62 * units[1, 2], rel=1e-3)
    nearest_covariance(np.eye(3) * units, **eased(error, lower, upper))


def test_a_bound_below_a_kept_variance():
    error = failure(np.diag([15000.0, 1]), upper={(0, 0): 9000}, function=nearest_covariance)
    assert "S[0, 0] must be at least 15000 with the kept variances" in str(error)
