"""Norms of a whole argument, and their balls."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxnear.kernels import Array, Packing, cost, dense
from cvxnear.model.functions.base import Function, Numbers
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership, select, semidefinite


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
class Ball(Function):
    """The constraint ‖z‖₂ ≤ radius."""

    radius: float
    is_constraint = True

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        size = dense.norm(v)
        return v if size <= self.radius else v * (self.radius / size)

    @property
    def ball(self) -> Self:
        return self

    def limits(self, length: int) -> Array:
        return np.full(length, self.radius / length**0.5 or np.inf)

    def signed(self, y: Array) -> Array:
        return y

    def support(self, y: Array) -> float:
        return self.radius * dense.norm(y)

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, 0.0

    def epigraph(self, size: Array) -> Epigraph:
        rows = sp.eye_array(size.size + 1, size.size, k=-1, format="csr")
        radius = np.append(self.radius / size[0], np.zeros(size.size))
        return Epigraph([Membership(Kind.SECOND_ORDER, rows, radius)])


@dataclass(frozen=True)
class Nuclear(Function):
    """weight · (sum of the singular values) of a real matrix, flattened by rows."""

    weight: float
    shape: tuple[int, ...]

    def prox(self, v: Array, rho: Numbers) -> Array:
        left, values, right = scipy.linalg.svd(v.reshape(self.shape), False, check_finite=False)
        return dense.times(left * np.maximum(values - self.weight / rho, 0.0), right).ravel()

    def prox_seconds(self, length: int) -> float:
        return super().prox_seconds(length) + 2 * cost.eigh(length**0.5)

    def value(self, z: Array) -> float:
        return self.weight * float(scipy.linalg.svdvals(z.reshape(self.shape)).sum())

    def steepness(self, size: Array) -> Numbers:
        return self.weight / max(self.shape) ** 0.5

    def epigraph(self, size: Array) -> Epigraph:
        """The least half trace of a PSD matrix with Z as its corner."""
        left, right = (Packing(n) for n in self.shape)
        corner = np.arange(size.size).reshape(self.shape)
        first = size.size + left.table().reshape(left.n, left.n)
        last = size.size + left.size + right.table().reshape(right.n, right.n)
        cost = np.zeros(left.size + right.size)
        cost[left.diagonal] = cost[left.size + right.diagonal] = self.weight * size[0] / 2
        whole = np.block([[first, corner], [corner.T, last]])
        return Epigraph([semidefinite(whole, 1.0, size.size + cost.size)], cost)

    @property
    def semidefinite_slope(self) -> Array | None:
        return self.weight * np.eye(self.shape[0]).ravel() if len(set(self.shape)) == 1 else None

    def dense_block(self) -> int:
        return Packing(sum(self.shape)).size
