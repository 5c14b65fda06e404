"""Linear maps as sums of parts, in which products with dense matrices stay factored."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import Entries, accumulate, spread

# A product is written out in batches of rows that take about this many numbers.
BATCH = 1_000_000
# Writing it takes so many gathers for each inner entry of each row, or further calls for a column.
ROW_GATHERS, COLUMN_CALLS = 2, 8
MOST_LAYERS = 3  # so many gathers take less time than a product with a sparse matrix
BUILD_GATHERS = 4  # what each entry adds to the cost of making a sparse matrix


class Part(NamedTuple):
    """Entries applied to x itself (`source` None), or to the flattened output of a Sandwich.

    While an expression is being read, a string names the outputs of its non-affine atoms.
    """

    source: Any
    entries: Entries


@dataclass(frozen=True, eq=False)
class Sandwich:
    """left @ M @ right, kept factored, where the matrix M of `shape` is the sum of `parts`."""

    left: Array | None
    parts: tuple[Part, ...]
    shape: tuple[int, int]
    right: Array | None
    # The constant that was added to M, if it is known. The map leaves it out.
    inner_constant: Array | None = None

    @property
    def output_shape(self) -> tuple[int, int]:
        rows = self.shape[0] if self.left is None else self.left.shape[0]
        return rows, self.shape[1] if self.right is None else self.right.shape[1]

    @property
    def size(self) -> int:
        return self.output_shape[0] * self.output_shape[1]

    @property
    def flops(self) -> int:
        (p, q), (rows, columns) = self.shape, self.output_shape
        return 2 * columns * p * (q * (self.right is not None) + rows * (self.left is not None))

    def apply(self, x: Array) -> Array:
        return self.around(apply_parts(self.parts, x, self.shape[0] * self.shape[1]))

    def around(self, inner: Array) -> Array:
        """The product for these entries of M."""
        return _between(self.left, inner.reshape(self.shape), self.right)

    def bound(self, sizes: Array) -> Array:
        """The sum of the sizes of the terms in each entry, if those of M have these."""
        left, right = (None if side is None else np.abs(side) for side in (self.left, self.right))
        return _between(left, sizes.reshape(self.shape), right)

    def transpose_apply(self, y: Array, width: int) -> Array:
        return transpose_parts(self.parts, self.inner_gradient(y), width)

    def inner_gradient(self, y: Array) -> Array:
        """For coefficients y on the output, those on the inner matrix."""
        left, right = (None if side is None else side.T for side in (self.left, self.right))
        return _between(left, y.reshape(self.output_shape), right)

    def inner_rows(self, rows: Array) -> Array:
        """For rows of coefficients on the output, those on the inner matrix."""
        stack = rows.reshape(-1, *self.output_shape)
        stack = stack if self.left is None else self.left.T @ stack
        return (stack if self.right is None else stack @ self.right.T).reshape(len(rows), -1)


def _between(left: Array | None, middle: Array, right: Array | None) -> Array:
    """left @ middle @ right, flattened by rows; transposed so that no product is copied."""
    flipped = middle.T if right is None else dense.times(right.T, middle.T)
    return (flipped if left is None else dense.times(flipped, left.T)).T.ravel()


def apply_parts(parts: tuple[Part, ...], x: Array, size: int) -> Array:
    values = (e.apply(s.apply(x) if isinstance(s, Sandwich) else x, size) for s, e in parts)
    return sum(values, np.zeros(size))


def transpose_parts(parts: tuple[Part, ...], y: Array | float, width: int) -> Array:
    total = np.zeros(width)
    for source, entries in parts:
        if not isinstance(source, Sandwich):
            total = total + entries.transpose_apply(y, width)
        else:
            total = total + source.transpose_apply(entries.transpose_apply(y, source.size), width)
    return total


def add_transposed(total: Array, parts: tuple[Part, ...], y: Array | float) -> None:
    """Add the real part of `transpose_parts` to `total`, without a pass over all of that."""
    for source, entries in parts:
        if isinstance(source, Sandwich):
            inner = source.inner_gradient(entries.transpose_apply(y, source.size))
            add_transposed(total, source.parts, inner)
        else:
            np.add.at(total, entries.columns, np.real(entries.scale(y).values))


def rewrite_parts(
    parts: tuple[Part, ...], number: Callable[[Array], Array], columns: Array | None = None
) -> tuple[Part, ...]:
    """Pass every coefficient through `number`, and renumber the unknowns by `columns`."""
    result = []
    for source, (rows, read, values) in parts:
        if isinstance(source, Sandwich):
            left, right = (None if s is None else number(s) for s in (source.left, source.right))
            source = Sandwich(left, rewrite_parts(source.parts, number), source.shape, right)
        result.append(Part(source, Entries(rows, read, number(values))))
    return tuple(result) if columns is None else renumber_parts(tuple(result), columns.take)


def renumber_parts(parts: tuple[Part, ...], new: Callable[[Array], Array]) -> tuple[Part, ...]:
    """The same map of other unknowns: `new` gives their numbers from those of the old ones."""
    result = []
    for source, entries in parts:
        if isinstance(source, Sandwich):
            source = replace(source, parts=renumber_parts(source.parts, new))
        else:
            entries = entries._replace(columns=new(entries.columns))
        result.append(Part(source, entries))
    return tuple(result)


def coefficients(parts: tuple[Part, ...]) -> Iterator[Array]:
    for source, entries in parts:
        yield entries.values
        if isinstance(source, Sandwich):
            yield from (side for side in (source.left, source.right) if side is not None)
            yield from coefficients(source.parts)


def unknowns_read(parts: tuple[Part, ...]) -> Iterator[Array]:
    for source, entries in parts:
        is_product = isinstance(source, Sandwich)
        yield from unknowns_read(source.parts) if is_product else [entries.columns]


def parts_seconds(parts: tuple[Part, ...]) -> float:
    """The time that `apply_parts` takes."""
    total = 0.0
    for source, entries in parts:
        total += 4 * cost.CALL + 2 * cost.GATHER * entries.columns.size
        if isinstance(source, Sandwich):
            total += 4 * cost.CALL + cost.FLOP * source.flops + parts_seconds(source.parts)
    return total


def expanded_count(parts: tuple[Part, ...]) -> float:
    """About how many nonzeros `expanded` gives. Infinite if a product has two sides."""
    total = 0.0
    for source, entries in parts:
        if not isinstance(source, Sandwich):
            total += entries.columns.size
        elif source.left is not None and source.right is not None:
            return math.inf
        else:
            others = source.shape[source.left is not None]
            total += entries.columns.size * expanded_count(source.parts) / others
    return total


def expanded(parts: tuple[Part, ...]) -> Iterator[Entries]:
    """Sparse maps that add up to the parts, whose products must have one side."""
    for source, entries in parts:
        if not isinstance(source, Sandwich):
            yield entries
            continue
        (i, j), (p, q) = np.divmod(entries.columns, source.output_shape[1]), source.shape
        if source.left is not None:
            factors, positions = source.left[i], np.arange(p) * q + j[:, None]
        else:
            assert source.right is not None
            factors, positions = source.right.T[j], np.arange(q) + q * i[:, None]
        factors = factors * spread(entries.values, i.size)[:, None]
        kept = factors != 0
        rows = np.repeat(entries.row_numbers(), kept.sum(axis=1))
        for inner in expanded(source.parts):
            yield inner.take(positions[kept]).scale(factors[kept]).move(rows)


def written_out(parts: tuple[Part, ...], size: int, width: int) -> Array:
    """The real part of the map, as a dense matrix."""
    total = np.zeros((size, width))
    for part in parts:
        source, entries = part
        if not isinstance(source, Sandwich):
            places = entries.row_numbers() * width + entries.columns
            np.add.at(total.ravel(), places, np.real(entries.values))
        elif (few := _few_unknowns(part, size, width)) is not None:
            for k in few:
                total[:, k] += apply_parts((part,), np.eye(1, width, k)[0], size).real
        elif entries.columns.size:
            for rows, inner in _inner_rows(source, entries):
                if rows[-1] - rows[0] < rows.size:
                    _pull_back(inner, source.parts, total[rows[0] : rows[-1] + 1])
                else:
                    total[rows] = _pull_back(inner, source.parts, total[rows])
    return total


def _few_unknowns(part: Part, size: int, width: int) -> Array | None:
    """Those that a product reads, if it is cheaper to write by columns, as L diag(d) R is."""
    inner = math.prod(part.source.shape)
    by_rows = ROW_GATHERS * cost.GATHER * min(size, part.entries.columns.size) * inner
    if by_rows < cost.SPARSE_BUILD:
        return None
    read = np.zeros(width, bool)
    for columns in unknowns_read((part,)):
        read[columns] = True
    each = parts_seconds((part,)) + cost.GATHER * size + COLUMN_CALLS * cost.CALL
    return np.flatnonzero(read) if np.count_nonzero(read) * each < by_rows else None


def _inner_rows(product: Sandwich, entries: Entries) -> Iterator[tuple[Array, Array]]:
    """In batches, the outputs of `entries` and their coefficients on the product's inner matrix.

    Entry (i, j) of L M R has the outer product of row i of L and column j of R. An output that
    adds up very many entries is cheaper as Lᵀ Y Rᵀ, for its own coefficients Y.
    """
    rows, counts = np.unique(entries.row_numbers(), return_counts=True)
    most, inner = counts.max(), product.shape[0] * product.shape[1]
    slots = np.minimum(np.arange(most), counts[:, None] - 1) + (counts.cumsum() - counts)[:, None]
    values = spread(entries.values, entries.columns.size)[slots]
    values, columns = values * (np.arange(most) < counts[:, None]), entries.columns[slots]
    is_few = most * inner <= product.size + product.flops
    i, j = np.divmod(columns, product.output_shape[1])
    sides = product.left, None if product.right is None else product.right.T
    length = max(BATCH // (inner + (most * sum(product.shape) if is_few else product.size)), 1)
    for at in (slice(start, start + length) for start in range(0, rows.size, length)):
        if is_few:
            yield rows[at], _outer_sums(sides, product.shape, (i[at], j[at]), values[at])
        else:
            yield rows[at], product.inner_rows(_scattered(values[at], columns[at], product.size))


def _outer_sums(
    sides: Sequence[Array | None], orders: Sequence[int], numbers: Sequence[Array], values: Array
) -> Array:
    """For each row of `values`, the sum of its entries times outer products of the sides' rows.

    A side of None is the identity. A row that all the entries share is taken out of their sum.
    """
    shared = [bool((own == own[:, :1]).all()) for own in numbers]
    plain = int(shared[1])  # the side that does not take the values
    own, other = (sides[k] for k in (1 - plain, plain))
    if shared[plain] and own is None:
        weighted = _scattered(values, numbers[1 - plain], orders[1 - plain])[:, None]
    else:
        weighted = _rows_of(own, numbers[1 - plain], orders[1 - plain]) * values[:, :, None]
        weighted = weighted.sum(axis=1, keepdims=True) if shared[plain] else weighted
    bare = _rows_of(other, numbers[plain][:, : weighted.shape[1]], orders[plain])
    left, right = (weighted, bare) if plain else (bare, weighted)
    sums = np.einsum("kei,kej->kij", left, right) if shared[plain] else left.swapaxes(1, 2) @ right
    return sums.reshape(len(values), -1)


def _rows_of(matrix: Array | None, numbers: Array, order: int) -> Array:
    return 1.0 * (numbers[..., None] == np.arange(order)) if matrix is None else matrix[numbers]


def _scattered(values: Array, columns: Array, width: int) -> Array:
    """Rows of that width, each with its values added up at its columns."""
    places = columns + width * np.arange(len(values))[:, None]
    return accumulate(places.ravel(), values.ravel(), len(values) * width).reshape(-1, width)


def _pull_back(rows: Array, parts: tuple[Part, ...], total: Array) -> Array:
    """Add the real part of `transpose_parts` of each row to that row of `total`, and return it."""
    for source, entries in parts:
        if isinstance(source, Sandwich):
            outer = np.zeros((len(rows), source.size), np.result_type(rows, entries.values))
            for span, product in _times_entries(rows, entries, source.size):
                outer[:, span] += product
            _pull_back(source.inner_rows(outer), source.parts, total)
        else:
            for span, product in _times_entries(rows, entries, total.shape[1]):
                total[:, span] += product.real
    return total


def _times_entries(rows: Array, entries: Entries, width: int) -> Iterator[tuple[slice, Array]]:
    """Summands of rows @ entries, a matrix of that width, each with its columns."""
    own, columns, values = entries
    if cost.GATHER * (len(rows) - BUILD_GATHERS) * columns.size < cost.SPARSE_BUILD:
        picked = rows if own is None else rows[:, own]
        yield slice(None), _scattered(picked * values, columns, width)
    elif np.bincount(columns).max() > MOST_LAYERS:
        yield slice(None), rows @ entries.sparse(rows.shape[1], width)
    else:
        for span, layer in entries.layers():
            picked = rows.take(layer.columns, axis=1)
            yield span, picked if (layer.values == 1).all() else picked * layer.values
