"""The algebra in which affine expressions are interpreted."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import Entries, Flat, accumulate, add_entries, is_scalar, pick, spread
from cvxnear.linalg.matrix import BYTES_PER_LISTED, require_listed
from cvxnear.linalg.parts import Part, Sandwich, coefficients, rewrite_parts
from cvxnear.model.declined import Declined
from cvxnear.runtime.memory import has_room, require_room

# The source of parts that read the outputs of non-affine atoms, numbered like unknowns.
ATOMS = object()
# Sums of up to this many parts stay apart, which keeps indexing gathers cheap and spares a sort.
MOST_PARTS = 4
MOST_FORCED = 3e8  # nonzeros to which a product is written out, if there is no other way
THIN = 3  # nonzeros a row: a product with so sparse a matrix is cheaper written out than factored
FEW_PRODUCTS = 1000  # and so is a product with a vector, as in v @ X @ v, with so few in all
MOST_CONTRACTED = 2000  # or with so many if the vector has no zeros, which spares a search
LONG = 16  # coefficients an entry: more may well read the same unknowns many times
SWELLING = 4  # a product stays factored if written out it would be so many times its factors
FEW_LISTED = 50_000  # coefficients: if there cannot be more, they are listed without a count
CANCELLED = 1e-13  # a sum this small beside its terms is what rounding leaves of zero

Constant: TypeAlias = Array | sp.sparray  # the value of an expression without variables
SPARSE = (sp.sparray, sp.spmatrix)


class Affine(NamedTuple):
    """The sum of `parts` plus `constant` (a scalar or flat array). Entries are numbered by rows."""

    shape: tuple[int, ...]
    parts: tuple[Part, ...]
    constant: Any = 0.0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def gather(self) -> Entries | None:
        """The only part, if each entry is a multiple of one unknown."""
        if len(self.parts) == 1 and self.parts[0].source is None:
            return self.parts[0].entries if self.parts[0].entries.rows is None else None
        return None

    @property
    def is_complex(self) -> bool:
        return _is_complex(self.constant) or any(map(_is_complex, coefficients(self.parts)))

    @property
    def is_factored(self) -> bool:
        return any(isinstance(source, Sandwich) for source, _ in self.parts)

    @property
    def coefficients(self) -> int:
        """How many are listed, apart from those inside products."""
        return sum([entries.columns.size for _, entries in self.parts])

    @property
    def bytes(self) -> int:
        """About the memory that the expression keeps alive."""
        return _bytes(self.parts) + getattr(self.constant, "nbytes", 0)

    def split_atoms(self) -> tuple[Entries | None, "Affine"]:
        """The map from the outputs of non-affine atoms, and the rest."""
        atoms = [entries for source, entries in self.parts if source is ATOMS]
        if not atoms:
            return None, self
        rest = tuple(part for part in self.parts if part.source is not ATOMS)
        return add_entries(atoms), Affine(self.shape, rest, self.constant)

    def take(self, positions: Array) -> "Affine":
        """The entries at `positions`, in that shape."""
        flat = positions.ravel()
        for _, entries in self.parts:
            if entries.rows is not None and flat.size * entries.rows.size > FEW_LISTED:
                # Each entry brings all its coefficients, as when a sum is broadcast.
                counts = entries.rows.searchsorted(flat, "right") - entries.rows.searchsorted(flat)
                require_listed(counts.sum())
        parts = tuple([Part(source, entries.take(flat)) for source, entries in self.parts])
        return Affine(positions.shape, parts, pick(self.constant, flat))

    def run(self, start: int, shape: tuple[int, ...]) -> "Affine":
        """The entries from that one on, in that shape."""
        span = slice(start, start + math.prod(shape))
        parts = tuple([Part(source, entries.run(span)) for source, entries in self.parts])
        return Affine(shape, parts, pick(self.constant, span))

    def broadcast(self, shape: tuple[int, ...]) -> "Affine":
        if self.size == math.prod(shape):
            return Affine(shape, self.parts, self.constant)
        if self.size == 1:
            return self.take(np.zeros(shape, int))
        return self.take(np.broadcast_to(np.arange(self.size).reshape(self.shape), shape))

    def transpose(self) -> "Affine":
        return self.take(np.arange(self.size).reshape(self.shape).T)

    def scale(self, factor: Flat) -> "Affine":
        """Multiply entrywise by a scalar or a flat array."""
        parts = tuple([Part(source, entries.scale(factor)) for source, entries in self.parts])
        return Affine(self.shape, parts, masked_product(factor, self.constant))

    def move(self, destinations: Array, shape: tuple[int, ...]) -> "Affine":
        """Add entry k into entry destinations[k] of a new array."""
        parts = tuple(Part(source, entries.move(destinations)) for source, entries in self.parts)
        if is_zero(self.constant):
            return Affine(shape, parts)
        constant = spread(self.constant, self.size)
        return Affine(shape, parts, accumulate(destinations, constant, math.prod(shape)))

    def total(self, shape: tuple[int, ...]) -> "Affine":
        """The sum of all entries, in a shape of size 1."""
        parts = [
            Part(source, Entries(np.zeros(own.columns.size, int), own.columns, own.values))
            for source, own in self.parts
        ]
        constant = self.constant * self.size if is_scalar(self.constant) else self.constant.sum()
        return Affine(shape, tuple(parts), constant)

    def transform(self, by: Entries, shape: tuple[int, ...]) -> "Affine":
        """Apply a sparse linear map to the flattened entries."""
        scaled = self.take(by.columns).scale(by.values)
        return scaled._replace(shape=shape) if by.rows is None else scaled.move(by.rows, shape)

    def conjugate(self) -> "Affine":
        return Affine(self.shape, rewrite_parts(self.parts, np.conj), np.conj(self.constant))

    def real(self) -> "Affine":
        if not self.is_complex:
            return self
        direct = (part for part in self.parts if not isinstance(part.source, Sandwich))
        parts = tuple(Part(s, Entries(e.rows, e.columns, np.real(e.values))) for s, e in direct)
        products = tuple(part for part in self.parts if isinstance(part.source, Sandwich))
        if not products:
            return Affine(self.shape, parts, self.constant.real)
        factored = Affine(self.shape, products)  # Re Z = (Z + Z̄)/2 keeps these factored
        halves = factored.scale(0.5).parts + factored.conjugate().scale(0.5).parts
        return Affine(self.shape, parts + halves, np.real(self.constant))

    def realified(self) -> "Affine":
        """The real parts followed by the imaginary ones."""
        if len(self.parts) != 1 or self.is_factored or self.gather:
            return concatenate([self.real(), self.scale(-1j).real()])
        ((source, own),), size = self.parts, self.size
        rows, values = own.row_numbers(), spread(own.values, own.columns.size)
        pairs = (rows, rows + size), (own.columns, own.columns), (values.real, values.imag)
        constant = join([self.constant.real, self.constant.imag], [size, size])
        return Affine((2 * size,), (Part(source, Entries(*map(np.concatenate, pairs))),), constant)

    def merged(self) -> "Affine":
        """With one part for each source."""
        return Affine(self.shape, _merged(self.parts), self.constant)


def _bytes(parts: tuple[Part, ...]) -> int:
    """Without what is mostly shared: the factors of products, and a variable's own table."""
    total = 0
    for source, (rows, columns, values) in parts:
        if rows is not None or not is_scalar(values):
            total += sum([getattr(array, "nbytes", 0) for array in (rows, columns, values)])
        if isinstance(source, Sandwich):
            total += _bytes(source.parts)
    return total


