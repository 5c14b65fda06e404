"""A repair that keeps the zeros of a sparse matrix, stated on the edges of its pattern."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.model.result import UNCHANGED, Result


class EdgeList(NamedTuple):
    """A symmetric matrix: its nonzero entries below the diagonal, and the diagonal."""

    rows: Array
    columns: Array
    values: Array
    diagonal: Array

    @classmethod
    def of_dense(cls, matrix: Array) -> "EdgeList":
        rows, columns = np.nonzero(np.tril(matrix, -1))
        return cls(rows, columns, matrix[rows, columns], matrix.diagonal().copy())

    def like(self, given: Any) -> Any:
        """The matrix with both triangles: in the class of `given` if that is sparse, else dense."""
        n = self.diagonal.size
        index_type = np.int32 if 2 * self.rows.size + n <= np.iinfo(np.int32).max else np.int64
        rows = np.concatenate([self.rows, np.arange(n), self.columns], dtype=index_type)
        columns = np.concatenate([self.columns, np.arange(n), self.rows], dtype=index_type)
        values = np.concatenate([self.values, self.diagonal, self.values])
        matrix = sp.csr_array((values, (rows, columns)), (n, n))
        matrix.eliminate_zeros()
        return type(given)(matrix) if sp.issparse(given) else matrix.toarray()


class SparseRepair(NamedTuple):
    """minimise ½ Σ wᵢwⱼ (X − target)ᵢⱼ²  over X ⪰ floor·I with these variances, zero off the edges.

    Each edge is listed once. The variances are at least the floor, and the weights are positive.
    Methods and the judge take it with unit variances and a floor of 0.
    """

    rows: Array
    columns: Array
    targets: Array
    variances: Array
    weights: Array
    floor: float = 0.0

    @property
    def n(self) -> int:
        return self.variances.size

    def edge_weights(self) -> Array:
        """wᵢwⱼ for each edge."""
        return self.weights[self.rows] * self.weights[self.columns]


@dataclass(kw_only=True)
class SparseResult(Result):
    """A result whose x has an entry for each edge, and is feasible whatever the status."""

    x: Array
    distance: float = 0.0  # the weighted one, from x to the target
    least_distance: float = 0.0  # no feasible matrix is nearer
    is_resolved: bool = True  # the entries of light variables are as accurate as the others

    @classmethod
    def joined(cls, status: str, x: Array, parts: Sequence["SparseResult"]) -> "SparseResult":
        """The result of a repair with these independent parts, whose entries make up x."""
        moved = [part for part in parts if part.route != UNCHANGED]
        summary = vars(Result.summary(status, moved or parts))
        summary["x"] = x
        return cls(
            **summary,
            distance=math.hypot(*(part.distance for part in parts)),
            least_distance=math.hypot(*(part.least_distance for part in parts)),
            is_resolved=all(part.is_resolved for part in parts),
        )
