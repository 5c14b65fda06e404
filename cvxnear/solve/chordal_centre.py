"""The centre of a repair's optima in closed form, where the known entries form a chordal pattern.

Under a floor F, every optimum has X N = F N for the null vectors N of its face. So X is
G = F N (NᵀF N)⁻¹ NᵀF plus a matrix that vanishes on N, and log det X is that of the latter on the
face, plus a constant. The centre is therefore G plus the completion of the known entries of X − G.
"""

import numpy as np

from cvxnear.linalg import Array, chordal, dense
from cvxnear.solve.face import SINGULAR, Face


def chordal_centre(face: Face, ridge: float) -> Array | None:
    """The packed centre, to about the ridge. None on another pattern, or if another limit binds."""
    gaps = face.gaps
    if gaps.floor is None:
        return None
    packing = gaps.packing
    known = packing.magnitudes(1.0 * gaps.is_free) == 0
    correlations = packing.full(face.x / face.units) + ridge * np.eye(packing.n)
    floor = np.diag(gaps.floor / face.variances)
    centre = chordal.completion(correlations - floor, known)
    if centre is not None and not gaps.is_one_cone(face.variances):
        values, vectors = dense.eigh(centre)  # it is the centre for log det(X − F), and shows N
        held = _held_part(floor.diagonal(), vectors[:, values < SINGULAR])
        rest = chordal.completion(correlations - held, known)
        is_valid = rest is not None and dense.is_semidefinite(rest + held - floor)
        centre = rest + held if is_valid else None
    if centre is None:
        return None
    x = np.where(gaps.is_free, packing.pack(centre) * face.units, face.x)
    meets_bounds = gaps.repair.bounds.clip(x.copy()) == x
    return x if meets_bounds[gaps.is_free].all() else None


def _held_part(floor: Array, null: Array) -> Array:
    """F N (NᵀF N)⁻¹ NᵀF, for the diagonal `floor` of F: the projector on √F N, between two √F."""
    roots = np.sqrt(floor)[:, None]
    factor = roots * np.linalg.qr(roots * null)[0]
    return dense.times(factor, dense.adjoint(factor))
