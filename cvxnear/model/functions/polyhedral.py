"""The maximum norm, and the ball of its dual norm."""

from dataclasses import dataclass

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership, select
from cvxnear.model.functions.function import Function, NormBall, Numbers

SORTING_PASSES = 30  # a sort costs about this many passes over its entries


def within_sum(v: Array, radius: float, rho: Numbers = 1.0) -> Array:
    """The nearest point, under the weights rho, whose absolute values add up to at most that."""
    sizes = np.abs(v)
    if sizes.sum() <= radius:
        return v
    if isinstance(rho, np.ndarray):
        order = np.argsort(sizes * rho)[::-1]
        level = ((sizes[order].cumsum() - radius) / (1 / rho[order]).cumsum()).max() / rho
    else:
        level = ((np.sort(sizes)[::-1].cumsum() - radius) / np.arange(1, v.size + 1)).max()
    return v - np.clip(v, -level, level)


def _enveloping(helpers: Array) -> Membership:
    """|z| ≤ u[helpers], where the last entry has the last helper."""
    count = helpers.size
    columns = np.tile(np.column_stack([np.arange(count), count + helpers]), (2, 1))
    signs = np.repeat([[1.0, 1.0], [-1.0, 1.0]], count, axis=0)
    return Membership(Kind.NONNEGATIVE, select(columns, count + helpers[-1] + 1, signs))


@dataclass(frozen=True)
class MaxNorm(Function):
    """weight · max |z|."""

    weight: float
    takes_uneven_rho = True

    def prox(self, v: Array, rho: Numbers) -> Array:
        pushed = rho * v
        y = within_sum(pushed, self.weight, 1 / rho)
        return np.where(y == pushed, 0.0, v - y / rho)

    def prox_seconds(self, length: int) -> float:
        return super().prox_seconds(length) + SORTING_PASSES * cost.PASS * length

    def value(self, z: Array) -> float:
        return self.weight * dense.largest(z)

    def steepness(self, size: Array) -> Numbers:
        return self.weight / size.size

    def epigraph(self, size: Array) -> Epigraph:
        return Epigraph([_enveloping(np.zeros(size.size, int))], self.weight * size[:1])


@dataclass(frozen=True)
class SumBall(NormBall):
    """The constraint Σ |z| ≤ radius."""

    radius: float
    takes_uneven_rho = True

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        return within_sum(v, self.radius, rho)

    def prox_seconds(self, length: int) -> float:
        return super().prox_seconds(length) + SORTING_PASSES * cost.PASS * length

    def limits(self, length: int) -> Array:
        return np.full(length, self.radius / length or np.inf)

    def dual_norm(self, y: Array) -> float:
        return dense.largest(y)

    def epigraph(self, size: Array) -> Epigraph:
        count = size.size
        mean = select(np.arange(count, 2 * count)[None], 2 * count, -1 / count)
        total = Membership(Kind.NONNEGATIVE, mean, self.radius / (count * size[0]))
        return Epigraph([_enveloping(np.arange(count)), total], np.zeros(count))
