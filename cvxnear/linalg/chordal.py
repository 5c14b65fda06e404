"""The maximum-determinant completion on a chordal pattern, such as a band or overlapping blocks.

There it has a closed form (Georgescu, Higham and Peters, 2018): in a suitable order, each variable
depends on the earlier ones only through those that it has a known entry with.
"""

from collections.abc import Iterator

import numpy as np

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array


def inverse_completion(values: Array, known: Array) -> Array | None:
    """The completion's inverse. None unless the pattern is chordal and its blocks are definite."""
    inverse = np.zeros(values.shape)
    for earlier, new in _cliques(known):
        block = np.ix_(members := np.append(earlier, new), members)
        if not known[block].all() or (factor := dense.cholesky(values[block].T)) is None:
            return None
        columns = dense.triangular_solve(factor, np.eye(members.size)[:, earlier.size :])
        inverse[block] += dense.times(columns, columns.T)
    return (inverse + inverse.T) / 2


def _cliques(known: Array) -> Iterator[tuple[Array, list[int]]]:
    """By maximum cardinality search: runs of new variables, each after their earlier neighbours.

    The pattern is chordal exactly if every run forms a known block with those neighbours.
    """
    counts, is_done = np.zeros(len(known)), np.zeros(len(known), bool)
    earlier, new = np.zeros(0, int), list[int]()
    for _ in range(len(known)):
        vertex = int(counts.argmax())
        neighbours = np.flatnonzero(known[vertex] & is_done)
        is_next = neighbours.size == earlier.size + len(new)
        if new and not (is_next and known[vertex, earlier].all() and known[vertex, new].all()):
            yield earlier, new
            earlier, new = neighbours, []
        new.append(vertex)
        counts += known[vertex]
        counts[vertex], is_done[vertex] = -np.inf, True
    yield earlier, new
