"""Solves that were hard for the native methods, and the hand-over when one stalls."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear.methods import general_solvers
from cvxnear.methods.interior import Interior
from cvxnear.methods.method import Step
from cvxnear.methods.newton import Newton
from cvxnear.methods.padm.tuned import TunedIteration, TunedState
from cvxnear.reduce.iteration_cost import admm_iteration_seconds
from cvxnear.solve import policy, routing, run
from cvxnear.solve.progress import Progress

from support.comparison import compare
from support.internals import model_of
from support.matrices import indefinite, valid
from support.problems import assert_optimal, nearest, solve
from support.random_models import random_model

C = indefinite(6)


def stall(monkeypatch, method):
    """After its first step, the method makes no progress."""
    step, steps = method.step, {}

    def idle(self, goal):
        return steps.get(self) or steps.setdefault(self, step(self, goal))

    monkeypatch.setattr(method, "step", idle)


def monotone_polynomial(half):
    """A fit of degree 2 half + 1, whose derivative is s₁ + t(1 − t) s₂ for sums of squares s."""
    rng = np.random.default_rng(0)
    t = rng.random(200)
    y = np.tanh(10 * t - 5) + 0.05 * rng.normal(size=200)
    c = cp.Variable(2 * half + 2)
    first, second = (cp.Variable((n, n), PSD=True) for n in (half + 1, half))

    def power(Q, k):
        return sum(Q[i, k - i] for i in range(Q.shape[0]) if 0 <= k - i < Q.shape[0])

    ties = [
        (k + 1) * c[k + 1] == power(first, k) + power(second, k - 1) - power(second, k - 2)
        for k in range(2 * half + 1)
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(np.vander(t, c.size, True) @ c - y)), ties)


@pytest.mark.parametrize("half", [2, 3])
def test_equality_rows_do_not_stall(half):
    problem = monotone_polynomial(half)
    assert solve(problem, "PADM", max_iters=2000).status == cp.OPTIMAL
    assert_optimal(problem)  # Clarabel's own value varies in the sixth digit with the CPU


@pytest.mark.parametrize("ridge", [1e-4, 1e-8])
def test_a_faint_ridge_does_not_stall(ridge):
    plain = monotone_polynomial(2)
    cost = plain.objective.expr + ridge * sum(map(cp.sum_squares, plain.variables()))
    problem = cp.Problem(cp.Minimize(cost), plain.constraints)
    assert solve(problem, max_iters=2000).status == cp.OPTIMAL
    assert_optimal(problem)


@pytest.mark.parametrize("solver", ["PADM", "AUTO"])
@pytest.mark.parametrize("distance", [lambda E: cp.norm(E, "fro"), cp.norm1], ids=["fro", "l1"])
def test_a_faint_ridge_does_not_set_the_scales(distance, solver):
    def iterations(ridge):
        X = cp.Variable((10, 10), PSD=True)
        cost = distance(X - indefinite(10)) + 0.01 * cp.trace(X) + ridge * cp.sum_squares(X)
        report = solve(problem := cp.Problem(cp.Minimize(cost)), solver)
        assert_optimal(problem)
        return report.iterations

    assert iterations(1e-9) < 2 * iterations(0.0)


@pytest.mark.parametrize("seed", range(3))
def test_missing_entries_and_a_fixed_block_over_eight_decades(seed):
    rng, n = np.random.default_rng(seed), 30
    deviations = 10 ** rng.uniform(-4, 0, n)
    units, seen = np.outer(deviations, deviations), np.triu(rng.random((n, n)) < 0.5)
    problem, _ = nearest(
        indefinite(n, seed) * units,
        lambda X: [X[:12, :12] == (valid(n, seed) * units)[:12, :12]],
        diagonal=deviations**2,
        residual=lambda E: cp.multiply(seen | seen.T, E),
    )
    solve(problem, max_iters=10_000)
    assert_optimal(problem)


def test_multipliers_of_small_variances_do_not_drown_the_others_in_rounding():
    rng, n = np.random.default_rng(3), 30
    deviations, i = 10 ** rng.uniform(-4, 0, n), np.arange(n - 1)
    units = np.outer(deviations, deviations)
    problem, _ = nearest(
        np.corrcoef(rng.normal(size=(n, n // 2)) + 3 * rng.normal(size=n // 2)) * units,
        lambda X: [X[i, i + 1] == -0.9 * units[i, i + 1], X >> 1e-4 * np.diag(deviations**2)],
        diagonal=deviations**2,
    )
    solve(problem, "PADM", max_iters=15_000)
    assert_optimal(problem)


def test_interior_stops_when_it_is_set_back_and_its_best_point_is_refined(monkeypatch):
    shown, starts, point, start_at = {}, [], Interior.point, TunedIteration.start_at

    def ever_worse(self):
        found, error = point(self), 1e-4 * 10 ** len(shown)
        spoilt = found._replace(multipliers=[found.multipliers[0] * (1 + error)])
        return shown.setdefault(self.mu, spoilt)

    def recorded(self, given):
        starts.append(given)
        start_at(self, given)

    monkeypatch.setattr(Interior, "point", ever_worse)
    monkeypatch.setattr(TunedIteration, "start_at", recorded)
    monkeypatch.setattr(policy, "fastest_method", lambda *_: (Interior, ""))
    solve(problem := nearest(C)[0])
    assert_optimal(problem)
    best, *setbacks = shown.values()
    assert len(setbacks) == run.SETTINGS.most_setbacks
    assert starts[0] is best


def test_a_dust_variance_costs_nothing():
    S = np.full((7, 7), 8e-34)
    S[:6, :6] = C
    report = cvxnear.nearest_covariance(S, full_output=True)
    assert report.iterations < 50 and report.matrix[6, 6] == 8e-34
    np.testing.assert_allclose(report.matrix[:6, :6], cvxnear.nearest_correlation(C), atol=1e-6)


def test_a_bad_warm_start_is_abandoned(monkeypatch):
    target = cp.Parameter((6, 6), value=C)
    problem, _ = nearest(target, lambda X: [X >= -0.3])
    state = TunedIteration.state

    def far_off(self):
        arguments, multipliers, tunings = state(self)
        return TunedState(arguments, [1e9 * y for y in multipliers], [1e-12 * t for t in tunings])

    monkeypatch.setattr(TunedIteration, "state", far_off)
    cold = solve(problem, "PADM").iterations
    target.value = 0.9 * C
    assert solve(problem, "PADM", warm_start=True).iterations <= 5 * cold
    assert_optimal(problem)


@pytest.mark.parametrize("max_iters", [None, 200, 10_000])
def test_newton_hands_over_to_padm_whatever_the_budget(monkeypatch, max_iters):
    stall(monkeypatch, Newton)
    problem, _ = nearest(C)
    report = solve(problem, max_iters=max_iters)
    assert report.route == "PADM" and "NEWTON stopped improving" in report.reason
    assert report.iterations < 200
    assert_optimal(problem)


@pytest.mark.parametrize("cost", [100, 3000])
def test_interior_steps_in_before_a_slow_method_has_cost_much_more(monkeypatch, cost):
    stall(monkeypatch, TunedIteration)
    problem, _ = nearest(indefinite(30), lambda X: [cp.norm1(X) <= 100])
    each = admm_iteration_seconds(model_of(problem).terms)
    monkeypatch.setattr(routing, "_is_interior_faster", lambda *_: False)
    monkeypatch.setattr(Interior, "estimate", staticmethod(lambda *_: cost * each))
    report = solve(problem)
    assert report.route == "INTERIOR" and "PADM stopped improving" in report.reason
    assert report.iterations < max(cost, policy.FIRST_REVIEW) + policy.FIRST_REVIEW + 60
    assert_optimal(problem)


def test_a_creeping_search_for_a_conflict_leaves_the_budget_to_the_next_method(monkeypatch):
    """The first run stalls. The second, on the constraints alone, always looks about to finish."""
    runs = set()

    def step(self, goal):
        runs.add(self)
        return Step(1.0, 0.0)

    is_hopeless = Progress.is_hopeless
    monkeypatch.setattr(Newton, "step", step)
    monkeypatch.setattr(
        Progress, "is_hopeless", lambda own, *given: len(runs) == 1 and is_hopeless(own, *given)
    )
    monkeypatch.setattr(Interior, "estimate", lambda *_: np.inf)
    problem, _ = nearest(C, lambda X: [X[0, 1] + X[2, 3] >= 1.5])
    assert solve(problem, max_iters=1000).route == "PADM"
    assert len(runs) == 2
    assert_optimal(problem)


def test_failed_proofs_become_ever_rarer(monkeypatch):
    tries = []
    stall(monkeypatch, TunedIteration)
    monkeypatch.setattr(TunedIteration, "proposals", lambda self: [self])
    monkeypatch.setattr(run, "is_promising", lambda *_: True)
    monkeypatch.setattr(run, "prove_infeasible", lambda *_: tries.append(None))
    monkeypatch.setattr(policy, "FIRST_REVIEW", 1000)
    with pytest.warns(UserWarning, match="inaccurate"):
        solve(nearest(C)[0], "PADM", max_iters=900, beta=1.0)
    assert 3 <= len(tries) <= np.log(900 / TunedIteration.patience) / np.log(1.5) + 2


@pytest.mark.parametrize("solver", ["AUTO", "NEWTON"])
def test_clarabel_finishes_with_a_warning(monkeypatch, solver):
    stall(monkeypatch, Newton)
    stall(monkeypatch, TunedIteration)
    stall(monkeypatch, Interior)
    problem, _ = nearest(C)
    with pytest.warns(cvxnear.FallbackWarning, match="CLARABEL took over.*stopped improving"):
        problem.solve(solver=solver)
    assert problem.solver_stats.extra_stats.route == "CLARABEL"
    assert_optimal(problem)


def test_scs_finishes_what_is_too_large_for_clarabel(monkeypatch):
    stall(monkeypatch, Newton)
    with pytest.warns(cvxnear.FallbackWarning, match="SCS took over"):
        report = cvxnear.nearest_correlation(indefinite(130), solver="NEWTON", full_output=True)
    monkeypatch.undo()
    np.testing.assert_allclose(report.matrix, cvxnear.nearest_correlation(report.input), atol=1e-6)


@pytest.mark.parametrize("options", [{"fallback": False}, {"max_iters": 20}], ids=str)
def test_no_other_solver_runs_if_forbidden_or_past_the_budget(monkeypatch, options):
    stall(monkeypatch, Newton)
    problem, _ = nearest(C)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver="NEWTON", **options)
    assert (problem.status, problem.solver_stats.extra_stats.route) == (cp.USER_LIMIT, "NEWTON")


def test_a_wrong_answer_from_clarabel_does_not_pass(monkeypatch):
    stall(monkeypatch, Newton)
    stall(monkeypatch, TunedIteration)
    right = general_solvers.Clarabel.solve
    monkeypatch.setattr(
        general_solvers.Clarabel, "solve", lambda self: [0.5 * part for part in right(self)]
    )
    problem, _ = nearest(C)
    with pytest.warns(UserWarning):
        problem.solve(solver="NEWTON")
    assert problem.status == cp.USER_LIMIT


@pytest.mark.parametrize("finisher", ["CLARABEL", "SCS"])
@pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning")
def test_every_function_reaches_the_general_solvers(monkeypatch, finisher):
    """Values, duals and certificates come back right, for all that the wide models use."""
    monkeypatch.setattr(policy, "attempts", policy._last_resorts)
    if finisher == "SCS":
        monkeypatch.setattr(general_solvers, "LONGEST_INTERIOR_SECONDS", -1)
    for seed in range(40):
        build = random_model(seed, wide=True)
        problem = build()
        problem.solve(solver="PADM")
        assert compare(build, problem) is None, build.description


def test_a_slow_pace_is_hopeless_sooner_where_a_rival_is_cheap():
    progress = Progress()
    for iteration in range(1, 401):
        progress.record(iteration, 10 ** (-iteration / 150))  # 650 more to reach 1e-7
    assert not progress.is_hopeless(1e-7) and not progress.is_hopeless(1e-7, most=800)
    assert progress.is_hopeless(1e-7, most=500)
