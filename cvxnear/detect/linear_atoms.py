"""The meaning of each of CVXPY's affine atoms. Arguments are Affine, or plain constants."""

import math
from collections.abc import Callable
from typing import TypeAlias, cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.detect import affine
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
from cvxnear.linalg.entries import Entries
from cvxnear.linalg.matrix import require_listed
from cvxnear.model.declined import Declined

Value: TypeAlias = Affine | Constant
Rule = Callable[..., Affine]  # takes the atom, and then the value of each of its arguments
# Probing an atom takes memory that is quadratic in the size of its argument.
MOST_PROBED = 2500


def as_affine(value: Value, shape: tuple[int, ...]) -> Affine:
    return value if isinstance(value, Affine) else constant_affine(value, shape)


def _arguments(node: cp.Expression, values: tuple[Value, ...]) -> list[Affine]:
    return [as_affine(value, arg.shape) for value, arg in zip(values, node.args, strict=True)]


def numbering(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def select(node: cp.Expression, argument: Affine, numbers: Array) -> Affine:
    """An atom that only picks entries: run it on their `numbering`."""
    size = argument.size
    keeps_order = size in argument.shape and size in node.shape and kind(node) in RESHAPING
    if keeps_order or size == 1:
        return argument.broadcast(node.shape)
    positions = np.asarray(node.numeric([numbers]), int)
    return argument.take(positions.reshape(node.shape))


def arrangement(node: cp.Expression) -> Array | None:
    """Where an atom that arranges its arguments takes each entry from, once they lie end to end.

    A zero that it adds is at −1. The result is None if all stay where they are.
    """
    name, is_row = kind(node), len(node.shape) == 1 or node.shape[0] == 1
    if len(node.shape) <= 2 and (name == "Vstack" or (name == "Hstack" and is_row)):
        return None
    starts = np.cumsum([1] + [math.prod(arg.shape) for arg in node.args])
    numbers = [start + numbering(a.shape) for start, a in zip(starts, node.args, strict=False)]
    positions = np.asarray(node.numeric(numbers)).astype(int).ravel() - 1
    return None if np.array_equal(positions, np.arange(starts[-1] - 1)) else positions


def _assemble(node: cp.Expression, *values: Value) -> Affine:
    whole = affine.concatenate(_arguments(node, values))
    if (positions := arrangement(node)) is None:
        return whole._replace(shape=node.shape)
    filled = np.flatnonzero(positions >= 0)
    rows = None if filled.size == positions.size else filled
    placement = Entries(rows, positions[filled], 1.0)
    return whole.transform(placement, node.shape)


def _sum(node: cp.Expression, argument: Affine) -> Affine:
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
    if len(argument.shape) != 2:
        return _probe(node, argument)
    n = argument.shape[0]
    return argument.transform(Entries(np.zeros(n, int), np.arange(n) * (n + 1), 1.0), node.shape)


def _operands(left: Value, right: Value) -> tuple[Affine, Constant]:
    """The variable and the constant factor of a product, which DCP requires it to have."""
    pair = (left, right) if isinstance(left, Affine) else (right, left)
    return cast(tuple[Affine, Constant], pair)


def _multiply(node: cp.Expression, left: Value, right: Value) -> Affine:
    variable, factor = _operands(left, right)
    variable = variable.broadcast(node.shape)
    if isinstance(factor, SPARSE) and factor.shape == node.shape and len(node.shape) == 2:
        i, j, values = affine.triplets(factor)
        order = np.argsort(positions := i * node.shape[1] + j, kind="stable")
        chosen = Entries(positions[order], positions[order], values[order])
        return variable.transform(chosen, node.shape)
    return variable.scale(flat_constant(factor, node.shape))


def _divide(node: cp.Expression, argument: Affine, divisor: Constant) -> Affine:
    with np.errstate(divide="ignore"):
        factor = 1 / np.asarray(flat_constant(divisor, node.shape))
        return argument.broadcast(node.shape).scale(factor)


def _matmul(node: cp.Expression, left: Value, right: Value) -> Affine:
    first, second = (arg.shape for arg in node.args)
    if not first or not second:
        return _multiply(node, left, right)
    if len(first) > 2 or len(second) > 2:
        return _probe(node, left, right)
    shapes = (1, *first)[-2:], (*second, 1)[:2]  # a vector becomes a row or a column
    (variable, factor), on_left = _operands(left, right), isinstance(right, Affine)
    outer, inner = shapes if on_left else shapes[::-1]
    product = affine.multiply(factor.reshape(outer), variable._replace(shape=inner), on_left)
    return product._replace(shape=node.shape)


def _kron(node: cp.Expression, left: Value, right: Value) -> Affine:
    """Each entry is one of the variable's times one of the constant's."""
    variable, factor = _operands(left, right)
    order = 1 if variable is left else -1
    own, other = (arg.shape for arg in node.args[::order])
    positions = np.kron(*(numbering(own), np.ones(other, int))[::order])
    factors = np.kron(*(np.ones(own), densified(factor))[::order])
    return variable.take(positions).scale(factors.ravel())


def _cumsum(node: cp.Expression, argument: Affine) -> Affine:
    if node.axis is not None and argument.shape:
        return running_sums(argument, node.axis)
    if node.ndim > 1:
        raise Declined("this CVXPY does not define the order of a matrix's cumsum without an axis")
    return running_sums(argument._replace(shape=(argument.size,)), 0)._replace(shape=node.shape)


def _convolve(node: cp.Expression, kernel: Constant, signal: Affine) -> Affine:
    """A product with the banded matrix that has the kernel in each column."""
    taps = densified(kernel).ravel()
    band = sp.diags_array(list(taps), offsets=-np.arange(taps.size), shape=(node.size, signal.size))
    column = signal._replace(shape=(signal.size, 1))
    return affine.multiply(band.tocsr(), column, on_left=True)._replace(shape=node.shape)


def _probe(node: cp.Expression, *values: Value) -> Affine:
    """An atom on a batch of matrices: evaluate it on each unit vector."""
    variable, *others = (value for value in values if isinstance(value, Affine))
    if others or variable.size > MOST_PROBED:
        raise Declined(f"{title(node)} is not recognised at this size")
    require_listed(variable.size * max(variable.size, math.prod(node.shape)))
    constants = [None if isinstance(value, Affine) else densified(value) for value in values]

    def evaluate(point: Array) -> Array:
        arguments = [point.reshape(variable.shape) if c is None else c for c in constants]
        return np.asarray(node.numeric(arguments)).ravel()

    matrix = np.array([evaluate(unit) for unit in np.eye(variable.size)]).T
    rows, columns = np.nonzero(matrix)
    return variable.transform(Entries(rows, columns, matrix[rows, columns]), node.shape)


RESHAPING = ("transpose", "reshape")
SELECTING = (
    *("index", "special_index", *RESHAPING),
    *("Promote", "broadcast_to", "diag_mat", "upper_tri"),
)
RULES: dict[str, Rule] = {
    "AddExpression": lambda node, *values: affine.add(_arguments(node, values), node.shape),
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
    "power": lambda node, base, *_: base if node.p.value else constant_affine(1.0, node.shape),
    "cumsum": _cumsum,
    "convolve": _convolve,
    "wrap": lambda node, *values: values[0],
}
RULES |= dict.fromkeys(("Hstack", "Vstack", "Concatenate", "diag_vec"), _assemble)
_LINEAR = {*SELECTING, *RULES}


def is_linear(node: cp.Expression) -> bool:
    """Whether there is a rule for it. A power has one only if its exponent is 0 or 1."""
    name = kind(node)
    return node.p.value in (0, 1) if name == "power" else name in _LINEAR
