"""What is done to an answer after the method: polishing, and the test of uniqueness."""

import cvxpy as cp
import numpy as np
import pytest

from support.matrices import indefinite, valid
from support.problems import (
    METHODS,
    nearest,
    solve,
    weighted,
)


def test_the_report_says_whether_the_answer_is_unique():
    H = np.ones((7, 7))
    H[1, 4] = H[4, 1] = 0
    loose = solve(nearest(valid(7), residual=weighted(H))[0])
    assert loose.unique is False and "not unique" in loose.notes[0]
    assert solve(nearest(indefinite(7), residual=weighted(H))[0]).unique is True
    assert solve(nearest(indefinite(7))[0]).unique is True


@pytest.mark.parametrize(
    ("solver", "n"),
    [(solver, n) for solver in METHODS for n in (10, 80, 200) if (solver, n) != ("INTERIOR", 200)],
)
def test_the_answer_can_be_factorised_and_used(solver, n):
    problem, X = nearest(indefinite(n), lambda X: [X >> 1e-10 * np.eye(n)])
    solve(problem, solver)
    np.linalg.cholesky(X.value)
    assert np.linalg.eigvalsh(X.value)[0] > 0.99e-10
    assert np.array_equal(X.value, X.value.T) and (np.diag(X.value) == 1).all()
    for unit in (1.0, 1e10):
        problem, X = nearest(unit * indefinite(n), diagonal=unit)
        solve(problem, solver)
        assert cp.quad_form(cp.Variable(n), X.value).is_convex()
