"""The Euclidean norm of a vector, and its ball."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, dense
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership, select
from cvxnear.model.functions.function import Function, NormBall, Numbers
from cvxnear.model.functions.jacobians import Jacobian, Slopes


@dataclass(frozen=True)
class Norm(Function):
    """weight · ‖z‖₂."""

    weight: float

    def prox(self, v: Array, rho: Numbers) -> Array:
        """Shorten v by weight / rho, but not beyond zero: subtract its projection on that ball."""
        return v - Ball(self.weight / float(rho)).prox(v)

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        return Jacobian(_ball_slopes(v, self.weight / float(rho)).complement())

    def value(self, z: Array) -> float:
        return self.weight * dense.norm(z)

    def typical_slope(self, size: Array) -> Numbers:
        """The typical entry of a subgradient, whose Euclidean norm is `weight`."""
        return self.weight / size.size**0.5

    @property
    def slopes(self) -> tuple[Function, Numbers]:
        """The set Y in g(z) = max over y ∈ Y of y·z, and zero for the missing quadratic term."""
        return Ball(self.weight), 0.0

    @property
    def squares(self) -> tuple[float, bool]:
        """(w, True), which says that g(z) = √(Σ w z²)."""
        return self.weight**2, True

    def epigraph(self, size: Array) -> Epigraph:
        """g(size · z) as the minimum of weight · size · t subject to ‖z‖₂ ≤ t."""
        t_then_z = np.roll(np.arange(size.size + 1), 1)
        cone = Membership(Kind.SECOND_ORDER, select(t_then_z, size.size + 1))
        return Epigraph([cone], self.weight * size[:1])


@dataclass(frozen=True)
class Ball(NormBall):
    """The constraint ‖z‖₂ ≤ radius."""

    radius: float

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """The projection of v on the ball."""
        norm = dense.norm(v)
        return v if norm <= self.radius else v * (self.radius / norm)

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        return Jacobian(_ball_slopes(v, self.radius))

    @property
    def ball(self) -> Self:
        return self

    def limits(self, length: int) -> Array:
        """The magnitude of `length` equal entries on the sphere; infinity if the radius is zero."""
        return np.full(length, self.radius / length**0.5 or np.inf)

    def dual_norm(self, y: Array) -> float:
        return dense.norm(y)

    def epigraph(self, size: Array) -> Epigraph:
        """‖size · z‖₂ ≤ radius, as (radius / size, z) in a second-order cone."""
        rows = sp.eye_array(size.size + 1, size.size, k=-1, format="csr")
        constant = np.append(self.radius / size[0], np.zeros(size.size))
        return Epigraph([Membership(Kind.SECOND_ORDER, rows, constant)])


def _ball_slopes(v: Array, radius: float) -> Slopes:
    """The derivative of the projection on the ball: (radius/‖v‖)(I − vvᵀ/‖v‖²) outside it."""
    norm = dense.norm(v)
    if norm <= radius:
        return Slopes(np.full(v.size, float(radius > 0)))
    return Slopes(np.full(v.size, radius / norm), -radius / norm, v / norm)
