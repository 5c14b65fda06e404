"""The directions in which constraints force a matrix to be singular, against known ones."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space, orth

from support.internals import prepared
from support.matrices import indefinite, low_rank, valid
from support.problems import nearest

N = 5
EYE = np.eye(N)
BLOCK, PORTFOLIO = low_rank(4, 2), np.array([1.0, -2, 0, 0.5, 1])
# The diagonal, the other constraints, and rows that span the forced null space.
FACES = {
    "zero variance": ([1, 1, 0, 1, 1], lambda X: [], [EYE[2]]),
    "correlation of 1": (1, lambda X: [X[0, 3] == 1], [EYE[0] - EYE[3]]),
    "bounded at -1": (1, lambda X: [X[1, 2] <= -1], [EYE[1] + EYE[2]]),
    "unequal variances": ([4, 9, 1, 1, 1], lambda X: [X[0, 1] == 6], [3 * EYE[0] - 2 * EYE[1]]),
    "singular block": (1, lambda X: [X[:4, :4] == BLOCK], null_space(BLOCK, 1e-12).T @ EYE[:4]),
    "riskless portfolio": (1, lambda X: [PORTFOLIO @ X @ PORTFOLIO <= 0], [PORTFOLIO]),
    "variance at its floor": ([1, 0.25, 1, 1, 1], lambda X: [X >> 0.25 * EYE], [EYE[1]]),
    "two causes": ([0, 1, 1, 1, 1], lambda X: [X[3, 4] == 1], [EYE[0], EYE[3] - EYE[4]]),
}
INTERIORS = {
    "tiny variance": ([1, 1, 1e-20, 1, 1], lambda X: []),
    "correlation near 1": (1, lambda X: [X[0, 3] == 1 - 1e-9]),
    "bounded above by 1": (1, lambda X: [X[0, 3] <= 1]),
    "definite block": (1, lambda X: [X[:4, :4] == valid(4)]),
    "little risk": (1, lambda X: [PORTFOLIO @ X @ PORTFOLIO <= 1e-6]),
    "indefinite row": (1, lambda X: [X[0, 0] - 0.5 * X[1, 1] + 3 * X[0, 1] <= 0]),
}


def null_directions(problem):
    (floor,) = prepared(problem).model.floors
    return floor.cone.null


def assert_same_span(columns, rows):
    found, expected = orth(columns, 1e-10), orth(np.transpose(rows))
    assert_allclose(found @ found.conj().T, expected @ expected.conj().T, atol=1e-10)


@pytest.mark.parametrize("name", FACES)
def test_the_forced_directions_are_found(name):
    diagonal, extra, expected = FACES[name]
    problem, _ = nearest(indefinite(N), extra, np.array(diagonal))
    assert_same_span(null_directions(problem), expected)


@pytest.mark.parametrize("name", INTERIORS)
def test_a_model_with_an_interior_keeps_its_whole_cone(name):
    diagonal, extra = INTERIORS[name]
    assert null_directions(nearest(indefinite(N), extra, np.array(diagonal))[0]) is None


def test_a_complex_correlation_of_modulus_one_forces_a_complex_direction():
    X, phase = cp.Variable((3, 3), hermitian=True), 0.6 + 0.8j
    constraints = [X >> 0, cp.diag(X) == 1, X[0, 1] == phase]
    problem = cp.Problem(cp.Minimize(cp.norm(X - indefinite(3), "fro")), constraints)
    assert_same_span(null_directions(problem), [[phase, -1, 0]])
