"""Round an optimum to decimals or to single precision, so that it stays definite and near.

Rounding moves the eigenvalues by about √n steps. So the floor is raised by what the rounded matrix
lacks, a limit on the condition is lowered to match, and the request is solved again. Where the
limits forbid that, the variables that they hold are spared. Last, the matrix is moved a few steps
towards the neutral one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

from cvxnear.linalg import Array, dense
from cvxnear.nearest.arguments import EntryValues
from cvxnear.nearest.formulation import Formulation, Restriction
from cvxnear.nearest.input_matrix import to_decimals

# The floor is raised at most this often, each time by this many times what is lacking.
RAISES, OVERSHOOT = 6, 1.1
LEAST_LACK = 0.25  # of a step: a smaller raise would change too few of the rounded entries
GROWTH = 1.5  # of the move towards the neutral matrix, from one try to the next
# The floor of a nearly singular block rises in units of this share of its least eigenvalue. A few
# such units leave the block most of its room.
ROOM_SHARE = 0.02
# The last resorts end once an entry has moved by this many steps: a few more than draw a warning.
MOST_STEPS = 15
HARMLESS_MOVE = 1e-4  # of a correlation; it is allowed however fine the steps are
Solver = Callable[[Formulation], Array | None]  # None if it finds no optimum


class Grid(NamedTuple):
    """The numbers that an answer may hold."""

    decimals: int | None
    dtype: DTypeLike | None

    def __str__(self) -> str:
        parts = [] if self.decimals is None else [f"{self.decimals} decimals"]
        return " in ".join(parts + ([] if self.dtype is None else [np.dtype(self.dtype).name]))

    @property
    def step(self) -> float:
        return 0.0 if self.decimals is None else 10.0**-self.decimals

    @property
    def precision(self) -> float:
        return float(np.finfo(np.dtype(self.dtype or float).name).eps)

    def nearest(self, values: Array) -> Array:
        """In double precision, and without negative zeros."""
        values = values if self.decimals is None else to_decimals(values, self.decimals)
        with np.errstate(over="ignore"):
            return values.astype(self.dtype or float).astype(float) + 0.0

    def inside(self, limits: Array, sign: float) -> Array:
        """The nearest numbers on one side of these limits: above them if `sign` is 1."""
        near = self.nearest(limits)
        with np.errstate(invalid="ignore", over="ignore"):
            steps = np.maximum(self.step, self.precision * np.abs(near))
            return np.where(sign * (near - limits) < 0, self.nearest(near + sign * steps), near)


def rounded(optimum: Array, formulation: Formulation, grid: Grid, solver: Solver) -> Array | None:
    """In the grid's type. None if no matrix near the optimum is found that passes Cholesky."""
    # A Cholesky factorisation errs by less than n roundings of each variance, on any machine.
    # `has_room` forgives CHOLESKY_ERROR, and may err by as much. Unless the margin is above both,
    # a singular matrix passes whenever the roundings happen to fall its way.
    share = len(optimum) * (grid.precision + 2 * dense.CHOLESKY_ERROR)
    margins = share * optimum.diagonal()
    wanted = _on_grid(formulation, grid).tightened(margins)
    search = Search(optimum, formulation, wanted, grid, margins + grid.step, solver)
    for candidate in search.candidates():
        matrix = candidate.astype(grid.dtype or float)
        if np.isfinite(matrix).all() and wanted.has_room(candidate) and _passes_cholesky(matrix):
            return matrix
    return None


