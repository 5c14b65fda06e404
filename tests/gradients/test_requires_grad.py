"""What `requires_grad`, `backward` and `derivative` do beside the numbers."""

import pickle
import subprocess
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxnear

from support.matrices import indefinite
from support.problems import foreign

HOW = {"solver": cvxnear.AUTO, "requires_grad": True}
pytestmark = pytest.mark.filterwarnings("error::cvxnear.GradientWarning")


def repair(C, constraints=lambda X: []):
    X = cp.Variable(C.shape, PSD=True, name="X")
    target = cp.Parameter(C.shape, value=C)
    limits = [cp.diag(X) == 1, *constraints(X)]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target)), limits), X, target


def test_a_valid_target_passes_its_symmetric_part_off_the_diagonal():
    problem, X, target = repair(np.eye(3))
    problem.solve(**HOW)
    X.gradient = np.arange(9.0).reshape(3, 3)
    problem.backward()
    expected = (X.gradient + X.gradient.T) / 2 * (1 - np.eye(3))
    np.testing.assert_allclose(target.gradient, expected, atol=1e-6)


def test_the_defaults_are_a_sum_and_no_change():
    problem, X, target = repair(np.eye(3))
    problem.solve(**HOW)
    problem.backward()
    problem.derivative()
    np.testing.assert_allclose(target.gradient, 1 - np.eye(3), atol=1e-6)
    assert X.delta.shape == (3, 3) and not X.delta.any()


def test_the_answer_is_that_of_a_plain_solve():
    problem, X, _ = repair(indefinite(5), lambda X: [cp.norm(X[0]) <= cp.Parameter(value=1.1)])
    problem.solve(solver="PADM", warm_start=False)
    plain = X.value, problem.constraints[1].dual_value
    problem.solve(solver="PADM", warm_start=False, requires_grad=True)
    assert np.array_equal(X.value, plain[0]) and problem.constraints[1].dual_value == plain[1]


def test_later_values_do_not_reach_the_gradient():
    C = indefinite(4)
    problem, _, target = repair(C.copy())
    problem.solve(**HOW)
    problem.backward()
    before = target.gradient
    target.value[:] = np.eye(4)
    problem.backward()
    assert np.array_equal(target.gradient, before)


@pytest.mark.parametrize("solver", [cvxnear.AUTO, cp.SCS])
def test_a_later_solve_without_requires_grad_ends_it(solver):
    problem, _, _ = repair(indefinite(4))
    problem.solve(**HOW)
    problem.solve(solver=solver)
    with pytest.raises(ValueError, match="requires_grad"):
        problem.backward()


def test_the_solved_problem_still_pickles():
    problem, _, _ = repair(indefinite(4))
    problem.solve(**HOW)
    assert pickle.loads(pickle.dumps(problem)).value == problem.value


@pytest.mark.parametrize("method", ["backward", "derivative"])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_failed_solve_has_no_gradient(method):
    infeasible, _, _ = repair(indefinite(4), lambda X: [X[0, 1] == 2])
    infeasible.solve(**HOW)
    with pytest.raises(cp.SolverError, match="infeasible"):
        getattr(infeasible, method)()
    unfinished, _, _ = repair(indefinite(30))
    unfinished.solve(**HOW, max_iters=1)
    with pytest.raises(cp.SolverError, match=unfinished.status):
        getattr(unfinished, method)()


def test_a_model_for_scs_raises_with_its_reason():
    with pytest.raises(cp.SolverError, match="would go to SCS.*NegExpression"):
        foreign().solve(**HOW)


def test_a_parameter_that_is_also_an_exponent_of_a_cone_is_refused():
    p = cp.Parameter(value=0.3)
    problem, _, _ = repair(indefinite(4), lambda X: [cp.PowCone3D(X[0, 1], X[0, 2], p, p)])
    with pytest.raises(cp.SolverError, match="its own data"):
        problem.solve(**HOW)


def test_a_bad_gradient_is_named():
    problem, X, _ = repair(indefinite(4))
    problem.solve(**HOW)
    for bad, message in (np.ones(4), "X.gradient has shape"), (np.nan, "X.gradient has a NaN"):
        X.gradient = bad
        with pytest.raises(ValueError, match=message):
            problem.backward()


def test_a_free_entry_gets_a_least_squares_gradient_and_a_warning():
    X = cp.Variable((3, 3), PSD=True)
    known = cp.Parameter(2, value=[0.3, 0.2])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X[0, 1:] - known)), [cp.diag(X) == 1])
    problem.solve(**HOW)
    with pytest.warns(cvxnear.GradientWarning, match="not unique"):
        problem.backward()
    np.testing.assert_allclose(known.gradient, [2, 2], atol=1e-5)


def test_a_limit_that_is_only_just_met_warns():
    limit = cp.Parameter(value=0.0)
    problem, _, _ = repair(np.eye(3), lambda X: [X[0, 1] <= limit])
    problem.solve(**HOW)
    with pytest.warns(cvxnear.GradientWarning, match="not differentiable"):
        problem.backward()
    assert 0 <= limit.gradient <= 2


def test_a_zero_eigenvalue_without_a_multiplier_warns():
    problem, X, target = repair(np.ones((3, 3)))
    problem.solve(**HOW)
    with pytest.warns(cvxnear.GradientWarning):
        problem.backward()
    assert np.isfinite(target.gradient).all()


def test_a_limit_that_is_stated_twice_does_not_warn():
    limit = cp.Parameter(value=0.1)
    problem, X, _ = repair(indefinite(5), lambda X: [X <= 1, X >> 0, X - np.eye(5) <= limit])
    problem.solve(**HOW)
    limit.delta = 1.0
    problem.derivative()
    problem.backward()
    is_active = np.abs(X.value - 0.1) < 1e-6
    assert is_active.any() and X.delta[is_active] == pytest.approx(1, abs=1e-5)


def test_missing_data_under_a_zero_weight_has_a_zero_gradient():
    C = indefinite(4)
    weights = cp.Parameter((4, 4), value=1 - np.eye(4))
    X = cp.Variable((4, 4), PSD=True)
    cost = cp.sum_squares(cp.multiply(weights, X - np.where(np.eye(4), np.nan, C)))
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1])
    problem.solve(**HOW)
    problem.backward()
    assert np.isfinite(weights.gradient).all() and not weights.gradient.diagonal().any()


def test_memory_grows_with_the_matrix_and_not_with_its_square():
    n = 150
    rows = sp.eye_array(n * n, format="csr")[1 :: n + 1]
    rows = sp.vstack([rows] * 20)
    limit = cp.Parameter(value=0.2)
    problem, _, _ = repair(indefinite(n), lambda X: [rows @ cp.vec(X, order="F") <= limit])
    tracemalloc.start()
    problem.solve(**HOW)
    problem.backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 8 * n**2


def test_cvxpys_own_warnings_still_point_to_the_caller():
    problem, _, _ = repair(indefinite(10))
    with pytest.warns(UserWarning, match="inaccurate") as caught:
        problem.solve(solver=cp.SCS, max_iters=2)
    assert "cvxnear wraps" not in caught[0].filename and "plugin" not in caught[0].filename


def test_torch_is_not_imported_until_the_layer_is():
    code = "import sys, cvxnear.layers; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
