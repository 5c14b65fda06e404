"""Affine expressions A x + b of the unknowns x, and the operations that CVXPY's atoms need on them.

Products with constant matrices are in `matrix_products`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, Flat, accumulate, add_entries, is_scalar, pick, spread
from cvxnear.linalg.matrix import require_listed
from cvxnear.linalg.parts import Part, Sandwich, coefficients, rewrite_parts
from cvxnear.runtime.memory import require_room

# The `source` of a Part that reads the outputs of non-affine atoms, which are numbered like x.
ATOMS = object()
# A sum of up to this many parts is not merged, which keeps indexing cheap and saves a sort.
MOST_PARTS = 4
# Indexing checks the available memory only if it might list more coefficients than this.
MOST_UNCHECKED = 50_000
# A sum below this fraction of the sum of its terms' magnitudes is zero, up to rounding error.
CANCELLED = 1e-13

Constant: TypeAlias = Array | sp.sparray  # the value of an expression without variables
SPARSE = (sp.sparray, sp.spmatrix)


class Affine(NamedTuple):
    """An array of `shape` that equals A x + b, with its entries numbered row by row.

    A is the sum of `parts`. b is `constant`: a flat array, or one scalar for all entries.
    """

    shape: tuple[int, ...]
    parts: tuple[Part, ...]
    constant: Any = 0.0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def gather(self) -> Entries | None:
        """The map A, if entry k of A x is just values[k] · x[columns[k]]; otherwise None."""
        if len(self.parts) != 1:
            return None
        source, entries = self.parts[0]
        return entries if source is None and entries.rows is None else None

    @property
    def is_complex(self) -> bool:
        """Whether the constant or any coefficient has a complex type."""
        return _is_complex(self.constant) or any(map(_is_complex, coefficients(self.parts)))

    @property
    def is_factored(self) -> bool:
        """Whether it contains a product L M R that is held as its factors."""
        return any(isinstance(source, Sandwich) for source, _ in self.parts)

    @property
    def coefficients(self) -> int:
        """The number of stored coefficients, without those inside factored products."""
        return sum([entries.columns.size for _, entries in self.parts])

    @property
    def bytes(self) -> int:
        """An estimate of the memory that the expression keeps alive."""
        return _unshared_bytes(self.parts) + getattr(self.constant, "nbytes", 0)

    def split_atoms(self) -> tuple[Entries | None, "Affine"]:
        """Split into the coefficients on non-affine atoms (None without any) and the rest."""
        on_atoms = [entries for source, entries in self.parts if source is ATOMS]
        if not on_atoms:
            return None, self
        rest = tuple(part for part in self.parts if part.source is not ATOMS)
        return add_entries(on_atoms), Affine(self.shape, rest, self.constant)

    def take(self, positions: Array) -> "Affine":
        """The entries at the flat `positions`, in the shape of that array."""
        flat = positions.ravel()
        for _, (rows, _, _) in self.parts:
            if rows is not None and flat.size * rows.size > MOST_UNCHECKED:
                # An entry that is taken many times, as in a broadcast, copies its coefficients.
                row_lengths = rows.searchsorted(flat, "right") - rows.searchsorted(flat)
                require_listed(row_lengths.sum())
        parts = tuple([Part(source, entries.take(flat)) for source, entries in self.parts])
        return Affine(positions.shape, parts, pick(self.constant, flat))

    def take_consecutive(self, start: int, shape: tuple[int, ...]) -> "Affine":
        """The array of `shape` that is filled with the entries from position `start` on."""
        span = slice(start, start + math.prod(shape))
        parts = tuple([Part(source, entries.take_span(span)) for source, entries in self.parts])
        return Affine(shape, parts, pick(self.constant, span))

    def broadcast(self, shape: tuple[int, ...]) -> "Affine":
        """Broadcast to `shape` as NumPy does, or only reshape if the size is the same."""
        if self.size == math.prod(shape):
            return Affine(shape, self.parts, self.constant)
        if self.size == 1:
            return self.take(np.zeros(shape, int))
        positions = np.arange(self.size).reshape(self.shape)
        return self.take(np.broadcast_to(positions, shape))

    def transpose(self) -> "Affine":
        return self.take(np.arange(self.size).reshape(self.shape).T)

    def scale(self, factor: Flat) -> "Affine":
        """Multiply entrywise by a scalar or a flat array."""
        parts = tuple([Part(source, entries.scale(factor)) for source, entries in self.parts])
        return Affine(self.shape, parts, masked_product(factor, self.constant))

    def move(self, destinations: Array, shape: tuple[int, ...]) -> "Affine":
        """Scatter-add: entry k is added into entry destinations[k] of a zero array of `shape`."""
        parts = tuple(Part(source, entries.move(destinations)) for source, entries in self.parts)
        if is_zero(self.constant):
            return Affine(shape, parts)
        constant = spread(self.constant, self.size)
        return Affine(shape, parts, accumulate(destinations, constant, math.prod(shape)))

    def total(self, shape: tuple[int, ...]) -> "Affine":
        """The sum of all entries, in a `shape` of size 1."""
        parts = [
            Part(source, Entries(np.zeros(columns.size, int), columns, values))
            for source, (_, columns, values) in self.parts
        ]
        constant = self.constant * self.size if is_scalar(self.constant) else self.constant.sum()
        return Affine(shape, tuple(parts), constant)

    def transform(self, by: Entries, shape: tuple[int, ...]) -> "Affine":
        """Apply the sparse linear map `by` to the flattened entries. The result has `shape`."""
        products = self.take(by.columns).scale(by.values)
        if by.rows is None:
            return products._replace(shape=shape)
        return products.move(by.rows, shape)

    def conjugate(self) -> "Affine":
        return Affine(self.shape, rewrite_parts(self.parts, np.conj), np.conj(self.constant))

    def real(self) -> "Affine":
        """The real part. The unknowns are real, so only the coefficients and constant change."""
        if not self.is_complex:
            return self
        listed = tuple(
            Part(source, Entries(rows, columns, np.real(values)))
            for source, (rows, columns, values) in self.parts
            if not isinstance(source, Sandwich)
        )
        products = tuple(part for part in self.parts if isinstance(part.source, Sandwich))
        if not products:
            return Affine(self.shape, listed, self.constant.real)
        # Re Z = (Z + conj Z) / 2, which keeps the products factored.
        factored = Affine(self.shape, products)
        halves = factored.scale(0.5).parts + factored.conjugate().scale(0.5).parts
        return Affine(self.shape, listed + halves, np.real(self.constant))

    def realified(self) -> "Affine":
        """The real vector of twice the size: the real parts, then the imaginary parts."""
        if len(self.parts) != 1 or self.is_factored or self.gather:
            return concatenate([self.real(), self.scale(-1j).real()])  # Im z = Re(−i z)
        # A single sparse part is stacked directly, which takes fewer calls.
        source, entries = self.parts[0]
        size = self.size
        rows = entries.row_numbers()
        values = spread(entries.values, entries.columns.size)
        stacked = Entries(
            np.concatenate((rows, rows + size)),
            np.concatenate((entries.columns, entries.columns)),
            np.concatenate((values.real, values.imag)),
        )
        constant = join([self.constant.real, self.constant.imag], [size, size])
        return Affine((2 * size,), (Part(source, stacked),), constant)

    def merged(self) -> "Affine":
        """The same expression, with the parts that have the same source merged into one."""
        return Affine(self.shape, _merge_by_source(self.parts), self.constant)


def _unshared_bytes(parts: tuple[Part, ...]) -> int:
    """The memory of the parts' arrays, without those that many expressions usually share.

    Those are the factors of products, and the index array of a plain variable.
    """
    total = 0
    for source, (rows, columns, values) in parts:
        is_plain_variable = rows is None and is_scalar(values)
        if not is_plain_variable:
            total += sum([getattr(array, "nbytes", 0) for array in (rows, columns, values)])
        if isinstance(source, Sandwich):
            total += _unshared_bytes(source.parts)
    return total


def _is_complex(value: Flat) -> bool:
    return value.dtype.kind == "c" if isinstance(value, np.ndarray) else isinstance(value, complex)


def is_zero(constant: Flat) -> bool:
    """Whether it is the scalar zero. An array is not inspected, and never counts as zero."""
    return not getattr(constant, "ndim", 0) and bool(constant == 0)


def masked_product(weight: Flat, value: Flat) -> Flat:
    """weight · value, but zero wherever the weight is zero, even if the value is NaN or infinite.

    That is how a user marks an entry of the data as missing.
    """
    if is_zero(value) or is_zero(weight):
        return 0.0
    if is_scalar(weight):
        return weight * value
    with np.errstate(invalid="ignore"):
        return np.where(weight == 0, 0.0, weight * value)


def densified(value: Constant | Flat) -> Array:
    """The value as a NumPy array. Raises MemoryError if a sparse one would not fit."""
    if not isinstance(value, SPARSE):
        return np.asarray(value)
    require_room(value.dtype.itemsize * math.prod(value.shape), "A sparse constant, made dense,")
    return value.toarray()


def triplets(matrix: sp.sparray) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the stored entries. `tocoo` is slow on a small matrix."""
    is_by_columns = matrix.format == "csc"
    if not is_by_columns:
        matrix = matrix.tocsr()
    lengths = matrix.indptr[1:] - matrix.indptr[:-1]
    major = np.arange(lengths.size).repeat(lengths)
    minor = matrix.indices[: major.size].astype(int)
    values = matrix.data[: major.size]
    return (minor, major, values) if is_by_columns else (major, minor, values)


