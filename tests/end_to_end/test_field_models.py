"""The benchmark's models from the field are solved natively, and rightly."""

import cvxpy as cp
import numpy as np
import pytest
from field_race import MODELS

import cvxnear

from support.problems import assert_optimal, solve

FOR_SCS = {"sensor_ml_relaxation"}
EXACT_FITS = {"inverse_lqr"}  # where all forces vanish, `verify` needs its cross-check


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", sorted(MODELS.keys() - FOR_SCS))
def test_small_field_model(name, seed):
    problem = MODELS[name]("small", seed)
    solve(problem)
    if name in EXACT_FITS:
        assert problem.status == cp.OPTIMAL and cvxnear.verify(problem).ok
    else:
        assert_optimal(problem)
    (peer := MODELS[name]("small", seed)).solve(cp.CLARABEL)
    if peer.status != cp.OPTIMAL:
        peer.solve(cp.SCS, eps=1e-9)
    assert problem.value == pytest.approx(peer.value, rel=5e-5, abs=5e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", sorted(MODELS.keys() - FOR_SCS))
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
