# ruff: noqa: SIM300

import pickle
import time
import tracemalloc
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from cvxnear import Verification, verify
from cvxnear.verification import Check

from support.comparison import compare, disagreement
from support.matrices import projected, symmetric
from support.random_models import random_model
from support.verifying import (
    EYE,
    NOISE,
    SKEW,
    C,
    H,
    M,
    N,
    T,
    failed,
    matrix_of,
    model,
    penalised,
    set_dual,
    solved,
    squares,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def slack_model():
    slack = cp.Variable(2, nonneg=True)
    return model(lambda X: squares(X) + 9 * cp.sum(slack), lambda X: [X[0, 1:3] >= -slack])


def maximised():
    X = cp.Variable((N, N), symmetric=True)
    return cp.Problem(
        cp.Maximize(2 - 3 * squares(X)), [cp.NonNeg(X + 0.2), cp.diag(X) == 1, X >> 0]
    )


def epigraph():
    t = cp.Variable()
    return model(lambda X: t + 0 * X[0, 0], lambda X: [cp.norm(X - C, "fro") <= t])


MODELS = {
    "plain": model,
    "maximised": maximised,
    "norm": lambda: model(lambda X: cp.norm(cp.multiply(H, X - C), "fro")),
    "floor": lambda: model(more=lambda X: [X >> 0.1 * EYE, X[::-1, 0] >= -0.1], symmetric=True),
    "plain_variable": lambda: model(lambda X: squares(X - SKEW), lambda X: [X >> 0], name="X"),
    "lambda_min": lambda: model(more=lambda X: [cp.lambda_min(X) >= 0.4], symmetric=True),
    "implied_symmetry": lambda: model(
        lambda X: squares(X - SKEW), lambda X: [cp.lambda_max(X) <= 9], name="X"
    ),
    "absolute_bound": lambda: model(more=lambda X: [cp.abs(X - EYE) <= 0.5]),
    "ball": lambda: model(more=lambda X: [cp.norm(X - EYE, "fro") <= 1]),
    "negative": lambda: model(diagonal=-1, NSD=True),
    "bounds": lambda: model(bounds=[-0.2, 1.5]),
    "psd_nonneg": lambda: model(lambda X: squares(X / 2), PSD=True, nonneg=True),
    "psd_bounds": lambda: model(PSD=True, bounds=[-0.5, 1.5]),
    "operator": lambda: model(lambda X: cp.sum_squares(sp.csr_matrix(M) @ X - M @ C)),
    "l1": penalised(lambda X: 0.6 * cp.sum(cp.multiply(H, cp.abs(X)))),
    "hinge": penalised(lambda X: cp.sum(cp.pos(X - 0.1)) + cp.sum(cp.neg(X))),
    "huber": penalised(lambda X: cp.sum(cp.huber(X - T, 0.2))),
    "nuclear": penalised(lambda X: cp.normNuc(X - T), symmetric=True),
    "spectral": penalised(lambda X: 2 * cp.lambda_max(X) + cp.norm(X - T)),
    "largest_entry": penalised(lambda X: cp.max(X - EYE) + cp.norm_inf(X[0] - T[0])),
    "column_norms": penalised(lambda X: cp.sum(cp.norm(X - EYE, 2, axis=0))),
    "log_det": penalised(lambda X: cp.log_sum_exp(cp.cumsum(X[0])) - 0.3 * cp.log_det(X)),
    "slack": slack_model,
    "epigraph": epigraph,
    "hermitian": lambda: model(
        lambda X: cp.norm(X - C - 1j * SKEW, "fro"),
        lambda X: [X >> 0, X[0, 1] == 0.1j],
        hermitian=True,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_right_answers_pass_and_wrong_ones_fail(name):
    problem = solved(MODELS[name]())
    report = verify(problem)
    assert report.ok and all(check.passed for check in report.checks), report

    X, diagonal = matrix_of(problem), problem.constraints[0]
    answer, dual = X.value, diagonal.dual_value
    X.save_value(answer + 1e-7 * NOISE)
    assert verify(problem, against=None).ok
    X.save_value(answer + 1e-4 * NOISE * (1 - EYE))
    assert failed(verify(problem, against=None))
    X.save_value(answer)
    for factor in (-1, 2, 1.01):
        set_dual(diagonal, factor * dual)
        assert failed(verify(problem, against=None))


@pytest.mark.parametrize("name", ["plain", "floor", "l1", "psd_nonneg"])
def test_interior_point_answers_and_reference(name):
    report = verify(solved(MODELS[name](), cp.CLARABEL), against=cp.CLARABEL)
    assert report.ok and report["cross-check"].passed, report


def test_each_condition_is_blamed_for_its_own_fault():
    problem = solved(model(more=lambda X: [X[0, 1] <= 5, X[0, 1] >= -5]))
    _, upper, lower = problem.constraints
    for dual, expected in ((0.1, {"complementarity", "gap"}), (-0.1, {"dual feasibility"})):
        set_dual(upper, np.array(dual))
        set_dual(lower, np.array(dual))
        assert failed(verify(problem, against=None)) == expected
    matrix_of(problem).save_value(EYE + np.diag([0, 0, 0.1, 0, 0]))
    assert verify(problem)["primal feasibility"].note == "constraint 0, entry [2]"


@pytest.mark.parametrize("scale", [1e-10, 1e10])
@pytest.mark.parametrize("squared", [True, False])
def test_verdict_does_not_depend_on_units(scale, squared):
    def build(s):
        def cost(X):
            if squared:
                return cp.sum_squares(X - s * C) + 0.2 * s * cp.sum(cp.abs(X))
            return cp.norm(X - s * C, "fro")

        return model(cost, lambda X: [X >> 0.1 * s * EYE, X >= -0.3 * s], s, symmetric=True)

    unit, problem = solved(build(1)), build(scale)
    for ours, theirs in zip(problem.constraints, unit.constraints, strict=True):
        set_dual(ours, theirs.dual_value * (scale if squared else 1))
    X, answer = matrix_of(problem), matrix_of(unit).value
    X.save_value(scale * answer)
    report = verify(problem)
    assert report.ok and report["cross-check"].passed, report
    X.save_value(scale * (answer + 1e-4 * NOISE * (1 - EYE)))
    assert failed(verify(problem))


@pytest.mark.parametrize(
    "cost",
    [
        lambda X, W, D: cp.sum_squares(cp.multiply(W, X - D)),
        lambda X, W, D: cp.sum(cp.multiply(W, cp.square(X - D))),
    ],
)
@pytest.mark.parametrize("gap", [np.nan, 1e9])
def test_missing_entries_and_infinite_bounds(cost, gap):
    W, upper = H.copy(), np.full((N, N), 0.4) + 9 * EYE
    W[0, 1] = W[1, 0] = 0
    known = solved(model(lambda X: cost(X, W, C), lambda X: [X <= upper]))
    data, upper = np.where(W == 0, gap, C), np.where(upper > 1, np.inf, upper)

    def with_answer(weights, error=0.0):
        problem = model(lambda X: cost(X, weights, data), lambda X: [X <= upper])
        matrix_of(problem).save_value(matrix_of(known).value + error * NOISE * (1 - EYE))
        for ours, theirs in zip(problem.constraints, known.constraints, strict=True):
            set_dual(ours, theirs.dual_value)
        return verify(problem)

    report = with_answer(W)
    assert report.ok and report["cross-check"].passed, report
    assert failed(with_answer(W, error=1e-4))
    assert not with_answer(H).ok


def test_reported_cone_multiplier_is_a_guess_and_is_not_trusted():
    problem = solved(model(lambda X: squares(X) + 0.1 * cp.sum(cp.abs(X - T))))
    X, diagonal = matrix_of(problem), problem.constraints[0]
    for guess in (50 * T, np.full((N, N), np.nan)):
        problem.solution.attr[cp.settings.EXTRA_STATS] = SimpleNamespace(cone_multiplier=guess)
        assert verify(problem, against=None).ok
    set_dual(diagonal, diagonal.dual_value + 1)
    balance = 2 * (X.value - C) + 0.1 * np.sign(X.value - T) + np.diag(diagonal.dual_value)
    problem.solution.attr[cp.settings.EXTRA_STATS] = SimpleNamespace(cone_multiplier=balance)
    assert "stationarity" in failed(verify(problem, against=None))


def test_a_tight_ball_fails_only_an_error_beyond_the_tolerance():
    X, radius = cp.Variable((3, 3), PSD=True), 1e-3
    entry = lambda j: np.outer(np.eye(3)[0], np.eye(3)[j]) + np.outer(np.eye(3)[j], np.eye(3)[0])  # noqa: E731
    ball = cp.sum_squares(X[0, 1:]) <= radius**2
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - np.eye(3) - 0.5 * entry(1))), [ball])
    set_dual(ball, np.array([2 * (0.5 - radius) / radius]))
    for error, outcome in (0, True), (3e-8, None), (1e-5, False):
        X.save_value(np.eye(3) + radius * entry(1) + error * entry(2))
        assert verify(problem, None)["stationarity"].passed is outcome


