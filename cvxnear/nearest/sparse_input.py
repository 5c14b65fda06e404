"""Read a SciPy sparse matrix as its edges and its diagonal, with the checks of a dense one."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.model.sparse_repair import EdgeList
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.input_matrix import read_matrix
from cvxnear.nearest.request import EntryArguments, Notes, Request

# The checks see the variables of this many of the most suspect entries of each kind.
SUSPECTS = 60
ONLY_SUSPECTS = " Only the most suspect variables were counted."
NOT_SPARSE = "cannot be combined with keep_zeros=True for a sparse matrix"


def read_sparse(data: Any, name: str, settings: CallSettings, notes: Notes) -> EdgeList:
    """The symmetric matrix that a sparse one stands for. A stored zero is a zero.

    If no pair is stored on both sides of the diagonal, each is mirrored. Suspicious values add to
    `notes`, and unusable ones raise ValueError.
    """
    if data.ndim != 2 or data.shape[0] != data.shape[1] or not data.shape[0]:
        raise ValueError(f"{name} must be a square matrix, but its shape is {data.shape}")
    if data.dtype.kind == "c" and data.imag.count_nonzero():
        raise ValueError(f"{name} is complex, which {NOT_SPARSE}")
    matrix = sp.csr_array(data.real if data.dtype.kind == "c" else data, dtype=float, copy=True)
    matrix.sum_duplicates()
    diagonal = matrix.diagonal()
    if settings.is_correlation and not diagonal.any():
        notes.remarks.append("The diagonal was not stored, and is taken as 1.")
        diagonal = np.ones(diagonal.size)
    rows, columns, below, above = _mirror_pairs(matrix)
    del matrix
    if not (np.nan_to_num(below).astype(bool) & np.nan_to_num(above).astype(bool)).any():
        notes.remarks.append("Each pair was stored once, and has been mirrored.")
        below = above = np.where((below == 0) | np.isnan(below) & (above != 0), above, below)
    below = np.where(np.isnan(below), above, below)
    above = np.where(np.isnan(above), below, above)
    _check_suspects(EdgeList(rows, columns, below, diagonal), above, name, settings, notes)
    values = np.where(below == above, below, below / 2 + above / 2)
    if np.isnan(values).any():
        k = np.isnan(values).argmax()
        raise ValueError(
            f"{name}[{columns[k]}, {rows[k]}] is missing, and gaps {NOT_SPARSE}: give it a value, "
            "or make it zero"
        )
    is_edge = values != 0
    return EdgeList(rows[is_edge], columns[is_edge], values[is_edge], diagonal)


def _mirror_pairs(matrix: sp.csr_array) -> tuple[Array, Array, Array, Array]:
    """For each pair that has a nonzero: its row and column below the diagonal, and both entries."""
    # One sum merges the triangles, with the lower one in the real parts.
    triangles = [sp.tril(side, -1, "csr").astype(complex) for side in (matrix, matrix.T)]
    upper = triangles[1].data
    upper.imag, upper.real = upper.real.copy(), 0.0
    pairs = sp.coo_array(triangles[0] + triangles[1])
    return pairs.row, pairs.col, pairs.data.real, pairs.data.imag


def _check_suspects(
    lower: EdgeList, above: Array, name: str, settings: CallSettings, notes: Notes
) -> None:
    """Read, as a dense matrix, the few variables whose entries are the most likely to be wrong.

    Those are the largest and the most asymmetric in their own units, and the oddest variances.
    """
    rows, columns, below, diagonal = lower
    n = diagonal.size
    deviations = np.ones(n) if settings.is_correlation else np.sqrt(np.abs(diagonal))
    with np.errstate(all="ignore"):
        units = deviations[rows] * deviations[columns]
        sizes = np.maximum(np.abs(below), np.abs(above))
        asymmetry = np.abs(below - above) / np.maximum(sizes, units)
        edges = np.append(_highest(sizes / units), _highest(asymmetry))
    oddness = np.abs(diagonal - 1) if settings.is_correlation else -diagonal
    oddness[~np.isfinite(diagonal)] = np.inf
    variables = np.unique(np.concatenate([rows[edges], columns[edges], _highest(oddness)]))
    places = np.full(n, -1)
    places[variables] = np.arange(variables.size)
    is_inside = (places[rows] >= 0) & (places[columns] >= 0)
    inside = places[rows[is_inside]], places[columns[is_inside]]
    excerpt = np.diag(diagonal[variables])
    excerpt[inside] = below[is_inside]
    excerpt.T[inside] = above[is_inside]
    found = Notes()
    read_matrix(Request(excerpt, variables.tolist(), EntryArguments(), settings, name), found)
    notes.remarks += found.remarks
    for warning in found.warnings:
        is_undercounted = variables.size < n and " more" in warning
        notes.warnings.append(warning + ONLY_SUSPECTS * is_undercounted)


def _highest(scores: Array) -> Array:
    """The positions of the SUSPECTS highest scores. NaN counts as the highest."""
    if scores.size <= SUSPECTS:
        return np.arange(scores.size)
    return np.argpartition(scores, -SUSPECTS)[-SUSPECTS:]
