"""Make sense of the input matrix: mirror it, average its rounding errors, or say what is wrong."""

from dataclasses import dataclass, field

import numpy as np

from cvxnear.linalg.dense import ROUNDING, Array, largest
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.request import Request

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
        values = averaged(values)
    if not in_percent:
        _check_range(request, values, notes)
    return values


def averaged(values: Array) -> Array:
    """The mean of a matrix and its transpose, or of each in a stack. It halves before it adds."""
    halves = values / 2
    return halves + halves.swapaxes(-1, -2)


def are_unremarkable(stack: Array, settings: CallSettings) -> Array:
    """Which matrices `read_target` would only average, without any error, warning or note."""
    with np.errstate(invalid="ignore", over="ignore"):
        sizes, gaps = np.abs(stack), np.abs(stack - stack.swapaxes(1, 2))
        if settings.is_correlation:
            is_usual = sizes.max(axis=(1, 2)) <= LARGEST_CORRELATION
            is_usual &= np.abs(stack.diagonal(0, 1, 2) - 1).max(axis=1) <= DIAGONAL_ERROR
            return is_usual & (gaps.max(axis=(1, 2)) <= SILENT)
        deviations = np.sqrt(sizes.diagonal(0, 1, 2))[:, None]
        units = deviations * deviations.swapaxes(1, 2)
        return ((gaps <= SILENT * units) & (sizes <= LARGEST_IMPLIED * units)).all(axis=(1, 2))


def to_decimals(values: Array, decimals: int) -> Array:
    """The values rounded. NumPy multiplies by 10^decimals first, which overflows on large ones."""
    with np.errstate(over="ignore"):
        result = values.round(decimals)
    return np.where(np.isfinite(result), result, values)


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
    settings = request.settings
    variances = np.nan_to_num(values.diagonal(), nan=1.0)
    if not settings.is_correlation:
        impossible = _beyond_variances(values, variances)
        if impossible.any() and not settings.is_shrinking:  # there one entry moves all the others
            impossible &= _above_noise(values, variances)
        _check_zero_variances(request, values, impossible, notes)
        impossible[variances == 0] = impossible[:, variances == 0] = False
    elif variances.max() > LARGEST_CORRELATION:
        impossible = _beyond_variances(values, np.where(variances > 0, variances, np.inf))
    else:
        impossible = (values > LARGEST_CORRELATION) | (values < -LARGEST_CORRELATION)
        np.fill_diagonal(impossible, False)
    if impossible.any():
        notes.warnings.append(
            f"{request.quoted(impossible, values)}, and so stands for a correlation beyond ±1. "
            "Such a value pulls the other entries with it; if it marks a missing entry, use NaN."
        )
    if not settings.keep_diagonal and variances.min() < 0:  # a kept one is an error
        negative = variances < -_typical_variance(values, variances)
        if negative.any():
            notes.warnings.append(
                f"{request.quoted(np.diag(negative), values)}, but a variance cannot be negative."
            )


def _beyond_variances(values: Array, variances: Array) -> Array:
    """Where |Sᵢⱼ| is far above √|SᵢᵢSⱼⱼ|."""
    roots = np.sqrt(np.abs(variances))
    if largest(values) / LARGEST_IMPLIED <= roots.min() ** 2:  # the least limit stands for them all
        return np.zeros(values.shape, bool)
    return np.abs(values) > np.outer(LARGEST_IMPLIED * roots, roots)


def _above_noise(values: Array, variances: Array) -> Array:
    """Where a covariance is more than the rounding errors that a constant column leaves."""
    sizes = np.minimum(np.abs(variances), _typical_variance(values, variances))
    return np.abs(values) > NOISE_SPREAD * ROUNDING * np.maximum.outer(sizes, sizes)


def _typical_variance(values: Array, variances: Array) -> float:
    """The median size of the variances that are not 0. Those of unused axes count last of all."""
    is_given = variances != 0
    is_used = is_given & (np.count_nonzero(values, axis=1) > 1)
    sizes = np.abs(variances[is_used if is_used.any() else is_given])
    return float(np.quantile(sizes, 0.5, method="lower")) if sizes.size else 0.0


def _check_zero_variances(request: Request, values: Array, beyond: Array, notes: Notes) -> None:
    """Say so if there are covariances beside a variance of 0, which a repair would erase."""
    is_zero = (values.diagonal() == 0) & beyond.any(axis=1)
    if is_zero.any():
        entries = request.quoted(beyond & (is_zero | is_zero[:, None]), values)
        notes.warnings.append(
            f"{entries}, but the variance is 0 for {request.variables(is_zero)}. While it stays 0, "
            "so must its covariances. If the diagonal was left out, fill it in."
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
        errors = np.abs(to_decimals(values, decimals) - values)
        if not (errors > DECIMAL_ERROR * np.abs(values)).any():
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
