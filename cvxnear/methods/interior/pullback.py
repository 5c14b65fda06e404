"""Aᵀ D A for cones of one order, where D has a dense block for each cone."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import scipy.sparse as sp

from cvxnear.kernels import Array, cost, dense
from cvxnear.methods.interior.barriers import Cones
from cvxnear.methods.interior.congruence import Congruence, blocks_seconds
from cvxnear.model.maps import LinearMap, Matrix, Slice

LAYER_CALLS = 20  # of NumPy, for each pair of layers
TRIANGLE = 0.85  # of the time for a whole block, that it takes to add a triangle of it in bands


class Pullback:
    """A way to add that matrix to another. The maps A are those of the cones, in their order."""

    def __init__(self, maps: Sequence[LinearMap]) -> None:
        raise NotImplementedError

    @staticmethod
    def seconds(maps: Sequence[LinearMap], is_complex: bool) -> float:
        raise NotImplementedError

    def add(self, upper: Array, cones: Cones) -> None:
        """To an upper triangle that is stored by columns."""
        raise NotImplementedError


def cheapest(maps: Sequence[LinearMap], is_complex: bool) -> tuple[float, type[Pullback]]:
    """With the seconds of each `add`."""
    plain = Blocks if isinstance(maps[0], Slice) else Products
    seconds = plain.seconds(maps, is_complex)
    if seconds > len(maps) * LAYER_CALLS * cost.CALL:
        layered = Layers.seconds(maps, is_complex)
        return (layered, Layers) if layered < seconds else (seconds, plain)
    return seconds, plain


class Blocks(Pullback):
    """For cones that each hold a whole variable."""

    def __init__(self, maps: Sequence[LinearMap]) -> None:
        self.spans = [span for linear_map in maps for span in _spans(linear_map)]

    @staticmethod
    def seconds(maps: Sequence[LinearMap], is_complex: bool) -> float:
        return len(maps) * blocks_seconds(maps[0].size, is_complex)

    def add(self, upper: Array, cones: Cones) -> None:
        blocks = cones.blocks(np.arange(cones.packing.size))
        for span, block in zip(self.spans, blocks, strict=True):
            upper[span, span] += block.T


class Layers(Pullback):
    """If each unknown stands in few entries, Aᵀ is a sum of few gathers, and needs no product."""

    def __init__(self, maps: Sequence[LinearMap]) -> None:
        self.layers = [list(linear_map.written.entries().layers()) for linear_map in maps]

    @staticmethod
    def seconds(maps: Sequence[LinearMap], is_complex: bool) -> float:
        total = 0.0
        for linear_map in maps:
            if not isinstance(linear_map, Slice) and linear_map.is_dense:
                return np.inf
            sizes = [span.stop - span.start for span in _spans(linear_map)]
            total += blocks_seconds(sum(sizes), is_complex) * TRIANGLE
            total += LAYER_CALLS * cost.CALL * len(sizes) ** 2
        return total

    def add(self, upper: Array, cones: Cones) -> None:
        for p, layers in zip(cones.scalings(), self.layers, strict=True):
            parts = [
                (span, Congruence(cones.packing, p[None], at, cones.counts[at] * values))
                for span, (_, at, values) in layers
            ]
            for (down, rows), (across, columns) in product(parts, parts):
                columns.add_lower(upper.T[down, across], rows, down.start - across.start)


def _spans(linear_map: LinearMap) -> list[slice]:
    """For each layer, from its first unknown to its last."""
    if isinstance(linear_map, Slice):
        return [linear_map.span]
    return linear_map.written.entries().layer_spans()


class Products(Pullback):
    """The blocks are formed only at the entries that read an unknown in one of the cones."""

    def __init__(self, maps: Sequence[LinearMap]) -> None:
        rows, count = Matrix.stacked([linear_map.written for linear_map in maps]), len(maps)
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

    def add(self, upper: Array, cones: Cones) -> None:
        (count, used, width), blocks = self.shape, cones.blocks(self.positions)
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
    sparse = 2 * cost.SPARSE_CALL + cost.GATHER * count * used * width
    sparse += cost.SPARSE_ROWS * nonzeros * (used + width) + cost.PASS * width**2
    return 2 * cost.FLOP * count * used * width * (used + width), sparse
