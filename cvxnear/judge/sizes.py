"""The size of each unknown and of each row, against which a primal residual is measured.

An unknown's size is |x|, and that of entry (i, j) of a semidefinite matrix is √(XᵢᵢXⱼⱼ). A row's
size is that of its terms. An unknown that vanishes has no size of its own, so it keeps a small
share of its *reference size*: the move that would change the rows which read it by their own size.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.entries import is_scalar, pick
from cvxnear.model import Floor, Model, Term
from cvxnear.model.implied_sizes import implied_sizes
from cvxnear.model.term_sizes import Rows, own_sizes

# The share of its reference size that an unknown keeps. A variance keeps the square of it.
LEAST_SHARE = 1e-2
# A size passes along a chain of at most this many rows that have no constant.
LONGEST_CHAIN = 3
# A limit says how large a row is once the row's terms come within this factor of it.
NEAR_LIMIT = 2.0
# The smallest part of a semidefinite constraint, such as t·I in X ⪰ t·I, is resolved to this many
# times eps, for as long as that asks no more than LEAST_SHARE² eps of the whole.
SMALL_PART = 1e3
# Stands in for a size of zero, so that only a residual of zero passes beside it.
TINY = 1e-100


class PrimalSizes(NamedTuple):
    """What the primal residuals at one point are measured against."""

    unknowns: Array
    rows: Array  # of the terms in each of the model's `Rows`, with its constant


class DataSizes(NamedTuple):
    """What the model's numbers say about the size of each unknown, or of each row."""

    constants: Array  # a value that it must match or reach; zero if there is none
    limits: Array  # the nearest limit other than zero, which may be far off; else infinity

    def gives_a_size(self, sizes: Array) -> Array:
        """Marks those that have a constant, or whose size has come near their limit."""
        return (self.constants > 0) | (NEAR_LIMIT * sizes >= self.limits)


