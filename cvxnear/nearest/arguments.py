"""Read the weights, the mask and the bounds as statements about single entries."""

import numpy as np

from cvxnear.linalg import Array, portable
from cvxnear.linalg.portable import Tensor
from cvxnear.nearest.formulation import EntryValues
from cvxnear.nearest.input_matrix import LARGEST_CORRELATION, SMALL_ASYMMETRY, has_zero_triangle
from cvxnear.nearest.request import Notes, Request

NO_BOUND = 1e6  # a bound on a correlation that is this large stands for infinity
OTHER_SHAPES = {
    "weights": "a vector of length {n} or ",
    "lower": "a number or ",
    "upper": "a number or ",
}
ONE_SIDED = "{}, and {}. If one of them was edited, set its mirror image too, or leave that blank."


def require_square(request: Request, data: Array, name: str) -> None:
    """Raise ValueError unless the argument `name` has the shape of the request's matrix."""
    n = len(request.values)
    if data.shape != (n, n):
        alternative = OTHER_SHAPES.get(name, "").format(n=n)
        raise ValueError(
            f"{name} must be {alternative}a {n} × {n} matrix, but its shape is {data.shape}"
        )


def restrict_request(request: Request, kept: Array) -> Request:
    """The request on only the variables at the positions `kept`, which keep their names.

    What the arguments say about the other variables is never looked at.
    """
    n = len(request.values)
    restricted = {}
    for name, data in request.arguments._asdict().items():
        if data is None or not data.ndim:
            continue
        if name == "weights" and _is_vector(data, n):
            restricted[name] = data.ravel()[kept]
        else:
            require_square(request, data, name)
            restricted[name] = data[np.ix_(kept, kept)]
    return request._replace(
        values=request.values[np.ix_(kept, kept)],
        labels=[request.labels[k] for k in kept.tolist()],
        arguments=request.arguments._replace(**restricted),
    )


def _is_vector(data: Array, n: int) -> bool:
    """Whether it is a vector of length n, or a single row or column of that length."""
    return data.shape == (n,) or (n > 1 and data.shape in ((n, 1), (1, n)))


def read_fixed(request: Request, target: Array, notes: Notes) -> EntryValues | None:
    """The entries that `fixed` marks, with their values in `target`. None if there are none.

    A diagonal that is kept anyway is left out.
    """
    fixed = request.arguments.fixed
    if fixed is None:
        return None
    require_square(request, fixed, "fixed")
    mask = fixed == 1
    is_zero = fixed == 0  # the number 0; False has been read as NaN
    is_blank = np.isnan(fixed)
    is_other = ~(mask | is_zero | is_blank)
    if is_other.any():
        i, j = np.argwhere(is_other)[0]
        raise ValueError(
            f"fixed must be a boolean mask, but {request.entry(i, j, 'fixed')} is {fixed[i, j]:g}. "
            "To set an entry to a value, give that value as its lower and upper bound."
        )
    mask = mask | mask.T
    if is_zero.any() and np.triu(is_blank & is_blank.T, 1).any():
        notes.warnings.append(
            f"A 0 does not fix an entry at 0, but leaves it free: "
            f"{request.entries(is_zero | is_zero.T, 'fixed')}. To set an entry to a value, give "
            "that value as its lower and upper bound; to leave it free, write False."
        )
    if request.settings.keep_diagonal:
        np.fill_diagonal(mask, False)
    has_no_value = mask & np.isnan(target)
    if has_no_value.any():
        raise ValueError(
            f"fixed entries have no value to keep: {request.entries(has_no_value)}. "
            "Give them one, or leave the missing entries out of the mask."
        )
    return _upper_triangle(mask, target)


