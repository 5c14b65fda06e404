"""Make sense of the input matrix: mirror it, average its rounding errors, or say what is wrong."""

from dataclasses import dataclass, field

import numpy as np

from cvxnear.kernels.dense import ROUNDING, Array, largest
from cvxnear.nearest.request import Request
from cvxnear.nearest.settings import Settings

# Relative differences between the triangles: up to SILENT they pass without a note,
# up to FINE_STEP with one, and up to COARSE_STEP only as the last decimal of a rounded table.
SILENT, FINE_STEP, COARSE_STEP = 1e-6, 1.001e-3, 0.1
STEP_MARGIN = 1.001  # a decimal step is not exact in binary
DECIMALS, DECIMAL_ERROR = range(2, 9), 1e-7  # of a rounded table, perhaps in single precision
DIAGONAL_ERROR = 0.011  # a diagonal of 0.99 or 1.01 is a rounded 1
PERCENT_ERROR = 1e-3  # relative: a diagonal this near to 100 is in percent
# A typical "correlation" this large is more likely a percentage than an estimate gone wrong.
TYPICAL_PERCENTAGE = 10
# No correlation is larger than this. Covariances from different windows can imply somewhat more.
LARGEST_CORRELATION, LARGEST_IMPLIED = 1 + DIAGONAL_ERROR, 2.0
# The rounding error of an entry is at most this many times the median of those in its row.
NOISE_SPREAD = 1e3


@dataclass
class Notes:
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # those that the user must see


def read_target(request: Request, notes: Notes) -> Array:
    """A new symmetric matrix, with NaN where neither triangle has a value."""
    values, name = request.values, request.name
    if not np.isfinite(values).all():
        values = _mirrored(request, notes)
    in_percent = request.settings.is_correlation and _check_units(request, values, notes)
    if not request.settings.is_correlation and (unknown := np.isnan(values.diagonal())).any():
        raise ValueError(
            f"{name} has no variance for {request.variables(unknown)}, and nothing else says how "
            "large it is: give one, or leave the variable out"
        )
    if np.array_equal(values, values.T, equal_nan=values is not request.values):
        values = values.copy()
    else:
        _check_symmetry(request, values, notes)
        values = (values + values.T) / 2
    if not in_percent:
        _check_range(request, values, notes)
    return values


def are_unremarkable(stack: Array, settings: Settings) -> Array:
    """Which matrices `read_target` would only average, without any error, warning or note."""
    with np.errstate(invalid="ignore"):
        sizes, gaps = np.abs(stack), np.abs(stack - stack.swapaxes(1, 2))
        if settings.is_correlation:
            is_usual = sizes.max(axis=(1, 2)) <= LARGEST_CORRELATION
            is_usual &= np.abs(stack.diagonal(0, 1, 2) - 1).max(axis=1) <= DIAGONAL_ERROR
            return is_usual & (gaps.max(axis=(1, 2)) <= SILENT)
        deviations = np.sqrt(sizes.diagonal(0, 1, 2))[:, None]
        units = deviations * deviations.swapaxes(1, 2)
        return ((gaps <= SILENT * units) & (sizes <= LARGEST_IMPLIED * units)).all(axis=(1, 2))


def has_zero_triangle(values: Array) -> bool:
    """Whether one triangle is all zeros, and the other has something else.

    The table may have come in another order, or with only some of the labels.
    """
    zeros, pairs = values == 0, np.triu(~np.isnan(values) & ~np.isnan(values.T), 1)
    is_plain = np.triu(values, 1).any() != np.tril(values, -1).any()
    is_shuffled = (zeros | zeros.T)[pairs].all() and (zeros != zeros.T)[pairs].any()
    return bool(pairs.any() and (is_plain or is_shuffled))


def _mirrored(request: Request, notes: Notes) -> Array:
    values = request.values
    if (infinite := np.isinf(values)).any():
        i, j = np.argwhere(infinite)[0]
        raise ValueError(f"{request.entry(i, j)} is infinite; a missing entry is marked with NaN")
    blank = np.isnan(values)
    if blank.all():
        raise ValueError(f"every entry of {request.name} is missing")
    if count := np.count_nonzero(blank & ~blank.T):
        notes.remarks.append(f"Blank entries ({count}) were mirrored from the other triangle.")
    return np.where(blank, values.T, values)


