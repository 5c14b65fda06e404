"""Linear maps as sums of parts, in which products with dense matrices stay factored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import Entries


class Part(NamedTuple):
    """One summand of a linear map of x: the sparse matrix `entries` times some vector.

    That vector is x itself if `source` is None, or the flattened value of a Sandwich. While an
    expression is being read, a third source stands for the outputs of its non-affine atoms.
    """

    source: Any
    entries: Entries


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The linear map x ↦ L M(x) R, held as its factors. A factor of None is the identity.

    L is `left` and R is `right`. The inner matrix M(x) has `shape`, and is the sum of `parts`.
    All matrices are flattened row by row.
    """

    left: Array | None
    parts: tuple[Part, ...]
    shape: tuple[int, int]
    right: Array | None
    # The constant C in the expression L (M + C) R, if it is known. The map leaves it out.
    inner_constant: Array | None = None

    @property
    def output_shape(self) -> tuple[int, int]:
        rows = self.shape[0] if self.left is None else self.left.shape[0]
        columns = self.shape[1] if self.right is None else self.right.shape[1]
        return rows, columns

    @property
    def size(self) -> int:
        """The number of entries of L M R."""
        rows, columns = self.output_shape
        return rows * columns

    @property
    def flops(self) -> int:
        """The floating-point operations in L (M R), once M is known."""
        inner_rows, inner_columns = self.shape
        rows, columns = self.output_shape
        flops = 0
        if self.right is not None:
            flops += 2 * inner_rows * inner_columns * columns
        if self.left is not None:
            flops += 2 * rows * inner_rows * columns
        return flops

    def apply(self, x: Array) -> Array:
        """L M(x) R, flattened."""
        return self.around(apply_parts(self.parts, x, self.shape[0] * self.shape[1]))

    def around(self, inner: Array) -> Array:
        """L M R, flattened, for the flattened matrix M = `inner`."""
        return _triple_product(self.left, inner.reshape(self.shape), self.right)

    def bound(self, sizes: Array) -> Array:
        """|L| S |R|, flattened: an entrywise bound on L M R for all M with |M| ≤ S = `sizes`."""
        left = None if self.left is None else np.abs(self.left)
        right = None if self.right is None else np.abs(self.right)
        return _triple_product(left, sizes.reshape(self.shape), right)

    def transpose_apply(self, y: Array, width: int) -> Array:
        """The transpose of the map, not conjugated, applied to y. There are `width` unknowns."""
        return transpose_parts(self.parts, self.inner_gradient(y), width)

    def inner_gradient(self, y: Array) -> Array:
        """Lᵀ Y Rᵀ, flattened: the gradient in M of ⟨Y, L M R⟩, for the flattened Y = `y`."""
        left = None if self.left is None else self.left.T
        right = None if self.right is None else self.right.T
        return _triple_product(left, y.reshape(self.output_shape), right)

    def inner_gradients(self, rows: Array) -> Array:
        """Lᵀ Y Rᵀ for a batch of matrices Y, each flattened to one row of `rows` and the result."""
        batch = rows.reshape(-1, *self.output_shape)
        if self.left is not None:
            batch = self.left.T @ batch
        if self.right is not None:
            batch = batch @ self.right.T
        return batch.reshape(len(rows), -1)


def _triple_product(left: Array | None, middle: Array, right: Array | None) -> Array:
    """left @ middle @ right, flattened by rows, where None is the identity."""
    # BLAS returns matrices by columns, so the transpose is computed: it flattens without a copy.
    transposed = middle.T
    if right is not None:
        transposed = dense.times(right.T, transposed)
    if left is not None:
        transposed = dense.times(transposed, left.T)
    return transposed.T.ravel()


def apply_parts(parts: tuple[Part, ...], x: Array, size: int) -> Array:
    """A x, for the map A with `size` rows that is the sum of the parts."""
    total = np.zeros(size)
    for source, entries in parts:
        inputs = source.apply(x) if isinstance(source, Sandwich) else x
        total = total + entries.apply(inputs, size)  # not in place: a part may be complex
    return total


def transpose_parts(parts: tuple[Part, ...], y: Array | float, width: int) -> Array:
    """Aᵀ y, not conjugated, for the map A with `width` columns that is the sum of the parts."""
    total = np.zeros(width)
    for source, entries in parts:
        if isinstance(source, Sandwich):
            total = total + source.transpose_apply(entries.transpose_apply(y, source.size), width)
        else:
            total = total + entries.transpose_apply(y, width)
    return total


def add_transposed(total: Array, parts: tuple[Part, ...], y: Array | float) -> None:
    """total += Re(Aᵀ y) for the sum A of the parts, touching only the unknowns that A reads."""
    for source, entries in parts:
        if isinstance(source, Sandwich):
            inner = source.inner_gradient(entries.transpose_apply(y, source.size))
            add_transposed(total, source.parts, inner)
        else:
            np.add.at(total, entries.columns, np.real(entries.scale(y).values))


def rewrite_parts(
    parts: tuple[Part, ...], number: Callable[[Array], Array], columns: Array | None = None
) -> tuple[Part, ...]:
    """The parts with the entrywise function `number` applied to every coefficient and factor.

    If `columns` is given, unknown k also becomes unknown columns[k].
    """
    rewritten = []
    for source, entries in parts:
        if isinstance(source, Sandwich):
            left = None if source.left is None else number(source.left)
            right = None if source.right is None else number(source.right)
            source = Sandwich(left, rewrite_parts(source.parts, number), source.shape, right)
        values = number(entries.values)
        rewritten.append(Part(source, Entries(entries.rows, entries.columns, values)))
    if columns is None:
        return tuple(rewritten)
    return renumber_parts(tuple(rewritten), columns.take)


def renumber_parts(parts: tuple[Part, ...], new: Callable[[Array], Array]) -> tuple[Part, ...]:
    """The same map of renumbered unknowns: `new` takes an array of old numbers to the new ones."""
    renumbered = []
    for source, entries in parts:
        if isinstance(source, Sandwich):
            source = replace(source, parts=renumber_parts(source.parts, new))
        else:
            entries = entries._replace(columns=new(entries.columns))
        renumbered.append(Part(source, entries))
    return tuple(renumbered)


def coefficients(parts: tuple[Part, ...]) -> Iterator[Array]:
    """Every array of numbers in the parts: the sparse coefficients and the dense factors."""
    for source, entries in parts:
        yield entries.values
        if isinstance(source, Sandwich):
            yield from (side for side in (source.left, source.right) if side is not None)
            yield from coefficients(source.parts)


def unknowns_read(parts: tuple[Part, ...]) -> Iterator[Array]:
    """Arrays with the indices of all the unknowns that the parts read, perhaps repeatedly."""
    for source, entries in parts:
        if isinstance(source, Sandwich):
            yield from unknowns_read(source.parts)
        else:
            yield entries.columns


def parts_seconds(parts: tuple[Part, ...]) -> float:
    """The estimated time to apply the sum of the parts to one vector."""
    total = 0.0
    for source, entries in parts:
        total += 4 * cost.CALL + 2 * cost.GATHER * entries.columns.size
        if isinstance(source, Sandwich):
            total += 4 * cost.CALL + cost.FLOP * source.flops + parts_seconds(source.parts)
    return total
