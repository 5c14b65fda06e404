"""The Euclidean norm of a whole argument, its ball and its cone."""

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
        return v - Ball(self.weight / float(rho)).prox(v)

    def value(self, z: Array) -> float:
        return self.weight * dense.norm(z)

    def steepness(self, size: Array) -> Numbers:
        return self.weight / size.size**0.5

    @property
    def slopes(self) -> tuple[Function, Numbers]:
        return Ball(self.weight), 0.0

    @property
    def squares(self) -> tuple[float, bool]:
        return self.weight**2, True

    def epigraph(self, size: Array) -> Epigraph:
        rows = select(np.roll(np.arange(size.size + 1), 1), size.size + 1)
        return Epigraph([Membership(Kind.SECOND_ORDER, rows)], self.weight * size[:1])


@dataclass(frozen=True)
class Ball(NormBall):
    """The constraint ‖z‖₂ ≤ radius."""

    radius: float
    is_round = True

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        size = dense.norm(v)
        return v if size <= self.radius else v * (self.radius / size)

    @property
    def ball(self) -> Self:
        return self

    def limits(self, length: int) -> Array:
        return np.full(length, self.radius / length**0.5 or np.inf)

    def dual_norm(self, y: Array) -> float:
        return dense.norm(y)

    def epigraph(self, size: Array) -> Epigraph:
        rows = sp.eye_array(size.size + 1, size.size, k=-1, format="csr")
        radius = np.append(self.radius / size[0], np.zeros(size.size))
        return Epigraph([Membership(Kind.SECOND_ORDER, rows, radius)])


@dataclass(frozen=True)
class SecondOrder(Function):
    """The constraint ‖z‖₂ ≤ t on each run (t, z) of `length` entries."""

    length: int
    is_constraint = is_round = True

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        cones = v.reshape(-1, self.length)
        t, norms = cones[:, 0], np.linalg.norm(cones[:, 1:], axis=1)
        heights = np.maximum(np.maximum(t + norms, 0.0) / 2, t)
        reached = cones * (np.minimum(heights, norms) / np.where(norms > 0, norms, 1.0))[:, None]
        reached[:, 0] = heights
        return reached.ravel()

    def signed(self, y: Array) -> Array:
        return -self.prox(-y)

    def recession(self, d: Array) -> tuple[Array, float]:
        return d - self.prox(d), 0.0

    def epigraph(self, size: Array) -> Epigraph:
        cones = np.arange(size.size).reshape(-1, self.length)
        return Epigraph([Membership(Kind.SECOND_ORDER, select(own, size.size)) for own in cones])
