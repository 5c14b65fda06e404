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
TABLE_ROWS = 64  # filled at once, so that a large table needs no second one
# The tables that are in use, so that a whole variable can be recognised by identity.
_TABLES: WeakValueDictionary[int, Array] = WeakValueDictionary()
# Up to this order calls outweigh arithmetic, so work goes through tables that all packings share.
SMALL = 80
Table = TypeVar("Table")


def _shared(make: Callable[["Packing"], Table]) -> cached_property[Table]:
    """A table of a packing. Never write to it."""
    kept = cache(make)
    return cached_property(wraps(make)(lambda own: kept(own) if own.n <= SMALL else make(own)))


@dataclass(frozen=True)
class Packing:
    """Entry (i, j), i ≤ j, sits at j(j+1)/2 + i; imaginary parts with i < j follow the reals.

    The *isometric* form multiplies off-diagonal entries by √2, so that the vector's Euclidean
    norm is the matrix's Frobenius norm.
    """

    n: int
    is_complex: bool = False

    @property
    def reals(self) -> int:
        return self.n * (self.n + 1) // 2

    @property
    def size(self) -> int:
        return self.n**2 if self.is_complex else self.reals

    @_shared
    def diagonal(self) -> Array:
        j = np.arange(self.n)
        return j * (j + 3) // 2

    def multiplicity(self) -> Array:
        """How often each packed entry occurs in the matrix."""
        counts = np.full(self.size, 2.0)
        counts[self.diagonal] = 1.0
        return counts

    def table(self) -> Array:
        """The position of the real part of each entry, flattened by rows. Never write to it."""
        table = _TABLES.get(self.n)
        if table is None:
            j = np.arange(self.n)
            starts = self.diagonal - j
            square = np.add.outer(starts, j)  # right below the diagonal, and too small above it
            for at in range(0, self.n, TABLE_ROWS):
                rows = square[at : at + TABLE_ROWS]
                np.maximum(rows, np.add.outer(j[at : at + TABLE_ROWS], starts), out=rows)
            _TABLES[self.n] = table = square.ravel()
        return table

    def coordinates(self, positions: Array) -> tuple[Array, Array]:
        """The row and column, i ≤ j, of packed positions."""
        imaginary = positions >= self.reals
        local = positions - imaginary * self.reals
        j = np.searchsorted(self.diagonal, local)
        return local - j * (j + 1) // 2, j + imaginary

    @_shared
    def all_coordinates(self) -> Array:
        return np.array(self.coordinates(np.arange(self.size)))

    def positions(self, own: "Packing", members: Array) -> Array:
        """Of the entries of the submatrix on the ascending `members`, which `own` packs."""
        i, j = (members[k] for k in own.coordinates(np.arange(own.size)))
        found = j * (j + 1) // 2 + i
        found[own.reals :] += self.reals - j[own.reals :]
        return found

    def pack(self, upper: Array) -> Array:
        if not self.is_complex:
            return _triangle(upper)
        if self.n <= SMALL and upper.dtype.kind == "c":
            return upper.ravel("F").view(upper.dtype.char.lower()).take(self._upper_positions)
        return np.concatenate([_triangle(upper.real), _triangle(upper.imag[:-1, 1:])])

    def unpack(self, packed: Array) -> Array:
        """The upper triangle, in Fortran order and the precision of `packed`."""
        if self.is_complex and self.n <= SMALL:
            numbers = np.zeros(2 * self.size, packed.dtype)
            numbers[self._upper_positions] = packed
            return numbers.view(packed.dtype.char.upper()).reshape(self.n, self.n).T
        real = _square(self.n, packed[: self.reals])
        if not self.is_complex:
            return real
        upper = real.astype(np.result_type(real, np.complex64), order="F")
        upper.imag[:-1, 1:] = _square(self.n - 1, packed[self.reals :])
        return upper

    def full(self, packed: Array) -> Array:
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
        """The inverse of `stack`."""
        numbers = np.ascontiguousarray(matrices).view(float)
        return numbers.reshape(*matrices.shape[:-2], -1).take(self._packed_positions, axis=-1)

    @_shared
    def _full_positions(self) -> tuple[Array, Array, Array]:
        """Of the real and the imaginary part of each entry, and the factor on the latter."""
        (i, j), real = np.indices((self.n, self.n)), self.table().reshape(self.n, self.n)
        return real, np.where(i == j, 0, real - np.maximum(i, j) + self.reals), 1j * np.sign(j - i)

    @_shared
    def _packed_positions(self) -> Array:
        """Of the packed entries, among the real numbers that hold a full matrix."""
        i, j = self.all_coordinates
        return (i * self.n + j) * (1 + self.is_complex) + (np.arange(self.size) >= self.reals)

    @_shared
    def _upper_positions(self) -> Array:
        """The same in a complex matrix that is stored by columns."""
        i, j = self.all_coordinates
        return 2 * (j * self.n + i) + (np.arange(self.size) >= self.reals)

    def is_definite(self, packed: Array, shift: Array) -> bool:
        """Whether the matrix has a Cholesky factor, once `shift` is added to its diagonal."""
        if self.is_complex:
            upper = self.unpack(packed)
            np.fill_diagonal(upper, packed[self.diagonal] + shift)
            return cholesky(upper) is not None
        # LAPACK's rectangular packed format is as fast as the full one, in half the memory.
        rectangle, j, half = lapack.dtpttf(self.n, packed)[0], np.arange(self.n), self.n // 2
        height = 2 * half + 1
        rectangle[np.where(j < half, half + 1 + j + height * j, j + height * (j - half))] += shift
        return not lapack.dpftrf(self.n, rectangle, overwrite_a=True)[1]

    def outer(self, d: Array) -> Array:
        """dᵢdⱼ at every position that belongs to entry (i, j)."""
        if self.is_complex and self.n <= SMALL:
            return np.multiply(*d.take(self.all_coordinates), dtype=float)
        products = blas.dspr(self.n, 1.0, d, np.zeros(self.reals), overwrite_ap=True)
        if not self.is_complex:
            return products
        return np.append(products, np.delete(products, self.diagonal))

    def lesser(self, d: Array) -> Array:
        """min(dᵢ, dⱼ) at every position that belongs to entry (i, j)."""
        least = np.minimum.outer(d, d).T
        return self.pack(least * (1 + 1j) if self.is_complex else least)

    def row_sample(self, count: int) -> tuple[Array, Array]:
        """Up to `count` evenly spaced columns, and the positions of their entries in each row."""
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
            imaginary = _square(self.n - 1, packed[self.reals :])
            sums[:-1] += imaginary.sum(axis=1) / 2
            sums[1:] += imaginary.sum(axis=0) / 2
        return sums

    def magnitudes(self, packed: Array) -> Array:
        """The full real matrix of |entries|."""
        return np.abs(self.full(packed))

    def to_matrix(self, isometric: Array) -> Array:
        """The upper triangle of √2 times the matrix: the factor spares a pass over the entries."""
        upper = self.unpack(isometric)
        upper.T.reshape(-1)[:: self.n + 1] *= ROOT2
        return upper

    def expanded(self, isometric: Array) -> Array:
        """The full matrix in single precision, stored by columns. It suits small orders."""
        positions, factors = self._expansion
        numbers = isometric.take(positions)
        numbers *= factors
        return numbers.view("F" if self.is_complex else "f").reshape(self.n, self.n).T

    def folded(self, half: Array) -> Array:
        """The isometric form of half + halfᴴ, for such a matrix."""
        places, factors = self._folding
        both = half.T.view("f").take(places)
        both *= factors
        return both[0] + both[1]

    @_shared
    def _expansion(self) -> tuple[Array, Array]:
        """For each real number of that matrix, its packed position and its factor."""
        real, imaginary, signs = (table.T for table in self._full_positions)
        factors = np.where(np.eye(self.n), 1.0, 1 / ROOT2)
        if self.is_complex:
            real, factors = np.dstack([real, imaginary]), np.dstack([factors, signs.imag / ROOT2])
        return real.ravel(), factors.ravel().astype("f")

    @_shared
    def _folding(self) -> tuple[Array, Array]:
        """For each packed entry, its place and its mirror image's in that matrix, with factors."""
        (i, j), is_imaginary = self.all_coordinates, np.arange(self.size) >= self.reals
        places = np.array([j * self.n + i, i * self.n + j]) * (1 + self.is_complex) + is_imaginary
        roots = np.sqrt(self.multiplicity())
        return places, np.array([roots, np.where(is_imaginary, -roots, roots)], "f")

    def from_matrix(self, upper: Array) -> Array:
        """The inverse of `to_matrix`."""
        isometric = self.pack(upper)
        isometric[self.diagonal] /= ROOT2
        return isometric


def _triangle(upper: Array) -> Array:
    return routine(lapack, upper, "trttp")(upper)[0] if upper.size else upper.ravel()


def _square(n: int, packed: Array) -> Array:
    return routine(lapack, packed, "tpttr")(n, packed)[0] if n else packed.reshape(0, 0)
