"""Each linear map against its matrix, written out with NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxnear.linalg import expansion
from cvxnear.linalg.entries import Entries
from cvxnear.linalg.expansion import written_out
from cvxnear.linalg.maps import Operator, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.parts import Part, Sandwich, apply_parts

rng = np.random.default_rng(0)
LEFT, RIGHT, OUTER = (rng.normal(size=shape) for shape in [(5, 3), (4, 2), (6, 5)])
WIDTH = 12  # the unknowns are a 3 × 4 matrix M, row by row


def whole(source, size):
    return (Part(source, Entries(None, np.arange(size), 1.0)),)


def product(left, right):
    return Sandwich(left, whole(None, WIDTH), (3, 4), right)


def operator(*sandwiches):
    size = sandwiches[0].size
    return Operator(sum((whole(s, size) for s in sandwiches), ()), size, WIDTH)


def explicit(shape, density, full_rows=0):
    A = rng.normal(size=shape) * (rng.random(shape) < density)
    A[:full_rows] = rng.normal(size=(full_rows, shape[1]))
    return Matrix(sp.csr_array(A)), A


ROWS = {
    "dense rows": explicit((4, WIDTH), 0.7),
    "sparse rows": explicit((100, 400), 0.01),
    "sparse rows and two full ones": explicit((100, 400), 0.01, full_rows=2),
}
# The squares of these are exact. Flattened by rows, L M R is kron(L, Rᵀ) times M.
SIMPLE = ROWS | {
    "all unknowns": (Slice(slice(0, WIDTH), 1.0, WIDTH), np.eye(WIDTH)),
    "all unknowns, negated": (Slice(slice(0, WIDTH), -1.0, WIDTH), -np.eye(WIDTH)),
    "some unknowns, negated": (Slice(slice(2, 7), -1.0, WIDTH), -np.eye(WIDTH)[2:7]),
    "L M": (operator(product(LEFT, None)), np.kron(LEFT, np.eye(4))),
    "M R": (operator(product(None, RIGHT)), np.kron(np.eye(3), RIGHT.T)),
    "L M R": (operator(product(LEFT, RIGHT)), np.kron(LEFT, RIGHT.T)),
}
MAPS = SIMPLE | {
    "nested": (
        operator(Sandwich(OUTER, whole(product(LEFT, RIGHT), 10), (5, 2), None)),
        np.kron(OUTER @ LEFT, RIGHT.T),
    ),
    "sum": (
        operator(product(LEFT, RIGHT), product(LEFT[::-1], RIGHT**2)),
        np.kron(LEFT, RIGHT.T) + np.kron(LEFT[::-1], RIGHT.T**2),
    ),
    "real part": (
        operator(product(LEFT + 1j, RIGHT - 2j)),
        np.kron(LEFT + 1j, RIGHT.T - 2j).real,
    ),
}


def vectors(A):
    generator = np.random.default_rng(1)
    return generator.normal(size=A.shape[1]), generator.normal(size=A.shape[0])


@pytest.mark.parametrize("name", MAPS)
def test_apply_and_adjoint(name):
    linear_map, A = MAPS[name]
    x, y = vectors(A)
    assert linear_map.size == len(A)
    assert_allclose(linear_map.apply(x), A @ x, atol=1e-12)
    assert_allclose(linear_map.adjoint(y), A.T @ y, atol=1e-12)
    assert y @ linear_map.apply(x) == pytest.approx(x @ linear_map.adjoint(y), rel=1e-12)


@pytest.mark.parametrize("name", MAPS)
def test_sparse_form(name):
    linear_map, A = MAPS[name]
    assert_allclose(linear_map.written.array(), A, atol=1e-12)
    assert linear_map.nonzeros >= np.count_nonzero(A)


@pytest.mark.parametrize("name", SIMPLE)
def test_squared_squares_each_coefficient(name):
    linear_map, A = SIMPLE[name]
    x, y = vectors(A)
    assert_allclose(linear_map.squared.apply(x), A**2 @ x, atol=1e-12)
    assert_allclose(linear_map.squared.adjoint(y), y @ A**2, atol=1e-12)


def test_squared_has_the_right_size_when_parts_cancel():
    linear_map = operator(product(LEFT, RIGHT), product(-0.999 * LEFT, RIGHT))
    exact = (np.kron(0.001 * LEFT, RIGHT.T) ** 2).sum()
    assert 0.1 < linear_map.squared.apply(np.ones(WIDTH)).sum() / exact < 10


@pytest.mark.parametrize("name", ROWS)
def test_weighted_gram_matrix(name):
    rows, A = ROWS[name]
    weights = np.linspace(0, 2, A.shape[1])
    assert_allclose(rows.gram(weights), A * weights @ A.T, atol=1e-11)


@pytest.mark.parametrize("shape", [(180, 160), (600, 500)])
@pytest.mark.parametrize("full_rows", [0, 2])
def test_sparse_products_with_the_transpose_at_any_size(shape, full_rows):
    """A small matrix takes them dense, and a large one sets its full rows apart."""
    generator = np.random.default_rng(0)
    A = generator.normal(size=shape) * (generator.random(shape) < 3 / shape[1])
    A[:full_rows] = generator.normal(size=(full_rows, shape[1]))
    rows, (left, right) = Matrix(sp.csr_array(A)), map(generator.random, shape)
    assert not rows.is_dense
    assert_allclose(rows.gram(right), A * right @ A.T, atol=1e-11)
    assert_allclose(np.triu(rows.normal(left)), np.triu(A.T * left @ A), atol=1e-11)
    total = np.ones((shape[1], shape[1]), order="F")
    rows.add_normal(total, left)
    assert_allclose(np.triu(total), np.triu(1 + A.T * left @ A), atol=1e-11)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_product_of_few_unknowns_is_written_by_columns(is_complex):
    n, rng = 30, np.random.default_rng(0)
    left, right = rng.normal(size=(2, n, n)) + (1j * rng.normal(size=n) if is_complex else 0)
    diagonal = Part(None, Entries(np.arange(n) * (n + 1), 2 * np.arange(n), 1.0))
    part = Part(Sandwich(left, (diagonal,), (n, n), right), Entries(None, np.arange(n * n), 3.0))
    assert expansion._unknowns_if_faster_by_columns(part, n * n, 2 * n).size == n
    expected = np.zeros((n * n, 2 * n))
    expected[:, ::2] = 3 * np.einsum("ik,kj->ijk", left, right).real.reshape(-1, n)
    assert_allclose(Operator((part,), n * n, 2 * n).written.array(), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_any_product_is_written_as_it_is_applied(seed, monkeypatch):
    """Its outputs add up entries of one row, of one column or of anywhere; some rows are empty."""
    rng, width = np.random.default_rng(seed), 14

    def numbers(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if seed % 3 == 0 else 0)

    def inner(source, size):
        places = np.sort(rng.integers(12, size=rng.integers(8, 20)))
        read = rng.integers(size, size=places.size)
        return (Part(source, Entries(places, read, numbers(places.size))),)

    inside = inner(None, width)
    inside += inner(Sandwich(numbers(2, 3), inside, (3, 4), None), 8) if seed % 2 else ()
    sides = [numbers(3, 3), numbers(4, 4)]
    sides[seed % 2] = None if seed % 5 < 3 else sides[seed % 2]
    rows = np.sort(rng.choice([0, 1, 2, 4, 5][: 3 + 2 * (seed % 7 > 2)], 15))
    i, j = rng.integers(3, size=15), rng.integers(4, size=15)
    i, j = rows % 3 if seed % 4 == 1 else i, rows % 4 if seed % 8 in (2, 3, 4) else j
    whole = Part(
        Sandwich(sides[0], inside, (3, 4), sides[1]), Entries(rows, 4 * i + j, numbers(15))
    )
    expected = np.transpose([apply_parts((whole,), unit, 6).real for unit in np.eye(width)])
    assert_allclose(written_out((whole,), 6, width), expected, atol=1e-12)
    monkeypatch.setattr(expansion, "BUILD_GATHERS", -1e9)  # as for many rows
    assert_allclose(written_out((whole,), 6, width), expected, atol=1e-12)
