"""Solve a stack of repairs: the method, polishing and the judge, on whole arrays of any library."""

import math
from dataclasses import replace

import numpy as np

from cvxnear.judge.stack_conditions import judge_stack
from cvxnear.linalg import portable
from cvxnear.linalg.portable import Tensor, diagonals, outer
from cvxnear.methods.newton.stacked import StackNewton
from cvxnear.methods.stacked_admm import StackAdmm
from cvxnear.model import Options
from cvxnear.model.stack import Repaired, Repairs
from cvxnear.solve.polish import POLISH_SHARE, polish_stack
from cvxnear.solve.stack_policy import retries_by_admm

# A matrix is given up if, over this many steps, its error has not fallen
PATIENCE = 40
LEAST_PROGRESS = 0.5  # to this share. Its limits may conflict, which only a single solve can prove.
UNIT_PENALTY_ORDER = 15  # up to this order, ADMM's best penalty is that of the weights
PENALTY_GROWTH = 0.3  # beyond it the multipliers grow, and it rises with this power of the order
Candidates = tuple[Tensor, Tensor, Tensor]  # the matrices, their duals, and the errors at each step


def solve_stack(repairs: Repairs, options: Options, warm: Repaired | None = None) -> Repaired:
    """The matrices with their verdicts. Those that are not optimal must be solved alone.

    `warm` has the answers to nearly the same repairs.
    """
    with np.errstate(all="ignore"):
        repaired = _attempt(repairs, options, warm)
        if not (repairs.is_plain and retries_by_admm(repairs.targets, options)):
            return repaired
        return _with_rest_by_admm(repairs, repaired, options)


def _with_rest_by_admm(repairs: Repairs, first: Repaired, options: Options) -> Repaired:
    """Newton's answers, and in the place of those that are not optimal, ADMM's."""
    xp = portable.namespace(first.matrices)
    is_left = ~first.is_optimal
    steps = (options.max_iters or StackAdmm.most_steps) - first.history.shape[1]
    if steps < 1 or not xp.any(is_left):
        return first
    left = repairs.subset(is_left)
    lower, upper = left.bounds()
    second = _attempt(left._replace(lower=lower, upper=upper), replace(options, max_iters=steps))
    later = portable.full((is_left.shape[0], second.history.shape[1]), math.nan, first.history)
    for field, part in zip(first._replace(history=later), second, strict=True):
        field[is_left] = part
    return first._replace(history=xp.concat([first.history, later], axis=1))


def _attempt(repairs: Repairs, options: Options, warm: Repaired | None = None) -> Repaired:
    """Run a method on the targets that clipping does not make valid, and judge all."""
    xp = portable.namespace(repairs.targets)
    count = repairs.targets.shape[0]
    matrices = repairs.clip(repairs.targets)
    slacks = (matrices - repairs.floor_matrices()) / outer(xp.sqrt(repairs.variances))
    is_invalid = ~portable.are_semidefinite(slacks)
    del slacks
    invalid = int(xp.count_nonzero(is_invalid))
    solve = _by_newton if repairs.is_plain else _by_admm
    start = (warm.matrices, warm.duals) if warm else (matrices, xp.zeros_like(matrices))
    if invalid == count:
        matrices, duals, history = solve(repairs, *start, options)
    else:
        duals = xp.zeros_like(matrices)
        history = portable.full((count, 0), math.nan, matrices)
        if invalid:
            start = start[0][is_invalid], start[1][is_invalid]
            found = solve(repairs.subset(is_invalid), *start, options)
            history = portable.full((count, found[2].shape[1]), math.nan, matrices)
            matrices[is_invalid], duals[is_invalid], history[is_invalid] = found
    is_optimal, residuals = judge_stack(repairs, matrices, duals, options.eps)
    is_by_admm = is_invalid & (not repairs.is_plain)
    return Repaired(is_optimal, matrices, duals, residuals, history, is_by_admm)


def scales(repairs: Repairs) -> tuple[Tensor, Tensor]:
    """The factors on the entries of X and of S that remove the w, and bring each X to size 1."""
    xp = portable.namespace(repairs.targets)
    sizes = xp.max(repairs.variances * repairs.weights, axis=1, keepdims=True)
    roots = outer(xp.sqrt(repairs.weights / sizes))
    return roots, 1 / (roots * sizes[:, :, None] ** 2)