def test_large_multipliers_without_an_interior():
    X = cp.Variable((2, 2), PSD=True)
    target = np.array([[2.0, 0.5], [0.5, 0.0]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == [2, 0]])
    set_dual(problem.constraints[0], np.array([0, 1e6]))
    X.save_value(np.diag([2.0, 0.0]))
    assert verify(problem).ok, verify(problem)
    X.save_value(np.array([[2, 1e-4], [1e-4, 0]]))
    assert "stationarity" in failed(verify(problem))


def test_a_different_optimum_passes_with_or_without_duals():
    X = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.diag(X) - 2)), [cp.diag(X) == 1])
    X.value = np.array([[1, 0.7], [0.7, 1]])
    report = verify(problem)
    assert report.ok and report["stationarity"].passed is None
    assert not verify(problem, against=None).ok
    set_dual(problem.constraints[0], np.array([2.0, 2.0]))
    report = verify(problem)
    assert report.ok and "differ" in report["cross-check"].note


@pytest.mark.parametrize("step", [1e-4, 0.5])
def test_cross_check_alone_catches_a_feasible_but_wrong_point(step):
    problem = model(lambda X: cp.sum_squares(X - 0.2 * C))
    matrix_of(problem).value = EYE + (0.2 * C + step * 0.2 * NOISE) * (1 - EYE)
    assert failed(verify(problem, tol=1e-6)) == {"cross-check"}


