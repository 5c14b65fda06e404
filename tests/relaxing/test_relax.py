"""`relax`, against closed forms and against slack variables under Clarabel."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear import relax
from cvxnear.solve import driver

from support.atoms import TERMS
from support.matrices import indefinite
from support.problems import Opaque, nearest, solve, triangle
from support.relaxing import conflict


def stress(n=5):
    return nearest(indefinite(n), triangle(0.3))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("first", range(0, 40, 10))
def test_every_kind_of_limit_gives_way_by_the_least_amount(first):
    for seed in range(first, first + 10):
        problem, soft, expected, words = conflict(seed)
        relaxation = relax(problem, soft, fallback=False)
        for ours, theirs in zip(relaxation.amounts, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=2e-4, err_msg=words)
        assert solve(relaxation.problem).status == cp.OPTIMAL, words


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [39, 128, 193, 205, 222, 227, 274, 349])
def test_a_relaxed_problem_is_solved_although_it_has_hardly_any_interior(seed):
    """The boundary cuts INTERIOR's steps short to the end, where a repeated corrector diverges."""
    problem, soft, _, words = conflict(seed)
    assert solve(relax(problem, soft, fallback=False).problem).status == cp.OPTIMAL, words


def test_one_view_gives_way_and_nothing_of_the_users_changes():
    problem, X = stress()
    X.value, view, before = np.eye(5), problem.constraints[-1], problem.constraints
    relaxation = relax(problem, [view], fallback=False)
    assert 0.32 <= relaxation.amounts[0] < 0.3201
    assert np.array_equal(X.value, np.eye(5)) and problem.status is view.dual_value is None
    assert all(a is b for a, b in zip(before[:-1], relaxation.problem.constraints, strict=False))
    assert solve(relaxation.problem).status == cp.OPTIMAL
    assert X.value[1, 2] == pytest.approx(0.62, abs=1e-4)
    assert "by 0.32" in str(pickle.loads(pickle.dumps(relaxation)))


@pytest.mark.parametrize("units", [1.0, 1e-8, 1e6])
def test_by_default_the_cone_the_diagonal_and_symmetry_stay(units):
    X, block = cp.Variable((4, 4)), units * (1.6 * np.eye(3) - 0.6)
    limits = [X >> 0, X == X.T, X[:3, :3] == block, X[3, 3] == units, X[0, 3] <= units / 2]
    relaxation = relax(cp.Problem(cp.Minimize(cp.sum_squares(X)), limits), fallback=False)
    assert [amount.shape for amount in relaxation.amounts] == [c.shape for c in limits]
    assert [amount.any() for amount in relaxation.amounts] == [False, False, True, False, False]
    np.testing.assert_allclose(relaxation.amounts[2] / units, 0.1 * (1 - np.eye(3)), atol=2e-5)
    assert solve(relaxation.problem).status == cp.OPTIMAL


def test_a_cone_or_a_diagonal_gives_way_on_request():
    X = cp.Variable((2, 2), symmetric=True)
    limits = cone, diagonal, _ = [X >> 0, cp.diag(X) == 1, X[0, 1] == 1.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X)), limits)
    np.testing.assert_allclose(relax(problem, diagonal).amounts, [[0.5, 0.5]], atol=1e-4)
    expected = [[[0.25, -0.25], [-0.25, 0.25]]]
    np.testing.assert_allclose(relax(problem, [cone]).amounts, expected, atol=1e-4)


@pytest.mark.parametrize("limit", [0.62, 0.7])
def test_a_feasible_problem_needs_nothing(limit):
    relaxation = relax(nearest(indefinite(4), triangle(limit))[0])
    assert not any(amount.any() for amount in relaxation.amounts) and "nothing" in str(relaxation)


def test_parameters_infinite_bounds_and_a_barrier():
    X, cap = cp.Variable((3, 3), symmetric=True), cp.Parameter(value=0.3)
    floor = np.array([[-np.inf, 0.9, 0.9], [-np.inf] * 3, [-np.inf] * 3])
    limits = [cp.diag(X) == 1, floor <= X, X[1, 2] <= cap]
    relaxation = relax(cp.Problem(cp.Maximize(cp.log_det(X)), limits), fallback=False)
    _, views, by = relaxation.amounts
    assert np.count_nonzero(views) == 2 and relaxation.problem.parameters() == [cap]
    assert 0.3 + by == pytest.approx(2 * (0.9 - views[0, 1]) ** 2 - 1, abs=1e-4)


