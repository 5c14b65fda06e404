"""Solve a stack of the simplest repairs: the method, polishing and the judge, on whole arrays."""

import numpy as np

from cvxnear.judge.stack_conditions import judge_stack
from cvxnear.linalg import Array, dense
from cvxnear.methods.newton import stacked
from cvxnear.model import Options
from cvxnear.model.stack import Repaired, Repairs
from cvxnear.solve.polish import POLISH_SHARE, polish_stack

# The share of eps that is the method's goal. Rescaling to the exact diagonal moves as much again.
GOAL_SHARE = 0.5


def solve_stack(repairs: Repairs, options: Options) -> Repaired:
    """The matrices with their verdicts. Those that are not optimal must be solved alone."""
    identity = np.eye(repairs.weights.size)
    steps = min(options.max_iters or stacked.MOST_STEPS, stacked.MOST_STEPS)
    matrices = np.where(identity, repairs.variances[:, None], repairs.targets)
    duals = np.zeros(matrices.shape)
    history = np.full((len(matrices), steps), np.nan)
    slacks = matrices - repairs.floor * identity
    with np.errstate(all="ignore"):
        is_invalid = ~_is_semidefinite(slacks, repairs.variances)
        if is_invalid.any():
            variances = repairs.variances[is_invalid]
            z, duals[is_invalid], history[is_invalid] = _repaired(
                slacks[is_invalid], variances, repairs, options.eps, steps
            )
            matrices[is_invalid] = np.where(identity, variances[:, None], z)
        is_optimal, residuals = judge_stack(repairs, matrices, duals, options.eps)
    return Repaired(is_optimal, matrices, duals, residuals, history)


def _repaired(
    slacks: Array, variances: Array, repairs: Repairs, eps: float, steps: int
) -> tuple[Array, Array, Array]:
    """The nearest Z ⪰ 0 to each X − floor·I, its multiplier S, and the history of the errors.

    Scaling entry (i, j) by √(wᵢwⱼ) removes the weights, and each matrix is brought to size 1.
    """
    weights = repairs.weights
    roots = np.sqrt(weights[:, None] * weights)
    diagonals = variances - repairs.floor
    sizes = (variances * weights).max(axis=1, keepdims=True)
    values, vectors, history = stacked.project(
        slacks * roots / sizes[:, None], diagonals * weights / sizes, GOAL_SHARE * eps, steps
    )
    both_signs = np.maximum(np.array([values, -values]) * sizes, 0.0)
    factors = vectors * np.sqrt(both_signs)[:, :, None]
    z, s = factors @ factors.swapaxes(2, 3)
    z = polish_stack(z / roots, diagonals, repairs.floor, POLISH_SHARE * eps)
    return z, (s + s.swapaxes(1, 2)) * (roots / 2), history


def _is_semidefinite(matrices: Array, variances: Array) -> Array:
    """Marks the matrices that are PSD to rounding, as `dense.is_semidefinite` finds it."""
    roots = np.sqrt(variances)[:, None]
    least = np.linalg.eigvalsh(matrices / (roots * roots.swapaxes(1, 2)))[:, 0]
    return least >= -roots.shape[2] * dense.CHOLESKY_ERROR / 2
