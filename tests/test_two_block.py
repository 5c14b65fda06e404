"""The general two-block solver, against CVXPY and the iteration written out by hand."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from cvxnear.two_block import Block, solve

rng = np.random.default_rng(3)
A, B, P, Q = (rng.normal(size=shape) / 2 for shape in [(4, 6), (4, 5), (3, 6), (3, 5)])
b, y = rng.normal(size=4), rng.normal(size=6)
L1, L2, UNIT = np.linalg.norm(P, 2) ** 2, np.linalg.norm(Q, 2) ** 2, np.linalg.norm(A, 2) ** -2

# min ½‖x − y‖² + ½‖Px‖² + 0.3‖z‖₁ + ½‖Qz‖²  subject to  Ax + Bz = b, x ≥ 0
FIRST = Block(
    A,
    prox=lambda v, t: np.maximum((v + t * y) / (1 + t), 0),
    gradient=lambda x: P.T @ P @ x,
    lipschitz=L1,
)
SECOND = Block(
    B,
    prox=lambda v, t: v - np.clip(v, -0.3 * t, 0.3 * t),
    gradient=lambda z: Q.T @ Q @ z,
    lipschitz=L2,
)
DISTANCE = Block(A, argmin=lambda q, H: y + q)
BOX = Block(-1.0, prox=lambda v, t: np.clip(v, -0.1, 0.1))


def run(first=FIRST, second=SECOND, b=b, **settings):
    return solve(first, second, b, **{"gamma": 1.0, **settings})


@pytest.fixture(scope="module")
def optimum():
    x, z = cp.Variable(6, nonneg=True), cp.Variable(5)
    squares = cp.sum_squares(x - y) + cp.sum_squares(P @ x) + cp.sum_squares(Q @ z)
    link = A @ x + B @ z == b
    cp.Problem(cp.Minimize(squares / 2 + 0.3 * cp.norm1(z)), [link]).solve(cp.SCS, eps=1e-11)
    return np.concatenate([x.value, z.value, -link.dual_value])


VARIANTS = {
    "defaults": {},
    "accelerated": {"accelerate": True},
    "longest_step": {"step": 1.99 * UNIT},
    "falling_steps": {"step": lambda k: UNIT * (1 + 0.9 / (k + 1))},
    "over_relaxed": {"theta": 1.6},
    "under_relaxed": {"theta": 0.5, "accelerate": True},
    "sparse": {"first": replace(FIRST, operator=sp.coo_matrix(A))},
    "linear_operator": {"second": replace(SECOND, operator=aslinearoperator(B))},
    "least_metric": {"first": replace(FIRST, metric=L1 / 2)},
    "falling_metric": {"second": replace(SECOND, metric=lambda k: L2 + np.arange(5) / (k + 1))},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_finds_the_saddle_point(name, optimum):
    found = run(**VARIANTS[name])
    assert (found.report.status, found.report.route) == ("optimal", "PAMA")
    assert_allclose(np.concatenate([found.x, found.z, found.p]), optimum, atol=1e-5)


def test_iterates_are_those_of_the_paper():
    def steps(k):
        return UNIT * (0.5 + 0.2 / (k + 1))

    def metric(k):
        return L1 * np.eye(6) + A.T @ A / (k + 1)

    def ridge(q, H):
        return np.linalg.solve(np.eye(q.size) + H @ np.eye(q.size), q)

    M2, seen = L2 * np.eye(5) + Q.T @ Q, []
    first = replace(FIRST, prox=None, argmin=ridge, metric=metric)
    second = replace(SECOND, prox=None, argmin=ridge, metric=aslinearoperator(M2))
    run(first, second, step=steps, theta=1.3, max_iters=6, callback=lambda *s: seen.append(s))
    x, z, p = np.zeros(6), np.zeros(5), np.zeros(4)
    assert len(seen) == 6
    for k, state in enumerate(seen):
        c, M1 = steps(k), metric(k)
        x = np.linalg.solve(np.eye(6) + M1, A.T @ p - P.T @ P @ x + M1 @ x)
        pull = B.T @ (p + c * (b - A @ x)) - Q.T @ Q @ z + M2 @ z
        z = np.linalg.solve(np.eye(5) + c * B.T @ B + M2, pull)
        p = p + 1.3 * c * (b - A @ x - B @ z)
        assert_allclose(np.concatenate(state[:2]), np.append(x, z), atol=1e-12)


def test_without_metrics_it_is_tsengs_method():
    found, p = run(DISTANCE, BOX, step=UNIT, max_iters=5), np.zeros(4)
    for _ in range(5):
        excess = A @ (y + A.T @ p) - b
        p = p + UNIT * (np.clip(excess - p / UNIT, -0.1, 0.1) - excess)
    assert found.report.route == "AMA"
    assert_allclose(found.p, p, atol=1e-12)


def test_acceleration_and_a_start_save_iterations():
    plain = run()
    assert run(accelerate=True).report.iterations < plain.report.iterations / 2
    assert run(start=(plain.x, plain.z, plain.p), eps=1e-6).report.iterations == 1


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_scale_the_answer_and_nothing_else(scale):
    first = Block(A, argmin=lambda q, H: scale * y + q)
    second = Block(-1.0, prox=lambda v, t: np.clip(v, -0.1 * scale, 0.1 * scale))
    scaled, plain = run(first, second, scale * b), run(DISTANCE, BOX)
    assert scaled.report.iterations == plain.report.iterations
    assert_allclose(scaled.x / scale, plain.x, atol=1e-9)


def test_a_solution_at_zero_is_recognised():
    found = run(Block(1.0, prox=lambda v, t: (v + t * y) / (1 + t)), Block(-1.0, prox=zero), 0 * y)
    assert found.report.status == "optimal"
    assert_allclose(found.x, 0, atol=1e-6)


def zero(v, t):
    return np.zeros_like(v)


UNFINISHED = {
    "max_iters=3": {"max_iters": 3},
    "time_limit_secs": {"time_limit_secs": 1e-9},
    "callback": {"callback": lambda x, z, p: True},
    "max_iters=20": {"step": 1e-12, "first": replace(FIRST, metric=1e12), "max_iters": 20},
    "max_iters=300": {  # infeasible
        "first": Block(A, prox=zero),
        "second": BOX,
        "accelerate": True,
        "max_iters": 300,
    },
}


@pytest.mark.parametrize("cause", UNFINISHED)
def test_an_unfinished_solve_says_so(cause):
    report = run(**UNFINISHED[cause]).report
    assert report.status == "user_limit" and cause in report.notes[0]
    assert len(report.history) == report.iterations


MISTAKES = {
    "between 0 and 2 gamma": lambda: run(step=2.001 * UNIT),
    "step at iteration 3 is 0": lambda: run(step=lambda k: UNIT * (k < 3)),
    "step rises": lambda: run(step=lambda k: UNIT * (1 + k / 100)),
    "with theta=1.5": lambda: run(step=1.1 * UNIT, theta=1.5),
    "option theta": lambda: run(theta=1.7),
    "strongly convex": lambda: run(gamma=0),
    "below lipschitz/2": lambda: run(replace(FIRST, metric=0.49 * L1)),
    "eigenvalue of at most -": lambda: run(replace(DISTANCE, metric=P.T @ P - 0.1 * np.eye(6))),
    "second block's metric rises": lambda: run(second=replace(SECOND, metric=lambda k: L2 + k)),
    "first block's metric rises": lambda: run(replace(DISTANCE, metric=lambda k: k * P.T @ P)),
    "a matrix needs argmin": lambda: run(replace(FIRST, metric=L1 * np.eye(6))),
    "needs a positive metric": lambda: run(Block(A, prox=zero, metric=0)),
    "must have 3 rows": lambda: run(b=b[:3]),
    "operator is zero": lambda: run(replace(FIRST, operator=0 * A)),
    "operator is complex": lambda: run(replace(FIRST, operator=1j * A)),
    "holds NaN": lambda: run(replace(FIRST, operator=np.nan * A)),
    "b must be real and finite": lambda: run(b=np.inf * b),
    "start of z must be a vector of length 5": lambda: run(start=(None, y, None)),
    "prox returned shape": lambda: run(replace(FIRST, prox=lambda v, t: v[:, None])),
    "exactly one of": lambda: Block(A),
    "given together": lambda: Block(A, prox=zero, gradient=abs),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_nan_from_a_callable_is_an_error():
    with pytest.raises(FloatingPointError, match="NaN"):
        run(second=replace(SECOND, gradient=lambda z: z * np.nan))
