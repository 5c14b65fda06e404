"""The normal matrix of a regression on matrices, against its written rows."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxnear.methods.padm import xstep
from cvxnear.model.maps import regression_of

from support.internals import model_of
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
def test_a_regression_is_solved_rightly(extra, solver, monkeypatch):
    def build():
        return fit(REGRESSIONS["two matrices"], extra)

    monkeypatch.setattr(xstep, "TIE_SECONDS", 1.0)
    assert xstep.Splitting.cheapest(model_of(build())).form.regressions
    assert_agrees(build, solver)


def test_many_summands_on_few_unknowns_are_written_out():
    """Their Gram matrix would be far larger than the rows."""
    (square,) = model_of(fit(lambda K, B: sum(K @ (R + k) for k in range(100)) - Y)).squares
    assert regression_of(square.map) is None
