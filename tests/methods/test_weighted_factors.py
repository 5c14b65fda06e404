"""PROCRUSTES under elementwise weights, and NEWTON's products for a small fixed block."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear

from support.matrices import indefinite, low_rank, projected, symmetric, valid
from support.problems import assert_agrees, assert_optimal, nearest, solve, weighted


def counts(n, share, seed=0):
    """The roots of overlap counts, of which most are zero."""
    rng = np.random.default_rng(seed)
    return np.sqrt(np.ceil(np.exp(symmetric(n, 0, 4, rng))) * (symmetric(n, 0, 1, rng) < share))


@pytest.mark.parametrize("seed", range(12))
def test_random_weights_agree_with_a_conic_solver(seed):
    n, k, share = 4 + seed, 3 * (seed % 2), [1.0, 0.6, 0.25][seed % 3]

    def build():
        def block(X):
            return [X[:k, :k] == valid(k), X >> 0.02 * np.eye(n)] if k else []

        return nearest(indefinite(n, seed), block, residual=weighted(counts(n, share, seed)))[0]

    build.unique = share == 1
    assert_agrees(build, "PROCRUSTES")


def test_a_variable_without_any_weight():
    H = counts(30, 0.09)
    H[3] = H[:, 3] = 0
    problem, _ = nearest(indefinite(30), residual=weighted(H))
    solve(problem, "PROCRUSTES")
    assert_optimal(problem)


def test_auto_takes_the_factored_form_only_under_sparse_weights():
    def build(share):
        return nearest(indefinite(400), residual=weighted(counts(400, share)))[0]

    assert cvxnear.explain(build(0.5)).route == "PADM"
    assert solve(problem := build(0.01)).route == "PROCRUSTES"
    assert_optimal(problem)


@pytest.mark.parametrize("seed", range(6))
def test_a_singular_block_keeps_moderate_duals(seed):
    """Its multipliers are free along the null space, and a large drift would ruin the gap."""
    w = np.logspace(-1, 1, 100)[np.random.default_rng(seed).permutation(100)]
    fit = weighted(np.sqrt(np.outer(w, w)))
    problem, X = nearest(indefinite(100), lambda X: [X[:12, :12] == low_rank(12, 9, seed)], 1, fit)
    S = solve(problem, "NEWTON").cone_multiplier
    assert abs(np.sum(S * X.value)) < 1e-4 * problem.value


@pytest.mark.parametrize("level", [0.5, 0.85, 0.99])
@pytest.mark.parametrize("relation", ["__eq__", "__ge__"])
def test_newton_on_a_stressed_block(level, relation):
    at, block = np.ix_(*[np.arange(3, 60, 5)] * 2), level + (1 - level) * np.eye(12)
    problem, _ = nearest(valid(80), lambda X: [getattr(X[at], relation)(block)])
    assert solve(problem, "NEWTON").status == cp.OPTIMAL
    assert_optimal(problem)


@pytest.mark.parametrize(("n", "share", "first"), [(100, 0.08, "PADM"), (200, 0.04, "PROCRUSTES")])
def test_a_nearly_exact_fit_is_handed_to_the_interior_point_method(n, share, first):
    """Slack and multiplier vanish together here, which stalls the first method. A small product of
    the two then leaves each off by its root, and a projection shows that.
    """
    rounded = np.round(low_rank(n, 3, 2), 1)
    problem, X = nearest(rounded, residual=weighted(counts(n, share, 2)))
    assert cvxnear.explain(problem).route == first
    assert (report := solve(problem)).route == "INTERIOR"
    assert_optimal(problem)
    np.testing.assert_allclose(
        projected(X.value - report.cone_multiplier), X.value, rtol=0, atol=3e-7
    )
