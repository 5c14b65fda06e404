"""Aᵀ D A for cones of one order, where D has a dense block for each cone."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior.barriers import Cones
from cvxnear.methods.interior.congruence import blocks_seconds
from cvxnear.psd import Packing


class Pullback:
    """A way to add that matrix to another. The maps A are those of the cones, in their order."""

    def __init__(self, maps: Sequence[LinearMap], cones: Cones) -> None:
        self.cones = cones

    @staticmethod
    def seconds(maps: Sequence[LinearMap], packing: Packing) -> float:
        raise NotImplementedError

    def add(self, upper: Array) -> None:
        """To an upper triangle that is stored by columns."""
        raise NotImplementedError


def cheapest(maps: Sequence[LinearMap], packing: Packing) -> tuple[float, type[Pullback]]:
    """With the seconds of each `add`."""
    best: type[Pullback] = Blocks if isinstance(maps[0], Slice) else Products
    return best.seconds(maps, packing), best


class Blocks(Pullback):
    """For cones that each hold a whole variable."""

    def __init__(self, maps: Sequence[LinearMap], cones: Cones) -> None:
        super().__init__(maps, cones)
        self.spans = [linear_map.span for linear_map in maps if isinstance(linear_map, Slice)]

    @staticmethod
    def seconds(maps: Sequence[LinearMap], packing: Packing) -> float:
        return len(maps) * blocks_seconds(maps[0].size, packing.is_complex)

    def add(self, upper: Array) -> None:
        blocks = self.cones.blocks(np.arange(self.cones.packing.size))
        for span, block in zip(self.spans, blocks, strict=True):
            upper[span, span] += block.T


class Products(Pullback):
    """The blocks are formed only at the entries that read an unknown in one of the cones."""

    def __init__(self, maps: Sequence[LinearMap], cones: Cones) -> None:
        super().__init__(maps, cones)
        rows, count = Matrix.stacked([linear_map.written for linear_map in maps]), len(maps)
        is_used = rows.lengths.reshape(count, -1).any(axis=0)
        self.positions, rows = np.flatnonzero(is_used), rows.take(np.tile(is_used, count))
        self.shape = count, self.positions.size, rows.width
        self.is_dense = bool(np.less_equal(*_product_seconds(self.shape, rows.nonzeros)))
        if self.is_dense:
            self.rows = rows.array()
            return
        own = rows.sparse()
        self.transposed, owners = own.T.tocsr(), np.arange(rows.size) // self.positions.size
        columns = own.indices + rows.width * owners.repeat(rows.lengths)
        # Each cone's rows get columns of their own, so that one product serves all the blocks.
        self.apart = sp.csc_array((own.data, columns, own.indptr), (count * rows.width, rows.size))

    @staticmethod
    def seconds(maps: Sequence[LinearMap], packing: Packing) -> float:
        nonzeros = sum(own.nonzeros for own in maps)
        used = max(int((m.lengths > 0).sum()) if isinstance(m, Matrix) else m.size for m in maps)
        products = _product_seconds((len(maps), used, maps[0].width), nonzeros)
        return len(maps) * blocks_seconds(used, packing.is_complex) + min(products)

    def add(self, upper: Array) -> None:
        (count, used, width), blocks = self.shape, self.cones.blocks(self.positions)
        if self.is_dense:
            stack = self.rows.reshape(self.shape)
            pushed = dense.times(blocks[0], self.rows) if count == 1 else blocks @ stack
            upper += dense.times(self.rows.T, pushed.reshape(self.rows.shape))
        else:
            pulled = (self.apart @ blocks.reshape(count * used, used)).reshape(count, width, used)
            pushed = np.ascontiguousarray(pulled.swapaxes(1, 2)).reshape(count * used, width)
            upper += (self.transposed @ pushed).T


def _product_seconds(shape: tuple[int, int, int], nonzeros: float) -> tuple[float, float]:
    """With the rows held dense, and sparse."""
    count, used, width = shape
    sparse = 2 * cost.SPARSE_CALL + cost.PASS * count * used * width
    sparse += cost.SPARSE_ROWS * nonzeros * (used + width) + cost.PASS * width**2
    return 2 * cost.FLOP * count * used * width * (used + width), sparse
