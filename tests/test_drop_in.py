"""A call that works with SCS works when only the solver changes: its options and surroundings."""

import io
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scs
from support import indefinite, nearest, solve

import cvxnear
from cvxnear.batch import dispatch
from cvxnear.kernels import dense

pytestmark = pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning")
C = indefinite(4)


def native():
    return nearest(C)[0]


def foreign(extra=lambda X: []):
    return nearest(C, lambda X: [cp.exp(X[0, 1]) <= 1.1, *extra(X)])[0]


def run(program):
    ran = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=99
    )
    assert ran.stdout.endswith("done\n"), ran.stderr


@pytest.fixture
def scs_calls(monkeypatch):
    """The data and settings of each call to SCS."""
    calls, original = [], scs.solve

    def spy(data, cones, **settings):
        calls.append((data, settings))
        return original(data, cones, **settings)

    monkeypatch.setattr(scs, "solve", spy)
    return calls


@pytest.mark.parametrize(
    ("given", "eps"),
    [
        ({"eps_abs": 1e-3, "eps_rel": 1e-9}, 1e-9),
        ({"eps_abs": 1e-4, "eps_rel": 0}, 1e-4),
        ({"eps_abs": 1e-30, "eps_rel": 1e-4}, 1e-4),
        ({"eps_abs": 5, "eps_rel": 0}, 1e-7),
        ({"eps": 1e-3, "eps_abs": 1e-9}, 1e-3),
    ],
)
def test_the_tolerances_of_scs_set_eps(given, eps):
    assert cvxnear.AUTO.options(given).eps == eps
    expected = solve(native(), "PADM", eps=eps).iterations
    assert solve(native(), "PADM", **given).iterations == expected


def test_the_other_settings_reach_scs(scs_calls):
    given = {"alpha": 1.8, "acceleration_lookback": 0, "normalize": False, "max_iters": 1e4}
    assert solve(native(), **given).status == cp.OPTIMAL and not scs_calls
    problem = foreign()
    value = problem.solve(solver="AUTO", use_indirect=True, use_quad_obj=False, **given)
    ((data, settings),) = scs_calls
    assert given.items() <= settings.items() and "P" not in data
    assert settings["linear_solver"] == "cpu_indirect"
    assert value == pytest.approx(foreign().solve(cp.CLARABEL), rel=1e-5)


@pytest.mark.parametrize(
    "call", [cvxnear.explain, lambda p, **o: cvxnear.solve_many([p], **o), solve]
)
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"max_iters": 2.5}, "whole number"),
        ({"max_iters": np.inf}, "whole number"),
        ({"eps_abs": -1e-6}, "eps_abs"),
        ({"eps_rel": "tight"}, "eps_rel"),
        ({"alpah": 1.5}, "did you mean 'alpha'"),
        ({"scs_settings": ()}, "has no option"),
    ],
)
def test_mistakes_are_still_errors(call, given, message):
    with pytest.raises(ValueError, match=message):
        call(native(), **given)


def test_every_call_takes_the_keywords_of_solve():
    given = {
        "warm_start": False,
        "ignore_dpp": True,
        "enforce_dpp": False,
        "canon_backend": "SCIPY",
    }
    given |= {"gp": False, "qcp": True, "requires_grad": False, "verbose": 0, "bibtex": False}
    given |= {"solver_verbose": False, "eps_abs": 1e-8, "max_iters": 1e4, "fallback": False}
    problem, X = nearest(C)
    assert cvxnear.solve_many([problem], **given)[0].route == "NEWTON"
    assert cvxnear.explain(problem, **given).route == "NEWTON"
    assert np.allclose(cvxnear.nearest_correlation(C, **given), X.value)
    with pytest.raises(ValueError, match="gp applies to a CVXPY problem"):
        cvxnear.nearest_correlation(C, gp=True)


def test_a_batch_passes_on_the_compiler_settings():
    p = cp.Parameter(value=0.5)
    with pytest.raises(cvxnear.BatchError, match="DPPError"):
        cvxnear.solve_many([foreign(lambda X: [p * p * X[0, 2] <= 1])], enforce_dpp=True)


