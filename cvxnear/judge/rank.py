"""The certificate of a global minimum under a rank limit."""

import numpy as np

from cvxnear.kernels import dense
from cvxnear.kernels.spectral import face_basis
from cvxnear.model import Model, Point
from cvxnear.model.weights import product_weights


def is_global_minimum(model: Model, point: Point, eps: float) -> bool:
    """For a stationary X with multiplier S, in the coordinates that remove the weights.

    If no eigenvalue of −S reaches the least one that the rank limit lets X keep, X is the nearest
    PSD matrix of its rank to X − S. It then minimises the Lagrangian over all such matrices.
    """
    assert model.rank is not None
    (floor,), (y,) = model.floors, point.multipliers
    packing, null = floor.cone.packing, floor.cone.null
    roots = np.sqrt(product_weights(model)[0])
    face = None if null is None else face_basis(null / roots[:, None])
    scaled = floor.cone.dual_matrix(y) / np.outer(roots, roots)
    dual = dense.eigenvalues(scaled if face is None else dense.congruence(face, scaled))
    primal = dense.eigenvalues(packing.unpack(point.x * packing.outer(roots)))
    least_kept, left_out = primal[-model.rank], -dual.min(initial=0.0)
    return bool(left_out * (1 + packing.n * eps) < max(least_kept, eps * primal.mean()))
