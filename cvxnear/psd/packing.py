"""A symmetric or Hermitian matrix as the real vector of its distinct entries."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, wraps
from typing import TypeVar
from weakref import WeakValueDictionary

import numpy as np
from scipy.linalg import blas, lapack

from cvxnear.linalg.dense import Array, adjoint, cholesky, routine

ROOT2 = 2.0**0.5
# Up to this order Python's calls cost more than the arithmetic, so index tables are cached.
SMALL = 80
# The rows of a position table that are filled at once, so that no n × n temporary is needed.
TABLE_ROWS = 64
# The position tables that are in use, by order. A whole variable is recognised by their identity.
_TABLES: WeakValueDictionary[int, Array] = WeakValueDictionary()
Table = TypeVar("Table")


def _shared(build: Callable[["Packing"], Table]) -> cached_property[Table]:
    """A cached property that equal packings share, if they are small. Never write to its value."""
    build_once = cache(build)

    @wraps(build)
    def look_up(packing: "Packing") -> Table:
        return build_once(packing) if packing.n <= SMALL else build(packing)

    return cached_property(look_up)


@dataclass(frozen=True)
class Packing:
    """The layout of a symmetric or Hermitian matrix of order n in a real, *packed* vector.

    Entry (i, j), i ≤ j, sits at j(j+1)/2 + i. The imaginary parts, with i < j, follow the real
    ones. The *isometric* form multiplies off-diagonal entries by √2, so that the vector's
    Euclidean norm is the matrix's Frobenius norm.
    """

    n: int
    is_complex: bool = False

    @property
    def reals(self) -> int:
        """The number of real parts, which come first in the packed vector."""
        return self.n * (self.n + 1) // 2

    @property
    def size(self) -> int:
        """The length of the packed vector."""
        return self.n**2 if self.is_complex else self.reals

    @_shared
    def diagonal(self) -> Array:
        """The packed positions of the diagonal entries."""
        j = np.arange(self.n)
        return j * (j + 3) // 2

    def multiplicity(self) -> Array:
        """How often each packed entry occurs in the matrix."""
        counts = np.full(self.size, 2.0)
        counts[self.diagonal] = 1.0
        return counts

    def table(self) -> Array:
        """The packed position of each entry's real part, flattened by rows. Never write to it."""
        table = _TABLES.get(self.n)
        if table is None:
            j = np.arange(self.n)
            column_starts = self.diagonal - j
            # Entry (i, j) is at the larger of column_starts[i] + j and column_starts[j] + i.
            square = np.add.outer(column_starts, j)
            for first in range(0, self.n, TABLE_ROWS):
                chunk = slice(first, first + TABLE_ROWS)
                rows = square[chunk]
                np.maximum(rows, np.add.outer(j[chunk], column_starts), out=rows)
            _TABLES[self.n] = table = square.ravel()
        return table

    def coordinates(self, positions: Array) -> tuple[Array, Array]:
        """The row and column, i ≤ j, of packed positions."""
        # The imaginary parts are packed as a triangle of order n − 1 that starts in column 1.
        is_imaginary = positions >= self.reals
        in_triangle = positions - is_imaginary * self.reals
        j = np.searchsorted(self.diagonal, in_triangle)
        return in_triangle - j * (j + 1) // 2, j + is_imaginary

    @_shared
    def all_coordinates(self) -> Array:
        """The row and column of every packed position, as a 2 × size array."""
        return np.array(self.coordinates(np.arange(self.size)))

    def positions(self, submatrix: "Packing", members: Array) -> Array:
        """The packed positions of the principal submatrix on the ascending indices `members`.

        They are in the order in which the packing `submatrix` lists its entries.
        """
        local_i, local_j = submatrix.coordinates(np.arange(submatrix.size))
        i = members[local_i]
        j = members[local_j]
        positions = j * (j + 1) // 2 + i
        positions[submatrix.reals :] += self.reals - j[submatrix.reals :]
        return positions

    def pack(self, upper: Array) -> Array:
        """The packed vector of a matrix, of which only the upper triangle is read."""
        if not self.is_complex:
            return _pack_real(upper)
        if self.n <= SMALL and upper.dtype.kind == "c":
            floats = upper.ravel("F").view(upper.dtype.char.lower())
            return floats.take(self._positions_by_columns)
        return np.concatenate([_pack_real(upper.real), _pack_real(upper.imag[:-1, 1:])])

    def unpack(self, packed: Array) -> Array:
        """The upper triangle, in Fortran order and the precision of `packed`."""
        if self.is_complex and self.n <= SMALL:
            floats = np.zeros(2 * self.size, packed.dtype)
            floats[self._positions_by_columns] = packed
            return floats.view(packed.dtype.char.upper()).reshape(self.n, self.n).T
        real = _unpack_real(self.n, packed[: self.reals])
        if not self.is_complex:
            return real
        upper = real.astype(np.result_type(real, np.complex64), order="F")
        upper.imag[:-1, 1:] = _unpack_real(self.n - 1, packed[self.reals :])
        return upper

    def full(self, packed: Array) -> Array:
        """The matrix with both triangles filled in."""
        upper = self.unpack(packed)
        matrix = upper + adjoint(upper)
        np.fill_diagonal(matrix, packed[self.diagonal])
        return matrix

    def stack(self, packed: Array) -> Array:
        """The full matrix for each row of `packed`."""
        real, imaginary, signs = self._full_positions
        matrices = packed.take(real, axis=-1)
        return matrices + signs * packed.take(imaginary, axis=-1) if self.is_complex else matrices

    def pack_stack(self, matrices: Array) -> Array:
        """The packed vector of each matrix in an array of shape (..., n, n)."""
        floats = np.ascontiguousarray(matrices).view(float)
        return floats.reshape(*matrices.shape[:-2], -1).take(self._positions_by_rows, axis=-1)

    @_shared
    def _full_positions(self) -> tuple[Array, Array, Array]:
        """Three n × n tables: the packed position of each entry's real part, that of its imaginary
        part, and the factor on the latter, which is i above the diagonal and −i below it.
        """
        i, j = np.indices((self.n, self.n))
        real = self.table().reshape(self.n, self.n)
        imaginary = np.where(i == j, 0, real - np.maximum(i, j) + self.reals)
        return real, imaginary, 1j * np.sign(j - i)

    def _float_positions(self, entries: Array) -> Array:
        """Where each packed value lies when a flat matrix is viewed as real numbers.

        `entries` gives, for each packed position, the index of its entry in that flat matrix.
        """
        if not self.is_complex:
            return entries
        positions = 2 * entries
        positions[self.reals :] += 1
        return positions

    @_shared
    def _positions_by_rows(self) -> Array:
        """Where each packed value lies among the real numbers of a matrix in C order."""
        i, j = self.all_coordinates
        return self._float_positions(i * self.n + j)

    @_shared
    def _positions_by_columns(self) -> Array:
        """Where each packed value lies among the real numbers of a matrix in Fortran order."""
        i, j = self.all_coordinates
        return self._float_positions(j * self.n + i)

    def is_definite(self, packed: Array, shift: Array) -> bool:
        """Whether the matrix has a Cholesky factor, once `shift` is added to its diagonal."""
        if self.is_complex:
            upper = self.unpack(packed)
            np.fill_diagonal(upper, packed[self.diagonal] + shift)
            return cholesky(upper) is not None
        # LAPACK's rectangular packed format is as fast as the full one, in half the memory.
        rectangle = lapack.dtpttf(self.n, packed)[0]
        j = np.arange(self.n)
        half = self.n // 2
        height = 2 * half + 1
        diagonal = np.where(j < half, half + 1 + j + height * j, j + height * (j - half))
        rectangle[diagonal] += shift
        return not lapack.dpftrf(self.n, rectangle, overwrite_a=True)[1]

    def outer(self, d: Array) -> Array:
        """dᵢdⱼ at every packed position that belongs to entry (i, j)."""
        if self.is_complex and self.n <= SMALL:
            return np.multiply(*d.take(self.all_coordinates), dtype=float)
        products = blas.dspr(self.n, 1.0, d, np.zeros(self.reals), overwrite_ap=True)
        if not self.is_complex:
            return products
        return np.append(products, np.delete(products, self.diagonal))

    def pairwise_minimum(self, d: Array) -> Array:
        """min(dᵢ, dⱼ) at every packed position that belongs to entry (i, j)."""
        minima = np.minimum.outer(d, d).T
        return self.pack(minima * (1 + 1j) if self.is_complex else minima)

    def row_sample(self, count: int) -> tuple[Array, Array]:
        """Up to `count` evenly spaced columns, and the packed positions of their entries by row."""
        i = np.arange(self.n)[:, None]
        j = np.arange(self.n) if self.n <= count else np.arange(count) * self.n // count
        return j, self.diagonal[np.maximum(i, j)] - np.abs(i - j)

    def row_sums(self, packed: Array) -> Array:
        """Share each packed value equally between its row and its column, and add up by row."""
        if self.is_complex and self.n <= SMALL:
            i, j = self.all_coordinates
            return (np.bincount(i, packed) + np.bincount(j, packed)) / 2
        sums = blas.dspmv(self.n, 0.5, packed[: self.reals], np.ones(self.n))
        sums += packed[self.diagonal] / 2
        if self.is_complex:
            imaginary = _unpack_real(self.n - 1, packed[self.reals :])
            sums[:-1] += imaginary.sum(axis=1) / 2
            sums[1:] += imaginary.sum(axis=0) / 2
        return sums

    def magnitudes(self, packed: Array) -> Array:
        """The full real matrix of the entries' absolute values."""
        return np.abs(self.full(packed))

    def to_matrix(self, isometric: Array) -> Array:
        """The upper triangle of √2 times the matrix that has this isometric form.

        With that factor only the diagonal needs scaling, which spares a pass over the entries.
        """
        upper = self.unpack(isometric)
        upper.T.reshape(-1)[:: self.n + 1] *= ROOT2
        return upper

    def from_matrix(self, upper: Array) -> Array:
        """The isometric form of M, from the upper triangle of √2 M. It undoes `to_matrix`."""
        isometric = self.pack(upper)
        isometric[self.diagonal] /= ROOT2
        return isometric

    def to_full_single(self, isometric: Array) -> Array:
        """The full matrix in Fortran order, from its isometric form in single precision.

        It goes through index tables, so it suits small orders.
        """
        positions, factors = self._to_full_tables
        floats = isometric.take(positions)
        floats *= factors
        return floats.view("F" if self.is_complex else "f").reshape(self.n, self.n).T

    def from_half_single(self, half: Array) -> Array:
        """The isometric form of H + Hᴴ, for a full H in single precision and Fortran order."""
        positions, factors = self._from_half_tables
        both = half.T.view("f").take(positions)
        both *= factors
        return both[0] + both[1]

    @_shared
    def _to_full_tables(self) -> tuple[Array, Array]:
        """For each real number of a full matrix in Fortran order: its position in the isometric
        form, and the factor that turns the value there into that number.
        """
        positions, imaginary, signs = (table.T for table in self._full_positions)
        factors = np.where(np.eye(self.n), 1.0, 1 / ROOT2)
        if self.is_complex:
            positions = np.dstack([positions, imaginary])
            factors = np.dstack([factors, signs.imag / ROOT2])
        return positions.ravel(), factors.ravel().astype("f")

    @_shared
    def _from_half_tables(self) -> tuple[Array, Array]:
        """For each packed value: where entries (i, j) and (j, i) lie among the real numbers of a
        full matrix H in Fortran order, and their factors in the isometric form of H + Hᴴ.
        """
        positions = np.array([self._positions_by_columns, self._positions_by_rows])
        roots = np.sqrt(self.multiplicity())
        is_imaginary = np.arange(self.size) >= self.reals
        return positions, np.array([roots, np.where(is_imaginary, -roots, roots)], "f")


def _pack_real(upper: Array) -> Array:
    """The upper triangle of a real square matrix, column by column."""
    return routine(lapack, upper, "trttp")(upper)[0] if upper.size else upper.ravel()


def _unpack_real(n: int, packed: Array) -> Array:
    """The real upper triangular matrix of order n that has these entries, column by column."""
    return routine(lapack, packed, "tpttr")(n, packed)[0] if n else packed.reshape(0, 0)
