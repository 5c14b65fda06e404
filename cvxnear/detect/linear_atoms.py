"""A rule for each of CVXPY's affine atoms, which gives its value from those of its arguments.

A value is an `Affine`, or a plain array if it has no variables.
"""

import math
from collections.abc import Callable
from typing import TypeAlias, cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.detect import affine, matrix_products
from cvxnear.detect.affine import (
    SPARSE,
    Affine,
    Constant,
    constant_affine,
    densified,
    flat_constant,
)
from cvxnear.detect.running_sums import running_sums
from cvxnear.expressions.kinds import kind, title
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, spans
from cvxnear.linalg.matrix import require_listed
from cvxnear.model.declined import Declined

Value: TypeAlias = Affine | Constant
Rule = Callable[..., Affine]  # takes the atom, and then the value of each of its arguments
# The largest argument for which an atom is evaluated on every unit vector, in quadratic memory.
MOST_UNIT_VECTORS = 2500


def as_affine(value: Value, shape: tuple[int, ...]) -> Affine:
    """The value itself if it is an Affine, and otherwise a constant Affine of `shape`."""
    return value if isinstance(value, Affine) else constant_affine(value, shape)


def _affine_arguments(node: cp.Expression, values: tuple[Value, ...]) -> list[Affine]:
    return [as_affine(value, arg.shape) for value, arg in zip(values, node.args, strict=True)]


def numbering(shape: tuple[int, ...]) -> Array:
    """The array of `shape` whose entries are their flat positions: 0, 1, 2, … row by row."""
    return np.arange(math.prod(shape)).reshape(shape)


def select(node: cp.Expression, argument: Affine, numbers: Array) -> Affine:
    """The value of an atom that only picks entries of its argument, such as an index.

    `numbers` has the flat position of each of the argument's entries. CVXPY's evaluation of the
    atom on that array shows which are picked.
    """
    size = argument.size
    is_reshaped_vector = size in argument.shape and size in node.shape and kind(node) in RESHAPING
    if is_reshaped_vector or size == 1:
        return argument.broadcast(node.shape)
    positions = np.asarray(node.numeric([numbers]), int)
    return argument.take(positions.reshape(node.shape))


def arrangement(node: cp.Expression) -> Array | None:
    """For each entry of a stack or diag(vector), its position in the concatenated arguments.

    The position is −1 for a zero that the atom adds. Returns None if the order is unchanged.
    """
    name = kind(node)
    is_row = len(node.shape) == 1 or node.shape[0] == 1
    if len(node.shape) <= 2 and (name == "Vstack" or (name == "Hstack" and is_row)):
        return None
    # The entries are numbered from 1, to tell them from the zeros that the atom adds.
    starts = np.cumsum([1] + [math.prod(arg.shape) for arg in node.args])
    numbers = [start + numbering(arg.shape) for start, arg in zip(starts, node.args, strict=False)]
    positions = np.asarray(node.numeric(numbers)).astype(int).ravel() - 1
    return None if np.array_equal(positions, np.arange(starts[-1] - 1)) else positions


def _assemble(node: cp.Expression, *values: Value) -> Affine:
    """The rule for stacks and diag(vector): concatenate the arguments, then place their entries."""
    concatenated = affine.concatenate(_affine_arguments(node, values))
    positions = arrangement(node)
    if positions is None:
        return concatenated._replace(shape=node.shape)
    filled = np.flatnonzero(positions >= 0)
    rows = None if filled.size == positions.size else filled
    return concatenated.transform(Entries(rows, positions[filled], 1.0), node.shape)


def _sum(node: cp.Expression, argument: Affine) -> Affine:
    """The rule for cp.sum, over all entries or along axes."""
    if math.prod(node.shape) == 1:
        return argument.total(node.shape)
    destinations = np.broadcast_to(numbering(kept_shape(node)), argument.shape)
    return argument.move(destinations.ravel(), node.shape)


def kept_shape(node: cp.Expression) -> tuple[int, ...]:
    """The shape that a reduction along axes would have with keepdims=True."""
    shape = node.args[0].shape
    reduced = np.atleast_1d(node.axis) % len(shape)
    return tuple(1 if axis in reduced else length for axis, length in enumerate(shape))


