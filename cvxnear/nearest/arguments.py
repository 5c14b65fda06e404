"""Read the weights, the mask and the bounds as statements about single entries."""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.input_matrix import FINE_STEP, LARGEST_CORRELATION, Notes, has_zero_triangle
from cvxnear.nearest.request import Request

NO_BOUND = 1e6  # a bound on a correlation that is this large stands for infinity
ONE_SIDED = "{}, and {}. If one of them was edited, set its mirror image too, or leave that blank."


class EntryValues(NamedTuple):
    """Values for some entries of the upper triangle."""

    rows: Array
    columns: Array
    values: Array


def _upper_triangle(mask: Array, values: Array) -> EntryValues | None:
    rows, columns = np.divmod(np.flatnonzero(mask), len(mask))
    rows, columns = rows[rows <= columns], columns[rows <= columns]
    return EntryValues(rows, columns, values[rows, columns]) if rows.size else None


def require_square(request: Request, data: Array, name: str, other: str = "") -> None:
    n = len(request.values)
    if data.shape != (n, n):
        raise ValueError(f"{name} must be {other}a {n} × {n} matrix, but its shape is {data.shape}")


def read_fixed(request: Request, target: Array, notes: Notes) -> EntryValues | None:
    """The entries that keep their value, apart from a diagonal that is fixed anyway."""
    given = request.extras.fixed
    if given is None:
        return None
    require_square(request, given, "fixed")
    mask = given == 1
    if (other := ~(mask | (given == 0) | np.isnan(given))).any():
        i, j = np.argwhere(other)[0]
        raise ValueError(
            f"fixed must be a boolean mask, but {request.entry(i, j, 'fixed')} is {given[i, j]:g}. "
            "To set an entry to a value, give that value as its lower and upper bound."
        )
    mask, blank = mask | mask.T, np.isnan(given)
    if (zeros := given == 0).any() and np.triu(blank & blank.T, 1).any():
        notes.warnings.append(
            f"A 0 does not fix an entry at 0, but leaves it free: "
            f"{request.entries(zeros | zeros.T, 'fixed')}. To set an entry to a value, give that "
            "value as its lower and upper bound; to leave it free, write False."
        )
    if request.settings.keep_diagonal:
        np.fill_diagonal(mask, False)
    if (unknown := mask & np.isnan(target)).any():
        raise ValueError(
            f"fixed entries have no value to keep: {request.entries(unknown)}. "
            "Give them one, or leave the missing entries out of the mask."
        )
    return _upper_triangle(mask, target)


def read_bound(request: Request, name: str, notes: Notes) -> EntryValues | None:
    """`name` is "lower" or "upper". Where the two triangles differ, the tighter bound holds."""
    given, n = getattr(request.extras, name), len(request.values)
    if given is None:
        return None
    if given.ndim:
        require_square(request, given, name, "a number or ")
    tighter, unmeetable = (np.fmax, np.inf) if name == "lower" else (np.fmin, -np.inf)
    bound = np.broadcast_to(tighter(given, given.T), (n, n))
    if (wrong := bound == unmeetable).any():
        entries = request.entries(wrong, name)
        raise ValueError(f"no number meets the bound {unmeetable} at {entries}")
    mask = np.isfinite(bound)
    if not given.ndim or request.settings.is_correlation:
        np.fill_diagonal(mask, False)
    if given.ndim and not np.array_equal(given, given.T, equal_nan=True):
        _check_triangles(request, name, bound, notes)
    if request.settings.is_correlation:
        _check_percent(request, name, given, notes)
    return _upper_triangle(mask, bound)


def _unequal(given: Array) -> Array:
    """Where both triangles have a number, and the two differ by more than rounding."""
    with np.errstate(invalid="ignore"):
        return np.abs(given - given.T) > FINE_STEP * np.maximum(np.abs(given), np.abs(given.T))


