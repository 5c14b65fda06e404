"""The memory of a solve is linear in the number of small coupled matrices."""

import itertools
import tracemalloc
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxnear.linalg.local import LocalMap
from cvxnear.linalg.maps import Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Square

from support.internals import model_of
from support.matrices import indefinite

ORDER = 6
# How each matrix is tied to the next: a cost and a list of constraints.
LINKS = {
    "cone": lambda A, B: (0, [B >> A]),
    "square": lambda A, B: (cp.sum_squares(A - B), []),
    "norm": lambda A, B: (cp.norm(A - B, "fro"), []),
    "conflict": lambda A, B: (0, [B >> A, cp.diag(B) == 1, B[0, 1] == 2]),
}


def chain(count, link):
    matrices = [cp.Variable((ORDER, ORDER), PSD=True) for _ in range(count)]
    costs = [cp.sum_squares(X - indefinite(ORDER, k)) for k, X in enumerate(matrices)]
    constraints = []
    for pair in itertools.pairwise(matrices):
        cost, limits = LINKS[link](*pair)
        costs.append(cost)
        constraints += limits
    return cp.Problem(cp.Minimize(cp.sum(costs)), constraints)


def peak_bytes(problem, max_iters=2, **options):
    tracemalloc.start()
    try:
        problem.solve(solver="PADM", max_iters=max_iters, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("link", LINKS)
def test_four_times_the_matrices_take_four_times_the_memory(link):
    assert peak_bytes(chain(240, link)) < 5 * peak_bytes(chain(60, link))


@pytest.mark.parametrize("width", [40, 4000])
@pytest.mark.parametrize("kind", ["slice", "rows"])
def test_a_local_map_is_the_same_map(kind, width):
    rng = np.random.default_rng(0)
    rows = np.zeros((5, width))
    rows[:, [3, 7, 31]] = rng.normal(size=(5, 3))
    linear_map = Matrix(rows) if kind == "rows" else Slice(slice(4, 9), -1.0, width)
    rows = linear_map.written.array()
    local = LocalMap.of(linear_map)
    assert local.is_narrow == (width == 4000)
    x, y, total = rng.normal(size=width), rng.normal(size=5), np.ones(width)
    local.add_adjoint(total, y)
    np.testing.assert_allclose(total, 1 + rows.T @ y)
    np.testing.assert_allclose(local.row_sizes(x), np.sqrt(rows**2 @ x**2))
    np.testing.assert_allclose(local.column_sizes(y), np.sqrt(y**2 @ rows**2)[local.columns])
    np.testing.assert_allclose(local.normal_diagonal, (rows**2).sum(axis=0)[local.columns])


def test_the_gradient_and_curvature_of_squares_that_read_few_unknowns():
    rng = np.random.default_rng(0)
    model = model_of(chain(60, "cone"))
    rows = np.zeros((2, 20, model.size))
    rows[0, :, 5:8], rows[1, :, 7:10] = rng.normal(size=(2, 20, 3))
    squares = tuple(Square(Matrix(part), np.ones(20), "") for part in rows)
    assert all(square.local.is_narrow for square in squares)
    model, A, x = replace(model, squares=squares), np.vstack(rows), rng.normal(size=model.size)
    gradient = model.weight * (x - model.target) + A.T @ (A @ x + 1)
    np.testing.assert_allclose(model.gradient(x), gradient)
    np.testing.assert_allclose(model.curvature, model.weight + (A**2).sum(axis=0))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["product", "sparse equalities"])
def test_the_linear_step_is_chosen_within_the_limit(kind):
    n, rng = 60, np.random.default_rng(0)
    X = cp.Variable((n, n), PSD=True)
    cost, constraints = cp.sum_squares(X - indefinite(n)), [cp.diag(X) == 1]
    if kind == "product":
        W, H = rng.normal(size=(n, n)), rng.uniform(0.1, 3, (n, n))
        cost += cp.sum_squares(cp.multiply(H, W @ X @ W.T - indefinite(n)))
    else:
        rows = sp.csr_array(rng.normal(size=(1500, n * n)) * (rng.random((1500, n * n)) < 0.002))
        constraints = [rows @ cp.vec(X, order="F") == rows @ np.eye(n).ravel()]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    assert peak_bytes(problem, 20, max_memory_gb=0.008) < 2 * 8e6
