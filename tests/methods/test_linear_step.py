"""Every solver of the normal equations gives the same answer, and the cheapest is chosen."""

import cvxpy as cp
import families
import numpy as np
import pytest
import scipy.sparse as sp
from field_models import MODELS
from numpy.testing import assert_allclose

from cvxnear.linalg import normal
from cvxnear.linalg.entries import Entries
from cvxnear.linalg.maps import Operator, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.normal_solvers import DenseCholesky, SparseWoodbury
from cvxnear.linalg.parts import Part, Sandwich
from cvxnear.linalg.subspace import Subspace
from cvxnear.methods.padm import xstep

from support.internals import model_of
from support.matrices import indefinite
from support.problems import assert_agrees, assert_optimal, nearest, solve

SIDE = 20
WIDTH = SIDE**2
FORMS = {
    "dense": DenseCholesky,
    "diagonal and Woodbury": lambda maps, space: SparseWoodbury(maps, space, 1),
    "sparse and Woodbury": lambda maps, space: SparseWoodbury(maps, space, 10),
    "sparse": lambda maps, space: SparseWoodbury(maps, space, WIDTH),
    "iterative": normal.PreconditionedCG,
    "cheapest": normal.cheapest,
}


def some_maps(rng):
    """A whole variable, short rows, long rows and a product."""
    whole = (Part(None, Entries(None, np.arange(WIDTH), 1.0)),)
    product = Sandwich(rng.normal(size=(2, SIDE)), whole, (SIDE, SIDE), rng.normal(size=(SIDE, 3)))
    return [
        Slice(slice(0, WIDTH), -1.0, WIDTH),
        Matrix(sp.csr_array(rng.normal(size=(150, WIDTH)) * (rng.random((150, WIDTH)) < 0.008))),
        Matrix(rng.normal(size=(4, WIDTH))),
        Operator((Part(product, Entries(None, np.arange(6), 1.0)),), 6, WIDTH),
    ]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("fixed", [[], [0, 7, 399]])
def test_a_form_solves_the_normal_equations(form, fixed):
    rng = np.random.default_rng(0)
    maps, space = some_maps(rng), Subspace(WIDTH, np.array(fixed, int))
    solver, b = FORMS[form](maps, space), rng.normal(size=space.size)
    rows = np.delete(np.vstack([own.written.array() for own in maps]), fixed, axis=1)
    weights = [rng.uniform(0.5, 2, own.size) for own in maps]
    # The second weights keep their proportions, and so reuse what the first have formed.
    for weights in weights, [3 * w for w in weights], [w**2 for w in weights]:  # noqa: B020
        diagonal = rng.uniform(0, 1, space.size)
        solver.factorise(diagonal, weights)
        matrix, x = np.diag(diagonal) + rows.T * np.concatenate(weights) @ rows, 0 * b
        for _ in range(1 if solver.is_exact else 4):
            x = x + solver(b - matrix @ x)
        assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-8)


def test_conjugate_gradients_give_way_when_they_crawl():
    rng = np.random.default_rng(0)
    maps, space = [Matrix(rng.normal(size=(WIDTH, WIDTH)))], Subspace(WIDTH, np.zeros(0, int))
    solver = FORMS["iterative"](maps, space)
    solver.factorise(np.full(WIDTH, 1e-6), [np.logspace(-4, 4, WIDTH)])
    for _ in range(20):
        solver(rng.normal(size=WIDTH))
    assert solver.direct


def test_conjugate_gradients_see_past_stiff_rows():
    rng = np.random.default_rng(0)
    soft, stiff = rng.normal(size=(3 * WIDTH, WIDTH)), rng.normal(size=(30, WIDTH))
    maps, space = [Matrix(soft), Matrix(stiff)], Subspace(WIDTH, np.zeros(0, int))
    solver = normal.PreconditionedCG(maps, space, stiff=[1])
    solver.factorise(np.ones(WIDTH), [np.ones(3 * WIDTH), np.full(30, 1e5)])
    matrix, b = np.eye(WIDTH) + soft.T @ soft + 1e5 * stiff.T @ stiff, rng.normal(size=WIDTH)
    x = np.linalg.solve(matrix, b)
    assert np.linalg.norm(solver(b) - x) < 1e-2 * np.linalg.norm(x) and solver.steps < 25


@pytest.mark.parametrize("name", ["edge_kernel_from_angles", "rdm_alpha_beta_block"])
def test_copies_of_equalities_do_not_derail_the_penalties(name):
    """The first model starts far from its equalities. The second has idle cones beside them."""
    problem = MODELS[name]("usual")
    solve(problem, "PADM", max_iters=2000)
    assert_optimal(problem)


def test_a_matrix_of_distances_gets_a_sparse_factor():
    n = 50
    G = cp.Variable((n, n), PSD=True)
    squares = cp.reshape(cp.diag(G), (n, 1), order="C")
    miss = squares + squares.T - 2 * G - np.abs(indefinite(n))
    model = model_of(cp.Problem(cp.Minimize(cp.norm1(miss))))
    assert type(xstep.Splitting.cheapest(model).solver) is SparseWoodbury


def test_a_large_product_is_not_written_out_to_be_costed():
    model = model_of(families.operator(150, 0)())
    assert isinstance(xstep.Splitting.cheapest(model).solver, normal.PreconditionedCG)
    assert "written" not in vars(model.squares[0].map)


TIES = {
    "Toeplitz": lambda X: [X[1:, 1:] == X[:-1, :-1]],
    "persymmetric, with a bound": lambda X: [X[::-1, ::-1] == X, X[0, 1] >= 0.5],
    "opposite, with a shift": lambda X: [X[0, 1:4] + X[1, 2:5] == 0.2, cp.sum(X) <= 3],
    "tied to a fixed entry": lambda X: [X[0, 1] == 0.3, X[0, 1:5] == X[0, 2:6]],
    "contradictory": lambda X: [X[0, 1] == X[0, 2], X[0, 2] == X[1, 2], X[1, 2] - X[0, 1] == 0.1],
}


@pytest.mark.parametrize("name", TIES)
def test_tied_models_have_the_right_duals(name):
    def build():
        M = np.random.default_rng(0).normal(size=(7, 6))
        return nearest(indefinite(6), TIES[name], residual=lambda E: M @ E)[0]

    assert_agrees(build, "PADM")


def test_a_large_toeplitz_fit_is_solved():
    problem, X = nearest(indefinite(60), TIES["Toeplitz"])
    assert solve(problem, "PADM").status == cp.OPTIMAL
    assert_allclose(X.value[1:, 1:], X.value[:-1, :-1], atol=1e-6)
