"""The projection Π₊ on the PSD cone, and its derivative, from one eigendecomposition."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import qr

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array, adjoint, times
from cvxnear.psd import graded
from cvxnear.psd.packing import Packing

LEAST_GAP = 1e-30  # keeps 0/0 out of the divided differences, even in single precision
DEPENDENT = 1e-5  # a unit column that is this near to the span of the others adds no direction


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
            self.values, self.vectors = graded.eigh(upper)
        else:
            face = face.astype(upper.dtype)
            self.values, vectors = graded.eigh(dense.congruence(face, upper))
            self.vectors = times(face, vectors)
        self.exact = self.vectors.dtype.char in "dD"

    def lower_to(self, trace: float) -> float:
        """Become the spectrum of the Z − σI whose positive part has that trace, and return σ."""
        totals = np.cumsum(self.values[::-1]) - trace
        shift = float((totals / np.arange(1, totals.size + 1)).max())
        self.values = self.values - shift
        self._forget("_side", "_others", "sensitivities")
        return shift

    def rebalance(self, factor: float) -> None:
        """Become the spectrum of factor·Π₊(Z) − Π₊(−Z)/factor."""
        self.values = self.values * np.where(self.values > 0, factor, 1 / factor)
        self._forget("_side", "_others", "sensitivities")

    def release(self) -> None:
        """Free the eigenvectors, before the next decomposition claims its workspace."""
        self.vectors = self.vectors[:0, :0].copy()
        self.trim()

    def trim(self) -> None:
        """Free what the derivatives have cached. They will form it again if they are needed."""
        self._forget("basis", "_side", "_others")

    def narrow(self) -> None:
        """Keep the eigenvectors only in the precision of the derivatives. No factor comes next."""
        self.vectors = self.basis

    def coarsened(self) -> Self:
        """Keep only what the derivatives need."""
        self.narrow()
        self.exact = False
        self._forget("_side", "_others")
        return self

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)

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
        result = self.side_derivative(change)
        return result if self.prefers_positive else np.subtract(change, result, out=result)

    def side_derivative(self, change: Array) -> Array:
        """That of the smaller side: Π₊′[Δ], or Δ − Π₊′[Δ]."""
        side = self._side[0]
        return dense.cross_gram(side, self._partner(dense.hermitian_times(change, side)))

    def derivative_within(
        self, diagonal: Array, members: Array, block: Array
    ) -> tuple[Array, Array]:
        """The diagonal of Π₊′[Δ], and its principal block on `members`, in half the products.

        Δ is diag(diagonal) plus that block.
        """
        side = self._side[0]
        moved, own = self.working(diagonal)[:, None] * side, side[members]
        if members.size:
            moved[members] += times(self.working(block), own)
        partner = self._partner(moved)
        result = 2.0 * dense.row_products(side, partner).astype(float)
        within = times(own, adjoint(partner[members]))
        within = within + adjoint(within)
        if self.prefers_positive:
            return result, within
        whole = diagonal.copy()
        whole[members] += block.diagonal().real
        return whole - result, block + np.diag(diagonal[members]) - within

    def _partner(self, moved: Array) -> Array:
        """The Y for which Y Sᴴ + S Yᴴ is the derivative of the side S, from ΔS.

        Within the side Ω is 1, so its vectors need not take part: they are I minus the others.
        That subtraction is only as accurate as `coarse` needs.
        """
        if not self.coarse or self.on_face:
            rotated = times(adjoint(self.basis), moved)
            rotated *= self._side[1]
            return times(self.basis, rotated)
        others, weights = self._others
        rotated = times(adjoint(others), moved)
        rotated *= weights
        return dense.add_product(moved, 0.5, others, rotated)

    def jacobian(self, matrices: Array, gram: Array) -> Array:
        """The upper triangle of ⟨Aᵢ, Π₊′[Aⱼ]⟩, for a stack of small full matrices A.

        `gram` is that of ⟨Aᵢ, Aⱼ⟩.
        """
        (side, weights), (count, n, _) = self._side, matrices.shape
        rows = times(matrices.reshape(-1, n), side).reshape(count, n, side.shape[1])
        rotated = np.multiply(adjoint(self.basis) @ rows, np.sqrt(2 * weights), order="C")
        result = dense.gram(rotated.reshape(count, weights.size).view(float))
        return result if self.prefers_positive else gram - result

    @cached_property
    def sensitivities(self) -> Array:
        """∂Π₊(Z)ᵢᵢ/∂Zᵢᵢ."""
        result = 2.0 * dense.row_products(*self._sensitivity_factors()).astype(float)
        return result if self.prefers_positive else 1.0 - result

    def pair_sensitivities(self) -> Array:
        """The upper triangle of an estimate of that for every entry."""
        result = dense.cross_gram(*self._sensitivity_factors()).astype(float)
        return result if self.prefers_positive else 1.0 - result

    def _sensitivity_factors(self) -> tuple[Array, Array]:
        side, weights = self._side
        return _squares(side), times(_squares(self.basis), weights)

    def block_sensitivities(self, members: Array) -> tuple[Array, Array]:
        """Axes U in which Π₊′ on a principal block is nearly diagonal, and that diagonal.

        They are those of the block's own part of the projector on the smaller side.
        """
        (side, weights), rows = self._side, self.basis[members]
        axes = dense.eigh(dense.gram(side[members]))[1]
        turned, own = (_squares(times(adjoint(axes), a)) for a in (rows, side[members]))
        half = times(own, times(turned, weights).T).astype(float)
        return axes, half + half.T if self.prefers_positive else 1.0 - half - half.T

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

    @cached_property
    def _others(self) -> tuple[Array, Array]:
        part = self.part(not self.prefers_positive)
        return self.basis[:, part], np.asfortranarray(self._side[1][part] - 0.5)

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
    """Orthonormal columns that span the orthogonal complement of the columns of `null`.

    Householder's method with the largest rows first keeps each row's relative accuracy, and leaves
    the axis of a row of zeros as it is. So variables of very different sizes are not mixed.
    """
    if not null.size:
        return np.eye(len(null), order="F", dtype=null.dtype)
    sizes = np.abs(null).max(axis=1)
    balanced = null / np.where(sizes > 0, sizes, 1.0)[:, None]
    triangle, columns = qr(balanced / np.linalg.norm(balanced, axis=0), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > DEPENDENT)
    order = np.argsort(-sizes, kind="stable")
    basis = qr(null[order][:, columns[:rank]], pivoting=True)[0]
    return np.asfortranarray(basis[order.argsort(), rank:])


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
