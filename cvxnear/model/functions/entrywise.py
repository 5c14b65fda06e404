"""Functions that are a sum over the entries of their argument."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import spread
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership, select
from cvxnear.model.functions.function import Function, Numbers


@dataclass(frozen=True)
class Interval(Function):
    """The constraint lower ≤ z ≤ upper."""

    lower: Numbers
    upper: Numbers
    elementwise = takes_uneven_rho = True
    is_constraint = True

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        return np.minimum(np.maximum(v, self.lower), self.upper)

    def limits(self, length: int) -> Array:
        sides = np.abs(self.ends(length))
        return np.where(sides > 0, sides, np.inf).min(axis=0)

    def is_active(self, y: Array) -> Array:
        return (y != 0) | (self.lower == self.upper)

    @property
    def interval(self) -> Self:
        return self

    def signed(self, y: Array) -> Array:
        return np.where(np.isfinite(self.pressed(y)), y, 0.0)

    def support(self, y: Array) -> float:
        side = self.pressed(y)
        side[~np.isfinite(side)] = 0.0
        return dense.dot(y, side)

    def ends(self, length: int) -> tuple[Array, Array]:
        return spread(self.lower, length), spread(self.upper, length)

    def pressed(self, y: Array) -> Array:
        """The bound that each multiplier presses on."""
        return np.where(y > 0, self.upper, self.lower)

    def recession(self, d: Array) -> tuple[Array, float]:
        return np.where(np.isfinite(self.pressed(d)), d, 0.0), 0.0

    def epigraph(self, size: Array) -> Epigraph:
        lower, upper = self.lower / size, self.upper / size

        def side(kind: Kind, chosen: Array, limit: Array, sign: float) -> Membership:
            rows = np.flatnonzero(chosen & np.isfinite(limit))
            return Membership(kind, select(rows, size.size, sign), -sign * limit[rows])

        equal = side(Kind.ZERO, lower == upper, lower, 1.0)
        above = side(Kind.NONNEGATIVE, lower != upper, lower, 1.0)
        return Epigraph([equal, above, side(Kind.NONNEGATIVE, lower != upper, upper, -1.0)])


@dataclass(frozen=True)
class Penalty(Function):
    """Σ max of (y z − softness y²/2) over low ≤ y ≤ high.

    With softness 0 that is |z| or a hinge; otherwise Huber's function or a squared hinge.
    """

    low: Numbers
    high: Numbers
    softness: Numbers = 0.0
    elementwise = takes_uneven_rho = True

    def prox(self, v: Array, rho: Numbers) -> Array:
        return v - np.clip(v / (self.softness + 1 / rho), self.low, self.high) / rho

    def value(self, z: Array) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            y = np.clip(np.where(z == 0, 0.0, z / self.softness), self.low, self.high)
        return dense.dot(y, z - self.softness * y / 2)

    def steepness(self, size: Array) -> Numbers:
        with np.errstate(divide="ignore"):
            return np.minimum(np.maximum(self.high, -self.low), size / self.softness)

    @property
    def slopes(self) -> tuple[Function, Numbers]:
        return Interval(self.low, self.high), self.softness

    def recession(self, d: Array) -> tuple[Array, float]:
        slope = np.where(d > 0, self.high, self.low)
        finite = np.isfinite(slope)
        return np.where(finite, 0.0, d), dense.dot(d, np.where(finite, slope, 0.0))

    def epigraph(self, size: Array) -> Epigraph:
        """z is a smooth part, plus a part at the slope `high`, minus one at the slope `low`."""
        count = size.size
        low, high, softness = (spread(a, count) for a in (self.low, self.high, self.softness))
        smooth, up, down = map(np.flatnonzero, (softness, high < np.inf, low > -np.inf))
        signed = (np.arange(count), 1.0), (smooth, -1.0), (up, -1.0), (down, 1.0)
        parts = sp.hstack([select(chosen, count, sign).T for chosen, sign in signed], format="csr")
        width = parts.shape[1]
        signs = select(np.arange(count + smooth.size, width), width)
        return Epigraph(
            [Membership(Kind.ZERO, parts), Membership(Kind.NONNEGATIVE, signs)],
            np.concatenate([np.zeros(smooth.size), (high * size)[up], -(low * size)[down]]),
            np.append(size[smooth] ** 2 / softness[smooth], np.zeros(up.size + down.size)),
        )


HALF_SQUARE = Penalty(-np.inf, np.inf, softness=1.0)