def _is_complex(value: Flat) -> bool:
    return value.dtype.kind == "c" if isinstance(value, np.ndarray) else isinstance(value, complex)


def is_zero(constant: Flat) -> bool:
    return not getattr(constant, "ndim", 0) and bool(constant == 0)


def masked_product(weight: Flat, value: Flat) -> Flat:
    """weight · value, where a zero weight also cancels NaN and infinity: a missing entry."""
    if is_zero(value) or is_zero(weight):
        return 0.0
    if is_scalar(weight):
        return weight * value
    with np.errstate(invalid="ignore"):
        return np.where(weight == 0, 0.0, weight * value)


def densified(value: Constant | Flat) -> Array:
    if not isinstance(value, SPARSE):
        return np.asarray(value)
    require_room(value.dtype.itemsize * math.prod(value.shape), "A sparse constant, made dense,")
    return value.toarray()


def triplets(matrix: sp.sparray) -> tuple[Array, Array, Array]:
    """Its rows, columns and values. SciPy's own conversion is slow on a small matrix."""
    matrix = matrix if matrix.format == "csc" else matrix.tocsr()
    outer = np.arange(matrix.indptr.size - 1).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
    inner, values = matrix.indices[: outer.size].astype(int), matrix.data[: outer.size]
    return (inner, outer, values) if matrix.format == "csc" else (outer, inner, values)


