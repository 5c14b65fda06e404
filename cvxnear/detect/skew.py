"""Split a plain square variable under a cone as X = S + K, so that the cone is a floor on S.

A cone constrains only the symmetric (or Hermitian) part of its matrix. For two mirror images x₁
and x₂ among the unknowns, with the weights w₁ and w₂ in the distance, put

    x₁ = 2w₂/(w₁ + w₂) · s + k,    x₂ = 2w₁/(w₁ + w₂) · s − k.

Then s = (x₁ + x₂)/2 is the entry of S, and the distance is again a sum over single unknowns, with
no term in s·k. The k of a pair stays an unknown only if something else depends on it. Otherwise
it takes its best value at once.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.detect.cancellation import MOST_PASSED, generic_points
from cvxnear.detect.pieces import Origin, Piece, Squares, mirrored
from cvxnear.detect.quadratic import merge_squares
from cvxnear.detect.scaled_cones import block_at
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, accumulate, add_entries, is_scalar, pick, spread
from cvxnear.linalg.parts import Part, Sandwich, apply_parts, rewrite_parts, transpose_parts
from cvxnear.model import Block
from cvxnear.model.functions import Ball, MaxNorm, Norm, SumBall
from cvxnear.psd import Packing

# Like the entrywise functions, these do not change if two entries of their argument swap places.
UNORDERED = (Norm, MaxNorm, Ball, SumBall)


class Pairs:
    """The mirror images in some plain blocks. Each array has an entry for every unknown.

    With the plain blocks packed, x = orientation · s[packed] + side · k[number].
    """

    def __init__(self, blocks: Sequence[Block], plain: Sequence[Block]) -> None:
        width = blocks[-1].span.stop
        self.image = np.arange(width)
        self.packed = np.zeros(width, int)
        self.orientation = np.ones(width)
        self.side = np.zeros(width)  # zero for an unknown that has no k
        self.blocks: list[Block] = []
        self.packed_width = 0
        starts = {block.start for block in plain}
        for block in blocks:
            new = replace(block, start=self.packed_width)
            if block.start in starts:
                packing = Packing(block.shape[0], block.is_complex)
                new = replace(new, packing=packing, is_complex=False)
                self._pair_up(block, new, packing)
            else:
                self.packed[block.span] = np.arange(new.start, new.span.stop)
            self.blocks.append(new)
            self.packed_width += new.size
        # One unknown of each pair. The imaginary part of a diagonal entry is a pair by itself.
        self.first = np.flatnonzero((self.side != 0) & (self.image >= np.arange(width)))
        self.count = self.first.size
        self.number = np.full(width, self.count)  # one beyond the last, for those without a pair
        self.number[self.first] = np.arange(self.count)
        self.number[self.image[self.first]] = np.arange(self.count)

    def _pair_up(self, block: Block, new: Block, packing: Packing) -> None:
        n = packing.n
        i, j = np.divmod(np.arange(n * n), n)
        real = slice(block.start, block.start + n * n)
        self.image[real] = real.start + j * n + i
        self.packed[real] = new.table()
        self.side[real] = np.sign(j - i)
        if block.is_complex:
            imaginary = slice(real.stop, block.span.stop)
            self.image[imaginary] = imaginary.start + j * n + i
            self.packed[imaginary] = new.table() + (i != j) * (packing.reals - np.maximum(i, j))
            self.orientation[imaginary] = np.sign(j - i)
            self.side[imaginary] = 1.0

    def totals(self, values: Array) -> Array:
        """For each pair, the sum of the values of its unknowns."""
        return accumulate(self.number, values, self.count + 1)[: self.count]

    def of_unknowns(self, values: Array) -> Array:
        """For each unknown, the value of its pair; zero if it has none."""
        return np.append(values, np.zeros(1, values.dtype))[self.number]

    def read_by(self, piece: Piece) -> Array:
        """The numbers of the pairs on whose k the piece's argument depends."""
        argument = piece.argument
        if piece.function.cone:
            argument = affine.add([argument, mirrored(argument)], argument.shape)
        if argument.is_factored:
            return self._read_by_product(argument, bool(piece.function.cone) or piece.is_complex)
        if not argument.parts:
            return np.zeros(0, int)
        entries = add_entries([own for _, own in argument.parts])
        entries = entries.where(self.side[entries.columns] != 0)
        slopes = entries.values * self.side[entries.columns]
        places = entries.row_numbers() * self.count + self.number[entries.columns]
        places, slots = np.unique(places, return_inverse=True)
        sums = np.abs(accumulate(slots, slopes, places.size))
        terms = accumulate(slots, np.abs(slopes), places.size)
        return places[sums > CANCELLED * terms] % max(self.count, 1)

    def _read_by_product(self, argument: Affine, may_be_complex: bool) -> Array:
        """Those where the gradient of a generic sum of the rows has a skew part."""
        width = self.side.size
        magnitudes = rewrite_parts(argument.parts, np.abs)
        sizes = apply_parts(magnitudes, np.ones(width), argument.size)
        points = generic_points(argument.size) / np.where(sizes > 0, sizes, 1.0)
        if may_be_complex and argument.is_complex:
            points = points + 1j * points[::-1]
        gradients = [transpose_parts(argument.parts, y, width).real for y in points]
        slopes = np.max([np.abs(self.totals(self.side * g)) for g in gradients], axis=0)
        terms = self.totals(transpose_parts(magnitudes, np.abs(points[0]), width))
        # Under nested products, the sum of all terms is far larger than what rounding leaves.
        terms = np.minimum(terms, MOST_PASSED * self.totals(np.abs(gradients).max(axis=0)))
        return np.flatnonzero(slopes > CANCELLED * terms)

    def twins(self, piece: Piece) -> Array | None:
        """For each row, the one that treats its unknown's mirror image alike; or else itself.

        The result is None unless each row reads its own unknown, and their order does not matter.
        """
        gather = piece.argument.gather
        function = piece.function
        if gather is None or not (function.elementwise or isinstance(function, UNORDERED)):
            return None
        columns = gather.columns
        order = np.argsort(columns)
        if not np.diff(columns[order]).all():
            return None
        images = self.image[columns]
        twins = order[np.minimum(columns[order].searchsorted(images), columns.size - 1)]
        is_alike = columns[twins] == images
        is_alike &= _are_close(
            gather.values * self.side[columns], -pick(gather.values, twins) * self.side[images]
        )
        for data in (piece.argument.constant, *vars(function).values()):
            if not is_scalar(data):
                is_alike &= _are_close(data, data[twins])
        return np.where(is_alike & is_alike[twins], twins, np.arange(columns.size))


