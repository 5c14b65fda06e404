"""Make sense of the input matrix: mirror it, average its rounding errors, or say what is wrong."""

import numpy as np

from cvxnear.linalg import portable
from cvxnear.linalg.dense import ROUNDING, Array, largest
from cvxnear.linalg.portable import ENTRIES, Tensor
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.magnitudes import to_decimals
from cvxnear.nearest.missing_codes import refuse_missing_codes
from cvxnear.nearest.request import Notes, Request

# Relative differences between the two triangles.
SILENT_ASYMMETRY = 1e-6  # as from single precision: averaged without a note
SMALL_ASYMMETRY = 1.001e-3  # as from a third decimal: averaged with a note
LARGEST_ASYMMETRY = 0.1  # averaged only if it is the last decimal of a rounded table
STEP_MARGIN = 1.001  # a decimal step is not exact in binary
USUAL_DECIMALS = range(2, 9)  # to which a table may have been rounded
DECIMAL_ERROR = 1e-7  # relative: such a table may have been stored in single precision
DIAGONAL_ERROR = 0.011  # a diagonal of 0.99 or 1.01 is a rounded 1
PERCENT_ERROR = 1e-3  # relative: a diagonal this near to 100 is in percent
# A typical "correlation" this large is more likely a percentage than an estimate gone wrong.
TYPICAL_PERCENTAGE = 10
LARGEST_CORRELATION = 1 + DIAGONAL_ERROR  # a larger one is no rounded 1, and draws a warning
# The same for |Sᵢⱼ| / √(SᵢᵢSⱼⱼ), which is more if the estimates come from different windows.
LARGEST_IMPLIED_CORRELATION = 2.0
NOISE_FACTOR = 1e3  # the rounding error of an entry is at most this many times the typical one


def read_matrix(request: Request, notes: Notes) -> Array:
    """The request's values as a new symmetric matrix, with NaN where neither triangle has one.

    Complex values give a Hermitian one. Suspicious values add to `notes`, and unusable ones raise
    ValueError.
    """
    values = request.values
    has_blanks = not np.isfinite(values).all()
    if has_blanks:
        values = _mirror_blanks(request, notes)
    refuse_missing_codes(request, _as_real(values))
    warned_of_percent = False
    if request.settings.is_correlation:
        warned_of_percent = _check_correlation_scale(request, _as_real(values), notes)
    else:
        _require_variances(request, values)
    if np.array_equal(values, values.T.conj(), equal_nan=has_blanks):
        values = values.copy()
    else:
        _check_symmetry(request, values, notes)
        values = symmetric_part(values)
    if not warned_of_percent:
        _warn_of_impossible_values(request, _as_real(values), notes)
    return values


def symmetric_part(values: Tensor) -> Tensor:
    """(A + Aᴴ) / 2, of a matrix or of each in a stack. It halves first, so it cannot overflow."""
    halves = values / 2
    return halves + portable.adjoint(halves)


def _as_real(values: Array) -> Array:
    """The matrix to check the sizes of. If it is complex, its moduli and its real diagonal."""
    if not np.iscomplexobj(values):
        return values
    moduli = np.abs(values)
    np.fill_diagonal(moduli, values.diagonal().real)
    return moduli


def are_unremarkable(stack: Tensor, settings: CallSettings) -> Tensor:
    """For each matrix, whether `read_matrix` would only average it, with no error or note."""
    xp = portable.namespace(stack)
    sizes = xp.abs(stack)
    asymmetry = xp.abs(stack - portable.adjoint(stack))
    if settings.is_correlation:
        is_usual = (asymmetry <= SILENT_ASYMMETRY) & (sizes <= LARGEST_CORRELATION)
        is_usual &= (xp.abs(portable.diagonals(stack) - 1) <= DIAGONAL_ERROR)[:, None, :]
    else:
        units = portable.outer(xp.sqrt(portable.diagonals(sizes)))
        is_usual = asymmetry <= SILENT_ASYMMETRY * units
        is_usual &= sizes <= LARGEST_IMPLIED_CORRELATION * units
    return xp.all(is_usual, axis=ENTRIES)


