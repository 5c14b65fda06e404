"""Linear and constant objectives, and optima that are zero."""

import cvxpy as cp
import numpy as np
import pytest

from cvxnear import verify

from support.verifying import EYE, H, M, N, T, failed, matrix_of, set_dual, solved

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STABLE = M[:N] / 9 - EYE


def lyapunov(X):
    return STABLE.T @ X + X @ STABLE


# Each gives an objective and constraints, for a PSD X, a symmetric Y and a scale s of the data.
MODELS = {
    "feasibility": lambda X, Y, s: (0, [cp.diag(X) == s, X[0, 1] == 0.3 * s]),
    "feasible_lmi": lambda X, Y, s: (0, [Y >> s * EYE, lyapunov(Y) == -9 * s * EYE]),
    "only_zero_is_feasible": lambda X, Y, s: (0, [Y >> 0, lyapunov(Y) >> 0]),
    "homogeneous": lambda X, Y, s: (s * cp.trace(X), [lyapunov(X) << 0]),
    "zero_within_loose_bounds": lambda X, Y, s: (cp.trace(H @ H @ X), [s >= X]),
    "zero_beside_another": lambda X, Y, s: (cp.trace(X + Y), [X >> 0, Y >> s * EYE]),
    "zero_value": lambda X, Y, s: (M[0] @ X @ M[0], [cp.diag(X) == s]),
    "least_eigenvalue": lambda X, Y, s: (cp.trace(T @ X), [cp.trace(X) == s]),
}


def build(name, scale):
    X = cp.Variable((N, N), PSD=True)
    Y = cp.Variable((N, N), symmetric=True)
    cost, constraints = MODELS[name](X, Y, scale)
    return cp.Problem(cp.Minimize(cost), constraints)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
@pytest.mark.parametrize("name", MODELS)
def test_a_right_answer_passes_and_a_wrong_matrix_or_dual_fails(name, scale):
    problem = solved(build(name, scale))
    for against in (None, cp.SCS):
        report = verify(problem, against)
        assert report.ok, report

    X = matrix_of(problem)
    answer = X.value
    X.save_value(answer + 1e-3 * max(scale, 1) * EYE)
    assert failed(verify(problem, against=None))
    X.save_value(answer)
    constraint = problem.constraints[0]
    set_dual(constraint, constraint.dual_value - 9 * max(scale, 1 / scale))
    assert failed(verify(problem, against=None))


def test_a_small_variable_is_not_taken_for_noise():
    X = cp.Variable((N, N), PSD=True)
    Y = cp.Variable((N, N), symmetric=True)
    floors = [X >> EYE, Y >> 1e-9 * EYE]
    problem = cp.Problem(cp.Minimize(cp.trace(X + Y)), floors)
    X.value = EYE
    for floor in floors:
        set_dual(floor, EYE)
    Y.value = 1e-9 * EYE
    assert verify(problem, against=None).ok
    for wrong in (2e-9, 1e-12):
        Y.value = wrong * np.eye(N)
        assert failed(verify(problem, against=None))
