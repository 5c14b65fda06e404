"""Awkward but ordinary input, for every method."""

import cvxpy as cp
import families
import numpy as np
import pytest
import scipy.sparse as sp

from support.matrices import indefinite, projected, valid
from support.problems import (
    any_weights,
    assert_agrees,
    assert_optimal,
    every_method,
    general_methods,
    nearest,
    solve,
    weighted,
)


@every_method
@pytest.mark.parametrize("unit", [1e-10, 1e10])
@pytest.mark.parametrize("n", [7, 50])
def test_units_scale_the_answer_and_nothing_else(solver, unit, n):
    def answer(k):
        problem, X = nearest(k * indefinite(n), lambda X: [X >> 0.01 * k * np.eye(n)], diagonal=k)
        assert solve(problem, solver).status == "optimal"
        return X.value / k, problem.value / k**2, *(c.dual_value / k for c in problem.constraints)

    for scaled, plain in zip(answer(unit), answer(1.0), strict=True):
        np.testing.assert_allclose(scaled, plain, rtol=1e-6, atol=5e-6)


@any_weights
@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_units_in_a_larger_model(solver, unit):
    def answer(k):
        X, slack = cp.Variable((6, 6), PSD=True), cp.Variable(2, nonneg=True)
        cost = (
            cp.sum_squares(X - k * indefinite(6)) + k * cp.sum(slack) + 0.1 * k * cp.sum(cp.abs(X))
        )
        views = [X[0, 1:3] >= 0.9 * k - slack, cp.trace(X) == 6 * k, cp.lambda_max(X) <= 2 * k]
        assert solve(cp.Problem(cp.Minimize(cost), views), solver).status == "optimal"
        return X.value / k, slack.value / k, views[0].dual_value / k

    for scaled, plain in zip(answer(unit), answer(1.0), strict=True):
        np.testing.assert_allclose(scaled, plain, atol=5e-6)


@every_method
def test_variances_over_eight_decades(solver):
    """Weighted by the inverse deviations, this is the nearest correlation matrix in disguise."""
    deviations = np.logspace(-4, 0, 9)
    scale, W = np.outer(deviations, deviations), np.diag(1 / deviations)
    problem, X = nearest(
        indefinite(9) * scale, diagonal=deviations**2, residual=lambda E: W @ E @ W
    )
    solve(problem, solver)
    reference, R = nearest(indefinite(9))
    reference.solve(solver=cp.SCS, eps=1e-10)
    np.testing.assert_allclose(X.value / scale, R.value, atol=2e-6)


@pytest.mark.parametrize("solver", ["PADM", "NEWTON", "AUTO"])
@pytest.mark.parametrize("n", [9, 60])
def test_unweighted_variances_over_eight_decades(solver, n):
    deviations = np.logspace(-4, 0, n)
    scale = np.outer(deviations, deviations)
    problem, X = nearest(indefinite(n) * scale, diagonal=deviations**2)
    solve(problem, solver)
    assert_optimal(problem)
    np.testing.assert_allclose(np.diag(X.value), deviations**2, rtol=1e-14)
    assert np.linalg.eigvalsh(X.value / scale)[0] > -1e-14


@any_weights
@pytest.mark.parametrize("seed", range(3))
def test_weights_over_six_decades(solver, seed):
    H = families.symmetric(10 ** np.random.default_rng(seed).uniform(-3, 3, (10, 10)))
    assert_agrees(lambda: nearest(indefinite(10, seed), residual=weighted(H))[0], solver)


@general_methods
def test_duplicate_dependent_and_infinite_constraints(solver):
    def extra(X):
        total = X[0, 1] + X[1, 2]
        repeated = [cp.diag(X) == 1, cp.trace(X) == 6, total == 0.5, 2 * total == 1, total <= 0.5]
        return [*repeated, X[0, 1] - X[1, 2] == 0.1, X[0, 1] == 0.3]

    finite = assert_agrees(lambda: nearest(indefinite(6), extra)[0], solver)
    problem, _ = nearest(
        indefinite(6), lambda X: [*extra(X), np.inf >= X, cp.sum(X) >= -np.inf, cp.abs(X) <= np.inf]
    )
    solve(problem, solver)
    assert problem.value == pytest.approx(finite.value, rel=1e-6)
    assert not any(np.any(c.dual_value) for c in problem.constraints[-3:])


@every_method
def test_one_by_one(solver):
    problem, X = nearest(np.array([[-3.0]]), diagonal=2)
    solve(problem, solver)
    assert X.value.tolist() == [[2.0]] and problem.constraints[0].dual_value == pytest.approx(-10)


@general_methods
def test_bare_projection(solver):
    for C in (indefinite(7), np.array([[-3.0]]), -np.eye(3), np.zeros((3, 3))):
        problem, X = nearest(C, diagonal=None)
        solve(problem, solver)
        np.testing.assert_allclose(X.value, projected(C), atol=1e-6)


@any_weights
@pytest.mark.parametrize(
    "objective",
    [
        lambda H, X, C: cp.sum_squares(cp.multiply(H, X - C)),
        lambda H, X, C: cp.norm(cp.multiply(H, X - C), "fro"),
        lambda H, X, C: cp.sum(cp.multiply(H, cp.square(X - C))),
        lambda H, X, C: cp.sum_squares(cp.multiply(H, X) - cp.multiply(H, C)),
        lambda H, X, C: cp.sum_squares((X - C)[H > 0]),
    ],
)
def test_nan_under_a_zero_weight_is_missing(solver, objective):
    def answer(filler):
        C, H, X = indefinite(7), np.ones((7, 7)), cp.Variable((7, 7), PSD=True)
        C[1, 4] = C[4, 1] = filler
        H[1, 4] = H[4, 1] = 0
        problem = cp.Problem(cp.Minimize(objective(H, X, C)), [cp.diag(X) == 1])
        solve(problem, solver)
        assert_optimal(problem)
        return np.append(X.value, problem.value)

    np.testing.assert_allclose(answer(np.nan), answer(0.3), atol=1e-6, equal_nan=False)


def read_only(C):
    C.flags.writeable = False
    return C


@pytest.mark.parametrize(
    "convert",
    [
        lambda C: C.astype(np.int32),
        lambda C: C.astype(np.float32),
        sp.csr_matrix,
        sp.coo_array,
        read_only,
        np.asfortranarray,
        lambda C: np.repeat(C, 2, axis=1)[:, ::2],
    ],
)
@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: cp.Parameter(a.shape, value=a)])
def test_kinds_of_array(convert, wrap):
    C = np.round(3 * indefinite(6))
    H, F = 1 + np.abs(C), np.eye(6)

    def answer(C, H, F):
        extra = lambda X: [X >> F, X <= H, cp.trace(H @ X) <= 70]  # noqa: E731
        problem, X = nearest(C, extra, diagonal=3, residual=weighted(H))
        solve(problem)
        return X.value

    given = [convert(a.copy()) for a in (C, H, F)]
    np.testing.assert_allclose(answer(*map(wrap, given)), answer(C, H, F), atol=1e-6)
    for after, before in zip(given, (C, H, F), strict=True):
        assert np.array_equal(after.toarray() if sp.issparse(after) else after, before)


def test_fixed_entries_from_a_matrix_that_is_asymmetric_by_rounding():
    G = valid(6) + 1e-16 * np.tri(6)
    problem, _ = nearest(indefinite(6), lambda X: [X[:3, :3] == G[:3, :3]])
    solve(problem)
    assert_optimal(problem)
