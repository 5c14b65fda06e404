"""Stationarity under a rank limit, and the certificate of a global minimum."""

import numpy as np
from scipy.linalg import blas

from cvxnear.linalg import Array, dense
from cvxnear.model import Model, Point
from cvxnear.model.functions import Semidefinite
from cvxnear.model.weights import product_weights
from cvxnear.psd.spectral import face_basis


def slackness(cone: Semidefinite, z: Array, y: Array, size: Array, force: Array) -> float:
    """Z S = 0, along one generic vector. An indefinite S needs more than a trace of zero.

    The sizes are those of the diagonals. On a face Z S need not vanish.
    """
    if cone.null is not None:
        return 0.0
    n, lengths, strengths = cone.packing.n, np.sqrt(size), np.sqrt(force)
    pushed = blas.dspmv(
        n, 1.0, y / cone.packing.multiplicity(), np.sin(np.arange(1, n + 1) ** 2) / strengths
    )
    return dense.largest(blas.dspmv(n, 1.0, z, pushed) / lengths) / (
        n * dense.dot(lengths, strengths)
    )


def is_global_minimum(model: Model, point: Point, eps: float) -> bool:
    """For a stationary X with multiplier S, in the coordinates that remove the weights.

    If no eigenvalue of −S reaches the least one that the rank limit lets X keep, X is the nearest
    PSD matrix of its rank to X − S. It then minimises the Lagrangian over all such matrices.
    Under elementwise weights only S ⪰ 0 proves that.
    """
    assert model.rank is not None
    (floor,), (y,) = model.floors, point.multipliers
    packing, null = floor.cone.packing, floor.cone.null
    w, elementwise = product_weights(model)
    roots = np.sqrt(w)
    face = None if null is None else face_basis(null / roots[:, None])
    scaled = floor.cone.dual_matrix(y) / np.outer(roots, roots)
    dual = dense.eigenvalues(scaled if face is None else dense.congruence(face, scaled))
    primal = dense.eigenvalues(packing.unpack(point.x * packing.outer(roots)))
    least_kept = primal[-model.rank] if elementwise is None else 0.0
    left_out = -dual.min(initial=0.0)
    return bool(left_out * (1 + packing.n * eps) < max(least_kept, eps * primal.mean()))
