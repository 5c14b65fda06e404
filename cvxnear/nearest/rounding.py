"""Round an optimum to decimals or to single precision, so that it stays definite and near.

Rounding moves the eigenvalues by about √n steps. So the floor is raised by what the rounded matrix
lacks, a limit on the condition is lowered to match, and the request is solved again. Where the
limits forbid that, the matrix is moved towards the neutral one instead.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

from cvxnear.kernels import Array, dense
from cvxnear.nearest.formulation import Formulation, Restriction
from cvxnear.nearest.terms import Limits

# The floor is raised at most this often, each time by this many times what is lacking.
RAISES, OVERSHOOT = 6, 1.1
LEAST_LACK = 0.25  # of a step: a smaller raise would change too few of the rounded entries
GROWTH = 1.5  # of the move towards the neutral matrix, from one try to the next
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
        values = values if self.decimals is None else values.round(self.decimals)
        with np.errstate(over="ignore"):
            return values.astype(self.dtype or float).astype(float) + 0.0

    def inside(self, limits: Array, sign: float) -> Array:
        """The nearest numbers on one side of these limits: above them if `sign` is 1."""
        near = self.nearest(limits)
        with np.errstate(invalid="ignore"):
            steps = np.maximum(self.step, self.precision * np.abs(near))
            return np.where(sign * (near - limits) < 0, self.nearest(near + sign * steps), near)


def rounded(optimum: Array, formulation: Formulation, grid: Grid, solver: Solver) -> Array | None:
    """In the grid's type. None if no rounded matrix is found that passes Cholesky."""
    # A Cholesky factorisation errs by less than n roundings of each variance, on any machine.
    margins = len(optimum) * grid.precision * optimum.diagonal()
    wanted = _on_grid(formulation, grid).tightened(margins)
    for candidate in _candidates(optimum, formulation, wanted, grid, solver):
        matrix = candidate.astype(grid.dtype or float)
        if np.isfinite(matrix).all() and wanted.has_room(candidate) and _passes_cholesky(matrix):
            return matrix
    return None


def _candidates(
    optimum: Array, formulation: Formulation, wanted: Formulation, grid: Grid, solver: Solver
) -> Iterator[Array]:
    yield (candidate := wanted.snapped(grid.nearest(optimum)))
    units = grid.step + len(optimum) * grid.precision * optimum.diagonal()
    if not (np.isfinite(candidate).all() and (units > 0).all()):
        return
    raised, base = np.zeros(len(optimum)), optimum
    for _ in range(RAISES):
        raised += OVERSHOOT * _lack(candidate, wanted, units) * units
        tighter = formulation.tightened(raised, _condition_share(optimum, formulation, raised))
        if (found := solver(tighter)) is None:
            break
        yield (candidate := wanted.snapped(grid.nearest(base := found)))
    neutral = formulation.neutral(base)
    share = max(float((units / np.maximum(base.diagonal(), units)).min()) / GROWTH, grid.precision)
    while share < 1:
        share = min(share * GROWTH, 1.0)
        yield wanted.snapped(grid.nearest(base + share * (neutral - base)))


def _condition_share(optimum: Array, formulation: Formulation, raised: Array) -> float:
    """By which a limit on the condition must fall for the least eigenvalue to gain as much.

    A higher floor alone would not do: the largest eigenvalue would rise with it.
    """
    if (limit := formulation.max_condition or 1.0) == 1:
        return 0.0
    largest = dense.eigenvalues(optimum.copy().T)[-1]
    lowered = largest / (largest / limit + raised.max())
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
    limits = [Restriction(kind, kind, Limits(rows, columns, values)) for kind, values in sides]
    return formulation._replace(restrictions=limits)


def _passes_cholesky(matrix: Array) -> bool:
    factorise = get_lapack_funcs("potrf", (matrix,))
    return not any(factorise(matrix, lower=lower)[1] for lower in (True, False))
