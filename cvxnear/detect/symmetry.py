"""Rewrite a plain square variable as a symmetric or Hermitian one, where equalities make it so.

A symmetric and a skew variable may also be the real and the imaginary part of one Hermitian matrix.
The rewrite is applied by reading the problem again with its `folding`. The equalities then say
0 = 0, and get their multipliers when it is inverted.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.detect.interpreter import Folding
from cvxnear.detect.pieces import ZERO, Multipliers
from cvxnear.detect.reading import ProblemReading, lagrangian_gradient
from cvxnear.detect.written_rows import SplitRows, sort_rows
from cvxnear.linalg import Array
from cvxnear.linalg.entries import pick, spread
from cvxnear.model import VariableBlock
from cvxnear.psd import Packing


class Ties(NamedTuple):
    """Rows of the stacked equalities that say x[first] = sign · x[second], sorted by `first`.

    Each field has an entry for each such row. A row x[i] = 0 counts as x[i] = −x[i].
    """

    rows: Array
    first: Array
    second: Array
    sign: Array
    coefficient: Array  # the row's, on x[first]

    def take(self, chosen: Array) -> "Ties":
        return Ties(*(field[chosen] for field in self))

    def proving_transpose(self, start: int, n: int, sign: int) -> Array | None:
        """The numbers of the ties that say X = sign · Xᵀ, for the n × n matrix from x[start] on.

        The result is None unless they cover all of X.
        """
        within = np.arange(*self.first.searchsorted((start, start + n * n)))
        i, j = np.divmod(self.first[within] - start, n)
        is_transposing = (self.second[within] - start == j * n + i) & (self.sign[within] == sign)
        proving = within[is_transposing]
        needed = n * (n - sign) // 2  # a triangle: with the diagonal if X is skew, else without
        return proving if np.unique(self.first[proving]).size == needed else None


class Symmetry(NamedTuple):
    """The rewrite of the variables that equalities make symmetric, and its inverse."""

    folding: Folding
    original: ProblemReading  # with X[i, j] and X[j, i] as separate unknowns
    spans: dict[int, slice]  # where each equality's piece is among the stacked rows
    ties: Ties  # the rows that the folding relies on

    def invert_multipliers(
        self, multipliers: Multipliers, values: Sequence[Array] | None
    ) -> Multipliers:
        """Add the ties' multipliers, which make the original Lagrangian stationary.

        Without them its gradient g at the variables' `values` has a skew part. The row
        a·x[i] ∓ a·x[j] = 0 cancels that with −g[i] / a, which equal rows share equally.
        A certificate of infeasibility has no values.
        """
        ties = self.ties
        if not ties.rows.size:
            return multipliers
        x = None
        if values is not None:
            x = np.zeros(self.original.width)
            for value, block in zip(values, self.original.blocks, strict=False):
                x[block.span] = block.unknowns(value)
        all_pieces = range(len(self.original.pieces))
        gradient = lagrangian_gradient(self.original, all_pieces, multipliers, x)

        y = np.zeros(max(span.stop for span in self.spans.values()))
        copies = np.bincount(ties.first)[ties.first]
        y[ties.rows] = -gradient[ties.first] / (ties.coefficient * copies)
        return multipliers | {k: multipliers.get(k, 0) + y[span] for k, span in self.spans.items()}


def is_plain_square(block: VariableBlock) -> bool:
    """Whether the block is a square matrix with separate unknowns for X[i, j] and X[j, i]."""
    return not block.packing and len(block.shape) == 2 and block.shape[0] == block.shape[1]


def find_symmetry(reading: ProblemReading) -> Symmetry | None:
    """Look for plain variables with X = Xᴴ, or pairs A = Aᵀ, B = −Bᵀ that act as A + iB."""
    users_blocks = reading.blocks[: len(reading.places)]
    squares = {k: block for k, block in enumerate(users_blocks) if is_plain_square(block)}
    if not squares:
        return None
    equalities = {
        k: piece.argument
        for k, piece in enumerate(reading.pieces)
        if piece.function is ZERO and not piece.argument.is_factored
    }
    stacked = sort_rows(list(equalities.values()), reading.width)
    ties = _find_ties(stacked)

    is_used = np.zeros(ties.rows.size, bool)
    symmetric = []
    skew = {}  # for each real block with B = −Bᵀ, the ties that say so
    for k, block in squares.items():
        proof = _proving_hermitian(ties, block)
        if proof is not None:
            symmetric.append(k)
            is_used[proof] = True
        elif not block.is_complex:
            proof = ties.proving_transpose(block.start, block.shape[0], -1)
            if proof is not None:
                skew[k] = proof
    pairs = list(_complex_pairs(reading, symmetric, skew)) if skew else []
    for _, imaginary, _ in pairs:
        is_used[skew[imaginary]] = True
    if not (symmetric or pairs):
        return None
    spans = dict(zip(equalities, stacked.spans, strict=True))
    return Symmetry(Folding(symmetric, pairs), reading, spans, ties.take(is_used))


def _proving_hermitian(ties: Ties, block: VariableBlock) -> Array | None:
    """The numbers of the ties that say X = Xᴴ for a plain square block; None if they do not."""
    n = block.shape[0]
    real = ties.proving_transpose(block.start, n, 1)
    if real is None or not block.is_complex:
        return real
    imaginary = ties.proving_transpose(block.start + n * n, n, -1)
    return None if imaginary is None else np.concatenate([real, imaginary])


def _find_ties(stacked: SplitRows) -> Ties:
    """The rows of equalities that have no constant, and one or two unknowns."""
    says_zero = (pick(stacked.constant, stacked.single) == 0) & (stacked.values != 0)
    says_zero = spread(says_zero, stacked.columns.size)
    columns = stacked.columns[says_zero]
    values = spread(stacked.values, says_zero.size)[says_zero]
    ties = Ties(stacked.positions(says_zero), columns, columns, -np.ones(columns.size), values)
    if stacked.matrix is not None:
        is_pair = (stacked.matrix.lengths == 2) & (pick(stacked.constant, stacked.general) == 0)
        _, columns, values = stacked.matrix.take(is_pair).entries()
        signs = -values[1::2] / values[::2]
        pairs = Ties(stacked.general[is_pair], columns[::2], columns[1::2], signs, values[::2])
        ties = Ties(*map(np.concatenate, zip(ties, pairs, strict=True)))
    return ties.take(np.argsort(ties.first, kind="stable"))


def _complex_pairs(
    reading: ProblemReading, symmetric: Collection[int], skew: Collection[int]
) -> Iterator[tuple[int, int, float]]:
    """Yield (A, B, sign) for each cone that looks like [[A, ∓B], [±B, A]] ⪰ 0.

    A and B are the numbers of a symmetric and a `skew` block, which will be stored as A ± iB. That
    is valid for any such two, so it is enough to look at the entries (0, 0) and (n, 1) of the cone.
    """
    blocks = reading.blocks
    starts = [block.start for block in blocks]
    taken: set[int] = set()
    for piece in reading.pieces:
        matrix = piece.argument
        if not piece.function.is_bare_cone or matrix.is_factored or matrix.is_complex:
            continue
        n, is_odd = divmod(matrix.shape[0], 2)
        if is_odd or n < 2:
            continue
        samples = matrix.take(np.array([0, 2 * n * n + 1])).gather  # A[0, 0] and ±B[0, 1]
        if samples is None:
            continue
        A, B = (np.searchsorted(starts, samples.columns, side="right") - 1).tolist()
        is_symmetric = A in symmetric or blocks[A].packing == Packing(n)
        fits = blocks[A].shape == blocks[B].shape == (n, n) and not blocks[A].is_complex
        if is_symmetric and B in skew and fits and taken.isdisjoint((A, B)):
            taken.update((A, B))
            is_transposed = samples.columns[1] != starts[B] + 1
            is_negated = np.prod(spread(samples.values, 2)) < 0
            yield A, B, -1.0 if is_negated != is_transposed else 1.0
