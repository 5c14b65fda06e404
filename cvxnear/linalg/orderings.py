"""Orders of elimination that keep a sparse Cholesky factor small. SciPy finds them."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from cvxnear.linalg.dense import Array

# A vertex with more than this times √n neighbours goes last, as in AMD (Amestoy, Davis and Duff).
# Minimum degree would spend time quadratic in n on it, and it would make any band full.
HUB_DEGREE = 10
QUICK_ORDERS = 3  # that take a time linear in the number of edges


def elimination_orders(n: int, rows: Array, columns: Array) -> Iterator[Array]:
    """QUICK_ORDERS orders of a graph's vertices, and then the one that may take long to find.

    The given order and reverse Cuthill-McKee suit bands, and the postorder of that one suits trees.
    Minimum degree suits meshes. On a graph without small separators its time is quadratic in n.
    """
    yield np.arange(n)
    ends = rows.astype(np.int32), columns.astype(np.int32)  # as SuperLU needs them
    graph = sp.csr_array((np.ones(rows.size), ends), (n, n))
    graph = graph + graph.T
    is_hub = np.diff(graph.indptr) > HUB_DEGREE * n**0.5
    (hubs,) = is_hub.nonzero()
    (others,) = (~is_hub).nonzero()
    if others.size:
        graph = graph[others][:, others] if hubs.size else graph
        banded = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        yield np.append(others[banded], hubs)
        yield np.append(others[_postordered(graph, banded)], hubs)
        yield np.append(others[_postordered(graph, _minimum_degree(graph))], hubs)


def _minimum_degree(graph: sp.csr_array) -> Array:
    """SuperLU's order, from an incomplete factorisation that drops all fill, and so is cheap."""
    n = graph.shape[0]
    # It orders A + Aᵀ, so one triangle is enough.
    dominant = sp.csc_array(sp.tril(graph) + n * sp.eye_array(n))
    options = {"SymmetricMode": True}
    factors = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", options=options)
    return np.argsort(factors.perm_c)


def _postordered(graph: sp.csr_array, order: Array) -> Array:
    """An order with the same fill, in which each subtree of the elimination tree is consecutive.

    That tree depends only on which vertices are connected among the first k, for each k. So it is
    also the tree of a least spanning forest, if an edge weighs as much as its later end.
    """
    n = order.size
    lower = sp.coo_array(sp.tril(graph[order][:, order]))
    lower.data = lower.row.astype(float)
    forest = sp.coo_array(csgraph.minimum_spanning_tree(lower))
    edges = np.sort([forest.row, forest.col], axis=0)
    parents = [n] * n  # vertex n is above every root
    ancestors = list(range(n))
    for earlier, later in edges[:, edges[1].argsort()].T.tolist():
        root = earlier
        while ancestors[root] != root:
            ancestors[root] = ancestors[ancestors[root]]
            root = ancestors[root]
        parents[root] = ancestors[root] = later
    sizes = [1] * (n + 1)
    for vertex, parent in enumerate(parents):
        sizes[parent] += sizes[vertex]
    # From the top, each subtree takes the last free places below its parent.
    places = [n] * (n + 1)
    free_end = [n] * (n + 1)
    for vertex in reversed(range(n)):
        places[vertex] = free_end[vertex] = free_end[parents[vertex]] - 1
        free_end[parents[vertex]] -= sizes[vertex]
    return order[np.argsort(places[:n])]
