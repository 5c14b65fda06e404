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
from cvxnear.linalg.local import LocalMap
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.model.functions import Function, Interval, Numbers, Semidefinite
from cvxnear.psd import Packing

# The name of the variables that are not the user's, such as the t of an epigraph.
AUXILIARY = "an auxiliary variable"


@dataclass(frozen=True)
class VariableBlock:
    """One variable: packed if it is symmetric or Hermitian, else flattened by rows."""

    name: str
    shape: tuple[int, ...]
    start: int
    packing: Packing | None = None
    is_complex: bool = False  # unpacked, the imaginary parts follow the real ones

    @cached_property
    def size(self) -> int:
        """The number of real unknowns."""
        if self.packing:
            return self.packing.size
        entries = math.prod(self.shape)
        return 2 * entries if self.is_complex else entries

    @property
    def span(self) -> slice:
        """Where the variable's unknowns are in x."""
        return slice(self.start, self.start + self.size)

    def table(self) -> Array:
        """The position in x of the real part of each entry of a packed variable, row by row."""
        assert self.packing is not None
        return self.packing.table() + self.start if self.start else self.packing.table()

    def value(self, x: Array) -> Array:
        """The variable's value at x, in its own shape."""
        unknowns = x[self.span]
        if self.packing:
            return self.packing.full(unknowns)
        if self.is_complex:
            half = self.size // 2
            return (unknowns[:half] + 1j * unknowns[half:]).reshape(self.shape)
        return unknowns.reshape(self.shape).copy()

    def unknowns(self, value: ArrayLike) -> Array:
        """The variable's part of x, from a dense or sparse value in its own shape."""
        array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
        if self.packing:
            return self.packing.pack(array)
        return np.append(array.real, array.imag) if self.is_complex else array.ravel()

    def entries(self, unknowns: Array) -> list[tuple[int, ...]]:
        """For positions in x, the indices of those entries in the variable, such as (i, j)."""
        positions = unknowns - self.start
        if self.packing:
            axes: tuple[Array, ...] = self.packing.coordinates(positions)
        elif self.shape:
            axes = np.unravel_index(positions % math.prod(self.shape), self.shape)
        else:
            return [()] * positions.size
        return list(zip(*(axis.tolist() for axis in axes), strict=True))


@dataclass(frozen=True)
class Square:
    """½‖map(x) + offset‖², where that is not a sum over single unknowns."""

    map: LinearMap
    offset: Array
    label: str

    @cached_property
    def local(self) -> LocalMap:
        """The map on only the unknowns that it reads, for loops over many squares."""
        return LocalMap.of(self.map)


@dataclass(frozen=True)
class Term:
    """function(map(x) + offset). The label names it in the user's model."""

    map: LinearMap
    offset: Numbers  # an array, or the scalar 0
    function: Function
    label: str

    @cached_property
    def local(self) -> LocalMap:
        """The map on only the unknowns that it reads, for loops over many terms."""
        return LocalMap.of(self.map)

    def argument(self, x: Array) -> Array:
        """map(x) + offset. It may be a view of x."""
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
        """For each bound, whether it is an equality."""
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
        """The bounds that `keep` selects, by their positions in `index`."""
        return Bounds(self.index[keep], self.lower[keep], self.upper[keep])

    def at(self, unknowns: Array) -> tuple[Array, Array]:
        """The lower and upper bounds of any unknowns, infinite where they have none."""
        if not self.index.size:
            return np.full(unknowns.shape, -np.inf), np.full(unknowns.shape, np.inf)
        slots = np.minimum(np.searchsorted(self.index, unknowns), self.index.size - 1)
        is_bounded = self.index[slots] == unknowns
        lower = np.where(is_bounded, self.lower[slots], -np.inf)
        upper = np.where(is_bounded, self.upper[slots], np.inf)
        return lower, upper


