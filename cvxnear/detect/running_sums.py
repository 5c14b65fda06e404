"""Cumulative sums as products with triangular matrices, in memory that is linear in their size."""

import math

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine, is_zero
from cvxnear.detect.matrix_products import multiply
from cvxnear.linalg.entries import spread
from cvxnear.model.declined import Declined

# A vector of up to this many entries is summed by one triangular matrix, of 8 MB at most.
SHORT_LINE = 1000


def running_sums(argument: Affine, axis: int) -> Affine:
    """np.cumsum(argument, axis), for an affine expression."""
    positions = np.moveaxis(np.arange(argument.size).reshape(argument.shape), axis, -1)
    length = positions.shape[-1]
    lines = positions.reshape(-1, length)  # each row is one vector along the axis
    linear = argument._replace(constant=0.0)
    if length <= max(SHORT_LINE, len(lines)):
        sums = multiply(np.tri(length).T, linear.take(lines), on_left=False)
    else:
        sums = affine.concatenate([_blocked_cumsum(linear.take(line)) for line in lines])
    original_order = np.argsort(positions, axis=None).reshape(argument.shape)
    sums = sums.take(original_order)
    if is_zero(argument.constant):
        return sums
    # The constant is summed separately, because a product would turn an infinite entry into NaN.
    constant = spread(argument.constant, argument.size).reshape(argument.shape)
    return sums._replace(constant=np.cumsum(constant, axis).ravel())


def _blocked_cumsum(vector: Affine) -> Affine:
    """The cumulative sums of n entries, from matrices of order √n instead of n.

    The vector is laid out as a square matrix, row by row. Each sum is then the cumulative sum
    within its row, plus the totals of all earlier rows.
    """
    if vector.split_atoms()[0] is not None:
        raise Declined(f"a cumsum of {vector.size} non-affine terms is too large to expand")
    order = math.isqrt(vector.size - 1) + 1
    positions = np.arange(vector.size)
    square = vector.move(positions, (order, order))
    within_row = multiply(np.tri(order).T, square, on_left=False)
    row_totals = multiply(np.ones((order, order)), square, on_left=False)
    earlier_rows = multiply(np.tri(order, k=-1), row_totals, on_left=True)
    return affine.add([within_row, earlier_rows], square.shape).take(positions)
