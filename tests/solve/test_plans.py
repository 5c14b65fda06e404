"""One plan for `explain` and the solve, and one budget for all attempts and parts."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag

import cvxnear
from cvxnear.methods.interior import Interior
from cvxnear.methods.newton import Newton
from cvxnear.methods.padm.tuned import TunedIteration
from cvxnear.solve import policy, run

from support.comparison import disagreement
from support.matrices import indefinite
from support.problems import nearest, solve
from support.random_models import random_model

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def several_matrices(count, n=5, is_coupled=False):
    Xs = [cp.Variable((n, n), PSD=True) for _ in range(count)]
    cost = cp.sum([cp.sum_squares(X - indefinite(n, k)) for k, X in enumerate(Xs)])
    limits = [b >> a for a, b in zip(Xs, Xs[1:], strict=False)] if is_coupled else []
    return cp.Problem(cp.Minimize(cost), limits or [cp.diag(X) == 1 for X in Xs])


@pytest.mark.parametrize("solver", ["AUTO", "PADM"])
@pytest.mark.parametrize("is_hidden", [True, False])
def test_independent_parts_share_max_iters(is_hidden, solver):
    blocks = block_diag(*[indefinite(40, seed) for seed in range(5)])
    problem = nearest(blocks)[0] if is_hidden else several_matrices(5)
    report = solve(problem, solver, max_iters=5)
    assert (report.status, report.iterations) == (cp.USER_LIMIT, 5)
    assert any("before it came to this matrix" in note for note in report.notes)
    assert all(variable.value is not None for variable in problem.variables())


@pytest.mark.parametrize("is_coupled", [True, False])
def test_many_matrices_are_not_prepared_after_the_time_limit(monkeypatch, is_coupled):
    monkeypatch.setattr(policy, "presolve", lambda *_: pytest.fail("presolve ran"))
    report = solve(several_matrices(300, 3, is_coupled), time_limit_secs=1e-6)
    assert (report.status, report.iterations) == (cp.USER_LIMIT, 0)


def test_explain_names_the_route_of_each_hidden_block():
    box = block_diag(1 - np.eye(45), np.zeros((45, 45))) > 0
    target = block_diag(indefinite(45), indefinite(45, 1))
    problem, _ = nearest(target, lambda X: [cp.abs(X[box]) <= 0.1])
    foretold = cvxnear.explain(problem).route
    assert set(foretold.split("+")) == {"PADM", "NEWTON"}
    assert solve(problem).route == foretold


@pytest.mark.parametrize("solver", ["AUTO", "NEWTON", "INTERIOR"])
@pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning")
def test_a_solve_makes_the_attempts_that_explain_lists(monkeypatch, solver):
    made, proceed = [], run.Run.proceed

    def stalled(self, *limits):
        made.append(self.method.name)
        self.goal = 0.0
        return proceed(self, 1, self.iterations + 1)

    monkeypatch.setattr(run.Run, "proceed", stalled)
    problem, _ = nearest(indefinite(6))
    listed = [line.split()[0] for line in cvxnear.explain(problem, solver).attempts]
    problem.solve(solver=solver)
    remaining = iter(listed)
    assert all(name in remaining for name in made) and made[-1] in ("CLARABEL", "PADM")
    assert set(made) == set(listed) or set(listed) - set(made) == {"PADM"}


def test_without_fallback_no_other_solver_is_listed():
    problem, _ = nearest(indefinite(6))
    assert "CLARABEL" in " ".join(cvxnear.explain(problem, "AMA").attempts)
    attempts = cvxnear.explain(problem, "AMA", fallback=False).attempts
    assert {line.split()[0] for line in attempts} == {"AMA"}


@pytest.mark.parametrize("seed", range(25))
def test_interior_by_name(monkeypatch, seed):
    steps, step = [], Interior.step
    monkeypatch.setattr(Interior, "step", lambda *given: steps.append(1) or step(*given))
    monkeypatch.setattr(Newton, "step", lambda *_: pytest.fail("NEWTON ran"))
    build = random_model(seed)
    problem = build()
    report = solve(problem, cvxnear.INTERIOR)
    assert report.route == "INTERIOR" and (steps or not report.iterations)
    assert disagreement(build, cvxnear.INTERIOR, fallback=False) is None


def test_interior_says_what_it_cannot_take():
    X, t = cp.Variable((3, 3), PSD=True), cp.Variable()
    cone = cp.log_sum_exp(X - indefinite(3)) <= t
    problem = cp.Problem(cp.Minimize(t + cp.square(t)), [cone])
    with pytest.raises(cp.SolverError, match="conic form of log_sum_exp"):
        problem.solve(solver="INTERIOR", fallback=False)
    with pytest.warns(cvxnear.FallbackWarning, match="INTERIOR cannot take"):
        problem.solve(solver="INTERIOR")
    assert problem.solver_stats.extra_stats.route == TunedIteration.name
