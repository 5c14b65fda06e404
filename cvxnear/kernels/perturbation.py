"""Factors of Π₊(Z + Δ) and Π₊(−Z − Δ) for a small Δ, from the decomposition of Z.

Each factor moves to first order in Δ, so its Gram matrix is PSD whatever Δ is. `change` is Δ, or
its diagonal, in the spectrum's working precision.
"""

import numpy as np

from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array, adjoint, times
from cvxnear.kernels.spectral import LEAST_GAP, Spectrum


def moved_factor(spectrum: Spectrum, change: Array, positive: bool) -> Array:
    part = spectrum.part(positive)
    side = spectrum.basis[:, part]
    moved = change[:, None] * side if change.ndim == 1 else dense.hermitian_times(change, side)
    roots = np.sqrt(np.abs(spectrum.values[part]))
    inverse = np.divide(1 if positive else -1, roots, np.zeros_like(roots), where=roots > 0)
    coupling = times(adjoint(spectrum.basis), moved)
    coupling *= spectrum.weights(part)
    coupling *= spectrum.working(inverse)
    factor = spectrum.factor(positive)
    factor += times(spectrum.basis, coupling)
    return factor


def complementary_factors(spectrum: Spectrum, change: Array, limit: float) -> list[Array] | None:
    """Both factors, if their Gram matrices X and S have no entry of X − Π₊(X − S) above `limit`."""
    positive, negative = (moved_factor(spectrum, change, side) for side in (True, False))
    overlap = spectrum.working(times(adjoint(positive), negative))
    if dense.norm(np.abs(overlap).ravel("K")) > limit:
        parts = [spectrum.part(side) for side in (True, False)]
        above, below = (spectrum.working(np.abs(spectrum.values[p]) + LEAST_GAP) for p in parts)
        overlap *= np.sqrt(above)[:, None] * np.sqrt(below) / (above[:, None] + below)
        left, right = (spectrum.basis[:, part] for part in parts)
        if not dense.largest(dense.cross_gram(times(left, overlap), right)) <= limit:
            return None
    return [positive, negative]
