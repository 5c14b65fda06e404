"""The centre of a repair's optima in closed form, if the known entries form a chordal pattern."""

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
        held = face.held_by_floor(vectors[:, values < SINGULAR])
        rest = chordal.completion(correlations - held, known)
        is_valid = rest is not None and dense.is_semidefinite(rest + held - floor)
        centre = rest + held if is_valid else None
    if centre is None:
        return None
    x = np.where(gaps.is_free, packing.pack(centre) * face.units, face.x)
    meets_bounds = gaps.repair.bounds.clip(x.copy()) == x
    return x if meets_bounds[gaps.is_free].all() else None
