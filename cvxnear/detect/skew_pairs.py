"""The pairs X[i, j], X[j, i] of plain square variables, and what depends on their skew parts.

With X = S + K, each pair has one entry s of the symmetric part and one entry k of the skew part.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.detect.cancellation import MOST_PASSED, generic_points
from cvxnear.detect.pieces import Piece, conjugate_transpose
from cvxnear.linalg import Array
from cvxnear.linalg.entries import accumulate, add_entries, is_scalar, pick
from cvxnear.linalg.parts import apply_parts, rewrite_parts, transpose_parts
from cvxnear.model import VariableBlock
from cvxnear.model.functions import Ball, MaxNorm, Norm, SumBall
from cvxnear.psd import Packing

# Like the entrywise functions, these do not change if two entries of their argument swap places.
ORDER_BLIND = (Norm, MaxNorm, Ball, SumBall)


class SkewPairs:
    """Numbers the pairs in the `plain` blocks. With arrays that have an entry for each unknown,

        x = s_sign · s[s_index] + k_sign · k[k_index].

    The s are the unknowns of `blocks`, in which each plain block is packed and the others are as
    they were. The imaginary parts of a complex block form pairs too: there S is odd and K is even.
    """

    def __init__(self, blocks: Sequence[VariableBlock], plain: Sequence[VariableBlock]) -> None:
        width = blocks[-1].span.stop
        self.partner = np.arange(width)  # the position of X[j, i], for that of X[i, j]
        self.s_index = np.zeros(width, int)
        self.s_sign = np.ones(width)
        self.k_sign = np.zeros(width)  # zero for an unknown that has no k
        self.blocks: list[VariableBlock] = []
        self.s_count = 0
        plain_starts = {block.start for block in plain}
        for old in blocks:
            new = replace(old, start=self.s_count)
            if old.start in plain_starts:
                packing = Packing(old.shape[0], old.is_complex)
                new = replace(new, packing=packing, is_complex=False)
                self._pair_entries(old, new, packing)
            else:
                self.s_index[old.span] = np.arange(new.start, new.span.stop)
            self.blocks.append(new)
            self.s_count += new.size

        # Each pair's first unknown. The imaginary part of a diagonal entry is a pair by itself.
        self.first = np.flatnonzero((self.k_sign != 0) & (self.partner >= np.arange(width)))
        self.count = self.first.size
        self.k_index = np.full(width, self.count)  # one beyond the last, for those without a pair
        self.k_index[self.first] = np.arange(self.count)
        self.k_index[self.partner[self.first]] = np.arange(self.count)

    def _pair_entries(self, old: VariableBlock, new: VariableBlock, packing: Packing) -> None:
        """Fill in the arrays for a plain block `old`, whose symmetric part is the block `new`."""
        n = packing.n
        i, j = np.divmod(np.arange(n * n), n)
        real = slice(old.start, old.start + n * n)
        self.partner[real] = real.start + j * n + i
        self.s_index[real] = new.table()
        self.k_sign[real] = np.sign(j - i)
        if old.is_complex:
            imaginary = slice(real.stop, old.span.stop)
            # Packed, the imaginary parts follow the real ones, and the diagonal has none.
            shift = np.where(i == j, 0, packing.reals - np.maximum(i, j))
            self.partner[imaginary] = imaginary.start + j * n + i
            self.s_index[imaginary] = new.table() + shift
            self.s_sign[imaginary] = np.sign(j - i)
            self.k_sign[imaginary] = 1.0

    def sum_by_pair(self, values: Array) -> Array:
        """From a value for each unknown, the sum over each pair."""
        return accumulate(self.k_index, values, self.count + 1)[: self.count]

    def sum_by_s(self, values: Array) -> Array:
        """From a value for each unknown, the sum over those that share each s."""
        return accumulate(self.s_index, values, self.s_count)

    def by_unknown(self, values: Array) -> Array:
        """From a value for each pair, that of each unknown's pair; zero if it has none."""
        return np.append(values, np.zeros(1, values.dtype))[self.k_index]

    def units(self, values: Array) -> Array:
        """For each pair (i, j) of a matrix V of values by unknown, |Vᵢⱼ| + |Vⱼᵢ| + √|VᵢᵢVⱼⱼ|."""
        roots = np.sqrt(self.sum_by_s(np.abs(values)))
        means = np.zeros(self.s_count)
        for block in self.blocks:
            if block.packing:
                means[block.span] = block.packing.outer(roots[block.span][block.packing.diagonal])
        return self.sum_by_pair(np.abs(values)) + means[self.s_index[self.first]]

    def read_by(self, piece: Piece) -> Array:
        """The numbers of the pairs on whose k the piece depends. Some may be listed twice."""
        argument = piece.argument
        if piece.function.cone:  # it sees only the Hermitian part
            argument = affine.add([argument, conjugate_transpose(argument)], argument.shape)
        if argument.is_factored:
            return self._read_by_product(argument, bool(piece.function.cone) or piece.is_complex)
        if not argument.parts:
            return np.zeros(0, int)

        # Add up each row's coefficients on each k, and keep the sums that are more than rounding.
        entries = add_entries([part.entries for part in argument.parts])
        entries = entries.where(self.k_sign[entries.columns] != 0)
        on_k = entries.values * self.k_sign[entries.columns]
        row_and_pair = entries.row_numbers() * self.count + self.k_index[entries.columns]
        distinct, slots = np.unique(row_and_pair, return_inverse=True)
        sums = np.abs(accumulate(slots, on_k, distinct.size))
        sizes = accumulate(slots, np.abs(on_k), distinct.size)
        return distinct[sums > CANCELLED * sizes] % max(self.count, 1)

    def _read_by_product(self, argument: Affine, may_be_complex: bool) -> Array:
        """The pairs on whose k a factored map A depends: where Aᵀy is skew, for a random y."""
        width = self.k_sign.size
        magnitudes = rewrite_parts(argument.parts, np.abs)
        row_sizes = apply_parts(magnitudes, np.ones(width), argument.size)
        ys = generic_points(argument.size) / np.where(row_sizes > 0, row_sizes, 1.0)
        if may_be_complex and argument.is_complex:
            ys = ys + 1j * ys[::-1]
        gradients = [transpose_parts(argument.parts, y, width).real for y in ys]
        on_k = np.max([np.abs(self.sum_by_pair(self.k_sign * g)) for g in gradients], axis=0)

        # Rounding is relative to |A|ᵀ|y|. Under nested products that grows far faster than the
        # errors do, so it is capped by a multiple of the gradient itself.
        sizes = self.sum_by_pair(transpose_parts(magnitudes, np.abs(ys[0]), width))
        sizes = np.minimum(sizes, MOST_PASSED * self.sum_by_pair(np.abs(gradients).max(axis=0)))
        return np.flatnonzero(on_k > CANCELLED * sizes)

    def twin_rows(self, piece: Piece) -> Array | None:
        """For each row of the piece, the row that it swaps with if k changes sign, or itself.

        A row on X[i, j] and one on X[j, i] are twins if their coefficients, constants and weights
        or limits agree. The result is None unless each row reads one unknown, no two read the same,
        and the function does not mind the order of its rows.
        """
        gather = piece.argument.gather
        function = piece.function
        if gather is None or not (function.elementwise or isinstance(function, ORDER_BLIND)):
            return None
        columns = gather.columns
        order = np.argsort(columns)
        if not np.diff(columns[order]).all():
            return None
        partners = self.partner[columns]
        twins = order[np.minimum(columns[order].searchsorted(partners), columns.size - 1)]
        is_twin = columns[twins] == partners
        on_k = gather.values * self.k_sign[columns]
        twin_on_k = pick(gather.values, twins) * self.k_sign[partners]
        is_twin &= are_close(on_k, -twin_on_k)
        for data in (piece.argument.constant, *vars(function).values()):
            if not is_scalar(data):
                is_twin &= are_close(data, data[twins])
        return np.where(is_twin & is_twin[twins], twins, np.arange(columns.size))


def are_close(first: Array, second: Array) -> Array:
    """Entry by entry, whether they agree to rounding."""
    return np.isclose(first, second, rtol=CANCELLED, atol=0.0)
