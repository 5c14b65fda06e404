"""A call that works with SCS works when only the solver changes."""

import cvxpy as cp
import numpy as np
import pytest
import scs

import cvxnear

from support.matrices import indefinite
from support.problems import foreign, native, nearest, solve
from support.processes import run_python

pytestmark = pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning")
C = indefinite(4)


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


def test_register_lists_our_names_and_changes_no_default():
    ran = run_python("""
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
    assert len(listed) == len(before) + 7 and cvxnear.AUTO in listed and "PADM" in listed
assert list(defaults()) == chosen
problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable((2, 2), PSD=True) + 1)))
assert abs(problem.solve(solver="PADM", fallback=False) - 4) < 1e-6
x = cp.Variable(pos=True)
assert abs(cp.Problem(cp.Minimize(x + 1 / x)).solve(solver="AUTO", gp=True) - 2) < 1e-5
print("done")
""")
    assert ran.stdout.endswith("done\n"), ran.stderr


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
