"""How each diagonal entry of Π₊(Z) bends as that entry of Z moves, which Newton's step ignores.

With G(ω) the entry of (Z − iωI)⁻¹, the entry of Π₊(Z) is a line in Z less ∫ ω Im G dω / π over
ω > 0. A move δ turns G into G / (1 + δG). So one decomposition gives the whole curve for every row,
in O(n²). In a large matrix the moves of the other rows mostly shift all entries alike.
"""

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.psd.spectral import Spectrum

# The integral is summed at frequencies this factor apart. They reach from a share of the median
# size of an eigenvalue to a multiple of the largest, but over no more than WIDEST.
SPACING, LOWEST, HIGHEST, WIDEST = 2.5, 0.02, 20.0, 1e8
ROUNDS = 3  # of Newton's method on each curve
FLATTEST = 0.1  # no curve is trusted to lose more of its slope than down to this share
SECONDS = 400 * cost.CALL  # that it takes at the least


def tangents(spectrum: Spectrum, rows: Array, slopes: Array, changes: Array) -> Array:
    """How far the tangent of each curve has risen, where the curve has risen by its change."""
    sizes = np.abs(spectrum.values)
    top = HIGHEST * sizes.max()
    bottom = max(LOWEST * np.median(sizes), top / WIDEST)
    frequencies = np.exp(np.arange(np.log(bottom), np.log(top), np.log(SPACING)))
    weights = frequencies**2 * (np.log(SPACING) / np.pi)
    poles = spectrum.working(1 / (spectrum.values[:, None] - 1j * frequencies))
    shares = np.abs(spectrum.basis) ** 2
    g = np.ascontiguousarray(dense.times(shares, poles.view(shares.dtype))[rows], float).view(
        complex
    )
    moves = changes / slopes
    for _ in range(ROUNDS):
        moved = g / (1 + moves[:, None] * g)
        above = -(moves**2) * dense.times((g * g * moved).imag, weights)
        steepness = slopes + dense.times((moved * moved - g * g).imag, weights)
        moves -= (slopes * moves + above - changes) / np.maximum(steepness, FLATTEST * slopes)
    return slopes * moves