def test_bystanders_are_not_solved_for(monkeypatch):
    orders, solve_models = [], driver.solve

    def watched(models, *arguments, **keywords):
        orders.extend(model.blocks[0].shape[0] for model in models)
        return solve_models(models, *arguments, **keywords)

    monkeypatch.setattr(driver, "solve", watched)
    problem, _ = nearest(indefinite(200), lambda X: [*triangle(0.3)(X), X >= -0.5])
    amounts = relax(problem, fallback=False).amounts
    assert set(orders) == {3} and not amounts[-1].any()
    np.testing.assert_allclose(amounts[1:4], relax(stress(3)[0]).amounts[1:], atol=1e-6)


def test_a_model_that_is_not_recognised_goes_to_scs():
    problem, _ = nearest(indefinite(3), lambda X: [Opaque(X[0, 1]) >= 1.5])
    with pytest.warns(cvxnear.FallbackWarning):
        assert relax(problem).amounts[1] == pytest.approx(0.5, abs=1e-4)


def test_a_lowered_constraint_is_relaxed_natively():
    problem, _ = nearest(indefinite(3), lambda X: [cp.exp(X[0, 1]) <= 0.1])
    assert relax(problem, fallback=False).amounts[1] == pytest.approx(np.exp(-1) - 0.1, abs=1e-4)


def test_errors_name_their_cause():
    problem, X = nearest(indefinite(4), lambda X: [*triangle(0.3)(X), X[0, 3] <= 0.5])
    with pytest.raises(cp.SolverError, match="others conflict"):
        relax(problem, problem.constraints[-1:])
    with pytest.raises(ValueError, match="not one of problem.constraints"):
        relax(problem, [X[0, 3] <= 0.5])
    with pytest.raises(cp.SolverError, match="max_iters"):
        relax(problem, max_iters=1)
    with pytest.raises(cp.error.DCPError, match="constraint 1"):
        relax(nearest(np.eye(2), lambda X: [cp.norm(X) >= 1])[0])
    for function in (relax, cvxnear.explain):
        with pytest.raises(TypeError, match="cvxpy.Problem, not a ndarray"):
            function(np.eye(3))


@pytest.mark.parametrize(
    ("cone", "amount"),
    [
        (lambda X: cp.lambda_min(X) >= 0, 0.2),
        (lambda X: cp.lambda_min(X) >= 0.5, 0.7),
        (lambda X: cp.lambda_max(X) <= 3 * cp.lambda_min(X), 0.7),
    ],
)
def test_by_default_a_cone_stays_however_it_is_spelt(cone, amount):
    X = cp.Variable((2, 2), symmetric=True)
    limits = [cone(X), cp.diag(X) == 1, X[0, 1] >= 1.2]
    amounts = relax(cp.Problem(cp.Minimize(cp.sum_squares(X)), limits), fallback=False).amounts
    assert not amounts[0].any() and amounts[2] == pytest.approx(amount, abs=1e-4)


@pytest.mark.parametrize("name", ["entr", "sqrt", "geo_mean", "matrix_frac", "norms of rows"])
def test_the_amount_on_a_lowered_atom_is_its_least_violation(name):
    X = cp.Variable((4, 4), PSD=True)
    term = cp.sum(TERMS[name](X))
    others = [cp.diag(X) == 1, X[0, 1] == 0.3]
    least = cp.Problem(cp.Minimize(term), others).solve(cp.CLARABEL)
    limit = term <= least - 0.5
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X)), [*others, limit])
    assert relax(problem, [limit], fallback=False).amounts[0] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("name", ["suppfunc", "indicator", "partial_optimize"])
def test_a_term_that_only_a_solve_can_evaluate_holds_and_does_not_give_way(name):
    X = cp.Variable((4, 4), PSD=True)
    limit = TERMS[name](X) <= 9
    cost = cp.Minimize(cp.sum_squares(X) + TERMS[name](X))
    problem = cp.Problem(cost, [cp.diag(X) == 1, limit, X[2, 3] >= 1.5])
    assert relax(problem, fallback=False).amounts[1:] == pytest.approx([0, 0.5], abs=1e-4)
    with pytest.raises(ValueError, match="only a solve can evaluate"):
        relax(problem, [limit])
