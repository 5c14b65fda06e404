"""From an optimum to the matrix that is returned, and what its user must know about it."""

import time
from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array, dense, portable
from cvxnear.linalg.portable import Tensor
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.model.gaps import Filling
from cvxnear.model.result import LOCAL
from cvxnear.nearest.answer import Answer
from cvxnear.nearest.exactness import exactly_feasible
from cvxnear.nearest.formulation import Formulation
from cvxnear.nearest.optimum import find_optimum
from cvxnear.nearest.request import Notes, Request
from cvxnear.nearest.rounding import HARMLESS_MOVE, RoundingGrid, round_optimum
from cvxnear.reporting.notices import warn_of_fallback

HOW_FILLED = {
    Filling.COMPLETED: "with the maximum determinant, which assumes least about them.",
    Filling.UNFINISHED: "with values that make the matrix valid.",
    None: "from the fit to the known entries.",
}
UNFINISHED_NOTE = (
    "The search for the maximum determinant did not finish. The matrix is a nearest one, but the "
    "missing entries may be far from the values that assume least."
)
LOCAL_NOTE = "The answer is a local optimum: another matrix {} may be nearer."
INEXACT_NOTE = (
    "The limits leave so little room that they hold only to about eps={:g}, and not exactly."
)
FAR_NOTE = "To stay valid with {}, entries had to move by up to {:.2g}."
ROUNDED_LIMITS_NOTE = "Limits that cannot be met with {} were rounded too, at {}."
MOVED_NOTE = (
    "After the solve, entries moved by up to {:.2g} {}. The distance is that of the returned "
    "matrix. The residuals, the gap, the duals and any verification are from before {}."
)
# Rounding draws a warning if it moves a correlation by this many steps of the last decimal,
FAR_STEPS = 10
FAR_CORRELATION = 0.1  # or by this much, however coarse the steps are.
# A further solve may come to nothing, so it gets only this many times the first one's iterations,
ITERATION_FACTOR = 3
EXTRA_ITERATIONS = 60  # and this many more, in case the first took hardly any.


