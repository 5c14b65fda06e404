"""AᵀA for a regression on matrices, Σ Mₖ Rₖ or Σ Lₖ Mₖ, without writing out the rows of A.

With M = [M₁ M₂ …] and the samples R stacked to match, ‖M R‖² is the sum over M's rows of m R Rᵀ mᵀ.
So the samples enter through their Gram matrix alone, however many there are.
"""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import accumulate, is_scalar, spread
from cvxnear.linalg.parts import Part, Sandwich, coefficients
from cvxnear.runtime.memory import require_room

NUMPY_CALLS = 20  # that it takes to form AᵀA, whatever its size


class Regression(NamedTuple):
    """The linear map A: x ↦ M R, where M[i, j] = values[i, j] · x[columns[i, j]].

    R is the constant matrices in `samples`, one below the other.
    """

    columns: Array
    values: Array
    samples: list[Array]

    @property
    def products(self) -> int:
        """The number of terms in AᵀA: one for each pair of entries in a row of M."""
        return self.columns.size * self.columns.shape[1]

    def seconds(self, width: int) -> float:
        """The estimated time to form AᵀA as a dense matrix of order `width`."""
        gram = cost.FLOP * self.samples[0].shape[1] * self.columns.shape[1] ** 2
        scatter = 2 * cost.GATHER * self.products
        return NUMPY_CALLS * cost.CALL + gram + scatter + cost.PASS * width**2

    def blocks(self) -> Array:
        """For each row i of M, its block of AᵀA: D R Rᵀ D with D = diag(values[i])."""
        gram = dense.mirrored(dense.gram(np.vstack(self.samples)))
        return self.values[:, :, None] * gram * self.values[:, None]

    def normal(self, width: int) -> Array:
        """AᵀA as a dense matrix of order `width`, with both triangles, stored by columns."""
        needed = 8 * (width**2 + 3 * self.products)  # with the terms, a copy and their positions
        require_room(needed, f"The normal matrix of {width} unknowns")
        positions = self.columns[:, :, None] * width + self.columns[:, None]
        flat = accumulate(positions.ravel(), self.blocks().ravel(), width**2)
        return flat.reshape(width, width).T


def as_regression(parts: tuple[Part, ...]) -> Regression | None:
    """Recognise a sum of real products Σ Mₖ Rₖ, or Σ Lₖ Mₖ as its transpose; otherwise None.

    Each entry of an Mₖ must be a multiple of one unknown. The outputs may be permuted, which
    leaves AᵀA unchanged, if all the products are permuted alike.
    """
    first, (_, order, _) = parts[0]
    if not isinstance(first, Sandwich) or any(map(np.iscomplexobj, coefficients(parts))):
        return None
    is_permutation = order.size == first.size and np.bincount(order, minlength=order.size).all()
    if not is_permutation:
        return None
    columns: list[Array] = []
    values: list[Array] = []
    samples: list[Array] = []
    for product, (rows, outputs, factor) in parts:
        has_same_order = rows is None and is_scalar(factor) and np.array_equal(outputs, order)
        if not (
            has_same_order and isinstance(product, Sandwich) and _has_same_form(product, first)
        ):
            return None
        for source, entries in product.parts:
            if source is not None or entries.rows is not None:
                return None
            unknowns = entries.columns.reshape(product.shape)
            scales = factor * spread(entries.values, unknowns.size).reshape(product.shape)
            if product.left is None:
                columns.append(unknowns)
                values.append(scales)
                samples.append(np.asarray(product.right))
            else:  # (L M)ᵀ = Mᵀ Lᵀ
                columns.append(unknowns.T)
                values.append(scales.T)
                samples.append(product.left.T)
    return Regression(np.hstack(columns), np.hstack(values), samples) if samples else None


def _has_same_form(product: Sandwich, first: Sandwich) -> bool:
    """Whether `product` has one constant factor, and the side and output shape of `first`."""
    has_one_side = (product.left is None) != (product.right is None)
    is_same_side = (product.left is None) == (first.left is None)
    return has_one_side and is_same_side and product.output_shape == first.output_shape