@dataclass
class Search:
    optimum: Array
    formulation: Formulation
    wanted: Formulation  # what the rounded matrix must meet
    grid: Grid
    units: Array  # what rounding may cost each variance
    solver: Solver

    def candidates(self) -> Iterator[Array]:
        """Rounded matrices, the nearest first."""
        first = self._rounded(self.optimum)
        yield first
        if not (np.isfinite(first).all() and (self.optimum.diagonal() > 0).all()):
            return
        base = self.optimum
        for base in self._with_raised_floors(self.units):
            yield self._rounded(base)
        if (units := self._sparing_units()) is not None:
            yield from self._while_near(self._with_raised_floors(units), self.optimum)
        # Variable i asks for a share in proportion to unitᵢ / Xᵢᵢ, and an entry gets the mean of
        # its two. Fixed entries can defeat such uneven shares: then all get the largest.
        steps = self._relative_steps()
        yield from self._while_near(self._towards_neutral(base, (steps + steps[:, None]) / 2), base)
        if steps.max() > GROWTH * steps.min():
            yield from self._while_near(self._towards_neutral(base, steps.max()), base)

    def _rounded(self, matrix: Array) -> Array:
        return self.wanted.snapped(self.grid.nearest(matrix))

    def _relative_steps(self) -> Array:
        variances = self.optimum.diagonal()
        return np.minimum(self.units, variances) / variances

    def _with_raised_floors(self, units: Array) -> Iterator[Array]:
        """Optima above floors that rise in these proportions, by what the last one lacked."""
        formulation = self.formulation
        raised = np.zeros(units.size)
        found: Array | None = self.optimum
        for _ in range(RAISES):
            assert found is not None
            raised += OVERSHOOT * _lack(self._rounded(found), self.wanted, units) * units
            share = _condition_share(self.optimum, formulation, raised)
            found = self.solver(formulation.tightened(raised, share))
            if found is None:
                return
            yield found

    def _sparing_units(self) -> Array | None:
        """Smaller units for the variables that the limits hold close to a singular block.

        Their floor can hardly rise, but that of the others can. None if there are no such.
        """
        neutral = self.formulation.neutral(self.optimum)
        is_held = np.count_nonzero(neutral, axis=1) > 1
        if not is_held.any():
            return None
        slack = (neutral - np.diag(self.wanted.floor))[np.ix_(is_held, is_held)]
        roots = np.sqrt(self.units[is_held])
        share = ROOM_SHARE * dense.eigenvalues(slack / np.outer(roots, roots))[0]
        return np.where(is_held, share * self.units, self.units) if 0 < share < 1 else None

    def _towards_neutral(self, base: Array, shares: Array) -> Iterator[Array]:
        """base + shares ∘ (neutral − base), with shares that grow until all have reached 1."""
        direction = self.formulation.neutral(base) - base
        while shares.min() < GROWTH:
            yield base + np.minimum(shares, 1.0) * direction
            shares = GROWTH * shares

    def _while_near(self, matrices: Iterator[Array], start: Array) -> Iterator[Array]:
        """Each one rounded, until an entry is too many of its own steps away from `start`."""
        steps = self._relative_steps()
        roots = np.sqrt(self.optimum.diagonal())
        shares = np.maximum(MOST_STEPS * np.maximum.outer(steps, steps), HARMLESS_MOVE)
        allowed = shares * np.outer(roots, roots)
        for matrix in matrices:
            if (np.abs(matrix - start) > allowed).any():
                return
            yield self._rounded(matrix)


def _condition_share(optimum: Array, formulation: Formulation, raised: Array) -> float:
    """By which a limit on the condition must fall for the least eigenvalue to gain as much.

    A higher floor alone would not do: the largest eigenvalue would rise with it. Only the part that
    all variables share counts for the least eigenvalue, since the model keeps the rest as a margin.
    """
    if (limit := formulation.max_condition or 1.0) == 1:
        return 0.0
    largest = dense.eigenvalues(optimum.copy().T)[-1]
    lowered = largest / ((largest + np.ptp(raised)) / limit + raised.min())
    return min((limit - lowered) / (limit - 1), 1.0)


def _lack(matrix: Array, wanted: Formulation, units: Array) -> float:
    """How many of these units the diagonal lacks for the floor."""
    floor = wanted.floor
    if wanted.max_condition:
        floor = np.maximum(floor, dense.eigenvalues(matrix.copy().T)[-1] / wanted.max_condition)
    roots = np.sqrt(units)
    slack = (matrix - np.diag(floor)) / np.outer(roots, roots)
    return max(-dense.eigenvalues(slack.T)[0], LEAST_LACK)


def _on_grid(formulation: Formulation, grid: Grid) -> Formulation:
    """Bounds move inwards. Where no number lies between them, the nearest one is fixed."""
    bounds = formulation.bounds()
    lower, upper = grid.inside(bounds.lower, 1.0), grid.inside(bounds.upper, -1.0)
    crossed = lower > upper
    lower[crossed] = upper[crossed] = grid.nearest(bounds.lower[crossed])
    rows, columns = formulation.packing.coordinates(bounds.index)
    sides = ("lower", lower), ("upper", upper)
    limits = [Restriction(kind, kind, EntryValues(rows, columns, values)) for kind, values in sides]
    return formulation._replace(restrictions=limits)


def _passes_cholesky(matrix: Array) -> bool:
    factorise = get_lapack_funcs("potrf", (matrix,))
    return not any(factorise(matrix, lower=lower)[1] for lower in (True, False))