def constant_affine(value: Constant | Flat, shape: tuple[int, ...]) -> Affine:
    return Affine(shape, (), flat_constant(value, shape))


def flat_constant(value: Constant | Flat, shape: tuple[int, ...]) -> Flat:
    """`value` broadcast to `shape` and flattened, or a scalar if it is one repeated."""
    if is_scalar(value):
        return value
    value = densified(value)
    if value.size == 1 or (value.size and not any(value.strides)):
        return value.flat[0]
    return (value if value.size == math.prod(shape) else np.broadcast_to(value, shape)).ravel()


def add(summands: Sequence[Affine], shape: tuple[int, ...]) -> Affine:
    parts: list[Part] = []
    constant: Flat = 0.0
    for summand in summands:
        summand = summand if summand.shape == shape else summand.broadcast(shape)
        parts += summand.parts
        if not is_zero(summand.constant):
            constant = summand.constant if is_zero(constant) else constant + summand.constant
    if len(parts) <= MOST_PARTS:
        return Affine(shape, tuple(parts), constant)
    return Affine(shape, _merged([_without_zeros(part) for part in parts]), constant)


def _without_zeros(part: Part) -> Part:
    """In Σ xₖEₖ, each summand has a coefficient for every entry. An atom must stay in sight."""
    source, own = part
    is_plain = source is ATOMS or is_scalar(own.values)
    return part if is_plain else Part(source, own.where(own.values != 0))


def _merged(parts: Sequence[Part]) -> tuple[Part, ...]:
    require_listed(sum([entries.columns.size for _, entries in parts]))
    by_source: dict[object, list[Entries]] = {}
    for source, entries in parts:
        by_source.setdefault(source, []).append(entries)
    return tuple(Part(source, add_entries(maps)) for source, maps in by_source.items())


def concatenate(pieces: Sequence[Affine]) -> Affine:
    """One vector of all the entries, in time linear in their number."""
    if len(pieces) == 1:
        return pieces[0]._replace(shape=(pieces[0].size,))
    sizes = [piece.size for piece in pieces]
    require_listed(sum(sizes))
    constant = join([piece.constant for piece in pieces], sizes)
    gathers = [gather for piece in pieces if (gather := piece.gather) is not None]
    if pieces and len(gathers) == len(pieces):
        columns = np.concatenate([gather.columns for gather in gathers])
        values = join([gather.values for gather in gathers], sizes)
        return Affine((sum(sizes),), (Part(None, Entries(None, columns, values)),), constant)
    parts, start = [], 0
    for piece, size in zip(pieces, sizes, strict=True):
        for source, own in piece.parts:
            parts.append(Part(source, Entries(own.row_numbers() + start, own.columns, own.values)))
        start += size
    is_dense = len(parts) <= MOST_PARTS and all(e.columns.size > start for _, e in parts)
    return Affine((start,), tuple(parts) if is_dense else _merged(parts), constant)


