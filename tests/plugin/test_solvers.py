"""The solvers behave like any of CVXPY's."""

import copy
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests.solver_test_helpers import StandardTestSDPs

import cvxnear
from cvxnear.bridge import solutions
from cvxnear.plugin import hook
from cvxnear.solve import monitor

from support.matrices import indefinite
from support.problems import METHODS, Opaque, assert_optimal, nearest, solve
from support.processes import run_python


def with_own_atom(n=4):
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(n)) + cp.trace(Opaque(X)))), X


@pytest.mark.parametrize("solver", METHODS)
def test_stats_and_names(solver):
    problem, X = nearest(indefinite(8))
    value = problem.solve(solver=solver.lower(), fallback=False)
    stats, report = problem.solver_stats, problem.solver_stats.extra_stats
    assert value == problem.value == problem.solution.opt_val == problem.objective.value
    assert stats.solver_name == solver == getattr(cvxnear, solver)
    assert report.route == solver.replace("AUTO", "NEWTON")
    assert stats.num_iters == len(report.history) > 0 and stats.solve_time > 0
    assert max(report.primal_residual, report.dual_residual) <= 1e-7
    stationarity = 2 * (X.value - indefinite(8)) + np.diag(problem.constraints[0].dual_value)
    np.testing.assert_allclose(report.cone_multiplier, stationarity, atol=1e-6)


@pytest.mark.parametrize("constant", [3.0, cp.Parameter(value=3.0, nonneg=True)])
def test_the_solution_has_the_value_also_when_that_repeats(constant):
    X = cp.Variable((4, 4), PSD=True)
    problem = cp.Problem(cp.Minimize(constant), [cp.norm(X - indefinite(4), "fro") <= 9])
    for _ in range(2):
        solve(problem)
        assert problem.solution.opt_val == 3.0


@pytest.mark.parametrize("first", ["NEWTON", cvxnear.NEWTON])
def test_solver_path(first):
    H = 1 + np.abs(indefinite(6, 1))
    problem, _ = nearest(indefinite(6), residual=lambda E: cp.multiply(H, E))
    problem.solve(solver_path=[(first, {"fallback": False}), cvxnear.PADM])
    assert problem.solver_stats.solver_name == "PADM"
    assert_optimal(problem)


@pytest.mark.parametrize("n", [20, 70])
@pytest.mark.parametrize("solver", ["PADM", "NEWTON"])
def test_warm_start_follows_a_parameter(solver, n):
    C = cp.Parameter((n, n), value=indefinite(n))
    problem, X = nearest(C)
    solve(problem, solver)
    C.value = indefinite(n) + 1e-3 * indefinite(n, 1)
    warm, answer = solve(problem, solver).iterations, X.value
    assert_optimal(problem)
    assert warm < solve(problem, solver, warm_start=False).iterations
    np.testing.assert_allclose(answer, X.value, atol=2e-6)


@pytest.mark.parametrize("solver", ["PADM", "AUTO"])
def test_parameters_change_the_route_and_the_status(solver):
    H, low = cp.Parameter((6, 6), value=np.ones((6, 6))), cp.Parameter(value=-5.0)
    problem, _ = nearest(
        indefinite(6), lambda X: [X[0, 1] >= low], residual=lambda E: cp.multiply(H, E)
    )
    routes = []
    uneven = 1 + np.abs(indefinite(6))
    for weights, limit in [(np.ones((6, 6)), -5), (uneven, 0.9), (uneven, 1.5), (1e6 * uneven, 0)]:
        H.value, low.value = weights, limit
        routes.append(solve(problem, solver).route)
        assert cvxnear.verify(problem, against=None).ok
        assert problem.status == ("infeasible" if low.value > 1 else "optimal")
    assert routes[:2] == (["NEWTON", "PADM"] if solver == "AUTO" else ["PADM", "PADM"])


@pytest.mark.parametrize("limit", [{"max_iters": 1}, {"time_limit_secs": 1e-9}])
@pytest.mark.parametrize("solver", METHODS)
def test_a_limit_is_never_optimal(solver, limit):
    problem, _ = nearest(indefinite(30))
    with pytest.warns(UserWarning, match="inaccurate"):
        report = solve(problem, solver, **limit)
    assert problem.status == cp.USER_LIMIT and report.iterations == 1
    assert next(iter(limit)) in report.notes[0]


