"""The projection Π₊ on the PSD cone and its derivative, for a stack in any array library."""

from functools import cached_property

from cvxnear.linalg import portable
from cvxnear.linalg.portable import Tensor, transposed
from cvxnear.psd.spectral import LEAST_GAP


class StackSpectrum:
    """The eigendecompositions M = Q diag(λ) Qᵀ of real matrices.

    The derivative is Π₊′[Δ] = Q (Ω ∘ QᵀΔQ) Qᵀ, with Ω the divided differences of max(λ, 0).
    """

    def __init__(self, values: Tensor, vectors: Tensor) -> None:
        self.xp = portable.namespace(values)
        self.values = values
        self.vectors = vectors

    def part(self, sign: float) -> Tensor:
        """Π₊(sign · M), as a Gram matrix, so that it is semidefinite in the units of each entry."""
        roots = self.xp.sqrt(portable.at_least(sign * self.values, 0.0))
        factors = self.vectors * roots[:, None, :]
        return factors @ transposed(factors)

    @cached_property
    def differences(self) -> Tensor:
        """Ωₐᵦ = (λₐ⁺ + λᵦ⁺) / (|λₐ| + |λᵦ|), a form that is finite at repeated eigenvalues."""
        positive = portable.at_least(self.values, 0.0)
        sizes = self.xp.abs(self.values) + LEAST_GAP
        sums = positive[:, :, None] + positive[:, None, :]
        sums /= sizes[:, :, None] + sizes[:, None, :]
        return sums

    def derivative(self, changes: Tensor) -> Tensor:
        """Π₊′[Δ] for symmetric Δ."""
        rotated = transposed(self.vectors) @ changes @ self.vectors
        rotated *= self.differences
        rotated = self.vectors @ rotated
        return rotated @ transposed(self.vectors)

    def derivative_on_diagonal(self, changes: Tensor) -> Tensor:
        """diag Π₊′[diag(y)] for each row y, in half the products."""
        rotated = transposed(self.vectors) @ (changes[:, :, None] * self.vectors)
        rotated *= self.differences
        rotated = self.vectors @ rotated
        rotated *= self.vectors
        return self.xp.sum(rotated, axis=-1)

    def jacobian_entries(self) -> Tensor:
        """About ∂Π₊(M)ᵢⱼ / ∂Mᵢⱼ, to precondition with. It is exact on the diagonal."""
        squares = self.vectors * self.vectors
        return squares @ self.differences @ transposed(squares)

    def jacobian_diagonal(self) -> Tensor:
        """∂Π₊(M)ᵢᵢ / ∂Mᵢᵢ."""
        squares = self.vectors * self.vectors
        return self.xp.sum((squares @ self.differences) * squares, axis=-1)
