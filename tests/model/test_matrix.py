"""A Matrix does the same whether it is dense, a list of entries, or SciPy's."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from cvxnear.linalg.entries import Entries
from cvxnear.linalg.matrix import Matrix

# The rows, the columns, and the coefficients that are drawn.
SHAPES = {
    "dense": (6, 9, 40),
    "empty": (300, 200, 0),
    "listed": (150, 200, 400),
    "scipy": (400, 500, 3000),
    "summed by scipy": (900, 800, 12_000),
}


def drawn(size, width, count, rng):
    """Entries that repeat and cancel, and their sum."""
    rows, columns = np.sort(rng.integers(size, size=count)), rng.integers(width, size=count)
    entries = Entries(rows.repeat(2), columns.repeat(2), rng.choice([-1.0, 1.0, 2.5], 2 * count))
    whole = np.zeros((size, width))
    np.add.at(whole, entries[:2], entries.values)
    return entries, whole


@pytest.mark.parametrize("source", ["entries", "array", "csr"])
@pytest.mark.parametrize("name", SHAPES)
def test_every_operation_agrees_with_the_array(name, source):
    rng, (size, width, _) = np.random.default_rng(0), SHAPES[name]
    entries, a = drawn(*SHAPES[name], rng)
    given = a.copy() if source == "array" else sp.csr_array(a)
    matrix = Matrix.of([entries], size, width) if source == "entries" else Matrix(given)
    assert matrix.is_dense == (name == "dense")
    x, y = rng.random(width), rng.random(size)
    upper = np.zeros((width, width), order="F")
    matrix.add_normal(upper, y)
    for found, expected in (
        (matrix.apply(x), a @ x),
        (matrix.adjoint(y), y @ a),
        (matrix.apply(np.outer(x, [1, 2])), a @ np.outer(x, [1, 2])),
        (matrix.squared.apply(x), a**2 @ x),
        (matrix.sparse().toarray(), a),
        (matrix.lengths, np.count_nonzero(a, axis=1)),
        (matrix.take(y < 0.6).array(), a[y < 0.6]),
        (matrix.columns(x < 0.6).sparse().toarray(), a[:, x < 0.6]),
        (matrix.scaled(y).array(), y[:, None] * a),
        (Matrix.stacked([matrix, matrix.scaled(2.0)]).apply(x), np.append(a @ x, 2 * a @ x)),
        (matrix.gram(x), a * x @ a.T),
        (np.triu(upper), np.triu(a.T * y @ a)),
    ):
        assert_allclose(found, expected, atol=1e-11)
    assert_array_equal(matrix.array(), a)


@pytest.mark.parametrize("factor", [1.0, 1j])
def test_long_rows_are_summed_with_empty_ones_between(factor):
    rng = np.random.default_rng(0)
    rows = np.array([1, 2, 5]).repeat(2000)
    entries = Entries(rows, rng.integers(30, size=rows.size), factor * rng.normal(size=rows.size))
    x = rng.normal(size=30)
    assert_allclose(entries.apply(x, 8), entries.sparse(8, 30) @ x, atol=1e-10)