def test_a_batch_starts_warm_on_request():
    problem = native()
    cold, warm = (cvxnear.solve_many([problem], "PADM", warm_start=True)[0] for _ in range(2))
    assert warm.iterations < cold.iterations == cvxnear.solve_many([problem], "PADM")[0].iterations


def test_a_batch_prints_what_was_asked_for(capsys):
    cvxnear.solve_many([native()], verbose=True, solver_verbose=False, bibtex=True)
    printed = capsys.readouterr().out
    assert "@article" in printed and "primal res" not in printed
    cvxnear.solve_many([native()], solver_verbose=True)
    assert "primal res" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("mode", ["gp", "qcp"])
def test_a_batch_of_problems_that_cvxpy_rewrites(mode):
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x / y), [x >= 1, y <= 2])
    (report,) = cvxnear.solve_many([problem], **{mode: True})
    assert report.route == cvxnear.explain(problem, **{mode: True}).route == "SCS"
    assert problem.value == pytest.approx(0.5, rel=1e-3)


def test_a_batch_follows_a_solver_path():
    path = [(cvxnear.PADM, {"fallback": False}), cp.CLARABEL]
    with ThreadPoolExecutor(1) as pool:
        reports = cvxnear.solve_many([native(), foreign()], executor=pool, solver_path=path)
    assert [(r.route, r.status) for r in reports] == [("PADM", "optimal"), ("CLARABEL", "optimal")]
    assert cvxnear.explain(native(), solver_path=path).route == "PADM"
    with pytest.raises(ValueError, match="both"):
        cvxnear.solve_many([native()], "PADM", solver_path=path)


def test_register_lists_our_names_and_changes_no_default():
    run("""
import cvxpy as cp, numpy as np
from cvxpy import installed_solvers
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS

def defaults():
    x, X = cp.Variable(), cp.Variable((2, 2), PSD=True)
    for cost in (cp.abs(x), cp.square(x), cp.exp(x) - x, cp.sum_squares(X - 1)):
        problem = cp.Problem(cp.Minimize(cost))
        problem.solve()
        yield problem.solver_stats.solver_name

before, chosen, first = installed_solvers(), list(defaults()), cp.Variable().id
import cvxnear
assert installed_solvers() == before and cp.Variable().id == first + 1
cvxnear.register()
cvxnear.register()
for listed in (installed_solvers(), cp.installed_solvers(), INSTALLED_SOLVERS):
    assert len(listed) == len(before) + 6 and cvxnear.AUTO in listed and "PADM" in listed
assert list(defaults()) == chosen
problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable((2, 2), PSD=True) + 1)))
assert abs(problem.solve(solver="PADM", fallback=False) - 4) < 1e-6
x = cp.Variable(pos=True)
assert abs(cp.Problem(cp.Minimize(x + 1 / x)).solve(solver="AUTO", gp=True) - 2) < 1e-5
print("done")
""")


def test_infinite_bounds_and_time_in_the_fallback():
    upper = np.full((4, 4), np.inf)
    upper[0, 2] = -0.9
    ours = foreign(lambda X: [upper >= X, cp.NonNeg(X + np.inf), cp.norm1(X) <= np.inf])
    theirs = foreign(lambda X: [X[0, 2] <= -0.9])
    value = ours.solve(solver="AUTO", time_limit_secs=np.inf, max_iters=1e12)
    assert value == pytest.approx(theirs.solve(cp.SCS, eps=1e-9), rel=1e-5)
    dual = np.where(np.isfinite(upper), theirs.constraints[2].dual_value, 0)
    assert dual.any() and ours.constraints[2].dual_value == pytest.approx(dual, abs=1e-4)


def test_a_bound_of_minus_infinity_is_infeasible_in_the_fallback():
    assert foreign(lambda X: [X[0, 2] <= -np.inf]).solve(solver="AUTO") == np.inf