def has_zero_triangle(values: Array) -> bool:
    """Whether one triangle is all zeros, and the other has something else.

    The table may have been reordered since, or have only some of the labels. Then every pair of
    mirror images that is given has a zero, and some pair has only one.
    """
    is_given = ~np.isnan(values)
    pairs = np.triu(is_given & is_given.T, 1)
    is_zero = values == 0
    as_written = np.triu(values, 1).any() != np.tril(values, -1).any()
    reordered = (is_zero | is_zero.T)[pairs].all() and (is_zero != is_zero.T)[pairs].any()
    return bool(pairs.any() and (as_written or reordered))


def _mirror_blanks(request: Request, notes: Notes) -> Array:
    """The values, with each NaN replaced by its mirror image. An infinite one is an error."""
    values = request.values
    is_infinite = np.isinf(values)
    if is_infinite.any():
        i, j = np.argwhere(is_infinite)[0]
        raise ValueError(f"{request.entry(i, j)} is infinite; a missing entry is marked with NaN")
    is_blank = np.isnan(values)
    if is_blank.all():
        raise ValueError(f"every entry of {request.name} is missing")
    if count := np.count_nonzero(is_blank & ~is_blank.T):
        notes.remarks.append(f"Blank entries ({count}) were mirrored from the other triangle.")
    return np.where(is_blank, values.T.conj(), values)


def _require_variances(request: Request, values: Array) -> None:
    is_missing = np.isnan(values.diagonal())
    if is_missing.any():
        raise ValueError(
            f"{request.name} has no variance for {request.variables(is_missing)}, and nothing else "
            "says how large it is: give one, or leave the variable out"
        )


def _check_correlation_scale(request: Request, values: Array, notes: Notes) -> bool:
    """Refuse a table in percent, and warn of a diagonal that is not 1 or of likely percentages.

    Returns whether it warned that the entries look like percentages.
    """
    diagonal = values.diagonal()
    known_diagonal = diagonal[~np.isnan(diagonal)]
    has_large = np.nanmax(values) > TYPICAL_PERCENTAGE or np.nanmin(values) < -TYPICAL_PERCENTAGE
    looks_like_percent = has_large and _are_mostly_percentages(values)
    allows_percent = np.allclose(known_diagonal, 100, rtol=PERCENT_ERROR)  # also if it is blank
    if allows_percent and (known_diagonal.size or looks_like_percent):
        raise ValueError("C holds percentages, not correlations: divide it by 100")
    is_not_one = np.abs(diagonal - 1) > DIAGONAL_ERROR
    if is_not_one.any():
        notes.warnings.append(
            f"The diagonal of C is not 1 for {request.variables(is_not_one)}. It was replaced, "
            f"without rescaling. {_diagonal_advice(request, values)}"
        )
        return False
    if looks_like_percent:
        entries = request.entries_with_values(np.abs(values) > LARGEST_CORRELATION, values)
        notes.warnings.append(
            f"Most entries of C are far beyond ±1: {entries}. "
            "If they are percentages, divide them by 100."
        )
    return looks_like_percent


def _diagonal_advice(request: Request, values: Array) -> str:
    """What a diagonal other than 1 may mean, going by the entries off it."""
    variances = np.nan_to_num(values.diagonal(), nan=1.0)
    if _largest_off_diagonal(values) > LARGEST_CORRELATION:
        return "For a covariance matrix, use nearest_covariance."
    advice = "That is right if it held standard deviations, standard errors or reliabilities."
    is_blank = np.isnan(request.values)
    is_triangle = (is_blank != is_blank.T).sum() == is_blank.size - len(is_blank)
    if is_triangle and np.abs(variances).max() <= 1:
        advice += " If the table is a triangle without its diagonal, add that."
    if variances.min() >= 0 and not _far_beyond_variances(values, variances).any():
        advice += " For a covariance matrix, use nearest_covariance."
    return advice