def test_unknown_constraints_are_left_to_the_cross_check():
    def cone(X):
        return [cp.ExpCone(X[0, 1], X[0, 0], 0.9 * X[1, 1]).as_quad_approx(3, 3)]

    problem = solved(model(more=cone))
    assert "RelEntrConeQuad" in verify(problem)["stationarity"].note
    assert verify(problem).ok and not verify(problem, against=None).ok


CONTRADICTIONS = {
    "triangle": lambda X: [X[0, 1:3] >= 0.9, X[1, 2] <= -0.9],
    "absolute": lambda X: [cp.abs(X - 2) <= 1.2, X[0, 1] <= 0],
    "eigenvalue": lambda X: [cp.lambda_min(X) >= 1.2],
    "ball": lambda X: [cp.sum_squares(X - 3) <= 1],
}


@pytest.mark.parametrize("name", CONTRADICTIONS)
def test_certificates_of_infeasibility(name):
    problem = solved(model(more=CONTRADICTIONS[name]))
    assert problem.status == cp.INFEASIBLE and verify(problem)["cross-check"].passed
    diagonal = problem.constraints[0]
    if diagonal.dual_value is None:
        assert not verify(problem, against=None).ok
        return
    assert verify(problem, against=None).ok
    set_dual(diagonal, diagonal.dual_value - 1)
    assert "certificate" in failed(verify(problem))


def test_a_stale_claim_of_infeasibility_fails():
    level = cp.Parameter(value=2.0)
    problem = solved(model(more=lambda X: [X[0, 1] >= level]))
    level.value = 0.9
    assert "cross-check" in failed(verify(problem))


def test_unbounded_unsolved_and_unfinished_problems():
    X = cp.Variable((2, 2), PSD=True)
    unbounded = cp.Problem(cp.Minimize(cp.square(X[0, 0]) - X[1, 1]))
    assert not verify(unbounded).ok and "solve the problem first" in str(verify(unbounded))
    assert verify(solved(unbounded)).ok and not verify(unbounded, against=None).ok
    unfinished = model()
    unfinished.solve(cp.CLARABEL, max_iter=3)
    assert unfinished.status == cp.USER_LIMIT and failed(verify(unfinished))


def test_stationary_point_of_a_nonconvex_problem_is_not_verified():
    x = cp.Variable(value=0.0)
    assert not verify(cp.Problem(cp.Minimize(-cp.square(x)))).ok


@pytest.mark.parametrize("bad", [np.full(N, np.nan), np.zeros(N + 1)])
def test_malformed_duals_fail(bad):
    problem = solved(model())
    set_dual(problem.constraints[0], bad)
    assert "stationarity" in failed(verify(problem))


