"""Group a model's terms, so that each group has one barrier and one set of NumPy's calls.

A constraint keeps its argument z = A x + b in a set, and its multiplier y is the barrier's
gradient. A penalty is the support function of a set. There the roles are swapped: y stays in the
set, and z is the barrier's gradient.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import accumulate, joined, spans, spread
from cvxnear.linalg.maps import Slice, Stacked
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior.barriers import Barrier, BlockHessian, BoxBarrier, Corrector
from cvxnear.methods.interior.psd_barrier import SemidefiniteBarrier
from cvxnear.methods.interior.second_order_barriers import BallBarrier, SecondOrderBarrier
from cvxnear.model import Term
from cvxnear.psd import Packing

CALLS_PER_GROUP = 80  # of NumPy, in an iteration


class Member(NamedTuple):
    """A term of a group."""

    number: int  # in the model
    term: Term
    size: Array  # the guessed size of each entry of its argument
    face: Array | None = None  # of a cone without interior: columns that span what is left of it


class TermGroup:
    """Terms of one kind, stacked as z = A x + b, with one barrier and one multiplier y.

    A full Newton step takes y to D Δz plus a constant, where D is the group's `hessian`.
    """

    barrier: Barrier

    def __init__(self, members: Sequence[Member], x: Array, mu: float, width: float) -> None:
        """Starts with slacks of `width` times their guessed sizes, and products s ∘ λ of μ."""
        self.members = members
        self.start_width = width
        self.size = joined([member.size for member in members])
        self.map = Stacked([member.term.map for member in members], x.size)
        self.offset = joined([spread(member.term.offset, member.size.size) for member in members])
        self.barrier = self._start_barrier(self.argument(x), mu)

    def _start_barrier(self, z: Array, mu: float) -> Barrier:
        """The barrier at its first slacks and multipliers, for the first argument z."""
        raise NotImplementedError

    @cached_property
    def rows(self) -> Matrix:
        """A, as explicit rows."""
        return Matrix.stacked([linear_map.written for linear_map in self.map.maps])

    def argument(self, x: Array) -> Array:
        return self.map.apply(x) + self.offset

    @property
    def multiplier(self) -> Array:
        return self.barrier.gradient()

    def linearise(self, x: Array) -> None:
        """Set up the group's part of Newton's equations at x."""
        self.barrier.linearise(self.argument(x))

    def hessian(self, inverse: bool = False) -> BlockHessian:
        """D, the derivative of the next multiplier with respect to z; or its inverse."""
        return self.barrier.hessian(inverse)

    def adjoint_by_cone(self, vectors: Array) -> Array:
        """A row Aₖᵀuₖ for each ball or cone k, where uₖ is row k of `vectors`."""
        count, length = vectors.shape
        if count == 1:
            return self.map.adjoint(vectors[0])[None]
        rows, columns, values = self.rows.entries()
        assert rows is not None
        width = self.rows.width
        positions = rows // length * width + columns
        products = values * vectors.ravel()[rows]
        return accumulate(positions, products, count * width).reshape(count, -1)

    def target_gradient(self, mu: float, corrector: Corrector) -> Array:
        """Aim at the central point of μ. Returns Aᵀy for the y after a full step with Δx = 0."""
        return self.map.adjoint(self.barrier.target_gradient(mu, corrector))

    def set_direction(self, dx: Array) -> None:
        """Set the directions of the slacks and the multipliers from Δx."""
        self.set_argument_direction(self.map.apply(dx))

    def set_argument_direction(self, dz: Array) -> None:
        """Set the directions of the slacks and the multipliers from Δz = A Δx."""
        self.barrier.set_direction(dz)

    def take_step(self, length: float) -> None:
        self.barrier.take_step(length)

    def by_term(self, values: Array) -> dict[int, Array]:
        """Split a vector over the group's rows into its terms' parts, keyed by their numbers."""
        parts = spans([member.size.size for member in self.members])
        return {m.number: values[part] for m, part in zip(self.members, parts, strict=True)}


Grouping = list[tuple[type[TermGroup], list[Member]]]


class InequalityGroup(TermGroup):
    """Constraints lower ≤ z ≤ upper."""

    def _start_barrier(self, z: Array, mu: float) -> Barrier:
        """A box with the limits of all the members, end to end."""
        intervals = [(member.term.function.interval, member.size.size) for member in self.members]
        lower, upper = np.hstack([limits.ends(length) for limits, length in intervals if limits])
        return BoxBarrier(lower, upper, 0.0, z, self.start_width * self.size, mu)


class BallGroup(TermGroup):
    """Constraints ‖z‖ ≤ radius, all of one dimension."""

    def _start_barrier(self, z: Array, mu: float) -> Barrier:
        """One ball for each member, all at the same μ."""
        balls = (member.term.function.ball for member in self.members)
        radii = np.array([ball.radius for ball in balls if ball])
        return BallBarrier(radii, z.size // radii.size + 1, np.full(radii.size, mu))


class SecondOrderGroup(TermGroup):
    """Second-order cones, all of one dimension."""

    @cached_property
    def heads(self) -> Matrix:
        """The first row of each cone."""
        length = self.size.size // self.barrier.degree
        return self.rows.take(np.arange(self.size.size) % length == 0)

    def _start_barrier(self, z: Array, mu: float) -> Barrier:
        """Each head starts at the norm of its cone's entries, or of their sizes if that is more."""
        cones = self.members[0].term.function.second_order
        assert cones is not None
        heads = dense.row_norms(cones.by_cone(np.maximum(np.abs(z), self.start_width * self.size)))
        return SecondOrderBarrier(heads, cones.length, np.full(heads.size, mu))


