"""Add Aᵀ H A to a matrix, where H has the dense Hessian of each cone of a batch on its diagonal."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior.congruence import congruence_matrix_seconds
from cvxnear.methods.interior.term_groups import SemidefiniteGroup
from cvxnear.psd import Packing


class VariableHessian:
    """Adds Aᵀ H A for cones on whole variables, where A only says where H's blocks go."""

    def __init__(self, group: SemidefiniteGroup) -> None:
        self.barrier = group.barrier
        self.spans = group.variable_spans

    def add_to(self, upper: Array) -> None:
        """Add each cone's Hessian at its variable, to a matrix that is stored by columns."""
        blocks = self.barrier.hessian_blocks(np.arange(self.barrier.packing.size))
        for span, block in zip(self.spans, blocks, strict=True):
            upper[span, span] += block.T


class MappedHessian:
    """Adds Aᵀ H A for cones on affine maps. H is formed only at entries that read an unknown."""

    def __init__(self, group: SemidefiniteGroup) -> None:
        self.barrier = group.barrier
        count = len(group.members)
        rows = Matrix.stacked([member.term.map.written for member in group.members])
        is_used = rows.lengths.reshape(count, -1).any(axis=0)
        self.positions = np.flatnonzero(is_used)
        rows = rows.take(np.tile(is_used, count))
        self.shape = count, self.positions.size, rows.width
        dense_seconds, sparse_seconds = _product_seconds(*self.shape, rows.nonzeros)
        self.is_dense = dense_seconds <= sparse_seconds
        if self.is_dense:
            self.rows = rows.array()
            return
        a = rows.sparse()
        self.transposed = a.T.tocsr()
        # diag(A₁ᵀ, A₂ᵀ, …), with which one product multiplies every cone's block.
        cone_of_row = np.arange(rows.size) // self.positions.size
        shifted = a.indices + rows.width * cone_of_row.repeat(rows.lengths)
        shape = count * rows.width, rows.size
        self.block_diagonal = sp.csc_array((a.data, shifted, a.indptr), shape)

    def add_to(self, upper: Array) -> None:
        """Add Σ Aₖᵀ Hₖ Aₖ over the cones k, to a matrix that is stored by columns."""
        count, used, width = self.shape
        blocks = self.barrier.hessian_blocks(self.positions)
        if self.is_dense:
            if count == 1:
                h_a = dense.times(blocks[0], self.rows)
            else:
                h_a = blocks @ self.rows.reshape(self.shape)
            upper += dense.times(self.rows.T, h_a.reshape(self.rows.shape))
        else:
            at_h = self.block_diagonal @ blocks.reshape(count * used, used)
            h_a = np.ascontiguousarray(at_h.reshape(count, width, used).swapaxes(1, 2))
            upper += (self.transposed @ h_a.reshape(count * used, width)).T


def cone_hessian(group: SemidefiniteGroup) -> VariableHessian | MappedHessian:
    """What adds the Aᵀ H A of a group of cones to Newton's matrix."""
    return VariableHessian(group) if group.variable_spans else MappedHessian(group)


def cone_hessian_seconds(maps: Sequence[LinearMap], packing: Packing) -> float:
    """The estimated time to add Aᵀ H A, for a group of cones with these maps A."""
    if isinstance(maps[0], Slice):
        return len(maps) * congruence_matrix_seconds(packing.size, packing.is_complex)
    nonzeros = sum(linear_map.nonzeros for linear_map in maps)
    used = max(int((a.lengths > 0).sum()) if isinstance(a, Matrix) else a.size for a in maps)
    products = min(_product_seconds(len(maps), used, maps[0].width, nonzeros))
    return len(maps) * congruence_matrix_seconds(used, packing.is_complex) + products


def _product_seconds(count: int, used: int, width: int, nonzeros: float) -> tuple[float, float]:
    """The time of Aᵀ(H A) with dense and with sparse A, for `count` maps of `used` × `width`."""
    if_dense = 2 * cost.FLOP * count * used * width * (used + width)
    if_sparse = 2 * cost.SPARSE_CALL + cost.PASS * count * used * width
    if_sparse += cost.SPARSE_ROWS * nonzeros * (used + width) + cost.PASS * width**2
    return if_dense, if_sparse
