"""Stationarity under a rank limit, and the certificate of a global minimum."""

import numpy as np
from scipy.linalg import blas

from cvxnear.linalg import Array, dense
from cvxnear.model import Model, Point
from cvxnear.model.functions import Semidefinite
from cvxnear.model.weights import product_weights
from cvxnear.psd.spectral import face_basis


def complementarity_under_rank(
    cone: Semidefinite, z: Array, y: Array, variances: Array, dual_variances: Array
) -> float:
    """The largest relative entry of Z S v, for one generic vector v.

    S may be indefinite, so a trace of zero would not show Z S = 0. The sizes are those of the
    diagonals of Z and S. On a face Z S need not vanish.
    """
    if cone.null is not None:
        return 0.0
    n = cone.packing.n
    deviations = np.sqrt(variances)
    dual_deviations = np.sqrt(dual_variances)
    generic = np.sin(np.arange(1, n + 1) ** 2) / dual_deviations
    product = blas.dspmv(n, 1.0, z, blas.dspmv(n, 1.0, y / cone.packing.multiplicity(), generic))
    return dense.largest(product / deviations) / (n * dense.dot(deviations, dual_deviations))


def is_global_minimum(model: Model, point: Point, eps: float) -> bool:
    """Whether a stationary X, with multiplier S, is the nearest matrix of its rank.

    In the coordinates that remove the weights: if no eigenvalue of −S reaches the least one that
    the rank limit lets X keep, X is the nearest PSD matrix of its rank to X − S. It then minimises
    the Lagrangian over all such matrices. Under elementwise weights only S ⪰ 0 proves that.
    """
    assert model.rank is not None
    (floor,) = model.floors
    packing = floor.cone.packing
    weights, elementwise = product_weights(model)
    roots = np.sqrt(weights)
    dual = floor.cone.dual_matrix(point.multipliers[0]) / np.outer(roots, roots)
    if floor.cone.null is not None:
        dual = dense.congruence(face_basis(floor.cone.null / roots[:, None]), dual)
    largest_dropped = -dense.eigenvalues(dual).min(initial=0.0)
    values = dense.eigenvalues(packing.unpack(point.x * packing.outer(roots)))
    least_kept = values[-model.rank] if elementwise is None else 0.0
    return bool(largest_dropped * (1 + packing.n * eps) < max(least_kept, eps * values.mean()))