def constant_affine(value: Constant | Flat, shape: tuple[int, ...]) -> Affine:
    """The expression without unknowns that equals `value`, broadcast to `shape`."""
    return Affine(shape, (), flat_constant(value, shape))


def flat_constant(value: Constant | Flat, shape: tuple[int, ...]) -> Flat:
    """`value` broadcast to `shape` and flattened; or a scalar, if it stores only one number."""
    if is_scalar(value):
        return value
    value = densified(value)
    if value.size == 1 or (value.size and not any(value.strides)):
        return value.flat[0]
    if value.size != math.prod(shape):
        value = np.broadcast_to(value, shape)
    return value.ravel()


def add(summands: Sequence[Affine], shape: tuple[int, ...]) -> Affine:
    """The entrywise sum of the expressions, each broadcast to `shape`."""
    parts: list[Part] = []
    constant: Flat = 0.0
    for summand in summands:
        if summand.shape != shape:
            summand = summand.broadcast(shape)
        parts += summand.parts
        if not is_zero(summand.constant):
            constant = summand.constant if is_zero(constant) else constant + summand.constant
    if len(parts) <= MOST_PARTS:
        return Affine(shape, tuple(parts), constant)
    return Affine(shape, _merge_by_source([_without_zeros(part) for part in parts]), constant)


