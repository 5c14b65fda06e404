"""The parts of a model: variables, bounds and the quadratic objective."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from cvxnear.linalg.matrix import Matrix
from cvxnear.model.problem import Bounds, Model, Square, VariableBlock
from cvxnear.psd.packing import Packing

START = 2
# Each block, and its value when its unknowns are 1, 2, 3, …
BLOCKS = {
    "scalar": (VariableBlock("t", (), START), 1),
    "matrix": (VariableBlock("M", (2, 3), START), [[1, 2, 3], [4, 5, 6]]),
    "complex": (VariableBlock("z", (2,), START, is_complex=True), [1 + 3j, 2 + 4j]),
    "symmetric": (VariableBlock("X", (3, 3), START, Packing(3)), [[1, 2, 4], [2, 3, 5], [4, 5, 6]]),
    "hermitian": (
        VariableBlock("H", (2, 2), START, Packing(2, True), True),
        [[1, 2 + 4j], [2 - 4j, 3]],
    ),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_value_and_unknowns_are_inverses(name):
    block, expected = BLOCKS[name]
    own = np.arange(1.0, block.size + 1)
    x = np.concatenate([np.full(START, np.nan), own, [np.nan]])
    assert_array_equal(block.value(x), expected)
    assert block.value(x).shape == block.shape and not np.shares_memory(block.value(x), x)
    assert_array_equal(block.unknowns(np.array(expected) * 1.0), own)


@pytest.mark.parametrize("name", BLOCKS)
def test_entries_name_the_place_of_each_unknown(name):
    block, value = BLOCKS[name]
    places = block.entries(START + np.arange(block.size))
    assert len(places) == block.size
    for number, place in enumerate(places, 1):
        entry = np.array(value)[place]
        assert number in (entry.real, entry.imag)


def test_a_sparse_value_is_read():
    block, value = BLOCKS["symmetric"]
    assert_array_equal(block.unknowns(sp.csr_array(np.array(value, float))), np.arange(1, 7))


@pytest.mark.parametrize("index", [[], [4], [1, 2, 3], [0, 2, 5]], ids=str)
def test_bounds_act_as_full_vectors_of_limits(index):
    index = np.array(index, int)
    lower, upper = np.full(7, -np.inf), np.full(7, np.inf)
    lower[index], upper[index] = [0.5, -1, -np.inf][: index.size], [0.5, 2, -3][: index.size]
    bounds, asked = Bounds(index, lower[index], upper[index]), np.array([6, 0, 2, 2, 4, 3])
    assert_array_equal(bounds.at(asked), (lower[asked], upper[asked]))
    assert_array_equal(bounds.subset(bounds.fixed).index, index[:1])
    for level in (-5.0, 0.0, 5.0):
        x = np.full(7, level)
        assert bounds.clip(x) is x
        assert_array_equal(x, np.clip(level, lower, upper))


def test_the_quadratic_part_and_its_derivatives():
    rng = np.random.default_rng(0)
    (target, linear, x), weight = rng.normal(size=(3, 5)), rng.uniform(0, 2, 5)
    A, b = rng.normal(size=(3, 5)), rng.normal(size=3)
    model = Model(
        blocks=(VariableBlock("x", (5,), 0),),
        weight=weight,
        target=target,
        linear=linear,
        bounds=Bounds(np.zeros(0, int), np.zeros(0), np.zeros(0)),
        squares=(Square(Matrix(sp.csr_array(A)), b, "a square"),),
    )
    gradient, value = model.gradient_and_value(x)
    assert value == pytest.approx((weight @ (x - target) ** 2 + ((A @ x + b) ** 2).sum()) / 2)
    assert_allclose(gradient, weight * (x - target) + linear + A.T @ (A @ x + b))
    assert_allclose(model.curvature, np.diag(np.diag(weight) + A.T @ A))
