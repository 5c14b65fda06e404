"""Refuse a number such as −999 that stands for a missing entry, since a repair would fit it."""

import re

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.magnitudes import WIDEST_LOG2
from cvxnear.nearest.request import Request

LEAST_CODE = 9  # no code is smaller, and a code stands for a correlation of at least this
LARGEST_PERCENTAGE = 100
CODE_DIGITS = re.compile(r"9+(\.9+)?|77+|88+")  # as in 9, 99.9, 999, 77 and 888


def refuse_missing_codes(request: Request, values: Array) -> None:
    """Raise ValueError if an entry of the real matrix looks like a code, and can be no estimate.

    An entry with a weight of zero pulls nothing, and may hold anything.
    """
    variances = values.diagonal()
    is_correlation = request.settings.is_correlation
    least_unit = 1.0 if is_correlation else max(variances.min(), 1.0)
    if np.fmax.reduce(np.abs(values), None) / LEAST_CODE < least_unit:
        return
    if is_correlation or (variances == 1).all():
        is_code = _codes_among_correlations(values)
    else:
        is_code = _codes_among_covariances(values)
    weights = request.arguments.weights
    if is_code.any() and weights is not None and weights.shape == values.shape:
        is_code &= np.fmax(weights, weights.T) != 0
    if is_code.any():
        codes = np.where(is_code, values, values.T)
        raise ValueError(
            f"{request.entries_with_values(is_code | is_code.T, codes)}, which looks like a code "
            "for missing data, and would drag every other entry with it. Replace such codes with "
            "NaN, as na_values does in pandas.read_csv."
        )


def _codes_among_correlations(values: Array) -> Array:
    """A mask of the entries off the diagonal with a code's digits, or whole and beyond 100.

    The second kind has fill values such as −32768 and 1e20, up to where scaling refuses them.
    """
    sizes = np.abs(values)
    variances = values.diagonal()
    # A covariance matrix that was passed by mistake has large entries for a reason.
    variances = np.where(_have_code_digits(variances), 1.0, np.fmax(variances, 1.0))
    is_large = _stand_for_large_correlations(sizes, variances)
    is_whole = (sizes == np.rint(sizes)) & (sizes < 2.0**WIDEST_LOG2)
    is_code = is_large & is_whole & (sizes > LARGEST_PERCENTAGE)
    is_code[is_large] |= _have_code_digits(sizes[is_large])
    others = sizes[~is_code & ~np.eye(len(values), dtype=bool) & (sizes > 0)]
    if others.size and np.median(others) > 1:  # 9 and 99 are ordinary among percentages
        is_code &= (sizes > LARGEST_PERCENTAGE) & (sizes > LEAST_CODE * np.median(others))
    return is_code


def _codes_among_covariances(values: Array) -> Array:
    """A mask of the entries with a code's digits that are negative variances, or far too large."""
    variances = values.diagonal()
    is_code = _stand_for_large_correlations(np.abs(values), np.abs(variances))
    np.fill_diagonal(is_code, variances < 0)
    is_code[is_code] = _have_code_digits(values[is_code])
    return is_code


def _stand_for_large_correlations(sizes: Array, variances: Array) -> Array:
    """A mask of the entries off the diagonal with |Sᵢⱼ| ≥ LEAST_CODE · √(SᵢᵢSⱼⱼ)."""
    deviations = np.sqrt(variances)
    is_large = sizes >= np.outer(LEAST_CODE * deviations, deviations)
    np.fill_diagonal(is_large, False)
    return is_large


def _have_code_digits(numbers: Array) -> Array:
    """For each number of a vector, whether it is written as codes are, to single precision."""
    sizes, positions = np.unique(np.abs(numbers), return_inverse=True)
    is_code = [bool(CODE_DIGITS.fullmatch(f"{size:.7g}")) for size in sizes.tolist()]
    return np.array(is_code, bool)[positions]
