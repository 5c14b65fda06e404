"""Rough seconds for the basic operations, on two cores of a current machine.

They only choose between ways to the same answer, so their ratios matter and a factor of two does
not. Nothing is ever timed, and so the same model always takes the same path.
"""

CALL = 1.5e-6  # any call of NumPy or BLAS from Python
SPARSE_CALL = 6e-6  # a product with a SciPy sparse matrix
SPARSE_BUILD = 8e-5  # anything that makes a new SciPy sparse matrix
PASS = 1e-9  # an entry of an elementwise operation, or of a sparse product
GATHER = 3e-9  # an entry that is read or written by its index
STREAM = 2.5e-10  # an entry of a dense matrix that multiplies a vector
SPARSE_ROWS = 4e-10  # a nonzero times an entry, in a sparse matrix's product with a dense one
FLOP = 2e-11  # an operation in a product or a factorisation of dense matrices
SPARSE_FLOP = 1e-9  # an operation in a sparse factorisation
# With no more nonzeros than this, three calls of NumPy multiply sooner than SciPy does.
LISTED_NONZEROS = (SPARSE_CALL - 3 * CALL) / (2 * PASS)
# An eigendecomposition takes about this many times longer in complex numbers.
COMPLEX = 2.5


def dense_product(entries: float) -> float:
    """The seconds to multiply a vector by a dense matrix with that many entries."""
    return CALL + STREAM * entries


def sparse_product(nonzeros: float) -> float:
    """The seconds to multiply a vector by a sparse matrix: by three NumPy calls, or by SciPy."""
    return min(3 * (CALL + PASS * nonzeros), SPARSE_CALL + PASS * nonzeros)


def cholesky(n: float) -> float:
    """The seconds to factorise a dense definite matrix of order n."""
    return CALL + PASS * n**2 + FLOP * n**3 / 3


def eigh(n: float, is_complex: bool = False) -> float:
    """The seconds for all eigenvalues and eigenvectors of a Hermitian matrix of order n.

    Up to n of several hundred, the n² term dominates: the work that is not in matrix products.
    """
    return (CALL + 80 * PASS * n**2 + 3 * FLOP * n**3) * (COMPLEX if is_complex else 1.0)
