"""Pack semidefinite constraints, and find those that another one implies."""

from typing import NamedTuple

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import CANCELLED, Affine, is_zero
from cvxnear.detect.cancellation import generic_points
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.lowering import linear_map
from cvxnear.detect.pieces import Piece
from cvxnear.detect.scaled_cones import Congruence, find_congruence, find_multiple
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import is_scalar, spread
from cvxnear.linalg.maps import Slice
from cvxnear.linalg.matrix import require_listed
from cvxnear.linalg.parts import apply_parts
from cvxnear.model import Block, Term
from cvxnear.model.functions import Semidefinite
from cvxnear.psd import Packing


class PackedCone(NamedTuple):
    term: Term
    congruence: Congruence | None = None  # from the term's matrix to the user's, if that is a floor
    is_doubled: bool = False  # the user's is [[A, −B], [B, A]], and the term's A + iB

    def multiplier(self, y: Array) -> Array:
        """The piece's, from the term's."""
        assert self.term.function.cone is not None
        matrix = self.term.function.cone.dual_matrix(-y)
        if self.congruence:
            matrix = self.congruence.dual(matrix)
        if self.is_doubled:
            matrix = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]) / 2
        return matrix.ravel()


def pack_cone(piece: Piece, blocks: tuple[Block, ...], constants: ConstantRows) -> PackedCone:
    """The piece as a term on a packed matrix, whose map is a Slice if it holds a whole variable."""
    matrix, function, cone = piece.argument, piece.function, piece.function.cone
    assert cone is not None
    width = constants.width
    whole = find_multiple(matrix, blocks)
    if whole is None:
        require_listed(matrix.size + matrix.coefficients)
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
    if whole is None:
        packed = _hermitian_part(matrix._replace(constant=0.0), packing)
        rows = linear_map(packed, width)
        offset = constants.offset(packed._replace(constant=offset), rows)
        whole = find_congruence(rows, packing, blocks)
        # Any congruence keeps the cone, and only adds a constant to log det.
        if not (whole and (function.is_bare_cone or function.barrier or whole.keeps_condition)):
            return PackedCone(Term(rows, offset, function, piece.label))
    variable = Slice(whole.block.span, whole.sign, width)
    offset = 0.0 if is_zero(offset) else whole.offset(offset)
    return PackedCone(Term(variable, offset, function, piece.label), whole)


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


def _hermitian_part(matrix: Affine, packing: Packing) -> Affine:
    i, j = packing.coordinates(np.arange(packing.size))
    upper, lower = matrix.take(i * packing.n + j), matrix.take(j * packing.n + i)
    if not packing.is_complex:
        return affine.add([upper, lower], upper.shape).scale(0.5)
    phase = np.where(np.arange(packing.size) < packing.reals, 0.5, -0.5j)
    return affine.add([upper.scale(phase), lower.scale(phase.conj())], upper.shape).real()


def implies(first: Term, second: Term) -> bool:
    """Whether both are floors (or ceilings) of one variable, and the second adds nothing."""
    cone = first.function.cone if second.function.is_bare_cone else None
    if not (cone and isinstance(first.map, Slice) and first.map == second.map):
        return False
    difference = np.asarray(second.offset - first.offset)
    return is_scalar(difference) or dense.is_semidefinite(cone.packing.unpack(difference))
