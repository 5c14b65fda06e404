"""Group a model's terms by the barrier that they need.

A constraint keeps its argument z in a set, whose force is the multiplier y. A penalty is the
support function of a set, so there it is y that stays in the set, with z as its force.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, cost
from cvxnear.linalg.entries import accumulate, joined, spans, spread
from cvxnear.linalg.maps import Slice, Stacked
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior.balls import Balls
from cvxnear.methods.interior.barriers import Barrier, Box, Cones, Curvature
from cvxnear.model import Term
from cvxnear.psd import Packing

CALLS = 80  # of NumPy in an iteration, for each side and for the rest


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

    def adjoints(self, u: Array) -> Array:
        """Aᵀu for each member, whose u is a row."""
        if len(u) == 1:
            return self.map.adjoint(u[0])[None]
        (rows, columns, values), width = self.rows.entries(), self.rows.width
        assert rows is not None
        places = rows // u.shape[1] * width + columns
        return accumulate(places, values * u.ravel()[rows], len(u) * width).reshape(len(u), -1)

    def pull(self, mu: float, correction: int) -> Array:
        """Aᵀy for the next multiplier, if x stays."""
        return self.map.adjoint(self.barrier.aim(mu, correction))

    def follow(self, move: Array) -> None:
        """For that move of the argument."""
        self.barrier.follow(move)

    def follow_unknowns(self, move: Array) -> None:
        self.follow(self.map.apply(move))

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
    """Balls of one dimension."""

    def _barrier(self, z: Array, mu: float) -> Barrier:
        radii = np.array([ball.radius for m in self.members if (ball := m.term.function.ball)])
        return Balls(radii, z.size // radii.size, np.full(radii.size, mu))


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

    def pull(self, mu: float, correction: int) -> Array:
        self.drift = self.stiffness.times(self.z - self.barrier.aim(mu, correction))
        return self.map.adjoint(self.y + self.drift)

    def follow(self, move: Array) -> None:
        self.move = self.drift + self.stiffness.times(move)
        self.barrier.follow(self.move)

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
    """Euclidean norms of one dimension."""

    def _barrier(self, z: Array, mu: float) -> Barrier:
        slopes, self.y = (member.term.function.slopes for member in self.members), np.zeros(z.size)
        radii = np.array([own[0].ball.radius for own in slopes if own and own[0].ball])
        values = radii * np.linalg.norm(z.reshape(radii.size, -1), axis=1)
        return Balls(radii, z.size // radii.size, np.maximum(mu, values))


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


def shape_of(term: Term) -> object:
    """What the terms of one kind must have in common to share a side."""
    function, linear_map = term.function, term.map
    if function.cone:
        return function.cone.packing, isinstance(linear_map, Slice), function.barrier
    if kind_of(term) not in (Radius, Length):
        return None
    # Alone, a ball forms its AᵀA only once, which may save more than sharing the calls does.
    is_alone = cost.FLOP * linear_map.nonzeros * linear_map.width > CALLS * cost.CALL
    return linear_map.size, id(term) if is_alone else None


def grouped(members: Sequence[Member]) -> list[Group]:
    """Those that can share a side, with its kind."""
    groups: dict[tuple[type[Side], object], list[Member]] = defaultdict(list)
    for member in members:
        kind = kind_of(member.term)
        assert kind is not None
        groups[kind, shape_of(member.term) if member.face is None else member.number].append(member)
    return [(kind, group) for (kind, _), group in groups.items()]
