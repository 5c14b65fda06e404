"""General constraints whose rows are equal or opposite, as the two sides of a band are."""

import cvxpy as cp
import numpy as np
import pytest

from support.matrices import indefinite
from support.problems import assert_agrees, assert_optimal, nearest, solve

N = 6
C, V = indefinite(N), np.random.default_rng(0).normal(size=(4, N))


def variances(X):
    return cp.hstack([v @ X @ v for v in V])


USUAL = (V**2).sum(axis=1)
SPELLINGS = {
    "band": lambda z: [z >= 0.95 * USUAL, z <= 1.05 * USUAL],
    "absolute": lambda z: [cp.abs(z - USUAL) <= 0.1],
    "equality as two": lambda z: [z >= USUAL, z <= USUAL],
    "tighter copy": lambda z: [z <= USUAL, -z >= -0.9 * USUAL],
    "same twice": lambda z: [z <= 0.9 * USUAL, z <= 0.9 * USUAL],
    "equality in a band": lambda z: [z >= 0.5 * USUAL, z == USUAL, z <= USUAL],
}


@pytest.mark.parametrize("solver", ["AUTO", "PADM", "PAMA"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_repeated_rows_have_the_right_duals(name, solver):
    def build():
        return nearest(C, lambda X: SPELLINGS[name](variances(X)))[0]

    assert_optimal(assert_agrees(build, solver))


def test_limits_that_cross_are_infeasible():
    def limits(X):
        return [variances(X) >= USUAL, variances(X) <= USUAL * [2, 0.9, 2, 2]]

    problem, _ = nearest(C, limits)
    report = solve(problem)
    assert problem.status == cp.INFEASIBLE
    assert {conflict.constraint for conflict in report.conflicts} >= {1, 2}
