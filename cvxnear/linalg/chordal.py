"""The maximum-determinant completion on a chordal pattern, such as a band or overlapping blocks.

There it has a closed form (Georgescu, Higham and Peters, 2018): in a suitable order, each variable
depends on the earlier ones only through those that it has a known entry with.
"""

from collections.abc import Iterator

import numpy as np

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array


def completion(values: Array, known: Array) -> Array | None:
    """The maximum-determinant matrix that has `values` where `known` is true.

    Each variable is regressed on the earlier members of its clique. That keeps the known entries
    exactly, however nearly singular they are. None unless the pattern is chordal and the overlaps
    of its cliques are definite.
    """
    matrix = np.where(known, values, 0.0)
    is_filled = np.zeros(len(matrix), bool)
    for earlier, new in _cliques(known):
        overlap = np.ix_(earlier, earlier)
        if not known[overlap].all():
            return None
        is_filled[earlier] = False
        others = np.flatnonzero(is_filled)
        if earlier.size and others.size:
            factor = dense.cholesky(matrix[overlap].copy(order="F"))
            if factor is None:
                return None
            coefficients = dense.cholesky_solve(factor, matrix[np.ix_(earlier, new)])
            gaps = dense.times(matrix[np.ix_(others, earlier)], coefficients)
            matrix[np.ix_(others, new)] = gaps
            matrix[np.ix_(new, others)] = dense.adjoint(gaps)
        is_filled[earlier] = is_filled[new] = True
    return matrix


def inverse_completion(values: Array, known: Array) -> Array | None:
    """The inverse of the maximum-determinant matrix that has `values` where `known` is true.

    It is the sum, over the cliques, of the inverse of the clique's block less the inverse of its
    overlap with earlier ones. None unless the pattern is chordal and its blocks are definite.
    """
    inverse = np.zeros(values.shape)
    for earlier, new in _cliques(known):
        members = np.append(earlier, new)
        block = np.ix_(members, members)
        factor = dense.cholesky(values[block].T) if known[block].all() else None
        if factor is None:
            return None
        # For the block RᵀR, that difference is C Cᵀ, with C the columns of R⁻¹ for the new members.
        columns = dense.triangular_solve(factor, np.eye(members.size)[:, earlier.size :])
        inverse[block] += dense.times(columns, columns.T)
    return (inverse + inverse.T) / 2


def _cliques(known: Array) -> Iterator[tuple[Array, Array]]:
    """The cliques of a graph, by maximum cardinality search: (vertices seen earlier, new ones).

    `known` is the adjacency matrix. If the graph is not chordal, some result is not a clique.
    """
    n = len(known)
    visited_neighbours = np.zeros(n)
    is_visited = np.zeros(n, bool)
    earlier = np.zeros(0, int)
    new: list[int] = []
    for _ in range(n):
        vertex = int(visited_neighbours.argmax())
        neighbours = np.flatnonzero(known[vertex] & is_visited)
        extends_clique = (
            neighbours.size == earlier.size + len(new)
            and known[vertex, earlier].all()
            and known[vertex, new].all()
        )
        if new and not extends_clique:
            yield earlier, np.array(new)
            earlier = neighbours
            new = []
        new.append(vertex)
        visited_neighbours += known[vertex]
        visited_neighbours[vertex] = -np.inf
        is_visited[vertex] = True
    yield earlier, np.array(new)
