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
    """Solve matrix(x) = b from zero, until the residual has shrunk by `reduction`, in its `units`.

    SciPy's version would wake NumPy's thread pool (see `dense`), and does not stop on the flat
    directions that a generalised Hessian can have.
    """

    def length(r: Array) -> float:
        return norm(r if units is None else r / units)

    x, residual = np.zeros_like(b), b.copy()
    goal = reduction * length(b)
    direction, product = np.zeros_like(b), 1.0
    for _ in range(limit):
        if length(residual) <= goal:
            break
        preconditioned = precondition(residual)
        previous, product = product, dot(residual, preconditioned)
        direction = preconditioned + (product / previous) * direction
        image = matrix(direction)
        curvature = dot(direction, image)
        if not (curvature > 0 and product > 0):
            return x if x.any() else direction
        x += (product / curvature) * direction
        residual -= (product / curvature) * image
    return x