@pytest.mark.parametrize("interrupted", [False, True])
def test_problem_is_left_exactly_as_it_was(interrupted, monkeypatch):
    problem = model()
    problem.solve(cp.SCS, eps=1e-3)

    def state():
        duals = [c.dual_value for c in problem.constraints]
        return pickle.dumps((problem.status, problem.value, matrix_of(problem).value, duals))

    before, stats = state(), problem.solver_stats
    if interrupted:  # SCS handles Ctrl-C itself, and returns this status.
        stopped = {"info": {"status_val": -5}}
        monkeypatch.setattr(SolvingChain, "solve_via_data", lambda *_, **__: stopped)
        with pytest.raises(KeyboardInterrupt):
            verify(problem)
    else:
        assert verify(problem)["cross-check"].residual is not None
    assert state() == before and problem.solver_stats is stats


def projection(n):
    """A solved problem of any order: the nearest PSD matrix, to an accuracy of 1e-7."""
    X, target = cp.Variable((n, n), symmetric=True), symmetric(n, seed=1)
    answer = projected(target)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [X >> 0])
    X.save_value(answer + symmetric(n, -1e-7, 1e-7, seed=2))
    set_dual(problem.constraints[0], 2 * (answer - target))
    return problem


def test_large_problem_takes_quadratic_memory_and_no_conic_solve():
    n = 300
    problem = projection(n)
    tracemalloc.start()
    report = verify(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert report.ok and "skipped" in report["cross-check"].note
    assert peak < 30 * 8 * n**2
    with pytest.raises(MemoryError, match=r"CLARABEL.*n\^4.*GB"):
        verify(problem, against=cp.CLARABEL, max_memory_gb=8)
    with pytest.raises(MemoryError, match="KKT check"):
        verify(problem, max_memory_gb=1e-3)


def test_time_per_scalar_constraint_does_not_grow_with_the_matrix():
    def seconds(n):
        X = cp.Variable((n, n))
        bounds = [X.T[k % n, k // n] <= 2 for k in range(1500)]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 1)), bounds)
        X.value = np.ones((n, n))
        for bound in bounds:
            set_dual(bound, np.array(0.0))
        start = time.process_time()
        assert verify(problem, against=None).ok
        return time.process_time() - start

    assert seconds(600) < 4 * seconds(40)


@pytest.mark.parametrize("option", [{"tol": 0}, {"against": "SCZ"}, {"max_memory_gb": -1}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        verify(model(), **option)


def test_report_prints_escapes_and_pickles():
    checks = (Check.measured("gap", 1.0, 0.1, "<b>"), Check("cross-check", None))
    report = Verification("optimal", checks, True, ("a & b",))
    assert str(report) == repr(report) and str(report).startswith("FAILED: gap")
    assert "not checked" in str(report) and not report
    assert "&lt;b&gt;" in report._repr_html_() and "a &amp; b" in report._repr_html_()
    assert pickle.loads(pickle.dumps(report)) == report


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_random_models_verify(seed, wide):
    build = random_model(seed, wide)
    problem = solved(build())
    assert (problem.status == cp.OPTIMAL) == build.feasible, build.description
    assert verify(problem).ok, build.description


def test_disagreement_catches_corrupted_answers():
    assert disagreement(model, cp.SCS, eps=1e-9) is None
    assert disagreement(model, cp.SCS, eps=1e-2) is not None
    problem = solved(model())
    diagonal, X = problem.constraints[0], matrix_of(problem)
    set_dual(diagonal, 1.01 * diagonal.dual_value)
    assert "Lagrangian" in compare(model, problem)
    X.save_value(X.value + 1e-4 * NOISE)
    assert "off by" in compare(model, problem)


@pytest.mark.parametrize("others", [{}, {"nonneg": True}, {"symmetric": True}], ids=str)
def test_a_fraction_in_an_integer_variable_is_infeasible(others):
    try:
        X = cp.Variable((2, 2), integer=True, **others)
    except ValueError:
        pytest.skip("this CVXPY allows one attribute")
    problem = cp.Problem(cp.Minimize(cp.sum(X)), [X >= 0.5])
    for value, is_feasible in ((1.0, True), (0.5, False)):
        problem.unpack(Solution(cp.OPTIMAL, 4 * value, {X.id: np.full((2, 2), value)}, {}, {}))
        assert verify(problem, against=None)["primal feasibility"].passed is is_feasible
