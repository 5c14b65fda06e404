"""Dense linear algebra through SciPy's BLAS alone.

The NumPy and SciPy wheels each bring a thread pool, and alternating between the two costs up to
40%. Only SciPy has single-precision eigenvalue routines, so every large product goes through here.
A Hermitian matrix is read from, and written to, its upper triangle.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, eigvalsh, lapack

from cvxnear.runtime.threads import UNTHREADED

Array = NDArray[Any]

ROUNDING = float(np.finfo(float).eps)  # the relative rounding error of double precision
NEAR_ZERO = 1e-300  # stands in for a zero that would be divided by or compared with
PREFIX = {"f": "s", "d": "d", "F": "c", "D": "z"}  # of a routine's name, by NumPy's type code
# LAPACK counts in 32 bits. The workspace of syevd is 2n² + 6n + 1 numbers, and the real workspace
# of heevd is 2n² + 5n + 1. Both pass 2³¹ − 1 at n = 32,767.
LARGEST_ORDER = 32_766
WORKSPACE_PER_ROW = 72  # numbers, beyond a copy of the matrix, that let heevd work in blocks
WORKSPACE_EXTRA = 4200  # numbers that it needs for one block's triangular factor

NOT_CONVERGED = "the eigendecomposition did not converge"
# NumPy multiplies this many entries sooner than SciPy is called, and on one thread.
TINY_PRODUCT = 2000
COPY_BELOW = 10_000  # entries; on more, two passes over an array are faster than a copy of it
CACHED = 16_000  # entries, of which a few arrays fit in a core's own cache
CHOLESKY_ERROR = 8 * ROUNDING  # what a factorisation may lose of the diagonal, for each row


def routine(library: ModuleType, like: Array, real: str, complex_: str = "") -> Callable[..., Any]:
    """The BLAS or LAPACK routine for the type of `like`, by its name without the type's letter.

    `complex_` is its name for complex numbers, if that differs.
    """
    return _routine(library, like.dtype.char, real, complex_)


@functools.cache
def _routine(library: ModuleType, code: str, real: str, complex_: str) -> Callable[..., Any]:
    name = complex_ if complex_ and code in "FD" else real
    return getattr(library, PREFIX[code] + name)


def single(a: Array) -> Array:
    """The array in single precision, real or complex."""
    return a.astype(np.complex64 if a.dtype.kind == "c" else np.float32, copy=False)


def adjoint(a: Array) -> Array:
    """The conjugate transpose of a matrix, or of each in a stack."""
    return (a.conj() if a.dtype.kind == "c" else a).swapaxes(-1, -2)


def differences(before: Array, after: Array) -> Array:
    """|after − before|, but zero where either is NaN or they differ only by rounding error."""
    sizes = np.abs(after - before)
    return np.where(sizes > CHOLESKY_ERROR * np.abs(before), sizes, 0.0)


def largest(a: Array) -> float:
    """The largest magnitude in `a`; NaN if it holds one."""
    if a.size > COPY_BELOW and a.dtype.kind == "f":
        return float(np.maximum(a.max(), -a.min()))
    return float(np.maximum.reduce(np.abs(a), None)) if a.size else 0.0


def largest_finite(a: Array) -> float:
    """The largest magnitude in a real vector that holds no NaN. It is faster than `largest`."""
    position = blas.idamax if a.dtype.char == "d" else blas.isamax
    return abs(float(a[position(a)])) if a.size else 0.0


def dot(a: Array, b: Array) -> float:
    """The inner product of two real vectors, in the precision of the first."""
    return (blas.ddot if a.dtype.char == "d" else blas.sdot)(a, b) if a.size else 0.0


def norm(a: Array) -> float:
    """The Euclidean norm of a real vector."""
    return dot(a, a) ** 0.5


def times(a: Array, b: Array) -> Array:
    """a @ b for a matrix a, without copying operands that are contiguous in either order."""
    if a.size <= TINY_PRODUCT and b.ndim == 1:
        return a.dot(b)
    if a.dtype != b.dtype:
        common = np.result_type(a, b)
        a = a.astype(common, copy=False)
        b = b.astype(common, copy=False)
    if not (a.size and b.size):
        return a @ b
    # BLAS reads by columns, so an operand that is stored by rows goes in as its transpose.
    flip_a = not a.flags.f_contiguous
    if b.ndim == 1:
        return routine(blas, a, "gemv")(1.0, a.T if flip_a else a, b, trans=flip_a)
    flip_b = not b.flags.f_contiguous
    gemm = routine(blas, a, "gemm")
    return gemm(1.0, a.T if flip_a else a, b.T if flip_b else b, trans_a=flip_a, trans_b=flip_b)


def add_product(total: Array, factor: float, a: Array, b: Array) -> Array:
    """factor · total + a @ b, in the place of `total` if that is stored by columns."""
    if not (a.size and b.size):
        return factor * total
    return routine(blas, a, "gemm")(1.0, a, b, factor, total, overwrite_c=True)


def hermitian_times(upper: Array, b: Array) -> Array:
    """U @ b for a matrix b and the Hermitian matrix U with that upper triangle."""
    if not b.size:
        return np.zeros_like(b)
    return routine(blas, b, "symm", "hemm")(1.0, upper, b)


def gram(a: Array) -> Array:
    """The upper triangle of a aᴴ."""
    if not a.size:
        return np.zeros((len(a), len(a)), a.dtype, order="F")
    if a.dtype.kind == "f" and not a.flags.f_contiguous:
        return routine(blas, a, "syrk")(1.0, a.T, trans=1)
    return routine(blas, a, "syrk", "herk")(1.0, a)


def mirrored(upper: Array) -> Array:
    """The full symmetric matrix, from its upper triangle with zeros below it."""
    return upper + np.triu(upper, 1).T


def cross_gram(a: Array, b: Array) -> Array:
    """The upper triangle of a bᴴ + b aᴴ."""
    return routine(blas, a, "syr2k", "her2k")(1.0, a, b) if a.size else gram(a)


def add_gram(upper: Array, a: Array) -> None:
    """Add a aᵀ to the upper triangle of a real matrix that is stored by columns."""
    blas.dsyrk(1.0, a, 1.0, upper, overwrite_c=True)


def add_cross_gram(upper: Array, a: Array, b: Array) -> Array:
    """The upper triangle of U + a bᴴ + b aᴴ, written over `upper` if stored by columns."""
    if not a.size:
        return upper
    return routine(blas, a, "syr2k", "her2k")(1.0, a, b, 1.0, upper, overwrite_c=True)


def principal(upper: Array, members: Array) -> Array:
    """The upper triangle of the submatrix on the ascending `members`, stored by columns."""
    result = np.zeros((members.size, members.size), order="F")
    width = CACHED // len(upper) + 1  # columns at a time, so that they stay in the cache
    for start in range(0, members.size, width):
        stop = start + width
        result.T[start:stop, :stop] = upper.T[members[start:stop]].take(members[:stop], axis=1)
    return result


def congruence(t: Array, upper: Array) -> Array:
    """tᴴ U t for the Hermitian matrix U."""
    return times(adjoint(t), hermitian_times(upper, t.astype(upper.dtype, copy=False)))


def row_products(a: Array, b: Array) -> Array:
    """The real inner product of each row of a with that row of b."""
    return np.einsum("ij,ij->i", a, b.conj() if b.dtype.kind == "c" else b).real


def row_norms(a: Array) -> Array:
    return np.sqrt(row_products(a, a))


def require_order(n: int) -> None:
    """Raise MemoryError if a matrix of order n is too large for `eigh` on any machine."""
    if n > LARGEST_ORDER:
        raise MemoryError(
            f"A matrix of order {n:,} is too large: above {LARGEST_ORDER:,}, the workspace of "
            "LAPACK's eigendecomposition overflows 32 bits. More memory does not help."
        )


def is_for_numpy(matrices: Array) -> bool:
    """Whether these matrices are small and complex: SciPy would wake its threads for them."""
    return matrices.dtype.kind == "c" and matrices.shape[-1] <= UNTHREADED


def eigh(upper: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a Hermitian matrix, and their vectors. Overwrites `upper`."""
    if not upper.size:
        return np.zeros(0), upper
    if is_for_numpy(upper):
        values, vectors = np.linalg.eigh(upper, "U")
        return values.astype(float), np.asfortranarray(vectors)
    n = len(upper)
    require_order(n)
    options = {}
    if upper.dtype.kind == "c":
        # With SciPy's default workspace, heevd cannot work in blocks, and takes half as long again.
        options["lwork"] = n * (n + WORKSPACE_PER_ROW) + WORKSPACE_EXTRA
    decompose = routine(lapack, upper, "syevd", "heevd")
    values, vectors, info = decompose(upper, overwrite_a=True, **options)
    if info:
        raise np.linalg.LinAlgError(NOT_CONVERGED)
    return values.astype(float), vectors


