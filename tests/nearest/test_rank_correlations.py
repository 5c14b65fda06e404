"""Kendall and Spearman matrices, with their limits and their conflicts on their own scale."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from cvxnear import NearestError, nearest_correlation, nearest_covariance

from support.matrices import SMALL, indefinite, valid
from support.one_call import N, W, close, pair, reference

TO_PEARSON = {
    "kendall": lambda tau: np.sin(np.pi * tau / 2),
    "spearman": lambda rho: 2 * np.sin(np.pi * rho / 6),
}
each_kind = pytest.mark.parametrize("kind", TO_PEARSON)


@each_kind
@pytest.mark.parametrize("options", [{}, {"verify": True}, {"solver": "PADM"}])
def test_the_converted_matrix_is_repaired(kind, options):
    C = indefinite(N)
    report = nearest_correlation(C, W, kind=kind, full_output=True, **options)
    close(report.matrix, reference(TO_PEARSON[kind](C), np.sqrt(np.outer(W, W))))
    close(TO_PEARSON[kind](report.ranks), report.matrix, 1e-12)
    close(report.input, TO_PEARSON[kind](C), 1e-15)
    np.testing.assert_array_equal(report.input_ranks, C)


@each_kind
def test_samples_of_the_copula_have_the_ranks(kind):
    report = nearest_correlation(SMALL, kind=kind, min_eig=0.01, full_output=True)
    samples = np.random.default_rng(0).multivariate_normal(np.zeros(3), report.matrix, 20_000)
    estimate = scipy.stats.kendalltau if kind == "kendall" else scipy.stats.spearmanr
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        close(estimate(samples[:, i], samples[:, j]).statistic, report.ranks[i, j], 0.02)


@each_kind
@pytest.mark.parametrize("seed", range(4))
def test_limits_hold_exactly_on_the_users_scale(kind, seed):
    C = indefinite(N, seed)
    C[0, 1] = C[1, 0] = 0.3
    convert = TO_PEARSON[kind]
    limits = {"fixed": pair(0, 1, True, False), "lower": -0.2, "upper": 0.35}
    report = nearest_correlation(C, kind=kind, full_output=True, **limits)
    ranks = report.ranks[np.triu_indices(N, 1)]
    assert ranks[0] == 0.3 and ranks.min() >= -0.2 and ranks.max() <= 0.35
    lower = convert(-0.2)
    upper = np.where(np.eye(N), 1, convert(0.35))

    def extra(X):
        return [X[0, 1] == convert(0.3), lower <= X, upper >= X]

    close(report.matrix, reference(convert(C), extra=extra))


@each_kind
def test_bounds_beyond_one_do_not_wrap_around(kind):
    X = nearest_correlation(SMALL, kind=kind, lower=-np.inf, upper=6e6)
    close(X, reference(TO_PEARSON[kind](SMALL)))


@each_kind
def test_a_stack_of_tables_keeps_valid_ranks_and_labels(kind):
    tables = [
        pd.DataFrame(C, list("abc"), list("abc")) for C in (SMALL, 0.5 * (valid(3) + np.eye(3)))
    ]
    repaired, kept = nearest_correlation(tables, kind=kind, full_output=True)
    close(repaired.matrix, reference(TO_PEARSON[kind](SMALL)))
    pd.testing.assert_frame_equal(kept.ranks, tables[1], check_exact=True)


@each_kind
def test_gaps_and_rounding(kind):
    chain = [[1, 0.6, None], [0.6, 1, 0.6], [None, 0.6, 1]]
    report = nearest_correlation(chain, kind=kind, decimals=3, full_output=True)
    close(report.matrix[0, 2], TO_PEARSON[kind](0.6) ** 2, 1e-3)
    close(TO_PEARSON[kind](report.ranks), report.matrix, 1e-12)


def test_a_conflict_is_told_and_relaxed_in_ranks():
    """Kendall's τ is 1 − 2·angle/π, and angles obey the triangle inequality."""
    lower = np.array([[np.nan, 0.8, 0.8], [np.nan] * 3, [np.nan] * 3])
    upper = np.array([[np.nan] * 3, [np.nan, np.nan, 0.1], [np.nan] * 3])
    with pytest.raises(NearestError, match=r">= 0.8 force .* at least 0.6, .* is 0.1\.") as caught:
        nearest_correlation(SMALL, kind="kendall", lower=lower, upper=upper)
    lower = lower - caught.value.amounts["lower"]
    upper = upper + caught.value.amounts["upper"]
    close(upper[1, 2], lower[0, 1] + lower[0, 2] - 1, 1e-4)
    nearest_correlation(SMALL, kind="kendall", lower=lower, upper=upper)


def test_other_kinds_are_refused():
    assert nearest_correlation(SMALL, kind="pearson", full_output=True).ranks is None
    with pytest.raises(ValueError, match="'tau' is not valid: use 'pearson', 'kendall'"):
        nearest_correlation(SMALL, kind="tau")
    with pytest.raises(ValueError, match="kind"):
        nearest_covariance(SMALL, kind="kendall")
