"""A row that reads no unknown is true or false, unless it misses only by rounding."""

from collections.abc import Collection
from functools import cached_property
from statistics import median_low

import numpy as np

from cvxnear.detect.affine import Affine, is_zero
from cvxnear.detect.cancellation import generic_points, real_equations, roundings
from cvxnear.detect.pieces import Piece
from cvxnear.linalg.dense import NEAR_ZERO, Array
from cvxnear.linalg.entries import spread
from cvxnear.linalg.maps import LinearMap
from cvxnear.linalg.parts import apply_parts

FALSE_BY = 1e-12  # of the unknowns' size: what any such row may miss by, as 0.3 − 0.2 − 0.1 does


class ConstantRows:
    """Where the coefficients of A (X − C) cancel, its constant is what rounding leaves of A C."""

    def __init__(self, pieces: Collection[Piece], width: int) -> None:
        self.pieces, self.width = pieces, width
        self.has_false = False  # a row has missed by more than its allowance

    def allowance(self, argument: Affine) -> Array:
        """What each entry of a linear constraint may miss by, if it reads nothing."""
        return self._size * np.maximum(roundings(argument, self._point), FALSE_BY)

    def offset(self, argument: Affine, rows: LinearMap, is_linear: bool = False) -> Array | float:
        """A constraint's constant, without what is rounding in the empty rows of its map.

        In a cone or a norm, an entry that never read anything may have any units, and stays.
        """
        if is_zero(argument.constant):
            return 0.0
        constant = spread(argument.constant, argument.size)
        if (is_dust := (rows.apply(self._point) == 0) & (constant != 0)).any() and not is_linear:
            is_dust &= roundings(argument, self._point) > NEAR_ZERO
        if not is_dust.any():
            return constant
        is_small = np.abs(constant) <= self.allowance(argument)
        self.has_false |= bool((is_dust & ~is_small).any())
        return np.where(is_dust & is_small, 0.0, constant)

    def equations(self, argument: Affine, is_complex: bool, points: Array, count: int) -> Affine:
        """`real_equations`, which forget the terms of the rows that they clear.

        The argument holds the rows of `count` constraints, end to end.
        """
        real = real_equations(argument, is_complex, points, lambda: self._sizes(argument, count))
        if is_zero(real.constant):
            return real
        constant = spread(real.constant, real.size)
        is_dust = (apply_parts(real.parts, points[0], real.size) == 0) & (constant != 0)
        if is_dust.any():
            is_dust &= np.abs(constant) <= np.resize(self.allowance(argument), real.size)
        return real._replace(constant=np.where(is_dust, 0.0, constant)) if is_dust.any() else real

    def _sizes(self, argument: Affine, count: int) -> Array:
        """For each row, its own constant or a typical one of its constraint, in the row's units."""
        data = np.abs(spread(argument.constant, argument.size)).reshape(count, -1)
        if data.shape[1] == 1 or not data.any():
            return data.ravel()
        terms = roundings(argument, self._point).reshape(data.shape)
        is_read = terms > NEAR_ZERO
        typical = _high_medians(data)
        ratios = _high_medians(np.divide(data, terms, np.zeros(data.shape), where=is_read))
        sizes = np.where(is_read, np.minimum(typical, terms * ratios), typical)
        return np.maximum(data, sizes).ravel()

    @cached_property
    def _point(self) -> Array:
        return generic_points(self.width)[0]

    @cached_property
    def _size(self) -> float:
        """Of the unknowns, by the objective's data, or else by the limits that zero does not meet.

        Any other limit may be distant. Medians keep one huge number from excusing a false row.
        """
        costs, binding, others = list[float](), list[float](), list[float]()
        for argument, function, *_ in self.pieces:
            data, sizes = spread(argument.constant, argument.size), others
            if not function.is_constraint:
                sizes = costs
            elif limits := function.interval:
                is_binding = (data.real < limits.lower) | (data.real > limits.upper)
                if is_binding.any():
                    data, sizes = np.where(is_binding, data, 0.0), binding
            if size := self._matching_size(argument, np.abs(data)):
                sizes.append(size)
        return median_low(costs or binding or [min(median_low(others or [1.0]), 1.0)])

    def _matching_size(self, argument: Affine, data: Array) -> float:
        """That at which the unknowns match the data; zero if there are none to match."""
        values = np.abs(apply_parts(argument.parts, self._point, argument.size))
        is_used = (values > roundings(argument, self._point)) & (data > 0) & (data < np.inf)
        return float(np.median(data[is_used] / values[is_used])) if is_used.any() else 0.0


def _high_medians(rows: Array) -> Array:
    """Of the positive entries in each row, as a column."""
    places = rows.shape[1] - 1 - np.maximum(np.count_nonzero(rows, axis=1) - 1, 0) // 2
    return np.take_along_axis(np.sort(rows, axis=1), places[:, None], axis=1)