def _largest_off_diagonal(values: Array) -> float:
    return float(np.nanmax(np.abs(values), initial=0, where=~np.eye(len(values), dtype=bool)))


def _are_mostly_percentages(values: Array) -> bool:
    """Whether no entry off the diagonal is beyond ±100, and most nonzero ones are beyond ±10."""
    sizes = np.abs(values[np.triu_indices(len(values), 1)])
    sizes = sizes[sizes > 0]
    return bool(sizes.size and sizes.max() <= 100 and np.median(sizes) > TYPICAL_PERCENTAGE)


def _warn_of_impossible_values(request: Request, values: Array, notes: Notes) -> None:
    """Name the cells that no estimate can give, such as a typing error or a code for a gap."""
    settings = request.settings
    variances = np.nan_to_num(values.diagonal(), nan=1.0)
    if not settings.is_correlation:
        impossible = _far_beyond_variances(values, variances)
        # Under `shrink` even a rounding error counts, since one entry moves all the others.
        if impossible.any() and not settings.is_shrinking:
            impossible &= _above_rounding_error(values, variances)
        _warn_of_zero_variances(request, values, impossible, notes)
        impossible[variances == 0] = impossible[:, variances == 0] = False
    else:
        impossible = (values > LARGEST_CORRELATION) | (values < -LARGEST_CORRELATION)
        np.fill_diagonal(impossible, False)
        if variances.max() > LARGEST_CORRELATION:  # it may be a covariance matrix
            impossible &= _far_beyond_variances(values, np.where(variances > 0, variances, np.inf))
    if impossible.any():
        entries = request.entries_with_values(impossible, values)
        advice = (
            "Such a value pulls the other entries with it; if it marks a missing entry, use NaN."
        )
        if impossible.sum() > len(values) and _largest_off_diagonal(values) <= 1:
            advice = (
                "If these are correlations, with standard deviations or errors on the diagonal, "
                "use nearest_correlation."
            )
        notes.warnings.append(f"{entries}, and so stands for a correlation beyond ±1. {advice}")
    if not settings.keep_diagonal and variances.min() < 0:  # a kept one makes it infeasible
        is_far_below_zero = variances < -_typical_variance(values, variances)
        if is_far_below_zero.any():
            entries = request.entries_with_values(np.diag(is_far_below_zero), values)
            notes.warnings.append(f"{entries}, but a variance cannot be negative.")


def _far_beyond_variances(values: Array, variances: Array) -> Array:
    """A mask of the entries with |Sᵢⱼ| > LARGEST_IMPLIED_CORRELATION · √|SᵢᵢSⱼⱼ|."""
    deviations = np.sqrt(np.abs(variances))
    if largest(values) / LARGEST_IMPLIED_CORRELATION <= deviations.min() ** 2:
        return np.zeros(values.shape, bool)  # all entries are within even the least limit
    return np.abs(values) > np.outer(LARGEST_IMPLIED_CORRELATION * deviations, deviations)


def _above_rounding_error(values: Array, variances: Array) -> Array:
    """A mask of the covariances that exceed the rounding errors that a constant column leaves."""
    sizes = np.minimum(np.abs(variances), _typical_variance(values, variances))
    return np.abs(values) > NOISE_FACTOR * ROUNDING * np.maximum.outer(sizes, sizes)


def _typical_variance(values: Array, variances: Array) -> float:
    """The median size of the nonzero variances, among variables with a covariance, if any."""
    is_nonzero = variances != 0
    has_covariance = is_nonzero & (np.count_nonzero(values, axis=1) > 1)
    sizes = np.abs(variances[has_covariance if has_covariance.any() else is_nonzero])
    return float(np.quantile(sizes, 0.5, method="lower")) if sizes.size else 0.0


