"""Tell coefficients that cancel, up to rounding error, from those that constrain the unknowns.

A row of a linear map cancels if its value at random points is tiny beside the sum of the
magnitudes of its terms.
"""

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

# Inside a product, an entry's terms count as at most this many times its value, unless they cancel.
MOST_PASSED = 1e3
# Up to this many entries, one sort that merges the parts is cheaper than a pass over each part.
FEW_ENTRIES = 100


@lru_cache(maxsize=1)  # each of a model's many small expressions asks for the same points
def _random_points(width: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, (2, width))


# Small models share these, because to seed a generator would be a large part of their time.
_SHARED_POINTS = _random_points(4096)


def generic_points(width: int) -> Array:
    """Two fixed random vectors of `width` unknowns between 1 and 2, as the rows of an array.

    One would not do: among millions of entries, some may vanish at a single point by chance.
    """
    if width <= _SHARED_POINTS.shape[1]:
        return _SHARED_POINTS[:, :width]
    return _random_points(width)


def forget_points() -> None:
    """Free the cached random points of the last model, once it has been read."""
    _random_points.cache_clear()


def cancelled(argument: Affine, points: Array) -> Array:
    """A mask of the entries whose linear part is only rounding error at all the random `points`.

    Row 0 of the mask is for their real parts, and row 1 for their imaginary parts.
    """
    values = np.array([apply_parts(argument.parts, point, argument.size) for point in points])
    return np.abs([values.real, values.imag]).max(axis=1) < roundings(argument, points[0])


def roundings(argument: Affine, point: Array) -> Array:
    """For each entry, a bound on the rounding error of its linear part at a positive `point`."""
    _, magnitudes = _values_and_magnitudes(argument.parts, point, argument.size, needs_values=False)
    return CANCELLED * magnitudes + NEAR_ZERO


def _values_and_magnitudes(
    parts: tuple[Part, ...], point: Array, size: int, needs_values: bool = True
) -> tuple[Array, Array]:
    """A x and |A| x, for the map A that is the sum of `parts` and a positive `point` x.

    Under nested products, as in P ← F P Fᵀ + Q, |A| x grows exponentially while the rounding
    errors do not. So the magnitude of an entry inside a product is capped at a multiple of its
    value, unless that entry cancels. Without `needs_values`, zeros stand for A x.
    """
    values = np.zeros(size)
    magnitudes = np.zeros(size)
    for source, entries in parts:
        inputs = input_magnitudes = point
        if isinstance(source, Sandwich):
            inner_size = math.prod(source.shape)
            inner, inner_magnitudes = _values_and_magnitudes(source.parts, point, inner_size)
            capped = np.minimum(inner_magnitudes, MOST_PASSED * np.abs(inner))
            has_cancelled = np.abs(inner) < CANCELLED * inner_magnitudes
            inputs = source.around(inner)
            input_magnitudes = source.bound(np.where(has_cancelled, inner_magnitudes, capped))
        if needs_values:
            values = values + entries.apply(inputs, size)
        absolute = entries._replace(values=np.abs(entries.values))
        magnitudes += absolute.apply(input_magnitudes, size)
    return values, magnitudes


def with_rounding_rows_zeroed(rows: Matrix | Operator, argument: Affine) -> Matrix | Operator:
    """`rows`, the linear map of `argument`, with zeros in the rows that are only rounding error.

    Σ W ∘ (X − Xᵀ), for a symmetric X, is such a row.
    """
    points = generic_points(rows.width)
    # A cheap test clears most maps. Its bound is for unknowns up to 1, and the points reach 2.
    values = np.abs(rows.apply(points[0])) / 2
    may_cancel = (values > 0) & (values < CANCELLED * _row_sum_bound(argument.parts))
    if not may_cancel.any():
        return rows
    values = np.abs([rows.apply(point) for point in points]).max(axis=0)
    is_kept = ~(values < roundings(argument, points[0]))  # a NaN is kept, to be reported later
    if is_kept.all():
        return rows
    if not is_kept.any():
        return Matrix.of([], rows.size, rows.width)
    factors = is_kept.astype(float)
    if isinstance(rows, Operator):
        return Operator(argument.scale(factors).parts, rows.size, rows.width)
    if rows.is_dense:
        return rows.scaled(factors)
    return Matrix.of([rows.entries().scale(factors)], rows.size, rows.width)


def _row_sum_bound(parts: tuple[Part, ...]) -> float:
    """A cheap, loose bound on Σⱼ |Aᵢⱼ| for any row i of the map A that the parts add up to."""
    total = 0.0
    for source, (rows, columns, values) in parts:
        longest_row = 1 if rows is None else columns.size
        bound = largest(np.asarray(values)) * longest_row
        if isinstance(source, Sandwich):
            sums = (np.abs(side).sum() for side in (source.left, source.right) if side is not None)
            bound *= math.prod(sums) * _row_sum_bound(source.parts)
        total += bound
    return total


def real_equations(
    argument: Affine, is_complex: bool, points: Array, sizes: Callable[[], Flat]
) -> Affine:
    """The real expression whose entries must vanish for `argument` = 0 to hold.

    If `is_complex`, it has the real parts and then the imaginary parts. Equations that cancel at
    the random `points`, as in A X Aᵀ − (A X Aᵀ)ᵀ, lose their coefficients, since the rounding
    errors would constrain X. They lose their constants too if those are rounding error beside
    `sizes()`, the magnitudes of the equations' data.
    """
    if argument.size <= FEW_ENTRIES:
        argument = argument.merged()
    is_cancelled = cancelled(argument, points)
    if is_complex:
        is_cancelled = is_cancelled.ravel()
        equations = argument.realified()
    else:
        is_cancelled = is_cancelled[0]
        equations = argument.real()
    if not is_cancelled.any():
        return equations
    parts = () if is_cancelled.all() else equations.scale(np.where(is_cancelled, 0.0, 1.0)).parts
    is_tiny = np.abs(equations.constant) < CANCELLED * np.resize(sizes(), is_cancelled.size)
    constant = np.where(is_cancelled & is_tiny, 0.0, equations.constant)
    return Affine(equations.shape, parts, constant)
