"""What a spelling hides is found: the model shrinks, and values and duals stay the user's."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear

from support.internals import model_of
from support.matrices import hermitian, indefinite
from support.problems import any_weights, assert_agrees, assert_optimal, nearest, solve

N = 4
TARGET = hermitian(N, 0, is_complex=True) / 4


def in_real_blocks(sign=1, symmetric=False):
    re, im = cp.Variable((N, N), symmetric=symmetric), cp.Variable((N, N))
    cone = cp.bmat([[re, -sign * im], [sign * im, re]]) >> 0
    cost = cp.sum_squares(re - TARGET.real) + 2 * cp.sum_squares(im - TARGET.imag)
    ties = [im == -im.T] if symmetric else [re == re.T, im + im.T == 0]
    return cp.Problem(cp.Minimize(cost), [*ties, cone, cp.trace(re) == 1, im[0, 1] >= 0.05])


def complex_variable():
    X = cp.Variable((N, N), complex=True)
    cost = cp.sum_squares(X - TARGET - np.triu(TARGET))
    return cp.Problem(cp.Minimize(cost), [X == X.H, X >> 0, cp.trace(X) == 1])


HERMITIAN = {
    "real blocks": in_real_blocks,
    "real blocks, conjugated": lambda: in_real_blocks(-1),
    "real blocks, one symmetric": lambda: in_real_blocks(symmetric=True),
    "X == X.H": complex_variable,
}


@any_weights
@pytest.mark.parametrize("name", HERMITIAN)
def test_a_hermitian_matrix_in_disguise(name, solver):
    model = model_of(HERMITIAN[name]())
    assert model.size == N**2 and model.floors[0].cone.packing.is_complex
    assert_agrees(HERMITIAN[name], solver)


@any_weights
def test_real_blocks_that_are_not_hermitian_stay_real(solver):
    def build():
        A, B = cp.Variable((N, N), symmetric=True), cp.Variable((N, N))
        cost = cp.sum_squares(A - TARGET.real) + cp.sum_squares(B - TARGET.imag)
        return cp.Problem(cp.Minimize(cost), [B == -B.T, cp.bmat([[A, -B], [B, 2 * A]]) >> 0])

    cones = [term.function.cone for term in model_of(build()).terms if term.function.cone]
    assert [cone.packing.n for cone in cones] == [2 * N]
    assert_agrees(build, solver)


@any_weights
def test_penalties_from_a_loop_become_one_term(solver):
    def build():
        problem, X = nearest(indefinite(5))
        pairs = list(zip(*np.triu_indices(5, 1), strict=True))
        loop = sum((1 + i) / 20 * cp.abs(X[i, j] - 0.1 * j) + cp.pos(X[i, j]) for i, j in pairs)
        loop += sum(cp.huber(X[i, j] + X[j, 0], 0.2) for i, j in pairs)
        return cp.Problem(cp.Minimize(problem.objective.expr + loop), problem.constraints)

    assert len(model_of(build()).terms) == 2  # with the cone
    assert_agrees(build, solver)


@any_weights
def test_many_small_cones(solver):
    def build():
        p = cp.Variable((8, 3))
        cones = [cp.bmat([[p[k, 0], p[k, 1]], [p[k, 1], p[k, 2]]]) >> 0 for k in range(8)]
        cost = cp.sum_squares(p - indefinite(8)[:, :3]) + cp.sum_squares(p[1:] - p[:-1])
        return cp.Problem(cp.Minimize(cost), cones)

    assert_agrees(build, solver)


BRACKETS = {
    "plain": lambda X, t, E: [X >> t * E, X << 5 * t * E],
    "scaled and turned round": lambda X, t, E: [
        10 * E * t - 3 * X >> 0,
        2 * X - t * E >> 0,
        t >= 0,
    ],
    "eigenvalues": lambda X, t, E: [cp.lambda_max(X) <= t, cp.lambda_min(X) >= t / 5],
    "shifted": lambda X, t, E: [X + E >> t * E, X + E << 2 * t * E, cp.diag(X) == 1],
    "at the apex": lambda X, t, E: [-X - 9 * E >> t * E, -X - 9 * E << 2 * t * E],
    "infeasible": lambda X, t, E: [X >> t * E, X << 2 * t * E, cp.diag(X) == 1, X[0, 1] == 0.5],
}
NOT_BRACKETS = {
    "t is bounded": lambda X, t, E: [X >> t * E, X << 5 * t * E, t >= 0.7],
    "t is used": lambda X, t, E: [X >> t * E, X << 5 * t * E, X[0, 0] == t + 0.1],
    "other matrices": lambda X, t, E: [X >> t * E, X + E << 5 * t * E],
    "not the identity": lambda X, t, E: [X >> t * (E + 0.1), X << 5 * t * E],
    "no room": lambda X, t, E: [X >> t * E, X << t * E],
}


@pytest.mark.parametrize("kind", ["symmetric", "hermitian", "plain"])
@pytest.mark.parametrize("name", BRACKETS | NOT_BRACKETS)
def test_two_cones_around_a_scalar_are_a_condition_limit(name, kind):
    def build():
        X, t = cp.Variable((4, 4), **({} if kind == "plain" else {kind: True})), cp.Variable()
        limits = (BRACKETS | NOT_BRACKETS)[name](X, t, np.eye(4)) + [X == X.T] * (kind == "plain")
        fit = cp.sum_squares(X - hermitian(4, 1, kind == "hermitian") / 2 - np.eye(4))
        return cp.Problem(cp.Minimize(fit), limits)

    problem, reference = build(), build()
    assert ("conditioned" in str(cvxnear.explain(problem))) == (name in BRACKETS)
    solve(problem)
    assert problem.value == pytest.approx(reference.solve(cp.SCS, eps=1e-9), rel=1e-6)
    assert cvxnear.verify(problem, against=None).ok


def symmetric_expressions(n=8):
    """Costs and constraints of X whose (i, j) and (j, i) entries read the same unknowns."""
    rng, C = np.random.default_rng(0), indefinite(n)
    A, B = rng.normal(size=(2, n, n)) / 4
    W = rng.uniform(0, 2, (n, n)) * (rng.random((n, n)) < 0.8)
    return {
        "squares": (lambda X: cp.sum_squares(X - A @ X @ A.T - B), lambda X: []),
        "weights outside": (
            lambda X: cp.sum(cp.multiply(W + 0.1, cp.square(A @ X + X @ A.T - C - B))),
            lambda X: [],
        ),
        "a norm": (lambda X: cp.norm(X - A @ X @ A.T - C - B, "fro"), lambda X: []),
        "an equality": (
            lambda X: cp.sum_squares(X - C),
            lambda X: [np.eye(n) == X - A @ X @ A.T],
        ),
        "an inequality": (
            lambda X: cp.sum_squares(X - C),
            lambda X: [A @ X + X @ A.T <= 0.1],
        ),
        "uneven limits": (
            lambda X: cp.sum_squares(X - C),
            lambda X: [A @ X + X @ A.T <= 0.1 + W / 10],
        ),
    }


@pytest.mark.parametrize("name", symmetric_expressions())
def test_a_symmetric_expression_has_the_right_duals(name):
    cost, constraints = symmetric_expressions()[name]

    def build():
        X = cp.Variable((8, 8), PSD=True)
        return cp.Problem(cp.Minimize(cost(X)), constraints(X))

    assert_optimal(assert_agrees(build))
