"""A correction of Newton's step for the curvature of each diagonal entry of Π₊(Z).

As Zᵢᵢ moves, Π₊(Z)ᵢᵢ follows a curve, of which Newton's step sees only the tangent. With G(ω) that
entry of the resolvent (Z − iωI)⁻¹, the curve is a line less ∫ ω Im G dω / π over ω > 0, and a move
δ turns G into G / (1 + δG). So one decomposition gives the whole curve for every row, in O(n²). In
a large matrix the moves of the other rows mostly shift all entries alike.

At n = 1000 this saves one eigendecomposition in three.
"""

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.methods.newton.dual import DualFunction, DualPoint
from cvxnear.methods.newton.newton_settings import SETTINGS
from cvxnear.psd.packing import ROOT2
from cvxnear.psd.spectral import Spectrum

# The integral is a sum over frequencies ω, which must cover the sizes of the eigenvalues.
FREQUENCY_RATIO = 2.5  # between neighbours; the integrand is smooth in log ω
LOWEST_FREQUENCY = 0.02  # times the median size of an eigenvalue
HIGHEST_FREQUENCY = 20.0  # times the largest size
MAX_FREQUENCY_RANGE = 1e8  # limits their number if most eigenvalues are near zero
ROOT_STEPS = 3  # of Newton's method on each curve, which starts near its root
MIN_SLOPE_SHARE = 0.1  # of a curve's first slope; dividing by less would overshoot
SECONDS = 400 * cost.CALL  # the least that the curves cost, to compare with a decomposition


def right_hand_side(dual: DualFunction, point: DualPoint, damping: Array) -> Array | None:
    """What replaces −residual in Newton's equations, so that each diagonal entry reaches its bound
    along its curve. None unless only diagonal entries are constrained.

    That saves a step or two from a rough start, many in mixed units, and vanishes near the
    solution. A large matrix works out each entry's true curve. Otherwise an entry of slope h is
    taken to be linear in its multiplier for the share h, and exponential for the rest.
    """
    rows = dual.diagonal_rows
    if rows is None or dual.plain.face is not None:
        return None
    entries = point.image
    residual = point.residual
    wanted = entries + residual
    is_curved = (entries > 0) & (wanted > 0) & (point.active != 0) & (residual != 0)
    slopes = np.maximum(point.spectrum.jacobian_diagonal[rows], SETTINGS.min_curvature)
    is_large = dual.allows_single and cost.eigh(dual.packing.n) > SECONDS
    if is_large and point.error > SETTINGS.min_error_for_curves and (entries * wanted > 0).all():
        relative = np.clip(
            residual / entries, SETTINGS.min_relative_change, SETTINGS.max_relative_change
        )
        changes = ROOT2 * entries * relative
        rises = tangents(point.spectrum, rows, slopes + damping, changes)
        return -residual * np.divide(rises, changes, np.ones(slopes.size), where=is_curved)
    logs = np.log(np.divide(wanted, entries, np.ones(slopes.size), where=is_curved))
    curved = slopes * residual + (1 - slopes) * entries * logs
    return -np.where(is_curved, curved, residual)


def tangents(spectrum: Spectrum, rows: Array, slopes: Array, changes: Array) -> Array:
    """slope · δ for each of the rows, where adding δ to Zᵢᵢ adds that row's change to Π₊(Z)ᵢᵢ.

    δ solves slope · δ − δ² ∫ ω Im(G³ / (1 + δG)) dω / π = change, by Newton's method. G(ω) is entry
    (i, i) of (Z − iωI)⁻¹.
    """
    sizes = np.abs(spectrum.values)
    highest = HIGHEST_FREQUENCY * sizes.max()
    lowest = max(LOWEST_FREQUENCY * np.median(sizes), highest / MAX_FREQUENCY_RANGE)
    frequencies = np.exp(np.arange(np.log(lowest), np.log(highest), np.log(FREQUENCY_RATIO)))
    quadrature = frequencies**2 * (np.log(FREQUENCY_RATIO) / np.pi)
    # G = Σⱼ |Qᵢⱼ|² / (λⱼ − iω), as one real product with the real and imaginary parts.
    poles = spectrum.to_working(1 / (spectrum.values[:, None] - 1j * frequencies))
    squares = np.abs(spectrum.working_vectors) ** 2
    g_parts = dense.times(squares, poles.view(squares.dtype))[rows]
    g = np.ascontiguousarray(g_parts, float).view(complex)
    delta = changes / slopes
    for _ in range(ROOT_STEPS):
        moved_g = g / (1 + delta[:, None] * g)
        above_tangent = -(delta**2) * dense.times((g * g * moved_g).imag, quadrature)
        new_slopes = slopes + dense.times((moved_g * moved_g - g * g).imag, quadrature)
        overshoot = slopes * delta + above_tangent - changes
        delta -= overshoot / np.maximum(new_slopes, MIN_SLOPE_SHARE * slopes)
    return slopes * delta
