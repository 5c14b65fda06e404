"""Give the returned matrices their guarantees. The judge comes afterwards."""

import numpy as np

from cvxnear.linalg import Array, dense, portable
from cvxnear.linalg.entries import is_scalar, pick
from cvxnear.linalg.portable import Tensor
from cvxnear.model import Floor, Model, Point
from cvxnear.psd.spectral import face_basis
from cvxnear.reduce.presolve import Prepared

# The share of eps by which polishing may move a correlation. The rest is left to the method.
POLISH_SHARE = 0.4
# `cp.quad_form` tests a matrix with ARPACK after adding this multiple of the identity,
QUAD_FORM_SHIFT = 1e-10
# and rejects even a PSD one unless its smallest eigenvalue is then this share of the largest.
QUAD_FORM_RATIO = 4e-11
# If a variance is too small to take this share of the margin, the margin would be in vain.
USEFUL_SHARE = 0.1
# What forming Z from its factor may lose, in roundings for each row.
GRAM_ROUNDINGS = 4


def polish(prepared: Prepared, point: Point, allowance: float) -> Point:
    """The point with each matrix strictly inside its floor, and its fixed diagonal exact.

    No correlation shrinks by more than `allowance`, or a few roundings.
    """
    model = prepared.model
    x = model.bounds.clip(point.x.copy())
    for floor, z in zip(model.floors, point.projected, strict=True):
        variances = z[floor.cone.packing.diagonal]
        growth = dense.largest(variances / prepared.scales.unit[floor.diagonal])
        x[floor.span] = _rescaled(model, floor, z, allowance / max(growth, 1.0))
        lower, upper = model.bounds.at(floor.diagonal)
        is_fixed = lower == upper
        x[floor.diagonal[is_fixed]] = lower[is_fixed]
    return Point(x, point.multipliers, of_bounds=point.of_bounds)


def polish_stack(z: Tensor, variances: Tensor, floor: float, allowance: float) -> Tensor:
    """Each full matrix Z ⪰ 0 of a stack, with a margin added and then scaled to these variances.

    The diagonals come out slightly too small, and are left for the caller to set.
    """
    xp = portable.namespace(z)
    margins = _margin(xp.sqrt(portable.inner(z, z))[:, 0, :], floor, variances, allowance)
    ratios = variances / (portable.diagonals(z) + margins)
    roots = xp.sqrt(ratios * (_shrinking(z.shape[1]) / 2))
    return (z + portable.transposed(z)) * portable.outer(roots)


def _rescaled(model: Model, floor: Floor, z: Array, allowance: float) -> Array:
    """X from its slack Z ⪰ 0, as D (Z + margin) D for a diagonal D that meets the bounds."""
    packing = floor.cone.packing
    limits = floor.bounds_on_slack(model.bounds, packing.diagonal)
    variances = np.maximum(np.clip(z[packing.diagonal], *limits), 0.0)
    least_floor = -np.max(pick(floor.offset, packing.diagonal))
    norm = max(2 * dense.dot(z, z) - dense.dot(variances, variances), 0.0) ** 0.5
    # A matrix under a log_det is inside already, and the logarithm would feel any move.
    is_inside = bool(model.terms[floor.term].function.barrier)
    margin = _margin(norm, least_floor, variances, 0.0 if is_inside else allowance)
    if floor.cone.null is not None and margin.any():  # stay on the face: the duals rely on it
        z = z + packing.pack(_margin_on_face(floor.cone.null, margin))
        margin = 0.0 * margin
    diagonal = np.maximum(z[packing.diagonal], 0.0) + margin
    ratios = np.divide(variances, diagonal, np.zeros_like(variances), where=diagonal > 0)
    rescaled = packing.outer(np.sqrt(ratios * (1.0 if is_inside else _shrinking(packing.n))))
    rescaled *= z
    rescaled[packing.diagonal] = variances
    if not is_scalar(floor.offset):
        rescaled -= floor.offset
    return rescaled if floor.sign > 0 else -rescaled


def _shrinking(n: int) -> float:
    """The factor on the off-diagonal entries that outweighs the rounding of Z itself."""
    return 1 - GRAM_ROUNDINGS * (n + 2) * dense.ROUNDING


def _margin(norm: Tensor, floor: float, variances: Tensor, allowance: float) -> Tensor:
    """What to add to each variance for `cp.quad_form` to accept a matrix of that norm.

    It is zero throughout unless every positive variance can take a useful share of it.
    """
    xp = portable.namespace(variances)
    needed = portable.at_least(QUAD_FORM_RATIO * norm - (QUAD_FORM_SHIFT + max(floor, 0.0)), 0.0)
    margin = xp.minimum(needed, allowance * variances)
    is_useful = (margin >= USEFUL_SHARE * needed) | (variances == 0)
    return margin * xp.astype(xp.all(is_useful, axis=-1, keepdims=True), margin.dtype)


def _margin_on_face(null: Array, margin: Array) -> Array:
    """The part of diag(margin) that leaves Z N = 0 true."""
    roots = np.sqrt(margin)[:, None]
    scaled = roots * null
    return dense.gram(roots * face_basis(scaled[:, scaled.any(axis=0)]))
