"""Arithmetic on numbers of any size. Sizes are compared as logarithms, so that none overflows."""

import numpy as np
import scipy.linalg

from cvxnear.linalg import Array, portable
from cvxnear.linalg.portable import Tensor

# Numbers within a factor of 2⁶⁴ ≈ 2e19 of 1 are ordinary: products of a dozen of them fit a double.
ORDINARY_LOG2 = 64
# Once scaled, the numbers of one solve may span a factor of 2¹⁹⁰ ≈ 2e57, as the solver requires.
WIDEST_LOG2 = 190


def log2_size(values: Array | float) -> Array:
    """log₂ of each magnitude, which is −∞ for a zero."""
    with np.errstate(divide="ignore"):
        return np.log2(np.abs(values))


def are_ordinary(values: Tensor) -> Tensor:
    """For each number, whether it is zero or near enough to 1 to need no scaling."""
    sizes = portable.namespace(values).abs(values)
    return (sizes <= 2.0**ORDINARY_LOG2) & ((sizes >= 2.0**-ORDINARY_LOG2) | (sizes == 0))


def deviation_exponents(log2_variances: Array) -> Array:
    """The integer d that brings each variance / 4ᵈ nearest to 1. It is 0 for a variance of zero."""
    return np.rint(np.where(np.isfinite(log2_variances), log2_variances, 0.0) / 2).astype(int)


def times_power_of_two(values: Array | float, exponents: Array) -> Array:
    """values · 2^exponents, which is exact unless it leaves the range of a double."""
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(values, exponents)


def to_decimals(values: Tensor, decimals: int) -> Tensor:
    """Round to so many decimals. Values so large that the rounding overflows are kept."""
    xp = portable.namespace(values)
    with np.errstate(over="ignore", invalid="ignore"):
        # By an array: on a GPU, dividing by a number multiplies by its inexact reciprocal.
        power = portable.full((), 10.0**decimals, values)
        rounded = xp.round(values * power) / power
    return xp.where(xp.isfinite(rounded), rounded, values)


def frobenius_norm(matrix: Array) -> float:
    """‖matrix‖_F by the BLAS routine, whose squares neither overflow nor vanish."""
    return float(scipy.linalg.norm(matrix.ravel(), check_finite=False))