class Substitute(NamedTuple):
    """The old unknowns, as on_s · new[s] + on_k · new[k]."""

    s: Array
    on_s: Array
    k: Array
    on_k: Array

    def rewritten(self, parts: tuple[Part, ...]) -> tuple[Part, ...]:
        """The same map, of the new unknowns."""
        result = []
        for source, entries in parts:
            if isinstance(source, Sandwich):
                result.append(Part(replace(source, parts=self.rewritten(source.parts)), entries))
                continue
            rows, columns, values = entries
            factors = self.on_s[columns]
            scaled = values if (factors == 1).all() else values * factors
            result.append(Part(None, Entries(rows, self.s[columns], scaled)))
            if (has_k := self.on_k[columns] != 0).any():
                skew = Entries(rows, self.k[columns], values * self.on_k[columns])
                result.append(Part(None, skew.where(has_k)))
        return tuple(result)


class Split(NamedTuple):
    """The way back from the unknowns of S and K, and from the multipliers of their model."""

    substitute: Substitute
    settled: Array  # what the k that are no unknowns add to each old unknown
    twins: dict[int, Array]  # by piece, as in `Pairs.twins`, where the pair's k is zero

    def unknowns(self, x: Array) -> Array:
        """The old unknowns, from the new ones."""
        s, on_s, k, on_k = self.substitute
        return on_s * x[s] + on_k * np.where(on_k != 0, x[k], 0.0) + self.settled

    def shared(self, found: dict[int, Array]) -> dict[int, Array]:
        """Twin rows share their multipliers equally, so that nothing pulls on a k that is gone."""
        means = {k: (found[k] + found[k][own]) / 2 for k, own in self.twins.items() if k in found}
        return found | means


class Restated(NamedTuple):
    """The model in the unknowns of S and K."""

    split: Split
    blocks: tuple[Block, ...]  # each S has the place of its variable, and the K come last
    pieces: dict[int, Piece]  # with their rows as they were
    squares: list[Piece]  # in place of the sums of squares that have no factored product
    linear: Array | None
    constant: float  # what those sums have beyond the `squares`