def eigenvalues(upper: Array) -> Array:
    """The ascending eigenvalues of a Hermitian matrix. Overwrites `upper`."""
    if len(upper) <= UNTHREADED:  # NumPy's wrapper is the quicker one
        return np.linalg.eigvalsh(upper, "U")
    return eigvalsh(upper, lower=False, overwrite_a=True, check_finite=False, driver="ev")


def cholesky(upper: Array) -> Array | None:
    """The factor R of Rᴴ R, or None if the matrix is not positive definite. Overwrites `upper`."""
    factor, info = routine(lapack, upper, "potrf")(upper, overwrite_a=True)
    return None if info else factor


def definite_solve(upper: Array, b: Array) -> Array | None:
    """U⁻¹b for a small real symmetric matrix U, or None if U is not positive definite."""
    _, x, info = lapack.dposv(upper, b)
    return None if info else x


def cholesky_solve(factor: Array, b: Array) -> Array:
    """(Rᴴ R)⁻¹b for the upper triangular `factor` R, and a vector or matrix b."""
    if b.ndim > 1 and b.size:
        return routine(lapack, factor, "potrs")(factor, b)[0]
    solve = routine(blas, factor, "trsv")  # for one vector, two to three times as fast as potrs
    return solve(factor, solve(factor, b, trans=2), overwrite_x=True) if b.size else b


