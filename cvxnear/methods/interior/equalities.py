"""Eliminate fixed unknowns and linear equalities, so that every iterate meets them."""

import numpy as np
import scipy.linalg

from cvxnear.linalg import Array, dense

# A pivot below this, among rows of unit length, shows a row that the others imply.
DEPENDENT = 1e-11
FEW_UNKNOWNS = 70  # on so few, a product with the whole basis is faster than picking its parts


class Equalities:
    """rows @ x = values. The `basic` unknowns follow the `free` ones, and the rest are fixed."""

    def __init__(self, rows: Array, values: Array, movable: Array, unit: Array) -> None:
        """The pivots are chosen among the `movable` positions, with x in these units."""
        self.rows, self.values, self.size = rows, values, unit.size
        self.free, self.basic = movable, movable[:0]
        self.basis: Array | None = None  # the matrix of `expand`, if it is worth having
        scaled = rows[:, movable] * unit[movable]
        if not scaled.any():
            return
        lengths = dense.row_norms(scaled)
        lengths[lengths == 0] = 1.0
        q, r, order = scipy.linalg.qr(
            scaled / lengths[:, None], mode="economic", pivoting=True, check_finite=False
        )
        rank = np.count_nonzero(np.abs(r.diagonal()) > DEPENDENT)
        rest = rank + np.argsort(order[rank:])  # in order, so that a triangle stays one
        self.basic, self.free = movable[order[:rank]], movable[order[rest]]
        both = np.hstack([q[:, :rank].T / lengths, r[:rank, rest] / unit[self.free]])
        both = dense.triangular_solve(r[:rank, :rank], both)
        both *= unit[self.basic, None]
        # A miss is undone by inverse @ miss on the basic unknowns, and a move by coupling @ move.
        self.inverse, self.coupling = both[:, : len(rows)].copy(), both[:, len(rows) :].copy()
        if self.size <= FEW_UNKNOWNS and self.free.size:
            self.basis = np.eye(self.size)[:, self.free]
            self.basis[self.basic] = -self.coupling

    def restore(self, x: Array) -> Array:
        """Meet the equalities, in place."""
        if self.basic.size:
            x[self.basic] -= dense.times(self.inverse, dense.times(self.rows, x) - self.values)
        return x

    def reduce(self, gradient: Array) -> Array:
        """The gradient in the free unknowns."""
        if self.basis is not None:
            return gradient.dot(self.basis)
        if not self.basic.size:
            return gradient if self.free.size == self.size else gradient[self.free]
        return gradient[self.free] - dense.times(self.coupling.T, gradient[self.basic])

    def reduce_hessian(self, upper: Array) -> Array:
        """Likewise, from one upper triangle to another."""
        if self.free.size == self.size:
            return upper
        if self.basis is not None:
            return dense.congruence(self.basis, upper)
        result = dense.principal(upper, self.free)
        if self.basic.size:
            is_upper = self.basic[:, None] <= np.arange(self.size)
            rows = np.where(is_upper, upper[self.basic], upper.T[self.basic])
            half = dense.times(rows[:, self.basic], self.coupling) / 2 - rows[:, self.free]
            result = dense.add_cross_gram(result, self.coupling.T, half.T)
        return result

    def expand(self, move: Array) -> Array:
        """The adjoint of `reduce`."""
        if self.basis is not None:
            return self.basis.dot(move)
        whole = np.zeros(self.size)
        whole[self.free] = move
        if self.basic.size:
            whole[self.basic] = -dense.times(self.coupling, move)
        return whole

    def multipliers(self, gradient: Array) -> Array:
        """Those of the rows that cancel the gradient on the basic unknowns."""
        if not self.basic.size:
            return np.zeros(len(self.rows))
        return -dense.times(self.inverse.T, gradient[self.basic])
