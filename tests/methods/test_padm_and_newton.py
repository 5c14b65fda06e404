"""PADM and NEWTON at sizes where single precision, tracking and sparse factors take part."""

import tracemalloc
from dataclasses import replace

import cvxpy as cp
import families
import numpy as np
import osqp
import pytest
from field_models import MODELS

import cvxnear
from cvxnear.linalg import dense
from cvxnear.methods.newton import Newton, bending
from cvxnear.methods.padm import copies, tuned
from cvxnear.methods.padm.penalty import ReviewSchedule
from cvxnear.psd.spectral import Spectrum
from cvxnear.psd.tracking import TrackedProjection

from support.matrices import hermitian, indefinite, projected, symmetric, valid
from support.problems import assert_agrees, assert_optimal, nearest, solve


@pytest.mark.parametrize("solver", ["PADM", "AUTO"])
@pytest.mark.parametrize("family", families.ALL)
def test_benchmark_families(family, solver):
    problem = families.ALL[family](64, 1)()
    solve(problem, solver)
    assert_optimal(problem)


@pytest.mark.parametrize("family", ["box", "scattered", "fixed_block", "portfolios", "hermitian"])
def test_newton_with_general_constraints(family):
    problem = families.ALL[family](64, 1)()
    assert solve(problem, "NEWTON").iterations <= 30
    assert_optimal(problem)


@pytest.mark.parametrize("solver", ["PADM", "NEWTON"])
@pytest.mark.parametrize("eps", [1e-3, 1e-11])
def test_eps_bounds_the_kkt_residuals(solver, eps):
    C = indefinite(70)
    problem, X = nearest(C)
    solve(problem, solver, eps=eps)
    assert (
        np.abs(X.value - projected(C - np.diag(problem.constraints[0].dual_value) / 2)).max()
        <= 5 * eps
    )


@pytest.mark.parametrize(("beta", "r", "s"), [(1.0, 0.0, 0.0), (5.0, -0.49, -0.3), (2.0, 3.0, 1.0)])
def test_r_and_s_run_the_printed_iteration(beta, r, s):
    """Four steps of the paper's formulas, written out, give the same X."""
    C, n = indefinite(6), 6
    X, Y, multiplier = C, C, np.zeros((n, n))
    for _ in range(4):
        X = projected((C + r * X + beta * Y + multiplier) / (1 + beta + r))
        Y = np.maximum((C + s * Y + beta * X - multiplier) / (1 + beta + s), -0.2)
        multiplier = multiplier - beta * (X - Y)
    problem, ours = nearest(C, lambda X: [X >= -0.2], diagonal=None)
    with pytest.warns(UserWarning, match="inaccurate"):
        solve(problem, "PADM", beta=beta, r=r, s=s, max_iters=4)
    np.testing.assert_allclose(ours.value, X, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"r": -0.3, "s": -0.3}, {"beta": 3.0}, {"accelerate": False}]
)
def test_general_constraints_go_through_osqp(options, monkeypatch):
    set_ups, original = [], osqp.OSQP.setup
    monkeypatch.setattr(osqp.OSQP, "setup", lambda *a, **k: set_ups.append(1) or original(*a, **k))
    extra = lambda X: [cp.sum(X) <= 2, X[0, 1] + X[2, 3] >= 1, X >= -0.5]  # noqa: E731
    assert_agrees(lambda: nearest(indefinite(7), extra)[0], "PADM", **options)
    assert set_ups


def test_the_default_beats_the_printed_iteration():
    def iterations(**options):
        return solve(nearest(indefinite(60))[0], "PADM", **options).iterations

    assert 3 * iterations() < iterations(beta=1, r=0, s=0)


def test_entries_with_their_own_penalties_take_far_fewer_iterations(monkeypatch):
    def iterations():
        problems = [MODELS["laplacian_from_templates"](20, seed) for seed in range(4)]
        for problem in problems:
            solve(problem, "PADM")
            assert_optimal(problem)
        return sum(problem.solver_stats.num_iters for problem in problems)

    uneven = iterations()
    monkeypatch.setattr(copies, "SETTINGS", replace(copies.SETTINGS, streak_factor=1.0))
    assert uneven < iterations() / 1.5


