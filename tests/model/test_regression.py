"""The normal matrix of a regression on matrices, against its written rows."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxnear.detect.interpreter import Folding, Interpreter
from cvxnear.linalg.maps import regression_of
from cvxnear.linalg.normal_solvers import BlockDiagonal
from cvxnear.methods.padm import xstep

from support.internals import model_of
from support.matrices import hermitian
from support.problems import assert_agrees

N, SAMPLES = 6, 200
R, S, Y = np.random.default_rng(0).normal(size=(3, N, SAMPLES))
REGRESSIONS = {
    "on the right": lambda K, B: K @ R - Y,
    "on the left": lambda K, B: R.T @ K - Y.T,
    "two matrices": lambda K, B: 2 * (K @ R) - B @ S[:2] - Y,
    "a sum inside": lambda K, B: (K + cp.hstack([B, B, -B])) @ R - Y,
    "transposed": lambda K, B: (K @ R + B @ S[:2] - Y).T,
}
OTHERS = {
    "weights": lambda K, B: cp.multiply(S, K @ R) - Y,
    "two sides": lambda K, B: S[:, :N] @ K @ R + B @ S[:2] - Y,
    "some rows": lambda K, B: (K @ R - Y)[1:],
    "rows out of step": lambda K, B: K @ R + (B @ S[:2])[::-1] - Y,
    "a repeated row": lambda K, B: (K @ R - Y)[[0, 0, 1, 2, 3, 4]],
    "left and right": lambda K, B: K @ R + (S[:2].T @ B.T).T - Y,
}


def fit(residual, extra=lambda K: []):
    K, B = cp.Variable((N, N), PSD=True), cp.Variable((N, 2))
    cost = cp.sum_squares(residual(K, B)) + cp.sum_squares(B) + cp.sum(cp.abs(K[:, :2] - B))
    return cp.Problem(cp.Minimize(cost), extra(K))


@pytest.mark.parametrize("name", REGRESSIONS)
def test_the_normal_matrix_is_that_of_the_rows(name):
    (square,) = model_of(fit(REGRESSIONS[name])).squares
    rows = square.map.written.array()
    assert_allclose(regression_of(square.map).normal(rows.shape[1]), rows.T @ rows, atol=1e-9)


@pytest.mark.parametrize("name", OTHERS)
def test_other_products_are_not_taken_for_one(name):
    (square,) = model_of(fit(OTHERS[name])).squares
    assert regression_of(square.map) is None


@pytest.mark.parametrize("solver", ["PADM", "AUTO"])
@pytest.mark.parametrize(
    "extra",
    [lambda K: [], lambda K: [K[0, 1] == 0.3], lambda K: [K[1:, 1:] == K[:-1, :-1]]],
    ids=["free", "fixed", "tied"],
)
def test_a_regression_is_solved_rightly(extra, solver):
    def build():
        return fit(REGRESSIONS["two matrices"], extra)

    assert xstep.Splitting.cheapest(model_of(build())).solver.regressions
    assert_agrees(build, solver)


def contraction(extra):
    """Only the samples couple its unknowns, within each row of [A B]."""
    samples, inputs, outputs = np.random.default_rng(1).normal(size=(3, 16, SAMPLES))
    A, B, t = cp.Variable((16, 16)), cp.Variable((16, 2)), cp.Variable()
    cost = cp.sum_squares(A @ samples - 30 * B @ inputs[:2] - outputs - samples) + (t - 1) ** 2
    cone = cp.bmat([[0.8 * np.eye(16), A], [A.T, t * np.eye(16)]]) >> 0
    return cp.Problem(cp.Minimize(cost), [cone, *extra(A)])


@pytest.mark.parametrize(
    ("extra", "is_apart"),
    [
        (lambda A: [], True),
        (lambda A: [A[0] == 0.1, A[2:, 1] >= 0], True),
        (lambda A: [cp.sum(A[:, 0]) == 1], False),
        (lambda A: [A == A.T], False),
    ],
    ids=["free", "bounded", "coupled", "symmetric"],
)
def test_rows_that_share_nothing_are_solved_apart(extra, is_apart, monkeypatch):
    monkeypatch.setattr(BlockDiagonal, "INVERSION_COST", 0)
    form = xstep.Splitting.cheapest(model_of(contraction(extra))).solver
    assert isinstance(form, BlockDiagonal) == is_apart
    rng = np.random.default_rng(0)
    weights = [np.full(form.maps[0].size, 0.3), *(rng.uniform(1, 9, m.size) for m in form.maps[1:])]
    diagonal, b = rng.uniform(0.1, 1, (2, form.size))
    rows = np.vstack([own.written.columns(form.space.is_free).array() for own in form.maps])
    form.factorise(diagonal, weights)
    assert_allclose((np.diag(diagonal) + rows.T * np.concatenate(weights) @ rows) @ form(b), b)
    assert_agrees(lambda: contraction(extra), "PADM")


def test_many_summands_on_few_unknowns_are_written_out():
    """Their Gram matrix would be far larger than the rows."""
    (square,) = model_of(fit(lambda K, B: sum(K @ (R + k) for k in range(100)) - Y)).squares
    assert regression_of(square.map) is None


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_dense_matrix_does_not_repeat_the_long_entries_that_it_mixes(is_complex):
    def build(n=8, count=80):
        rng = np.random.default_rng(0)
        X = cp.Variable((n, n), **{"hermitian" if is_complex else "symmetric": True})
        seen = [cp.sum(cp.multiply(hermitian(n, rng, is_complex), X)) for _ in range(count)]
        misses = cp.hstack([cp.real(own) if is_complex else own for own in seen]) - 1
        mixing = rng.normal(size=(count, count))
        limits = [X >> 0, mixing[:9] @ misses <= 1]
        return cp.Problem(cp.Minimize(cp.sum_squares(mixing @ misses)), limits)

    problem = build()
    mixed = Interpreter(problem.variables(), Folding()).affine(problem.objective.expr.args[0])
    assert mixed.is_factored
    assert_agrees(build)