def definite_inverse(upper: Array) -> Array:
    """The upper triangle of a real positive definite matrix's inverse. Overwrites `upper`."""
    factor = cholesky(upper)
    if factor is None:
        raise np.linalg.LinAlgError("the matrix is not definite")
    if len(factor) <= UNTHREADED:  # potri would wake the threads
        return gram(lapack.dtrtri(factor, overwrite_c=True)[0])
    return lapack.dpotri(factor, overwrite_c=True)[0]


def triangular_solve(factor: Array, b: Array) -> Array:
    """factor⁻¹ b for an upper triangular factor and a matrix b.

    It calls BLAS, because LAPACK's routine wakes the threads however small the matrices are.
    """
    return routine(blas, factor, "trsm")(1.0, factor, b) if b.size else b


def is_semidefinite(upper: Array) -> bool:
    """Whether the matrix is PSD to rounding, relative to its own diagonal. Overwrites `upper`."""
    diagonal = upper.diagonal().real.copy()
    is_empty = diagonal <= 0  # such a row must be zero throughout
    if is_empty.any() and (upper[is_empty].any() or upper[:, is_empty].any()):
        return False
    np.fill_diagonal(upper, np.where(is_empty, 1.0, diagonal * (1 + len(upper) * CHOLESKY_ERROR)))
    return cholesky(upper) is not None
