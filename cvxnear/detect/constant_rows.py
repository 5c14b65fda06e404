"""Decide whether a row of a constraint that reads no unknown, such as 0 == 3e-17, is true.

Where the coefficients of A (X − C) cancel, its constant is what rounding leaves of A C. Taken
literally, that would make a feasible problem infeasible.
"""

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

# Any such row may miss by this fraction of a typical unknown, since 0.3 − 0.2 − 0.1 is not zero.
LEAST_TOLERANCE = 1e-12


class ConstantRows:
    """Clears rounding errors from the rows that read no unknown, and notes if one is really false.

    The `pieces` only serve to estimate how large the `width` unknowns are.
    """

    def __init__(self, pieces: Collection[Piece], width: int) -> None:
        self.pieces = pieces
        self.width = width
        self.has_false_row = False  # a row has missed by more than its tolerance

    def tolerance(self, argument: Affine) -> Array:
        """By how much each row of a constraint may be violated, if its coefficients cancel.

        That is the rounding error of its terms, at unknowns of the typical size.
        """
        return self._typical_unknown * np.maximum(roundings(argument, self._point), LEAST_TOLERANCE)

    def offset(self, argument: Affine, rows: LinearMap, is_linear: bool = False) -> Array | float:
        """The constant of a constraint, zeroed where `rows`, its map, is empty and it is tiny.

        In a cone or a norm, only the rows whose coefficients cancelled are cleared. One that never
        had any is data, in units that we cannot know.
        """
        if is_zero(argument.constant):
            return 0.0
        constant = spread(argument.constant, argument.size)
        is_bare_constant = (rows.apply(self._point) == 0) & (constant != 0)
        if is_bare_constant.any() and not is_linear:
            is_bare_constant &= roundings(argument, self._point) > NEAR_ZERO
        if not is_bare_constant.any():
            return constant
        is_small = np.abs(constant) <= self.tolerance(argument)
        if (is_bare_constant & ~is_small).any():
            self.has_false_row = True
        return np.where(is_bare_constant & is_small, 0.0, constant)

    def real_equations(
        self, argument: Affine, is_complex: bool, points: Array, count: int
    ) -> Affine:
        """The real parts of argument = 0, and the imaginary ones if it `is_complex`.

        Rows whose coefficients cancel lose them, so tiny constants in such rows are cleared now,
        while their tolerance is known. The argument has the rows of `count` constraints in turn.
        """
        real = real_equations(
            argument, is_complex, points, lambda: self._data_sizes(argument, count)
        )
        if is_zero(real.constant):
            return real
        constant = spread(real.constant, real.size)
        is_bare_constant = (apply_parts(real.parts, points[0], real.size) == 0) & (constant != 0)
        if not is_bare_constant.any():
            return real
        tolerance = np.resize(self.tolerance(argument), real.size)
        is_rounding = is_bare_constant & (np.abs(constant) <= tolerance)
        if not is_rounding.any():
            return real
        return real._replace(constant=np.where(is_rounding, 0.0, constant))

    def _data_sizes(self, argument: Affine, count: int) -> Array:
        """For each row of `count` equally long constraints, the size of the data in it.

        That is its |constant|, or the median of its constraint's if that is larger. The median is
        scaled down for a row whose coefficients are smaller than those of the others.
        """
        constants = np.abs(spread(argument.constant, argument.size)).reshape(count, -1)
        if constants.shape[1] == 1 or not constants.any():
            return constants.ravel()
        # These are proportional to the size of each row's coefficients.
        scales = roundings(argument, self._point).reshape(constants.shape)
        has_terms = scales > NEAR_ZERO
        ratios = np.divide(constants, scales, np.zeros(constants.shape), where=has_terms)
        median = _positive_medians(constants)
        rescaled_median = np.minimum(median, scales * _positive_medians(ratios))
        return np.maximum(constants, np.where(has_terms, rescaled_median, median)).ravel()

    @cached_property
    def _point(self) -> Array:
        """A random x, with entries between 1 and 2."""
        return generic_points(self.width)[0]

    @cached_property
    def _typical_unknown(self) -> float:
        """An estimate of the size of the unknowns, from the constants of the pieces.

        It goes by the objective; failing that, by the linear constraints that x = 0 violates;
        failing that, by the others, but as those may be far from binding it is then at most 1.
        With medians, one huge number cannot widen the tolerance until a violated row passes.
        """
        from_objective: list[float] = []
        from_violated: list[float] = []
        from_others: list[float] = []
        for piece in self.pieces:
            constant = spread(piece.argument.constant, piece.argument.size)
            estimates = from_others if piece.function.is_constraint else from_objective
            interval = piece.function.interval
            if interval:
                is_violated = (constant.real < interval.lower) | (constant.real > interval.upper)
                if is_violated.any():
                    constant = np.where(is_violated, constant, 0.0)
                    estimates = from_violated
            size = self._size_matching(piece.argument, np.abs(constant))
            if size:
                estimates.append(size)
        if from_objective or from_violated:
            return median_low(from_objective or from_violated)
        return min(median_low(from_others or [1.0]), 1.0)

    def _size_matching(self, argument: Affine, data: Array) -> float:
        """The size of x at which |A x| matches `data`, as a median over the rows of the map A.

        The result is zero if no row has both a coefficient and a finite, positive datum.
        """
        values = np.abs(apply_parts(argument.parts, self._point, argument.size))
        is_used = (values > roundings(argument, self._point)) & (data > 0) & (data < np.inf)
        return float(np.median(data[is_used] / values[is_used])) if is_used.any() else 0.0


def _positive_medians(rows: Array) -> Array:
    """The upper median of the positive entries in each row of a nonnegative matrix, as a column."""
    counts = np.count_nonzero(rows, axis=1)
    positions = rows.shape[1] - 1 - np.maximum(counts - 1, 0) // 2
    return np.take_along_axis(np.sort(rows, axis=1), positions[:, None], axis=1)
