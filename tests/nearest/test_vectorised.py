"""Small matrices that are solved as one array get the answers and checks of single solves."""

import numpy as np
import pytest

import cvxnear
from cvxnear.judge.stack_conditions import judge_stack
from cvxnear.model import Options
from cvxnear.model.stack import Repairs
from cvxnear.nearest import stack_call
from cvxnear.solve.stack_solver import solve_stack

from support.matrices import indefinite, low_rank, symmetric, valid
from support.one_call import close, reference


def varied(n):
    """Random, valid, singular, rounded, hollow and far from valid."""
    kinds = indefinite(n), valid(n), low_rank(n, 1), low_rank(n, 2).round(1), np.eye(n)
    return np.array([*kinds, np.sign(indefinite(n, 1)), 2 * np.eye(n) - 1])


@pytest.fixture
def only_together(monkeypatch):
    monkeypatch.setattr(stack_call, "solve_present", None)


@pytest.mark.parametrize("n", [2, 5, 12])
@pytest.mark.parametrize("floor", [0, 0.05])
def test_agrees_with_scs(n, floor, only_together):
    w = np.linspace(0.5, 3, n)
    answers = cvxnear.nearest_correlation(varied(n), weights=w, min_eig=floor)
    for C, X in zip(varied(n), answers, strict=True):
        close(X, reference(C, np.sqrt(np.outer(w, w)), lambda X: [X >> floor * np.eye(n)]))
        assert (X == X.T).all() and (X.diagonal() == 1).all()
        assert np.linalg.eigvalsh(X)[0] >= floor - 1e-14


def test_the_reports_duals_prove_optimality(only_together):
    units = np.outer(*[np.logspace(-1, 1, 6)] * 2)
    w = 1 / units.diagonal()
    for report in cvxnear.nearest_covariance(varied(6) * units, weights=w, full_output=True):
        S, X = report.cone_multiplier, report.matrix
        close((np.outer(w, w) * (X - report.input) + report.duals["fixed"] - S) * units, 0, 1e-6)
        assert np.linalg.eigvalsh(S * units)[0] > -1e-7 and abs(np.sum(S * X)) < 1e-5
        assert report.distance == pytest.approx(np.linalg.norm((X - report.input) / units))


@pytest.mark.parametrize("seed", range(5))
def test_variances_far_apart_match_a_single_solve(seed):
    units = np.outer(*[10 ** np.random.default_rng(seed).uniform(-3, 3, 6)] * 2)
    for S, X in zip(stack := varied(6) * units, cvxnear.nearest_covariance(stack), strict=True):
        alone = cvxnear.nearest_covariance(S, lower=-np.inf)  # any bound is solved alone
        close(X / units.max(), alone / units.max())
        assert np.linalg.eigvalsh(X / units)[0] > -1e-14


SPOILERS = {
    "off the optimum": lambda X, S: (0.9999 * X + 0.0001 * np.eye(6), S),
    "a wrong diagonal": lambda X, S: (X + 1e-5 * np.eye(6), S),
    "no multiplier": lambda X, S: (X, 0 * S),
    "a slack multiplier": lambda X, S: (X, S + 1e-4 * np.eye(6)),
    "an indefinite multiplier": lambda X, S: (X, S - 1e-4 * np.eye(6)),
    "noise": lambda X, S: (X + symmetric(6, -1e-5, 1e-5) * (1 - np.eye(6)), S),
    "the input itself": lambda X, S: (indefinite(6)[None], 0 * S),
    "not a number": lambda X, S: (X, np.where(np.eye(6), S, np.nan)),
}


@pytest.mark.parametrize("name", SPOILERS)
def test_the_judge_of_stacks_fails_a_wrong_answer(name):
    repairs = Repairs(indefinite(6)[None], np.ones((1, 6)), np.ones((1, 6)), 0.0)
    found = solve_stack(repairs, Options())
    assert found.is_optimal.all()
    try:
        assert not judge_stack(repairs, *SPOILERS[name](found.matrices, found.duals), 1e-7)[0].any()
    except np.linalg.LinAlgError:
        assert name == "not a number"


def test_each_matrix_keeps_its_own_error_and_warning():
    stack = np.array([indefinite(4, seed) for seed in range(6)])
    stack[1, 0, 1] += 0.5
    stack[2, 0, 1] = stack[2, 1, 0] = np.nan
    stack[4, 2, 3] = np.inf
    with (
        pytest.warns(cvxnear.NearestWarning, match="matrix 2: Missing"),
        pytest.raises(cvxnear.BatchError) as caught,
    ):
        cvxnear.nearest_correlation(stack)
    errors = caught.value.errors
    assert list(errors) == [1, 4]
    assert "not symmetric" in str(errors[1]) and "infinite" in str(errors[4])
    close(caught.value.results[5], reference(stack[5]))


def test_a_budget_that_is_too_small_is_an_error():
    with pytest.raises(cvxnear.BatchError, match="did not converge"):
        cvxnear.nearest_correlation(np.array([indefinite(12)] * 2), max_iters=1)


def test_the_judge_of_stacks_fails_a_bound_that_is_missed_or_pulls():
    C = indefinite(6)[None]
    limit = np.where(np.eye(6), 1.0, 0.4)[None]
    lower = np.where(np.eye(6), 1.0, -0.4)[None]
    repairs = Repairs(C, np.ones((1, 6)), np.ones((1, 6)), 0.0, None, lower, limit)
    _, X, S, *_ = solve_stack(repairs, Options())
    assert judge_stack(repairs, X, S, 1e-7)[0].all()
    for change in (-1e-4, 1e-4):
        moved = repairs._replace(upper=limit + change * (1 - np.eye(6)))
        assert not judge_stack(moved, X, S, 1e-7)[0].any()
    pulled = repairs._replace(targets=np.where((X == 0.4), -1.0, C))
    assert not judge_stack(pulled, X, S, 1e-7)[0].any()