def _check_units(request: Request, values: Array, notes: Notes) -> bool:
    """Returns whether the user has been told that the entries look like percentages."""
    diagonal = values.diagonal()
    given = diagonal[~np.isnan(diagonal)]
    large = np.nanmax(values) > TYPICAL_PERCENTAGE or np.nanmin(values) < -TYPICAL_PERCENTAGE
    suspect = large and _typically_percentages(values)
    if np.allclose(given, 100, rtol=PERCENT_ERROR) and (given.size or suspect):
        raise ValueError("C holds percentages, not correlations: divide it by 100")
    if (off := np.abs(diagonal - 1) > DIAGONAL_ERROR).any():
        notes.warnings.append(
            f"The diagonal of C is not 1 for {request.variables(off)}. It was replaced, without "
            "rescaling; for a covariance matrix, use nearest_covariance."
        )
    elif suspect:
        largest = request.quoted(np.abs(values) > LARGEST_CORRELATION, values)
        notes.warnings.append(
            f"Most entries of C are far beyond ±1: {largest}. "
            "If they are percentages, divide them by 100."
        )
    return suspect and not off.any()


def _check_range(request: Request, values: Array, notes: Notes) -> None:
    """Name the cells that no estimate can give, such as a typing error or a code for a gap."""
    limit: Array | float = LARGEST_CORRELATION
    variances = np.nan_to_num(values.diagonal(), nan=1.0)
    if not request.settings.is_correlation or variances.max() > LARGEST_CORRELATION:
        noise = NOISE_SPREAD * ROUNDING * variances.max()  # a smaller variance may be that large
        roots = np.sqrt(np.where(variances > 0, np.maximum(variances, noise), np.inf))
        limit = LARGEST_IMPLIED * roots.min() ** 2
        if not largest(values) <= limit:  # else the least of the limits stands for them all
            limit = np.outer(LARGEST_IMPLIED * roots, roots)
    impossible = (values > limit) | (values < -limit)
    np.fill_diagonal(impossible, False)
    if impossible.any():
        notes.warnings.append(
            f"{request.quoted(impossible, values)}, and so stands for a correlation beyond ±1. "
            "Such a value pulls the other entries with it; if it marks a missing entry, use NaN."
        )
    negative = variances < -max(np.median(np.abs(variances)), SILENT * variances.max())
    if negative.any() and not request.settings.keep_diagonal:  # a kept one is an error
        notes.warnings.append(
            f"{request.quoted(np.diag(negative), values)}, but a variance cannot be negative."
        )


def _typically_percentages(values: Array) -> bool:
    sizes = np.abs(values[np.triu_indices(len(values), 1)])
    sizes = sizes[sizes > 0]
    return bool(sizes.size and sizes.max() <= 100 and np.median(sizes) > TYPICAL_PERCENTAGE)


def _check_symmetry(request: Request, values: Array, notes: Notes) -> None:
    gap = np.abs(values - values.T)
    unit = np.abs(values)
    if request.settings.is_correlation:
        np.maximum(unit, 1.0, out=unit)
    else:
        deviations = np.sqrt(unit.diagonal())
        np.maximum(unit, np.outer(deviations, deviations), out=unit)
    if not (gap > SILENT * unit).any():
        return
    allowed = np.clip(STEP_MARGIN * _last_decimal(values), FINE_STEP * unit, COARSE_STEP * unit)
    np.maximum(allowed, _noise(values, gap), out=allowed)
    if (gross := gap > np.maximum(allowed, allowed.T)).any():
        raise ValueError(_asymmetry(request, values, np.where(gross, gap, 0.0)))
    i, j = divmod(int(np.nanargmax(gap)), len(gap))
    notes.remarks.append(
        f"The triangles differed by rounding (up to {gap[i, j]:.1e}, at {request.entry(i, j)}), "
        "and were averaged."
    )


def _noise(values: Array, gap: Array) -> Array:
    """How far the triangles may differ in each row, if they differ a little nearly everywhere.

    A difference of two matrices has the rounding errors of those, however small it is itself.
    """
    typical = np.quantile(np.nan_to_num(gap), 0.5, axis=1, keepdims=True, method="lower")
    return np.minimum(NOISE_SPREAD * typical, FINE_STEP * np.nanmax(np.abs(values)))


def _last_decimal(values: Array) -> float:
    """The step of a table that was rounded to one of the DECIMALS, or else 0."""
    for decimals in DECIMALS:
        if not (np.abs(values.round(decimals) - values) > DECIMAL_ERROR * np.abs(values)).any():
            return 10.0**-decimals
    return 0.0


def _asymmetry(request: Request, values: Array, gap: Array) -> str:
    i, j = divmod(int(gap.argmax()), len(gap))
    advice = "If one of them was edited, set its mirror image too, or leave that blank."
    if np.count_nonzero(gap) > 2 * len(gap):  # more pairs than in one whole row
        advice = (
            "Many pairs differ. If one triangle is meant, blank the other; if both are estimates, "
            "average the matrix with its transpose."
        )
    if has_zero_triangle(values):
        advice = "One triangle is all zeros: if it is meant to be blank, fill it with NaN."
    return f"{request.name} is not symmetric: {request.mirror_images(i, j, values)}. {advice}"
