"""Sparse normal equations by rounds of elimination, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxnear.linalg.elimination import DirectFactor, LeafElimination, plan_factor


def distances(n):
    """Each row reads one pair's own unknown, and those of its two points."""
    i, j = np.triu_indices(n, 1)
    return np.column_stack([i, j, n + np.arange(i.size)])


def sum_and_scalar(count):
    """L + S + t M: once L is gone, S is a leaf too."""
    return np.column_stack([np.arange(count), count + np.arange(count), [2 * count] * count])


def chain(count):
    return np.arange(count)[:, None] + np.arange(3)


def steps(factor):
    if isinstance(factor, DirectFactor):
        return ["dense" if factor.is_dense else "sparse"]
    return ["round", *(steps(factor.rest) if factor.rest else [])]


def assert_solves(pattern, rng):
    pattern = sp.csr_array(pattern)
    (count, size), rows = pattern.shape, pattern.tocoo().row.astype(int)
    factor = plan_factor(rows, pattern.indices.astype(int), size)
    for _ in range(2):  # the same plan serves new numbers
        pattern.data = rng.normal(size=pattern.nnz)
        weights, diagonal = 10 ** rng.uniform(-2, 2, count), rng.uniform(0.1, 1, size)
        factor.factorise(diagonal, pattern.data, weights)
        R, b = pattern.toarray(), rng.normal(size=size)
        expected = np.linalg.solve(np.diag(diagonal) + R.T * weights @ R, b)
        assert_allclose(factor(b), expected, atol=1e-9)
    return factor


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (distances(30), ["round", "dense"]),
        (sum_and_scalar(400), ["round", "round", "round"]),
        (chain(1200), ["sparse"]),
        (chain(20), ["dense"]),
    ],
)
def test_the_usual_patterns(columns, expected):
    rows = np.arange(len(columns)).repeat(columns.shape[1])
    pattern = sp.coo_array((np.ones(rows.size), (rows, columns.ravel())))
    assert steps(assert_solves(pattern, np.random.default_rng(0))) == expected


@pytest.mark.parametrize("seed", range(30))
def test_random_patterns_with_empty_rows_and_columns(seed):
    rng = np.random.default_rng(seed)
    count, size = rng.integers(0, 300), rng.integers(1, 500)
    assert_solves(1.0 * (rng.random((count, size)) < rng.uniform(0.5, 4) / size), rng)


def test_rows_that_read_nothing():
    assert isinstance(assert_solves(np.zeros((3, 4)), np.random.default_rng(0)), LeafElimination)
