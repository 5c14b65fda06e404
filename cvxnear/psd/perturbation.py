"""Π₊(Z + Δ) for a small Δ, from the decomposition of Z: its factor, or a sample of its move.

`change` is Δ, in the spectrum's working precision.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array, adjoint, times
from cvxnear.psd.packing import Packing
from cvxnear.psd.spectral import LEAST_GAP, Spectrum

BAND_GROWTH = 2  # a sample of the eigenvectors thins out by this factor from one to the next


def moved_factor(spectrum: Spectrum, change: Array) -> Array:
    """It moves to first order in Δ, so its Gram matrix is PSD whatever Δ is."""
    part, factor = spectrum.part(True), spectrum.factor()
    factor += factor_move(spectrum, part, dense.hermitian_times(change, spectrum.basis[:, part]))
    return factor


def factor_move(spectrum: Spectrum, part: slice, moved: Array) -> Array:
    """How far the factor of one side moves, if its eigenvalues grow with Δ. `moved` is Δ times its
    eigenvectors.
    """
    coupling = times(adjoint(spectrum.basis), spectrum.working(moved))
    coupling *= spectrum.weights(part)
    coupling *= spectrum.working(np.abs(spectrum.values[part]) ** -0.5)
    return times(spectrum.basis, coupling)


class SmallDerivative:
    """`Spectrum.side_derivative` on isometric vectors in single precision, in few calls.

    On a small matrix, full products beat BLAS's routines for triangles several times over.
    """

    def __init__(self, packing: Packing, spectrum: Spectrum) -> None:
        part, basis = spectrum.part(spectrum.prefers_positive), np.asfortranarray(spectrum.basis)
        self.packing, self.basis, self.side = packing, basis, basis[:, part]
        self.weights = spectrum.weights(part)
        self.gemm = dense.routine(blas, basis, "gemm")

    def __call__(self, change: Array) -> Array:
        if not self.side.size:
            return np.zeros_like(change)
        gemm, moved = self.gemm, self.gemm(1.0, self.packing.expanded(change), self.side)
        rotated = gemm(1.0, self.basis, moved, trans_a=2)
        rotated *= self.weights
        return self.packing.folded(gemm(1.0, gemm(1.0, self.basis, rotated), self.side, trans_b=2))


class Sample(NamedTuple):
    """A matrix times some eigenvectors, each scaled by the root of how many it stands for."""

    vectors: Array
    products: Array

    def distance(self, upper: Array) -> float:
        """An estimate of that from another Hermitian matrix, in the Frobenius norm."""
        return float(np.linalg.norm(dense.hermitian_times(upper, self.vectors) - self.products))


def sampled_derivative(spectrum: Spectrum, change: Array) -> Sample:
    """Π₊′[Δ], in O(n²). The sample is densest near zero, where Π₊ bends, and at the extremes."""
    split, count = spectrum.part(False).stop, spectrum.values.size
    edges = np.array(sorted(_band_edges(0, split) | _band_edges(split, count)))
    chosen, widths = (edges[:-1] + edges[1:]) // 2, edges[1:] - edges[:-1]
    sizes = np.abs(spectrum.values)[:, None] + LEAST_GAP
    positive = sizes * (spectrum.values > 0)[:, None]
    vectors = spectrum.basis[:, chosen] * spectrum.working(np.sqrt(widths))
    rotated = times(adjoint(spectrum.basis), dense.hermitian_times(change, vectors))
    rotated *= (positive + positive[chosen].T) / (sizes + sizes[chosen].T)
    return Sample(vectors, times(spectrum.basis, rotated))


def _band_edges(start: int, stop: int) -> set[int]:
    """Of bands that widen from both ends."""
    edges, width = {start, stop}, 1
    while 2 * width <= stop - start:
        edges |= {start + width, stop - width}
        width *= BAND_GROWTH
    return edges
