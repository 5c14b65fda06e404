"""The meaning of each of CVXPY's affine atoms. Arguments are Affine, or plain constants."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine, constant_affine, flat_constant
from cvxnear.detect.running_sums import running_sums
from cvxnear.expressions.kinds import title
from cvxnear.kernels.dense import Array
from cvxnear.kernels.entries import Entries
from cvxnear.reporting.notices import Declined

Rule = Callable[[Any, list[Any]], Affine]
# Probing an atom takes memory that is quadratic in the size of its argument.
MOST_PROBED = 2500


def as_affine(value: Any, shape: tuple[int, ...]) -> Affine:
    return value if isinstance(value, Affine) else constant_affine(value, shape)


def _arguments(node: Any, values: list[Any]) -> list[Affine]:
    return [as_affine(value, arg.shape) for value, arg in zip(values, node.args, strict=True)]


def densified(values: list[Any]) -> list[Any]:
    return [value.toarray() if sp.issparse(value) else value for value in values]


def numbering(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def select(node: Any, argument: Affine, numbers: Array) -> Affine:
    """An atom that only picks entries: run it on their `numbering`."""
    positions = np.asarray(node.numeric([numbers])).astype(int, copy=False)
    return argument.take(positions.reshape(node.shape))


def _assemble(node: Any, values: list[Any]) -> Affine:
    """An atom that arranges the entries of its arguments, and perhaps zeros."""
    arguments = _arguments(node, values)
    starts = np.cumsum([1] + [argument.size for argument in arguments])
    numbers = [start + numbering(a.shape) for start, a in zip(starts, arguments, strict=False)]
    positions = np.asarray(node.numeric(numbers)).astype(int).ravel() - 1
    filled = np.flatnonzero(positions >= 0)
    rows = None if filled.size == positions.size else filled
    return affine.concatenate(arguments).transform(
        Entries(rows, positions[filled], 1.0), node.shape
    )


def _sum(node: Any, values: list[Any]) -> Affine:
    shape = values[0].shape
    if node.size == 1:
        return values[0].move(np.broadcast_to(0, values[0].size), node.shape)
    summed = np.atleast_1d(node.axis) % len(shape)
    kept = tuple(1 if axis in summed else length for axis, length in enumerate(shape))
    return values[0].move(np.broadcast_to(numbering(kept), shape).ravel(), node.shape)


def _trace(node: Any, values: list[Any]) -> Affine:
    if len(values[0].shape) != 2:
        return _probe(node, values)
    n = values[0].shape[0]
    return values[0].transform(Entries(np.zeros(n, int), np.arange(n) * (n + 1), 1.0), node.shape)


def _multiply(node: Any, values: list[Any]) -> Affine:
    variable, factor = values if isinstance(values[0], Affine) else values[::-1]
    variable = variable.broadcast(node.shape)
    if sp.issparse(factor) and factor.shape == node.shape and len(node.shape) == 2:
        triplets = factor.tocoo()
        positions = triplets.row.astype(int) * node.shape[1] + triplets.col
        return variable.transform(Entries(positions, positions, triplets.data), node.shape)
    return variable.scale(flat_constant(factor, node.shape))


def _divide(node: Any, values: list[Any]) -> Affine:
    with np.errstate(divide="ignore"):
        return (
            values[0]
            .broadcast(node.shape)
            .scale(1 / np.asarray(flat_constant(values[1], node.shape)))
        )


def _matmul(node: Any, values: list[Any]) -> Affine:
    left, right = (arg.shape for arg in node.args)
    if not left or not right:
        return _multiply(node, values)
    if len(left) > 2 or len(right) > 2:
        return _probe(node, values)
    left, right = (1, *left)[-2:], (*right, 1)[:2]
    if isinstance(values[1], Affine):
        product = affine.multiply(values[0].reshape(left), values[1]._replace(shape=right), True)
    else:
        product = affine.multiply(values[1].reshape(right), values[0]._replace(shape=left), False)
    return product._replace(shape=node.shape)


def _kron(node: Any, values: list[Any]) -> Affine:
    is_variable = [isinstance(value, Affine) for value in values]
    plain = densified(values)
    shapes = [arg.shape for arg in node.args]
    pairs = list(zip(is_variable, plain, shapes, strict=True))
    positions = np.kron(*(numbering(s) if var else np.ones(s, int) for var, _, s in pairs))
    factors = np.kron(*(np.ones(s) if var else v for var, v, s in pairs))
    return values[is_variable.index(True)].take(positions).scale(factors.ravel())


def _power(node: Any, values: list[Any]) -> Affine:
    """The exponent is 1 or 0."""
    return values[0] if node.p.value else constant_affine(1.0, node.shape)


def _cumsum(node: Any, values: list[Any]) -> Affine:
    argument = values[0]
    if node.axis is not None and argument.shape:
        return running_sums(argument, node.axis)
    if node.ndim > 1:
        raise Declined("this CVXPY does not define the order of a matrix's cumsum without an axis")
    return running_sums(argument._replace(shape=(argument.size,)), 0)._replace(shape=node.shape)


def _convolve(node: Any, values: list[Any]) -> Affine:
    """A product with the banded matrix that has the kernel in each column."""
    kernel, signal = np.ravel(densified(values)[0]), values[1]
    band = sp.diags_array(
        list(kernel), offsets=-np.arange(kernel.size), shape=(node.size, signal.size)
    )
    column = signal._replace(shape=(signal.size, 1))
    return affine.multiply(band.tocsr(), column, on_left=True)._replace(shape=node.shape)


def _probe(node: Any, values: list[Any]) -> Affine:
    """An atom on a batch of matrices: evaluate it on each unit vector."""
    slots = [k for k, value in enumerate(values) if isinstance(value, Affine)]
    if len(slots) > 1 or values[slots[0]].size > MOST_PROBED:
        raise Declined(f"{title(node)} is not recognised at this size")
    variable, values = values[slots[0]], densified(values)

    def evaluate(point: Array) -> Array:
        arguments = [point.reshape(variable.shape) if v is variable else v for v in values]
        return np.asarray(node.numeric(arguments)).ravel()

    matrix = np.array([evaluate(unit) for unit in np.eye(variable.size)]).T
    rows, columns = np.nonzero(matrix)
    return variable.transform(Entries(rows, columns, matrix[rows, columns]), node.shape)


SELECTING = (
    "index",
    "special_index",
    "transpose",
    "reshape",
    "Promote",
    "broadcast_to",
    "diag_mat",
    "upper_tri",
)
RULES: dict[str, Rule] = {
    "AddExpression": lambda node, values: affine.add(_arguments(node, values), node.shape),
    "NegExpression": lambda node, values: values[0].scale(-1.0),
    "multiply": _multiply,
    "DivExpression": _divide,
    "MulExpression": _matmul,
    "Sum": _sum,
    "trace": _trace,
    "kron": _kron,
    "conj": lambda node, values: values[0].conjugate(),
    "real": lambda node, values: values[0].real(),
    "imag": lambda node, values: values[0].scale(-1j).real(),
    **dict.fromkeys(("Hstack", "Vstack", "Concatenate", "diag_vec"), _assemble),
    "power": _power,
    "cumsum": _cumsum,
    "convolve": _convolve,
    "wrap": lambda node, values: values[0],
}
LINEAR = {*SELECTING, *RULES}
