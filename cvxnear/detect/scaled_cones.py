"""Recognise a cone's matrix as a whole variable, with its rows and columns scaled and permuted.

For a permutation P and an invertible diagonal D, the matrix ±D P X Pᵀ Dᴴ + B is semidefinite
exactly if ±X + Pᵀ D⁻¹ B D⁻ᴴ P is. So the cone is a floor, or a ceiling, on X itself.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.linalg import Array
from cvxnear.linalg.entries import accumulate, is_scalar
from cvxnear.linalg.maps import LinearMap
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Block
from cvxnear.psd import Packing


class Congruence(NamedTuple):
    """The user's matrix is gain ∘ Z[order, order], for Z = sign·X + offset or for its conjugate."""

    block: Block  # of X
    sign: float
    gain: Array | float  # the matrix d dᴴ, or a positive number that stands for all its entries
    order: Array | None = None  # None if the rows keep their places
    is_conjugate: bool = False

    @property
    def keeps_condition(self) -> bool:
        """Whether the eigenvalues of the user's matrix are one multiple of those of Z."""
        return is_scalar(self.gain) or not np.ptp(np.diagonal(self.gain).real)

    def offset(self, constant: Array) -> Array:
        """The offset of Z, from the constant of the user's matrix. Both are packed."""
        packing = self.block.packing
        assert packing is not None
        matrix = packing.full(constant) / self.gain
        if self.order is not None:
            back = np.argsort(self.order)
            matrix = matrix[np.ix_(back, back)]
        return packing.pack(matrix.conj() if self.is_conjugate else matrix)

    def dual(self, matrix: Array) -> Array:
        """The multiplier of the user's matrix, from that of Z. Both give the same Re⟨S, ·⟩."""
        if self.order is not None:
            matrix = matrix[np.ix_(self.order, self.order)]
        return (matrix.conj() if self.is_conjugate else matrix) / np.conj(self.gain)


def block_at(blocks: Sequence[Block], unknown: int) -> Block:
    """The block that has this unknown; the first, if the unknown comes before them all."""
    return blocks[max(bisect_right(blocks, unknown, key=lambda block: block.start) - 1, 0)]


def find_multiple(matrix: Affine, blocks: Sequence[Block]) -> Congruence | None:
    """The quick test for a multiple of a real symmetric variable."""
    gather = matrix.gather
    if gather is None or not is_scalar(gather.values) or not gather.values or matrix.is_complex:
        return None
    block = block_at(blocks, gather.columns[0])
    if block.packing != Packing(matrix.shape[0]):
        return None
    table = block.table()
    if not (gather.columns is table or np.array_equal(gather.columns, table)):
        return None
    return Congruence(block, float(np.sign(gather.values)), float(abs(gather.values)))


def find_congruence(
    rows: LinearMap, packing: Packing, blocks: Sequence[Block]
) -> Congruence | None:
    """The general test, on the map from the unknowns to the packed matrix."""
    most = 2 if packing.is_complex else 1  # a complex D mixes the real and the imaginary part
    if not isinstance(rows, Matrix) or not packing.size <= rows.nonzeros <= most * packing.size:
        return None
    entries = rows.entries()
    outputs, columns, values = entries.row_numbers(), entries.columns, entries.values
    block = block_at(blocks, columns[0])
    if block.packing != packing or columns.min() < block.start or columns.max() >= block.span.stop:
        return None
    columns = columns - block.start
    if (order := _order(outputs, columns, packing)) is None:
        return None
    # Each entry reads only its own entry of X, so two matrices of coefficients say everything.
    is_real = columns < packing.reals
    on_real = packing.full(accumulate(outputs, values * is_real, packing.size))
    sign = float(np.sign(on_real[0, 0].real))
    gain = sign * on_real
    if not _is_outer_product(gain):
        return None
    is_conjugate = False
    if packing.is_complex:
        on_imaginary = packing.full(accumulate(outputs, values * ~is_real, packing.size))
        expected = 1j * np.sign(order - order[:, None]) * on_real
        is_conjugate = not _agree(on_imaginary, expected)
        if is_conjugate and not _agree(on_imaginary, -expected):
            return None
    is_in_place = (np.diff(order) == 1).all()
    return Congruence(block, sign, gain, None if is_in_place else order, is_conjugate)


def _order(outputs: Array, columns: Array, packing: Packing) -> Array | None:
    """The permutation p, if each entry (i, j) reads only entry (pᵢ, pⱼ) of the variable."""
    i, j = packing.coordinates(outputs)
    low, high = packing.coordinates(columns)
    order = np.full(packing.n, -1)
    order[i[i == j]] = low[i == j]
    if not np.array_equal(np.sort(order), np.arange(packing.n)):
        return None
    is_own = (low == np.minimum(order[i], order[j])) & (high == np.maximum(order[i], order[j]))
    return order if is_own.all() else None


def _is_outer_product(matrix: Array) -> bool:
    """Whether a Hermitian matrix is d dᴴ, for a vector d without zeros."""
    if not (matrix.diagonal().real > 0).all():
        return False
    d = matrix[:, 0] / np.sqrt(matrix[0, 0].real)
    return _agree(np.outer(d, d.conj()), matrix)


def _agree(first: Array, second: Array) -> bool:
    """Whether each entry agrees to rounding, however small it is beside the others."""
    return bool((np.abs(first - second) <= CANCELLED * np.abs(second)).all())