def join(values: Sequence[Flat], sizes: Sequence[int]) -> Any:
    """Concatenate scalars or flat arrays that stand for the given numbers of entries."""
    if all(map(is_scalar, values)):
        first = values[0] if values else 0.0
        return first if all(own == first for own in values) else np.array(values).repeat(sizes)
    return np.concatenate([spread(value, size) for value, size in zip(values, sizes, strict=True)])


def multiply(matrix: Constant, inner: Affine, on_left: bool) -> Affine:
    """matrix @ inner or inner @ matrix, both two-dimensional. Dense products stay factored."""
    rows, columns = inner.shape
    shape = (matrix.shape[0], columns) if on_left else (rows, matrix.shape[1])
    if isinstance(matrix, np.ndarray):  # its moduli or its squares will be needed
        require_room(matrix.nbytes, f"A product with a {matrix.shape} matrix")
    # NumPy counts and searches a mask many times faster than numbers.
    is_nonzero = np.zeros(0, bool) if isinstance(matrix, SPARSE) else matrix != 0
    count = matrix.nnz if isinstance(matrix, SPARSE) else np.count_nonzero(is_nonzero)
    is_full_vector = (
        isinstance(matrix, np.ndarray) and count == matrix.size == inner.shape[not on_left]
    )
    if is_full_vector and inner.size <= MOST_CONTRACTED and not inner.is_factored:
        return _contracted(matrix.ravel(), inner, on_left)._replace(shape=shape)
    is_diagonal = shape == inner.shape and count == np.count_nonzero(matrix.diagonal())
    if is_diagonal and count == matrix.shape[0]:
        diagonal = matrix.diagonal()
        return inner.scale(flat_constant(diagonal[:, None] if on_left else diagonal, inner.shape))
    if shape == inner.shape and count == matrix.shape[0]:
        i, j, values = _nonzeros(matrix, is_nonzero)
        if np.unique(i).size == np.unique(j).size == count:
            return _permuted((i, j) if on_left else (j, i), values, inner, on_left)
    is_vector = (columns if on_left else rows) == 1
    is_thin = is_diagonal or (count <= THIN * max(matrix.shape) and min(matrix.shape) > THIN)
    is_vector |= min(matrix.shape) == 1 and int(count) * max(inner.shape) <= FEW_PRODUCTS
    is_vector &= not (inner.is_factored or _swells(matrix, inner))
    listed = int(count) * (columns if on_left else rows)
    # A dense product with a vector stays factored if there is no room to list it.
    is_vector &= isinstance(matrix, SPARSE) or has_room(BYTES_PER_LISTED * listed)
    if is_thin or is_vector or inner.split_atoms()[0] is not None:
        if listed > MOST_FORCED:
            raise Declined(f"a product with a {matrix.shape} matrix is too large to expand")
        require_listed(listed)
        return shortened(inner).transform(
            _kronecker(_nonzeros(matrix, is_nonzero), matrix.shape, inner.shape, on_left), shape
        )
    matrix = densified(matrix)
    product, constant = _sandwich(matrix, inner, on_left), inner.constant
    if not is_zero(constant):
        constant = spread(constant, inner.size).reshape(inner.shape)
        # Where the coefficients of a whole line have cancelled, its constant may do so too.
        is_read = densified(product.left if on_left else product.right).any(axis=int(on_left))
        times = dense.times if is_read.all() else _cleared_product
        constant = times(*((matrix, constant) if on_left else (constant, matrix))).ravel()
    everything = Entries(None, np.arange(math.prod(shape)), 1.0)
    return Affine(shape, (Part(product, everything),), constant)


def _permuted(lines: tuple[Array, Array], factors: Array, inner: Affine, on_left: bool) -> Affine:
    """Line lines[0][k] of the result is factors[k] times line lines[1][k] of `inner`.

    Those are rows for a product on the left, and otherwise columns.
    """
    order = np.argsort(lines[0])
    positions = np.arange(inner.size).reshape(inner.shape).take(lines[1][order], int(not on_left))
    factors = factors[order, None] if on_left else factors[order]
    return inner.take(positions).scale(flat_constant(factors, inner.shape))