def _trace(node: cp.Expression, argument: Affine) -> Affine:
    """The rule for cp.trace, of one matrix or of each in a batch."""
    *batch, n, _ = argument.shape
    count = math.prod(batch)
    diagonals = n * n * np.arange(count)[:, None] + (n + 1) * np.arange(n)
    sums = Entries(np.arange(count).repeat(n), diagonals.ravel(), 1.0)
    return argument.transform(sums, node.shape)


def _variable_and_constant(left: Value, right: Value) -> tuple[Affine, Constant]:
    """The two factors of a product, with the constant one last. DCP requires that there is one."""
    pair = (left, right) if isinstance(left, Affine) else (right, left)
    return cast(tuple[Affine, Constant], pair)


def _multiply(node: cp.Expression, left: Value, right: Value) -> Affine:
    """The rule for an entrywise product with a constant. A sparse one is not made dense."""
    variable, factor = _variable_and_constant(left, right)
    variable = variable.broadcast(node.shape)
    if isinstance(factor, SPARSE) and factor.shape == node.shape and len(node.shape) == 2:
        i, j, values = affine.triplets(factor)
        positions = i * node.shape[1] + j
        order = np.argsort(positions, kind="stable")
        diagonal_map = Entries(positions[order], positions[order], values[order])
        return variable.transform(diagonal_map, node.shape)
    return variable.scale(flat_constant(factor, node.shape))


def _divide(node: cp.Expression, argument: Affine, divisor: Constant) -> Affine:
    """The rule for entrywise division by a constant. A division by zero is reported later."""
    with np.errstate(divide="ignore"):
        factor = 1 / np.asarray(flat_constant(divisor, node.shape))
        return argument.broadcast(node.shape).scale(factor)