def test_the_printed_iteration_declines_a_wider_model():
    problem, _ = nearest(indefinite(5), lambda X: [cp.lambda_max(X) <= 2])
    with pytest.warns(cvxnear.FallbackWarning, match="printed iteration"):
        problem.solve(solver=cvxnear.PADM, r=0)
    assert_optimal(problem)


@pytest.mark.parametrize("solver", ["PADM", "NEWTON"])
def test_ill_conditioned_full_weights(solver):
    Q = np.linalg.qr(indefinite(12, 5))[0]
    W = Q * np.logspace(0, 1.5, 12) @ Q.T
    assert_agrees(
        lambda: nearest(indefinite(12), lambda X: [X >> 0.01 * np.eye(12)], 1, lambda E: W @ E @ W)[
            0
        ],
        solver,
    )


def test_many_sparse_and_some_dense_rows():
    n, w = 40, np.ones(40)
    ordered = lambda X: [X[1:, :-1] - X[:-1, 1:] * 0.5 + X[1:, 1:] * 0.1 >= -0.3, w @ X @ w <= 20]  # noqa: E731
    problem, _ = nearest(indefinite(n), ordered)
    solve(problem, "PADM")
    assert_optimal(problem)


def test_unsquared_norm_close_to_zero_has_accurate_duals():
    C = valid(6)
    values, vectors = np.linalg.eigh(C)
    C = C - (values[0] + 1e-4) * np.outer(vectors[:, 0], vectors[:, 0])
    X = cp.Variable((6, 6), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.norm(X - C, "fro")), [X >> 0])
    solve(problem, "PADM")
    expected = np.outer(vectors[:, 0], vectors[:, 0])
    np.testing.assert_allclose(problem.constraints[0].dual_value, expected, atol=1e-6)


def test_auto_needs_a_handful_of_decompositions(monkeypatch):
    """Most solves need none in double precision. One may, if an eigenvalue changes its sign."""
    types, original = [], dense.eigh
    monkeypatch.setattr(dense, "eigh", lambda a: types.append(a.dtype) or original(a))
    solve(problem := families.random(300, 0)())
    assert len(types) <= 5
    assert_optimal(problem)
    types.clear()
    problems = [families.factor(100, seed)() for seed in range(8)]
    for problem in problems:
        solve(problem)
        assert_optimal(problem)
    assert len(types) <= 3 * len(problems) and types.count(np.float64) <= len(problems) / 2


@pytest.mark.parametrize("eps", [1e-7, 1e-11])
@pytest.mark.parametrize("spread", [0.0, 1.0])
@pytest.mark.parametrize("decimals", [1, 2, 5])
@pytest.mark.parametrize("observations", [20, 70, 95])
def test_newton_repairs_rounded_singular_samples(observations, decimals, spread, eps):
    """Their eigenvalues crowd around zero, on either side of which the smaller part may be."""
    rng = np.random.default_rng(observations)
    sample = np.corrcoef(rng.normal(size=(100, observations))).round(decimals)
    deviations = np.exp(spread * rng.normal(size=100))
    units = np.outer(deviations, deviations)
    C = (sample + sample.T) / 2 * units
    problem, X = nearest(C, diagonal=C.diagonal())
    solve(problem, "NEWTON", eps=eps)
    nearest_to_duals = projected(C - np.diag(problem.constraints[0].dual_value) / 2)
    assert np.abs((X.value - nearest_to_duals) / units).max() <= 5 * eps
    assert np.linalg.eigvalsh(X.value / units)[0] > -1e-13


def test_a_line_search_is_not_begun_again_after_the_judge_has_looked(monkeypatch):
    """Centred matrices need long searches. They must end even if every step is settled."""

    def iterations():
        problems = [MODELS["edge_kernel_from_angles"](4, seed) for seed in range(6)]
        return sum(solve(problem, "NEWTON", max_iters=200).iterations for problem in problems)

    plain, step = iterations(), Newton.step
    monkeypatch.setattr(Newton, "step", lambda own, goal: own.settle() or step(own, goal))
    assert iterations() < 2 * plain


def test_a_first_penalty_far_too_low_does_not_end_the_linearised_steps(monkeypatch):
    calls, original = [], dense.eigh
    monkeypatch.setattr(dense, "eigh", lambda a: calls.append(1) or original(a))
    monkeypatch.setattr(tuned, "first_tuning", lambda *_: 0.003)
    problem = families.box(150, 0)()
    assert solve(problem, "PADM").iterations > 1.5 * len(calls)
    assert_optimal(problem)


