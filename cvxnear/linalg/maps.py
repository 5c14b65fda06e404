"""The linear maps of a model, from the vector x of all real unknowns to a real vector.

Each map A has `size` rows and `width` columns, and offers:

    apply, adjoint   A x and Aᵀ y
    seconds          the estimated time of either
    squared          the map whose coefficients are the squares of A's
    written          A as an explicit `Matrix`
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import joined, spans
from cvxnear.linalg.expansion import BATCH_SIZE, expanded, expanded_count, written_out
from cvxnear.linalg.matrix import BYTES_PER_DENSE, BYTES_PER_LISTED, Matrix, is_faster_dense
from cvxnear.linalg.parts import (
    Part,
    apply_parts,
    parts_seconds,
    renumber_parts,
    rewrite_parts,
    transpose_parts,
    unknowns_read,
)
from cvxnear.linalg.regression import Regression, as_regression
from cvxnear.runtime.memory import has_room, hold, require_room

# ‖A p‖², for one random vector p, is within this factor of the sum of A's squared coefficients.
PROBE_ERROR = 30.0
# For each number in a batch of rows that is being written: the number and two copies.
BYTES_PER_BATCHED = 24
# A map is written on only the unknowns that it reads if the model has this many times more.
NARROW = 8
# With fewer unknowns than this, to find those that a map reads takes longer than it saves.
WIDE = 1000


@dataclass(frozen=True)
class Slice:
    """The map x ↦ sign · x[span], which reads one variable. The sign is 1 or −1."""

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
        """The estimated time of a product with the map or its transpose."""
        return cost.CALL + cost.PASS * self.width

    def apply(self, x: Array) -> Array:
        """sign · x[span], which may be a view of x."""
        return x[self.span] if self.sign > 0 else -x[self.span]

    def adjoint(self, y: Array) -> Array:
        """The vector with sign · y at `span` and zeros elsewhere. It may be y itself."""
        if self.size == self.width:
            return y if self.sign > 0 else -y
        result = np.zeros(self.width)
        result[self.span] = self.sign * y
        return result

    @property
    def squared(self) -> "Slice":
        """The map with every coefficient squared."""
        return Slice(self.span, 1.0, self.width)

    @property
    def written(self) -> Matrix:
        """The map as an explicit matrix."""
        return Matrix.picking(np.arange(self.span.start, self.span.stop), self.width, self.sign)


class RestrictedOperator(NamedTuple):
    """A map that reads few unknowns, as `operator` applied to x[unknowns]."""

    operator: "Operator"
    unknowns: Array


@dataclass(frozen=True)
class Operator:
    """A linear map with factored products L M R in it: the real part of the sum of `parts`.

    For matrices of order n, explicit rows would take n⁴ numbers. It uses them all the same where
    they are faster than the factors.
    """

    parts: tuple[Part, ...]
    size: int
    width: int

    @cached_property
    def nonzeros(self) -> float:
        """An estimate of the number of nonzeros in the explicit matrix."""
        return min(self.size * self.width, expanded_count(self.parts))

    @property
    def is_dense(self) -> bool:
        """Whether the explicit matrix would multiply faster in dense than in sparse storage."""
        return is_faster_dense(self.size * self.width, self.nonzeros)

    @cached_property
    def is_faster_written(self) -> bool:
        """Whether a dense matrix multiplies faster than the factors, and fits in memory."""
        is_faster = cost.dense_product(self.size * self.width) <= parts_seconds(self.parts)
        return is_faster and has_room(self.bytes_to_write)

    @property
    def seconds(self) -> float:
        """The estimated time of a product, by a dense matrix or the factors, whichever is less."""
        return min(cost.dense_product(self.size * self.width), parts_seconds(self.parts))

    @cached_property
    def narrowed(self) -> RestrictedOperator | None:
        """The map restricted to the unknowns that it reads, if those are few; otherwise None.

        Among many small matrices, a row of the full width would cost more than all its products.
        """
        index_arrays = list(unknowns_read(self.parts))
        count = sum(indices.size for indices in index_arrays)
        if not count or self.width < max(NARROW * count, WIDE):
            return None
        unknowns = np.unique(np.concatenate(index_arrays))
        parts = renumber_parts(self.parts, unknowns.searchsorted)
        return RestrictedOperator(Operator(parts, self.size, unknowns.size), unknowns)

    @property
    def bytes_to_write(self) -> float:
        """An estimate of the peak memory while the explicit matrix is built."""
        if self.narrowed:
            restricted = self.narrowed.operator
            return restricted.bytes_to_write + BYTES_PER_LISTED * restricted.nonzeros
        if self.is_dense:
            entries = self.size * self.width
            batch = min(2 * entries, BATCH_SIZE)  # a symmetric M has two entries for each unknown
            return BYTES_PER_DENSE * entries + BYTES_PER_BATCHED * batch
        return BYTES_PER_LISTED * self.nonzeros

    @cached_property
    def written(self) -> Matrix:
        """The map as an explicit matrix, which counts against the memory limit."""
        require_room(self.bytes_to_write, f"Writing out {self.size} rows of a matrix product")
        matrix = self._multiply_out()
        hold(matrix.bytes)
        return matrix

    def _multiply_out(self) -> Matrix:
        """Build the explicit matrix, dense or sparse, on the unknowns read if those are few."""
        if self.narrowed:
            restricted, unknowns = self.narrowed
            entries = restricted._multiply_out().entries()
            entries = entries._replace(columns=unknowns[entries.columns])
            return Matrix(entries, (self.size, self.width))
        if self.is_dense:
            return Matrix(written_out(self.parts, self.size, self.width))
        return Matrix.of(list(expanded(self.parts)), self.size, self.width)

    @cached_property
    def regression(self) -> Regression | None:
        """The map in the form M(x) R, whose AᵀA is cheap, if it has that form."""
        return as_regression(self.parts)

    def apply(self, x: Array) -> Array:
        """A x, by the explicit matrix or by the factors, whichever is faster."""
        if self.is_faster_written:
            return self.written.apply(x)
        return apply_parts(self.parts, x, self.size).real

    def adjoint(self, y: Array) -> Array:
        """Aᵀ y, by the explicit matrix or by the factors, whichever is faster."""
        if self.is_faster_written:
            return self.written.adjoint(y)
        return transpose_parts(self.parts, y, self.width).real

    @cached_property
    def squared(self) -> "Operator | Matrix":
        """The map with every coefficient squared, or an estimate of it if the map is factored.

        The estimate squares each factor, and so ignores cross terms. After long products its total
        can be far off. Since E‖A p‖² = Σ Aᵢⱼ² for a normal vector p, one such p checks the total,
        and rescales the estimate if it is wrong.
        """
        if self.is_faster_written:
            return self.written.squared
        parts = rewrite_parts(self.parts, lambda values: np.abs(values) ** 2)
        total = apply_parts(parts, np.ones(self.width), self.size).sum()
        probe = np.random.default_rng(0).standard_normal(self.width)
        measured = dense.norm(self.apply(probe)) ** 2
        if total and not measured / PROBE_ERROR <= total <= PROBE_ERROR * measured:
            correction = measured / total
            parts = tuple(Part(source, entries.scale(correction)) for source, entries in parts)
        return Operator(parts, self.size, self.width)


LinearMap = Slice | Matrix | Operator


def regression_of(linear_map: LinearMap) -> Regression | None:
    """The map in the form M(x) R, if it has it and AᵀA then has fewer terms than A has entries."""
    regression = linear_map.regression if isinstance(linear_map, Operator) else None
    if regression and regression.products < linear_map.size * linear_map.width:
        return regression
    return None


def row_lengths(maps: Sequence[LinearMap]) -> Array:
    """The number of nonzeros in each row of the stacked maps. A factored map gives its mean."""
    lengths = [np.zeros(0, int)]
    for linear_map in maps:
        if isinstance(linear_map, Matrix):
            lengths.append(linear_map.lengths)
        else:
            mean = math.ceil(linear_map.nonzeros / linear_map.size)
            lengths.append(np.full(linear_map.size, mean))
    return np.concatenate(lengths)


class Stacked:
    """Several maps, one below the other. Small neighbours merge into one matrix, to save calls."""

    def __init__(self, maps: Sequence[LinearMap], width: int) -> None:
        groups: list[list[LinearMap]] = []
        for linear_map in maps:
            if groups and _is_small(linear_map) and _is_small(groups[-1][-1]):
                groups[-1].append(linear_map)
            else:
                groups.append([linear_map])
        self.maps = [_merged(group) for group in groups]
        sizes = [linear_map.size for linear_map in self.maps]
        self.spans = spans(sizes)
        self.size = sum(sizes)
        self.width = width
        self.seconds = sum(linear_map.seconds for linear_map in self.maps)

    def apply(self, x: Array) -> Array:
        """The products of all the maps with x, concatenated. It may be a view of x."""
        if len(self.maps) == 1:
            return self.maps[0].apply(x)
        return joined([linear_map.apply(x) for linear_map in self.maps])

    def adjoint(self, y: Array) -> Array:
        """Σ Aₖᵀ yₖ, where yₖ is the part of y in the rows of map Aₖ. It may be a view of y."""
        if len(self.maps) == 1:
            return self.maps[0].adjoint(y)
        total = np.zeros(self.width)
        for linear_map, span in zip(self.maps, self.spans, strict=True):
            total += linear_map.adjoint(y[span])
        return total


def _is_small(linear_map: LinearMap) -> bool:
    """Whether the arithmetic of a product with the map costs less than the call for it."""
    if isinstance(linear_map, Operator) and not linear_map.is_faster_written:
        return False
    return cost.PASS * linear_map.nonzeros < cost.SPARSE_CALL


def _merged(maps: Sequence[LinearMap]) -> LinearMap:
    """One explicit matrix with the rows of all the maps. A single map is returned as it is."""
    if len(maps) == 1:
        return maps[0]
    return Matrix.stacked([linear_map.written for linear_map in maps])
