"""Eliminate the unknowns that are fixed, or tied to another by an equality of two entries."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from cvxnear.linalg import Array, cost
from cvxnear.linalg.entries import Entries
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Bounds, GeneralRows

BUILDS = 15  # the sparse matrices that it takes to find the ties


class Subspace:
    """x = origin + T u, where T has at most one entry, ±1, in each row."""

    def __init__(self, fixed: Bounds, width: int) -> None:
        self.origin, self.is_free = fixed.clip(np.zeros(width)), np.ones(width, bool)
        self.is_free[fixed.index] = False
        self.free = self.is_free if fixed.index.size else slice(None)
        self.size, self.width = width - fixed.index.size, width

    def reduce(self, gradient: Array) -> Array:
        """Tᵀ gradient."""
        return gradient[self.free]

    def total(self, diagonal: Array) -> Array:
        """The diagonal of Tᵀ diag(diagonal) T."""
        return diagonal[self.free]

    def expand(self, u: Array) -> Array:
        """T u."""
        x = np.zeros(self.width)
        x[self.free] = u
        return x

    def restrict(self, matrix: Matrix) -> Matrix:
        """matrix T."""
        return matrix.columns(self.is_free)

    def restrict_normal(self, symmetric: Array) -> Array:
        """Tᵀ symmetric T."""
        return symmetric[self.free][:, self.free]


class Tied(Subspace):
    """The ties form a forest, whose roots are fixed or free. The rows in `left` still count."""

    def __init__(self, fixed: Bounds, rows: GeneralRows, ties: Array) -> None:
        super().__init__(fixed, rows.matrix.width)
        ends = rows.matrix.take(ties).entries().columns.reshape(-1, 2)
        edges, self.children = _forest(ends, self.is_free)
        self.numbers = np.flatnonzero(ties)[edges]
        tree, values = rows.matrix.sparse()[self.numbers], np.asarray(rows.interval.lower)
        self.lu = splu(tree[:, self.children].tocsc(), permc_spec="NATURAL")
        self.origin[self.children] = self.lu.solve(values[self.numbers] - tree @ self.origin)
        self.is_free[self.children] = False
        self.size = int(np.count_nonzero(self.is_free))
        labels = np.cumsum(self.is_free) * (1.0 * self.is_free)  # each root passes ± its own on
        labels[self.children] = np.round(self.lu.solve(-(tree @ labels)))
        moving = np.flatnonzero(labels)
        self.map = Entries(moving, np.abs(labels[moving]).astype(int) - 1, np.sign(labels[moving]))
        self.matrix = self.map.sparse(self.width, self.size)
        is_void = (self.restrict(rows.matrix).lengths == 0) & ties
        self.left = ~(is_void & (rows.matrix.apply(self.origin) == values))
        self.left[self.numbers] = False

    def reduce(self, gradient: Array) -> Array:
        return self.map.transpose_apply(gradient, self.size)

    def total(self, diagonal: Array) -> Array:
        return self.map._replace(values=1.0).transpose_apply(diagonal, self.size)

    def expand(self, u: Array) -> Array:
        return self.matrix @ u

    def restrict(self, matrix: Matrix) -> Matrix:
        return Matrix(matrix.rows @ self.matrix)

    def restrict_normal(self, symmetric: Array) -> Array:
        return self.matrix.T @ symmetric @ self.matrix

    def multipliers(self, of_left: Array, gradient: Array) -> Array:
        """Of all the rows. The ties cancel the Lagrangian's gradient, except at the roots."""
        y = np.zeros(self.left.size)
        y[self.left], y[self.numbers] = of_left, self.lu.solve(-gradient[self.children], trans="T")
        return y


def eliminate(fixed: Bounds, rows: GeneralRows | None, width: int, worth: float) -> Subspace:
    """With the ties, if they repay finding them. Each one saves `worth` seconds."""
    if rows is not None:
        ties = (rows.matrix.lengths == 2) & np.equal(rows.interval.lower, rows.interval.upper)
        if worth * np.count_nonzero(ties) > BUILDS * cost.SPARSE_BUILD:
            _, columns, values = rows.matrix.take(ties).entries()
            is_movable = ~np.isin(columns, fixed.index).reshape(-1, 2).all(axis=1)
            ties[ties] = (np.abs(values[::2]) == np.abs(values[1::2])) & is_movable
            if ties.any():
                return Tied(fixed, rows, ties)
    return Subspace(fixed, width)


def _forest(ends: Array, is_free: Array) -> tuple[Array, Array]:
    """The edges of a spanning forest and the child of each, parents first. No child is fixed."""
    top = is_free.size  # a node above all the roots

    def graph(edges: Array) -> sp.csr_array:
        return sp.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(top + 1, top + 1))

    def below_top(nodes: Array) -> Array:
        return np.vstack([ends, np.column_stack([np.full(nodes.size, top), nodes])])

    fixed = np.flatnonzero(~is_free)
    labels = connected_components(graph(below_top(fixed)), directed=False)[1]
    firsts = np.unique(labels, return_index=True)[1]
    roots = np.append(fixed, firsts[labels[firsts] != labels[top]])
    order, parents = breadth_first_order(graph(below_top(roots)), top, directed=False)
    children = order[1:][parents[order[1:]] != top].astype(int)
    keys = ends.min(axis=1) * top + ends.max(axis=1)
    wanted = np.minimum(children, parents[children]) * top + np.maximum(children, parents[children])
    by_key = np.argsort(keys, kind="stable")
    return by_key[np.searchsorted(keys[by_key], wanted)], children
