"""Cumulative sums as products with triangular matrices, in memory that is linear in their size."""

import math

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine, is_zero
from cvxnear.linalg.entries import spread
from cvxnear.model.declined import Declined

# A line of up to this many entries takes one triangular matrix, of 8 MB at most.
SHORT_LINE = 1000


def running_sums(argument: Affine, axis: int) -> Affine:
    """np.cumsum(argument, axis)."""
    numbers = np.moveaxis(np.arange(argument.size).reshape(argument.shape), axis, -1)
    length = numbers.shape[-1]
    lines, linear = numbers.reshape(-1, length), argument._replace(constant=0.0)
    if length <= max(SHORT_LINE, len(lines)):
        sums = affine.multiply(np.tri(length).T, linear.take(lines), on_left=False)
    else:
        sums = affine.concatenate([_long_line(linear.take(line)) for line in lines])
    sums = sums.take(np.argsort(numbers, axis=None).reshape(argument.shape))
    if is_zero(argument.constant):
        return sums
    # The constant is summed apart, because a product would turn an infinite entry into NaN.
    constant = spread(argument.constant, argument.size).reshape(argument.shape)
    return sums._replace(constant=np.cumsum(constant, axis).ravel())


def _long_line(line: Affine) -> Affine:
    """Fold the line into a square. Each entry is the sum along its row, plus all earlier rows."""
    if line.split_atoms()[0] is not None:
        raise Declined(f"a cumsum of {line.size} non-affine terms is too large to expand")
    side, positions = math.isqrt(line.size - 1) + 1, np.arange(line.size)
    square = line.move(positions, (side, side))
    within = affine.multiply(np.tri(side).T, square, on_left=False)
    totals = affine.multiply(np.ones((side, side)), square, on_left=False)
    earlier = affine.multiply(np.tri(side, k=-1), totals, on_left=True)
    return affine.add([within, earlier], square.shape).take(positions)
