"""The map Δ ↦ P Δ P, which is the form of a semidefinite barrier's Hessian and of its inverse."""

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.model.functions import Numbers
from cvxnear.psd import Packing


def congruence_matrices(packing: Packing, p: Array, positions: Array, factors: Numbers) -> Array:
    """For each P of a stack, the matrix of Δ ↦ P Δ P at some packed positions of Δ and its image.

    For real entries (k, l) and (i, j) it holds (P_ki P_lj + P_kj P_li) / 2: the symmetric Kronecker
    product. Each row and column is multiplied by its factor, and by i for an imaginary part.
    """
    i, j = packing.all_coordinates[:, positions]
    imaginary_unit = 1j if packing.is_complex else 0.0
    factors = factors * np.where(positions < packing.reals, 1.0, imaginary_unit)
    columns_i = p.take(i, axis=2)
    columns_j = p.take(j, axis=2)
    scaled_i = columns_i * factors
    scaled_j = columns_j * factors.conj()
    conjugate_i = columns_i.conj()
    conjugate_j = columns_j.conj()
    row_factors = factors.conj()[:, None] / 2
    result = np.empty((len(p), positions.size, positions.size))
    height = dense.CACHED // max(len(p) * positions.size, 1) + 1  # of a band that fits the cache
    for start in range(0, positions.size, height):
        band = slice(start, start + height)
        straight = scaled_i[:, i[band]]
        straight *= conjugate_j[:, j[band]]
        crossed = scaled_j[:, i[band]]
        crossed *= conjugate_i[:, j[band]]
        straight += crossed
        straight *= row_factors[band]
        result[:, band] = straight.real
    return result


def congruence_matrix_seconds(size: float, is_complex: bool) -> float:
    """The time to form one matrix of `congruence_matrices` at `size` positions."""
    return cost.GATHER * size**2 * (cost.COMPLEX if is_complex else 1.0)


def transform_each(factor: Array, matrices: Array) -> Array:
    """FᴴMF for each Hermitian M of a stack, in two large matrix products."""
    n, order = factor.shape
    count = len(matrices)
    half = dense.times(factor.T, matrices.reshape(-1, n).T).T.reshape(count, n, order)
    transformed = dense.times(factor.T, dense.adjoint(half).reshape(-1, n).T)
    return transformed.T.reshape(count, order, order)


def transform_seconds(packing: Packing) -> float:
    """The time for one matrix of `transform_each`, with packing it."""
    real = (4 * cost.FLOP * packing.n + cost.GATHER) * packing.n**2
    return real * (cost.COMPLEX if packing.is_complex else 1.0)