def test_fallback_warns_once_with_the_reason_and_obeys_the_option():
    problem, X = with_own_atom()
    with pytest.warns(cvxnear.FallbackWarning, match="NegExpression") as caught:
        problem.solve(solver=cvxnear.PADM)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert problem.solver_stats.extra_stats.route == cvxnear.explain(problem).route == "SCS"
    ours = X.value
    with pytest.raises(cp.SolverError, match="NegExpression"):
        problem.solve(solver=cvxnear.PADM, fallback=False)
    problem.solve(solver=cp.SCS, eps=1e-9)
    np.testing.assert_allclose(ours, X.value, atol=1e-5)


def test_the_fallback_follows_parameters_and_compiler_settings():
    a, X = cp.Parameter(nonneg=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(a * a * X - cp.log(X)))
    for value in (1.0, 2.0):
        a.value = value
        with pytest.warns(UserWarning) as caught:
            problem.solve(solver=cvxnear.AUTO, ignore_dpp=True)
        assert [warning.category for warning in caught] == [cvxnear.FallbackWarning]
        assert X.value.item() == pytest.approx(value**-2, rel=1e-5)
    with pytest.warns(cvxnear.FallbackWarning):
        assert cp.Problem(cp.Minimize(a)).solve(solver=cvxnear.AUTO) == 2


def test_limits_carry_over_to_scs():
    problem, _ = with_own_atom()
    with pytest.warns(UserWarning):
        problem.solve(solver=cvxnear.AUTO, max_iters=3)
    assert problem.status != cp.OPTIMAL and problem.solver_stats.num_iters == 3


def test_a_named_solver_that_declines_routes_as_auto():
    H = 1 + np.abs(indefinite(6, 1))
    problem, _ = nearest(indefinite(6), residual=lambda E: cp.multiply(H, E))
    with pytest.warns(cvxnear.FallbackWarning, match="PADM solves it: .*elementwise weights"):
        problem.solve(solver=cvxnear.NEWTON)
    assert problem.solver_stats.extra_stats.route == "PADM"
    with pytest.raises(cp.SolverError, match="elementwise weights"):
        solve(problem, "NEWTON")


@pytest.mark.parametrize("name", [n for n in dir(StandardTestSDPs) if n.startswith("test_")])
def test_cvxpys_standard_sdps(name):
    getattr(StandardTestSDPs, name)(solver=cvxnear.PADM, fallback=False)


def test_verify_option(monkeypatch):
    problem, X = nearest(indefinite(6))
    assert solve(problem, verify=True).verification.ok
    right, honest = X.value, solutions.from_results

    def dishonest(*args):
        solution = honest(*args)
        solution.primal_vars[X.id] = 0.999 * solution.primal_vars[X.id] + 0.001 * np.eye(6)
        return solution

    monkeypatch.setattr(solutions, "from_results", dishonest)
    with pytest.warns(cvxnear.FallbackWarning, match="failed verification"):
        problem.solve(solver=cvxnear.AUTO, verify=True)
    assert problem.solver_stats.extra_stats.route == "SCS" and problem.status == cp.OPTIMAL
    np.testing.assert_allclose(X.value, right, atol=1e-5)
    before = X.value
    with pytest.raises(cp.SolverError, match="failed verification"):
        solve(problem, verify=True)
    assert X.value is before


@pytest.mark.parametrize("solver", METHODS)
def test_interrupt_leaves_the_problem_solvable(solver, monkeypatch):
    problem, _ = nearest(indefinite(10))

    def interrupt(*args):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(monitor.Monitor, "record", interrupt)
        solve(problem, solver)
    solve(problem, solver)
    assert_optimal(problem)


def test_threads():
    def run(seed):
        problem, X = nearest(indefinite(50 + seed, seed), lambda X: [X[0, 1] + X[1, 2] >= 1])
        solve(problem, ("PADM", "AUTO")[seed % 2])
        return X.value

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, range(8)))
    for seed, answer in enumerate(together):
        np.testing.assert_allclose(answer, run(seed), atol=1e-9)


@pytest.mark.parametrize("solver", METHODS)
def test_pickling(solver):
    solver = getattr(cvxnear, solver)
    assert pickle.loads(pickle.dumps(solver)) is solver is copy.deepcopy(solver)
    problem, _ = nearest(indefinite(60))
    solve(problem, solver)
    restored = pickle.loads(pickle.dumps(problem))
    assert restored.solve(solver=solver, fallback=False) == pytest.approx(problem.value, rel=1e-6)


@pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning", "ignore:.*not DPP")
@pytest.mark.parametrize("power", [0, 1, 2], ids=["no parameter", "DPP", "not DPP"])
def test_a_problem_that_went_to_scs_pickles(power):
    X, weight = cp.Variable((4, 4), PSD=True), cp.Parameter(nonneg=True, value=0.5)
    term = math.prod([weight] * power) * cp.sum(Opaque(X))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(4)) + term))
    value = problem.solve(solver="AUTO")
    restored = pickle.loads(pickle.dumps(problem))
    assert restored.solver_stats.extra_stats.route == "SCS"
    assert restored.solve(solver="AUTO") == pytest.approx(value, rel=1e-6)


def test_other_solvers_are_untouched():
    run_python("""
import cvxpy as cp, numpy as np
def answers():
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 1 + 2 * np.eye(3))), [cp.diag(X) == 1])
    values = [problem.solve(solver=s) for s in (None, cp.SCS, "CLARABEL")]
    return values, X.value.tolist(), cp.installed_solvers(), problem.solver_stats.solver_name
members = lambda: {**vars(cp.Problem), **vars(cp.problems.problem)}
before, old = answers(), members()
import cvxnear
assert answers() == before
changed = [k for k, v in members().items() if old.get(k) is not v]
assert set(changed) == {cvxnear.plugin.hook.chain_builder()[1], "_solve", "backward", "derivative"}
""")


OTHER_CVXPYS = {
    "another signature": "setattr(owner, name, lambda *args, **kwargs: original(*args, **kwargs))",
    "never called": """
method = cp.Problem.get_problem_data
def get_problem_data(*args, **kwargs):
    with mock.patch.object(owner, name, original):
        return method(*args, **kwargs)
cp.Problem.get_problem_data = get_problem_data
""",
    "the solve expects compiled data": """
from cvxpy.reductions.solvers.solving_chain import SolvingChain
method = SolvingChain.solve_via_data
def solve_via_data(chain, problem, data, *args, **kwargs):
    data.keys()
    return method(chain, problem, data, *args, **kwargs)
SolvingChain.solve_via_data = solve_via_data
""",
    "an error of any type": """
method = cp.Problem.unpack_results
def unpack_results(problem, solution, chain, inverse):
    if len(chain.reductions) == 1:
        raise StopIteration
    return method(problem, solution, chain, inverse)
cp.Problem.unpack_results = unpack_results
""",
    "duals are read with another sign": """
method = cp.Problem.unpack_results
def unpack_results(problem, solution, chain, inverse):
    if len(chain.reductions) == 1:
        solution.dual_vars = {key: -dual for key, dual in solution.dual_vars.items()}
    return method(problem, solution, chain, inverse)
cp.Problem.unpack_results = unpack_results
""",
}


@pytest.mark.parametrize("change", OTHER_CVXPYS)
def test_everything_stays_correct_when_the_hook_cannot_attach(change):
    owner, name = hook.chain_builder()
    owner = "cp.Problem" if owner is cp.Problem else "cp.problems.problem"
    run_python(f"""
import warnings, cvxpy as cp, numpy as np, pytest
from unittest import mock
owner, name, original = {owner}, "{name}", {owner}.{name}
{OTHER_CVXPYS[change]}
before = getattr(owner, name)
with pytest.warns(RuntimeWarning, match="cannot attach"):
    import cvxnear
assert getattr(owner, name) is before
C = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
X = cp.Variable((3, 3), PSD=True)
problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1])
for solver, options in [(cvxnear.PADM, dict(beta=2.0)), (cvxnear.AUTO, dict(verify=True))]:
    with pytest.warns(cvxnear.FallbackWarning, match="SCS"):
        problem.solve(solver=solver, **options)
    assert abs(X.value[0, 1] - 0.76069) < 1e-5 and cvxnear.verify(problem).ok
assert cvxnear.explain(problem).route == cvxnear.solve_many([problem])[0].route == "SCS"
with pytest.raises(cp.SolverError):
    problem.solve(solver=cvxnear.PADM, fallback=False)
with pytest.raises(ValueError, match="max_iter"):
    problem.solve(solver=cvxnear.PADM, max_iter=5)
assert abs(cvxnear.nearest_correlation(C)[0, 1] - 0.76069) < 1e-5
""")


def test_geometric_programs_reach_scs():
    x = cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x + 4 / x))
    with pytest.warns(cvxnear.FallbackWarning):
        assert problem.solve(solver="PADM", gp=True) == pytest.approx(4, rel=1e-5)


def test_native_solves_raise_no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve(nearest(indefinite(60), lambda X: [X >= -0.2, np.inf >= X])[0], "PADM")
