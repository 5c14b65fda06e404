"""Constraints on the diagonal and inside one small principal block, as a stress test sets them.

Products with the Hessian then need no matrix of order n, neither as input nor as result.
"""

from typing import Self

import numpy as np

from cvxnear.linalg import Array
from cvxnear.methods.newton.newton_settings import SETTINGS
from cvxnear.psd.packing import ROOT2, Packing


class Corner:
    """Converts between a vector with one isometric entry for each constraint, and the same matrix
    as a diagonal plus a small principal block whose diagonal is zero.
    """

    def __init__(self, n: int, i: Array, j: Array, members: Array) -> None:
        """Constraint k is on entry (i[k], j[k]). `members` are the block's indices, ascending."""
        self.n = n
        self.members = members
        self.count = i.size
        self.on_diagonal = np.flatnonzero(i == j)
        self.off_diagonal = np.flatnonzero(i != j)
        self.diagonal_rows = i[self.on_diagonal]
        self.block_i = np.searchsorted(members, i[self.off_diagonal])
        self.block_j = np.searchsorted(members, j[self.off_diagonal])
        self.is_inside = np.isin(i, members)  # for each constraint
        # Whether every entry of the block is constrained.
        self.is_full = 0 < np.count_nonzero(self.is_inside) == Packing(members.size).size

    @classmethod
    def of(cls, packing: Packing, positions: Array) -> Self | None:
        """The corner for constraints on these packed positions.

        None if those off the diagonal do not fit in one small block of a real matrix.
        """
        i, j = packing.coordinates(positions)
        members = np.union1d(i[i != j], j[i != j])
        largest = 0 if packing.is_complex else SETTINGS.max_corner_share * packing.n
        return cls(packing.n, i, j, members) if members.size <= largest else None

    def diagonal(self, entries: Array) -> Array:
        """The diagonal of the matrix with these constrained entries, and zeros elsewhere."""
        diagonal = np.bincount(self.diagonal_rows, entries[self.on_diagonal], self.n)
        return diagonal.astype(float, copy=False)

    def block(self, entries: Array) -> Array:
        """The principal block of the matrix with these constrained entries, less its diagonal."""
        block = np.zeros((self.members.size, self.members.size))
        values = entries[self.off_diagonal] / ROOT2
        block[self.block_i, self.block_j] = block[self.block_j, self.block_i] = values
        return block

    def entries(self, diagonal: Array, block: Array) -> Array:
        """The constrained isometric entries of a matrix with this diagonal and principal block."""
        entries = np.empty(self.count)
        entries[self.on_diagonal] = diagonal[self.diagonal_rows]
        entries[self.off_diagonal] = ROOT2 * block[self.block_i, self.block_j].real
        return entries
