"""The Euclidean norm of a vector, its ball and its cone."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, dense
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership, select
from cvxnear.model.functions.function import Function, NormBall, Numbers


@dataclass(frozen=True)
class Norm(Function):
    """weight · ‖z‖₂."""

    weight: float

    def prox(self, v: Array, rho: Numbers) -> Array:
        """Shorten v by weight / rho, but not beyond zero: subtract its projection on that ball."""
        return v - Ball(self.weight / float(rho)).prox(v)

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
    is_second_order = True

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """The projection of v on the ball."""
        norm = dense.norm(v)
        return v if norm <= self.radius else v * (self.radius / norm)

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


@dataclass(frozen=True)
class SecondOrder(Function):
    """A product of second-order cones: ‖z‖₂ ≤ t for each consecutive (t, z) of `length` entries."""

    length: int
    is_constraint = True
    is_second_order = True

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """Project each (t, z) on its cone ‖z‖₂ ≤ t.

        The new t is the largest of t, (t + ‖z‖)/2 and 0, and z is shortened to at most that length.
        """
        cones = v.reshape(-1, self.length)
        t = cones[:, 0]
        norms = np.linalg.norm(cones[:, 1:], axis=1)
        new_t = np.maximum(np.maximum(t + norms, 0.0) / 2, t)
        shrinkage = np.minimum(new_t, norms) / np.where(norms > 0, norms, 1.0)
        projected = cones * shrinkage[:, None]
        projected[:, 0] = new_t
        return projected.ravel()

    def valid_multiplier(self, y: Array) -> Array:
        """Project a multiplier on the polar cone, which is the negative of this cone."""
        return -self.prox(-y)

    def recession(self, d: Array) -> tuple[Array, float]:
        """The part of the direction d that lies outside the cone, and a slope of zero."""
        return d - self.prox(d), 0.0

    def epigraph(self, size: Array) -> Epigraph:
        """One second-order constraint for each cone. A common scale does not change a cone."""
        cones = np.arange(size.size).reshape(-1, self.length)
        return Epigraph([Membership(Kind.SECOND_ORDER, select(cone, size.size)) for cone in cones])
