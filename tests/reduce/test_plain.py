"""The plain form is the user's problem in other coordinates."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.internals import prepared
from support.matrices import indefinite, symmetric, valid
from support.problems import nearest, weighted

N = 5
C, W, D = indefinite(N), valid(N) + np.eye(N), np.diag(np.linspace(0.5, 3, N))
RESIDUALS = {
    "none": lambda E: E,
    "per variable": lambda E: D @ E @ D,
    "two-sided": lambda E: W @ E @ W,
    "elementwise": weighted(symmetric(N, 0.3, 3, seed=1)),
}
CONSTRAINTS = {
    "diagonal": lambda X: [],
    "floor and bounds": lambda X: [X >> 0.1 * valid(N, 1), X >= -0.2, X[0, 1] == 0.4],
    "rows": lambda X: [cp.sum(X) <= 3, cp.trace(C @ X) == 6],
}


@pytest.fixture(params=[(w, c) for w in RESIDUALS for c in CONSTRAINTS], ids=", ".join)
def problem(request):
    weights, constraints = request.param
    return nearest(C, CONSTRAINTS[constraints], residual=RESIDUALS[weights])[0]


def matrix_of(form):
    """B, column by column."""
    return np.column_stack([form.apply(u) for u in np.eye(form.model.size)])


def test_solving_the_plain_form_solves_the_problem(problem):
    form = prepared(problem).plain
    Z = cp.Variable((N, N), PSD=True)
    j, i = np.tril_indices(N)
    u = cp.multiply(np.where(i == j, 1, 2**0.5), Z[i, j])
    B, lower, upper = matrix_of(form), form.bounds.lower, form.bounds.upper
    limits = [
        sign * B[finite] @ u <= sign * limit[finite]
        for sign, limit in [(-1, lower), (1, upper)]
        for finite in [np.isfinite(limit)]
    ]
    weight = 1 if form.weight is None else form.weight
    cost = cp.sum_squares(cp.multiply(np.sqrt(weight), u - form.target))
    cp.Problem(cp.Minimize(cost), limits).solve(cp.SCS, eps=1e-10)
    problem.solve(cp.SCS, eps=1e-10)
    answer = form.model.blocks[0].value(form.unknowns(u.value))
    assert_allclose(answer, problem.variables()[0].value, atol=1e-6)


def test_the_rows_have_unit_norm_and_the_adjoint_and_gram_matrix_are_theirs(problem):
    form = prepared(problem).plain
    B = matrix_of(form)
    y = np.random.default_rng(0).normal(size=len(B))
    assert_allclose(np.linalg.norm(B, axis=1), 1)
    assert_allclose(form.adjoint(y), B.T @ y, atol=1e-12)
    assert_allclose(form.unit_gram, B @ B.T, atol=1e-12)


def test_gradients_are_lowered_by_the_adjoint_of_the_lift(problem):
    form = prepared(problem).plain
    u, g = np.random.default_rng(0).normal(size=(2, form.model.size))
    assert g @ form.lift(u) == pytest.approx(form.lower_gradient(g) @ u, rel=1e-12)


@pytest.mark.parametrize("name", RESIDUALS)
def test_only_elementwise_weights_remain(name):
    form = prepared(nearest(C, residual=RESIDUALS[name])[0]).plain
    assert (form.weight is not None) == (name == "elementwise")
