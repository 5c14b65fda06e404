"""The model that every method reads.

    minimise    ½ Σ weight (x − target)² + linear·x + Σ ½‖A x + b‖² + Σ g(A x + b)
    subject to  lower ≤ x[index] ≤ upper

x holds the distinct real entries of all variables, block after block. A term's multiplier y is a
subgradient of its g, so that stationarity reads ∇(quadratic part) + Σ Aᵀy + bound multipliers = 0.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import is_scalar, pick
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.model.functions import Function, Interval, Numbers, Semidefinite
from cvxnear.psd import Packing


@dataclass(frozen=True)
class Block:
    """One variable: packed if it is symmetric or Hermitian, else flattened by rows."""

    name: str
    shape: tuple[int, ...]
    start: int
    packing: Packing | None = None
    is_complex: bool = False  # unpacked, the imaginary parts follow the real ones

    @cached_property
    def size(self) -> int:
        return self.packing.size if self.packing else math.prod(self.shape) * (1 + self.is_complex)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def table(self) -> Array:
        """The position in x of the real part of each entry of a packed variable, row by row."""
        assert self.packing is not None
        return self.packing.table() + self.start if self.start else self.packing.table()

    def value(self, x: Array) -> Array:
        own = x[self.span]
        if self.packing:
            return self.packing.full(own)
        if self.is_complex:
            return (own[: self.size // 2] + 1j * own[self.size // 2 :]).reshape(self.shape)
        return own.reshape(self.shape).copy()

    def unknowns(self, given: ArrayLike) -> Array:
        """The inverse of `value`."""
        value = given.toarray() if hasattr(given, "toarray") else np.asarray(given)
        if self.packing:
            return self.packing.pack(value)
        return np.append(value.real, value.imag) if self.is_complex else value.ravel()

    def entries(self, unknowns: Array) -> list[tuple[int, ...]]:
        """The variable's own indices of positions in x."""
        local = unknowns - self.start
        if self.packing:
            axes: tuple[Array, ...] = self.packing.coordinates(local)
        elif self.shape:
            axes = np.unravel_index(local % math.prod(self.shape), self.shape)
        else:
            return [()] * local.size
        return list(zip(*(axis.tolist() for axis in axes), strict=True))


@dataclass(frozen=True)
class Square:
    """½‖map(x) + offset‖², where that is not a sum over single unknowns."""

    map: LinearMap
    offset: Array
    label: str


@dataclass(frozen=True)
class Term:
    """function(map(x) + offset). The label names it in the user's model."""

    map: LinearMap
    offset: Numbers  # an array, or the scalar 0
    function: Function
    label: str

    def argument(self, x: Array) -> Array:
        return self.map.apply(x) if is_scalar(self.offset) else self.map.apply(x) + self.offset


@dataclass(frozen=True)
class Bounds:
    """lower ≤ x[index] ≤ upper, with `index` increasing."""

    index: Array
    lower: Array
    upper: Array

    @cached_property
    def where(self) -> slice | Array:
        """`index`, as a slice if it is contiguous."""
        contiguous = self.index.size and self.index[-1] - self.index[0] + 1 == self.index.size
        return slice(self.index[0], self.index[-1] + 1) if contiguous else self.index

    @cached_property
    def fixed(self) -> Array:
        return self.lower == self.upper

    @property
    def interval(self) -> Interval:
        return Interval(self.lower, self.upper)

    def clip(self, x: Array) -> Array:
        """Clip x in place, and return it."""
        part = x[self.where]
        np.minimum(np.maximum(part, self.lower, out=part), self.upper, out=part)
        if not isinstance(self.where, slice):
            x[self.where] = part
        return x

    def subset(self, keep: slice | Array) -> "Bounds":
        return Bounds(self.index[keep], self.lower[keep], self.upper[keep])

    def at(self, unknowns: Array) -> tuple[Array, Array]:
        """The lower and upper bounds of any unknowns, infinite where they have none."""
        if not self.index.size:
            return np.full(unknowns.shape, -np.inf), np.full(unknowns.shape, np.inf)
        slots = np.minimum(np.searchsorted(self.index, unknowns), self.index.size - 1)
        found = self.index[slots] == unknowns
        lower = np.where(found, self.lower[slots], -np.inf)
        return lower, np.where(found, self.upper[slots], np.inf)


