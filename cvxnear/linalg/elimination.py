"""Solve (diag(d) + Rᵀ diag(w) R) x = b, for sparse rows R whose pattern stays the same.

In a matrix model most unknowns are *leaves*: no two of them share a row, like the entries off the
diagonal in a fit to distances. They are eliminated all at once, which leaves a system of the same
form. SuperLU takes longer even to order them, and quadratic time if they share a neighbour.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import FEW_PAIRS, accumulate, upper_pairs

LEAST_LEAVES = 0.4  # the share of the unknowns that repays a round of elimination
# The calls of NumPy in a round, and its gathers for each entry of R: to factorise, and to solve.
FACTORISING_CALLS, FACTORISING_GATHERS, SOLVING_CALLS, SOLVING_GATHERS = 25, 8, 10, 2
# The sparse matrices that it takes to form the whole system, to factorise it, and to order it.
FORMING_BUILDS, FACTORISING_BUILDS, ORDERING_BUILDS = 4, 6, 8
SINGULAR = "the normal equations are singular"


class Factor:
    """For R with entries at these rows, which are sorted, and columns."""

    factorisation = solve = 0.0  # the estimated seconds of each

    def factorise(self, diagonal: Array, values: Array, weights: Array) -> None:
        """`values` are the entries of R. A weight may be negative, if the sum is definite."""
        raise NotImplementedError

    def __call__(self, b: Array) -> Array:
        raise NotImplementedError


def plan_factor(rows: Array, columns: Array, size: int) -> Factor:
    neighbours = np.bincount(rows)[rows] - 1
    if cost.cholesky(size) > FACTORISING_CALLS * cost.CALL or not neighbours.any():
        is_leaf = _leaves(rows, columns, accumulate(columns, neighbours, size))
        if np.count_nonzero(is_leaf) >= LEAST_LEAVES * size:
            return Round(rows, columns, is_leaf)
    return Whole(rows, columns, size)


def _leaves(rows: Array, columns: Array, degrees: Array) -> Array:
    """The unknowns that have the lowest degree in each of their rows."""
    ranks = (degrees.astype(int) * degrees.size + np.arange(degrees.size))[columns]
    lowest = np.full(rows.max(initial=0) + 1, np.iinfo(int).max)
    is_leaf = np.ones(degrees.size, bool)
    np.minimum.at(lowest, rows, ranks)
    is_leaf[columns[ranks > lowest[rows]]] = False
    return is_leaf


class Round(Factor):
    """With R = [A B] for the leaves and the rest, and C = Aᵀ W B, the leaves' block D is diagonal.

    What remains is diag(d) + Bᵀ W B − Cᵀ D⁻¹ C: the rows of C join those of B.
    """

    def __init__(self, rows: Array, columns: Array, is_leaf: Array) -> None:
        self.leaves, self.others = np.flatnonzero(is_leaf), np.flatnonzero(~is_leaf)
        numbers = np.where(is_leaf, is_leaf.cumsum(), (~is_leaf).cumsum())[columns] - 1
        self.a, self.b = np.flatnonzero(is_leaf[columns]), np.flatnonzero(~is_leaf[columns])
        self.rows, self.leaf_of, count = rows, numbers[self.a], rows.max(initial=0) + 1
        leaf_entry = np.full(count, -1)
        leaf_entry[rows[self.a]] = self.a
        # Each pair of a leaf's entry and another in its row adds to one entry of C.
        self.second = self.b[leaf_entry[rows[self.b]] >= 0]
        self.first, width = leaf_entry[rows[self.second]], max(self.others.size, 1)
        places = numbers[self.first] * width + numbers[self.second]
        places, self.slots = np.unique(places, return_inverse=True)
        self.count, (self.c_rows, self.c_columns) = count, np.divmod(places, width)
        self.factorisation = FACTORISING_CALLS * cost.CALL
        self.factorisation += FACTORISING_GATHERS * cost.GATHER * columns.size
        self.solve = SOLVING_CALLS * cost.CALL
        self.solve += SOLVING_GATHERS * cost.GATHER * (is_leaf.size + places.size)
        self.rest: Factor | None = None
        if self.others.size:
            left = np.append(rows[self.b], count + self.c_rows)
            self.rest = plan_factor(left, np.append(numbers[self.b], self.c_columns), width)
            self.factorisation += self.rest.factorisation
            self.solve += self.rest.solve

    def factorise(self, diagonal: Array, values: Array, weights: Array) -> None:
        weighted = weights[self.rows] * values
        own = accumulate(self.leaf_of, (weighted * values)[self.a], self.leaves.size)
        self.inverse = 1 / (diagonal[self.leaves] + own)
        if self.rest:
            c = accumulate(self.slots, weighted[self.first] * values[self.second], self.c_rows.size)
            self.gains = c * self.inverse[self.c_rows]
            joined = np.append(weights[: self.count], -self.inverse)
            self.rest.factorise(diagonal[self.others], np.append(values[self.b], c), joined)

    def __call__(self, b: Array) -> Array:
        if not self.rest:
            return b * self.inverse
        own, x = b[self.leaves], np.empty(b.size)
        passed = accumulate(self.c_columns, self.gains * own[self.c_rows], self.others.size)
        x[self.others] = rest = self.rest(b[self.others] - passed)
        back = accumulate(self.c_rows, self.gains * rest[self.c_columns], own.size)
        x[self.leaves] = own * self.inverse - back
        return x


class Whole(Factor):
    """A dense Cholesky factor, or SuperLU's if the fronts of a simple ordering promise less."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        lengths = np.bincount(rows)
        self.rows, self.columns, self.starts = rows, columns, np.append(0, lengths.cumsum())
        self.size, self.is_dense = size, True
        self.factorisation, self.solve = cost.cholesky(size), cost.dense_product(size**2)
        if self.factorisation > (FACTORISING_BUILDS + ORDERING_BUILDS) * cost.SPARSE_BUILD:
            pattern = self._matrix(np.ones(rows.size))
            fronts = _fronts((pattern.T @ pattern + sp.eye_array(size)).tocsr())
            solve = 2 * cost.SPARSE_CALL + 2 * cost.GATHER * (fronts.sum() + size)
            seconds = FACTORISING_BUILDS * (cost.SPARSE_BUILD + solve)
            seconds += cost.SPARSE_FLOP * np.sum(fronts**2.0)
            if seconds < self.factorisation:
                self.factorisation, self.solve, self.is_dense = seconds, solve, False
        products = np.sum(lengths**2.0)
        self.is_listed = self.is_dense and products <= FEW_PAIRS
        self.factorisation += 0.0 if self.is_listed else FORMING_BUILDS * cost.SPARSE_BUILD
        self.factorisation += cost.GATHER * products

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """Of entries in one row, with their places in a matrix that is stored by columns."""
        first, second = upper_pairs(self.rows, self.columns)
        return first, second, self.columns[first] + self.size * self.columns[second]

    def _matrix(self, values: Array) -> sp.csr_array:
        shape = self.starts.size - 1, self.size
        return sp.csr_array((values, self.columns, self.starts), shape=shape)

    def factorise(self, diagonal: Array, values: Array, weights: Array) -> None:
        weighted = weights[self.rows] * values
        if self.is_listed:
            first, second, places = self._pairs
            flat = accumulate(places, values[first] * weighted[second], self.size**2)
            return self._factorise_dense(flat.reshape(self.size, self.size).T, diagonal)
        product = self._matrix(values).T @ self._matrix(weighted)
        if self.is_dense:
            return self._factorise_dense(product.toarray(order="F"), diagonal)
        try:
            self.lu = splu(
                (product + sp.diags_array(diagonal)).tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(SINGULAR) from error

    def _factorise_dense(self, upper: Array, diagonal: Array) -> None:
        np.fill_diagonal(upper, upper.diagonal() + diagonal)
        self.factor = definite_factor(upper)

    def __call__(self, b: Array) -> Array:
        return dense.cholesky_solve(self.factor, b) if self.is_dense else self.lu.solve(b)


def _fronts(pattern: sp.csr_array) -> Array:
    """For each pivot in the reverse Cuthill-McKee order, the later rows that it may update."""
    size = pattern.shape[0]
    places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    firsts = np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
    return np.bincount(firsts, minlength=size).cumsum() - np.arange(1, size + 1)


def definite_factor(matrix: Array) -> Array:
    factor = dense.cholesky(matrix) if matrix.size else matrix
    if factor is None:
        raise np.linalg.LinAlgError(SINGULAR)
    return factor
