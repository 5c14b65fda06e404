"""Round the optima of a stack as `rounding.py` rounds one, in any array library.

It raises the floor and solves again. A matrix that needs one of the last resorts is left out.
"""

from typing import NamedTuple

from cvxnear.linalg import portable
from cvxnear.linalg.portable import ENTRIES, Tensor, outer
from cvxnear.model import Options
from cvxnear.model.stack import Repaired, Repairs
from cvxnear.nearest.final_matrix import unremarkable_moves
from cvxnear.nearest.rounding import LEAST_SHORTFALL, MOST_RAISES, RAISE_FACTOR, RoundingGrid
from cvxnear.solve.driver import solve_stack


class RoundedStack(NamedTuple):
    """Matrices on the grid, in double precision. Only those that `is_valid` marks mean anything."""

    is_valid: Tensor  # it is definite, and near enough to its optimum to need no warning
    matrices: Tensor


def round_stack(
    repairs: Repairs, repaired: Repaired, grid: RoundingGrid, options: Options
) -> RoundedStack:
    """Round the answers, which must all be optimal."""
    optima = repaired.matrices
    xp = portable.namespace(optima)
    margins = grid.margins(optima)
    lower, upper = grid.inward_bounds(*repairs.bounds())
    required = repairs._replace(floor=repairs.floor + margins, lower=lower, upper=upper)
    steps = margins + grid.step
    is_valid, matrices = _search(repairs, repaired, required, steps, grid, options, MOST_RAISES)
    if grid.step:
        allowed = unremarkable_moves(matrices, grid, options.eps)
        is_valid &= xp.all(xp.abs(matrices - optima) <= allowed, axis=ENTRIES)
    return RoundedStack(is_valid, matrices)


def _search(
    repairs: Repairs,
    latest: Repaired,
    required: Repairs,
    steps: Tensor,
    grid: RoundingGrid,
    options: Options,
    raises: int,
) -> RoundedStack:
    """Round the latest optima. Solve those that then miss the required floor with a higher one.

    The floors of the variables rise in proportion to `steps`, at most `raises` times.
    """
    xp = portable.namespace(steps)
    matrices = required.clip(grid.round(latest.matrices))
    slacks = matrices - required.floor_matrices()
    variances = portable.diagonals(latest.matrices)
    is_valid = latest.is_optimal & portable.are_semidefinite(slacks / outer(xp.sqrt(variances)))
    goes_on = latest.is_optimal & ~is_valid
    if not (raises and xp.any(goes_on)):
        return RoundedStack(is_valid, matrices)
    shortfalls = -xp.linalg.eigvalsh(slacks / outer(xp.sqrt(steps)))[:, :1]
    floor = repairs.floor + RAISE_FACTOR * portable.at_least(shortfalls, LEAST_SHORTFALL) * steps
    goes_on &= xp.all(floor < repairs.variances, axis=1)
    if xp.any(goes_on):
        raised = repairs._replace(floor=floor).subset(goes_on)
        latest = solve_stack(raised, options, Repaired(*(field[goes_on] for field in latest)))
        is_valid[goes_on], matrices[goes_on] = _search(
            raised, latest, required.subset(goes_on), steps[goes_on], grid, options, raises - 1
        )
    return RoundedStack(is_valid, matrices)
