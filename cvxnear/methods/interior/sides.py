"""Group a model's terms by the barrier that they need.

A constraint keeps its argument z in a set, whose force is the multiplier y. A penalty is the
support function of a set, so there it is y that stays in the set, with z as its force.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.kernels import Array, Packing, dense
from cvxnear.kernels.entries import joined, spans, spread
from cvxnear.methods.interior.barriers import Ball, Barrier, Box, Cones, Curvature
from cvxnear.model import Term
from cvxnear.model.maps import Matrix, Slice, Stacked


class Member(NamedTuple):
    number: int  # of the term
    term: Term
    size: Array  # a guess at its argument's
    face: Array | None = None  # of a cone without interior: columns that span what is left of it


class Side:
    """Some terms, one below the other, with one barrier. The next y is D Δz plus a constant."""

    barrier: Barrier
    is_support = False

    def __init__(self, members: Sequence[Member], x: Array, mu: float) -> None:
        """It starts on the central path of that μ, wherever x is."""
        self.members, self.size = members, joined([member.size for member in members])
        self.map = Stacked([member.term.map for member in members], x.size)
        self.offset = joined([spread(m.term.offset, m.size.size) for m in members])
        self.barrier = self._barrier(self.argument(x), mu)

    def _barrier(self, z: Array, mu: float) -> Barrier:
        raise NotImplementedError

    @cached_property
    def rows(self) -> Matrix:
        return Matrix.stacked([linear_map.written for linear_map in self.map.maps])

    def argument(self, x: Array) -> Array:
        return self.map.apply(x) + self.offset

    @property
    def multiplier(self) -> Array:
        return self.barrier.force()

    def linearise(self, x: Array) -> None:
        self.barrier.linearise(self.argument(x))

    def curvature(self, inverse: bool = False) -> Curvature:
        """D, or its inverse."""
        return self.barrier.curvature(inverse != self.is_support)

    def pull(self, mu: float, corrected: bool) -> Array:
        """Aᵀy for the next multiplier, if x stays."""
        return self.map.adjoint(self.barrier.aim(mu, corrected))

    def follow(self, move: Array) -> float:
        """For that move of the argument."""
        return self.barrier.follow(move)

    def follow_unknowns(self, move: Array) -> float:
        return self.follow(self.map.apply(move))

    def advance(self, length: float) -> None:
        self.barrier.advance(length)

    def by_term(self, values: Array) -> dict[int, Array]:
        places = spans([member.size.size for member in self.members])
        return {member.number: values[at] for member, at in zip(self.members, places, strict=True)}


Group = tuple[type[Side], list[Member]]


class Limits(Side):
    """Inequalities."""

    def _barrier(self, z: Array, mu: float) -> Barrier:
        intervals = [(member.term.function.interval, member.size.size) for member in self.members]
        lower, upper = np.hstack([limits.ends(length) for limits, length in intervals if limits])
        return Box(lower, upper, 0.0, z, self.size, mu)


class Radius(Side):
    """One ball."""

    def _barrier(self, z: Array, mu: float) -> Barrier:
        ball = self.members[0].term.function.ball
        assert ball is not None
        return Ball(ball.radius, z.size, mu)


class Semidefinites(Side):
    """Cones of one order. Either all hold a whole variable, and `spans` says where, or none."""

    barrier: Cones

    def _barrier(self, z: Array, mu: float) -> Barrier:
        cone, maps = self.members[0].term.function.cone, [m.term.map for m in self.members]
        assert cone is not None
        self.spans = [linear_map.span for linear_map in maps if isinstance(linear_map, Slice)]
        first, variances = self.members[0], first_variances(cone.packing, z, self.size)
        return Cones(cone.packing, variances, first.face, mu, first.term.function.barrier)


def first_variances(packing: Packing, z: Array, size: Array) -> Array:
    """For each of the cones whose arguments lie end to end, the diagonal of its first slack."""
    size = size.reshape(-1, packing.size)
    excess = np.abs(z.reshape(size.shape) / size).max(axis=1, initial=1.0)
    return size[:, packing.diagonal] * excess[:, None]


class Support(Side):
    """Penalties. With the barrier's own D, the next multiplier is y + D⁻¹(z + Δz − aim)."""

    is_support = True
    y: Array

    @property
    def multiplier(self) -> Array:
        return self.y

    def linearise(self, x: Array) -> None:
        self.barrier.linearise(self.y)
        self.z, self.stiffness = self.argument(x), self.curvature()

    def pull(self, mu: float, corrected: bool) -> Array:
        self.drift = self.stiffness.times(self.z - self.barrier.aim(mu, corrected))
        return self.map.adjoint(self.y + self.drift)

    def follow(self, move: Array) -> float:
        self.move = self.drift + self.stiffness.times(move)
        return self.barrier.follow(self.move)

    def advance(self, length: float) -> None:
        self.y = self.y + length * self.move
        self.barrier.advance(length)


class Slopes(Support):
    """Entrywise penalties. `size` becomes that of y."""

    def _barrier(self, z: Array, mu: float) -> Barrier:
        found = []
        for _, term, size, _ in self.members:
            assert term.function.slopes and term.function.slopes[0].interval
            limits, softness = term.function.slopes[0].interval, term.function.slopes[1]
            others = (spread(a, size.size) for a in (softness, term.function.steepness(size)))
            found.append((*limits.ends(size.size), *others))
        low, high, soft, steepness = np.hstack(found)
        self.size = np.where(steepness > 0, steepness, mu / self.size)
        self.y = (np.maximum(low, -self.size) + np.minimum(high, self.size)) / 2
        return Box(low, high, soft, self.y, self.size, mu)


class Length(Support):
    """One Euclidean norm."""

    def _barrier(self, z: Array, mu: float) -> Barrier:
        slopes, self.y = self.members[0].term.function.slopes, np.zeros(z.size)
        assert slopes and slopes[0].ball
        return Ball(slopes[0].ball.radius, z.size, max(mu, slopes[0].ball.radius * dense.norm(z)))


def kind_of(term: Term) -> type[Side] | None:
    """None if there is no barrier for it."""
    function = term.function
    if function.slopes:
        limits = function.slopes[0]
        return Slopes if limits.interval else Length if limits.ball else None
    if function.ball:
        return Radius if function.ball.radius else None
    if function.is_bare_cone or function.barrier:
        return Semidefinites
    return Limits if function.interval else None


def grouped(members: Sequence[Member]) -> list[Group]:
    """Those that can share a side, with its kind."""
    groups: dict[tuple[type[Side], object], list[Member]] = defaultdict(list)
    for member in members:
        kind, cone = kind_of(member.term), member.term.function.cone
        assert kind is not None
        is_whole = isinstance(member.term.map, Slice)
        shape = cone and (cone.packing, is_whole, member.term.function.barrier)
        is_alone = kind in (Radius, Length) or member.face is not None
        groups[kind, member.number if is_alone else shape].append(member)
    return [(kind, group) for (kind, _), group in groups.items()]
