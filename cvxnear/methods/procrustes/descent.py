"""Move all the rows at once, by limited-memory BFGS on their spheres or in their balls.

Sweeps are block Gauss-Seidel on the same equations, one row at a time, and crawl when G or B₂₂ has
a small positive eigenvalue. A step here costs two products with the factor. Arrays are in C order.
"""

import time
from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from cvxnear.linalg import Array, dense
from cvxnear.linalg.cg import LinearFunction
from cvxnear.linalg.dense import row_products, times
from cvxnear.methods.procrustes.layout import Layout
from cvxnear.methods.procrustes.procrustes_settings import SETTINGS

# For each remembered step: the step s, the change y of the gradient, and the curvature sᵀy.
History = deque[tuple[Array, Array, float]]


class EvaluatedRows(NamedTuple):
    """Feasible free rows, with the objective and its gradient there."""

    rows: Array
    value: float  # a quarter of the squared distance, apart from a constant
    rounding: float  # the rounding error of that
    gradient: Array  # less each row's multiplier times that row
    theta: Array  # the multipliers of the spheres or balls


def evaluate(layout: Layout, rows: Array) -> EvaluatedRows:
    """The value of ¼ Σ H ∘ (AAᵀ − R)² at these free rows, and its gradient along their spheres.

    In a ball, only a row on the boundary that the objective pushes outward loses its radial part.
    """
    value, term_size, gradient = _free_block_objective(layout, rows)
    if layout.fixed_rank:
        residuals = times(rows[:, : layout.fixed_rank], layout.a11.T) - layout.r21
        weighted = layout.h21 * residuals
        gradient[:, : layout.fixed_rank] += times(weighted, layout.a11)
        value += _dot(weighted, residuals) / 2
    theta = row_products(gradient, rows) / layout.radii**2
    if layout.is_ball:
        theta = np.minimum(theta, 0.0) * layout.on_boundary(rows)
    gradient -= theta[:, None] * rows
    rounding = SETTINGS.value_rounding * (term_size + abs(value))
    return EvaluatedRows(rows, value, rounding, gradient, theta)


def _free_block_objective(layout: Layout, rows: Array) -> tuple[float, float, Array]:
    """¼ Σ H₂₂ ∘ (A₂A₂ᵀ − R₂₂)² up to a constant, the size of its terms, and its gradient in A₂."""
    if layout.h22 is None:  # ¼‖A₂ᵀA₂‖² − ½⟨R₂₂A₂, A₂⟩ needs no new matrix of order n
        gram = times(rows.T, rows)
        target_rows = _product(layout.r22, rows)
        quartic = _dot(gram, gram)
        value = quartic / 4 - _dot(target_rows, rows) / 2
        gradient = _product(rows, gram) - target_rows
        if layout.is_ball:  # the diagonal does not count
            diagonal = row_products(rows, rows)
            value -= _dot(diagonal, diagonal) / 4
            gradient = gradient - diagonal[:, None] * rows
        return value, quartic, gradient
    entries = layout.sparse_entries
    if entries is None:
        residuals = times(rows, rows.T).T - layout.r22
        weighted = layout.h22 * residuals
        gradient = _product(weighted, rows)
    else:
        pattern = entries.weights
        residuals = dense.gram(rows).ravel("F").take(entries.positions) - entries.targets
        weighted = pattern.data * residuals
        gradient = sp.csr_array((weighted, pattern.indices, pattern.indptr), pattern.shape) @ rows
    return _dot(weighted, residuals) / 4, layout.squared_target_norm, gradient


