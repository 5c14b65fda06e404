"""A linear map restricted to the unknowns that it reads.

In a model of many small matrices each term reads a few of them. A loop over the terms that made a
pass over all the unknowns for each would take quadratic time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.maps import NARROW, WIDE, LinearMap, Operator, Slice
from cvxnear.linalg.matrix import Matrix


@dataclass(frozen=True)
class LocalMap:
    """The map A of all unknowns, written as A x = map(x[columns])."""

    map: LinearMap
    columns: slice | Array  # increasing; a slice over all unknowns, unless A reads few of them

    @classmethod
    def of(cls, linear_map: LinearMap) -> "LocalMap":
        """Leave out the unread unknowns, if they are the great majority of a large model."""
        if isinstance(linear_map, Operator):
            if linear_map.narrowed:
                return cls(*linear_map.narrowed)
        elif linear_map.width >= max(NARROW * linear_map.nonzeros, WIDE) and linear_map.nonzeros:
            return _restricted(linear_map)
        return cls(linear_map, slice(None))

    @property
    def is_narrow(self) -> bool:
        """Whether some unknowns are left out."""
        return not isinstance(self.columns, slice)

    @cached_property
    def normal_diagonal(self) -> Array:
        """The diagonal of AᵀA, on the `columns`."""
        return self.map.squared.adjoint(np.ones(self.map.size))

    def add_adjoint(self, total: Array, y: Array) -> None:
        """total += Aᵀy."""
        total[self.columns] += self.map.adjoint(y)

    def row_sizes(self, sizes: Array) -> Array:
        """√(Σⱼ Aᵢⱼ² sizesⱼ²) for each row i: the size of A x if nothing cancels."""
        return np.sqrt(self.map.squared.apply(sizes[self.columns] ** 2))

    def column_sizes(self, sizes: Array) -> Array:
        """√(Σᵢ Aᵢⱼ² sizesᵢ²) for each j of the `columns`: the size of Aᵀy if nothing cancels."""
        return np.sqrt(self.map.squared.adjoint(sizes**2))


def _restricted(linear_map: Slice | Matrix) -> LocalMap:
    """The map without its empty columns."""
    size = linear_map.size
    if isinstance(linear_map, Slice):
        columns = np.arange(linear_map.span.start, linear_map.span.stop)
        return LocalMap(Slice(slice(0, size), linear_map.sign, size), columns)
    entries = linear_map.entries()
    columns = np.unique(entries.columns)
    renumbered = entries._replace(columns=columns.searchsorted(entries.columns))
    return LocalMap(Matrix(renumbered, (size, columns.size)), columns)
