"""Π₊(Z + Δ) to first order in a small Δ, from the eigendecomposition of Z.

`change` is Δ, in the spectrum's working precision.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array, adjoint, times
from cvxnear.psd.packing import Packing
from cvxnear.psd.spectral import LEAST_GAP, Spectrum


def moved_factor(spectrum: Spectrum, change: Array) -> Array:
    """B with B Bᴴ = Π₊(Z + Δ) to first order. Unlike Π₊(Z) + Π₊′[Δ], that is PSD for any Δ."""
    side = spectrum.side(True)
    factor = spectrum.factor()
    product = dense.hermitian_times(change, spectrum.working_vectors[:, side])
    factor += factor_derivative(spectrum, side, product)
    return factor


def factor_derivative(spectrum: Spectrum, side: slice, product: Array) -> Array:
    """The first-order change of the factor S |λ|^½, for the eigenvectors S on one side of zero.

    `product` is ΔS, with the sign of Δ reversed for the negative side. The change is
    Q (W ∘ QᴴΔS) |λ|^−½, for all the eigenvectors Q and the divided differences W.
    """
    coupling = times(adjoint(spectrum.working_vectors), spectrum.to_working(product))
    coupling *= spectrum.divided_differences(side)
    coupling *= spectrum.to_working(np.abs(spectrum.values[side]) ** -0.5)
    return times(spectrum.working_vectors, coupling)


class SmallDerivative:
    """`Spectrum.side_derivative` on isometric vectors in single precision, in few calls.

    On a small matrix, full products beat BLAS's routines for triangles several times over.
    """

    def __init__(self, packing: Packing, spectrum: Spectrum) -> None:
        side = spectrum.side(spectrum.prefers_positive)
        self.packing = packing
        self.vectors = np.asfortranarray(spectrum.working_vectors)
        self.side_vectors = self.vectors[:, side]
        self.differences = spectrum.divided_differences(side)
        self.gemm = dense.routine(blas, self.vectors, "gemm")

    def __call__(self, change: Array) -> Array:
        """H + Hᴴ, where H = Q (W ∘ QᴴΔS) Sᴴ for the change Δ.

        Q are all the eigenvectors, S those of the smaller side, and W its divided differences.
        """
        if not self.side_vectors.size:
            return np.zeros_like(change)
        gemm = self.gemm
        product = gemm(1.0, self.packing.to_full_single(change), self.side_vectors)
        rotated = gemm(1.0, self.vectors, product, trans_a=2)
        rotated *= self.differences
        half = gemm(1.0, gemm(1.0, self.vectors, rotated), self.side_vectors, trans_b=2)
        return self.packing.from_half_single(half)


class Sketch(NamedTuple):
    """A Hermitian matrix M, known only through its products with a few vectors."""

    vectors: Array  # eigenvectors of Z, each times the root of the number that it stands for
    products: Array  # M times them

    def distance(self, upper: Array) -> float:
        """An estimate of the Frobenius distance from M to the matrix with this upper triangle."""
        return float(np.linalg.norm(dense.hermitian_times(upper, self.vectors) - self.products))


def sampled_derivative(spectrum: Spectrum, change: Array) -> Sketch:
    """Π₊′[Δ] times a sample of O(log n) eigenvectors, one from each band of eigenvalues.

    The bands are narrowest near zero, where Π₊ bends, and at both ends of the spectrum.
    """
    split = spectrum.side(False).stop
    edges = np.array(sorted(_band_edges(0, split) | _band_edges(split, spectrum.values.size)))
    chosen = (edges[:-1] + edges[1:]) // 2
    widths = edges[1:] - edges[:-1]
    sizes = np.abs(spectrum.values)[:, None] + LEAST_GAP
    positive = np.where(spectrum.values[:, None] > 0, sizes, 0.0)
    vectors = spectrum.working_vectors[:, chosen] * spectrum.to_working(np.sqrt(widths))
    rotated = times(adjoint(spectrum.working_vectors), dense.hermitian_times(change, vectors))
    rotated *= (positive + positive[chosen].T) / (sizes + sizes[chosen].T)  # Ω
    return Sketch(vectors, times(spectrum.working_vectors, rotated))


def _band_edges(start: int, stop: int) -> set[int]:
    """Cut points that split range(start, stop) into bands, which double in width from each end."""
    edges = {start, stop}
    width = 1
    while 2 * width <= stop - start:
        edges |= {start + width, stop - width}
        width *= 2
    return edges