def descend(layout: Layout, rows: Array, tolerance: float, steps: int, deadline: float) -> Array:
    """The rows after L-BFGS steps, each projected back on the spheres or balls.

    It stops once no row would move by more than `tolerance` times its radius, after `steps` steps,
    or at the perf_counter `deadline`.
    """
    current = evaluate(layout, np.ascontiguousarray(rows))
    axes, inverse_curvatures = _preconditioner(layout, current)
    history: History = deque(maxlen=SETTINGS.memory)
    scale = 1.0

    def precondition(gradient: Array) -> Array:
        """The initial inverse Hessian of L-BFGS, times a gradient."""
        return scale * _product(_product(gradient, axes) * inverse_curvatures, axes.T)

    for _ in range(steps):
        ascent = _inverse_hessian_times(current.gradient, history, precondition)
        radial = row_products(ascent, current.rows) / layout.radii**2
        if layout.is_ball:
            # A row on the boundary with no multiplier must be able to leave it. If the step would
            # push it outward, it takes a gradient step instead.
            is_blocked = (current.theta == 0) & (radial < 0) & layout.on_boundary(current.rows)
            ascent[is_blocked] = current.gradient[is_blocked] * inverse_curvatures[is_blocked, -1:]
            radial[current.theta == 0] = 0.0
        ascent -= radial[:, None] * current.rows
        longest = float((row_products(ascent, ascent) / layout.radii**2).max()) ** 0.5
        if longest <= tolerance or time.perf_counter() > deadline:
            break
        trial = _line_search(layout, current, ascent, min(SETTINGS.max_step / longest, 1.0))
        if trial is None and not history:
            break
        if trial is None:
            history.clear()
            continue
        step = trial.rows - current.rows
        change = trial.gradient - current.gradient
        curvature = _dot(step, change)
        if curvature > 0:
            rotated = _product(change, axes)
            scale = curvature / _dot(rotated * inverse_curvatures, rotated)
            history.append((step, change, curvature))
        current = trial
    return current.rows


def truncate(rows: Array, count: int) -> Array:
    """The rows in the coordinates of their `count` longest principal axes."""
    return _product(rows, dense.eigh(times(rows.T, rows))[1][:, -count:])


def _preconditioner(layout: Layout, point: EvaluatedRows) -> tuple[Array, Array]:
    """The factor's principal axes, and 1 over an estimate of each row's curvature along each.

    The Hessian in row i is Σ Hᵢⱼ aⱼaⱼᵀ − θᵢI over the other rows aⱼ. Without weights that is about
    AᵀA. If few of them have a weight, its trace lies in few directions, which may be any.
    """
    values, axes = dense.eigh(layout.column_gram(point.rows))
    curvature = np.maximum(values, dense.ROUNDING * values[-1])
    if layout.h22 is not None:
        traces, counts = layout.row_coupling
        curvature = traces[:, None] * (curvature / curvature.sum() + 1 / counts[:, None])
    curvature = curvature + np.abs(point.theta)[:, None]
    return axes, np.divide(1.0, curvature, np.zeros(curvature.shape), where=curvature > 0)


def _inverse_hessian_times(gradient: Array, history: History, initial: LinearFunction) -> Array:
    """L-BFGS's inverse Hessian times the gradient, by the two-loop recursion (Nocedal, 1980)."""
    result = gradient.copy()
    alphas = []
    for step, change, curvature in reversed(history):
        alphas.append(_dot(step, result) / curvature)
        _add_multiple(-alphas[-1], change, result)
    result = initial(result)
    for step, change, curvature in history:
        _add_multiple(alphas.pop() - _dot(change, result) / curvature, step, result)
    return result


def _line_search(
    layout: Layout, current: EvaluatedRows, ascent: Array, length: float
) -> EvaluatedRows | None:
    """The projection of rows − length · ascent, with the length halved until Armijo's rule holds.

    None if that is no descent direction, or no length is accepted.
    """
    slope = _dot(current.gradient, ascent)
    if not slope > 0:
        return None
    for _ in range(SETTINGS.max_halvings):
        trial = evaluate(layout, layout.project(current.rows - length * ascent))
        decrease = current.value - trial.value
        if abs(decrease) < current.rounding:  # the trapezoid rule on the slopes is more accurate
            decrease = length * (slope + _dot(trial.gradient, ascent)) / 2
        if decrease >= SETTINGS.armijo * length * slope:
            return trial
        length /= 2
    return None


def _product(a: Array, b: Array) -> Array:
    """a @ b, in C order."""
    return times(b.T, a.T).T


def _dot(a: Array, b: Array) -> float:
    """The sum of the elementwise products of two arrays."""
    return dense.dot(a.ravel(), b.ravel())


def _add_multiple(factor: float, a: Array, total: Array) -> None:
    """total += factor · a, in place, for a `total` in C order."""
    blas.daxpy(a.ravel(), total.ravel(), a=factor)
