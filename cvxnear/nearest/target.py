"""Make sense of the input matrix: mirror it, average its rounding errors, or say what is wrong."""

from dataclasses import dataclass, field

import numpy as np

from cvxnear.kernels import Array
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


@dataclass
class Notes:
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # those that the user must see


def read_target(request: Request, notes: Notes) -> Array:
    """A new symmetric matrix, with NaN where neither triangle has a value."""
    values, name = request.values, request.name
    if not np.isfinite(values).all():
        values = _mirrored(request, notes)
    if request.settings.is_correlation:
        _check_units(request, values, notes)
    elif (unknown := np.isnan(values.diagonal())).any():
        raise ValueError(
            f"{name} has no variance for {request.variables(unknown)}, and nothing else says how "
            "large it is: give one, or leave the variable out"
        )
    if np.array_equal(values, values.T, equal_nan=values is not request.values):
        return values.copy()
    _check_symmetry(request, values, notes)
    return (values + values.T) / 2


def are_unremarkable(stack: Array, settings: Settings) -> Array:
    """Which matrices `read_target` would only average, without any error, warning or note."""
    with np.errstate(invalid="ignore"):
        sizes, gaps = np.abs(stack), np.abs(stack - stack.swapaxes(1, 2))
        if settings.is_correlation:
            is_usual = sizes.max(axis=(1, 2)) <= TYPICAL_PERCENTAGE
            is_usual &= np.abs(stack.diagonal(0, 1, 2) - 1).max(axis=1) <= DIAGONAL_ERROR
            return is_usual & (gaps.max(axis=(1, 2)) <= SILENT)
        deviations = np.sqrt(sizes.diagonal(0, 1, 2))[:, None]
        return (gaps <= SILENT * deviations * deviations.swapaxes(1, 2)).all(axis=(1, 2))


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


def _check_units(request: Request, values: Array, notes: Notes) -> None:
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
        notes.warnings.append(
            "Most entries of C are far beyond ±1. If they are percentages, divide them by 100."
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
    if (gross := gap > np.maximum(allowed, allowed.T)).any():
        raise ValueError(_asymmetry(request, values, np.where(gross, gap, 0.0)))
    notes.remarks.append(
        f"The triangles differed by rounding (up to {np.nanmax(gap):.1e}), and were averaged."
    )


def _last_decimal(values: Array) -> float:
    """The step of a table that was rounded to one of the DECIMALS, or else 0."""
    for decimals in DECIMALS:
        if not (np.abs(values.round(decimals) - values) > DECIMAL_ERROR * np.abs(values)).any():
            return 10.0**-decimals
    return 0.0


def _asymmetry(request: Request, values: Array, gap: Array) -> str:
    i, j = divmod(int(gap.argmax()), len(gap))
    advice = "If both triangles are meant, average the matrix with its transpose."
    if not (np.triu(values, 1).any() and np.tril(values, -1).any()):
        advice = "One triangle is all zeros: if it is meant to be blank, fill it with NaN."
    return (
        f"{request.name} is not symmetric: {request.entry(i, j)} is {values[i, j]:g}, "
        f"but {request.entry(j, i)} is {values[j, i]:g}. {advice}"
    )