def _by_newton(repairs: Repairs, matrices: Tensor, duals: Tensor, options: Options) -> Candidates:
    """Solve plain repairs, from these matrices and duals."""
    xp = portable.namespace(matrices)
    roots, dual_roots = scales(repairs)
    wanted = repairs.variances - repairs.floor
    scaled = wanted * diagonals(roots)
    shifted = scaled - diagonals(duals) * diagonals(dual_roots)
    start = xp.where(portable.identity(roots) == 1, shifted[:, None, :], repairs.targets * roots)
    z, s, history = _iterate(StackNewton(start, scaled), options)
    least_floor = xp.min(repairs.floor) if getattr(repairs.floor, "ndim", 0) else repairs.floor
    z = polish_stack(z / roots, wanted, float(least_floor), POLISH_SHARE * options.eps)
    return repairs.clip(z), portable.symmetric(s) / dual_roots, history


def _by_admm(repairs: Repairs, matrices: Tensor, duals: Tensor, options: Options) -> Candidates:
    """Solve repairs with bounds, from these matrices and duals.

    The floor is raised by the error that the method may leave. So its last X, which meets the
    bounds exactly, meets the true floor too.
    """
    xp = portable.namespace(matrices)
    roots, dual_roots = scales(repairs)
    penalty = max(matrices.shape[1] / UNIT_PENALTY_ORDER, 1.0) ** PENALTY_GROWTH
    dual_roots /= penalty
    weights = (
        xp.ones_like(roots[:1, ...]) if repairs.entry_weights is None else repairs.entry_weights
    )
    margins = StackAdmm.goal_share * options.eps * repairs.variances
    floor = repairs._replace(floor=repairs.floor + margins).floor_matrices()
    lower, upper = ((bound - floor) * roots for bound in repairs.bounds())
    method = StackAdmm(
        (matrices - floor) * roots - duals * dual_roots,
        (repairs.targets - floor) * roots,
        weights / penalty,
        (lower, upper),
        outer(xp.sqrt(repairs.variances)) * roots,
    )
    x, s, history = _iterate(method, options)
    # An entry that lies on a bound gets that bound itself, without the rounding of the scales.
    matrices = repairs.clip(portable.symmetric(x) / roots + floor)
    for is_reached, bound in ((x <= lower, repairs.lower), (x >= upper, repairs.upper)):
        matrices = xp.where(is_reached | portable.transposed(is_reached), bound, matrices)
    return matrices, portable.symmetric(s) / dual_roots, history


def _iterate(method: StackNewton | StackAdmm, options: Options) -> Candidates:
    """Step until every matrix has met the goal or been given up. Each leaves as soon as it has."""
    xp = method.xp
    steps = min(options.max_iters or method.most_steps, method.most_steps)
    errors = earlier = method.evaluate()
    count = errors.shape[0]
    history = [errors]
    is_active = xp.ones_like(errors, dtype=xp.bool)
    points: list[Tensor] = []
    for step in range(1, steps + 1):
        goes_on = errors > method.goal_share * options.eps
        if step % PATIENCE == 0:
            goes_on &= errors < LEAST_PROGRESS * earlier
            earlier = errors
        remaining = int(xp.count_nonzero(goes_on)) if step < steps else 0
        if not (remaining or points):
            points = list(method.point(slice(None)))
        elif remaining < errors.shape[0]:
            goes_on &= remaining > 0
            is_leaving = xp.zeros_like(is_active)
            is_leaving[is_active] = ~goes_on
            is_active &= ~is_leaving
            parts = method.point(~goes_on)
            points = points or [portable.full((count, *a.shape[1:]), 0.0, a) for a in parts]
            for whole, part in zip(points, parts, strict=True):
                whole[is_leaving] = part
            if remaining:
                method.keep(goes_on)
                earlier = earlier[goes_on]
        if not remaining:
            break
        method.advance()
        errors = column = method.evaluate()
        if remaining < count:
            column = portable.full((count,), math.nan, errors)
            column[is_active] = errors
        history.append(column)
    return points[0], points[1], xp.concat([column[:, None] for column in history], axis=1)