def _warn_of_zero_variances(
    request: Request, values: Array, impossible: Array, notes: Notes
) -> None:
    """Warn of `impossible` covariances beside a variance of 0, which a repair would erase."""
    is_zero = (values.diagonal() == 0) & impossible.any(axis=1)
    if is_zero.any():
        entries = request.entries_with_values(impossible & (is_zero | is_zero[:, None]), values)
        notes.warnings.append(
            f"{entries}, but the variance is 0 for {request.variables(is_zero)}. While it stays 0, "
            "so must its covariances. If the diagonal was left out, fill it in."
        )


def _check_symmetry(request: Request, values: Array, notes: Notes) -> None:
    """Note triangles that differ by rounding, and raise ValueError if they differ by more."""
    asymmetry = np.abs(values - values.T.conj())
    units = np.abs(values)
    if request.settings.is_correlation:
        np.maximum(units, 1.0, out=units)
    else:
        deviations = np.sqrt(units.diagonal())
        np.maximum(units, np.outer(deviations, deviations), out=units)
    if not (asymmetry > SILENT_ASYMMETRY * units).any():
        return
    step = STEP_MARGIN * _decimal_step(values)
    allowed = np.clip(step, SMALL_ASYMMETRY * units, LARGEST_ASYMMETRY * units)
    np.maximum(allowed, _asymmetry_from_noise(values, asymmetry), out=allowed)
    is_too_large = asymmetry > np.maximum(allowed, allowed.T)
    if is_too_large.any():
        raise ValueError(_asymmetry_text(request, values, np.where(is_too_large, asymmetry, 0.0)))
    i, j = divmod(int(np.nanargmax(asymmetry)), len(values))
    notes.remarks.append(
        f"The triangles differed by rounding (up to {asymmetry[i, j]:.1e}, "
        f"at {request.entry(i, j)}), and were averaged."
    )


def _asymmetry_from_noise(values: Array, asymmetry: Array) -> Array:
    """How far the triangles may differ in each row, if they differ a little nearly everywhere.

    A difference of two matrices has the rounding errors of those, however small it is itself.
    """
    row_medians = np.quantile(np.nan_to_num(asymmetry), 0.5, axis=1, keepdims=True, method="lower")
    return np.minimum(NOISE_FACTOR * row_medians, SMALL_ASYMMETRY * np.nanmax(np.abs(values)))


def _decimal_step(values: Array) -> float:
    """One unit of the last decimal, if the table was rounded to one of USUAL_DECIMALS, or 0."""
    for decimals in USUAL_DECIMALS:
        errors = np.abs(to_decimals(values, decimals) - values)
        if not (errors > DECIMAL_ERROR * np.abs(values)).any():
            return 10.0**-decimals
    return 0.0


def _asymmetry_text(request: Request, values: Array, asymmetry: Array) -> str:
    """The error message that names the most asymmetric pair, with advice on the likely cause."""
    i, j = divmod(int(asymmetry.argmax()), len(values))
    if i == j:
        return f"{request.entry(i, i)} is {values[i, i]:g}, but the diagonal must be real"
    if has_zero_triangle(values):
        advice = "One triangle is all zeros: if it is meant to be blank, fill it with NaN."
    elif np.iscomplexobj(values):
        advice = "Each entry must be the complex conjugate of its mirror image."
    elif np.count_nonzero(asymmetry) >= 2 * len(values):  # more pairs than in one whole row
        advice = (
            "Many pairs differ. If the triangles hold different things, such as two samples, or "
            "p-values or standard errors, blank the one that is not meant. Only if both estimate "
            "the same, average the matrix with its transpose."
        )
    else:
        advice = "If one of them was edited, set its mirror image too, or leave that blank."
    symmetric = "Hermitian" if np.iscomplexobj(values) else "symmetric"
    return f"{request.name} is not {symmetric}: {request.mirror_images(i, j, values)}. {advice}"
