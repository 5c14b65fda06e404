"""The projection Π₊ on the PSD cone, and its derivative, from one eigendecomposition."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import qr, svd

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array, adjoint, times
from cvxnear.psd import graded
from cvxnear.psd.packing import Packing

LEAST_GAP = 1e-30  # keeps 0/0 out of the divided differences, even in single precision
RANK_TOLERANCE = 1e-5  # a unit column that is this near to the span of the others adds no direction


class Spectrum:
    """The eigendecomposition Z = Q diag(λ) Qᴴ, which gives Π₊(Z) and the derivative of Π₊ at Z.

    It has the precision of Z, which is overwritten. Matrices are upper triangles.
    With `face`, orthonormal columns V, the cone is {V U Vᴴ : U ⪰ 0} and Q spans V only.
    With `coarse`, the *working precision* of the derivatives is single.

    The derivative is Π₊′[Δ] = Q (Ω ∘ QᴴΔQ) Qᴴ, with Ω the divided differences of max(λ, 0). Since
    Π₊(Z) = Z + Π₊(−Z), only the columns of Ω for one sign of the eigenvalues are needed. The
    *smaller side* is the sign that fewer eigenvalues have. With k of them, the cost is O(n²k).
    """

    def __init__(self, upper: Array, face: Array | None = None, coarse: bool = False) -> None:
        self.on_face = face is not None
        self.coarse = coarse
        if face is None:
            self.values, self.vectors = graded.eigh(upper)
        else:
            face = face.astype(upper.dtype)
            self.values, vectors = graded.eigh(dense.congruence(face, upper))
            self.vectors = times(face, vectors)
        self.is_double = self.vectors.dtype.char in "dD"

    def shift_to_trace(self, trace: float) -> float:
        """Become the spectrum of Z − σI, where σ gives Π₊(Z − σI) that trace. Returns σ."""
        excesses = np.cumsum(self.values[::-1]) - trace
        shift = float((excesses / np.arange(1, excesses.size + 1)).max())
        self.values = self.values - shift
        self._forget("_smaller_side", "_larger_side", "jacobian_diagonal")
        return shift

    def rebalance(self, factor: float) -> None:
        """Become the spectrum of factor·Π₊(Z) − Π₊(−Z)/factor."""
        self.values = self.values * np.where(self.values > 0, factor, 1 / factor)
        self._forget("_smaller_side", "_larger_side", "jacobian_diagonal")

    def free_vectors(self) -> None:
        """Free the eigenvectors, before the next decomposition claims its workspace."""
        self.vectors = self.vectors[:0, :0].copy()
        self.free_cache()

    def free_cache(self) -> None:
        """Free what the derivatives have cached. They will form it again if they are needed."""
        self._forget("working_vectors", "_smaller_side", "_larger_side")

    def round_vectors(self) -> None:
        """Save memory by keeping the eigenvectors only in the working precision."""
        self.vectors = self.working_vectors

    def for_derivatives_only(self) -> Self:
        """Round the eigenvectors and free the cache. It then no longer gives an accurate Π₊(Z)."""
        self.round_vectors()
        self.is_double = False
        self._forget("_smaller_side", "_larger_side")
        return self

    def _forget(self, *names: str) -> None:
        """Drop the values of these cached properties."""
        for name in names:
            vars(self).pop(name, None)

    def side(self, positive: bool) -> slice:
        """The indices of the positive eigenvalues, or of the others."""
        split = int(self.values.searchsorted(0.0, "right"))
        return slice(split, None) if positive else slice(0, split)

    def factor(self, positive: bool = True) -> Array:
        """B with B Bᴴ = Π₊(Z) if `positive`, and otherwise with B Bᴴ = Π₊(−Z)."""
        side = self.side(positive)
        roots = np.sqrt(np.abs(self.values[side])).astype(self.vectors.real.dtype)
        return self.vectors[:, side] * roots

    @property
    def prefers_positive(self) -> bool:
        """Whether to work with the positive eigenvalues, since at most half are positive.

        On a face it is always true, because Π₊(Z) = Z + Π₊(−Z) does not hold there.
        """
        return self.on_face or self.values[(len(self.values) - 1) // 2] <= 0

    def half_squared_norm(self) -> float:
        """½‖Π₊(Z)‖², in the Frobenius norm."""
        positive = self.values[self.side(True)]
        return 0.5 * dense.dot(positive, positive)

    def derivative(self, change: Array) -> Array:
        """Π₊′[Δ], for the change Δ of Z in the working precision."""
        result = self.side_derivative(change)
        return result if self.prefers_positive else np.subtract(change, result, out=result)

    def side_derivative(self, change: Array) -> Array:
        """Π₊′[Δ] if the positive side is preferred, and otherwise Δ − Π₊′[Δ]."""
        vectors = self._smaller_side[0]
        return dense.cross_gram(vectors, self._cofactor(dense.hermitian_times(change, vectors)))

    def derivative_on_block(
        self, diagonal: Array, members: Array, block: Array
    ) -> tuple[Array, Array]:
        """The diagonal of Π₊′[Δ], and its principal block on the indices `members`.

        Δ is diag(diagonal) plus `block` on those indices. No matrix of order n is formed, which
        halves the number of products.
        """
        vectors = self._smaller_side[0]
        block_rows = vectors[members]
        product = self.to_working(diagonal)[:, None] * vectors
        if members.size:
            product[members] += times(self.to_working(block), block_rows)
        cofactor = self._cofactor(product)
        side_diagonal = 2.0 * dense.row_products(vectors, cofactor).astype(float)
        half = times(block_rows, adjoint(cofactor[members]))
        side_block = half + adjoint(half)
        if self.prefers_positive:
            return side_diagonal, side_block
        change_diagonal = diagonal.copy()
        change_diagonal[members] += block.diagonal().real
        return change_diagonal - side_diagonal, block + np.diag(diagonal[members]) - side_block

    def _cofactor(self, product: Array) -> Array:
        """Y = Q (W ∘ QᴴΔS), from `product` = ΔS, which may be overwritten.

        S and W are the smaller side's eigenvectors and divided differences. That side's part of Z
        has the derivative Y Sᴴ + S Yᴴ.
        """
        if not self.coarse or self.on_face:
            rotated = times(adjoint(self.working_vectors), product)
            rotated *= self._smaller_side[1]
            return times(self.working_vectors, rotated)
        # W may be taken as ½ within the side, and S Sᴴ = I − L Lᴴ for the larger side L. So
        # Y = ½ΔS + L ((W − ½) ∘ LᴴΔS), which is cheaper but loses digits to the subtraction.
        larger, differences = self._larger_side
        rotated = times(adjoint(larger), product)
        rotated *= differences
        return dense.add_product(product, 0.5, larger, rotated)

    def jacobian(self, matrices: Array, gram: Array) -> Array:
        """The upper triangle of ⟨Aᵢ, Π₊′[Aⱼ]⟩, for a stack of small full matrices A.

        `gram` is the upper triangle of ⟨Aᵢ, Aⱼ⟩.
        """
        vectors, differences = self._smaller_side
        count, n, _ = matrices.shape
        products = times(matrices.reshape(-1, n), vectors).reshape(count, n, vectors.shape[1])
        rotated = adjoint(self.working_vectors) @ products
        scaled = np.multiply(rotated, np.sqrt(2 * differences), order="C")
        result = dense.gram(scaled.reshape(count, differences.size).view(float))
        return result if self.prefers_positive else gram - result

    @cached_property
    def jacobian_diagonal(self) -> Array:
        """∂Π₊(Z)ᵢᵢ/∂Zᵢᵢ for each i."""
        result = 2.0 * dense.row_products(*self._jacobian_factors()).astype(float)
        return result if self.prefers_positive else 1.0 - result

    def entrywise_jacobian(self) -> Array:
        """The upper triangle of an estimate of ∂Π₊(Z)ᵢⱼ/∂Zᵢⱼ, as a preconditioner needs it."""
        result = dense.cross_gram(*self._jacobian_factors()).astype(float)
        return result if self.prefers_positive else 1.0 - result

    def _jacobian_factors(self) -> tuple[Array, Array]:
        """F and G with (F Gᵀ + G Fᵀ)ᵢⱼ = Σₐᵦ Ωₐᵦ |Qᵢₐ|² |Qⱼᵦ|², for the smaller side's Ω."""
        vectors, differences = self._smaller_side
        return _abs_squared(vectors), times(_abs_squared(self.working_vectors), differences)

    def block_jacobian(self, members: Array) -> tuple[Array, Array]:
        """Axes U and a matrix D with Π₊′[Δ] ≈ U (D ∘ UᴴΔU) Uᴴ on the principal block `members`.

        U diagonalises that block of the projector on the smaller side's eigenvectors.
        """
        vectors, differences = self._smaller_side
        axes = dense.eigh(dense.gram(vectors[members]))[1]
        all_squares = _abs_squared(times(adjoint(axes), self.working_vectors[members]))
        side_squares = _abs_squared(times(adjoint(axes), vectors[members]))
        half = times(side_squares, times(all_squares, differences).T).astype(float)
        if self.prefers_positive:
            return axes, half + half.T
        return axes, 1.0 - half - half.T

    def to_working(self, array: Array) -> Array:
        """The array in the working precision, in which derivatives are taken."""
        return dense.single(array) if self.coarse else array

    @cached_property
    def working_vectors(self) -> Array:
        """The eigenvectors in the precision in which derivatives are taken."""
        return self.to_working(self.vectors)

    @cached_property
    def _smaller_side(self) -> tuple[Array, Array]:
        """The eigenvectors of the preferred side of zero, and their divided differences."""
        side = self.side(self.prefers_positive)
        return self.working_vectors[:, side], self.divided_differences(side)

    @cached_property
    def _larger_side(self) -> tuple[Array, Array]:
        """The eigenvectors of the other side, and their rows of the divided differences, less ½."""
        side = self.side(not self.prefers_positive)
        return self.working_vectors[:, side], np.asfortranarray(self._smaller_side[1][side] - 0.5)

    def divided_differences(self, side: slice) -> Array:
        """W with Wᵢⱼ = |λⱼ| / (|λᵢ| + |λⱼ|), for every i and for the j on one side of zero.

        Across zero that is Ωᵢⱼ. Within the side Ωᵢⱼ = 1, which is Wᵢⱼ + Wⱼᵢ.
        """
        sizes = self.to_working(np.abs(self.values) + LEAST_GAP)
        return (sizes[side, None] / (sizes[side, None] + sizes)).T


