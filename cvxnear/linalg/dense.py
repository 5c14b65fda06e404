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

Array = NDArray[Any]

ROUNDING = float(np.finfo(float).eps)
NEAR_ZERO = 1e-300  # stands in for a zero that would be divided by or compared with
PREFIX = {"f": "s", "d": "d", "F": "c", "D": "z"}
# LAPACK counts in 32 bits. The workspace of syevd is 2n² + 6n + 1 numbers, and the real workspace
# of heevd is 2n² + 5n + 1. Both pass 2³¹ − 1 at n = 32,767.
LARGEST_ORDER = 32_766
BLOCKED_ROOM = 72, 4200  # numbers of workspace, for each row and in all, beyond the matrix
# From this order on, blocks of so many reflectors save a tenth of an eigendecomposition.
STAGED_FROM, WIDE = 600, 128
UNTHREADED = 25  # up to this order, a decomposition starts no threads
REFLECTORS = 32  # in a block of a QR update, as in LAPACK's own QR
NOT_CONVERGED = "the eigendecomposition did not converge"
# NumPy multiplies this many entries sooner than SciPy is called, and on one thread.
TINY_PRODUCT = 2000
COPY_BELOW = 10_000  # entries; on more, two passes over an array are faster than a copy of it
CACHED = 16_000  # entries, of which a few arrays fit in a core's own cache
CHOLESKY_ERROR = 8 * ROUNDING  # what a factorisation may lose of the diagonal, for each row


def routine(library: ModuleType, like: Array, real: str, complex_: str = "") -> Callable[..., Any]:
    """The BLAS or LAPACK routine for the type of `like`."""
    return _routine(library, like.dtype.char, real, complex_)


@functools.cache
def _routine(library: ModuleType, code: str, real: str, complex_: str) -> Callable[..., Any]:
    return getattr(library, PREFIX[code] + (complex_ if complex_ and code in "FD" else real))


def single(a: Array) -> Array:
    return a.astype(np.complex64 if a.dtype.kind == "c" else np.float32, copy=False)


def adjoint(a: Array) -> Array:
    """Of a matrix, or of each in a stack."""
    return (a.conj() if a.dtype.kind == "c" else a).swapaxes(-1, -2)


def differences(before: Array, after: Array) -> Array:
    """The size of each change. It is zero for a blank, and where only the last bits differ."""
    sizes = np.abs(after - before)
    return np.where(sizes > CHOLESKY_ERROR * np.abs(before), sizes, 0.0)


def largest(a: Array) -> float:
    """The largest magnitude in `a`; NaN if it holds one."""
    if a.size > COPY_BELOW and a.dtype.kind == "f":
        return float(np.maximum(a.max(), -a.min()))
    return float(np.maximum.reduce(np.abs(a), None)) if a.size else 0.0


def largest_finite(a: Array) -> float:
    """The same in a fraction of the time, for a real vector that is known to hold no NaN."""
    position = blas.idamax if a.dtype.char == "d" else blas.isamax
    return abs(float(a[position(a)])) if a.size else 0.0


def dot(a: Array, b: Array) -> float:
    return (blas.ddot if a.dtype.char == "d" else blas.sdot)(a, b) if a.size else 0.0


def norm(a: Array) -> float:
    return dot(a, a) ** 0.5


def times(a: Array, b: Array) -> Array:
    """a @ b for a matrix a, without copying operands that are contiguous in either order."""
    if a.size <= TINY_PRODUCT and b.ndim == 1:
        return a.dot(b)
    if a.dtype != b.dtype:
        common = np.result_type(a, b)
        a, b = a.astype(common, copy=False), b.astype(common, copy=False)
    if not (a.size and b.size):
        return a @ b
    flip_a, flip_b = not a.flags.f_contiguous, not b.flags.f_contiguous
    if b.ndim == 1:
        return routine(blas, a, "gemv")(1.0, a.T if flip_a else a, b, trans=flip_a)
    gemm = routine(blas, a, "gemm")
    return gemm(1.0, a.T if flip_a else a, b.T if flip_b else b, trans_a=flip_a, trans_b=flip_b)


def add_product(total: Array, factor: float, a: Array, b: Array) -> Array:
    """factor · total + a @ b, in the place of `total` if that is stored by columns."""
    if not (a.size and b.size):
        return factor * total
    return routine(blas, a, "gemm")(1.0, a, b, factor, total, overwrite_c=True)


def hermitian_times(upper: Array, b: Array) -> Array:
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
    """The whole real matrix, from a triangle with zeros below it."""
    return upper + np.triu(upper, 1).T


def cross_gram(a: Array, b: Array) -> Array:
    """The upper triangle of a bᴴ + b aᴴ."""
    return routine(blas, a, "syr2k", "her2k")(1.0, a, b) if a.size else gram(a)


def add_cross_gram(upper: Array, a: Array, b: Array) -> Array:
    """upper + `cross_gram`, in its place if it is stored by columns."""
    if not a.size:
        return upper
    return routine(blas, a, "syr2k", "her2k")(1.0, a, b, 1.0, upper, overwrite_c=True)


def principal(upper: Array, members: Array) -> Array:
    """The upper triangle of the submatrix on the ascending `members`, stored by columns."""
    result, width = np.zeros((members.size, members.size), order="F"), CACHED // len(upper) + 1
    for start in range(0, members.size, width):
        stop = start + width
        result.T[start:stop, :stop] = upper.T[members[start:stop]].take(members[:stop], axis=1)
    return result


def congruence(t: Array, upper: Array) -> Array:
    """tᴴ U t for the Hermitian matrix U."""
    return times(adjoint(t), hermitian_times(upper, t.astype(upper.dtype, copy=False)))


