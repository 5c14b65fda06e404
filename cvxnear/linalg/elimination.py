"""Solve (diag(d) + Rᵀ diag(w) R) x = b, for sparse rows R whose pattern stays the same.

In a matrix model most unknowns are *leaves*: no two of them share a row, like the entries off the
diagonal in a fit to distances. They are eliminated all at once, which leaves a system of the same
form. SuperLU takes longer even to order them, and quadratic time if they share a neighbour.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import FEW_PAIRS, accumulate, upper_pairs
from cvxnear.runtime.memory import has_room

LEAST_LEAVES = 0.4  # the share of the unknowns that repays a round of elimination
SINGULAR = "the normal equations are singular"


class SparseFactor:
    """A factorisation of diag(d) + Rᵀ diag(w) R, planned from the pattern of R alone."""

    factor_seconds = 0.0  # estimated
    solve_seconds = 0.0  # estimated

    def factorise(self, diagonal: Array, values: Array, weights: Array) -> None:
        """`values` are the entries of R. A weight may be negative, if the sum is definite."""
        raise NotImplementedError

    def __call__(self, b: Array) -> Array:
        """The solution x for the right-hand side b."""
        raise NotImplementedError


def plan_factor(rows: Array, columns: Array, size: int) -> SparseFactor:
    """Plan the factor for R with entries at these rows, which are sorted, and columns.

    The leaves among its `size` unknowns are eliminated first, if there are enough to repay it.
    """
    neighbours = np.bincount(rows)[rows] - 1  # of each entry, within its row
    is_large = cost.cholesky(size) > LeafElimination.FACTORISING_CALLS * cost.CALL
    if is_large or not neighbours.any():
        is_leaf = _leaves(rows, columns, accumulate(columns, neighbours, size))
        if np.count_nonzero(is_leaf) >= LEAST_LEAVES * size:
            return LeafElimination(rows, columns, is_leaf)
    return DirectFactor(rows, columns, size)


def _leaves(rows: Array, columns: Array, degrees: Array) -> Array:
    """A mask of the unknowns that have the lowest degree in each of their rows.

    Ties go to the first unknown, so that no two of those share a row.
    """
    ranks = (degrees.astype(int) * degrees.size + np.arange(degrees.size))[columns]
    lowest_in_row = np.full(rows.max(initial=0) + 1, np.iinfo(int).max)
    np.minimum.at(lowest_in_row, rows, ranks)
    is_leaf = np.ones(degrees.size, bool)
    is_leaf[columns[ranks > lowest_in_row[rows]]] = False
    return is_leaf


class LeafElimination(SparseFactor):
    """One round of block elimination, of unknowns that share no row.

    With R = [A B] for the leaves and the others, the leaves' block D is diagonal. For C = Aᵀ W B,
    the Schur complement is diag(d) + Bᵀ W B − Cᵀ D⁻¹ C. That has the same form, with the rows of C
    below those of B, and is factorised by `rest`.
    """

    FACTORISING_CALLS = 25  # of NumPy
    FACTORISING_GATHERS = 8  # for each entry of R
    SOLVING_CALLS = 10  # of NumPy
    SOLVING_GATHERS = 2  # for each unknown and each entry of C

    def __init__(self, rows: Array, columns: Array, is_leaf: Array) -> None:
        self.rows = rows
        self.row_count = rows.max(initial=0) + 1
        self.leaves = np.flatnonzero(is_leaf)
        self.others = np.flatnonzero(~is_leaf)
        # Which entries of R belong to A and to B, and the column of each within its own matrix.
        self.in_a = np.flatnonzero(is_leaf[columns])
        self.in_b = np.flatnonzero(~is_leaf[columns])
        local_columns = np.where(is_leaf, is_leaf.cumsum(), (~is_leaf).cumsum())[columns] - 1
        self.a_columns = local_columns[self.in_a]
        self._plan_coupling(local_columns)

        self.factor_seconds = self.FACTORISING_CALLS * cost.CALL
        self.factor_seconds += self.FACTORISING_GATHERS * cost.GATHER * columns.size
        self.solve_seconds = self.SOLVING_CALLS * cost.CALL
        self.solve_seconds += self.SOLVING_GATHERS * cost.GATHER * (is_leaf.size + self.c_rows.size)
        self.rest: SparseFactor | None = None
        if self.others.size:
            rest_rows = np.append(rows[self.in_b], self.row_count + self.c_rows)
            rest_columns = np.append(local_columns[self.in_b], self.c_columns)
            self.rest = plan_factor(rest_rows, rest_columns, self.others.size)
            self.factor_seconds += self.rest.factor_seconds
            self.solve_seconds += self.rest.solve_seconds

    def _plan_coupling(self, local_columns: Array) -> None:
        """Find the pattern of C = Aᵀ W B. Each pair of entries of A and B in a row adds to it."""
        a_entry_of_row = np.full(self.row_count, -1)
        a_entry_of_row[self.rows[self.in_a]] = self.in_a
        self.pair_b = self.in_b[a_entry_of_row[self.rows[self.in_b]] >= 0]
        self.pair_a = a_entry_of_row[self.rows[self.pair_b]]
        width = max(self.others.size, 1)
        positions = local_columns[self.pair_a] * width + local_columns[self.pair_b]
        positions, self.c_entry_of_pair = np.unique(positions, return_inverse=True)
        self.c_rows, self.c_columns = np.divmod(positions, width)

    def factorise(self, diagonal: Array, values: Array, weights: Array) -> None:
        """Invert the leaves' diagonal block D, and factorise its Schur complement."""
        weighted = weights[self.rows] * values
        from_rows = accumulate(self.a_columns, (weighted * values)[self.in_a], self.leaves.size)
        self.d_inverse = 1 / (diagonal[self.leaves] + from_rows)
        if self.rest:
            products = weighted[self.pair_a] * values[self.pair_b]
            c = accumulate(self.c_entry_of_pair, products, self.c_rows.size)
            self.c_over_d = c * self.d_inverse[self.c_rows]
            rest_values = np.append(values[self.in_b], c)
            rest_weights = np.append(weights[: self.row_count], -self.d_inverse)
            self.rest.factorise(diagonal[self.others], rest_values, rest_weights)

    def __call__(self, b: Array) -> Array:
        """Solve with the Schur complement for the other unknowns, and substitute back."""
        if not self.rest:
            return b * self.d_inverse
        b_leaves = b[self.leaves]
        forward = self.c_over_d * b_leaves[self.c_rows]
        x_others = self.rest(b[self.others] - accumulate(self.c_columns, forward, self.others.size))
        backward = accumulate(self.c_rows, self.c_over_d * x_others[self.c_columns], b_leaves.size)
        x = np.empty(b.size)
        x[self.others] = x_others
        x[self.leaves] = b_leaves * self.d_inverse - backward
        return x