@dataclass(frozen=True)
class Floor:
    """The first cone that holds a whole variable: terms[term] implies sign·X + offset ⪰ 0."""

    term: int
    span: slice
    sign: float
    offset: Numbers
    cone: Semidefinite

    @cached_property
    def diagonal(self) -> Array:
        """The positions of the variable's diagonal in x."""
        return self.span.start + self.cone.packing.diagonal

    def limits(self, bounds: Bounds, local: Array) -> tuple[Array, Array]:
        """The bounds on packed entries of Z = sign·X + offset."""
        lower, upper = bounds.at(self.span.start + local)
        shift = pick(self.offset, local)
        return (lower + shift, upper + shift) if self.sign > 0 else (shift - upper, shift - lower)


class GeneralRows(NamedTuple):
    """The linear constraints that are not bounds: terms[term] says lower ≤ matrix·x ≤ upper."""

    term: int
    matrix: Matrix
    interval: Interval


@dataclass(frozen=True)
class Model:
    blocks: tuple[Block, ...]
    weight: Array
    target: Array
    linear: Array | None
    bounds: Bounds
    squares: tuple[Square, ...] = ()
    terms: tuple[Term, ...] = ()
    # Set if the user minimises an unsquared norm, which is √(2 (objective + root_constant)).
    root_constant: float | None = None
    rank: int | None = None  # a limit on the rank of the only variable, which is not convex
    # The user's variables hold the squares' residuals, so the gradient is a sum of those alone.
    has_named_residuals: bool = False

    @property
    def size(self) -> int:
        return self.weight.size

    @cached_property
    def floors(self) -> tuple[Floor, ...]:
        found: dict[int, Floor] = {}
        for k, term in enumerate(self.terms):
            if (cone := term.function.cone) and isinstance(term.map, Slice):
                floor = Floor(k, term.map.span, term.map.sign, term.offset, cone)
                rival = found.get(floor.span.start)
                if rival is None or self._precedence(rival) < self._precedence(floor):
                    found[floor.span.start] = floor
        return tuple(found.values())

    def _precedence(self, floor: Floor) -> tuple[float, bool]:
        """Only a floor is met exactly, which a constraint needs more than a barrier."""
        return floor.sign, self.terms[floor.term].function.is_constraint

    @cached_property
    def rows(self) -> GeneralRows | None:
        for k, term in enumerate(self.terms):
            if (interval := term.function.interval) and isinstance(term.map, Matrix):
                return GeneralRows(k, term.map, interval)
        return None

    @cached_property
    def barriers(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.function.barrier)

    def floor_of(self, k: int) -> Floor | None:
        """The floor that term k is, if it is one."""
        return self._floors_by_term.get(k)

    @cached_property
    def _floors_by_term(self) -> dict[int, Floor]:
        return {floor.term: floor for floor in self.floors}

    def only(self, k: int, y: Array) -> list[Array]:
        """Multipliers of the terms that are zero, except for term k."""
        return [y if j == k else np.zeros(term.map.size) for j, term in enumerate(self.terms)]

    @property
    def mapped(self) -> tuple[Square | Term, ...]:
        return (*self.squares, *self.terms)

    @cached_property
    def starts(self) -> Array:
        return np.array([block.start for block in self.blocks])

    @cached_property
    def couplings(self) -> tuple[list[Square | Term], Array]:
        """All that is mapped, but whole variables; and their squared coefficients, by unknown."""
        terms = [term for term in self.mapped if not isinstance(term.map, Slice)]
        gains = [term.map.squared.adjoint(np.ones(term.map.size)) for term in terms]
        return terms, np.reshape(gains, (-1, self.size))

    @cached_property
    def curvature(self) -> Array:
        """The diagonal of the quadratic part's Hessian."""
        parts = (square.map.squared.adjoint(np.ones(square.map.size)) for square in self.squares)
        return sum(parts, self.weight)

    def gradient(self, x: Array) -> Array:
        """The gradient of the quadratic part."""
        return self.gradient_and_value(x)[0]

    def gradient_and_value(self, x: Array) -> tuple[Array, float]:
        """Of the quadratic part. The value leaves out the linear term."""
        distance = x - self.target
        gradient = self.weight * distance
        value = dense.dot(gradient, distance)
        if self.linear is not None:
            gradient += self.linear
        for square in self.squares:
            residual = square.map.apply(x) + square.offset
            gradient += square.map.adjoint(residual)
            value += dense.dot(residual, residual)
        return gradient, value / 2
