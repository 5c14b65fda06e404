"""Preconditioned conjugate gradients."""

from collections.abc import Callable

import numpy as np

from cvxnear.linalg.dense import Array, dot, norm

LinearFunction = Callable[[Array], Array]


def conjugate_gradients(
    matrix: LinearFunction,
    b: Array,
    precondition: LinearFunction,
    reduction: float,
    limit: int,
    units: Array | None = None,
) -> Array:
    """Solve matrix(x) = b from x = 0, for a positive semidefinite matrix, in at most `limit` steps.

    It stops once ‖residual / units‖ has shrunk by the factor `reduction`, or at a direction without
    curvature, which a generalised Hessian can have. If the first direction is one, it is returned.
    SciPy's version would not stop there, and would wake NumPy's thread pool (see `dense`).
    """

    def weighted_norm(residual: Array) -> float:
        return norm(residual if units is None else residual / units)

    x = np.zeros_like(b)
    residual = b.copy()
    direction = np.zeros_like(b)
    rho = 1.0  # rᵀM⁻¹r, for the residual r and the preconditioner M
    goal = reduction * weighted_norm(b)
    for _ in range(limit):
        if weighted_norm(residual) <= goal:
            break
        preconditioned = precondition(residual)
        previous_rho = rho
        rho = dot(residual, preconditioned)
        direction = preconditioned + (rho / previous_rho) * direction
        image = matrix(direction)
        curvature = dot(direction, image)
        if not (curvature > 0 and rho > 0):
            return x if x.any() else direction
        step_length = rho / curvature
        x += step_length * direction
        residual -= step_length * image
    return x
