"""A row that reads no unknown is true or false, unless it misses only by rounding."""

from collections.abc import Collection
from functools import cached_property
from statistics import median_low

import numpy as np

from cvxnear.detect.affine import Affine, is_zero
from cvxnear.detect.pieces import Piece
from cvxnear.detect.rounding import generic_points, real_equations, roundings
from cvxnear.kernels.dense import NEAR_ZERO, Array
from cvxnear.kernels.entries import spread
from cvxnear.model.maps import LinearMap
from cvxnear.model.parts import apply_parts

FALSE_BY = 1e-12  # of the unknowns' size: what any such row may miss by, as 0.3 − 0.2 − 0.1 does


class ConstantRows:
    """Where the coefficients of A (X − C) cancel, its constant is what rounding leaves of A C."""

    def __init__(self, pieces: Collection[Piece], width: int) -> None:
        self.pieces, self.width = pieces, width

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
        return np.where(is_dust & (np.abs(constant) <= self.allowance(argument)), 0.0, constant)

    def equations(self, argument: Affine, is_complex: bool, points: Array, count: int) -> Affine:
        """`real_equations`, which forget the terms of the rows that they clear.

        The argument holds the rows of `count` constraints, end to end.
        """
        sizes = np.tile(self._data_sizes(argument, count), 1 + is_complex)
        real = real_equations(argument, is_complex, points, sizes)
        if is_zero(real.constant):
            return real
        constant = spread(real.constant, real.size)
        is_dust = (apply_parts(real.parts, points[0], real.size) == 0) & (constant != 0)
        if is_dust.any():
            is_dust &= np.abs(constant) <= np.resize(self.allowance(argument), real.size)
        return real._replace(constant=np.where(is_dust, 0.0, constant)) if is_dust.any() else real

    def _data_sizes(self, argument: Affine, count: int) -> Array:
        """For each row, the largest constant of its constraint, if that were in the row's units."""
        data = np.abs(spread(argument.constant, argument.size)).reshape(count, -1)
        sizes = np.broadcast_to(data.max(axis=1, keepdims=True), data.shape)
        if data.shape[1] > 1 and data.any():
            terms = roundings(argument, self._point).reshape(data.shape)
            ratios = np.divide(data, terms, np.zeros(data.shape), where=terms > NEAR_ZERO)
            own = np.minimum(sizes, terms * ratios.max(axis=1, keepdims=True))
            sizes = np.where(terms > NEAR_ZERO, own, sizes)
        return sizes.ravel()

    @cached_property
    def _point(self) -> Array:
        return generic_points(self.width)[0]

    @cached_property
    def _size(self) -> float:
        """Of the unknowns, by the objective's data if it has any, since a limit may be distant.

        Medians keep one huge number from excusing a false row.
        """
        costs, limits = list[float](), list[float]()
        for argument, function, *_ in self.pieces:
            if size := self._matching_size(argument):
                (limits if function.is_constraint else costs).append(size)
        return median_low(costs or limits or [1.0])

    def _matching_size(self, argument: Affine) -> float:
        """That at which the unknowns match the constant; zero if there is none to match."""
        values = np.abs(apply_parts(argument.parts, self._point, argument.size))
        data = np.abs(spread(argument.constant, argument.size))
        is_used = (values > roundings(argument, self._point)) & (data > 0) & (data < np.inf)
        return float(np.median(data[is_used] / values[is_used])) if is_used.any() else 0.0