def row_products(a: Array, b: Array) -> Array:
    """The real diagonal of a bᴴ."""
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
    """Whether NumPy should decompose them. SciPy's BLAS wakes its threads for any complex one."""
    return matrices.dtype.kind == "c" and matrices.shape[-1] <= UNTHREADED


def eigh(upper: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors. Overwrites `upper`."""
    if not upper.size:
        return np.zeros(0), upper
    if is_for_numpy(upper):
        values, vectors = np.linalg.eigh(upper, "U")
        return values.astype(float), np.asfortranarray(vectors)
    require_order(len(upper))
    if len(upper) >= STAGED_FROM and upper.dtype.kind == "f" and hasattr(lapack, "dstevd"):
        return _eigh_in_stages(upper)  # SciPy has the middle one from 1.16 on
    n, decompose = len(upper), routine(lapack, upper, "syevd", "heevd")
    # With SciPy's default workspace, heevd cannot work in blocks, and takes half as long again.
    room = {"lwork": n * (n + BLOCKED_ROOM[0]) + BLOCKED_ROOM[1]} if upper.dtype.kind == "c" else {}
    values, vectors, info = decompose(upper, overwrite_a=True, **room)
    if info:
        raise np.linalg.LinAlgError(NOT_CONVERGED)
    return values.astype(float), vectors


def _eigh_in_stages(upper: Array) -> tuple[Array, Array]:
    """The three stages of syevd. The last applies the reflectors in wider blocks than it does."""
    n, gemm = len(upper), routine(blas, upper, "gemm")
    tridiagonalise = routine(lapack, upper, "sytrd")
    upper, diagonal, beside, factors, _ = tridiagonalise(upper, lwork=n * WIDE, overwrite_a=True)
    values, rows, info = routine(lapack, upper, "stevd")(diagonal, beside)
    if info:
        raise np.linalg.LinAlgError(NOT_CONVERGED)
    rows = np.asfortranarray(rows.T)
    for start in range(0, n - 1, WIDE):
        # The block's product is I − V T⁻ᵀ Vᵀ. A reflector with a factor of zero is the identity.
        stop = min(start + WIDE, n - 1)
        v, own = np.array(upper[:stop, start + 1 : stop + 1], order="F"), factors[start:stop]
        v[start:] = np.triu(v[start:], 1) + np.eye(stop - start)
        v[:, own == 0] = 0.0
        t = routine(blas, v, "syrk")(1.0, v, trans=1)
        np.fill_diagonal(t, 1 / np.where(own, own, 1.0))
        inverse, leading = routine(lapack, t, "trtri")(t)[0], rows[:, :stop]
        along = routine(blas, t, "trmm")(1.0, inverse, gemm(1.0, leading, v), side=1)
        gemm(-1.0, along, v, 1.0, leading, trans_b=True, overwrite_c=True)
    upper[:] = rows.T
    return values.astype(float), upper


def eigenvalues(upper: Array) -> Array:
    """Ascending. Overwrites `upper`."""
    if len(upper) <= UNTHREADED:  # NumPy's wrapper is the quicker one
        return np.linalg.eigvalsh(upper, "U")
    return eigvalsh(upper, lower=False, overwrite_a=True, check_finite=False, driver="ev")


def cholesky(upper: Array) -> Array | None:
    """The factor R of Rᴴ R, or None if the matrix is not positive definite. Overwrites `upper`."""
    factor, info = routine(lapack, upper, "potrf")(upper, overwrite_a=True)
    return None if info else factor


def with_rows(factor: Array, rows: Array) -> Array:
    """The factor of RᵀR + BᵀB for real rows B, in the place of R. The sum is never rounded."""
    return lapack.dtpqrt(0, min(REFLECTORS, len(factor)), factor, rows, overwrite_a=True)[0]


def definite_solve(upper: Array, b: Array) -> Array | None:
    """For a small real matrix. The result is None if that is not positive definite."""
    _, x, info = lapack.dposv(upper, b)
    return None if info else x


def cholesky_solve(factor: Array, b: Array) -> Array:
    if b.ndim > 1 and b.size:
        return routine(lapack, factor, "potrs")(factor, b)[0]
    solve = routine(blas, factor, "trsv")  # for one vector, two to three times as fast as potrs
    return solve(factor, solve(factor, b, trans=2), overwrite_x=True) if b.size else b


def definite_inverse(upper: Array) -> Array:
    """The upper triangle of a real matrix's inverse. Overwrites `upper`."""
    if (factor := cholesky(upper)) is None:
        raise np.linalg.LinAlgError("the matrix is not definite")
    if len(factor) <= UNTHREADED:  # potri would wake the threads
        return gram(lapack.dtrtri(factor, overwrite_c=True)[0])
    return lapack.dpotri(factor, overwrite_c=True)[0]


def triangular_solve(factor: Array, b: Array) -> Array:
    """factor⁻¹ b for matrices. LAPACK's routine wakes the threads however small they are."""
    return routine(blas, factor, "trsm")(1.0, factor, b) if b.size else b


def is_semidefinite(upper: Array) -> bool:
    """Whether the matrix is PSD to rounding, relative to its own diagonal. Overwrites `upper`."""
    diagonal = upper.diagonal().real.copy()
    empty = diagonal <= 0
    if empty.any() and (upper[empty].any() or upper[:, empty].any()):
        return False
    np.fill_diagonal(upper, np.where(empty, 1.0, diagonal * (1 + len(upper) * CHOLESKY_ERROR)))
    return cholesky(upper) is not None
