"""Symmetric matrices on a sparse pattern: products, and Cholesky factors on a chordal extension.

In an order of elimination, each run of WIDTH columns is a supernode. With the later rows that its
columns of the factor reach, it is a clique of the extension. A product, a factorisation or a solve
is then a few calls of BLAS for each supernode: for a given bandwidth, the cost is linear in n.

A matrix is a diagonal and a vector of `entries`, one for each edge of the pattern.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from cvxnear.linalg.dense import CHOLESKY_ERROR, Array
from cvxnear.linalg.orderings import QUICK_ORDERS, elimination_orders

WIDTH = 48  # columns in a supernode: narrower ones spend their time in Python, wider ones on zeros
# No further order is tried once the factor holds at most this many times the least possible.
LITTLE_FILL = 1.5
# If the square of a clique's order is above this share of the limit in each quick order, the graph
# has no small separators. Minimum degree would take minutes on it, and save less than half,
TANGLED = 0.25
QUICK_DEGREES = 10_000  # unless it has at most this many vertices: then that takes under a second.
Rows = slice | Array  # a slice where they are consecutive, as in a band


class Extension(NamedTuple):
    """A chordal extension of a pattern: an order of elimination, and what a factor then costs."""

    order: Array
    size: int  # the numbers in a Cholesky factor
    largest: int  # the order of the largest clique

    @classmethod
    def smallest(cls, n: int, rows: Array, columns: Array, most: float = math.inf) -> "Extension":
        """The extension with the least fill, among the orders that are worth trying.

        If none has a size within `most`, it is the last one.
        """
        tried: list[Extension] = []
        for order in elimination_orders(n, rows, columns):
            extension = cls._measured(order, rows, columns, min([most, *(e.size for e in tried)]))
            if extension.size <= min(most, LITTLE_FILL * (rows.size + WIDTH * n)):
                return extension
            tried.append(extension)
            is_tangled = min(other.largest for other in tried) ** 2 > TANGLED * most
            if len(tried) == QUICK_ORDERS and n > QUICK_DEGREES and is_tangled:
                break
        best = min(tried, key=lambda extension: extension.size)
        return best if best.size <= most else cls._measured(order, rows, columns, math.inf)

    @classmethod
    def _measured(cls, order: Array, rows: Array, columns: Array, most: float) -> "Extension":
        """The extension in this order. The count stops as soon as it is sure to exceed `most`."""
        size = largest = 0
        rows, columns = _in_lower_triangle(order, rows, columns)
        reached = (rows[edges] for edges in _by_supernode(order.size, columns))
        for members in _cliques(order.size, reached):
            width = min(WIDTH, members.size)
            size += width * members.size
            largest = max(largest, members.size)
            still_to_come = (members.size - width) ** 2 // 2  # the rows below are a clique too
            if size + still_to_come > most:
                return cls(order, size + still_to_come, largest)
        return cls(order, size, largest)

    @property
    def rounding(self) -> float:
        """The share of the diagonal that a factorisation may lose."""
        return self.largest * CHOLESKY_ERROR


class Panel(NamedTuple):
    """A supernode's columns of a matrix, on its own rows and the later ones that have an edge."""

    columns: slice
    rows: Rows
    storage: slice  # among the numbers of all panels
    members: Array  # of its clique
    in_clique: Rows  # where `rows` are among the members

    def view(self, numbers: Array) -> Array:
        return numbers[self.storage].reshape(-1, self.columns.stop - self.columns.start)


class SupernodalFactor(NamedTuple):
    """L, as each supernode's columns, the rows below, its triangle, and its block on those rows."""

    supernodes: list[tuple[slice, Rows, Array, Array]]

    def with_inverses(self) -> "SupernodalFactor":
        """With each triangle inverted, as `solve` needs: products are faster than substitutions."""
        return SupernodalFactor(
            [
                (columns, below, lapack.dtrtri(triangle, lower=True)[0], block)
                for columns, below, triangle, block in self.supernodes
            ]
        )

    def solve(self, right: Array) -> Array:
        """(L Lᵀ)⁻¹ right, as a new array, for a factor `with_inverses`."""
        solution = right.copy()
        for columns, below, inverse, block in self.supernodes:
            solution[columns] = solved = inverse @ solution[columns]
            solution[below] -= block @ solved
        for columns, below, inverse, block in reversed(self.supernodes):
            solution[columns] = inverse.T @ (solution[columns] - block.T @ solution[below])
        return solution