class Distance:
    """½ Σ weight (x − target)² + linear·x, as one such sum over the s and one over the k."""

    def __init__(self, pairs: Pairs, weight: Array, target: Array, linear: Array | None) -> None:
        linear = np.zeros(weight.size) if linear is None else linear
        self.k_weight = pairs.totals(weight)
        share = _quotient(weight, pairs.of_unknowns(self.k_weight), 0.5)  # w₁/(w₁ + w₂)
        self.k_target = pairs.totals(share * pairs.side * target)
        self.k_slope = _skew_slopes(pairs, linear)
        self.best_k = self.k_target - _quotient(self.k_slope, self.k_weight, 0.0)

        self.on_s = pairs.orientation * np.where(pairs.side != 0, 2 * share[pairs.image], 1.0)
        self.s_weight = accumulate(pairs.packed, weight * self.on_s**2, pairs.packed_width)
        pulls = _quotient(weight * self.on_s, self.s_weight[pairs.packed], 0.0) * target
        self.s_target = accumulate(pairs.packed, pulls, pairs.packed_width)
        self.s_slope = accumulate(pairs.packed, linear * self.on_s, pairs.packed_width)

        # Whether it treats the two images of each pair alike, to rounding.
        self.is_even = _are_close(weight, weight[pairs.image])[pairs.first] & (self.k_slope == 0)
        self.is_even &= np.abs(self.k_target) <= CANCELLED * _units(pairs, target)

    def piece(self, is_kept: Array, origin: Origin) -> Piece:
        """The squares of all s, and of the k that are kept."""
        target = np.append(self.s_target, self.k_target[is_kept])
        weight = np.append(self.s_weight, self.k_weight[is_kept])
        residual = _as_affine(Entries(None, np.arange(target.size), 1.0), -target)
        return Piece(residual, Squares(weight / 2), "the distance", origin)

    def linear(self, is_kept: Array) -> Array | None:
        slopes = np.append(self.s_slope, self.k_slope[is_kept])
        return slopes if slopes.any() else None

    def leftover(self, is_kept: Array) -> float:
        """The squares of the other k, at their best values."""
        squares = self.k_weight * (self.best_k - self.k_target) ** 2
        return float(squares[~is_kept].sum() / 2)


def split_plain(
    blocks: Sequence[Block], pieces: dict[int, Piece], linear: Array | None
) -> Restated | None:
    """Split each plain variable whose symmetric part, and nothing else, is in a cone."""
    if (pairs := _pairs_under_cones(blocks, pieces)) is None:
        return None
    width = pairs.side.size
    explicit = [piece for piece in pieces.values() if _is_explicit_square(piece)]
    others = {k: piece for k, piece in pieces.items() if not _is_explicit_square(piece)}
    origin = (explicit or list(others.values()))[0].origin
    merged = merge_squares(explicit, width)
    coupled = [
        Piece(_as_affine(own.map.written.entries(), own.offset), Squares(0.5), own.label, origin)
        for own in merged.squares
    ]
    distance = Distance(pairs, merged.weight, merged.target, linear)

    reads = {k: pairs.read_by(piece) for k, piece in others.items()}
    is_kept, is_mirrored, twins = _dependence(pairs, others, reads)
    for piece in coupled:
        is_kept[pairs.read_by(piece)] = True
    # By convexity, k = 0 is optimal if the whole model treats the two images alike.
    is_kept |= is_mirrored & ~distance.is_even
    is_kept |= (distance.k_weight == 0) & (distance.k_slope != 0)  # the model may be unbounded
    has_k = pairs.of_unknowns(is_kept)
    for k, own in twins.items():
        is_apart = has_k[_columns(others[k])]
        own[is_apart] = np.flatnonzero(is_apart)

    k_columns = pairs.of_unknowns((pairs.packed_width + is_kept.cumsum() - 1) * is_kept)
    whole = Substitute(pairs.packed, distance.on_s, k_columns, pairs.side * has_k)
    settled = pairs.side * pairs.of_unknowns(np.where(is_kept | is_mirrored, 0.0, distance.best_k))
    # Where a piece does not depend on k, it may read s for both images, which rounds nothing.
    with_k = whole._replace(on_s=np.where(has_k, distance.on_s, pairs.orientation))
    without_k = whole._replace(on_s=pairs.orientation, on_k=np.zeros(width))
    return Restated(
        Split(whole, settled, twins),
        (*pairs.blocks, *_skew_blocks(pairs, is_kept)),
        {
            k: _rewritten(piece, with_k if is_kept[reads[k]].any() else without_k)
            for k, piece in others.items()
        },
        [distance.piece(is_kept, origin), *(_rewritten(piece, with_k) for piece in coupled)],
        distance.linear(is_kept),
        merged.constant + distance.leftover(is_kept),
    )


