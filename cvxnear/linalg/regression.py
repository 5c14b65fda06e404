"""AᵀA for a regression on matrices, Σ Mₖ Rₖ or Σ Lₖ Mₖ, without writing out its rows.

With M = [M₁ M₂ …] and the samples R stacked to match, ‖M R‖² is the sum over M's rows of m R Rᵀ mᵀ.
So the samples enter through their Gram matrix alone, however many there are.
"""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import accumulate, is_scalar, spread
from cvxnear.linalg.parts import Part, Sandwich, coefficients
from cvxnear.runtime.memory import require_room

CALLS = 20  # of NumPy


class Regression(NamedTuple):
    """M is `values` times the unknowns at `columns`."""

    columns: Array
    values: Array
    samples: list[Array]

    @property
    def products(self) -> int:
        return self.columns.size * self.columns.shape[1]

    def seconds(self, width: int) -> float:
        gram = cost.FLOP * self.samples[0].shape[1] * self.columns.shape[1] ** 2
        return CALLS * cost.CALL + gram + 2 * cost.GATHER * self.products + cost.PASS * width**2

    def blocks(self) -> Array:
        """For each row of M, the matrix on its unknowns."""
        gram = dense.mirrored(dense.gram(np.vstack(self.samples)))
        return self.values[:, :, None] * gram * self.values[:, None]

    def normal(self, width: int) -> Array:
        """The whole matrix, stored by columns."""
        needed = 8 * (width**2 + 3 * self.products)  # with the products, a copy and their places
        require_room(needed, f"The normal matrix of {width} unknowns")
        places = self.columns[:, :, None] * width + self.columns[:, None]
        return accumulate(places.ravel(), self.blocks().ravel(), width**2).reshape(width, width).T


def as_regression(parts: tuple[Part, ...]) -> Regression | None:
    """If the parts are real products on one side, each with all its entries in the same order."""
    first, (_, order, _) = parts[0]
    if not isinstance(first, Sandwich) or any(map(np.iscomplexobj, coefficients(parts))):
        return None
    if order.size != first.size or not np.bincount(order, minlength=order.size).all():
        return None
    columns, values, samples = list[Array](), list[Array](), list[Array]()
    for source, (rows, read, factor) in parts:
        is_whole = rows is None and is_scalar(factor) and np.array_equal(read, order)
        if not (is_whole and isinstance(source, Sandwich) and _is_alike(source, first)):
            return None
        for inner, own in source.parts:
            if inner is not None or own.rows is not None:
                return None
            flat = own.columns, factor * spread(own.values, own.columns.size)
            for found, array in zip((columns, values), flat, strict=True):
                matrix = array.reshape(source.shape)
                found.append(matrix if source.left is None else matrix.T)
            samples.append(np.asarray(source.right) if source.left is None else source.left.T)
    return Regression(np.hstack(columns), np.hstack(values), samples) if samples else None


def _is_alike(product: Sandwich, first: Sandwich) -> bool:
    has_one_side = (product.left is None) != (product.right is None)
    is_same_side = (product.left is None) == (first.left is None)
    return has_one_side and is_same_side and product.output_shape == first.output_shape
