"""Move all the rows at once, by limited-memory BFGS on their spheres.

Sweeps are block Gauss-Seidel on the same equations, one row at a time, and crawl when G or B₂₂ has
a small positive eigenvalue. A step here costs two products with the factor.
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

MEMORY = 8  # pairs of moves and changes of the gradient
ARMIJO, MOST_HALVINGS = 1e-4, 20
# A value may be wrong by this share of its terms. A smaller change is judged by the slopes.
VALUE_NOISE = 1e-13
LONGEST_MOVE = 1.0  # of a row, in radii


class Trial(NamedTuple):
    rows: Array
    value: float  # a quarter of the squared distance, apart from a constant
    noise: float
    gradient: Array  # along the spheres
    theta: Array


def evaluate(layout: Layout, rows: Array) -> Trial:
    value, size, gradient = _within(layout, rows)
    if layout.head:
        misses = times(rows[:, : layout.head], layout.root.T) - layout.cross
        forces = layout.cross_weights * misses
        gradient[:, : layout.head] += times(forces, layout.root)
        value += _dot(forces, misses) / 2
    theta = row_products(gradient, rows) / layout.radii**2
    if layout.is_ball:
        theta = np.minimum(theta, 0.0) * layout.at_edge(rows)
    gradient -= theta[:, None] * rows
    return Trial(rows, value, VALUE_NOISE * (size + abs(value)), gradient, theta)


def _within(layout: Layout, rows: Array) -> tuple[float, float, Array]:
    """Among the free rows: the value, the size of its terms, and the gradient."""
    if (weights := layout.weights) is None:  # no matrix of order n is formed
        moments, pulled = times(rows.T, rows), _product(layout.target, rows)
        square = _dot(moments, moments)
        value, gradient = square / 4 - _dot(pulled, rows) / 2, _product(rows, moments) - pulled
        if layout.is_ball:
            lengths = row_products(rows, rows)
            value, gradient = value - _dot(lengths, lengths) / 4, gradient - lengths[:, None] * rows
        return value, square, gradient
    if (seen := layout.seen) is None:
        misses = times(rows, rows.T).T - layout.target
        forces = weights * misses
        return _dot(forces, misses) / 4, layout.size, _product(forces, rows)
    misses = dense.gram(rows).ravel("F").take(seen.places) - seen.targets
    pattern, forces = seen.weights, seen.weights.data * misses
    gradient = sp.csr_array((forces, pattern.indices, pattern.indptr), shape=pattern.shape) @ rows
    return _dot(forces, misses) / 4, layout.size, gradient


def descend(layout: Layout, rows: Array, tolerance: float, steps: int, deadline: float) -> Array:
    """Until no row would move by more than `tolerance` of its radius, or the budget ends."""
    now = evaluate(layout, np.ascontiguousarray(rows))
    axes, inverse = _metric(layout, now)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=MEMORY)
    factor = 1.0

    def scaled(a: Array) -> Array:
        return factor * _product(_product(a, axes) * inverse, axes.T)

    for _ in range(steps):
        direction = _two_loops(now.gradient, pairs, scaled)
        inward = row_products(direction, now.rows) / layout.radii**2
        if layout.is_ball:  # a row that its edge does not hold must not be stopped by it
            stopped = (now.theta == 0) & (inward < 0) & layout.at_edge(now.rows)
            direction[stopped] = now.gradient[stopped] * inverse[stopped, -1:]
            inward *= now.theta != 0
        direction -= inward[:, None] * now.rows
        reach = float((row_products(direction, direction) / layout.radii**2).max()) ** 0.5
        if reach <= tolerance or time.perf_counter() > deadline:
            break
        trial = _search(layout, now, direction, min(LONGEST_MOVE / reach, 1.0))
        if trial is None and not pairs:
            break
        if trial is None:
            pairs.clear()
            continue
        move, change = trial.rows - now.rows, trial.gradient - now.gradient
        if (curvature := _dot(move, change)) > 0:
            turned = _product(change, axes)
            factor = curvature / _dot(turned * inverse, turned)
            pairs.append((move, change, curvature))
        now = trial
    return now.rows


def narrowed(rows: Array, count: int) -> Array:
    """On their `count` longest principal axes."""
    return _product(rows, dense.eigh(times(rows.T, rows))[1][:, -count:])


def _metric(layout: Layout, now: Trial) -> tuple[Array, Array]:
    """The factor's principal axes, and 1 over each row's curvature along each.

    A row's own Hessian is Σ weight · aaᵀ − θI over the other rows a. With few of them it has few
    directions, which share all that weight.
    """
    values, axes = dense.eigh(layout.moments(now.rows))
    curvature = np.maximum(values, dense.ROUNDING * values[-1])
    if layout.weights is not None:
        totals, counts = layout.neighbours
        curvature = totals[:, None] * (curvature / curvature.sum() + 1 / counts[:, None])
    curvature = curvature + np.abs(now.theta)[:, None]
    return axes, np.divide(1.0, curvature, np.zeros(curvature.shape), where=curvature > 0)


def _two_loops(
    gradient: Array, pairs: deque[tuple[Array, Array, float]], first: LinearFunction
) -> Array:
    """The inverse Hessian that the pairs build on `first`, times the gradient (Nocedal, 1980)."""
    result, shares = gradient.copy(), []
    for move, change, curvature in reversed(pairs):
        shares.append(_dot(move, result) / curvature)
        _add(-shares[-1], change, result)
    result = first(result)
    for move, change, curvature in pairs:
        _add(shares.pop() - _dot(change, result) / curvature, move, result)
    return result


def _search(layout: Layout, now: Trial, direction: Array, length: float) -> Trial | None:
    slope = _dot(now.gradient, direction)
    for _ in range(MOST_HALVINGS if slope > 0 else 0):
        trial = evaluate(layout, layout.on_spheres(now.rows - length * direction))
        fall = now.value - trial.value
        if abs(fall) < now.noise:
            fall = length * (slope + _dot(trial.gradient, direction)) / 2
        if fall >= ARMIJO * length * slope:
            return trial
        length /= 2
    return None


def _product(a: Array, b: Array) -> Array:
    """a @ b, stored by rows like everything here."""
    return times(b.T, a.T).T


def _dot(a: Array, b: Array) -> float:
    return dense.dot(a.ravel(), b.ravel())


def _add(factor: float, a: Array, total: Array) -> None:
    blas.daxpy(a.ravel(), total.ravel(), a=factor)
