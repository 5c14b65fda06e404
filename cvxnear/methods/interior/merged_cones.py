"""Treat small cones on few unknowns as the diagonal blocks of one cone.

There the calls of NumPy outweigh their work. So each unknown's coefficient matrix is scaled once
in an iteration, after which a product with the group's map, or with its Hessian, is a single call.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.dense import adjoint
from cvxnear.linalg.entries import spans
from cvxnear.linalg.maps import Stacked
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior.barriers import Corrector
from cvxnear.methods.interior.cone_hessians import cone_hessian_seconds
from cvxnear.methods.interior.congruence import transform_each
from cvxnear.methods.interior.psd_barrier import SemidefiniteBarrier
from cvxnear.methods.interior.term_groups import (
    Grouping,
    Member,
    SemidefiniteGroup,
    first_diagonals,
)
from cvxnear.psd import Packing

CALLS_APART = 170  # of NumPy in an iteration, for each group of cones
CALLS_MERGED = 90  # of NumPy in an iteration, for the merged cone
DECOMPOSITIONS = 3  # an iteration's work on a cone amounts to so many eigendecompositions


def merge_small_cones(groups: Grouping, width: int) -> Grouping:
    """The groups, with their cones merged into one wherever that is faster on `width` unknowns."""
    result: Grouping = []
    mergeable = defaultdict[tuple[bool, float], list[list[Member]]](list)
    for kind, members in groups:
        if kind is SemidefiniteGroup:
            first = members[0]
            mergeable[_packing(first).is_complex, first.term.function.barrier].append(members)
        else:
            result.append((kind, members))
    for cone_groups in mergeable.values():
        if _is_faster_merged(cone_groups, width):
            result.append((MergedCones, [member for group in cone_groups for member in group]))
        else:
            result += [(SemidefiniteGroup, group) for group in cone_groups]
    return result


def _is_faster_merged(groups: Sequence[Sequence[Member]], width: int) -> bool:
    """Whether an iteration on `width` unknowns should be faster with all these cones as one."""
    packings = [_packing(member) for group in groups for member in group]
    n = sum(packing.n for packing in packings)
    is_complex = packings[0].is_complex
    scaling = width * n**2 * (cost.FLOP * (4 * n + width) + cost.PASS)
    merged = CALLS_MERGED * cost.CALL + DECOMPOSITIONS * cost.eigh(n, is_complex)
    merged += scaling * (cost.COMPLEX if is_complex else 1.0)
    apart = len(groups) * CALLS_APART * cost.CALL
    apart += DECOMPOSITIONS * sum(cost.eigh(packing.n, is_complex) for packing in packings)
    for group in groups:
        apart += cone_hessian_seconds([member.term.map for member in group], _packing(group[0]))
    return merged < apart


def _packing(member: Member) -> Packing:
    """The layout of a cone's matrix in its argument."""
    assert member.term.function.cone is not None
    return member.term.function.cone.packing


class MergedCones(SemidefiniteGroup):
    """One block-diagonal constraint B + Σ xₖ Mₖ ⪰ 0, in place of several cones.

    They are all real or all complex, and have the same weight of log det.
    """

    span: slice  # of x, which holds all the unknowns that the cones read
    scaled: Array  # for each of those unknowns, a row with the real numbers of Gᴴ Mₖ G

    def __init__(self, members: Sequence[Member], x: Array, mu: float, width: float) -> None:
        self.members = members
        self.width = x.size
        packings = [_packing(member) for member in members]
        blocks = spans([packing.n for packing in packings])
        merged = Packing(blocks[-1].stop, packings[0].is_complex)
        rows = np.zeros((merged.size, x.size))
        self.offset = np.zeros(merged.size)
        self.positions = []  # of each member's entries in the merged matrix
        first_diagonal = np.zeros(merged.n)
        guessed_diagonal = np.zeros(merged.n)
        faces = []
        for (_, term, size, face), packing, block in zip(members, packings, blocks, strict=True):
            positions = merged.positions(packing, np.arange(block.start, block.stop))
            self.positions.append(positions)
            rows[positions] = term.map.written.array()
            self.offset[positions] = term.offset
            first_diagonal[block] = first_diagonals(packing, term.argument(x), width * size)[0]
            guessed_diagonal[block] = size[packing.diagonal]
            faces.append(np.eye(packing.n) if face is None else face)
        self.map = Stacked([Matrix(rows)], x.size)
        self.size = merged.outer(np.sqrt(guessed_diagonal))
        used = np.flatnonzero(rows.any(axis=0))
        self.span = slice(used[0], used[-1] + 1) if used.size else slice(0, x.size)
        self.half_matrices = merged.stack(rows.T[self.span] / 2)
        weight = members[0].term.function.barrier
        face = _block_diagonal(faces)
        self.barrier = SemidefiniteBarrier(merged, first_diagonal[None], face, mu, weight)

    def linearise(self, x: Array) -> None:
        """Take each unknown's coefficient matrix to the scaled space, and linearise the barrier."""
        half = transform_each(self.barrier.dual[0], self.half_matrices)
        self.scaled = np.add(half, adjoint(half), order="C").view(float).reshape(len(half), -1)
        self.barrier.linearise(self.argument(x))  # not from `scaled`, whose rounding would add up

    def add_to(self, upper: Array) -> None:
        """Add Aᵀ H A, the Gram matrix of the scaled coefficient matrices, to an upper triangle."""
        upper[self.span, self.span] += dense.gram(self.scaled)

    def target_gradient(self, mu: float, corrector: Corrector) -> Array:
        """Aim at the central point of μ. Returns −⟨Mₖ, Λ⟩ for the Λ after a step with Δx = 0."""
        multiplier = self.barrier.target_multiplier(mu, corrector)
        gradient = np.zeros(self.width)
        gradient[self.span] = -self.scaled.dot(multiplier.ravel().view(float))
        return gradient

    def set_direction(self, dx: Array) -> None:
        """Set the barrier's directions from Σ Δxₖ Gᴴ Mₖ G, the slack's move in the scaled space."""
        move = dx[self.span].dot(self.scaled).view(self.half_matrices.dtype)
        move = move.reshape(self.barrier.scaled_point.shape)
        self.barrier.set_scaled_direction((move + adjoint(move)) / 2)

    def by_term(self, values: Array) -> dict[int, Array]:
        """The diagonal blocks of a packed merged matrix, keyed by the numbers of their terms."""
        pairs = zip(self.members, self.positions, strict=True)
        return {member.number: values[positions] for member, positions in pairs}


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    """The same as scipy.linalg.block_diag, which takes longer than an iteration."""
    row_spans = spans([block.shape[0] for block in blocks])
    column_spans = spans([block.shape[1] for block in blocks])
    result = np.zeros((row_spans[-1].stop, column_spans[-1].stop), np.result_type(*blocks))
    for block, rows, columns in zip(blocks, row_spans, column_spans, strict=True):
        result[rows, columns] = block
    return result
