"""Aᵀ D A for cones of one order on expressions, where D has a dense block for each cone."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxnear.kernels import Array, cost, dense
from cvxnear.methods.interior.barriers import Cones, blocks_seconds
from cvxnear.model.maps import LinearMap, Matrix


class Pullback:
    """The blocks are formed only at the entries that read an unknown in one of the cones."""

    def __init__(self, rows: Matrix, count: int) -> None:
        is_used = rows.lengths.reshape(count, -1).any(axis=0)
        self.positions, rows = np.flatnonzero(is_used), rows.take(np.tile(is_used, count))
        self.shape = count, self.positions.size, rows.width
        self.is_dense = bool(np.less_equal(*_product_seconds(self.shape, rows.nonzeros)))
        if self.is_dense:
            self.rows = rows.array()
            return
        own = rows.sparse()
        self.transposed, cones = own.T.tocsr(), np.arange(rows.size) // self.positions.size
        columns = own.indices + rows.width * cones.repeat(rows.lengths)
        # Each cone's rows get columns of their own, so that one product serves all the blocks.
        self.apart = sp.csc_array((own.data, columns, own.indptr), (count * rows.width, rows.size))

    @staticmethod
    def seconds(maps: Sequence[LinearMap], is_complex: bool) -> float:
        nonzeros = sum(own.nonzeros for own in maps)
        used = max(int((m.lengths > 0).sum()) if isinstance(m, Matrix) else m.size for m in maps)
        products = _product_seconds((len(maps), used, maps[0].width), nonzeros)
        return len(maps) * blocks_seconds(used, is_complex) + min(products)

    def __call__(self, cones: Cones) -> Array:
        (count, used, width), blocks = self.shape, cones.blocks(self.positions)
        if self.is_dense:
            stack = self.rows.reshape(self.shape)
            pushed = dense.times(blocks[0], self.rows) if count == 1 else blocks @ stack
            return dense.times(self.rows.T, pushed.reshape(self.rows.shape))
        pulled = (self.apart @ blocks.reshape(count * used, used)).reshape(count, width, used)
        pushed = np.ascontiguousarray(pulled.swapaxes(1, 2)).reshape(count * used, width)
        return (self.transposed @ pushed).T


def _product_seconds(shape: tuple[int, int, int], nonzeros: float) -> tuple[float, float]:
    """With the rows held dense, and sparse."""
    count, used, width = shape
    sparse = 2 * cost.SPARSE_CALL + cost.GATHER * count * used * width
    sparse += cost.SPARSE_ROWS * nonzeros * (used + width) + cost.PASS * width**2
    return 2 * cost.FLOP * count * used * width * (used + width), sparse
