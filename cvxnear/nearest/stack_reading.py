"""Read a stack and its arguments as `Repairs`, in any array library.

The arguments have three axes, the first of length 1 if all matrices share them: (count, 1, n) for
vectors of weights, and otherwise (count, n, n). They mean what `arguments.py` makes of them.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import portable
from cvxnear.linalg.portable import ENTRIES, Tensor, diagonals, transposed
from cvxnear.model.stack import Repairs
from cvxnear.nearest.arguments import NO_BOUND, asymmetric_entries
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.input_matrix import LARGEST_CORRELATION, are_unremarkable, symmetric_part
from cvxnear.nearest.magnitudes import are_ordinary
from cvxnear.nearest.request import EntryArguments

BALANCING_ROUNDS = 3  # of the fit of wᵢwⱼ to a matrix of weights; each gains a factor of about n


class StackReading(NamedTuple):
    """The repairs that a call asks for, and what the user gave, before any change of `kind`.

    The last four fields are None for plain repairs.
    """

    repairs: Repairs
    given: Tensor  # the symmetric matrices
    squared_weights: Tensor = None  # of a matrix H; the repairs' differ where X is fixed
    is_fixed: Tensor = None  # with a kept diagonal
    lower: Tensor = None  # the tighter triangle, or ∓∞ for no bound
    upper: Tensor = None


def bound_matrices(numbers: Tensor, n: int) -> Tensor:
    """Each number of an array of shape (..., 1, 1) as a bound on the entries off the diagonal."""
    xp = portable.namespace(numbers)
    blanks = portable.full((n, n), math.nan, numbers)
    return xp.where(portable.identity(blanks) == 1, blanks, numbers)


def has_entry_weights(arguments: EntryArguments) -> bool:
    return arguments.weights is not None and arguments.weights.shape[1] > 1


def is_plain(arguments: EntryArguments, settings: CallSettings) -> bool:
    """Whether the diagonal is kept, nothing else is limited, and any weights are vectors."""
    has_limits = any(limit is not None for limit in arguments[1:])
    return settings.keep_diagonal and not (has_limits or has_entry_weights(arguments))


def read_stack(values: Tensor, arguments: EntryArguments, settings: CallSettings) -> StackReading:
    """The repairs of matrices in double precision. Nothing is checked: see `need_no_message`."""
    xp = portable.namespace(values)
    given = symmetric_part(values)
    scale = settings.rank_scale
    targets = scale.to_pearson(given) if scale else given
    if settings.is_correlation:
        variances = portable.full(values.shape[:2], 1.0, xp.real(values))
    else:
        variances = xp.real(diagonals(values))
    weights = arguments.weights
    vectors = (
        portable.full((1, values.shape[1]), 1.0, variances) if weights is None else weights[:, 0, :]
    )
    repairs = Repairs(targets, variances, vectors, settings.min_eig)
    if is_plain(arguments, settings):
        return StackReading(repairs, given)

    is_diagonal = portable.identity(values)[None, ...] == 1
    is_fixed = is_diagonal & bool(settings.keep_diagonal)
    if arguments.fixed is not None:
        is_fixed = is_fixed | (arguments.fixed == 1) | transposed(arguments.fixed == 1)
    stated = [
        _tighter_triangle(bound, unbounded, is_diagonal & settings.is_correlation, values)
        for bound, unbounded in ((arguments.lower, -math.inf), (arguments.upper, math.inf))
    ]
    kept = repairs.clip(targets)
    lower, upper = (xp.where(is_fixed, kept, scale.to_pearson(b) if scale else b) for b in stated)
    repairs = repairs._replace(lower=lower, upper=upper)
    squares = None
    if has_entry_weights(arguments):
        squares = portable.symmetric(xp.where(xp.isnan(weights), transposed(weights), weights) ** 2)
        squares = xp.where(is_fixed & ~xp.isfinite(squares), xp.zeros_like(squares), squares)
        vectors, entry_weights = _balanced(squares, ~is_fixed)
        repairs = repairs._replace(weights=vectors, entry_weights=entry_weights)
    return StackReading(repairs, given, squares, is_fixed, *stated)


def _tighter_triangle(
    bound: Tensor | None, unbounded: float, is_ignored: Tensor, like: Tensor
) -> Tensor:
    """A symmetric bound, with `unbounded` where it is NaN or ignored."""
    xp = portable.namespace(like)
    no_bound = portable.full(is_ignored.shape, unbounded, like)
    if bound is None:
        return no_bound
    bound = xp.where(xp.isnan(bound) | is_ignored, no_bound, bound)
    return (xp.maximum if unbounded < 0 else xp.minimum)(bound, transposed(bound))


def _balanced(squares: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
    """Split weights as wᵢwⱼEᵢⱼ, with log E small in least squares. E is 1 where X is not free.

    The w then set the scale of each variable, so a method sees only the spread of E.
    """
    xp = portable.namespace(squares)
    logs = xp.log(xp.where(is_free, squares, xp.ones_like(squares)))
    mask = xp.astype(is_free, squares.dtype)
    counts = xp.sum(mask, axis=2)
    total = portable.at_least(xp.sum(counts, axis=1, keepdims=True), 1.0)
    log_weights = xp.zeros_like(logs[:, 0, :])
    for _ in range(BALANCING_ROUNDS):
        sums = xp.sum(logs, axis=2)
        mean = xp.sum(sums, axis=1, keepdims=True) / total
        moves = mean / 2 + (sums - counts * mean) / portable.at_least(counts, 1.0)
        log_weights += moves
        logs -= mask * (moves[:, :, None] + moves[:, None, :])
    return xp.exp(log_weights), xp.exp(logs)


def need_no_message(
    values: Tensor, arguments: EntryArguments, reading: StackReading, settings: CallSettings
) -> Tensor:
    """Marks the matrices whose request draws no error, warning or note, and needs no rescaling."""
    xp = portable.namespace(values)
    repairs = reading.repairs
    is_usual = (repairs.variances > settings.min_eig) & are_ordinary(repairs.variances)
    if arguments.weights is not None:
        is_usual &= (repairs.weights > 0) & are_ordinary(repairs.weights)
    is_taken = are_unremarkable(values, settings) & xp.all(is_usual, axis=1)
    if repairs.is_plain:
        return is_taken
    scale = settings.rank_scale
    for stated, side in ((reading.lower, 1.0), (reading.upper, -1.0)):
        bound = scale.to_pearson(stated) if scale else stated
        is_consistent = side * bound <= side * (repairs.upper if side > 0 else repairs.lower)
        is_absent = side * bound == -math.inf
        is_taken &= xp.all(is_consistent & (is_absent | are_ordinary(bound)), axis=ENTRIES)
    for bound, sign in ((arguments.lower, -1.0), (arguments.upper, 1.0)):
        if bound is not None:
            is_taken &= _are_usual_bounds(sign * bound, settings)
    if arguments.fixed is not None:
        is_taken &= _are_masks(arguments.fixed)
    if has_entry_weights(arguments):
        is_taken &= _are_usual_weights(arguments.weights, repairs.entry_weights)
    return is_taken


def _are_usual_bounds(upper: Tensor, settings: CallSettings) -> Tensor:
    """Marks the upper bounds that are not in percent, and whose triangles mean the same.

    They may differ where one has a default: the loosest value, if most entries have it.
    """
    xp = portable.namespace(upper)
    mirrored = transposed(upper)
    given = xp.where(xp.isnan(upper), portable.full((), -math.inf, upper), upper)
    is_loosest = upper == xp.max(given, axis=ENTRIES, keepdims=True)
    is_default = 2 * xp.count_nonzero(is_loosest, axis=ENTRIES) > upper.shape[1] ** 2
    is_nonzero = (xp.abs(upper) > 0) & (xp.abs(mirrored) > 0) & (portable.identity(upper) == 0)
    is_default &= xp.any(is_nonzero, axis=ENTRIES)  # else a triangle of zeros may mean blanks
    is_odd = (upper > mirrored) & ~(is_loosest & is_default[:, None, None])
    if settings.is_correlation:
        is_odd |= (xp.abs(upper) > LARGEST_CORRELATION) & (xp.abs(upper) < NO_BOUND)
    return ~xp.any(is_odd, axis=ENTRIES)


def _are_masks(fixed: Tensor) -> Tensor:
    """Marks those that hold only 1 and 0, or only 1 and NaN."""
    xp = portable.namespace(fixed)
    is_one = fixed == 1
    with_zeros = xp.all(is_one | (fixed == 0), axis=ENTRIES)
    return with_zeros | xp.all(is_one | xp.isnan(fixed), axis=ENTRIES)


def _are_usual_weights(weights: Tensor, entry_weights: Tensor) -> Tensor:
    """Marks the matrices of positive weights that do not look as if one triangle was edited."""
    xp = portable.namespace(weights)
    is_usual = xp.all((entry_weights > 0) & are_ordinary(entry_weights), axis=ENTRIES)
    pairs = xp.count_nonzero(asymmetric_entries(weights), axis=ENTRIES) // 2
    is_edited = (pairs > 0) & (pairs < weights.shape[1] - 1)
    return is_usual & ~is_edited & ~xp.any(weights < 0, axis=ENTRIES)


def shared_arguments(arguments: EntryArguments, n: int) -> EntryArguments | None:
    """Aligned arguments of one matrix, with the axes of a stack's. None if a shape is wrong."""
    shaped = {}
    for name, data in arguments._asdict().items():
        if data is not None:
            shaped[name] = with_stack_axes(data[None], name, n)
            if shaped[name] is None:
                return None
    return EntryArguments(**shaped)


def with_stack_axes(items: np.ndarray, name: str, n: int) -> np.ndarray | None:
    """The aligned argument `name` of several matrices, with three axes. None if it is invalid."""
    shape = items.shape[1:]
    if items.dtype.kind != "f":
        return None
    if name == "weights" and shape in ((n,), (n, 1), (1, n)):
        return items.reshape(-1, 1, n)
    if name in ("lower", "upper") and not shape:
        return bound_matrices(items.reshape(-1, 1, 1), n)
    return items if shape == (n, n) else None