class Sizes:
    """Measures the points of one model."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.model)

    @cached_property
    def stated(self) -> Array:
        """The sizes that the data alone give the unknowns: those at the target, within bounds."""
        return self.of_unknowns(self.model.bounds.clip(self.model.target.copy()))

    def stated_variances(self, floor: Floor) -> Array:
        """The floor's diagonal of `stated`, which a fixed diagonal gives without any work."""
        if _has_fixed_variances(self.model, floor):
            return np.abs(self.model.bounds.at(floor.diagonal)[0])
        return self.stated[floor.diagonal]

    def at(self, x: Array) -> PrimalSizes:
        unknowns = self.of_unknowns(x)
        return PrimalSizes(unknowns, np.hypot(self.rows.terms(unknowns), self.rows.offset))

    def of_unknowns(self, x: Array) -> Array:
        """|x| or √(XᵢᵢXⱼⱼ), raised where that vanishes to a share of the reference size."""
        model = self.model
        magnitudes = own_sizes(model, x)
        if self._nothing_can_vanish:
            return magnitudes
        reference = self._reference_sizes(magnitudes)
        sizes = np.maximum(magnitudes, LEAST_SHARE * reference)
        for floor in model.floors:
            at = floor.diagonal
            variances = np.maximum(magnitudes[at], LEAST_SHARE**2 * reference[at])
            if not is_scalar(floor.offset):  # X ⪰ −B bounds the entries by the diagonal of X + B
                room = pick(floor.offset, floor.cone.packing.diagonal)
                variances = np.maximum(variances, np.minimum(room, reference[at]))
            products = floor.cone.packing.outer(np.sqrt(variances))
            sizes[floor.span] = np.maximum(magnitudes[floor.span], products, out=products)
        return np.maximum(sizes, TINY, out=sizes)

    def of_arguments(self, x: Array, sizes: PrimalSizes) -> list[Array]:
        """For each term, what an error in its argument is relative to; for a cone, its diagonal."""
        scalars = None
        if self._scalars.size:
            scalars = np.zeros(x.size)
            scalars[self._scalars] = x[self._scalars]
        arguments = []
        for k, term in enumerate(self.model.terms):
            if floor := self.model.floor_of(k):
                offset = pick(term.offset, floor.cone.packing.diagonal)
                size = sizes.unknowns[floor.diagonal] + np.abs(offset)
            elif term.function.cone:
                size = self._of_cone(term, scalars, sizes.rows[self.rows.spans[k]])
            else:
                size = _within_limits(term, sizes.rows[self.rows.spans[k]])
            arguments.append(np.maximum(size, TINY))
        return arguments

    @cached_property
    def _nothing_can_vanish(self) -> bool:
        """Whether every variable is a semidefinite matrix with fixed, positive variances."""
        model = self.model
        are_fixed = (_has_fixed_variances(model, floor) for floor in model.floors)
        return len(model.blocks) == len(model.floors) and all(are_fixed)

    def _reference_sizes(self, magnitudes: Array) -> Array:
        """(Σ aᵣⱼ² / sizeᵣ²)^−½ over the rows r that read unknown j, so the smallest row decides.

        The target and the bounds count as rows. A row of nothing but vanishing terms has no size,
        so a row counts only if it has data, or reads an unknown that is known not to vanish.
        A small cone's rows go by each other, and give their sizes to unknowns without such a row.
        """
        rows = self.rows
        data = self._data_of_unknowns
        direct = _inverse_squares(
            np.maximum(magnitudes, data.constants), data.gives_a_size(magnitudes)
        )
        inverse = direct  # 1 / reference²
        if rows.size:
            terms = rows.terms(magnitudes)
            is_counted = self._data_of_rows.gives_a_size(terms)
            row_sizes = np.hypot(terms, self._data_of_rows.constants)
            for _ in range(LONGEST_CHAIN):
                inverse = direct + rows.squared.adjoint(_inverse_squares(row_sizes, is_counted))
                does_not_vanish = magnitudes**2 * inverse >= LEAST_SHARE**4
                is_reached = (rows.squared.apply(1.0 * does_not_vanish) > 0) & ~rows.in_small_cone
                if not (is_reached & ~is_counted).any():
                    break
                is_counted |= is_reached
        if inverse.all():
            return inverse**-0.5
        reference = np.where(inverse > 0, inverse, self._by_variable(inverse, magnitudes)) ** -0.5
        is_free = self.model.outside_floors(inverse == 0)
        if self.model.has_small_cones and is_free.any():
            sizes = implied_sizes(rows, np.maximum(magnitudes, reference), is_free, False)
            reference[is_free] = sizes[is_free]
        return reference

    def _by_variable(self, inverse: Array, magnitudes: Array) -> Array:
        """1 / reference² for an unknown that no row counts for: the least in its variable.

        If the variable has none, its largest entry stands in, or else the model's. An entry counts
        as large enough to match the smallest row that reads it, since a whole variable may vanish.
        """
        model, rows = self.model, self.rows
        of_rows = rows.squared.adjoint(_inverse_squares(rows.terms(magnitudes), True))
        matching = np.where(of_rows > 0, of_rows, np.inf) ** -0.5
        largest = np.maximum.reduceat(np.maximum(magnitudes, matching), model.starts)
        largest = np.where(largest > 0, largest, largest.max() or 1.0)
        of_least = np.maximum.reduceat(inverse, model.starts)
        of_least = np.where(of_least > 0, of_least, _inverse_squares(largest, True))
        return of_least.repeat([block.size for block in model.blocks])

    @cached_property
    def _data_of_unknowns(self) -> DataSizes:
        """From the target, the bounds and the diagonal of each floor."""
        model = self.model
        constants = np.abs(model.target) * (model.weight > 0)
        limits = np.full(model.size, np.inf)
        limits[model.bounds.where] = model.bounds.interval.limits(model.bounds.index.size)
        for floor in model.floors:
            if not is_scalar(floor.offset):
                at = floor.diagonal
                offset = pick(floor.offset, floor.cone.packing.diagonal)
                constants[at] = np.maximum(constants[at], -offset)
                limits[at] = np.minimum(limits[at], np.where(offset > 0, offset, np.inf))
        return DataSizes(constants, limits)

    @cached_property
    def _data_of_rows(self) -> DataSizes:
        """From the offsets and the functions' limits. What x = 0 already meets is only a limit."""
        rows = self.rows
        constants = np.abs(rows.offset)
        limits = np.full(rows.size, np.inf)
        for function, span in rows.functions:
            limits[span] = function.limits(span.stop - span.start)
            if function.interval:
                offset = rows.offset[span]
                constants[span] = np.abs(function.prox(offset, 1.0) - offset)
            elif function.cone:
                diagonal = span.start + function.cone.packing.diagonal
                ceilings = diagonal[rows.offset[diagonal] > 0]
                limits[ceilings] = constants[ceilings]
                constants[ceilings] = 0.0
        return DataSizes(constants, limits)

    def _of_cone(self, term: Term, scalars: Array | None, row_sizes: Array) -> Array:
        """The size of each diagonal entry of a cone that is not a floor.

        It is less where the constant or the scalar variables in that entry are small. `scalars`
        is x with zeros for all other unknowns, or None if there are no scalar variables.
        """
        assert term.function.cone is not None
        diagonal = term.function.cone.packing.diagonal
        of_terms = row_sizes[diagonal]
        if not of_terms.all():  # a diagonal entry that is always zero takes after the smallest one
            others = of_terms if of_terms.any() else row_sizes
            smallest = others.min(where=others > 0, initial=1 / TINY)
            of_terms = np.where(of_terms > 0, of_terms, LEAST_SHARE**2 * smallest)
        parts = [np.abs(pick(term.offset, diagonal))]
        if scalars is not None:
            parts.append(term.local.row_sizes(scalars)[diagonal])
        sizes = of_terms
        for part in parts:
            sizes = np.where(part > 0, np.minimum(sizes, SMALL_PART * part), sizes)
        return np.maximum(sizes, LEAST_SHARE**2 * of_terms)

    @cached_property
    def _scalars(self) -> Array:
        """The positions in x of the variables that have one entry."""
        return np.array([block.start for block in self.model.blocks if block.size == 1], int)


def _within_limits(term: Term, row_sizes: Array) -> Array:
    """The size of each row's limit, kept between a share of the row's terms and all of them."""
    of_terms = term.function.evened_sizes(row_sizes)
    limits = term.function.limits(of_terms.size)
    clipped = np.clip(limits, LEAST_SHARE * of_terms, of_terms)
    return np.where(of_terms > 0, clipped, np.minimum(limits, 1))


def _has_fixed_variances(model: Model, floor: Floor) -> bool:
    lower, upper = model.bounds.at(floor.diagonal)
    return bool((lower == upper).all() and (floor.sign * lower > 0).all())


def _inverse_squares(sizes: Array, is_counted: Array | bool) -> Array:
    """1 / size² where it is counted, and zero elsewhere."""
    return (is_counted & (sizes > 0)) / np.maximum(sizes, TINY) ** 2
