"""Which numbers the core takes as they are. Sizes are compared as logarithms: none overflows."""

import numpy as np
import scipy.linalg

from cvxnear.linalg import Array

# Numbers within a factor of 2⁶⁴ ≈ 2e19 of 1 are ordinary: products of a dozen of them fit a double.
ORDINARY = 64
# Once scaled, the numbers of one solve may span a factor of 2¹⁹⁰ ≈ 2e57, as the core requires.
WIDEST = 190


def bits(values: Array | float) -> Array:
    """log₂ of each magnitude, which is −∞ for a zero."""
    with np.errstate(divide="ignore"):
        return np.log2(np.abs(values))


def are_ordinary(values: Array | float) -> Array:
    """For each number, whether it is zero or needs no scaling."""
    sizes = np.abs(values)
    return (sizes <= 2.0**ORDINARY) & ((sizes >= 2.0**-ORDINARY) | (sizes == 0))


def deviation_exponents(variance_bits: Array) -> Array:
    """The whole d that brings each variance / 4ᵈ nearest to 1. It is 0 for a variance of zero."""
    return np.rint(np.where(np.isfinite(variance_bits), variance_bits, 0.0) / 2).astype(int)


def shifted(values: Array | float, exponents: Array) -> Array:
    """values · 2^exponents, which is exact unless it leaves the range of a double."""
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(values, exponents)


def frobenius_norm(matrix: Array) -> float:
    """By the BLAS routine, whose squares neither overflow nor vanish."""
    return float(scipy.linalg.norm(matrix.ravel(), check_finite=False))