@dataclass(frozen=True)
class Floor:
    """A semidefinite constraint on a whole variable X: terms[term] implies sign·X + offset ⪰ 0.

    Each variable has at most one. The methods meet it exactly, and other cones to the tolerance.
    """

    term: int
    span: slice
    sign: float
    offset: Numbers
    cone: Semidefinite

    @cached_property
    def diagonal(self) -> Array:
        """The positions of the variable's diagonal in x."""
        return self.span.start + self.cone.packing.diagonal

    def bounds_on_slack(self, bounds: Bounds, local: Array) -> tuple[Array, Array]:
        """The lower and upper bounds on Z = sign·X + offset, at the packed positions `local`."""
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
    """One problem in the form at the top of this module. Its parts are never modified."""

    blocks: tuple[VariableBlock, ...]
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
        """The number of unknowns."""
        return self.weight.size

    @cached_property
    def floors(self) -> tuple[Floor, ...]:
        """For each variable that a cone holds as a whole, the first such cone of top precedence."""
        by_variable: dict[int, Floor] = {}
        for k, term in enumerate(self.terms):
            cone = term.function.cone
            if cone and isinstance(term.map, Slice):
                floor = Floor(k, term.map.span, term.map.sign, term.offset, cone)
                earlier = by_variable.get(floor.span.start)
                if earlier is None or self._precedence(earlier) < self._precedence(floor):
                    by_variable[floor.span.start] = floor
        return tuple(by_variable.values())

    def _precedence(self, floor: Floor) -> tuple[float, bool]:
        """A lower limit ranks above an upper one, and then a constraint above a barrier.

        Only the chosen cone is met exactly, which a constraint needs more than a barrier.
        """
        return floor.sign, self.terms[floor.term].function.is_constraint

    @cached_property
    def rows(self) -> GeneralRows | None:
        """The linear constraints with explicit rows, if there are any."""
        for k, term in enumerate(self.terms):
            interval = term.function.interval
            if interval and isinstance(term.map, Matrix):
                return GeneralRows(k, term.map, interval)
        return None

    @cached_property
    def barriers(self) -> tuple[Term, ...]:
        """The terms of the form −w log det."""
        return tuple(term for term in self.terms if term.function.barrier)

    @cached_property
    def has_small_cones(self) -> bool:
        return any(term.function.cones for term in self.terms)

    def outside_floors(self, marks: Array) -> Array:
        """Clear, in place, the marks of the unknowns that a floor holds. Returns `marks`."""
        for floor in self.floors:
            marks[floor.span] = False
        return marks

    def floor_of(self, k: int) -> Floor | None:
        """The floor that term k is, if it is one."""
        return self._floors_by_term.get(k)

    @cached_property
    def _floors_by_term(self) -> dict[int, Floor]:
        return {floor.term: floor for floor in self.floors}

    def only(self, k: int, y: Array) -> list[Array]:
        """A multiplier for each term: y for term k, and zeros for the others."""
        return [y if j == k else np.zeros(term.map.size) for j, term in enumerate(self.terms)]

    @property
    def mapped(self) -> tuple[Square | Term, ...]:
        """Everything that has a linear map: the squares, then the terms."""
        return (*self.squares, *self.terms)

    @property
    def coupling_terms(self) -> list[Square | Term]:
        """The squares and terms whose argument is not simply a whole variable."""
        return [term for term in self.mapped if not isinstance(term.map, Slice)]

    @cached_property
    def starts(self) -> Array:
        """The position in x of each variable's first unknown."""
        return np.array([block.start for block in self.blocks])

    @cached_property
    def curvature(self) -> Array:
        """The diagonal of the quadratic part's Hessian."""
        if not self.squares:
            return self.weight
        diagonal = self.weight.copy()
        for square in self.squares:
            diagonal[square.local.columns] += square.local.normal_diagonal
        return diagonal

    def gradient(self, x: Array) -> Array:
        """The gradient of the quadratic part, with the linear term."""
        return self.gradient_and_value(x)[0]

    def gradient_and_value(self, x: Array) -> tuple[Array, float]:
        """The quadratic part's gradient, with the linear term, and its value, without that."""
        distance = x - self.target
        gradient = self.weight * distance
        value = dense.dot(gradient, distance)
        if self.linear is not None:
            gradient += self.linear
        for square in self.squares:
            local = square.local
            residual = local.map.apply(x[local.columns]) + square.offset
            local.add_adjoint(gradient, residual)
            value += dense.dot(residual, residual)
        return gradient, value / 2
