"""Multipliers are moved to cancel on unknowns that cost nothing, but never by more than eps."""

import cvxpy as cp
import numpy as np
import pytest

from cvxnear.judge.verdict import Judge
from cvxnear.model import Options, Point
from cvxnear.reduce.presolve import presolve
from cvxnear.solve import driver
from cvxnear.solve.balance import balanced

from support.internals import model_of

EPS = Options().eps


@pytest.fixture(scope="module")
def solved():
    """The nearest output matrix of a passive system. Its Lyapunov matrix P has no cost."""
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(4, 4)) - 3 * np.eye(4), rng.normal(size=(4, 2))
    P, C = cp.Variable((4, 4), symmetric=True), cp.Variable((2, 4))
    kyp = cp.bmat([[A.T @ P + P @ A, P @ B - C.T], [B.T @ P - C, -0.1 * np.eye(2)]])
    cost = cp.sum_squares(C - rng.normal(size=(2, 4)))
    model = model_of(cp.Problem(cp.Minimize(cost), [kyp << 0, P >> 0]))
    (result,) = driver.solve([model], Options(eps=1e-10, fallback=False))
    assert result.status == cp.OPTIMAL
    return presolve(model, EPS), result


def disturbed(result, share):
    rng = np.random.default_rng(1)
    ys = [y * (1 + share * rng.uniform(-1, 1, y.size)) for y in result.multipliers]
    return Point(result.x, ys)


def force_on_lyapunov(model, point):
    pairs = zip(model.terms, point.multipliers, strict=True)
    return np.abs(sum(term.map.adjoint(y) for term, y in pairs)[model.weight == 0]).max()


def test_a_small_imbalance_is_removed(solved):
    prepared, result = solved
    before = disturbed(result, EPS / 10)
    after = balanced(prepared, before, EPS)
    model = prepared.model
    assert force_on_lyapunov(model, after) < 1e-3 * force_on_lyapunov(model, before)
    assert after.x is before.x and Judge(model, EPS).point(after).status == cp.OPTIMAL


def test_a_large_one_is_left_for_the_judge_to_refuse(solved):
    prepared, result = solved
    wrong = disturbed(result, 100 * EPS)
    assert balanced(prepared, wrong, EPS) is None
    assert not Judge(prepared.model, EPS).point(wrong).is_finished
