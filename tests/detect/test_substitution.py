import cvxpy as cp
import numpy as np
import pytest

import cvxnear

from support.comparison import disagreement

C = np.array([[1.0, 0.9, -0.7], [0.9, 1.0, 0.3], [-0.7, 0.3, 1.0]])
FIT = lambda X: cp.norm(X - C, "fro")  # noqa: E731
MODELS = {
    "plain": lambda X, t: (cp.Minimize(t), [FIT(X) <= t]),
    "maximised": lambda X, t: (cp.Maximize(1 - 3 * t), [t >= cp.sum_squares(X - C)]),
    "spectral": lambda X, t: (cp.Minimize(t / 2 + cp.sum_squares(X - 1)), [cp.norm(X - C) <= t]),
    "entry by entry": lambda X, t: (cp.Minimize(2 * t + FIT(X)), [cp.abs(X - C) <= t]),
    "some entries": lambda X, t: (cp.Minimize(t + FIT(X)), [cp.abs((X - C)[:2, 1:] * 3) <= t]),
    "an exact fit": lambda X, t: (cp.Minimize(t), [cp.abs(X - np.eye(3)) <= t]),
    "only read in constraints": lambda X, t: (cp.Minimize(t + FIT(X)), [cp.max(X[0, 1:]) <= t]),
    "used twice": lambda X, t: (cp.Minimize(t + FIT(X)), [cp.abs(X[0, 1]) <= t, t >= 0.95]),
    "squared": lambda X, t: (cp.Minimize(cp.square(t - 2) + FIT(X)), [cp.abs(X[0, 1]) <= t]),
}


def build(name, **attributes):
    X = cp.Variable((3, 3), PSD=True)
    objective, constraints = MODELS[name](X, cp.Variable(**attributes))
    return cp.Problem(objective, [*constraints, cp.diag(X) == 1])


@pytest.mark.parametrize("attributes", [{}, {"nonneg": True}], ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_an_epigraph_has_the_values_and_duals_of_its_own_spelling(name, attributes):
    assert disagreement(lambda: build(name, **attributes), "AUTO", fallback=False) is None


def test_it_takes_the_route_of_the_distance():
    assert cvxnear.explain(build("plain")).route == "NEWTON"


def test_a_conflict_keeps_the_numbers_of_the_constraints():
    problem = build("plain")
    X = next(variable for variable in problem.variables() if variable.ndim)
    problem = cp.Problem(problem.objective, [*problem.constraints, X[0, 1] >= 1.5])
    problem.solve(solver=cvxnear.AUTO, fallback=False)
    assert {own.constraint for own in problem.solver_stats.extra_stats.conflicts} == {1, 2, None}
    assert problem.constraints[0].dual_value == 0
