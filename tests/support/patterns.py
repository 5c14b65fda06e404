"""Sparse matrices with a unit diagonal that are not semidefinite, on patterns of several kinds."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree


def from_pairs(n, rows, columns, values):
    triangle = sp.coo_array((values, (rows, columns)), (n, n))
    return sp.csr_array(triangle + triangle.T + sp.eye_array(n))


def shuffled(C, seed=0):
    order = np.random.default_rng(seed).permutation(C.shape[0])
    return C[order][:, order]


def band(n, width=4, seed=0):
    rows, lags = np.nonzero(np.add.outer(np.arange(n), np.arange(1, width + 1)) < n)
    values = np.random.default_rng(seed).uniform(-0.8, 0.8, rows.size)
    return from_pairs(n, rows, rows + lags + 1, values)


def cut_off(points, radius=2.3):
    """A spatial correlation, cut off at a radius."""
    rows, columns = KDTree(points).query_pairs(radius, output_type="ndarray").T
    apart = np.linalg.norm(points[rows] - points[columns], axis=1)
    return from_pairs(len(points), rows, columns, np.exp(-apart / 3))


def grid(n):
    side = round(n**0.5)
    return cut_off(np.indices((side, side)).reshape(2, -1).T)


def scattered(n, seed=0):
    return cut_off(np.random.default_rng(seed).uniform(0, n**0.5, (n, 2)), 1.8)


def tree(n, seed=0):
    rng = np.random.default_rng(seed)
    children = np.arange(1, n)
    return from_pairs(n, children, rng.integers(children), rng.uniform(-0.9, 0.9, n - 1))


def arrow(n, hubs=2, seed=0):
    rows, columns = np.indices((n - hubs, hubs)).reshape(2, -1)
    values = np.random.default_rng(seed).uniform(-0.4, 0.4, rows.size)
    return from_pairs(n, rows + hubs, columns, values)


def families(orders, unrelated=0.3, seed=0):
    """Groups in shuffled order, in each of which a share of the pairs is unrelated too."""
    rng = np.random.default_rng(seed)
    blocks = []
    for order in orders:
        related = rng.random((order, order)) >= unrelated
        upper = np.triu(rng.uniform(0.05, 1, (order, order)) * related, 1)
        blocks.append(upper + upper.T + np.eye(order))
    matrix = sp.csr_array(sp.block_diag(blocks))
    matrix.eliminate_zeros()
    return shuffled(matrix, seed)


def in_mixed_units(C, decades, seed=0):
    """The covariance matrix whose deviations span so many decades."""
    deviations = 10 ** np.random.default_rng(seed).uniform(0, decades, C.shape[0])
    S = sp.diags_array(deviations) @ C @ sp.diags_array(deviations)
    return sp.csr_array((S + S.T) / 2)
