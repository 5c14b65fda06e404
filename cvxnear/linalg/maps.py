"""The linear maps of a model, from the vector x of all real unknowns to a real vector.

Each has `apply`, `adjoint`, the `seconds` that either takes, the map of its `squared`
coefficients, and its `written` rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import joined, spans
from cvxnear.linalg.matrix import BYTES_PER_DENSE, BYTES_PER_LISTED, Matrix, is_faster_dense
from cvxnear.linalg.parts import (
    BATCH,
    Part,
    apply_parts,
    expanded,
    expanded_count,
    parts_seconds,
    renumber_parts,
    rewrite_parts,
    transpose_parts,
    unknowns_read,
    written_out,
)
from cvxnear.linalg.regression import Regression, as_regression
from cvxnear.runtime.memory import has_room, hold, require_room

# One random probe measures the sum of a map's squared coefficients to within this factor.
PROBE_ERROR = 30.0
BYTES_PER_BATCHED = 24  # number in a batch of rows that is being written: it and two copies
NARROW = 8  # a map is narrow if the model has so many unknowns for each one that it reads
WIDE = 1000  # unknowns; with fewer, finding those that a map reads takes longer than it saves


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

    @property
    def seconds(self) -> float:
        return cost.CALL + cost.PASS * self.width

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

    @property
    def written(self) -> Matrix:
        return Matrix.picking(np.arange(self.span.start, self.span.stop), self.width, self.sign)


@dataclass(frozen=True)
class Operator:
    """The real part of a sum of parts, with at least one Sandwich: explicit rows would cost n⁴.

    Where they cost less than the factors all the same, it uses them.
    """

    parts: tuple[Part, ...]
    size: int
    width: int

    @cached_property
    def nonzeros(self) -> float:
        """About, if it were written out."""
        return min(self.size * self.width, expanded_count(self.parts))

    @property
    def is_dense(self) -> bool:
        return is_faster_dense(self.size * self.width, self.nonzeros)

    @cached_property
    def is_faster_written(self) -> bool:
        is_faster = cost.dense_product(self.size * self.width) <= parts_seconds(self.parts)
        return is_faster and has_room(self.bytes_to_write)

    @property
    def seconds(self) -> float:
        return min(cost.dense_product(self.size * self.width), parts_seconds(self.parts))

    @cached_property
    def narrowed(self) -> "tuple[Operator, Array] | None":
        """The map of only the unknowns that it reads, with their numbers, if those are few.

        Among many small matrices, a row of the full width would cost more than all its products.
        """
        read = list(unknowns_read(self.parts))
        count = sum(columns.size for columns in read)
        if not count or self.width < max(NARROW * count, WIDE):
            return None
        columns = np.unique(np.concatenate(read))
        parts = renumber_parts(self.parts, columns.searchsorted)
        return Operator(parts, self.size, columns.size), columns

    @property
    def bytes_to_write(self) -> float:
        """About the most memory that `written` takes on the way."""
        if self.narrowed:
            narrow = self.narrowed[0]
            return narrow.bytes_to_write + BYTES_PER_LISTED * narrow.nonzeros
        if self.is_dense:
            entries = self.size * self.width
            batch = min(2 * entries, BATCH)  # a full inner matrix is twice its packed unknowns
            return BYTES_PER_DENSE * entries + BYTES_PER_BATCHED * batch
        return BYTES_PER_LISTED * self.nonzeros

    @cached_property
    def written(self) -> Matrix:
        require_room(self.bytes_to_write, f"Writing out {self.size} rows of a matrix product")
        matrix = self._write()
        hold(matrix.bytes)
        return matrix

    def _write(self) -> Matrix:
        if self.narrowed:
            narrow, columns = self.narrowed
            entries = narrow._write().entries()
            entries = entries._replace(columns=columns[entries.columns])
            return Matrix(entries, (self.size, self.width))
        if self.is_dense:
            return Matrix(written_out(self.parts, self.size, self.width))
        return Matrix.of(list(expanded(self.parts)), self.size, self.width)

    @cached_property
    def regression(self) -> Regression | None:
        return as_regression(self.parts)

    def apply(self, x: Array) -> Array:
        if self.is_faster_written:
            return self.written.apply(x)
        return apply_parts(self.parts, x, self.size).real

    def adjoint(self, y: Array) -> Array:
        if self.is_faster_written:
            return self.written.adjoint(y)
        return transpose_parts(self.parts, y, self.width).real

    @cached_property
    def squared(self) -> "Operator | Matrix":
        """From the factors it is an estimate, which ignores the overlap between parts.

        Long products can make that far too large or small, so one probe checks its total.
        """
        if self.is_faster_written:
            return self.written.squared
        parts = rewrite_parts(self.parts, lambda a: np.abs(a) ** 2)
        total = apply_parts(parts, np.ones(self.width), self.size).sum()
        probe = np.random.default_rng(0).standard_normal(self.width)
        measured = dense.norm(self.apply(probe)) ** 2
        if total and not measured / PROBE_ERROR <= total <= PROBE_ERROR * measured:
            parts = tuple(Part(source, own.scale(measured / total)) for source, own in parts)
        return Operator(parts, self.size, self.width)


LinearMap = Slice | Matrix | Operator


def regression_of(linear_map: LinearMap) -> Regression | None:
    """If it is one, and has fewer products to add up than its rows would have entries."""
    found = linear_map.regression if isinstance(linear_map, Operator) else None
    return found if found and found.products < linear_map.size * linear_map.width else None


def row_lengths(maps: Sequence[LinearMap]) -> Array:
    """The number of unknowns in each row. For a factored product it is a mean."""
    lengths = [np.zeros(0, int)]
    for linear_map in maps:
        if isinstance(linear_map, Matrix):
            lengths.append(linear_map.lengths)
        else:
            mean = math.ceil(linear_map.nonzeros / linear_map.size)
            lengths.append(np.full(linear_map.size, mean))
    return np.concatenate(lengths)


class Stacked:
    """Several maps, one below the other. Neighbours whose calls outweigh their work become one."""

    def __init__(self, maps: Sequence[LinearMap], width: int) -> None:
        runs: list[list[LinearMap]] = []
        for linear_map in maps:
            if runs and _is_light(linear_map) and _is_light(runs[-1][-1]):
                runs[-1].append(linear_map)
            else:
                runs.append([linear_map])
        self.maps = [run[0] if len(run) == 1 else Matrix.stacked(_written(run)) for run in runs]
        sizes = [linear_map.size for linear_map in self.maps]
        self.spans, self.size, self.width = spans(sizes), sum(sizes), width
        self.seconds = sum(linear_map.seconds for linear_map in self.maps)

    def apply(self, x: Array) -> Array:
        if len(self.maps) == 1:
            return self.maps[0].apply(x)
        return joined([linear_map.apply(x) for linear_map in self.maps])

    def adjoint(self, y: Array) -> Array:
        """It may be a view of y."""
        if len(self.maps) == 1:
            return self.maps[0].adjoint(y)
        parts = [own.adjoint(y[span]) for own, span in zip(self.maps, self.spans, strict=True)]
        return sum(parts[1:], parts[0]) if parts else np.zeros(self.width)


def _is_light(linear_map: LinearMap) -> bool:
    if isinstance(linear_map, Operator) and not linear_map.is_faster_written:
        return False
    return cost.PASS * linear_map.nonzeros < cost.SPARSE_CALL


def _written(maps: Sequence[LinearMap]) -> list[Matrix]:
    return [linear_map.written for linear_map in maps]
