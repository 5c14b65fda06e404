"""The size of each unknown and of each row, against which a primal residual is measured.

An unknown's size is |x|, and that of entry (i, j) of a semidefinite matrix is √(XᵢᵢXⱼⱼ). A row's
size is that of its terms. An unknown that vanishes has no size of its own, so it keeps a small
share of its *reach*: the move that would change the rows which read it by their own size.
"""

from functools import cached_property

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.entries import is_scalar, pick
from cvxnear.model import Floor, Model, Term
from cvxnear.model.term_sizes import Rows, own_sizes

# The share of its reach that an unknown keeps. A variance is a square, so it keeps the square.
LEAST_SHARE = 1e-2
# A reach passes along a chain of at most this many rows that have no constant.
LONGEST_CHAIN = 3
# A limit says how large a row is once the row's terms come within this factor of it.
NEAR_LIMIT = 2.0
# The smallest part of a semidefinite constraint, such as t·I in X ⪰ t·I, is resolved to this many
# times eps, for as long as that asks no more than LEAST_SHARE² eps of the whole.
SMALL_PART = 1e3
# Stands in for a size of zero, so that only a residual of zero passes beside it.
TINY = 1e-100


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

    def of_unknowns(self, x: Array) -> Array:
        model = self.model
        own = own_sizes(model, x)
        if self._nothing_can_vanish:
            return own
        reach = self._reach(x, own)
        sizes = np.maximum(own, LEAST_SHARE * reach)
        for floor in model.floors:
            diagonal = floor.diagonal
            variances = np.maximum(own[diagonal], LEAST_SHARE**2 * reach[diagonal])
            if not is_scalar(floor.offset):  # X ⪰ −B bounds the entries by the diagonal of X + B
                room = pick(floor.offset, floor.cone.packing.diagonal)
                variances = np.maximum(variances, np.minimum(room, reach[diagonal]))
            natural = floor.cone.packing.outer(np.sqrt(variances))
            sizes[floor.span] = np.maximum(own[floor.span], natural, out=natural)
        return np.maximum(sizes, TINY, out=sizes)

    def of_arguments(self, x: Array, sizes: Array, row_sizes: Array) -> list[Array]:
        """For each term, what an error in its argument is relative to; for a cone, its diagonal."""
        found = []
        for k, term in enumerate(self.model.terms):
            if floor := self.model.floor_of(k):
                size = sizes[floor.diagonal] + np.abs(
                    pick(term.offset, floor.cone.packing.diagonal)
                )
            elif term.function.cone:
                size = self._of_cone(term, x, row_sizes[self.rows.spans[k]])
            else:
                size = _within_limits(term, row_sizes[self.rows.spans[k]])
            found.append(np.maximum(size, TINY))
        return found

    @cached_property
    def _nothing_can_vanish(self) -> bool:
        model = self.model
        are_fixed = (_has_fixed_variances(model, floor) for floor in model.floors)
        return len(model.blocks) == len(model.floors) and all(are_fixed)

    def _reach(self, x: Array, own: Array) -> Array:
        """(Σ aᵣⱼ² / sizeᵣ²)^−½ over the rows r that read unknown j, of which the smallest decides.

        The target and the bounds count as rows. A row of nothing but vanishing terms has no size,
        so a row counts only if it has a constant, or reads an unknown that is known not to vanish.
        """
        rows = self.rows
        constants, limits = self._unknown_data
        has_data = (constants > 0) | (NEAR_LIMIT * own >= limits)
        direct = _inverse_squares(np.maximum(own, constants), has_data)
        inverse = direct
        if rows.size:
            constants, limits = self._row_data
            terms = rows.terms(own)
            is_counted = (constants > 0) | (NEAR_LIMIT * terms >= limits)
            row_sizes = np.hypot(terms, constants)
            for _ in range(LONGEST_CHAIN):
                inverse = direct + rows.squared.adjoint(_inverse_squares(row_sizes, is_counted))
                is_solid = own**2 * inverse >= LEAST_SHARE**4
                is_reached = rows.squared.apply(1.0 * is_solid) > 0
                if not (is_reached & ~is_counted).any():
                    break
                is_counted |= is_reached
        if not inverse.all():
            inverse = np.where(inverse > 0, inverse, self._of_variables(inverse, own))
        return inverse**-0.5

    def _of_variables(self, inverse: Array, own: Array) -> Array:
        """1 / reach² for the unknowns that no row has reached: the least reach in their variable.

        If it has none, its largest entry stands in, or else the model's.
        """
        model = self.model
        largest = np.maximum.reduceat(own, model.starts)
        largest = np.where(largest > 0, largest, largest.max() or 1.0)
        least = np.maximum.reduceat(inverse, model.starts)
        least = np.where(least > 0, least, _inverse_squares(largest, True))
        return least.repeat([block.size for block in model.blocks])

    @cached_property
    def _unknown_data(self) -> tuple[Array, Array]:
        """For each unknown, its target or its floor's demand, and a limit, which may be far."""
        model = self.model
        constants = np.abs(model.target) * (model.weight > 0)
        limits = np.full(model.size, np.inf)
        limits[model.bounds.where] = model.bounds.interval.limits(model.bounds.index.size)
        for floor in model.floors:
            if not is_scalar(floor.offset):
                offset, at = pick(floor.offset, floor.cone.packing.diagonal), floor.diagonal
                constants[at] = np.maximum(constants[at], -offset)
                limits[at] = np.minimum(limits[at], np.where(offset > 0, offset, np.inf))
        return constants, limits

    @cached_property
    def _row_data(self) -> tuple[Array, Array]:
        """For each row, the constant that its terms must match, and a limit that may be far off."""
        constants = np.abs(self.rows.offset)
        limits = np.full(self.rows.size, np.inf)
        for function, span in self.rows.functions:
            limits[span] = function.limits(span.stop - span.start)
            if function.interval:
                offset = self.rows.offset[span]
                constants[span] = np.abs(function.prox(offset, 1.0) - offset)
            elif function.cone:
                diagonal = span.start + function.cone.packing.diagonal
                ceilings = diagonal[self.rows.offset[diagonal] > 0]
                limits[ceilings] = constants[ceilings]
                constants[ceilings] = 0.0
        return constants, limits

    def _of_cone(self, term: Term, x: Array, row_sizes: Array) -> Array:
        """The size of each diagonal entry, or less if its constant or its scalars are small."""
        assert term.function.cone is not None
        diagonal = term.function.cone.packing.diagonal
        whole = row_sizes[diagonal]
        if not whole.all():  # a diagonal entry that is always zero takes after the smallest one
            sized = whole[whole > 0] if whole.any() else row_sizes[row_sizes > 0]
            whole = np.where(whole > 0, whole, LEAST_SHARE**2 * sized.min(initial=1 / TINY))
        parts = [np.abs(pick(term.offset, diagonal))]
        if self._scalars.size:
            squares = np.zeros(x.size)
            squares[self._scalars] = x[self._scalars] ** 2
            parts.append(np.sqrt(term.map.squared.apply(squares)[diagonal]))
        size = whole
        for part in parts:
            size = np.where(part > 0, np.minimum(size, SMALL_PART * part), size)
        return np.maximum(size, LEAST_SHARE**2 * whole)

    @cached_property
    def _scalars(self) -> Array:
        return np.array([block.start for block in self.model.blocks if block.size == 1], int)


def _within_limits(term: Term, row_sizes: Array) -> Array:
    """A constraint is measured against its own limit, down to a share of the terms in its row."""
    whole = term.function.pooled(row_sizes)
    limits = term.function.limits(whole.size)
    return np.where(whole > 0, np.clip(limits, LEAST_SHARE * whole, whole), np.minimum(limits, 1))


def _has_fixed_variances(model: Model, floor: Floor) -> bool:
    lower, upper = model.bounds.at(floor.diagonal)
    return bool((lower == upper).all() and (floor.sign * lower > 0).all())


def _inverse_squares(sizes: Array, is_counted: Array | bool) -> Array:
    """1 / size² where it is counted, and zero elsewhere."""
    return (is_counted & (sizes > 0)) / np.maximum(sizes, TINY) ** 2
