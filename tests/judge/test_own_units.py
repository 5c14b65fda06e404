"""The judge refuses an error in any entry's own units, and proofs that are only nearly proofs."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import cvxnear
from cvxnear.judge.rays import is_descent_ray
from cvxnear.judge.stack_conditions import judge_stack
from cvxnear.judge.verdict import Judge
from cvxnear.model import Options, Point
from cvxnear.model.stack import Repairs
from cvxnear.solve import driver

from support.internals import model_of
from support.matrices import indefinite
from support.planted import Planted
from support.problems import solve


def with_overlap(planted, model, point, size):
    """Add one PSD matrix to both X and S, among the two smallest variables."""
    vector = np.zeros(len(model.floors[0].diagonal))
    vector[:2] = planted.deviations[0] * size**0.5
    cone = model.floors[0].cone
    extra = np.outer(vector, vector)
    y = point.multipliers[0] + 2 * cone.multiplier(extra)
    return Point(point.x + cone.packing.pack(extra), [y])


def free_variances(seed, decades):
    return next(own for k in range(99) if not (own := Planted(100 * seed + k, decades)).keep)


@pytest.mark.parametrize("beside", [None, 1e20])
@pytest.mark.parametrize("decades", [0, 6, 12, 16])
@pytest.mark.parametrize("seed", range(5))
def test_a_stationary_pair_that_is_not_complementary_in_its_smallest_rows(seed, decades, beside):
    planted = free_variances(seed, decades)
    model = model_of(planted.problem(beside=beside)[0])
    (result,) = driver.solve([model], Options(fallback=False))
    right, judge = Point(result.x, result.multipliers), Judge(model, 1e-7)
    assert judge.point(right).status == cp.OPTIMAL
    assert judge.point(with_overlap(planted, model, right, 1e-3)).status != cp.OPTIMAL


@pytest.mark.parametrize("large", [1.0, 1e6, 1e12])
def test_the_judge_of_a_stack_sees_that_too(large):
    variances = np.array([[1.0, 1, large]])
    targets = np.diag(variances[0])[None] + 0.0
    targets[0, 0, 1] = targets[0, 1, 0] = 0.5
    repairs = Repairs(targets, variances, np.ones((1, 3)), 0.0)
    assert judge_stack(repairs, targets, 0 * targets, 1e-7)[0].all()
    dual = scipy.linalg.block_diag(np.full((2, 2), 1e-3), 0.0)[None]
    moved = targets + dual * (1 - np.eye(3))
    assert not judge_stack(repairs, moved, dual, 1e-7)[0].any()


@pytest.mark.parametrize("ratio", [30, 300])
def test_a_bounded_chain_is_not_called_unbounded(ratio):
    X = cp.Variable((3, 3), PSD=True)
    limits = [X[1, 1] <= ratio * X[0, 0], X[2, 2] <= ratio * X[1, 1]]
    problem = cp.Problem(cp.Minimize(cp.square(X[0, 0] - 1) - X[2, 2]), limits)
    model = model_of(problem)
    for length in (1.0, 1e-164, 1e-300):
        assert not is_descent_ray(model, length * (model.linear < 0))
    assert solve(problem).status == cp.OPTIMAL
    assert problem.value == pytest.approx(-(ratio**2 + ratio**4 / 4), rel=1e-5)


@pytest.mark.parametrize(("n", "ratio"), [(3, 1e6), (4, 1e3), (5, 1e4)])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_feasible_chain_of_ratios_is_not_called_infeasible(n, ratio):
    X = cp.Variable((n, n), PSD=True)
    limits = [X[0, 0] >= 1, *(X[k + 1, k + 1] >= ratio * X[k, k] for k in range(n - 1))]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(n))), limits)
    assert solve(problem, max_iters=1500).status != cp.INFEASIBLE


WEAK_CONFLICTS = {
    "a zero variance": lambda X: [X[0, 0] == 0, X[0, 1] >= 0.1],
    "in a row": lambda X: [X[0, 0] == 0, X[0, 1] + X[0, 2] == 1],
    "twins": lambda X: [X[:2, :2] == 1, X[0, 2] == 0.5, X[1, 2] == 0.3],
}


@pytest.mark.parametrize("solver", ["AUTO", "PADM"])
@pytest.mark.parametrize("name", WEAK_CONFLICTS)
def test_a_conflict_that_a_growing_variance_nearly_resolves(name, solver):
    X = cp.Variable((4, 4), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(4))), WEAK_CONFLICTS[name](X))
    assert solve(problem, solver, max_iters=2000).status == cp.INFEASIBLE
    assert not cvxnear.verify(problem, against=None).failures


def two_sided(condition, seed, n=8):
    """A weight, a correlation matrix, and a target whose weighted repair that matrix is."""
    rng = np.random.default_rng(seed)
    axes, gains = np.linalg.qr(rng.normal(size=(n, n)))[0], np.geomspace(1, condition, n)
    factor = rng.normal(size=(n, n - 2))
    factor /= np.linalg.norm(factor, axis=1)[:, None]
    inverse = axes / gains**2 @ axes.T
    null = inverse @ scipy.linalg.null_space(factor.T)
    move = null @ null.T + 0.1 * inverse @ np.diag(rng.normal(size=n)) @ inverse
    target = factor @ factor.T - 0.3 * move / abs(move).max()
    return axes * gains @ axes.T, factor @ factor.T, (target + target.T) / 2


@pytest.mark.parametrize("solver", ["AUTO", "PADM", "AMA"])
@pytest.mark.parametrize("condition", [1e2, 2e4, 1e8])
def test_a_repair_under_a_badly_conditioned_weight(condition, solver):
    W, optimum, target = two_sided(condition, seed=1)
    X = cp.Variable(W.shape, PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(W @ (X - target) @ W.T)), [cp.diag(X) == 1])
    assert solve(problem, solver).status == cp.OPTIMAL
    np.testing.assert_allclose(X.value, optimum, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("condition", "is_stated"), [(2e4, False), (1e8, True), (1e14, True)])
def test_a_valid_input_comes_back_under_it(condition, is_stated):
    W, singular, _ = two_sided(condition, seed=2)
    valid, X = (singular + singular.T + np.eye(8)) / 3, cp.Variable(W.shape, PSD=True)
    error = W @ (X - valid) @ W.T if is_stated else W @ X @ W.T - W @ valid @ W.T
    assert solve(cp.Problem(cp.Minimize(cp.sum_squares(error)))).route == "UNCHANGED"
    np.testing.assert_allclose(X.value, valid, rtol=0, atol=1e-6)


def test_an_error_along_its_lightest_direction_is_refused():
    W, optimum, target = two_sided(2e4, seed=3)
    X = cp.Variable(W.shape, PSD=True)
    model = model_of(cp.Problem(cp.Minimize(cp.sum_squares(W @ (X - target) @ W.T))))
    (result,) = driver.solve([model], Options(fallback=False))
    lightest = np.linalg.svd(W)[2][-1]
    wrong = result.x + 0.01 * model.blocks[0].packing.pack(np.outer(lightest, lightest))
    assert result.status == cp.OPTIMAL
    assert Judge(model, 1e-7).point(Point(wrong, result.multipliers)).status != cp.OPTIMAL