def _swells(matrix: Constant, vector: Affine) -> bool:
    """Whether a dense product would repeat long entries, such as traces, in each of its rows."""
    coefficients = vector.coefficients
    written = isinstance(matrix, np.ndarray) * math.prod(matrix.shape) * coefficients / vector.size
    return written > SWELLING * (math.prod(matrix.shape) + coefficients + FEW_PRODUCTS)


def shortened(inner: Affine) -> Affine:
    """Each product multiplies the coefficients, so x ← A x + b in a loop must add them up."""
    parts = [
        Part(source, own.summed(inner.size, CANCELLED))
        if own.columns.size > max(LONG * inner.size, FEW_PRODUCTS)
        else Part(source, own)
        for source, own in inner.parts
    ]
    return Affine(inner.shape, tuple(parts), inner.constant)


def _contracted(vector: Array, inner: Affine, on_left: bool) -> Affine:
    """vector @ inner or inner @ vector. Each coefficient is only scaled, and moved to its sum."""
    parts, columns = [], inner.shape[1]
    for source, own in inner.parts:
        i, j = np.divmod(own.row_numbers(), columns)
        summed, kept = (i, j) if on_left else (j, i)
        scaled = Entries(None, own.columns, own.values * vector[summed])
        parts.append(Part(source, scaled.move(kept)))
    constant = inner.constant
    if not is_zero(constant):
        constant = spread(constant, inner.size).reshape(inner.shape)
        constant = vector @ constant if on_left else constant @ vector
    return Affine((inner.size // vector.size,), tuple(parts), constant)


def _sandwich(matrix: Array, inner: Affine, on_left: bool) -> Sandwich:
    """A product of a whole product is folded into it, so that W @ X @ W is one Sandwich."""
    left, parts, shape, right = None, inner.parts, (inner.shape[0], inner.shape[1]), None
    constant = None if is_scalar(inner.constant) else np.asarray(inner.constant)
    if len(parts) == 1 and isinstance(parts[0].source, Sandwich):
        source, (rows, columns, values) = parts[0]
        whole = source.output_shape == shape and rows is None and is_scalar(values)
        if whole and np.array_equal(columns, np.arange(source.size)):
            left, parts, shape, right = source.left, source.parts, source.shape, source.right
            constant = source.inner_constant
            matrix = matrix * values
    if on_left:
        left = matrix if left is None else _cleared_product(matrix, left)
    else:
        right = matrix if right is None else _cleared_product(right, matrix)
    return Sandwich(left, parts, shape, right, constant)


def _cleared_product(first: Array, second: Array) -> Array:
    """Their product, with zeros where it cancels, as a centring matrix times ones does.

    Later nothing would tell that rounding from a small coefficient, and it would constrain X.
    """
    product = dense.times(first, second)
    product[np.abs(product) < CANCELLED * dense.times(np.abs(first), np.abs(second))] = 0.0
    return product


def _nonzeros(matrix: Constant, is_nonzero: Array) -> tuple[Array, Array, Array]:
    if isinstance(matrix, SPARSE):
        return triplets(matrix)
    if is_nonzero.flags.c_contiguous:
        found = Entries.of(matrix, is_nonzero)
        return found.row_numbers(), found.columns, found.values
    j, i, values = _nonzeros(matrix.T, np.ascontiguousarray(is_nonzero.T))
    return i, j, values


def _kronecker(
    nonzeros: tuple[Array, Array, Array],
    shape: tuple[int, ...],
    inner_shape: tuple[int, ...],
    on_left: bool,
) -> Entries:
    """The map from the entries of M to those of A @ M, or M @ A, for those nonzeros of A."""
    i, j, values = nonzeros
    if inner_shape[on_left] == 1:  # a vector
        return Entries(i, j, values) if on_left else Entries(j, i, values)
    other = np.arange(inner_shape[1] if on_left else inner_shape[0])[:, None]
    if on_left:
        rows, columns = i * other.size + other, j * other.size + other
    else:
        rows, columns = other * shape[1] + j, other * shape[0] + i
    return Entries(rows.ravel(), columns.ravel(), np.tile(values, other.size))
