"""The projection Π₊ on the PSD cone, and its derivative, from one eigendecomposition."""

from functools import cached_property
from typing import Self

import numpy as np

from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array, adjoint, times
from cvxnear.kernels.packing import Packing

LEAST_GAP = 1e-30  # keeps 0/0 out of the divided differences, even in single precision
NULL_EIGENVALUE = 1e-10  # of a Gram matrix of unit columns: a smaller one is a rounded zero


class Spectrum:
    """Z = Q diag(λ) Qᴴ, in the precision of Z. Matrices are upper triangles; Z is overwritten.

    With `face`, orthonormal columns V, the cone is {V U Vᴴ : U ⪰ 0} and Q spans V only.
    With `coarse`, derivatives are taken in single precision.

    The derivative is Π₊′[Δ] = Q (Ω ∘ QᴴΔQ) Qᴴ, with Ω the divided differences of max(λ, 0). Only
    the columns of Ω on one side of the spectrum are needed: it costs O(n²k) for the smaller side.
    """

    def __init__(self, upper: Array, face: Array | None = None, coarse: bool = False) -> None:
        self.on_face, self.coarse = face is not None, coarse
        if face is None:
            self.values, self.vectors = dense.eigh(upper)
        else:
            face = face.astype(upper.dtype)
            self.values, vectors = dense.eigh(dense.congruence(face, upper))
            self.vectors = times(face, vectors)
        self.exact = self.vectors.dtype.char in "dD"

    def shift(self, amount: float) -> None:
        """Become the spectrum of Z + amount·I."""
        self.values = self.values + amount
        self.__dict__.pop("_side", None)

    def release(self) -> None:
        """Free the eigenvectors, before the next decomposition claims its workspace."""
        self.vectors = self.vectors[:0, :0].copy()
        self.__dict__.pop("basis", None)
        self.__dict__.pop("_side", None)

    def coarsened(self) -> Self:
        """Keep only what the derivatives need."""
        self.vectors, self.exact = self.basis, False
        self.__dict__.pop("_side", None)
        return self

    def part(self, positive: bool) -> slice:
        split = int(self.values.searchsorted(0.0, "right"))
        return slice(split, None) if positive else slice(0, split)

    def factor(self, positive: bool = True) -> Array:
        """B with B Bᴴ = Π₊(Z), or Π₊(−Z)."""
        part = self.part(positive)
        roots = np.sqrt(np.abs(self.values[part])).astype(self.vectors.real.dtype)
        return self.vectors[:, part] * roots

    @property
    def prefers_positive(self) -> bool:
        """Whether that side is smaller, or needed: on a face the other does not give Π₊(Z) − Z."""
        return self.on_face or self.values[(len(self.values) - 1) // 2] <= 0

    def energy(self) -> float:
        """½‖Π₊(Z)‖²."""
        positive = self.values[self.part(True)]
        return 0.5 * dense.dot(positive, positive)

    def derivative(self, change: Array) -> Array:
        """Π₊′[Δ], where Δ has the type that `working` gives."""
        side, weights = self._side
        rotated = times(adjoint(self.basis), dense.hermitian_times(change, side))
        result = dense.cross_gram(side, times(self.basis, weights * rotated))
        return result if self.prefers_positive else change - result

    def derivative_diagonal(self, change: Array) -> Array:
        """diag Π₊′[diag(change)], in half the products."""
        side, weights = self._side
        rotated = times(adjoint(self.basis), self.working(change)[:, None] * side)
        rotated *= weights
        result = 2.0 * dense.row_products(side, times(self.basis, rotated)).astype(float)
        return result if self.prefers_positive else change - result

    def diagonal_jacobian(self) -> Array:
        """The matrix of `derivative_diagonal`. It costs n³k: for small real matrices."""
        side, weights = self._side
        products = (self.basis[:, :, None] * side[:, None, :]).reshape(len(side), -1)
        result = times(products * (2.0 * weights.ravel()), products.T)
        return result if self.prefers_positive else np.eye(len(side)) - result

    def sensitivities(self, pairs: bool = False) -> Array:
        """∂Π₊(Z)ᵢᵢ/∂Zᵢᵢ; with `pairs`, the upper triangle of an estimate for every entry."""
        side, weights = self._side
        squares, mixed = _squares(side), times(_squares(self.basis), weights)
        if pairs:
            result = dense.cross_gram(squares, mixed).astype(float)
        else:
            result = 2.0 * dense.row_products(squares, mixed).astype(float)
        return result if self.prefers_positive else 1.0 - result

    def working(self, a: Array) -> Array:
        """`a` in the precision of the derivatives."""
        return dense.single(a) if self.coarse else a

    @cached_property
    def basis(self) -> Array:
        return self.working(self.vectors)

    @cached_property
    def _side(self) -> tuple[Array, Array]:
        part = self.part(self.prefers_positive)
        return self.basis[:, part], self.weights(part)

    def weights(self, part: slice) -> Array:
        """The columns of Ω for one side of the spectrum.

        Within that side Ω is 1, which (i, j) and (j, i) share in proportion to the eigenvalues.
        """
        sizes = self.working(np.abs(self.values) + LEAST_GAP)
        return (sizes[part, None] / (sizes[part, None] + sizes)).T


class StackProjection:
    """Π₊ of several small matrices of one order, whose isometric forms lie end to end."""

    def __init__(self, packing: Packing, keeps: Array) -> None:
        """Those that `keeps` marks are left exactly as they are while they are definite."""
        self.packing, self.roots, self.keeps = packing, np.sqrt(packing.multiplicity()), keeps

    def __call__(self, v: Array) -> Array:
        packing, rows = self.packing, v.reshape(-1, self.packing.size)
        values, vectors = np.linalg.eigh(packing.stack(rows / self.roots))
        kept = vectors * np.maximum(values, 0.0)[:, None]
        images = packing.pack_stack(kept @ adjoint(vectors)) * self.roots
        return np.where((self.keeps & (values[:, 0] > 0))[:, None], rows, images).ravel()


def _squares(a: Array) -> Array:
    return a.real**2 + a.imag**2 if a.dtype.kind == "c" else a * a


def face_basis(null: Array) -> Array:
    """Orthonormal columns that span the orthogonal complement of the columns of `null`."""
    directions = null / np.linalg.norm(null, axis=0)
    values, vectors = dense.eigh(dense.gram(directions))
    return vectors[:, values < NULL_EIGENVALUE]


def indefiniteness(
    packing: Packing, packed: Array, roots: Array, negligible: float, face: Array | None = None
) -> float:
    """The largest entry of the negative part of U / (roots rootsᵀ), perhaps on a face.

    One Cholesky factorisation answers zero if no eigenvalue is below −negligible.
    """
    if face is None and packing.is_definite(packed, negligible * roots**2):
        return 0.0
    negative = Spectrum(packing.unpack(packed / packing.outer(roots)), face).factor(positive=False)
    return dense.largest(dense.row_products(negative, negative))