class DirectFactor(SparseFactor):
    """A dense Cholesky factor, or SuperLU's if the fronts of a simple ordering promise less."""

    FORMING_BUILDS = 4  # sparse matrices that are built to form the matrix
    FACTORISING_BUILDS = 6  # to factorise it
    ORDERING_BUILDS = 8  # to estimate its fill
    BYTES_PER_ENTRY = 16  # of the factor: the last one is alive while the next is made

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        lengths = np.bincount(rows)
        self.rows = rows
        self.columns = columns
        self.row_starts = np.append(0, lengths.cumsum())
        self.size = size
        self.is_dense = True
        self.factor_entries = size**2
        self.factor_seconds = cost.cholesky(size)
        self.solve_seconds = cost.dense_product(size**2)
        sparse_overhead = (self.FACTORISING_BUILDS + self.ORDERING_BUILDS) * cost.SPARSE_BUILD
        if self.factor_seconds > sparse_overhead:
            self._consider_superlu()
        pairs = np.sum(lengths**2.0)
        self.is_formed_by_pairs = self.is_dense and pairs <= FEW_PAIRS
        if not self.is_formed_by_pairs:
            self.factor_seconds += self.FORMING_BUILDS * cost.SPARSE_BUILD
        self.factor_seconds += cost.GATHER * pairs
        if not has_room(self.BYTES_PER_ENTRY * self.factor_entries):
            self.factor_seconds = math.inf

    def _consider_superlu(self) -> None:
        """Estimate the fill of a sparse factor, and choose it if it is cheaper than a dense one."""
        pattern = self._matrix(np.ones(self.rows.size))
        fronts = _fronts((pattern.T @ pattern + sp.eye_array(self.size)).tocsr())
        solve_seconds = 2 * cost.SPARSE_CALL + 2 * cost.GATHER * (fronts.sum() + self.size)
        factor_seconds = self.FACTORISING_BUILDS * (cost.SPARSE_BUILD + solve_seconds)
        factor_seconds += cost.SPARSE_FLOP * np.sum(fronts**2.0)
        if factor_seconds < self.factor_seconds:
            self.is_dense = False
            self.factor_entries = 2 * int(fronts.sum())
            self.factor_seconds = factor_seconds
            self.solve_seconds = solve_seconds

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """The pairs of entries that share a row, and where each adds to RᵀR, stored by columns."""
        first, second = upper_pairs(self.rows, self.columns)
        return first, second, self.columns[first] + self.size * self.columns[second]

    def _matrix(self, values: Array) -> sp.csr_array:
        """The sparse matrix with the pattern of R and these entries."""
        shape = self.row_starts.size - 1, self.size
        return sp.csr_array((values, self.columns, self.row_starts), shape=shape)

    def factorise(self, diagonal: Array, values: Array, weights: Array) -> None:
        """Form diag(diagonal) + Rᵀ diag(weights) R for R's entries `values`, and factorise it."""
        weighted = weights[self.rows] * values
        if self.is_formed_by_pairs:
            first, second, positions = self._pairs
            flat = accumulate(positions, values[first] * weighted[second], self.size**2)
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
        """Add the diagonal to an upper triangle, in place, and keep the sum's Cholesky factor."""
        np.fill_diagonal(upper, upper.diagonal() + diagonal)
        self.factor = definite_factor(upper)

    def __call__(self, b: Array) -> Array:
        return dense.cholesky_solve(self.factor, b) if self.is_dense else self.lu.solve(b)


def _fronts(pattern: sp.csr_array) -> Array:
    """For each pivot in the reverse Cuthill-McKee order, how many later rows it may update."""
    size = pattern.shape[0]
    positions = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first_in_row = np.minimum.reduceat(positions[pattern.indices], pattern.indptr[:-1])
    return np.bincount(first_in_row, minlength=size).cumsum() - np.arange(1, size + 1)


def definite_factor(matrix: Array) -> Array:
    """The Cholesky factor of an upper triangle, in its place. Raises LinAlgError if it has none."""
    factor = dense.cholesky(matrix) if matrix.size else matrix
    if factor is None:
        raise np.linalg.LinAlgError(SINGULAR)
    return factor
