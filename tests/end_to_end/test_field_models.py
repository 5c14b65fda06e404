"""The benchmark's models from the field are solved natively, and rightly."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from field_models import MODELS
from sampled_models import SAMPLES

import cvxnear

from support.problems import assert_optimal, solve

EXACT_FITS = {"inverse_lqr"}  # where all forces vanish, `verify` needs its cross-check
PADM_ITERATIONS = 5000  # several times what any of the others needs
SAMPLED = {name: model for sample in SAMPLES.values() for name, model in sample.items()}
del SAMPLED["disturbance_rejecting_observer"]  # its infimum of zero is not attained


@cache
def reference_value(model, seed):
    """The optimal value by Clarabel, or by SCS where Clarabel does not reach it."""
    problem = model("small", seed)
    problem.solve(cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        problem.solve(cp.SCS, eps=1e-9)
    return problem.value


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("solver", ["AUTO", "PADM"])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", sorted(MODELS))
def test_small_field_model(name, seed, solver):
    problem = MODELS[name]("small", seed)
    if solver == "AUTO":
        solve(problem)
    else:
        assert solve(problem, solver, max_iters=PADM_ITERATIONS).route == "PADM"
    if name in EXACT_FITS:
        assert problem.status == cp.OPTIMAL and cvxnear.verify(problem).ok
    else:
        assert_optimal(problem)
    assert problem.value == pytest.approx(reference_value(MODELS[name], seed), rel=5e-5, abs=5e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", sorted(SAMPLED))
def test_small_sampled_model(name):
    solve(problem := SAMPLED[name]("small"))
    assert_optimal(problem)
    assert problem.value == pytest.approx(reference_value(SAMPLED[name], 0), rel=5e-5, abs=5e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", sorted(MODELS))
def test_implied_rows_change_nothing_and_crossed_ones_are_found(name):
    problem, rng = MODELS[name]("small"), np.random.default_rng(0)

    def mixed(expression):
        total = cp.sum(cp.multiply(rng.normal(size=expression.shape), expression))
        return cp.real(total) if total.is_complex() else total

    solve(problem)
    row = mixed(X := max(problem.variables(), key=lambda variable: variable.size))
    crossed = [row <= row.value, 3 * row >= 3 * row.value + 0.01 * np.abs(X.value).max()]
    solve(conflict := cp.Problem(problem.objective, problem.constraints + crossed))
    assert conflict.status == cp.INFEASIBLE
    if zeros := [c.expr for c in problem.constraints if isinstance(c, cp.constraints.Equality)]:
        implied = [total == 0 for zero in zeros for total in (cp.sum(zero), mixed(zero))]
        solve(longer := cp.Problem(problem.objective, problem.constraints + implied))
        assert longer.status == cp.OPTIMAL
        assert longer.value == pytest.approx(problem.value, rel=1e-5, abs=1e-7)