def read_bound(request: Request, name: str, notes: Notes) -> EntryValues | None:
    """The finite bounds in the argument `name`, "lower" or "upper". None if there are none.

    Where the two triangles differ, the tighter bound holds.
    """
    argument = getattr(request.arguments, name)
    if argument is None:
        return None
    is_matrix = argument.ndim > 0
    if is_matrix:
        require_square(request, argument, name)
    tighter = np.fmax if name == "lower" else np.fmin
    bound = np.broadcast_to(tighter(argument, argument.T), request.values.shape)
    unmeetable = np.inf if name == "lower" else -np.inf
    is_unmeetable = bound == unmeetable
    if is_unmeetable.any():
        entries = request.entries(is_unmeetable, name)
        raise ValueError(f"no number meets the bound {unmeetable} at {entries}")
    mask = np.isfinite(bound)
    if not is_matrix or request.settings.is_correlation:
        np.fill_diagonal(mask, False)
    if is_matrix and not np.array_equal(argument, argument.T, equal_nan=True):
        _warn_of_asymmetric_bound(request, name, bound, notes)
    if request.settings.is_correlation:
        _warn_of_bound_in_percent(request, name, argument, notes)
    return _upper_triangle(mask, bound)


def _upper_triangle(mask: Array, values: Array) -> EntryValues | None:
    """The masked entries on and above the diagonal, with their values. None if there are none."""
    rows, columns = np.divmod(np.flatnonzero(mask), len(mask))
    is_upper = rows <= columns
    rows = rows[is_upper]
    columns = columns[is_upper]
    return EntryValues(rows, columns, values[rows, columns]) if rows.size else None


def asymmetric_entries(matrix: Tensor) -> Tensor:
    """A mask of the entries that differ from their mirror image by more than rounding."""
    xp = portable.namespace(matrix)
    mirrored = portable.transposed(matrix)
    with np.errstate(invalid="ignore"):
        sizes = xp.maximum(xp.abs(matrix), xp.abs(mirrored))
        return xp.abs(matrix - mirrored) > SMALL_ASYMMETRY * sizes


def _warn_of_asymmetric_bound(request: Request, name: str, bound: Array, notes: Notes) -> None:
    """Warn of a triangle of zeros that may be meant as blanks, or of an edit that has no effect.

    `bound` has the tighter of each pair of mirror images in the argument `name`.
    """
    argument = getattr(request.arguments, name)
    if has_zero_triangle(argument):
        is_zero = np.triu(bound == 0, 1)
        if is_zero.any():
            notes.warnings.append(
                f"One triangle of {name} is all zeros, which count as bounds of 0, at "
                f"{request.entries(is_zero, name)}. "
                "If they are meant to be blank, fill them with NaN."
            )
            return
    is_looser = asymmetric_entries(argument) & (argument != bound)
    if not is_looser.any():
        return
    # A looser value that is more common in the table than its mirror image is a default, no edit.
    _, value_index, counts = np.unique(argument, return_inverse=True, return_counts=True)
    occurrences = counts[value_index].reshape(argument.shape)
    is_lost_edit = is_looser & (occurrences <= occurrences.T)
    if is_lost_edit.any():
        i, j = np.argwhere(is_lost_edit)[0]
        cells = request.mirror_images(i, j, argument, name)
        notes.warnings.append(ONE_SIDED.format(cells, "the tighter one holds"))


def _warn_of_bound_in_percent(request: Request, name: str, bound: Array, notes: Notes) -> None:
    """Warn of a bound on a correlation that is beyond ±1, but too small to stand for infinity."""
    is_beyond = (np.abs(bound) > LARGEST_CORRELATION) & (np.abs(bound) < NO_BOUND)
    if not is_beyond.any():
        return
    if bound.ndim:
        values = np.where(is_beyond, bound, bound.T)
        cells = request.entries_with_values(is_beyond | is_beyond.T, values, name)
    else:
        cells = f"{name} is {bound:g}"
    notes.warnings.append(
        f"{cells}, which is beyond ±1. If it is in percent, divide it by 100. NaN means no bound."
    )


