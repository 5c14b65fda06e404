"""Rewrite semidefinite constraints as terms on packed matrices, and map their multipliers back."""

from typing import NamedTuple

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import CANCELLED, Affine, is_zero
from cvxnear.detect.cancellation import generic_points
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.pieces import Multipliers, Piece, cone_piece
from cvxnear.detect.scaled_cones import ScaledVariable, find_multiple, find_scaled_variable
from cvxnear.detect.subproblems import ConnectedProblem
from cvxnear.detect.written_rows import linear_map
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import is_scalar, spread
from cvxnear.linalg.maps import Slice
from cvxnear.linalg.matrix import require_listed
from cvxnear.linalg.parts import apply_parts
from cvxnear.model import Term, VariableBlock
from cvxnear.model.functions import Semidefinite
from cvxnear.psd import Packing


class PackedCone(NamedTuple):
    """A piece with a semidefinite argument as a `term`, and how the term's matrix differs."""

    term: Term
    scaling: ScaledVariable | None = None  # set if the term is on a variable itself
    is_real_embedding: bool = False  # the piece has [[A, −B], [B, A]], and the term A + iB

    def invert_multiplier(self, y: Array) -> Array:
        """The piece's multiplier, a flattened full matrix, from the term's packed one."""
        assert self.term.function.cone is not None
        matrix = self.term.function.cone.dual_matrix(-y)
        if self.scaling:
            matrix = self.scaling.invert_multiplier(matrix)
        if self.is_real_embedding:
            matrix = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]) / 2
        return matrix.ravel()


class PackedCones:
    """The cones of a subproblem as terms, without those that another one implies.

    Of two equal cones the earlier one stays. So a constraint, which has a dual, is preferred to an
    attribute.
    """

    def __init__(self, subproblem: ConnectedProblem, constant_rows: ConstantRows) -> None:
        self.blocks = subproblem.blocks
        self.by_piece: dict[int, PackedCone] = {}
        self.by_variable: dict[int, list[int]] = {}  # the pieces, by where the variable starts in x
        for k, piece in subproblem.pieces.items():
            if piece.function.cone:
                self._add(k, pack_cone(piece, self.blocks, constant_rows))

    def invert_multipliers(self, multipliers: Multipliers) -> Multipliers:
        """The same multipliers, with that of each cone as a full matrix in the user's terms."""
        unpacked = {k: cone.invert_multiplier(multipliers[k]) for k, cone in self.by_piece.items()}
        return multipliers | unpacked

    def imply_psd(self, piece: Piece, constant_rows: ConstantRows) -> bool:
        """Whether one of the cones makes the piece's Hermitian argument positive semidefinite."""
        wanted = cone_piece(piece.argument, piece.label, piece.origin)
        term = pack_cone(wanted, self.blocks, constant_rows).term
        return any(_implies(self.by_piece[k].term, term) for k in self._on_same_variable(term))

    def _add(self, k: int, cone: PackedCone) -> None:
        """Add the cone of piece k unless another implies it, and drop those that it implies."""
        others = self._on_same_variable(cone.term)
        if any(_implies(self.by_piece[j].term, cone.term) for j in others):
            return
        for j in others.copy():
            if _implies(cone.term, self.by_piece[j].term):
                others.remove(j)
                del self.by_piece[j]
        others.append(k)
        self.by_piece[k] = cone

    def _on_same_variable(self, term: Term) -> list[int]:
        """The list in `by_variable` for the variable that the term is on; else a new, empty one."""
        if not isinstance(term.map, Slice):
            return []
        return self.by_variable.setdefault(term.map.span.start, [])


