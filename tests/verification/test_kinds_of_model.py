"""Kinds of model that verify must decide, or decline without failing."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solution import failure_solution
from cvxpy.transforms import indicator, suppfunc

import cvxnear
from cvxnear import Verification, verify
from cvxnear.verification import Check, atoms, linear, nonlinear, stationarity

from support.problems import magnitude
from support.processes import run_python
from support.verifying import (
    EYE,
    NOISE,
    SKEW,
    C,
    N,
    T,
    failed,
    limited,
    matrix_of,
    model,
    penalised,
    solved,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CUBE = np.random.default_rng(0).normal(size=(2, 3, 4))


def complex_fit(operator):
    def cost(X):
        return cp.sum_squares(operator(X - C - 1j * SKEW)) + cp.sum_squares(X - T)

    return lambda: model(cost, hermitian=True)


KINDS = {
    "cone": limited(lambda X: cp.SOC(cp.Constant(0.3), X[0, 1:])),
    "cones_by_column": limited(lambda X: cp.SOC(X[0, 1:3] + 0.5, (X - EYE)[1:, 1:3])),
    "cones_by_row": limited(lambda X: cp.SOC(np.array([1.02, 1.1]), X[:2], axis=1)),
    "complex_cumsum": complex_fit(lambda D: cp.cumsum(D, axis=1)),
    "complex_kron": complex_fit(lambda D: cp.kron(np.array([[1, 2j, 0.5]]), D)),
    "max_of_abs": penalised(lambda X: 3 * cp.sum(cp.max(cp.abs(X - EYE), axis=0))),
    "max_of_squares": limited(lambda X: cp.max(cp.square(X - EYE)) <= 0.1),
    "hinge_of_norm": penalised(lambda X: 9 * cp.pos(cp.norm(X - EYE, "fro") - 1)),
    "matrix_frac": penalised(lambda X: cp.matrix_frac(EYE, X)),
    "huber_threshold": penalised(lambda X: cp.sum(cp.huber(X, np.array([0.3])))),
    "diagonal_parameter": limited(
        lambda X: X[0, 1] == cp.Parameter((N, N), diag=True, value=0.2 * EYE)[1, 1]
    ),
    "infinite_bounds": lambda: model(bounds=[-np.inf, np.where(EYE, np.inf, 0.2)]),
    "falsy_attributes": lambda: model(symmetric=True, PSD=np.False_, sparsity=0, nonneg=0),
}


@pytest.mark.parametrize("name", KINDS)
def test_the_kkt_check_alone_tells_right_from_wrong(name):
    problem = solved(KINDS[name]())
    report = verify(problem)
    assert all(check.passed for check in report.checks), report
    X = matrix_of(problem)
    X.save_value(X.value + 1e-3 * NOISE * (1 - EYE))
    assert not verify(problem, against=None).ok
    assert failed(verify(problem))


def test_both_parts_of_a_second_order_dual_are_checked():
    problem = solved(KINDS["cone"]())
    for part in problem.constraints[1].dual_variables:
        right = part.value
        part.save_value(0.9 * right)
        assert failed(verify(problem, against=None))
        part.save_value(right)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_sparsity_pattern():
    X = cp.Variable((N, N), sparsity=np.nonzero(np.tri(N)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - T)))
    X.save_value(np.tril(T))
    report = verify(problem)
    assert all(check.passed for check in report.checks), report
    X.save_value(np.tril(T, -1))
    assert "stationarity" in failed(verify(problem, against=None))


@pytest.mark.parametrize("keepdims", [False, True])
@pytest.mark.parametrize("axis", [(0, 2), (1, 2), (0, 1, 2)])
def test_a_maximum_over_several_axes(axis, keepdims):
    Y = cp.Variable(CUBE.shape)
    excess = np.maximum(CUBE - 0.1, 0)
    limit = cp.max(Y, axis=axis, keepdims=keepdims) <= 0.1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Y - CUBE)), [limit])
    Y.value, dual = CUBE - excess, 2 * excess.sum(axis, keepdims=keepdims)
    limit.dual_variables[0].save_value(dual)
    assert verify(problem, against=None).ok
    limit.dual_variables[0].save_value(1.1 * dual)
    assert failed(verify(problem, against=None))


@pytest.mark.parametrize(
    "build",
    [
        limited(lambda X: magnitude(X[0, 1]) <= 0.01),
        penalised(lambda X: indicator([cp.abs(X[0, 1]) <= 0.01])),
    ],
)
def test_nested_problems_are_inlined(build):
    problem = solved(build())
    assert verify(problem).ok and not verify(problem, against=None).failures
    matrix_of(problem).save_value(0.5 + 0.5 * EYE)
    assert "primal feasibility" in failed(verify(problem, against=None))


@pytest.mark.parametrize("claim", [cp.INFEASIBLE, cp.UNBOUNDED])
def test_a_ray_without_a_feasible_point_is_not_unboundedness(claim):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[1]), [x[0] >= 1, x[0] <= 0.999])
    problem.unpack(failure_solution(claim))
    assert verify(problem)["cross-check"].passed is (claim == cp.INFEASIBLE)


def test_an_opaque_atom_is_declined():
    y = cp.Variable(N)
    problem = solved(penalised(lambda X: suppfunc(y, [cp.norm(y) <= 0.1])(X[0]))())
    report = verify(problem)
    assert not report.ok and not report.failures and "SuppFunc" in report.verdict


def test_atoms_are_known_by_class_and_not_by_name():
    x = cp.Variable(2)
    huber = type(cp.huber(x))
    name, huber.__name__ = huber.__name__, "Renamed"
    try:
        atoms._kinds.cache_clear()
        assert atoms.kind_of(cp.huber(x)) == "huber"
    finally:
        huber.__name__ = name
    impostor = type("huber", (huber,), {"numeric": lambda self, values: values[0]})
    assert atoms.kind_of(impostor(x)) == atoms.OTHER
    ruled = linear.LINEAR | nonlinear.NONSMOOTH | nonlinear.SMOOTH
    by_exponent = {"norm2", "concave_pnorm"}
    assert ruled - set(atoms._kinds().values()) <= {*by_exponent, "broadcast_to", "concatenate"}


@pytest.mark.parametrize("place", ["atom", "constraint", "objective"])
def test_data_that_a_later_cvxpy_adds_is_never_verified(place):
    """The class gains the argument `shift=0`. Only an object that uses it cannot be checked."""
    run_python(f"""