class SemidefiniteGroup(TermGroup):
    """Semidefinite cones of one order. Either each is on a whole variable, or none is."""

    barrier: SemidefiniteBarrier

    @property
    def variable_spans(self) -> list[slice]:
        """Where in x the cones' variables lie, if the cones are on whole variables."""
        maps = (member.term.map for member in self.members)
        return [linear_map.span for linear_map in maps if isinstance(linear_map, Slice)]

    def _start_barrier(self, z: Array, mu: float) -> Barrier:
        """Diagonal slacks. The members share their order, their face and their log det's weight."""
        first = self.members[0]
        function = first.term.function
        assert function.cone is not None
        packing = function.cone.packing
        diagonals = first_diagonals(packing, z, self.start_width * self.size)
        return SemidefiniteBarrier(packing, diagonals, first.face, mu, function.barrier)


def first_diagonals(packing: Packing, z: Array, size: Array) -> Array:
    """The diagonal of the first slack, for each cone whose packed argument is a part of z.

    It is the guessed `size`, times the largest factor by which an entry of z exceeds its own.
    """
    size = size.reshape(-1, packing.size)
    excess = np.abs(z.reshape(size.shape) / size).max(axis=1, initial=1.0)
    return size[:, packing.diagonal] * excess[:, None]


class PenaltyGroup(TermGroup):
    """Penalties max ⟨y, z⟩ over y in a set. The barrier keeps y in it, and its gradient is z.

    For the barrier's Hessian H, a full step takes y to y + H⁻¹(z + Δz − its target gradient).
    """

    y: Array
    dy: Array

    @property
    def multiplier(self) -> Array:
        return self.y

    def hessian(self, inverse: bool = False) -> BlockHessian:
        """D, which for a penalty is the inverse of its barrier's Hessian; or the inverse of D."""
        return self.barrier.hessian(not inverse)

    def linearise(self, x: Array) -> None:
        """Linearise the barrier at y, and keep the argument z at x and the Hessian D."""
        self.barrier.linearise(self.y)
        self.z = self.argument(x)
        self.d = self.hessian()

    def target_gradient(self, mu: float, corrector: Corrector) -> Array:
        """Aim at the central point of μ. Returns Aᵀy for the y after a full step with Δx = 0."""
        if corrector is Corrector.REFINED:
            self.dy_at_fixed_x = self.dy
        else:
            self.dy_at_fixed_x = self.d.times(self.z - self.barrier.target_gradient(mu, corrector))
        return self.map.adjoint(self.y + self.dy_at_fixed_x)

    def set_argument_direction(self, dz: Array) -> None:
        """Set Δy from Δz, and the barrier's directions from Δy."""
        self.dy = self.dy_at_fixed_x + self.d.times(dz)
        self.barrier.set_direction(self.dy)

    def take_step(self, length: float) -> None:
        self.y = self.y + length * self.dy
        self.barrier.take_step(length)