def matrix_shapes(
    left: tuple[int, ...], right: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The two-dimensional shapes in left @ right: a vector is a row on the left, else a column."""
    if len(left) == 1:
        left = (1, left[0])
    if len(right) == 1:
        right = (right[0], 1)
    return left, right


def _matmul(node: cp.Expression, left: Value, right: Value) -> Affine:
    """The rule for left @ right, where one of the two is constant."""
    left_shape, right_shape = (arg.shape for arg in node.args)
    if not left_shape or not right_shape:
        return _multiply(node, left, right)
    left_shape, right_shape = matrix_shapes(left_shape, right_shape)
    variable, matrix = _variable_and_constant(left, right)
    on_left = isinstance(right, Affine)
    if len(left_shape) > 2 or len(right_shape) > 2:
        return _batched_product(left_shape, right_shape, variable, matrix, on_left, node.shape)
    matrix = matrix.reshape(left_shape if on_left else right_shape)
    variable = variable._replace(shape=right_shape if on_left else left_shape)
    return matrix_products.multiply(matrix, variable, on_left)._replace(shape=node.shape)


def _batched_product(
    left: tuple[int, ...],
    right: tuple[int, ...],
    variable: Affine,
    matrix: Constant,
    on_left: bool,
    shape: tuple[int, ...],
) -> Affine:
    """Σₖ L[…, i, k] · R[…, k, j], for stacks of the shapes `left` and `right`, term by term."""
    require_listed(math.prod(shape) * left[-1])
    of_left, of_right = np.broadcast_arrays(
        numbering(left)[..., :, None, :], numbering(right).swapaxes(-1, -2)[..., None, :, :]
    )
    of_matrix, of_variable = (of_left, of_right) if on_left else (of_right, of_left)
    factors = densified(matrix).ravel()[of_matrix.ravel()]
    rows = np.arange(factors.size) // left[-1]
    return variable.transform(Entries(rows, of_variable.ravel(), factors), shape)


def _kron(node: cp.Expression, left: Value, right: Value) -> Affine:
    """The rule for left ⊗ right: each entry is an entry of one factor times one of the other."""
    variable, constant = _variable_and_constant(left, right)
    left_shape, right_shape = (arg.shape for arg in node.args)
    if variable is left:
        positions = np.kron(numbering(left_shape), np.ones(right_shape, int))
        factors = np.kron(np.ones(left_shape), densified(constant))
    else:
        positions = np.kron(np.ones(left_shape, int), numbering(right_shape))
        factors = np.kron(densified(constant), np.ones(right_shape))
    return variable.take(positions).scale(factors.ravel())


def _cumsum(node: cp.Expression, argument: Affine) -> Affine:
    """The rule for cp.cumsum. Without an axis, the argument is flattened first."""
    if node.axis is not None and argument.shape:
        return running_sums(argument, node.axis)
    if node.ndim > 1:
        raise Declined("this CVXPY does not define the order of a matrix's cumsum without an axis")
    flattened = argument._replace(shape=(argument.size,))
    return running_sums(flattened, 0)._replace(shape=node.shape)


def _convolve(node: cp.Expression, kernel: Constant, signal: Affine) -> Affine:
    """The rule for cp.convolve: a product with the Toeplitz matrix of the kernel."""
    taps = densified(kernel).ravel()
    band = sp.diags_array(list(taps), offsets=-np.arange(taps.size), shape=(node.size, signal.size))
    column = signal._replace(shape=(signal.size, 1))
    return matrix_products.multiply(band.tocsr(), column, on_left=True)._replace(shape=node.shape)


def _power(node: cp.Expression, base: Affine, *_: Value) -> Affine:
    """The rule for the two affine powers, with exponent 1 or 0."""
    return base if node.p.value else constant_affine(1.0, node.shape)


def by_unit_vectors(node: cp.Expression, values: list[Value]) -> Affine:
    """The value of any real affine atom, from CVXPY's values of it at zero and the unit vectors.

    This is slow, and is used only for atoms that have no rule.
    """
    variables = affine.concatenate([value for value in values if isinstance(value, Affine)])
    if variables.size > MOST_UNIT_VECTORS or any(arg.is_complex() for arg in [node, *node.args]):
        raise Declined(f"the model has a large or complex term of type {title(node)}")
    require_listed(variables.size * max(variables.size, node.size))
    places = spans([value.size if isinstance(value, Affine) else 0 for value in values])

    def at(point: Array) -> Array:
        arguments = [
            point[place].reshape(value.shape) if isinstance(value, Affine) else densified(value)
            for value, place in zip(values, places, strict=True)
        ]
        return densified(node.numeric(arguments)).ravel()

    offset = at(np.zeros(variables.size))
    matrix = np.array([at(unit_vector) - offset for unit_vector in np.eye(variables.size)]).T
    rows, columns = np.nonzero(matrix)
    image = variables.transform(Entries(rows, columns, matrix[rows, columns]), node.shape)
    return image._replace(constant=image.constant + offset)


INDEXING = ("index", "special_index")
RESHAPING = ("transpose", "reshape")
# The atoms that only pick entries of their argument. `select` is the rule for all of them.
SELECTING = (*INDEXING, *RESHAPING, "Promote", "broadcast_to", "diag_mat", "upper_tri")
RULES: dict[str, Rule] = {
    "AddExpression": lambda node, *values: affine.add(_affine_arguments(node, values), node.shape),
    "NegExpression": lambda node, *values: values[0].scale(-1.0),
    "multiply": _multiply,
    "DivExpression": _divide,
    "MulExpression": _matmul,
    "Sum": _sum,
    "trace": _trace,
    "kron": _kron,
    "conj": lambda node, *values: values[0].conjugate(),
    "real": lambda node, *values: values[0].real(),
    "imag": lambda node, *values: values[0].scale(-1j).real(),
    "power": _power,
    "cumsum": _cumsum,
    "convolve": _convolve,
    "wrap": lambda node, *values: values[0],
    "Hstack": _assemble,
    "Vstack": _assemble,
    "Concatenate": _assemble,
    "diag_vec": _assemble,
}
_LINEAR = {*SELECTING, *RULES}


def is_linear(node: cp.Expression) -> bool:
    """Whether the node is an affine atom that has a rule. A power is if its exponent is 0 or 1."""
    name = kind(node)
    return node.p.value in (0, 1) if name == "power" else name in _LINEAR
