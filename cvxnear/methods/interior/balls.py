"""The barrier of Euclidean balls, through the second-order cone.

Several balls of one dimension are the columns of a matrix. A single one stays a vector, so that
its scalars are plain numbers, which take a tenth of the time of arrays.
"""

from typing import Any

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.interior.barriers import Barrier, Curvature


class Balls(Barrier):
    """Each ‖w‖ ≤ radius, with s = (radius, w) in the cone. Its D is (I + 2uuᵀ) / η²."""

    def __init__(self, radii: Array, length: int, mus: Array) -> None:
        self.degree, self.length = radii.size, length
        self.radius: Any = radii if radii.size > 1 else radii[0]
        mu = mus if radii.size > 1 else mus[0]
        axis = np.eye(1, length + 1)[0]
        self.s, self.multipliers = (
            np.multiply.outer(axis, a) for a in (self.radius, mu / self.radius)
        )

    def _headed(self, head: Any, w: Array) -> Array:
        """The points of the cone with those heads, and the parts of w as their tails."""
        points = np.empty(self.s.shape)
        points[0], points[1:] = head, w.reshape(self.s[1:].shape, order="F")
        return points

    def gap(self) -> float:
        return dense.dot(self.s.ravel(), self.multipliers.ravel())

    def force(self) -> Array:
        return -_tails(self.multipliers)

    def linearise(self, w: Array) -> None:
        primal, dual = _hyperbolic(self.s), _hyperbolic(self.multipliers)
        s, multipliers = self.s / primal, self.multipliers / dual
        point = multipliers - s
        point[0] = multipliers[0] + s[0]
        self.point = point / (2 + 2 * _inner(s, multipliers)) ** 0.5
        self.eta = (primal / dual) ** 0.5
        self.v, self.mean = self._scaled(self.s), (primal * dual) ** 0.5
        self.miss = self._headed(self.radius, w) - self.s
        self.scaled_miss, self.back = self._scaled(self.miss), self.v / -self.mean
        self.back[0] *= -1

    def _scaled(self, a: Array) -> Array:
        """W⁻¹a: a hyperbolic rotation, over η."""
        return _rotated(self.point, a) / self.eta

    def aim(self, mu: float, correction: int) -> Array:
        v, product = self.v, np.zeros(self.v.shape)
        if correction:
            product = -(self.ds[0] * self.dm + self.dm[0] * self.ds)
        product[0] = mu - (_inner(self.ds, self.dm) if correction else 0.0)
        head = (v[0] * product[0] - _inner(v[1:], product[1:])) / self.mean**2
        wanted = (product - head * v) / v[0]  # it solves v ∘ wanted = product
        wanted[0] = head
        self.wanted = 2 * wanted - self.wanted if correction == 2 else wanted
        return -_tails(self._scaled(self.wanted - self.scaled_miss))

    def follow(self, move: Array) -> None:
        self.move = self.miss + self._headed(0.0, move)
        self.ds = self._scaled(self.move)
        self.dm = self.wanted - self.ds - self.v

    def reach(self, least: float) -> float:
        turned = (_rotated(self.back, d) for d in (self.ds, self.dm))
        reaches = np.maximum(*(_norms(d[1:]) - d[0] for d in turned)) / self.mean
        return float(reaches.max(initial=least))

    def advance(self, length: float) -> None:
        """λ is not taken from v, whose rounding the scaling would magnify by 1/μ."""
        self.s = self.s + length * self.move
        reached = self._scaled(self.wanted - self.ds)
        self.multipliers = self.multipliers + length * (reached - self.multipliers)

    def slackness(self, size: Array, energy: float) -> float:
        """The largest entry of s ∘ λ."""
        s, multipliers = self.s, self.multipliers
        heads, tails = _inner(s, multipliers), s[0] * multipliers[1:] + multipliers[0] * s[1:]
        return max(np.max(heads), dense.largest(tails)) / energy

    def curvature(self, inverse: bool) -> Curvature:
        square, u = self.eta**2, self.point[1:]
        diagonal = square if inverse else 1 / square
        along = -2 * square / (1 + 2 * _inner(u, u)) if inverse else 2 / square
        diagonal = np.repeat(diagonal, self.length) if self.degree > 1 else diagonal
        return Curvature(diagonal, along, u.T.reshape(self.degree, -1))


def _tails(points: Array) -> Array:
    return points[1:].ravel(order="F")


def _inner(a: Array, b: Array) -> Any:
    """Ball by ball."""
    return dense.dot(a, b) if a.ndim == 1 else np.einsum("ij,ij->j", a, b)


def _norms(a: Array) -> Any:
    return _inner(a, a) ** 0.5


def _hyperbolic(a: Array) -> Any:
    """The length of a point inside the second-order cone."""
    tail = _norms(a[1:])
    if not (a[0] > tail).all():
        raise np.linalg.LinAlgError("an iterate has left its cone")
    return ((a[0] - tail) * (a[0] + tail)) ** 0.5


def _rotated(point: Array, a: Array) -> Array:
    """The hyperbolic rotation that takes the cone's axis to `point`, applied to `a`."""
    inner = _inner(point[1:], a[1:])
    result = a + (a[0] + inner / (1 + point[0])) * point
    result[0] = point[0] * a[0] + inner
    return result