def pack_cone(
    piece: Piece, blocks: tuple[VariableBlock, ...], constant_rows: ConstantRows
) -> PackedCone:
    """Rewrite a piece with a semidefinite argument as a term on that matrix's packed triangle.

    If the matrix is a variable X, up to a scaling, a permutation and a constant, the term is on
    ±X + offset and its map is a Slice. The methods project on such a cone directly.
    """
    matrix = piece.argument
    function = piece.function
    assert function.cone is not None
    packing = function.cone.packing
    width = constant_rows.width

    scaling = find_multiple(matrix, blocks)
    if scaling is None:
        require_listed(matrix.size + matrix.coefficients)
        if function.is_bare_cone and (complex_matrix := _as_complex(matrix, width)):
            complex_cone = Semidefinite(Packing(complex_matrix.shape[0], is_complex=True))
            smaller = piece._replace(argument=complex_matrix, function=complex_cone)
            return pack_cone(smaller, blocks, constant_rows)._replace(is_real_embedding=True)

    offset = packed_constant(matrix, packing)
    if scaling is None:
        packed = packed_hermitian_part(matrix._replace(constant=0.0), packing)
        rows = linear_map(packed, width)
        offset = constant_rows.offset(packed._replace(constant=offset), rows)
        scaling = find_scaled_variable(rows, packing, blocks)
        # X → D X Dᴴ keeps the cone and adds a constant to log det, but changes the eigenvalues.
        allows_any_scaling = function.is_bare_cone or function.barrier
        if scaling is None or not (allows_any_scaling or scaling.is_uniform):
            return PackedCone(Term(rows, offset, function, piece.label))

    variable = Slice(scaling.block.span, scaling.sign, width)
    offset = scaling.apply(offset) if isinstance(offset, np.ndarray) else 0.0
    return PackedCone(Term(variable, offset, function, piece.label), scaling)


def packed_constant(matrix: Affine, packing: Packing) -> Array | float:
    """The Hermitian part of the matrix's constant, packed; or the scalar 0 if that is zero."""
    if is_zero(matrix.constant):
        return 0.0
    constant = spread(matrix.constant, matrix.size).reshape(matrix.shape)
    if packing.is_complex:
        constant = constant.astype(complex)
    packed = packing.pack((constant + dense.adjoint(constant)) / 2)
    return packed if packed.any() else 0.0


def packed_hermitian_part(matrix: Affine, packing: Packing) -> Affine:
    """(M + Mᴴ)/2 as a real vector: the upper triangle's real parts, then its imaginary ones."""
    i, j = packing.coordinates(np.arange(packing.size))
    upper = matrix.take(i * packing.n + j)
    lower = matrix.take(j * packing.n + i)
    if not packing.is_complex:
        return affine.add([upper, lower], upper.shape).scale(0.5)
    phase = np.where(np.arange(packing.size) < packing.reals, 0.5, -0.5j)  # Im z = Re(−i z)
    return affine.add([upper.scale(phase), lower.scale(phase.conj())], upper.shape).real()


def _as_complex(matrix: Affine, width: int) -> Affine | None:
    """A + iB, if the symmetric part of a real matrix is [[A, −B], [B, A]]; otherwise None."""
    n, is_odd = divmod(matrix.shape[0], 2)
    if is_odd or n < 2 or matrix.is_complex:
        return None
    if not _is_real_embedding(spread(matrix.constant, matrix.size), n):
        return None
    for point in generic_points(width):
        if not _is_real_embedding(apply_parts(matrix.parts, point, matrix.size), n):
            return None
    top_left = np.arange(n)[:, None] * 2 * n + np.arange(n)  # positions in the flattened matrix
    bottom_left = top_left + 2 * n * n
    quarters = [
        matrix.take(top_left).scale(0.5),
        matrix.take(bottom_left + n).scale(0.5),
        matrix.take(bottom_left).scale(0.5j),
        matrix.take(top_left + n).scale(-0.5j),
    ]
    return affine.add(quarters, (n, n))


def _is_real_embedding(flat: Array, n: int) -> bool:
    """Whether the symmetric part of a flat 2n × 2n matrix is [[A, −B], [B, A]], to rounding."""
    matrix = flat.reshape(2 * n, 2 * n)
    S = matrix + matrix.T
    sizes = np.abs(matrix) + np.abs(matrix.T)
    if (np.abs(S[:n, :n] - S[n:, n:]) > CANCELLED * (sizes[:n, :n] + sizes[n:, n:])).any():
        return False
    return not (np.abs(S[n:, :n] + S[:n, n:]) > CANCELLED * (sizes[n:, :n] + sizes[:n, n:])).any()


def _implies(first: Term, second: Term) -> bool:
    """Whether the terms say ±X + B₁ ⪰ 0 and just ±X + B₂ ⪰ 0, for the same ±X and with B₂ ⪰ B₁."""
    cone = first.function.cone
    if not (cone and second.function.is_bare_cone):
        return False
    if not (isinstance(first.map, Slice) and first.map == second.map):
        return False
    difference = np.asarray(second.offset - first.offset)  # a scalar only if both are zero
    return is_scalar(difference) or dense.is_semidefinite(cone.packing.unpack(difference))