class Supernodes:
    """The operations on one pattern. The rows of their arrays are in the order of elimination."""

    def __init__(self, extension: Extension, rows: Array, columns: Array) -> None:
        self.extension = extension
        self.n = n = extension.order.size
        self.rows, self.columns = _in_lower_triangle(extension.order, rows, columns)
        self.panels: list[Panel] = []
        self.places = np.empty(rows.size, np.intp)  # of the edges, among the numbers of all panels
        groups = _by_supernode(n, self.columns)
        cliques = _cliques(n, (self.rows[edges] for edges in groups))
        used = 0
        for edges, members in zip(groups, cliques, strict=True):
            own = members[:WIDTH]
            reached = np.union1d(own, self.rows[edges])
            local_rows = reached.searchsorted(self.rows[edges])
            self.places[edges] = used + own.size * local_rows + self.columns[edges] - own[0]
            storage = slice(used, used + reached.size * own.size)
            used = storage.stop
            in_clique = _compact(members.searchsorted(reached))
            span = slice(int(own[0]), int(own[-1]) + 1)
            self.panels.append(Panel(span, _compact(reached), storage, members, in_clique))
        self._triangle = np.zeros(used)  # it stays zero off the edges
        self._scratch = np.empty(used)

    def row_sums(self, entries: Array, factors: Array | None = None) -> Array:
        """A·factors, for the matrix A with these entries and a zero diagonal. By default, A·1."""
        sums = np.zeros(self.n)
        for here, there in ((self.rows, self.columns), (self.columns, self.rows)):
            terms = entries if factors is None else entries * factors[there]
            sums += np.bincount(here, terms, self.n)
        return sums

    def on_edges(self, vector: Array) -> Array:
        """The entries of v vᵀ."""
        return vector[self.rows] * vector[self.columns]

    def sampled(self, left: Array, right: Array) -> Array:
        """The entries of left·rightᵀ, from its lower triangle."""
        for panel in self.panels:
            np.matmul(left[panel.rows], right[panel.columns].T, out=panel.view(self._scratch))
        return self._scratch.take(self.places)

    def times(self, entries: Array, right: Array) -> Array:
        """A·right, for the matrix A with these entries and a unit diagonal."""
        self._triangle[self.places] = entries
        product = right.copy()
        for panel in self.panels:
            block = panel.view(self._triangle)
            product[panel.rows] += block @ right[panel.columns]
            product[panel.columns] += block.T @ right[panel.rows]
        return product

    def cholesky(self, entries: Array, diagonal: Array | float) -> SupernodalFactor | None:
        """The factor by the multifrontal method, or None unless the matrix is positive definite."""
        self._triangle[self.places] = entries
        diagonal = np.broadcast_to(diagonal, self.n)
        updates: dict[int, list[tuple[Array, Array]]] = defaultdict(list)
        supernodes = []
        for k, panel in enumerate(self.panels):
            front = _assembled(panel.members, updates.pop(k, []))
            below = panel.members[WIDTH:]
            width = panel.members.size - below.size
            front[panel.in_clique, :width] += panel.view(self._triangle)
            pivots = front[:width, :width] + np.diag(diagonal[panel.columns])
            triangle, failure = lapack.dpotrf(pivots, lower=True)
            if failure or not triangle[-1, -1] > 0:  # LAPACK may let a NaN through
                return None
            block = front[width:, :width]
            if below.size:
                block = blas.dtrsm(1.0, triangle, block.T, lower=True).T
                front[width:, width:] -= block @ block.T
                updates[below[0] // WIDTH].append((below, front[width:, width:]))
            supernodes.append((panel.columns, _compact(below), triangle, block))
        return SupernodalFactor(supernodes)


def _assembled(members: Array, updates: list[tuple[Array, Array]]) -> Array:
    """The sum, on a clique, of the Schur complements that its children leave on their rows."""
    if len(updates) == 1 and updates[0][0].size == members.size:
        return updates[0][1]
    front = np.zeros((members.size, members.size))
    for rows, update in updates:
        at = _compact(members.searchsorted(rows))
        front[(at, at) if isinstance(at, slice) else np.ix_(at, at)] += update
    return front


def _in_lower_triangle(order: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The row and the column of each edge, below the diagonal of the reordered matrix."""
    places = np.argsort(order)
    ends = places[rows], places[columns]
    return np.maximum(*ends), np.minimum(*ends)


def _by_supernode(n: int, columns: Array) -> list[Array]:
    """For each supernode, the positions of the edges in its columns."""
    owners = columns // WIDTH
    counts = np.bincount(owners, minlength=math.ceil(n / WIDTH))
    return np.split(np.argsort(owners, kind="stable"), counts.cumsum()[:-1])


def _cliques(n: int, reached: Iterator[Array]) -> Iterator[Array]:
    """The members of each supernode's clique, from the rows that its edges reach.

    A clique has those, its own columns, and the rows that its children have below their columns.
    """
    inherited: dict[int, list[Array]] = defaultdict(list)
    for k, rows in enumerate(reached):
        own = np.arange(WIDTH * k, min(WIDTH * (k + 1), n))
        listed = np.sort(np.concatenate([own, rows, *inherited.pop(k, [])]), kind="stable")
        members = listed[np.append(True, listed[1:] != listed[:-1])]
        if members.size > WIDTH:
            inherited[members[WIDTH] // WIDTH].append(members[WIDTH:])
        yield members


def _compact(index: Array) -> Rows:
    """Increasing positions, as a slice if they are consecutive."""
    is_run = index.size and index[-1] - index[0] + 1 == index.size
    return slice(int(index[0]), int(index[-1]) + 1) if is_run else index
