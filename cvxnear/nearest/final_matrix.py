"""From an optimum to the matrix that is handed over, and what its user must know about it."""

import time
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np

from cvxnear.linalg import Array
from cvxnear.model import Options
from cvxnear.model.result import LOCAL
from cvxnear.nearest.exactness import exact, further_options
from cvxnear.nearest.formulation import Formulation
from cvxnear.nearest.optimum import Answer, Warm, answer
from cvxnear.nearest.request import Request
from cvxnear.nearest.rounding import HARMLESS_MOVE, Grid, rounded

LOCAL_NOTE = "The answer is a local optimum: another matrix {} may be nearer."
INEXACT_NOTE = (
    "The limits leave so little room that they hold only to about eps={:g}, and not exactly."
)
FAR_NOTE = "To stay valid with {}, entries had to move by up to {:.2g}."
ROUNDED_LIMITS_NOTE = "Limits that cannot be met with {} were rounded too, at {}."
# A correlation that moves by this many steps of the last decimal, or by this much, is announced.
FAR_STEPS, FAR_SHARE = 10, 0.1


@dataclass
class Finishing:
    request: Request
    formulation: Formulation
    gaps: Array | None
    warnings: list[str]  # it adds to them
    started: float
    warm: Warm = ()

    def finished(self, found: Answer) -> Array | None:
        """None if it is to be rounded, and that cannot be done."""
        assert found.matrix is not None
        if self.gaps is not None:
            entries = self.request.entries(self.gaps)
            self.warnings.append(f"Missing entries were filled {found.filling} They are {entries}.")
        if found.report.status == LOCAL:
            shape = "of this rank" if self.formulation.rank else "with as many factors"
            self.warnings.append(LOCAL_NOTE.format(shape))
        self.warm = found.warm
        finish = self._rounded if self.request.settings.is_rounding else self._exact
        return finish(found.matrix, found.report.iterations)

    def _exact(self, optimum: Array, iterations: int) -> Array | None:
        formulation, options = self.formulation, self.request.settings.options
        if self.request.settings.keep_diagonal:
            formulation = _with_possible_variances(formulation)
        if formulation.rank or formulation.factors:  # their limits hold to rounding
            return formulation.snapped(optimum)
        matrix = exact(optimum, formulation, options, iterations, self._again)
        if matrix is None:
            self.warnings.append(INEXACT_NOTE.format(options.eps))
        return optimum if matrix is None else matrix

    def _rounded(self, optimum: Array, iterations: int) -> Array | None:
        settings, formulation = self.request.settings, self.formulation
        grid = Grid(settings.decimals, settings.dtype)
        again = partial(self._again, options=further_options(settings.options, iterations))
        matrix = rounded(optimum, formulation, grid, again)
        if matrix is None or not grid.step:
            return matrix
        moves = np.abs(matrix - optimum)
        if (moves > _quiet_moves(matrix, grid, settings.options.eps)).any():
            self.warnings.append(FAR_NOTE.format(grid, moves.max()))
        misses = np.abs(formulation.snapped(matrix.astype(float)) - matrix)
        np.fill_diagonal(misses, 0.0)  # nobody expects variances to escape the rounding
        if (missed := misses > 2 * grid.precision * np.abs(matrix)).any():
            self.warnings.append(ROUNDED_LIMITS_NOTE.format(grid, self.request.entries(missed)))
        return matrix

    def _again(self, formulation: Formulation, options: Options) -> Array | None:
        """The optimum of a further solve. AUTO takes over, quietly, from a solver that cannot."""
        try:
            spent = time.perf_counter() - self.started
            found = answer(formulation, self.gaps, options, spent, self.warm)
        except cp.SolverError:
            if options.solver == "AUTO":
                return None
            automatic = replace(options, solver="AUTO", r=None, s=None, accelerate=None)
            return self._again(formulation, automatic)
        return found.matrix if found.is_optimum else None


def _quiet_moves(matrix: Array, grid: Grid, eps: float) -> Array:
    """How far rounding may move each entry without a warning.

    For a correlation, one step is the grid's step over the smaller of its own two variances. The
    coarser steps of a third variable excuse only a harmless move.
    """
    variances = matrix.diagonal().astype(float)
    steps = np.maximum(grid.step / variances, max(len(matrix) * grid.precision, eps))
    excused = min(FAR_STEPS * steps.max(), HARMLESS_MOVE)
    shares = np.clip(FAR_STEPS * np.maximum.outer(steps, steps), excused, FAR_SHARE)
    roots = np.sqrt(variances)
    return np.maximum(shares * np.outer(roots, roots), grid.step)


def _with_possible_variances(formulation: Formulation) -> Formulation:
    """There is an optimum, so a kept variance is below the floor only by rounding, if at all."""
    kept, *others = formulation.restrictions
    limits = kept.limits._replace(values=np.maximum(kept.limits.values, formulation.floor))
    return formulation._replace(restrictions=[kept._replace(limits=limits), *others])