class EntrywisePenaltyGroup(PenaltyGroup):
    """Penalties such as |z|, a hinge and Huber's, whose multiplier y lies in a box."""

    def _start_barrier(self, z: Array, mu: float) -> Barrier:
        """A box on y, which starts midway between its limits. `size` becomes the size of y."""
        parts = []
        for _, term, size, _ in self.members:
            assert term.function.slopes
            dual_set, softness = term.function.slopes
            assert dual_set.interval
            lower, upper = dual_set.interval.ends(size.size)
            steepness = spread(term.function.typical_slope(size), size.size)
            parts.append((lower, upper, spread(softness, size.size), steepness))
        lower, upper, softness, steepness = np.hstack(parts)
        self.size = np.where(steepness > 0, steepness, mu / self.size)
        self.y = (np.maximum(lower, -self.size) + np.minimum(upper, self.size)) / 2
        return BoxBarrier(lower, upper, softness, self.y, self.size, mu)


class NormGroup(PenaltyGroup):
    """Penalties weight · ‖z‖ of one dimension, whose multiplier y lies in a ball of that radius."""

    def _start_barrier(self, z: Array, mu: float) -> Barrier:
        """Balls on y, which starts at zero. Each one's μ is at least its penalty's value at z."""
        self.y = np.zeros(z.size)
        slopes = (member.term.function.slopes for member in self.members)
        balls = (dual_set.ball for dual_set, _ in filter(None, slopes))
        radii = np.array([ball.radius for ball in balls if ball])
        values = radii * np.linalg.norm(z.reshape(radii.size, -1), axis=1)
        return BallBarrier(radii, z.size // radii.size + 1, np.maximum(mu, values))


def group_class(term: Term) -> type[TermGroup] | None:
    """The kind of group that has a barrier for the term; None if there is none."""
    function = term.function
    if function.slopes:
        dual_set, _ = function.slopes
        if dual_set.interval:
            return EntrywisePenaltyGroup
        return NormGroup if dual_set.ball else None
    if function.ball:
        return BallGroup if function.ball.radius else None
    if function.second_order:
        return SecondOrderGroup
    if function.is_bare_cone or function.barrier:
        return SemidefiniteGroup
    return InequalityGroup if function.interval else None


def has_barrier(term: Term) -> bool:
    return group_class(term) is not None


def batch_key(term: Term) -> object:
    """What terms of one kind must have in common to share a group; None if they all can."""
    function = term.function
    linear_map = term.map
    if function.cone:
        return function.cone.packing, isinstance(linear_map, Slice), function.barrier
    if function.second_order:
        return function.second_order.length
    if group_class(term) not in (BallGroup, NormGroup):
        return None
    # Alone, a ball forms its AᵀA only once, which may save more than sharing the calls does.
    is_alone = cost.FLOP * linear_map.nonzeros * linear_map.width > CALLS_PER_GROUP * cost.CALL
    return linear_map.size, id(term) if is_alone else None


def grouped(members: Sequence[Member]) -> Grouping:
    """The members that can share a barrier, with the class of each group.

    A cone that lies on a face is alone in its group.
    """
    groups: dict[tuple[type[TermGroup], object], list[Member]] = defaultdict(list)
    for member in members:
        kind = group_class(member.term)
        assert kind is not None
        key = batch_key(member.term) if member.face is None else member.number
        groups[kind, key].append(member)
    return [(kind, group) for (kind, _), group in groups.items()]