def _check_triangles(request: Request, name: str, bound: Array, notes: Notes) -> None:
    given = getattr(request.extras, name)
    if has_zero_triangle(given) and (zeros := np.triu(bound == 0, 1)).any():
        notes.warnings.append(
            f"One triangle of {name} is all zeros, which count as bounds of 0, at "
            f"{request.entries(zeros, name)}. If they are meant to be blank, fill them with NaN."
        )
    elif (looser := _unequal(given) & (given != bound)).any():
        _check_lost_edit(request, name, looser, notes)


def _check_lost_edit(request: Request, name: str, looser: Array, notes: Notes) -> None:
    """The looser of two bounds has no effect. If its value fills the table, it was no edit."""
    given = getattr(request.extras, name)
    _, kinds, counts = np.unique(given, return_inverse=True, return_counts=True)
    uses = counts[kinds].reshape(given.shape)
    if (lost := looser & (uses <= uses.T)).any():
        i, j = np.argwhere(lost)[0]
        cells = request.mirror_images(i, j, given, name)
        notes.warnings.append(ONE_SIDED.format(cells, "the tighter one holds"))


def _check_percent(request: Request, name: str, given: Array, notes: Notes) -> None:
    beyond = (np.abs(given) > LARGEST_CORRELATION) & (np.abs(given) < NO_BOUND)
    if beyond.any():
        values = np.where(beyond, given, given.T)
        cells = (
            request.quoted(beyond | beyond.T, values, name)
            if given.ndim
            else f"{name} is {given:g}"
        )
        notes.warnings.append(
            f"{cells}, which is beyond ±1. If it is in percent, divide it by 100. "
            "NaN means no bound."
        )


def read_weights(request: Request, target: Array, notes: Notes) -> Array | None:
    """A symmetric H for ‖H ∘ (X − C)‖_F, or None if there are no weights."""
    given, n = request.extras.weights, len(target)
    if given is None:
        return None
    if given.shape == (n,) or (n > 1 and given.shape in ((n, 1), (1, n))):
        vector = given.ravel()
        if (bad := ~(np.isfinite(vector) & (vector >= 0))).any():
            names = request.variables(bad)
            raise ValueError(f"weights must be finite and not negative, unlike those of {names}")
        return np.outer(np.sqrt(vector), np.sqrt(vector))
    require_square(request, given, "weights", f"a vector of length {n} or ")
    weights = np.where(np.isnan(given), given.T, given)
    unused = np.isnan(target)
    np.fill_diagonal(unused, request.settings.keep_diagonal)
    weights[unused & np.isnan(weights)] = 0.0
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        entries = request.entries(bad | bad.T, "weights")
        raise ValueError(f"weights must be given, finite and not negative, unlike {entries}")
    if np.array_equal(weights, weights.T):
        return weights
    if 0 < len(pairs := np.argwhere(np.triu(_unequal(weights)))) < n - 1:  # more are by design
        cells = request.mirror_images(pairs[0, 0], pairs[0, 1], weights, "weights")
        notes.warnings.append(ONE_SIDED.format(cells, "their root mean square counts"))
    return np.hypot(weights, weights.T) / 2**0.5


def find_gaps(
    request: Request, target: Array, bounds: list[EntryValues], notes: Notes, rank: int | None
) -> Array | None:
    """The missing entries that are free, if any. The others are aimed at zero."""
    missing = np.isnan(target)
    np.fill_diagonal(missing, False)
    if missing.any() and (isolated := _isolated(missing, bounds)).any():
        names = request.variables(isolated)
        if rank is not None:
            raise ValueError(f"rank={rank} cannot be used while every entry is missing for {names}")
        notes.warnings.append(f"Every entry is missing for {names}: filled with zeros.")
        missing[isolated] = missing[:, isolated] = False
    return missing if missing.any() else None


def _isolated(missing: Array, bounds: list[EntryValues]) -> Array:
    """Variables without any data, such as constant columns, whose entries can be zero at no cost.

    Aiming those at zero picks one of the optimal answers, and avoids elementwise weights.
    """
    isolated = missing.sum(axis=1) == len(missing) - 1
    for bound in bounds:
        isolated[bound.rows] = isolated[bound.columns] = False
    return isolated
