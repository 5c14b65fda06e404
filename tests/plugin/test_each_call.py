"""A call has its own keywords and Parameter values, whatever was called before or since."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import scs

import cvxnear

from support.matrices import SMALL, indefinite
from support.problems import Opaque, nearest, solve

pytestmark = pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning", "ignore:.*not DPP")


def finish(problem, compiled, **options):
    data, chain, inverse = compiled
    raw = chain.solve_via_data(problem, data, solver_opts=options)
    problem.unpack_results(raw, chain, inverse)


@pytest.mark.parametrize("is_native", [True, False], ids=["native", "SCS"])
def test_problem_data_keep_the_values_of_their_time(is_native):
    def build(C, limit):
        foreign = (lambda X: []) if is_native else (lambda X: [Opaque(X[1, 2]) <= 9])
        return nearest(C, lambda X: [X[0, 1] <= limit, *foreign(X)])

    C, limit = cp.Parameter((4, 4)), cp.Parameter()
    problem, X = build(C, limit)
    cases = [(indefinite(4, seed), -0.3 * seed) for seed in range(3)]
    compiled = []
    for C.value, limit.value in cases:
        compiled.append(problem.get_problem_data("AUTO"))
    for case, data in zip(cases, compiled, strict=True):
        finish(problem, data, fallback=not is_native)
        reference, Y = build(*case)
        reference.solve(cp.SCS, eps=1e-10)
        np.testing.assert_allclose(X.value, Y.value, atol=1e-5)
        for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
            np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-4)
        assert problem.solution.opt_val is not None and limit.value == cases[-1][1]


@pytest.mark.parametrize("kind", ["in place", "callback", "sparse", "unset"])
def test_every_way_to_change_a_parameter(kind):
    value = 0.1 * SMALL
    if kind == "callback":
        C = cp.CallbackParam(lambda: value, (3, 3))
    else:
        C = cp.Parameter((3, 3), value=sp.csc_matrix(value) if kind == "sparse" else value)
    problem, X = nearest(C)
    compiled = problem.get_problem_data("AUTO")
    if kind in ("in place", "callback"):
        value *= 2
    else:
        C.value = None if kind == "unset" else 2 * C.value
    data, chain, _ = compiled
    solution = chain.solve_via_data(problem, data, solver_opts={"fallback": False})
    assert solution.primal_vars[X.id][0, 1] == pytest.approx(0.1 * SMALL[0, 1])


def test_a_threshold_that_changed_is_refused():
    X, threshold = cp.Variable((3, 3), PSD=True), cp.Parameter(nonneg=True, value=0.1, name="M")
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(X - SMALL, threshold))))
    compiled = problem.get_problem_data("AUTO")
    threshold.value = 0.2
    with pytest.raises(cp.SolverError, match="M changed after get_problem_data"):
        finish(problem, compiled)


def test_enforce_dpp_counts_for_its_own_call():
    a, X = cp.Parameter(nonneg=True, value=0.5), cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - SMALL) + a * a * Opaque(X[0, 1])))
    for _ in range(2):
        for _ in range(2):
            with pytest.raises(cp.error.DPPError):
                problem.solve("AUTO", enforce_dpp=True)
        problem.solve("AUTO")
        assert problem.status == cp.OPTIMAL


def test_the_backend_counts_for_its_own_call(monkeypatch):
    backends, original = [], cp.Problem.get_problem_data

    def spy(problem, solver, *arguments, **keywords):
        if solver == cp.SCS:
            backends.append(keywords.get("canon_backend"))
        return original(problem, solver, *arguments, **keywords)

    monkeypatch.setattr(cp.Problem, "get_problem_data", spy)
    problem, _ = nearest(SMALL, lambda X: [Opaque(X[0, 1]) <= 2])
    for backend in (None, "SCIPY", None):
        problem.solve("AUTO", canon_backend=backend)
    assert backends == [None, "SCIPY", None]


def test_a_warm_start_is_for_one_solver():
    problem, _ = nearest(indefinite(20))
    cold = solve(problem, "NEWTON").iterations
    assert solve(problem, "NEWTON", ignore_dpp=True).iterations < cold
    assert solve(problem, "AUTO").iterations == solve(nearest(indefinite(20))[0]).iterations


def test_a_bisection_is_the_one_that_scs_would_get(monkeypatch):
    """Its steps have a limit on a norm, so detection would take them."""
    calls, original = [], scs.solve

    def spy(data, cones, **settings):
        calls.append(settings)
        return original(data, cones, **settings)

    def bisect(solver):
        calls.clear()
        X = cp.Variable((3, 3), PSD=True)
        limits = [cp.diag(X) == 1, cp.norm(X - SMALL, "fro") <= 0.9]
        cost = cp.Minimize(cp.ceil(10 * X[0, 1]))
        return cp.Problem(cost, limits).solve(solver, qcp=True), calls.copy()

    monkeypatch.setattr(scs, "solve", spy)
    with warnings.catch_warnings(record=True, action="always") as caught:
        ours = bisect(cvxnear.AUTO)
    assert ours == bisect(cp.SCS) and len(calls) > 2
    (warning,) = [own for own in caught if own.category is cvxnear.FallbackWarning]
    assert "qcp=True" in str(warning.message) and warning.filename == __file__
