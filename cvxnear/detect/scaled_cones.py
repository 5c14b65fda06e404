"""Recognise a cone's matrix as one variable, with its rows and columns scaled and permuted.

For a permutation P and an invertible diagonal D, the matrix M = ±D P X Pᵀ Dᴴ + B is semidefinite
exactly if Z = ±X + Pᵀ D⁻¹ B D⁻ᴴ P is. So the cone is a floor, or a ceiling, on X itself.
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
from cvxnear.model import VariableBlock
from cvxnear.psd import Packing


class ScaledVariable(NamedTuple):
    """The user's matrix M = factors ∘ Z[order, order], for Z = sign·X + offset or its conjugate."""

    block: VariableBlock  # of X
    sign: float
    factors: Array | float  # the matrix d dᴴ, or a positive number that stands for all its entries
    order: Array | None = None  # None if the rows keep their places
    is_conjugate: bool = False

    @property
    def is_uniform(self) -> bool:
        """Whether all |dᵢ| are equal, so that M's eigenvalues are one multiple of those of Z."""
        return is_scalar(self.factors) or not np.ptp(np.diagonal(self.factors).real)

    def apply(self, constant: Array) -> Array:
        """The offset of Z, from the constant of M. Both are packed."""
        if is_scalar(self.factors):  # M is a multiple of Z, so nothing needs unpacking
            return constant / self.factors
        packing = self.block.packing
        assert packing is not None
        matrix = packing.full(constant) / self.factors
        if self.order is not None:
            inverse_order = np.argsort(self.order)
            matrix = matrix[np.ix_(inverse_order, inverse_order)]
        return packing.pack(matrix.conj() if self.is_conjugate else matrix)

    def invert_multiplier(self, matrix: Array) -> Array:
        """The multiplier S_M of M, from the multiplier S_Z of Z: Re⟨S_M, M⟩ = Re⟨S_Z, Z⟩."""
        if self.order is not None:
            matrix = matrix[np.ix_(self.order, self.order)]
        if self.is_conjugate:
            matrix = matrix.conj()
        return matrix / np.conj(self.factors)


def block_at(blocks: Sequence[VariableBlock], unknown: int) -> VariableBlock:
    """The block that has this unknown; the first, if the unknown comes before them all."""
    number = bisect_right(blocks, unknown, key=lambda block: block.start) - 1
    return blocks[max(number, 0)]


def find_multiple(matrix: Affine, blocks: Sequence[VariableBlock]) -> ScaledVariable | None:
    """Match the matrix against c·X + B, for a real symmetric variable X and a number c ≠ 0.

    That is the usual case, and this test is much quicker than `find_scaled_variable`.
    """
    gather = matrix.gather
    if gather is None or not is_scalar(gather.values) or not gather.values or matrix.is_complex:
        return None
    block = block_at(blocks, gather.columns[0])
    if block.packing != Packing(matrix.shape[0]):
        return None
    positions = block.table()
    if not (gather.columns is positions or np.array_equal(gather.columns, positions)):
        return None
    return ScaledVariable(block, float(np.sign(gather.values)), float(abs(gather.values)))


def find_scaled_variable(
    rows: LinearMap, packing: Packing, blocks: Sequence[VariableBlock]
) -> ScaledVariable | None:
    """Match a map from the unknowns to a packed matrix against ±D P X Pᵀ Dᴴ, for a variable X.

    D is diagonal and invertible, and P is a permutation. X may also appear as its conjugate.
    """
    if not isinstance(rows, Matrix):
        return None
    most_in_a_row = 2 if packing.is_complex else 1  # a complex D mixes real and imaginary parts
    if not packing.size <= rows.nonzeros <= most_in_a_row * packing.size:
        return None
    entries = rows.entries()
    outputs = entries.row_numbers()
    block = block_at(blocks, entries.columns[0])
    columns = entries.columns - block.start
    if block.packing != packing or columns.min() < 0 or columns.max() >= block.size:
        return None
    order = _permutation(outputs, columns, packing)
    if order is None:
        return None

    # Each entry reads one entry of X. So the map is given by two matrices of coefficients: those
    # on the real parts, which must be ±d dᴴ, and those on the imaginary parts.
    def coefficients(is_chosen: Array) -> Array:
        return packing.full(accumulate(outputs, entries.values * is_chosen, packing.size))

    is_real_part = columns < packing.reals
    on_real = coefficients(is_real_part)
    sign = float(np.sign(on_real[0, 0].real))
    factors = sign * on_real
    if not _is_outer_product(factors):
        return None
    is_conjugate = False
    if packing.is_complex:
        on_imaginary = coefficients(~is_real_part)
        # The unknowns are those of X's upper triangle. Below it the imaginary part changes sign.
        expected = 1j * np.sign(order - order[:, None]) * on_real
        is_conjugate = not _agree(on_imaginary, expected)
        if is_conjugate and not _agree(on_imaginary, -expected):
            return None
    is_identity = (np.diff(order) == 1).all()
    return ScaledVariable(block, sign, factors, None if is_identity else order, is_conjugate)


def _permutation(outputs: Array, columns: Array, packing: Packing) -> Array | None:
    """The permutation p for which each entry (i, j) of a matrix reads only X[pᵢ, pⱼ], if any.

    Packed entry outputs[k] of the matrix reads packed entry columns[k] of X.
    """
    i, j = packing.coordinates(outputs)
    x_row, x_column = packing.coordinates(columns)  # x_row ≤ x_column
    p = np.full(packing.n, -1)
    p[i[i == j]] = x_row[i == j]
    if not np.array_equal(np.sort(p), np.arange(packing.n)):
        return None
    is_expected = (x_row == np.minimum(p[i], p[j])) & (x_column == np.maximum(p[i], p[j]))
    return p if is_expected.all() else None


def _is_outer_product(matrix: Array) -> bool:
    """Whether a Hermitian matrix is d dᴴ, for a vector d without zeros."""
    if not (matrix.diagonal().real > 0).all():
        return False
    d = matrix[:, 0] / np.sqrt(matrix[0, 0].real)
    return _agree(np.outer(d, d.conj()), matrix)


def _agree(first: Array, second: Array) -> bool:
    """Whether each entry agrees to rounding, however small it is beside the others."""
    return bool((np.abs(first - second) <= CANCELLED * np.abs(second)).all())