import cvxpy as cp, numpy as np
X = cp.Variable((3, 3), PSD=True)
atom = cp.trace(X)
constraint, objective = atom == 1, cp.Minimize(cp.sum_squares(X - np.eye(3)))
later = type({place})
earlier = later.__init__
if {place} is constraint:
    later.__init__ = lambda self, a, b, constr_id=None, shift=0: earlier(self, a, b, constr_id)
else:
    later.__init__ = lambda self, expr, shift=0: earlier(self, expr)
later.shift = 0
import cvxnear
problem = cp.Problem(objective, [constraint])
problem.solve(cp.SCS, eps=1e-9)
assert cvxnear.verify(problem).ok
{place}.shift = 1
report = cvxnear.verify(problem)
assert not report.ok and not report.failures
assert "could not be checked" in report.verdict and later.__name__ + " has data" in report.verdict
""")


def test_a_search_that_runs_out_of_steps_is_undecided(monkeypatch):
    problem = solved(penalised(lambda X: cp.sum(cp.abs(cp.cumsum(X - EYE))))())
    assert verify(problem, against=None).ok
    monkeypatch.setattr(stationarity, "MAX_STEPS", 5)
    report = verify(problem, against=None)
    assert not report.ok and not report.failures and "ran out" in report["stationarity"].note


@pytest.mark.parametrize("fallback", [True, False])
def test_solve_keeps_an_answer_that_could_not_be_checked(fallback, monkeypatch):
    undecided = Verification("optimal", (Check("stationarity", None, note="no rule"),), False)
    monkeypatch.setattr("cvxnear.bridge.fallback.verify", lambda *_, **__: undecided)
    problem = model()
    with pytest.warns(UserWarning, match="could not be checked.*no rule") as caught:
        problem.solve(solver=cvxnear.AUTO, verify=True, fallback=fallback)
    report = problem.solver_stats.extra_stats
    assert [warning.category for warning in caught] == [UserWarning]
    assert problem.status == cp.OPTIMAL and report.route != cp.SCS
    assert "could not be checked" in str(report)


def test_the_dual_of_a_constraint_counts_for_each_time_it_is_listed():
    X = cp.Variable((N, N), PSD=True)
    limit = X[0, 0] + X[0, 1] <= -0.1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [limit, limit])
    problem.solve(cvxnear.AUTO, fallback=False)
    assert limit.dual_value > 0.01 and verify(problem, against=None).ok
    limit.save_dual_value(2 * limit.dual_value)
    assert not verify(problem, against=None).ok
