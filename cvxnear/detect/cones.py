"""Pack semidefinite constraints, and find those that another one implies."""

from typing import NamedTuple

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import CANCELLED, Affine, is_zero
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.lowering import linear_map
from cvxnear.detect.pieces import Piece
from cvxnear.detect.rounding import generic_points
from cvxnear.kernels import Array, Packing, dense
from cvxnear.kernels.entries import is_scalar, spread
from cvxnear.model import Block, Term
from cvxnear.model.functions import Semidefinite
from cvxnear.model.maps import LinearMap, Slice
from cvxnear.model.matrix import Matrix
from cvxnear.model.parts import apply_parts


class PackedCone(NamedTuple):
    term: Term
    gain: float  # the user's matrix is this multiple of the term's
    is_doubled: bool = False  # the user's is [[A, −B], [B, A]], and the term's A + iB

    def multiplier(self, y: Array) -> Array:
        """The piece's, from the term's."""
        assert self.term.function.cone is not None
        matrix = self.term.function.cone.dual_matrix(y / -self.gain)
        if self.is_doubled:
            matrix = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]) / 2
        return matrix.ravel()


def pack_cone(piece: Piece, blocks: tuple[Block, ...], constants: ConstantRows) -> PackedCone:
    matrix, function, cone = piece.argument, piece.function, piece.function.cone
    assert cone is not None
    whole, width = _whole_variable(matrix, blocks), constants.width
    if whole is None and function.is_bare_cone and (halved := _as_complex(matrix, width)):
        function = Semidefinite(Packing(halved.shape[0], is_complex=True))
        half = piece._replace(argument=halved, function=function)
        return pack_cone(half, blocks, constants)._replace(is_doubled=True)
    packing, offset = cone.packing, matrix.constant
    if not is_zero(offset):
        square = spread(offset, matrix.size).reshape(matrix.shape)
        square = square.astype(complex) if packing.is_complex else square
        offset = packing.pack((square + dense.adjoint(square)) / 2)
    offset = offset if np.any(offset) else 0.0
    found: LinearMap | None = None
    if whole is None:
        packed = _hermitian_part(matrix._replace(constant=0.0), packing)
        found = linear_map(packed, width)
        offset = constants.offset(packed._replace(constant=offset), found)
        whole = _whole_block(found, packing, blocks)
    if whole is None:
        assert found is not None
        return PackedCone(Term(found, offset, function, piece.label), 1.0)
    block, factor = whole
    variable = Slice(block.span, np.sign(factor), width)
    return PackedCone(Term(variable, offset / abs(factor), function, piece.label), abs(factor))


def _as_complex(matrix: Affine, width: int) -> Affine | None:
    """A + iB, if the symmetric part of a real matrix is [[A, −B], [B, A]]."""
    n, is_odd = divmod(matrix.shape[0], 2)
    if is_odd or n < 2 or matrix.is_complex:
        return None

    def blocks(flat: Array, sign: int) -> Array:
        square = flat.reshape(2 * n, 2 * n)
        square = square + square.T
        return np.array([square[:n, :n] + sign * square[n:, n:], square[n:, :n] + square[:n, n:]])

    constant = spread(matrix.constant, matrix.size)
    if (np.abs(blocks(constant, -1)) > CANCELLED * blocks(np.abs(constant), 1)).any():
        return None
    for point in generic_points(width):
        values = apply_parts(matrix.parts, point, matrix.size)
        if (np.abs(blocks(values, -1)) > CANCELLED * blocks(np.abs(values), 1)).any():
            return None
    corner = np.arange(n)[:, None] * 2 * n + np.arange(n)
    starts = {0: 0.5, 2 * n * n + n: 0.5, 2 * n * n: 0.5j, n: -0.5j}
    return affine.add([matrix.take(corner + k).scale(w) for k, w in starts.items()], (n, n))


def _whole_variable(matrix: Affine, blocks: tuple[Block, ...]) -> tuple[Block, float] | None:
    """The quick test for a multiple of a real symmetric variable."""
    gather = matrix.gather
    if gather is None or not is_scalar(gather.values) or not gather.values or matrix.is_complex:
        return None
    for block in blocks:
        if block.start == gather.columns[0] and block.packing == Packing(matrix.shape[0]):
            table = block.table()
            same = gather.columns is table or np.array_equal(gather.columns, table)
            return (block, float(gather.values)) if same else None
    return None


def _hermitian_part(matrix: Affine, packing: Packing) -> Affine:
    i, j = packing.coordinates(np.arange(packing.size))
    upper, lower = matrix.take(i * packing.n + j), matrix.take(j * packing.n + i)
    if not packing.is_complex:
        return affine.add([upper, lower], upper.shape).scale(0.5)
    phase = np.where(np.arange(packing.size) < packing.reals, 0.5, -0.5j)
    return affine.add([upper.scale(phase), lower.scale(phase.conj())], upper.shape).real()


def _whole_block(
    found: LinearMap, packing: Packing, blocks: tuple[Block, ...]
) -> tuple[Block, float] | None:
    if not isinstance(found, Matrix) or (found.lengths != 1).any():
        return None
    _, columns, values = found.entries()
    for block in blocks:
        if block.packing == packing and block.start == columns[0] and not np.ptp(values):
            return (block, values[0]) if (np.diff(columns) == 1).all() else None
    return None


def implies(first: Term, second: Term) -> bool:
    """Whether both are floors (or ceilings) of one variable, and the second adds nothing."""
    cone = first.function.cone if second.function.is_bare_cone else None
    if not (cone and isinstance(first.map, Slice) and first.map == second.map):
        return False
    difference = np.asarray(second.offset - first.offset)
    return is_scalar(difference) or dense.is_semidefinite(cone.packing.unpack(difference))
