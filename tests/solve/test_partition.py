"""Diagonal blocks that nothing joins are solved apart, and only those."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import cvxnear

from support.matrices import indefinite, valid
from support.problems import assert_optimal, nearest, solve, triangle, weighted

BLOCKS = indefinite(45, 0), valid(40, 1), indefinite(3, 2)
ORDER = np.random.default_rng(0).permutation(88)
C = scipy.linalg.block_diag(*BLOCKS)


def is_split(report):
    return any("independent parts" in note for note in report.notes)


def test_shuffled_blocks_get_their_own_answers():
    shuffle = np.ix_(ORDER, ORDER)
    report = cvxnear.nearest_correlation(C[shuffle], min_eig=0.01, full_output=True)
    alone = [cvxnear.nearest_correlation(block, min_eig=0.01) for block in BLOCKS]
    assert is_split(report)
    np.testing.assert_allclose(report.matrix, scipy.linalg.block_diag(*alone)[shuffle], atol=1e-6)


@pytest.mark.parametrize(
    ("extra", "splits"),
    [
        (lambda X: [X >= -0.3], True),
        (lambda X: [X[0, 50] == 0, X[0, 1] >= 0.8], True),
        (lambda X: [X[0, 50] >= 0.3, X[0, 87] <= -0.2], False),
        (lambda X: [cp.sum(X) >= 200], False),
    ],
)
def test_a_constraint_may_join_them(extra, splits):
    problem, _ = nearest(C, extra)
    assert is_split(solve(problem)) == splits
    assert_optimal(problem)


def test_entries_without_weight_join_them():
    problem, _ = nearest(C, residual=weighted(1.0 * (C != 0)))
    assert not is_split(solve(problem))
    assert_optimal(problem)


def test_one_infeasible_block_gives_the_certificate():
    problem, _ = nearest(C, triangle(0.3))
    assert solve(problem).status == cp.INFEASIBLE
    assert cvxnear.verify(problem, against=None).ok


def test_each_block_is_started_warm():
    problem, _ = nearest(C)
    assert solve(problem).iterations > solve(problem, warm_start=True).iterations
    assert_optimal(problem)
