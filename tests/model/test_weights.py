"""Two-sided weights are recognised, and nothing else is taken for them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxnear.model.weights import TwoSided, per_variable
from cvxnear.psd.packing import Packing

from support.internals import model_of
from support.matrices import indefinite, symmetric, valid
from support.problems import nearest

N = 6
PACKING = Packing(N)
COLUMNS, ROWS = np.tril_indices(N)  # of each packed entry
W = valid(N) + np.triu(indefinite(N), 1)


@pytest.mark.parametrize("w", [np.full(N, 3.0), np.logspace(-3, 3, N)], ids=["even", "graded"])
def test_products_are_factored_whatever_stands_in_the_entries_that_do_not_count(w):
    counts = ROWS != COLUMNS
    assert_allclose(per_variable(PACKING, w[ROWS] * w[COLUMNS] * counts, counts), w, rtol=1e-10)


def test_other_weights_get_the_least_squares_fit_of_their_logarithms():
    H = symmetric(N, 0.1, 10)
    i, j = np.indices((N, N)).reshape(2, -1)
    fit = np.linalg.lstsq(np.eye(N)[i] + np.eye(N)[j], np.log(H).ravel(), rcond=None)[0]
    found = per_variable(PACKING, H[ROWS, COLUMNS], np.ones(ROWS.size, bool))
    assert_allclose(found, np.exp(fit), rtol=1e-10)


def test_no_entry_counts():
    assert_allclose(per_variable(PACKING, np.zeros(ROWS.size), np.zeros(ROWS.size, bool)), 1)


def root_of(residual):
    (square,) = model_of(nearest(indefinite(N), residual=residual)[0]).squares
    two_sided = TwoSided.of(square, PACKING)
    return two_sided and two_sided.root()


@pytest.mark.parametrize("factor", [1, 7])
def test_the_root_turns_a_two_sided_weight_into_none(factor):
    T, Z = root_of(lambda E: factor * W @ E @ W.T), symmetric(N, seed=1)
    written = np.linalg.norm(factor * W @ T @ Z @ T.T @ W.T) ** 2
    assert written == pytest.approx(np.linalg.norm(Z) ** 2 / 2, rel=1e-10)


@pytest.mark.parametrize(
    "residual",
    [lambda E: W @ E, lambda E: W @ E @ W, lambda E: W[:, [0] * N] @ E @ W[:, [0] * N].T],
    ids=["one side", "different sides", "singular"],
)
def test_other_operators_have_no_root(residual):
    assert root_of(residual) is None


def test_a_weight_with_fewer_rows_than_columns_has_no_root():
    assert root_of(lambda E: W[1:] @ E @ W[1:].T) is None
