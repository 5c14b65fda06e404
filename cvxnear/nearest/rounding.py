"""Round an optimum to decimals or to single precision, so that it stays definite and near.

Rounding moves the eigenvalues by about √n steps of the grid. So the floor is raised by what the
rounded matrix lacks, any limit on the condition is lowered to match, and the request is solved
again. Where the limits forbid that, the floor rises less for the variables that they constrain.
As a last resort, the correlations are moved a few steps towards zero.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

from cvxnear.linalg import Array, dense, portable
from cvxnear.linalg.portable import Tensor
from cvxnear.nearest.formulation import EntryConstraint, EntryValues, Formulation
from cvxnear.nearest.hermitian import complex_form, real_form
from cvxnear.nearest.magnitudes import to_decimals

MOST_RAISES = 6  # of the floor, each of which costs a solve
RAISE_FACTOR = 1.1  # times the shortfall, since the next rounding errors will differ
LEAST_SHORTFALL = 0.25  # in steps: a smaller raise would change too few of the rounded entries
SHRINK_GROWTH = 1.5  # of the move towards zero correlations, from one try to the next
# The floor of a nearly singular block rises in units of this share of its least eigenvalue. A few
# such units leave the block strictly feasible.
BLOCK_SHARE = 0.02
# The last resorts end once an entry has moved by this many steps: a few more than draw a warning.
MOST_STEPS = 15
HARMLESS_MOVE = 1e-4  # of a correlation; it is allowed however fine the steps are
# Returns the optimum of a formulation, or None if it finds none.
Resolver = Callable[[Formulation], Array | None]


class RoundingGrid(NamedTuple):
    """The numbers that an answer may hold: those with so many decimals, in a floating type."""

    decimals: int | None
    dtype: DTypeLike | None

    def __str__(self) -> str:
        parts = []
        if self.decimals is not None:
            parts.append(f"{self.decimals} decimals")
        if self.dtype is not None:
            parts.append(np.dtype(self.dtype).name)
        return " in ".join(parts)

    @property
    def step(self) -> float:
        """One unit of the last decimal, or 0 if the decimals are not limited."""
        return 0.0 if self.decimals is None else 10.0**-self.decimals

    @property
    def precision(self) -> float:
        """The machine epsilon of the type."""
        return float(np.finfo(np.dtype(self.dtype or float).name).eps)

    def round(self, values: Tensor) -> Tensor:
        """The nearest numbers of the grid, held in double precision."""
        xp = portable.namespace(values)
        if self.decimals is not None:
            values = to_decimals(values, self.decimals)
        with np.errstate(over="ignore"):
            stored = xp.astype(values, getattr(xp, np.dtype(self.dtype or float).name))
            return xp.astype(stored, xp.float64) + 0.0  # −0 + 0 is 0

    def round_towards(self, values: Tensor, sign: float) -> Tensor:
        """Round to the grid upwards if `sign` is 1, and downwards if it is −1."""
        xp = portable.namespace(values)
        nearest = self.round(values)
        with np.errstate(invalid="ignore", over="ignore"):
            steps = portable.at_least(self.precision * xp.abs(nearest), self.step)
            is_on_wrong_side = sign * (nearest - values) < 0
            return xp.where(is_on_wrong_side, self.round(nearest + sign * steps), nearest)

    def inward_bounds(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds rounded inwards. With no number of the grid between them, the nearest one."""
        xp = portable.namespace(lower)
        above = self.round_towards(lower, 1.0)
        below = self.round_towards(upper, -1.0)
        nearest = self.round(lower)
        return xp.where(above > below, nearest, above), xp.where(above > below, nearest, below)

    def margins(self, optimum: Tensor) -> Tensor:
        """By how much each variable must clear its floor, for Cholesky to pass on any machine.

        A factorisation errs by less than n roundings of each variance. Our own test forgives
        CHOLESKY_ERROR, and may err by as much. Unless the margin is above both, a singular matrix
        passes whenever the roundings happen to fall its way.
        """
        relative = optimum.shape[-1] * (self.precision + 2 * dense.CHOLESKY_ERROR)
        return relative * portable.diagonals(optimum)

    def missed_limits(self, rounded: Tensor, clipped: Tensor) -> Tensor:
        """Marks the entries that clipping to the stated limits moves by more than their precision.

        Nobody expects variances to escape the rounding, so those are left out.
        """
        is_missed = abs(clipped - rounded) > 2 * self.precision * abs(rounded)
        return is_missed & (portable.identity(clipped) == 0)


