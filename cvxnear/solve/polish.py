"""Give the returned matrices their guarantees. The judge comes afterwards."""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import is_scalar, pick
from cvxnear.model import Floor, Model, Point
from cvxnear.psd.spectral import face_basis
from cvxnear.reduce.presolve import Prepared

# The share of eps by which polishing may move a correlation. The rest is left to the method.
POLISH_SHARE = 0.4
# `cp.quad_form` tests a matrix with ARPACK after adding SHIFT·I, and rejects even an exactly PSD
# one unless the smallest eigenvalue is then at least RATIO times the largest.
QUAD_FORM_SHIFT, QUAD_FORM_RATIO = 1e-10, 4e-11
# A variance too small to take this share of the margin would lose accuracy for nothing.
USEFUL_SHARE = 0.1
# What forming Z from its factor may lose, in roundings for each row.
GRAM_ROUNDINGS = 4


def polish(prepared: Prepared, point: Point, allowance: float) -> Point:
    """Put each matrix strictly inside its cone, with its fixed diagonal exact.

    No correlation shrinks by more than `allowance`, or a few roundings.
    """
    model, scales = prepared.model, prepared.scales
    x = model.bounds.clip(point.x.copy())
    for floor, z in zip(model.floors, point.projected, strict=True):
        growth = dense.largest(z[floor.cone.packing.diagonal] / scales.unit[floor.diagonal])
        x[floor.span] = _rescaled(model, floor, z, allowance / max(growth, 1.0))
        lower, upper = model.bounds.at(floor.diagonal)
        x[floor.diagonal[lower == upper]] = lower[lower == upper]
    return Point(x, point.multipliers, of_bounds=point.of_bounds)


def _rescaled(model: Model, floor: Floor, z: Array, allowance: float) -> Array:
    """X from Z ⪰ 0, by the diagonal congruence that puts the diagonal within its bounds."""
    packing = floor.cone.packing
    limits = floor.limits(model.bounds, packing.diagonal)
    wanted = np.maximum(np.clip(z[packing.diagonal], *limits), 0.0)
    lowest = -np.max(pick(floor.offset, packing.diagonal))
    largest = max(2 * dense.dot(z, z) - dense.dot(wanted, wanted), 0.0) ** 0.5
    is_inside = bool(model.terms[floor.term].function.barrier)  # and it would feel any move
    margin = _margin(largest, lowest, wanted, 0.0 if is_inside else allowance)
    if floor.cone.null is not None and margin.any():  # stay on the face: the duals rely on it
        roots = np.sqrt(margin)
        z = z + packing.pack(dense.gram(roots[:, None] * _face(floor.cone.null, roots)))
        margin = 0.0 * margin
    diagonal = np.maximum(z[packing.diagonal], 0.0) + margin
    ratios = np.divide(wanted, diagonal, np.zeros_like(wanted), where=diagonal > 0)
    rescaled = packing.outer(np.sqrt(ratios * (1.0 if is_inside else _shrinking(packing.n))))
    rescaled *= z
    rescaled[packing.diagonal] = wanted
    if not is_scalar(floor.offset):
        rescaled -= floor.offset
    return rescaled if floor.sign > 0 else -rescaled


def polish_stack(z: Array, wanted: Array, floor: float, allowance: float) -> Array:
    """The same for a stack of full matrices Z. Their diagonals are left for the caller to set."""
    largest = np.sqrt((z * z).sum(axis=(1, 2)))[:, None]
    ratios = wanted / (z.diagonal(0, 1, 2) + _margin(largest, floor, wanted, allowance))
    roots = np.sqrt(ratios * (_shrinking(z.shape[1]) / 2))[:, None]
    return (z + z.swapaxes(1, 2)) * (roots * roots.swapaxes(1, 2))


def _shrinking(n: int) -> float:
    """Shrinking the off-diagonal entries by a few roundings outweighs the rounding of Z itself."""
    return 1 - GRAM_ROUNDINGS * (n + 2) * dense.ROUNDING


def _margin(largest: Array | float, lowest: float, diagonal: Array, allowance: float) -> Array:
    """What to add to the diagonal for `cp.quad_form` to accept a matrix with such eigenvalues."""
    needed = QUAD_FORM_RATIO * largest - (QUAD_FORM_SHIFT + max(lowest, 0.0))
    margin = np.minimum(np.maximum(needed, 0.0), allowance * diagonal)
    return np.where(margin >= USEFUL_SHARE * needed, margin, 0.0)


def _face(null: Array, roots: Array) -> Array:
    scaled = roots[:, None] * null
    return face_basis(scaled[:, scaled.any(axis=0)])