class FinalMatrix:
    """Makes an optimum meet its limits exactly, or rounds it, and adds to `notes` as it goes.

    Either may need further solves, with a higher floor. They count from `started` against the time
    limit.
    """

    def __init__(
        self,
        request: Request,
        formulation: Formulation,
        gaps: Array | None,
        answer: Answer,
        notes: Notes,
        started: float,
    ) -> None:
        assert answer.matrix is not None
        self.request = request
        self.settings = request.settings
        self.formulation = formulation
        self.gaps = gaps
        self.answer = answer
        self.optimum = answer.matrix
        self.notes = notes
        self.started = started
        self.grid = RoundingGrid(self.settings.decimals, self.settings.dtype)
        self.is_rerouted = answer.is_rerouted  # AUTO has taken the place of a named solver
        self.filling = answer.filling  # UNFINISHED if it is so in any solve

    def build(self) -> Array | None:
        """The matrix to return. None if it is to be rounded, and no rounded one is valid."""
        matrix = self._rounded() if self.settings.is_rounding else self._exact()
        if self.gaps is not None:
            how = HOW_FILLED[self.filling]
            entries = self.request.entries(self.gaps)
            self.notes.warnings.append(f"Missing entries were filled {how} They are {entries}.")
        if self.filling is Filling.UNFINISHED:
            self.notes.warnings.append(UNFINISHED_NOTE)
        if self.answer.report.status == LOCAL:
            shape = "of this rank" if self.formulation.rank else "with as many factors"
            self.notes.warnings.append(LOCAL_NOTE.format(shape))
        return matrix

    def note_any_move(self, matrix: Array) -> None:
        """If `matrix` differs from the optimum, note which figures describe the optimum instead."""
        if matrix is self.optimum:
            return
        if self.settings.is_rounding:
            move = dense.largest(matrix - self.optimum)
            note = MOVED_NOTE.format(move, f"in rounding to {self.grid}", "rounding")
        else:
            move = dense.largest(dense.differences(self.optimum, matrix))
            note = MOVED_NOTE.format(move, "to meet the limits exactly", "that")
        if move:
            self.notes.remarks.append(note)

    def _exact(self) -> Array:
        """A nearby matrix that meets the limits exactly; or else the optimum, with a warning."""
        formulation = self.formulation
        eps = self.settings.options.eps
        if self.settings.keep_diagonal:
            formulation = _with_variances_above_floor(formulation)
        if formulation.rank or formulation.factors:  # their limits hold to rounding error
            return formulation.clip(self.optimum)
        matrix = exactly_feasible(self.optimum, formulation, eps, self._solve_again)
        if matrix is None:
            self.notes.warnings.append(INEXACT_NOTE.format(eps))
            return self.optimum
        return matrix

    def _rounded(self) -> Array | None:
        """The optimum rounded to the grid, with a warning if it moved far or missed a limit."""
        grid = self.grid
        eps = self.settings.options.eps
        matrix = round_optimum(
            self.optimum, self.formulation, grid, lambda raised: self._solve_again(raised, eps)
        )
        if matrix is None or not grid.step:
            return matrix
        moves = np.abs(matrix - self.optimum)
        if (moves > unremarkable_moves(matrix, grid, eps)).any():
            self.notes.warnings.append(FAR_NOTE.format(grid, moves.max()))
        is_violated = grid.missed_limits(matrix, self.formulation.clip(matrix.astype(float)))
        if is_violated.any():
            entries = self.request.entries(is_violated)
            self.notes.warnings.append(ROUNDED_LIMITS_NOTE.format(grid, entries))
        return matrix

    def _solve_again(self, formulation: Formulation, eps: float) -> Array | None:
        """The optimum of a tightened formulation, from a warm start. None if none is found.

        If a named solver cannot take it, AUTO does with one warning, unless `fallback=False`.
        """
        options = self._further_options(eps)
        spent = time.perf_counter() - self.started
        try:
            answer = find_optimum(formulation, self.gaps, options, spent, self.answer.warm)
        except (Declined, np.linalg.LinAlgError) as obstacle:
            if options.solver == "AUTO" or not self.settings.options.fallback:
                return None
            warn_of_fallback(
                options.solver, f"with the floor raised for a margin, {obstacle}", "AUTO"
            )
            self.is_rerouted = True
            return self._solve_again(formulation, eps)
        if not answer.is_optimum:
            return None
        if answer.filling is Filling.UNFINISHED:
            self.filling = answer.filling
        return answer.matrix

    def _further_options(self, eps: float) -> Options:
        """The options of a further solve: quiet, on a small budget, and by our methods alone."""
        options = self.settings.options
        if self.is_rerouted:
            options = options.automatic()
        budget = ITERATION_FACTOR * self.answer.report.iterations + EXTRA_ITERATIONS
        if self.filling:
            budget *= 2  # half of it may go to a completion that fails
        return replace(
            options, eps=eps, max_iters=budget, fallback=False, verbose=False, verify=False
        )


def unremarkable_moves(matrix: Tensor, grid: RoundingGrid, eps: float) -> Tensor:
    """How far rounding may move each entry of a matrix, or of a stack, without a warning.

    As a correlation, entry (i, j) moves in steps of grid.step / min(Xᵢᵢ, Xⱼⱼ), and may move by
    FAR_STEPS of them. The coarser steps of a third variable allow at most a HARMLESS_MOVE.
    """
    xp = portable.namespace(matrix)
    variances = xp.astype(portable.diagonals(matrix), xp.float64)
    finest_step = max(matrix.shape[-1] * grid.precision, eps)
    moves = FAR_STEPS * portable.at_least(grid.step / variances, finest_step)
    always_allowed = portable.at_most(xp.max(moves, axis=-1, keepdims=True), HARMLESS_MOVE)
    moves = portable.at_most(xp.maximum(moves, always_allowed), FAR_CORRELATION)
    allowed = xp.maximum(moves[..., :, None], moves[..., None, :])
    return portable.at_least(allowed * portable.outer(xp.sqrt(variances)), grid.step)


def _with_variances_above_floor(formulation: Formulation) -> Formulation:
    """A copy whose fixed variances, the first constraint, are raised to the floor if below it.

    An optimum exists, so they can be below it only by rounding error.
    """
    diagonal, *others = formulation.constraints
    variances = np.maximum(diagonal.entries.values, formulation.floor)
    diagonal = diagonal._replace(entries=diagonal.entries._replace(values=variances))
    return formulation._replace(constraints=[diagonal, *others])