def round_optimum(
    optimum: Array, formulation: Formulation, grid: RoundingGrid, solve_again: Resolver
) -> Array | None:
    """A matrix on the grid, near the optimum and within its limits, that passes Cholesky.

    It has the grid's type. None if no such matrix is found.
    """
    margins = grid.margins(optimum)
    required = _with_limits_on_grid(formulation, grid).tightened(margins)
    search = RoundingSearch(optimum, formulation, required, grid, margins + grid.step, solve_again)
    for candidate in search.candidates():
        matrix = candidate.astype(grid.dtype or float)
        is_within_limits = np.isfinite(matrix).all() and required.meets_eigenvalue_limits(candidate)
        if is_within_limits and _passes_cholesky(matrix):
            return matrix
    return None


@dataclass
class RoundingSearch:
    """Proposes rounded matrices near an optimum, for the caller to test for definiteness."""

    optimum: Array
    formulation: Formulation
    required: Formulation  # the limits that the rounded matrix must meet
    grid: RoundingGrid
    steps: Array  # for each variable, the error that rounding may put on its variance
    solve_again: Resolver

    def candidates(self) -> Iterator[Array]:
        """Rounded matrices whose entries are within their limits, the nearest first."""
        plain = self._round(self.optimum)
        yield plain
        if not (np.isfinite(plain).all() and (self.optimum.diagonal() > 0).all()):
            return
        latest = self.optimum
        for latest in self._optima_above_raised_floors(self.steps):
            yield self._round(latest)
        smaller_steps = self._steps_sparing_constrained_variables()
        if smaller_steps is not None:
            optima = self._optima_above_raised_floors(smaller_steps)
            yield from self._round_while_near(optima, self.optimum)
        # Variable i needs its correlations shrunk in proportion to stepᵢ / Xᵢᵢ, and an entry gets
        # the mean of its two. Fixed entries can defeat uneven shares: then all get the largest.
        shares = self._relative_steps()
        uneven = self._shrunken(latest, (shares + shares[:, None]) / 2)
        yield from self._round_while_near(uneven, latest)
        if shares.max() > SHRINK_GROWTH * shares.min():
            yield from self._round_while_near(self._shrunken(latest, shares.max()), latest)

    def _round(self, matrix: Array) -> Array:
        """Round to the grid, and clip to the limits, which are on the grid too."""
        is_real_form = self.formulation.is_real_form
        if is_real_form:  # the copies of an entry must be rounded alike
            matrix = real_form(complex_form(matrix))
        rounded = self.grid.round(matrix)
        if self.formulation.trace and self.grid.step:
            # Rounding the running sums keeps the total, and moves each variance by under a step.
            variances = matrix.diagonal().reshape(1 + is_real_form, -1)
            sums = to_decimals(variances.cumsum(axis=1), self.grid.decimals or 0)
            np.fill_diagonal(rounded, self.grid.round(np.diff(sums, prepend=0.0)))
        return self.required.clip(rounded)

    def _relative_steps(self) -> Array:
        """Each variable's step as a share of its variance, and at most 1."""
        variances = self.optimum.diagonal()
        return np.minimum(self.steps, variances) / variances

    def _optima_above_raised_floors(self, steps: Array) -> Iterator[Array]:
        """Solve again and again, raising the floor by what the last optimum lacked once rounded.

        The floors of the variables rise in proportion to `steps`.
        """
        raised_by = np.zeros(steps.size)
        latest = self.optimum
        for _ in range(MOST_RAISES):
            shortfall = _shortfall(self._round(latest), self.required, steps)
            raised_by += RAISE_FACTOR * shortfall * steps
            share = _condition_tightening(self.optimum, self.formulation, raised_by)
            optimum = self.solve_again(self.formulation.tightened(raised_by, share))
            if optimum is None:
                return
            latest = optimum
            yield latest

    def _steps_sparing_constrained_variables(self) -> Array | None:
        """`steps`, but smaller for variables whose limits force them into a nearly singular block.

        Their floor can hardly rise, but that of the others can. None if there is no such block.
        """
        forced = self.formulation.least_correlated(self.optimum)
        is_constrained = np.count_nonzero(forced, axis=1) > 1
        if not is_constrained.any():
            return None
        slack = (forced - np.diag(self.required.floor))[np.ix_(is_constrained, is_constrained)]
        roots = np.sqrt(self.steps[is_constrained])
        share = BLOCK_SHARE * dense.eigenvalues(slack / np.outer(roots, roots))[0]
        if not 0 < share < 1:
            return None
        return np.where(is_constrained, share * self.steps, self.steps)

    def _shrunken(self, start: Array, shares: Array) -> Iterator[Array]:
        """start + shares ∘ (least correlated − start), with shares that grow until all reach 1."""
        direction = self.formulation.least_correlated(start) - start
        while shares.min() < SHRINK_GROWTH:
            yield start + np.minimum(shares, 1.0) * direction
            shares = SHRINK_GROWTH * shares

    def _round_while_near(self, matrices: Iterator[Array], start: Array) -> Iterator[Array]:
        """Round each matrix, and stop at one with an entry more than MOST_STEPS from `start`."""
        steps = self._relative_steps()
        deviations = np.sqrt(self.optimum.diagonal())
        as_correlations = np.maximum(MOST_STEPS * np.maximum.outer(steps, steps), HARMLESS_MOVE)
        allowed = as_correlations * np.outer(deviations, deviations)
        for matrix in matrices:
            if (np.abs(matrix - start) > allowed).any():
                return
            yield self._round(matrix)