def _pairs_under_cones(blocks: Sequence[Block], pieces: dict[int, Piece]) -> Pairs | None:
    cones = [(piece, block) for piece in pieces.values() if (block := _held(piece, blocks))]
    if not cones:
        return None
    pairs = Pairs(blocks, [block for _, block in cones])
    plain = [block for piece, block in cones if not pairs.read_by(piece).size]
    if len(plain) == len(cones):
        return pairs
    return Pairs(blocks, plain) if plain else None


def _dependence(
    pairs: Pairs, pieces: dict[int, Piece], reads: dict[int, Array]
) -> tuple[Array, Array, dict[int, Array]]:
    """The pairs whose images some piece tells apart, those that one reads in twin rows, and the
    twins of each piece that has any. `reads` has the pairs on whose k each piece depends.
    """
    is_told_apart = np.zeros(pairs.count, bool)
    is_mirrored = np.zeros(pairs.count, bool)
    twins = {}
    for k, read in reads.items():
        own = pairs.twins(pieces[k]) if read.size else None
        if own is not None:
            twins[k] = own
            alike = pairs.number[_columns(pieces[k])[own != np.arange(own.size)]]
            is_mirrored[read[np.isin(read, alike)]] = True
            read = read[~np.isin(read, alike)]
        is_told_apart[read] = True
    return is_told_apart, is_mirrored, twins


def _columns(piece: Piece) -> Array:
    """The unknown that each row of a gather reads."""
    return piece.argument.parts[0].entries.columns


def _held(piece: Piece, blocks: Sequence[Block]) -> Block | None:
    """The plain variable of its own shape that is all that a cone reads, if there is one."""
    argument = piece.argument
    if not piece.function.cone or argument.is_factored:
        return None
    read = [own.columns for _, own in argument.parts if own.columns.size]
    block = block_at(blocks, read[0][0]) if read else None
    if block is None or block.packing or block.shape != argument.shape:
        return None
    is_alone = all(block.start <= own.min() and own.max() < block.span.stop for own in read)
    return block if is_alone else None


def _is_explicit_square(piece: Piece) -> bool:
    argument = piece.argument
    return isinstance(piece.function, Squares) and argument.size > 0 and not argument.is_factored


def _skew_slopes(pairs: Pairs, linear: Array) -> Array:
    """The linear term's coefficient on each k, with zeros where that is only rounding."""
    slopes = pairs.totals(pairs.side * linear)
    return np.where(np.abs(slopes) > CANCELLED * _units(pairs, linear), slopes, 0.0)


def _units(pairs: Pairs, values: Array) -> Array:
    """For each pair (i, j), the size of its own values plus √|values[i, i] · values[j, j]|."""
    roots = np.sqrt(accumulate(pairs.packed, np.abs(values), pairs.packed_width))
    means = np.zeros(pairs.packed_width)
    for block in pairs.blocks:
        if block.packing:
            means[block.span] = block.packing.outer(roots[block.span][block.packing.diagonal])
    return pairs.totals(np.abs(values)) + means[pairs.packed[pairs.first]]


def _skew_blocks(pairs: Pairs, is_kept: Array) -> list[Block]:
    """For each variable that needs any, the vector of its k."""
    starts = np.array([block.start for block in pairs.blocks])
    owners = starts.searchsorted(pairs.packed[pairs.first[is_kept]], "right") - 1
    blocks = []
    start = pairs.packed_width
    for owner, count in zip(*np.unique(owners, return_counts=True), strict=True):
        blocks.append(Block(f"the skew part of {pairs.blocks[owner].name}", (int(count),), start))
        start += int(count)
    return blocks


def _rewritten(piece: Piece, substitute: Substitute) -> Piece:
    argument = piece.argument
    return piece._replace(argument=argument._replace(parts=substitute.rewritten(argument.parts)))


def _as_affine(entries: Entries, constant: Array) -> Affine:
    return Affine(constant.shape, (Part(None, entries),), constant)


def _quotient(top: Array, bottom: Array, otherwise: float) -> Array:
    return np.divide(top, bottom, out=spread(otherwise, top.size), where=bottom != 0)


def _are_close(first: Array, second: Array) -> Array:
    return np.isclose(first, second, rtol=CANCELLED, atol=0.0)