class StackProjection:
    """Π₊ of several small matrices of one order, whose isometric forms lie end to end."""

    def __init__(self, packing: Packing, keeps: Array) -> None:
        """A matrix that `keeps` marks is returned without any rounding while it is definite."""
        self.packing = packing
        self.roots = np.sqrt(packing.multiplicity())
        self.keeps = keeps

    def __call__(self, v: Array) -> Array:
        rows = v.reshape(-1, self.packing.size)
        values, vectors = np.linalg.eigh(self.packing.stack(rows / self.roots))
        scaled = vectors * np.maximum(values, 0.0)[:, None]
        projected = self.packing.pack_stack(scaled @ adjoint(vectors)) * self.roots
        is_unchanged = self.keeps & (values[:, 0] > 0)
        return np.where(is_unchanged[:, None], rows, projected).ravel()


def _abs_squared(array: Array) -> Array:
    return array.real**2 + array.imag**2 if array.dtype.kind == "c" else array * array


def face_basis(null: Array) -> Array:
    """Orthonormal columns that span the orthogonal complement of the columns of `null`.

    Householder's method with the largest rows first keeps each row's relative accuracy, and leaves
    the axis of a row of zeros as it is. So variables of very different sizes are not mixed.
    """
    if not null.size:
        return np.eye(len(null), order="F", dtype=null.dtype)
    directions = null / np.linalg.norm(null, axis=0)
    _, lengths, combinations = svd(directions, full_matrices=False)
    independent = times(directions, adjoint(combinations[lengths > RANK_TOLERANCE]))
    order = np.argsort(-np.abs(independent).max(axis=1), kind="stable")
    basis = qr(independent[order], pivoting=True)[0]
    return np.asfortranarray(basis[order.argsort(), independent.shape[1] :])


def indefiniteness(
    packing: Packing, packed: Array, roots: Array, negligible: float, face: Array | None = None
) -> float:
    """The largest entry of Π₊(−M), where Mᵢⱼ is the packed matrix's entry over rootsᵢ · rootsⱼ.

    With `face`, only M's part in the span of those columns counts. Without one, a Cholesky
    factorisation answers zero if no eigenvalue of M is below −negligible.
    """
    if face is None and packing.is_definite(packed, negligible * roots**2):
        return 0.0
    negative = Spectrum(packing.unpack(packed / packing.outer(roots)), face).factor(positive=False)
    return dense.largest(dense.row_products(negative, negative))