def _condition_tightening(optimum: Array, formulation: Formulation, raised_by: Array) -> float:
    """The share of its distance to 1 by which max_condition must fall as the floor rises.

    Under that limit a higher floor alone gains nothing: the largest eigenvalue rises with it. The
    new limit lifts the least eigenvalue by min(raised_by). The model keeps the rest as a margin.
    """
    limit = formulation.max_condition or 1.0
    if limit == 1:
        return 0.0
    largest = dense.eigenvalues(optimum.copy().T)[-1]
    least_wanted = (largest + np.ptp(raised_by)) / limit + raised_by.min()
    new_limit = largest / least_wanted
    return min((limit - new_limit) / (limit - 1), 1.0)


def _shortfall(matrix: Array, required: Formulation, steps: Array) -> float:
    """The least t ≥ LEAST_SHORTFALL for which matrix + t·diag(steps) meets the required floor.

    A limit on the condition counts as a floor of λ_max / max_condition.
    """
    floor = required.floor
    if required.max_condition:
        floor = np.maximum(floor, dense.eigenvalues(matrix.copy().T)[-1] / required.max_condition)
    roots = np.sqrt(steps)
    slack = (matrix - np.diag(floor)) / np.outer(roots, roots)
    return max(-dense.eigenvalues(slack.T)[0], LEAST_SHORTFALL)


def _with_limits_on_grid(formulation: Formulation, grid: RoundingGrid) -> Formulation:
    """A copy whose bounds are rounded inwards to the grid."""
    bounds = formulation.bounds()
    lower, upper = grid.inward_bounds(bounds.lower, bounds.upper)
    rows, columns = formulation.packing.coordinates(bounds.index)
    constraints = [
        EntryConstraint("lower", "lower", EntryValues(rows, columns, lower)),
        EntryConstraint("upper", "upper", EntryValues(rows, columns, upper)),
    ]
    return formulation._replace(constraints=constraints)


def _passes_cholesky(matrix: Array) -> bool:
    """Whether LAPACK factorises the matrix in its own precision, from either triangle."""
    factorise = get_lapack_funcs("potrf", (matrix,))
    for lower in (True, False):
        _, error_code = factorise(matrix, lower=lower)
        if error_code:
            return False
    return True