class BrokenPipe:
    def write(self, text):
        raise BrokenPipeError


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [closed(), None, BrokenPipe()], ids=["closed", "none", "broken"])
@pytest.mark.parametrize("given", [{}, {"progress": True}, {"verbose": True}], ids=str)
def test_unusable_streams(stream, given, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(sys, "stdout", stream)
    assert cvxnear.solve_many([native()], **given)[0].status == cp.OPTIMAL
    assert np.linalg.eigvalsh(cvxnear.nearest_correlation(C, **given))[0] > -1e-9


def test_a_warning_to_a_closed_stream_in_a_thread_that_outlives_the_main_one():
    run("""
import sys, threading, cvxpy as cp, numpy as np, cvxnear

def work():
    threading.main_thread().join()
    assert np.allclose(cvxnear.nearest_correlation(np.array([[[1, 2], [2, 1]]] * 2)), 1)
    sys.stderr.close()
    x = cp.Variable()
    assert cvxnear.solve_many([cp.Problem(cp.Minimize(cp.exp(x) - x))])[0].route == "SCS"
    print("done")

threading.Thread(target=work).start()
""")


@pytest.mark.skipif(os.name != "posix", reason="the handlers are POSIX's")
def test_ctrl_c_works_after_solves_that_overlap():
    """Two solves are made to overlap, and to leave another handler behind, as the race does."""
    run("""
import ctypes, signal, threading, cvxpy as cp, numpy as np, osqp, scs, cvxnear
from cvxnear.kernels.polyhedron import DualProjection

swap = ctypes.CDLL(None).signal
swap.argtypes, swap.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
signal.signal(signal.SIGINT, signal.default_int_handler)
both, swapped = threading.Barrier(2, timeout=20), []

def overlapping(solve):
    def stand_in(*arguments, **keywords):
        result = solve(*arguments, **keywords)
        both.wait()
        swapped.append(swap(signal.SIGINT, int(signal.SIG_IGN)))
        return result
    return stand_in

def project():
    DualProjection(np.eye(2), np.zeros(2), np.ones(2))(np.array([2.0, -1.0]))

def fall_back():
    x = cp.Variable()
    cp.Problem(cp.Minimize(cp.exp(x) - x)).solve(solver="AUTO")

osqp.OSQP.solve, scs.solve = overlapping(osqp.OSQP.solve), overlapping(scs.solve)
for work in (project, fall_back):
    threads = [threading.Thread(target=work) for _ in range(2)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    try:
        signal.raise_signal(signal.SIGINT)
        raise SystemExit(f"Ctrl-C was lost after {work.__name__}")
    except KeyboardInterrupt:
        pass
assert len(swapped) == 4
print("done")
""")


def prepare(name):
    os.environ["WORKER"] = name


def test_the_spare_pool_keeps_the_initializer():
    tasks = [partial(os._exit, 1), *[partial(os.getenv, "WORKER")] * 5]
    with ProcessPoolExecutor(1, initializer=prepare, initargs=("ready",)) as pool:
        death, *others = dispatch.outcomes(tasks, len(tasks), 1, pool, False)
    assert isinstance(death, Exception) and others == ["ready"] * 5


@pytest.mark.parametrize("call", [solve, cvxnear.explain])
def test_an_order_beyond_lapack_is_refused_at_once(call):
    n = 32_767
    X, H = cp.Variable((n, n), PSD=True), cp.Variable((n, n), hermitian=True)
    x = cp.Variable(n)
    for cost, constraints in [
        (cp.sum_squares(X), []),
        (cp.sum_squares(H), []),
        (cp.sum_squares(x), [cp.constraints.PSD(cp.diag(x))]),
        (cp.sum_squares(x) + cp.lambda_max(cp.diag(x)), []),
    ]:
        with pytest.raises(MemoryError, match="order 32,767.*32 bits"):
            call(cp.Problem(cp.Minimize(cost), constraints), max_memory_gb=1e9)


def test_the_largest_order_is_the_last_whose_workspace_fits():
    n = dense.LARGEST_ORDER
    assert 2 * n**2 + 6 * n + 1 < 2**31 <= 2 * (n + 1) ** 2 + 5 * (n + 1) + 1
    dense.require_order(n)
    with pytest.raises(MemoryError, match="32 bits"):
        dense.eigh(np.broadcast_to(1.0, (n + 1, n + 1)))


def test_a_one_call_function_refuses_a_huge_order_before_it_allocates():
    with pytest.raises(MemoryError, match="32,76"):
        cvxnear.nearest_correlation(np.broadcast_to(np.float32(1), (32_767, 32_767)))
