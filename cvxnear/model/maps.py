"""The linear maps of a model, from the vector x of all real unknowns to a real vector."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.kernels import Array, dense
from cvxnear.kernels.entries import Entries

# One random probe measures the sum of a map's squared coefficients to within this factor.
PROBE_ERROR = 30.0
# A map with at most this many entries is cheap to hold as a dense matrix.
SMALL = 20_000
# Rows with this share of nonzeros are faster as dense ones.
DENSE_SHARE = 0.25


@dataclass(frozen=True)
class Slice:
    """sign · x[span]: a whole variable."""

    span: slice
    sign: float
    width: int

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @property
    def nonzeros(self) -> int:
        return self.size

    def apply(self, x: Array) -> Array:
        return x[self.span] if self.sign > 0 else -x[self.span]

    def adjoint(self, y: Array) -> Array:
        if self.size == self.width:
            return y if self.sign > 0 else -y
        result = np.zeros(self.width)
        result[self.span] = self.sign * y
        return result

    @property
    def squared(self) -> "Slice":
        return Slice(self.span, 1.0, self.width)

    def sparse(self) -> sp.csr_array:
        columns = np.arange(self.span.start, self.span.stop)
        return Entries(None, columns, self.sign).sparse(self.size, self.width)


@dataclass(frozen=True)
class Matrix:
    """Explicit rows."""

    rows: sp.csr_array

    @property
    def size(self) -> int:
        return self.rows.shape[0]

    @property
    def nonzeros(self) -> int:
        return self.rows.nnz

    @cached_property
    def filled(self) -> Array | None:
        """The dense form, where that is faster."""
        entries = self.size * self.rows.shape[1]
        return self.rows.toarray() if entries <= max(self.rows.nnz / DENSE_SHARE, SMALL) else None

    @cached_property
    def transposed(self) -> sp.csc_array:
        return self.rows.T

    def apply(self, x: Array) -> Array:
        return self.rows @ x if self.filled is None else dense.times(self.filled, x)

    def adjoint(self, y: Array) -> Array:
        return self.transposed @ y if self.filled is None else dense.times(self.filled.T, y)

    @cached_property
    def squared(self) -> "Matrix":
        rows = self.rows
        return Matrix(sp.csr_array((rows.data**2, rows.indices, rows.indptr), shape=rows.shape))

    def sparse(self) -> sp.csr_array:
        return self.rows

    def gram(self, weights: Array) -> Array:
        """A diag(weights) Aᵀ, dense."""
        if self.filled is not None:
            upper = dense.gram((self.filled * np.sqrt(weights)).astype(float, order="F"))
            return upper + np.triu(upper, 1).T
        full = np.diff(self.rows.indptr) > DENSE_SHARE * self.rows.shape[1]
        result = np.zeros((self.size, self.size))
        result[~full] = (self.rows[~full].multiply(weights) @ self.transposed).toarray()
        if full.any():
            result[full] = result[:, full].T
            result[np.ix_(full, full)] = Matrix(self.rows[full]).gram(weights)
        return result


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

    @property
    def output_shape(self) -> tuple[int, int]:
        rows = self.shape[0] if self.left is None else self.left.shape[0]
        return rows, self.shape[1] if self.right is None else self.right.shape[1]

    @property
    def size(self) -> int:
        return self.output_shape[0] * self.output_shape[1]

    def apply(self, x: Array) -> Array:
        inner = apply_parts(self.parts, x, self.shape[0] * self.shape[1])
        return _between(self.left, inner.reshape(self.shape), self.right)

    def transpose_apply(self, y: Array, width: int) -> Array:
        left, right = (None if side is None else side.T for side in (self.left, self.right))
        inner = _between(left, y.reshape(self.output_shape), right)
        return transpose_parts(self.parts, inner, width)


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


def rewrite_parts(
    parts: tuple[Part, ...], number: Callable[[Array], Array], columns: Array | None = None
) -> tuple[Part, ...]:
    """Pass every coefficient through `number`, and renumber the unknowns by `columns`."""
    result = []
    for source, (rows, read, values) in parts:
        if isinstance(source, Sandwich):
            left, right = (None if s is None else number(s) for s in (source.left, source.right))
            inner = rewrite_parts(source.parts, number, columns)
            source = Sandwich(left, inner, source.shape, right)
        elif columns is not None:
            read = columns[read]
        result.append(Part(source, Entries(rows, read, number(values))))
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


@dataclass(frozen=True)
class Operator:
    """The real part of a sum of parts, with at least one Sandwich: explicit rows would cost n⁴."""

    parts: tuple[Part, ...]
    size: int
    width: int

    @property
    def nonzeros(self) -> int:
        """At most, if it were written out."""
        return self.size * self.width

    def apply(self, x: Array) -> Array:
        return apply_parts(self.parts, x, self.size).real

    def adjoint(self, y: Array) -> Array:
        return transpose_parts(self.parts, y, self.width).real

    @cached_property
    def squared(self) -> "Operator":
        """An estimate of the entrywise square, which ignores the overlap between parts.

        Long products can make it far too large or small, so one probe checks its total.
        """
        parts = rewrite_parts(self.parts, lambda a: np.abs(a) ** 2)
        total = apply_parts(parts, np.ones(self.width), self.size).sum()
        probe = np.random.default_rng(0).standard_normal(self.width)
        measured = dense.norm(self.apply(probe)) ** 2
        if total and not measured / PROBE_ERROR <= total <= PROBE_ERROR * measured:
            parts = tuple(Part(source, own.scale(measured / total)) for source, own in parts)
        return Operator(parts, self.size, self.width)

    def entries(self) -> Entries:
        """Explicit rows, one adjoint each."""
        rows = [self.adjoint(np.eye(1, self.size, k)[0]) for k in range(self.size)]
        columns = [np.flatnonzero(row) for row in rows]
        values = np.concatenate([row[c] for row, c in zip(rows, columns, strict=True)])
        numbers = np.repeat(np.arange(self.size), [c.size for c in columns])
        return Entries(numbers, np.concatenate(columns), values)

    def sparse(self) -> sp.csr_array:
        return self.entries().sparse(self.size, self.width)


LinearMap = Slice | Matrix | Operator