def read_weights(request: Request, target: Array, notes: Notes) -> Array | None:
    """A symmetric H for ‖H ∘ (X − C)‖_F, or None if there are no weights.

    A vector w gives Hᵢⱼ = √(wᵢwⱼ).
    """
    weights = request.arguments.weights
    if weights is None:
        return None
    if _is_vector(weights, len(target)):
        vector = weights.ravel()
        # 1 / variances is infinite where a variance is 0, and then any weight gives the same zeros.
        is_unused = _has_zero_row(request, target) & (np.isnan(vector) | (vector == np.inf))
        if is_unused.any():
            vector = np.where(is_unused, vector[np.isfinite(vector)].max(initial=0) or 1.0, vector)
        is_invalid = ~(np.isfinite(vector) & (vector >= 0))
        if is_invalid.any():
            names = request.variables(is_invalid)
            raise ValueError(f"weights must be finite and not negative, unlike those of {names}")
        return np.outer(np.sqrt(vector), np.sqrt(vector))
    require_square(request, weights, "weights")
    return _symmetric_weights(request, weights, target, notes)


def _has_zero_row(request: Request, target: Array) -> Array:
    """A mask of the variables whose variance is kept at 0, which forces their covariances to 0."""
    settings = request.settings
    return (target.diagonal() == 0) & (settings.keep_diagonal and not settings.is_correlation)


def _symmetric_weights(request: Request, weights: Array, target: Array, notes: Notes) -> Array:
    """Check a matrix of weights, mirror its blanks, and give each pair its root mean square."""
    weights = np.where(np.isnan(weights), weights.T, weights)
    has_zero_row = _has_zero_row(request, target)
    needs_no_weight = np.isnan(target) | has_zero_row | has_zero_row[:, None]
    np.fill_diagonal(needs_no_weight, request.settings.keep_diagonal)
    if (fixed := request.arguments.fixed) is not None:
        require_square(request, fixed, "fixed")
        needs_no_weight |= (fixed == 1) | (fixed.T == 1)
    weights[needs_no_weight & (np.isnan(weights) | (weights == np.inf))] = 0.0
    is_invalid = ~(np.isfinite(weights) & (weights >= 0))
    if is_invalid.any():
        entries = request.entries(is_invalid | is_invalid.T, "weights")
        advice = ". To keep an entry as it is, use fixed." if (weights == np.inf).any() else ""
        raise ValueError(
            f"weights must be given, finite and not negative, unlike {entries}{advice}"
        )
    if np.array_equal(weights, weights.T):
        return weights
    pairs = np.argwhere(np.triu(asymmetric_entries(weights)))
    if 0 < len(pairs) < len(target) - 1:  # as many as in a whole row differ by design
        i, j = pairs[0]
        cells = request.mirror_images(i, j, weights, "weights")
        notes.warnings.append(ONE_SIDED.format(cells, "their root mean square counts"))
    return np.hypot(weights, weights.T) / 2**0.5


def find_gaps(
    request: Request, target: Array, bounds: list[EntryValues], notes: Notes, rank: int | None
) -> Array | None:
    """A mask of the missing entries that the solve is to fill. None if there are none.

    Those of a variable without any data or bounds, such as a constant column, are left out and get
    a target of zero. That picks one of the optimal answers, and avoids elementwise weights.
    """
    is_missing = np.isnan(target)
    np.fill_diagonal(is_missing, False)
    if not is_missing.any():
        return None
    has_no_data = is_missing.sum(axis=1) == len(target) - 1
    for bound in bounds:
        has_no_data[bound.rows] = has_no_data[bound.columns] = False
    if has_no_data.any():
        names = request.variables(has_no_data)
        if rank is not None:
            raise ValueError(f"rank={rank} cannot be used while every entry is missing for {names}")
        notes.warnings.append(f"Every entry is missing for {names}: filled with zeros.")
        is_missing[has_no_data] = is_missing[:, has_no_data] = False
    return is_missing if is_missing.any() else None
