"""SUPERNODAL's linear algebra against dense arrays, and its route for CVXPY models."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxnear
from cvxnear.judge.distance_bound import DistanceJudge
from cvxnear.linalg.supernodes import WIDTH, Extension, Supernodes
from cvxnear.model.sparse_repair import SparseRepair

from support import patterns

BUILDERS = [patterns.band, patterns.grid, patterns.scattered, patterns.tree, patterns.arrow]


def on_pattern(C):
    lower = sp.coo_array(sp.tril(C, -1))
    extension = Extension.smallest(C.shape[0], lower.row, lower.col)
    return lower, Supernodes(extension, lower.row, lower.col)


@pytest.mark.parametrize("build", BUILDERS)
def test_products_and_factors_agree_with_dense_ones(build):
    C = patterns.shuffled(build(400))
    lower, supernodes = on_pattern(C)
    order = supernodes.extension.order
    A = C.toarray()[np.ix_(order, order)]
    V = np.random.default_rng(0).normal(size=(400, 3))
    np.testing.assert_allclose(supernodes.times(lower.data, V), A @ V, atol=1e-12)
    products = (V @ V.T)[supernodes.rows, supernodes.columns]
    np.testing.assert_allclose(supernodes.sampled(V, V), products, atol=1e-12)
    least_diagonal = 1 - np.linalg.eigvalsh(A)[0]
    assert supernodes.cholesky(lower.data, least_diagonal - 1e-9) is None
    assert supernodes.cholesky(lower.data, least_diagonal + 1e-9) is not None
    solution = supernodes.cholesky(lower.data, least_diagonal + 1).with_inverses().solve(V)
    np.testing.assert_allclose(A @ solution + least_diagonal * solution, V, atol=1e-10)


@pytest.mark.parametrize("build", [patterns.band, patterns.tree, patterns.arrow])
def test_fill_is_linear_in_any_given_order(build):
    _, supernodes = on_pattern(patterns.shuffled(build(20_000)))
    assert supernodes.extension.size < 2 * WIDTH * 20_000


def test_the_judge_refuses_an_indefinite_point_and_no_multiplier_fools_it():
    C = patterns.band(60)
    lower, supernodes = on_pattern(C)
    judge = DistanceJudge(SparseRepair(lower.row, lower.col, lower.data, *np.ones((2, 60))), 1e-3)
    dense = cvxnear.nearest_correlation(C.toarray(), fixed=C.toarray() == 0, full_output=True)
    values, vectors = np.linalg.eigh(dense.cone_multiplier)
    best = (vectors * np.sqrt(values.clip(min=0)))[supernodes.extension.order]
    for noise in (1e-1, 1e-3, 0):
        factor = best + noise * np.random.default_rng(0).normal(size=best.shape)
        judge.consider(supernodes, 0.1 * lower.data, factor)
        result = judge.verdict(supernodes)
        assert result.status != "optimal"
        assert dense.distance * (1 - 1e-6 - 10 * noise) <= result.least_distance
        assert result.least_distance <= dense.distance * (1 + 1e-6)
    judge.consider(supernodes, lower.data, best)
    with pytest.raises(np.linalg.LinAlgError):
        judge.verdict(supernodes)


def sparse_model(C, floor=0.0, scale=1.0):
    n = C.shape[0]
    X = cp.Variable((n, n), sparsity=C.nonzero())
    constraints = [X >> floor * np.eye(n), cp.diag(X) == C.diagonal()]
    return cp.Problem(cp.Minimize(scale * cp.sum_squares(X - C.toarray())), constraints)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # CVXPY's, on reading a sparse variable
def test_a_variable_with_sparsity_takes_the_route_where_it_is_cheaper():
    assert cvxnear.explain(sparse_model(patterns.tree(60))).route == "PADM"
    S = patterns.in_mixed_units(patterns.tree(320), 0.3)
    problem = sparse_model(S, floor=0.1, scale=3.0)
    problem.solve(solver=cvxnear.AUTO, eps=1e-5, fallback=False, verify=True)
    report = problem.solver_stats.extra_stats
    assert (problem.status, report.route) == ("optimal", "SUPERNODAL")
    bounded = cvxnear.nearest_covariance(
        S, min_eig=0.1, keep_zeros=True, eps=1e-5, full_output=True
    )
    assert (problem.value / 3) ** 0.5 == pytest.approx(bounded.least_distance, rel=1e-4)