def _without_zeros(part: Part) -> Part:
    """Drop zero coefficients, of which each term of Σ xₖEₖ has many if the Eₖ are mostly zero.

    Coefficients on non-affine atoms stay, since an atom restricts x even with a zero weight.
    """
    source, entries = part
    if source is ATOMS or is_scalar(entries.values):
        return part
    return Part(source, entries.where(entries.values != 0))


def _merge_by_source(parts: Sequence[Part]) -> tuple[Part, ...]:
    """Add up the parts that read the same vector, which leaves one part for each."""
    require_listed(sum([entries.columns.size for _, entries in parts]))
    by_source: dict[object, list[Entries]] = {}
    for source, entries in parts:
        by_source.setdefault(source, []).append(entries)
    return tuple(Part(source, add_entries(maps)) for source, maps in by_source.items())


def concatenate(pieces: Sequence[Affine]) -> Affine:
    """One vector with the entries of all the expressions, end to end. It takes linear time."""
    if len(pieces) == 1:
        return pieces[0]._replace(shape=(pieces[0].size,))
    sizes = [piece.size for piece in pieces]
    total_size = sum(sizes)
    require_listed(total_size)
    constant = join([piece.constant for piece in pieces], sizes)

    # If each entry is a multiple of one unknown, the result needs no row numbers either.
    gathers = list(filter(None, [piece.gather for piece in pieces]))
    if pieces and len(gathers) == len(pieces):
        columns = np.concatenate([gather.columns for gather in gathers])
        values = join([gather.values for gather in gathers], sizes)
        return Affine((total_size,), (Part(None, Entries(None, columns, values)),), constant)

    parts = []
    start = 0
    for piece, size in zip(pieces, sizes, strict=True):
        for source, entries in piece.parts:
            rows = entries.row_numbers() + start
            parts.append(Part(source, Entries(rows, entries.columns, entries.values)))
        start += size
    # To merge a few long parts would only copy them.
    if len(parts) <= MOST_PARTS and all(entries.columns.size > total_size for _, entries in parts):
        return Affine((total_size,), tuple(parts), constant)
    return Affine((total_size,), _merge_by_source(parts), constant)


def join(values: Sequence[Flat], sizes: Sequence[int]) -> Any:
    """Concatenate flat arrays of these sizes, where a scalar stands for a constant array.

    The result is a scalar too if all the values are the same scalar.
    """
    if all(map(is_scalar, values)):
        first = values[0] if values else 0.0
        if all(value == first for value in values):
            return first
        return np.array(values).repeat(sizes)
    return np.concatenate([spread(value, size) for value, size in zip(values, sizes, strict=True)])
