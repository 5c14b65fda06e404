"""Rewrite a plain square variable under a cone as X = S + K, so that the cone is a floor on S.

A cone constrains only the symmetric (or Hermitian) part of its matrix. For a pair x₁ = X[i, j] and
x₂ = X[j, i], with the weights w₁ and w₂ in the distance, put

    x₁ = 2w₂/(w₁ + w₂) · s + k,    x₂ = 2w₁/(w₁ + w₂) · s − k.

Then s = (x₁ + x₂)/2 is the entry of S, and the distance is again a sum over single unknowns, with
no term in s·k. The k of a pair stays an unknown only if something else depends on it. Otherwise
it is fixed at its optimal value.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.detect.pieces import Multipliers, Origin, Piece, SumOfSquares
from cvxnear.detect.quadratic import Quadratic, merge_squares
from cvxnear.detect.scaled_cones import block_at
from cvxnear.detect.skew_pairs import SkewPairs, are_close
from cvxnear.detect.subproblems import ConnectedProblem
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, spread
from cvxnear.linalg.parts import Part, Sandwich
from cvxnear.model import VariableBlock


class SkewSplit(NamedTuple):
    """The change of unknowns  old = on_s · new[s] + on_k · new[k] + fixed,  and its inverse."""

    s: Array
    on_s: Array
    k: Array
    on_k: Array  # zero where there is no k, or it is fixed
    fixed: Array  # what the fixed k contribute
    twins: dict[int, Array]  # by piece, each row's twin where their k is fixed at 0; else itself

    def apply(self, piece: Piece) -> Piece:
        """The piece as a function of the new unknowns. It must not depend on a nonzero fixed k."""
        return piece.with_parts(self._substituted(piece.argument.parts))

    def _substituted(self, parts: tuple[Part, ...]) -> tuple[Part, ...]:
        """A linear map of the old unknowns, as one of the new."""
        result = []
        for source, entries in parts:
            if isinstance(source, Sandwich):
                result.append(Part(replace(source, parts=self._substituted(source.parts)), entries))
                continue
            rows, columns, values = entries
            factors = self.on_s[columns]
            on_s = values if (factors == 1).all() else values * factors  # keeps a scalar a scalar
            result.append(Part(None, Entries(rows, self.s[columns], on_s)))
            has_k = self.on_k[columns] != 0
            if has_k.any():
                on_k = Entries(rows, self.k[columns], values * self.on_k[columns])
                result.append(Part(None, on_k.where(has_k)))
        return tuple(result)

    def invert_unknowns(self, x: Array) -> Array:
        """The old unknowns, from the new ones."""
        k = np.where(self.on_k != 0, x[self.k], 0.0)  # x may have NaN where it is not read
        return self.on_s * x[self.s] + self.on_k * k + self.fixed

    def invert_multipliers(self, multipliers: Multipliers) -> Multipliers:
        """Give twin rows the mean of their multipliers, so that the gradient in their k is zero."""
        result = multipliers.copy()
        for number, twins in self.twins.items():
            if number in multipliers:
                result[number] = (multipliers[number] + multipliers[number][twins]) / 2
        return result


class SplitDistance:
    """½ Σ weight (x − target)² + linear·x, as one such sum over the s and one over the k."""

    def __init__(self, pairs: SkewPairs, quadratic: Quadratic, linear: Array | None) -> None:
        weight = quadratic.weight
        target = quadratic.target
        if linear is None:
            linear = np.zeros(weight.size)

        self.k_weight = pairs.sum_by_pair(weight)
        share = _quotient(weight, pairs.by_unknown(self.k_weight), 0.5)  # w₁/(w₁ + w₂)
        self.k_target = pairs.sum_by_pair(share * pairs.k_sign * target)
        slope = pairs.sum_by_pair(pairs.k_sign * linear)
        self.k_slope = np.where(np.abs(slope) > CANCELLED * pairs.units(linear), slope, 0.0)
        self.best_k = self.k_target - _quotient(self.k_slope, self.k_weight, 0.0)

        # The coefficient of s in each old unknown.
        self.on_s = pairs.s_sign * np.where(pairs.k_sign != 0, 2 * share[pairs.partner], 1.0)
        self.s_weight = pairs.sum_by_s(weight * self.on_s**2)
        target_share = _quotient(weight * self.on_s, self.s_weight[pairs.s_index], 0.0)
        self.s_target = pairs.sum_by_s(target_share * target)
        self.s_slope = pairs.sum_by_s(linear * self.on_s)

        # For each pair, whether the distance stays the same when its two unknowns swap.
        self.is_even = are_close(weight, weight[pairs.partner])[pairs.first] & (self.k_slope == 0)
        self.is_even &= np.abs(self.k_target) <= CANCELLED * pairs.units(target)

    def squares(self, is_kept: Array, origin: Origin) -> Piece:
        """The squares of all s, and of the k that are kept as unknowns."""
        target = np.append(self.s_target, self.k_target[is_kept])
        weight = np.append(self.s_weight, self.k_weight[is_kept])
        identity = Entries(None, np.arange(target.size), 1.0)
        return _squares_piece(identity, -target, weight / 2, "the distance", origin)

    def linear(self, is_kept: Array) -> Array | None:
        """The linear term in all s and the k that are kept; None if it is zero."""
        slopes = np.append(self.s_slope, self.k_slope[is_kept])
        return slopes if slopes.any() else None

    def constant(self, is_kept: Array) -> float:
        """The squares of the k that are not kept, at their optimal values."""
        squares = self.k_weight * (self.best_k - self.k_target) ** 2
        return float(squares[~is_kept].sum() / 2)


def split_skew_parts(subproblem: ConnectedProblem) -> tuple[ConnectedProblem, SkewSplit | None]:
    """Write X = S + K for each plain variable whose symmetric part, and no more, is in a cone.

    Returns the subproblem in the new unknowns, and the split that leads back; or the subproblem as
    it is, and None. Each S takes the place of its X, and the entries of K that are kept come last.
    """
    pairs = _pairs_under_cones(subproblem)
    if pairs is None:
        return subproblem, None

    # Explicit squares are merged first, since the split depends on each unknown's total weight.
    squares = [piece for piece in subproblem.pieces.values() if _is_explicit_square(piece)]
    others = {n: piece for n, piece in subproblem.pieces.items() if not _is_explicit_square(piece)}
    origin = (squares or list(others.values()))[0].origin
    quadratic = merge_squares(squares, subproblem.width)
    distance = SplitDistance(pairs, quadratic, subproblem.linear)
    coupled = [
        _squares_piece(square.map.written.entries(), square.offset, 0.5, square.label, origin)
        for square in quadratic.squares
    ]

    pairs_read = {number: pairs.read_by(piece) for number, piece in others.items()}
    is_kept, is_twinned, twins = _asymmetric_pairs(pairs, others, pairs_read)
    for piece in coupled:
        is_kept[pairs.read_by(piece)] = True
    is_kept |= is_twinned & ~distance.is_even  # were it even too, convexity would give k = 0
    is_kept |= (distance.k_weight == 0) & (distance.k_slope != 0)  # the model may be unbounded

    has_k = pairs.by_unknown(is_kept)
    for number, twin_rows in twins.items():
        unpaired = np.flatnonzero(has_k[_unknown_of_each_row(others[number])])
        twin_rows[unpaired] = unpaired
    k_positions = np.where(is_kept, pairs.s_count + is_kept.cumsum() - 1, 0)
    fixed_k = np.where(is_kept | is_twinned, 0.0, distance.best_k)
    split = SkewSplit(
        s=pairs.s_index,
        on_s=distance.on_s,
        k=pairs.by_unknown(k_positions),
        on_k=np.where(has_k, pairs.k_sign, 0.0),
        fixed=pairs.k_sign * pairs.by_unknown(fixed_k),
        twins=twins,
    )

    # Where a piece does not depend on k, it may read s for both x₁ and x₂, which rounds nothing.
    with_k = split._replace(on_s=np.where(has_k, distance.on_s, pairs.s_sign))
    without_k = split._replace(on_s=pairs.s_sign, on_k=np.zeros(subproblem.width))
    pieces = {}
    for number, piece in others.items():
        reads_k = is_kept[pairs_read[number]].any()
        pieces[number] = with_k.apply(piece) if reads_k else without_k.apply(piece)
    rewritten = subproblem._replace(
        blocks=(*pairs.blocks, *_skew_blocks(pairs, is_kept)),
        pieces=pieces,
        squares=[distance.squares(is_kept, origin), *map(with_k.apply, coupled)],
        linear=distance.linear(is_kept),
        constant=quadratic.constant + distance.constant(is_kept),
    )
    return rewritten, split


def _pairs_under_cones(subproblem: ConnectedProblem) -> SkewPairs | None:
    """The pairs of each plain variable that has a cone on its symmetric part alone, if any has."""
    blocks = subproblem.blocks
    cones = []
    for piece in subproblem.pieces.values():
        block = _plain_variable_in_cone(piece, blocks)
        if block:
            cones.append((piece, block))
    if not cones:
        return None
    pairs = SkewPairs(blocks, [block for _, block in cones])
    suitable = [block for cone, block in cones if not pairs.read_by(cone).size]
    if len(suitable) == len(cones):
        return pairs
    return SkewPairs(blocks, suitable) if suitable else None


def _plain_variable_in_cone(piece: Piece, blocks: Sequence[VariableBlock]) -> VariableBlock | None:
    """If the piece is a cone that reads just one plain variable of its own shape, that block."""
    argument = piece.argument
    if not piece.function.cone or argument.is_factored:
        return None
    read = [entries.columns for _, entries in argument.parts if entries.columns.size]
    if not read:
        return None
    block = block_at(blocks, read[0][0])
    if block.packing or block.shape != argument.shape:
        return None
    if all(block.start <= columns.min() and columns.max() < block.span.stop for columns in read):
        return block
    return None


def _asymmetric_pairs(
    pairs: SkewPairs, pieces: dict[int, Piece], pairs_read: dict[int, Array]
) -> tuple[Array, Array, dict[int, Array]]:
    """Sort the pairs on whose k each piece depends by whether the piece is an even function of k.

    It is if it reads the pair in twin rows, as X >= 0 does. Returns a mask of the pairs in which
    some piece is not even, a mask of those in which some piece is, and the twin rows by piece.
    """
    is_asymmetric = np.zeros(pairs.count, bool)
    is_twinned = np.zeros(pairs.count, bool)
    twins = {}
    for number, read in pairs_read.items():
        twin_rows = pairs.twin_rows(pieces[number]) if read.size else None
        if twin_rows is None:
            is_asymmetric[read] = True
            continue
        twins[number] = twin_rows
        has_twin = twin_rows != np.arange(twin_rows.size)
        twinned = pairs.k_index[_unknown_of_each_row(pieces[number])[has_twin]]
        is_even = np.isin(read, twinned)
        is_twinned[read[is_even]] = True
        is_asymmetric[read[~is_even]] = True
    return is_asymmetric, is_twinned, twins


def _skew_blocks(pairs: SkewPairs, is_kept: Array) -> list[VariableBlock]:
    """A vector block for each variable's kept k, laid end to end after the s."""
    starts = np.array([block.start for block in pairs.blocks])
    owners = starts.searchsorted(pairs.s_index[pairs.first[is_kept]], "right") - 1
    blocks = []
    start = pairs.s_count
    for owner, count in zip(*np.unique(owners, return_counts=True), strict=True):
        blocks.append(
            VariableBlock(f"the skew part of {pairs.blocks[owner].name}", (int(count),), start)
        )
        start += int(count)
    return blocks


def _unknown_of_each_row(piece: Piece) -> Array:
    """The positions in x that the rows read, for a piece whose rows each read one unknown."""
    return piece.argument.parts[0].entries.columns


def _is_explicit_square(piece: Piece) -> bool:
    """Whether the piece is a sum of squares that has rows, and no factored product in them."""
    if not isinstance(piece.function, SumOfSquares):
        return False
    return piece.argument.size > 0 and not piece.argument.is_factored


def _squares_piece(
    matrix: Entries, offset: Array, weight: Array | float, label: str, origin: Origin
) -> Piece:
    """The piece Σ weight · (matrix·x + offset)²."""
    argument = Affine(offset.shape, (Part(None, matrix),), offset)
    return Piece(argument, SumOfSquares(weight), label, origin)


def _quotient(numerator: Array, denominator: Array, default: float) -> Array:
    """numerator / denominator, with the default where the denominator is zero."""
    result = spread(default, numerator.size)
    return np.divide(numerator, denominator, out=result, where=denominator != 0)
