"""Merge general constraints whose rows are equal or opposite, as the two sides of a band are."""

from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import CANCELLED
from cvxnear.detect.cancellation import generic_points
from cvxnear.linalg import Array
from cvxnear.linalg.entries import accumulate
from cvxnear.linalg.matrix import Matrix
from cvxnear.model.functions import Interval


class Repeats(NamedTuple):
    """Row k is signs[k] times row owners[k] of `matrix`, which has the tightest `limits`."""

    matrix: Matrix
    limits: Interval
    owners: Array
    signs: Array
    is_tight: Array  # whether each row sets the lower limit of its owner, and the upper one

    def shared(self, y: Array) -> Array:
        """The multipliers of all rows: those that set a limit share its multiplier equally."""
        pressed = y[self.owners]
        is_pressed = np.where(pressed > 0, self.is_tight[1], self.is_tight[0])
        counts = accumulate(self.owners, 1.0 * is_pressed, y.size)[self.owners]
        return self.signs * pressed * is_pressed / counts


def find_repeats(matrix: Matrix, lower: Array, upper: Array) -> Repeats | None:
    """Rows whose limits cross stay apart, since a proof of infeasibility needs both."""
    values = matrix.apply(generic_points(matrix.width)[0])
    order, signs = np.argsort(np.abs(values), kind="stable"), np.where(values < 0, -1.0, 1.0)
    sizes = np.abs(values[order])
    follows = np.append(False, np.diff(sizes) < CANCELLED * sizes[1:])
    if not follows.any():
        return None
    later, earlier = order[follows], order[np.flatnonzero(follows) - 1]
    signed = matrix.scaled(signs)
    follows[follows] = Matrix(signed.rows[later] - signed.rows[earlier]).lengths == 0
    ends = np.where(signs > 0, [lower, upper], [-upper, -lower])
    least, most = _tightest(ends[:, order], follows)
    follows &= least <= most
    if not follows.any():
        return None
    tightest, firsts = np.empty(ends.shape), np.empty(order.size, int)
    tightest[:, order] = _tightest(ends[:, order], follows)
    firsts[order] = order[~follows][np.cumsum(~follows) - 1]
    is_kept = firsts == np.arange(order.size)
    merged, limits = signed.take(is_kept), Interval(*tightest[:, is_kept])
    return Repeats(merged, limits, np.cumsum(is_kept)[firsts] - 1, signs, ends == tightest)


def _tightest(ends: Array, follows: Array) -> tuple[Array, Array]:
    """For each row, the largest lower and the least upper limit in its run."""
    starts, runs = np.flatnonzero(~follows), np.cumsum(~follows) - 1
    least, most = np.maximum.reduceat(ends[0], starts), np.minimum.reduceat(ends[1], starts)
    return least[runs], most[runs]
