"""Published and real matrices, under their own weights, masks and floors."""

import cvxpy as cp
import numpy as np
import pytest

from support.files import DATA, needs_data, real_matrix
from support.problems import METHODS, assert_optimal, solve

pytestmark = needs_data
SLOW = {"bccd16"}  # of order 3250
NAMES = [
    pytest.param(path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW))
    for path in sorted(DATA.glob("matrices/*.npz"))
]
# Half a unit of the last published digit; the stocks' source solved to about four decimals.
PUBLISHED = {"nag_stocks8": 1e-4, "nag_stocks8_w": 1e-4, "nag_stocks8_H": 1e-4, "nag_sparse4": 1e-4}


def model(name, use_counts=False):
    data = real_matrix(name)
    C = data["C"]
    X = cp.Variable(C.shape, PSD=True)
    residual = X - C
    if "H" in data:
        residual = cp.multiply(data["H"], residual)
    if "w" in data:
        residual = np.diag(data["w"] ** 0.5) @ residual @ np.diag(data["w"] ** 0.5)
    if use_counts:
        residual = cp.multiply(np.sqrt(data["nobs"]), residual)
    constraints = [cp.diag(X) == (np.diag(C) if name.endswith("_cov") else 1)]
    if "fixed" in data:
        constraints.append(X[data["fixed"]] == C[data["fixed"]])
    if "min_eig" in data:
        constraints.append(X >> data["min_eig"] * np.eye(len(C)))
    return cp.Problem(cp.Minimize(cp.sum_squares(residual)), constraints), X, data


@pytest.mark.parametrize("solver", ["PADM", "AUTO"])
@pytest.mark.parametrize("name", NAMES)
def test_solves_natively(name, solver):
    problem, X, data = model(name)
    solve(problem, solver)
    assert_optimal(problem)
    if "expected" in data:
        np.testing.assert_allclose(
            X.value, data["expected"], rtol=0, atol=PUBLISHED.get(name, 1e-6)
        )


def test_sample_counts_as_weights():
    problem, _, _ = model("derived_fertility202", use_counts=True)
    solve(problem)
    assert_optimal(problem)


@pytest.mark.parametrize("solver", METHODS)
def test_small_variance_is_kept_to_relative_accuracy(solver):
    problem, X, data = model("mmb13_cov")
    solve(problem, solver)
    ours, deviations = X.value, np.sqrt(np.diag(data["C"]))
    np.testing.assert_allclose(np.diag(ours), np.diag(data["C"]), rtol=1e-14)
    scale = np.outer(deviations, deviations)
    R = cp.Variable(scale.shape, PSD=True)
    reference = cp.sum_squares(100 * (cp.multiply(scale, R) - data["C"]))
    cp.Problem(cp.Minimize(reference), [cp.diag(R) == 1]).solve(cp.SCS, eps=1e-11)
    np.testing.assert_allclose(ours / scale, R.value, rtol=0, atol=2e-5)