@pytest.mark.parametrize(
    ("family", "doubles"), [("random", 8.3), ("factor", 8.3), ("box", 22.5), ("weighted", 20)]
)
def test_peak_memory(family, doubles):
    n = 400
    problem = families.ALL[family](n, 0)()
    tracemalloc.start()
    solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < doubles * 8 * n**2


@pytest.mark.parametrize("kind", ["bounds", "floor", "linear", "complex", "graded"])
def test_steps_in_single_precision_end_at_the_optimum(monkeypatch, kind):
    steps, linearise = [], TrackedProjection.linearise
    monkeypatch.setattr(TrackedProjection, "linearise", lambda *a: steps.append(1) or linearise(*a))
    n, is_complex = 145, kind == "complex"
    sizes = np.logspace(-3, 3, n) if kind == "graded" else np.ones(n)
    units, H = np.outer(sizes, sizes), symmetric(n, 0.3, 3.0)
    X = cp.Variable((n, n), hermitian=True) if is_complex else cp.Variable((n, n), symmetric=True)
    C = units * (hermitian(n, 0, True) if is_complex else indefinite(n))
    cost = cp.sum_squares(cp.multiply(H / units, X - C)) + (kind == "linear") * cp.real(cp.sum(X))
    floor = 0.1 * valid(n) * (kind == "floor")
    constraints = [X >> floor, cp.diag(X) == sizes**2]
    if kind in ("bounds", "floor", "graded"):
        constraints += [-0.05 * units <= X, X[:9, 9:] <= 0.1 * units[:9, 9:]]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    assert solve(problem, "PADM").iterations < 2 * len(steps)
    assert_optimal(problem)


@pytest.mark.parametrize(
    ("is_small", "asked", "granted"),
    [
        (False, [2, 2, 2, 2], [False, True, False, True]),
        (False, [2, 0.5, 1.2, 2, 4], [False, False, False, False, True]),
        (True, [2, 2, 0.2], [False, False, True]),
    ],
)
def test_a_modest_change_of_penalty_needs_two_reviews(is_small, asked, granted):
    schedule = ReviewSchedule(is_small)
    assert [schedule.grants([1.0, np.full(3, factor)]) for factor in asked] == granted


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_bend_of_a_diagonal_entry_is_that_of_the_projection(is_complex):
    def entry(matrix, i, move=0.0):
        values, vectors = np.linalg.eigh(matrix + np.diag(move * np.eye(len(matrix))[i]))
        return np.abs(vectors[i]) ** 2 @ np.maximum(values, 0)

    Z, rows = hermitian(60, 0, is_complex), np.array([3, 17, 40, 59])
    moves = np.array([-0.3, -0.1, 0.1, 0.4]) * np.linalg.norm(Z, 2)
    changes = np.array([entry(Z, i, d) - entry(Z, i) for i, d in zip(rows, moves, strict=True)])
    spectrum = Spectrum(np.array(Z, order="F"), coarse=True)
    slopes = spectrum.jacobian_diagonal[rows]
    found = bending.tangents(spectrum, rows, slopes, changes)
    assert (np.abs(found - slopes * moves) < 0.1 * np.abs(changes - slopes * moves)).all()


def test_the_true_bend_saves_decompositions(monkeypatch):
    def iterations():
        return sum(solve(families.factor(300, seed)(), "NEWTON").iterations for seed in range(2))

    def sparse_iterations():
        C = 3 * indefinite(200) * (indefinite(200, 1) > 0.9)
        return solve(nearest(C)[0], "NEWTON").iterations

    bent = iterations() + sparse_iterations()
    monkeypatch.setattr(bending, "SECONDS", np.inf)
    assert bent < iterations() + sparse_iterations()


def test_a_dear_change_of_penalty_waits_the_longer_the_smaller_it_is():
    def wait(factor, price):
        schedule = ReviewSchedule()
        for iteration in range(1, 1000):
            if schedule.tick():
                if schedule.grants([factor], price):
                    return iteration
                schedule.reviewed(False)

    assert wait(4, 0) == wait(4, 1) < wait(10, 30) < wait(4, 30) < wait(4, 100)
