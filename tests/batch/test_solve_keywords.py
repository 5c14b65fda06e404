"""`solve_many` takes the arguments of `Problem.solve`."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import pytest

import cvxnear

from support.problems import foreign, native

pytestmark = pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning")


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
