"""Tell coefficients that cancel, but for rounding, from those that constrain the unknowns."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.linalg.dense import NEAR_ZERO, Array, largest
from cvxnear.linalg.entries import Flat
from cvxnear.linalg.maps import Operator
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.parts import Part, Sandwich, apply_parts

MOST_PASSED = 1e3  # times its value: the size that an entry brings into a product
FEW_ENTRIES = 100  # on no more than these, one sort is cheaper than a pass over each part


@lru_cache(maxsize=1)  # each of many small pieces asks for the points of the whole model
def _points(width: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, (2, width))


_SOME_POINTS = _points(4096)  # for small models, which would take longer to seed a generator


def generic_points(width: int) -> Array:
    """Two, since among millions of entries one may vanish at a single point by chance."""
    return _SOME_POINTS[:, :width] if width <= _SOME_POINTS.shape[1] else _points(width)


def forget_points() -> None:
    """Free the points of the last model, once it has been read."""
    _points.cache_clear()


def cancelled(argument: Affine, points: Array) -> Array:
    """Which entries read nothing: one row for their real parts, one for the imaginary ones."""
    values = np.array([apply_parts(argument.parts, point, argument.size) for point in points])
    return np.abs([values.real, values.imag]).max(axis=1) < roundings(argument, points[0])


def roundings(argument: Affine, point: Array) -> Array:
    """For each entry, the most that is left at that point if its terms cancel."""
    return CANCELLED * _with_sizes(argument.parts, point, argument.size, False)[1] + NEAR_ZERO


def _with_sizes(
    parts: tuple[Part, ...], point: Array, size: int, needs_values: bool = True
) -> tuple[Array, Array]:
    """The entries, and the sum of the sizes of the terms in each.

    Under nested products, as in P ← A P Aᵀ + Q, the sum of all terms grows exponentially while the
    errors do not. So an inner entry passes on much more than its own size only if it cancels.
    """
    values, sizes = np.zeros(size), np.zeros(size)
    for source, own in parts:
        read = bound = point
        if isinstance(source, Sandwich):
            inner, terms = _with_sizes(source.parts, point, math.prod(source.shape))
            capped = np.minimum(terms, MOST_PASSED * np.abs(inner))
            passed = np.where(np.abs(inner) < CANCELLED * terms, terms, capped)
            read, bound = source.around(inner), source.bound(passed)
        values = values + own.apply(read, size) if needs_values else values
        sizes += own._replace(values=np.abs(own.values)).apply(bound, size)
    return values, sizes


def without_cancelled(rows: Matrix | Operator, argument: Affine) -> Matrix | Operator:
    """The argument's map, with the rows cleared that cancel, as Σ W ∘ (X − Xᵀ) does."""
    points = generic_points(rows.width)
    values = np.abs(rows.apply(points[0])) / 2  # as if no unknown were above 1
    if not ((values > 0) & (values < CANCELLED * _most(argument.parts))).any():
        return rows
    values = np.abs([rows.apply(point) for point in points]).max(axis=0)
    is_kept = ~(values < roundings(argument, points[0]))
    if is_kept.all():
        return rows
    if isinstance(rows, Operator) and is_kept.any():
        return Operator(argument.scale(1.0 * is_kept).parts, rows.size, rows.width)
    if is_kept.any() and rows.is_dense:
        return rows.written.scaled(1.0 * is_kept)
    kept = [rows.written.entries().scale(1.0 * is_kept)] if is_kept.any() else []
    return Matrix.of(kept, rows.size, rows.width)


def _most(parts: tuple[Part, ...]) -> float:
    """A quick and generous bound on the sum of the sizes of the terms in one entry."""
    total = 0.0
    for source, (rows, columns, values) in parts:
        own = largest(np.asarray(values)) * (1 if rows is None else columns.size)
        if isinstance(source, Sandwich):
            sides = (np.abs(side).sum() for side in (source.left, source.right) if side is not None)
            own *= math.prod(sides) * _most(source.parts)
        total += own
    return total


def real_equations(
    argument: Affine, is_complex: bool, points: Array, sizes: Callable[[], Flat]
) -> Affine:
    """The real equations in argument = 0, where `sizes` gives those of its data.

    Those that cancel, as in A X Aᵀ − (A X Aᵀ)ᵀ, are cleared: rounding would constrain X.
    """
    argument = argument.merged() if argument.size <= FEW_ENTRIES else argument
    void = cancelled(argument, points)[: 1 + is_complex].ravel()
    argument = argument.realified() if is_complex else argument.real()
    if not void.any():
        return argument
    parts = () if void.all() else argument.scale(1.0 * ~void).parts
    negligible = void & (np.abs(argument.constant) < CANCELLED * np.resize(sizes(), void.size))
    return Affine(argument.shape, parts, np.where(negligible, 0.0, argument.constant))
