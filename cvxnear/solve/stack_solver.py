"""The core for a stack of the simplest repairs: method, polish and judge, each on whole arrays."""

import numpy as np

from cvxnear.judge.stack_conditions import judge_stack
from cvxnear.linalg import Array, dense
from cvxnear.methods.newton.stacked import MOST_STEPS, project
from cvxnear.model import Options
from cvxnear.model.stack import Repaired, Repairs
from cvxnear.solve.polish import POLISH_SHARE, polish_stack

# Rescaling to the exact diagonal moves the other entries by the method's error, or less.
GOAL_SHARE = 0.5


def solve_stack(repairs: Repairs, options: Options) -> Repaired:
    """Those that it leaves without a verdict are for `solve`."""
    targets, variances, w, floor = repairs
    identity, steps = np.eye(w.size), min(options.max_iters or MOST_STEPS, MOST_STEPS)
    matrices = np.where(identity, variances[:, None], targets)
    duals, history = np.zeros(targets.shape), np.full((len(targets), steps), np.nan)
    slack, wanted, outer = matrices - floor * identity, variances - floor, np.sqrt(w[:, None] * w)
    with np.errstate(all="ignore"):
        invalid = ~_is_semidefinite(slack, variances)
        if invalid.any():
            wanted, energy = wanted[invalid], (variances[invalid] * w).max(axis=1, keepdims=True)
            plain = slack[invalid] * outer / energy[:, None]
            goal = GOAL_SHARE * options.eps
            values, vectors, history[invalid] = project(plain, wanted * w / energy, goal, steps)
            sides = np.maximum(np.array([values, -values]) * energy, 0.0)
            factors = vectors * np.sqrt(sides)[:, :, None]
            z, s = factors @ factors.swapaxes(2, 3)
            z = polish_stack(z / outer, wanted, floor, POLISH_SHARE * options.eps)
            matrices[invalid] = np.where(identity, variances[invalid, None], z)
            duals[invalid] = (s + s.swapaxes(1, 2)) * (outer / 2)
        is_optimal, residuals = judge_stack(repairs, matrices, duals, options.eps)
    return Repaired(is_optimal, matrices, duals, residuals, history)


def _is_semidefinite(matrices: Array, variances: Array) -> Array:
    """To rounding, as `dense.is_semidefinite` finds it."""
    roots = np.sqrt(variances)[:, None]
    least = np.linalg.eigvalsh(matrices / (roots * roots.swapaxes(1, 2)))[:, 0]
    return least >= -roots.shape[2] * dense.CHOLESKY_ERROR / 2
