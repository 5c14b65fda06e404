"""Bad input gets a quick error that names the cause."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxnear

from support.matrices import indefinite
from support.problems import nearest, solve


def spoiled(value, n=5):
    C = indefinite(n)
    C[3, 1] = value
    return C


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "Inf"), (-np.inf, "Inf")])
@pytest.mark.parametrize(
    "model",
    [
        lambda B: nearest(B),
        lambda B: nearest(sp.csr_matrix(B)),
        lambda B: nearest(B, residual=lambda E: valid_weight() @ E @ valid_weight()),
        lambda B: nearest(B, residual=lambda E: cp.vec(E, order="F")),
        lambda B: nearest(np.eye(5), residual=lambda E: cp.multiply(B, E)),
        lambda B: nearest(np.eye(5), residual=lambda E: B @ E),
        lambda B: nearest(np.eye(5), lambda X: [X == B]),
        lambda B: nearest(np.eye(5), lambda X: [X >> B]),
        lambda B: nearest(np.eye(5), lambda X: [cp.trace(B @ X) <= 1]),
        lambda B: nearest(np.eye(5), lambda X: [cp.norm(X - B, "fro") <= 1]),
        lambda B: nearest(B, lambda X: [cp.log_det(X) >= -9]),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_not_finite(model, value, word):
    with pytest.raises(ValueError, match=rf"{word} at entry \(3, 1\)"):
        model(spoiled(value))[0].solve(solver=cvxnear.PADM)


def valid_weight():
    return np.eye(5) + 0.1


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_impossible_bound(value):
    with pytest.raises(ValueError, match=r"constraint 1 .* at entry \(3, 1\)"):
        solve(nearest(np.eye(5), lambda X: [spoiled(value) - 2 <= X])[0])


def test_the_weighted_nan_is_named_not_the_missing_one():
    C, H = spoiled(np.nan), np.ones((5, 5))
    C[0, 2], H[0, 2] = np.nan, 0
    with pytest.raises(ValueError, match=r"NaN at entry \(3, 1\)"):
        solve(nearest(C, residual=lambda E: cp.multiply(H, E))[0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_division_by_a_zero_variance():
    with pytest.raises(ValueError, match="divides by zero"):
        solve(nearest(indefinite(5), residual=lambda E: E / spoiled(0.0))[0])


def test_not_dcp():
    X = cp.Variable((3, 3), PSD=True)
    with pytest.raises(cp.DCPError, match="does not follow DCP rules"):
        cp.Problem(cp.Maximize(cp.sum_squares(X))).solve(solver=cvxnear.PADM)


def test_parameter_without_a_value():
    problem, _ = nearest(cp.Parameter((3, 3), name="target"))
    for call in (solve, cvxnear.explain):
        with pytest.raises(cp.error.ParameterError, match="target"):
            call(problem)


def test_mixed_integer():
    pick = cp.Variable(boolean=True, name="pick")
    with pytest.raises(cp.SolverError, match="mixed-integer.*pick"):
        nearest(indefinite(3), lambda X: [X[0, 1] <= pick])[0].solve(solver=cvxnear.AUTO)
