"""Constraints on the diagonal and inside one small principal block, as a stress test sets them.

Newton's products then need neither a change nor a result of order n.
"""

from typing import Self

import numpy as np

from cvxnear.linalg import Array
from cvxnear.psd import Packing
from cvxnear.psd.packing import ROOT2

# A block with more than this share of the variables is no cheaper than the whole matrix.
LARGEST_SHARE = 0.6


class Corner:
    """Converts between the constrained isometric entries, and a diagonal with a hollow block."""

    def __init__(self, packing: Packing, index: Array, i: Array, j: Array, members: Array) -> None:
        self.n, self.members, self.size = packing.n, members, index.size
        self.on, self.off = np.flatnonzero(i == j), np.flatnonzero(i != j)
        self.rows = i[self.on]
        self.i, self.j = np.searchsorted(members, [i[self.off], j[self.off]])
        self.inside = np.isin(i, members)
        self.is_full = 0 < np.count_nonzero(self.inside) == Packing(members.size).size

    @classmethod
    def of(cls, packing: Packing, index: Array) -> Self | None:
        """None if the packed positions `index` do not fit in a corner."""
        i, j = packing.coordinates(index)
        members = np.union1d(i[i != j], j[i != j])
        if members.size > (0 if packing.is_complex else LARGEST_SHARE * packing.n):
            return None
        return cls(packing, index, i, j, members)

    def diagonal(self, entries: Array) -> Array:
        return np.bincount(self.rows, entries[self.on], self.n).astype(float, copy=False)

    def block(self, entries: Array) -> Array:
        block = np.zeros((self.members.size,) * 2)
        block[self.i, self.j] = block[self.j, self.i] = entries[self.off] / ROOT2
        return block

    def entries(self, diagonal: Array, block: Array) -> Array:
        entries = np.empty(self.size)
        entries[self.on] = diagonal[self.rows]
        entries[self.off] = ROOT2 * block[self.i, self.j].real
        return entries
