"""The projection Π₊ on the PSD cone and its derivative, for a stack in any array library."""

from functools import cached_property

from cvxnear.linalg import portable
from cvxnear.linalg.portable import Tensor, transposed
from cvxnear.psd.spectral import LEAST_GAP


class StackSpectrum:
    """The eigendecompositions M = Q diag(λ) Qᵀ of real matrices.

    The derivative is Π₊′[Δ] = Q (Ω ∘ QᵀΔQ) Qᵀ, with Ω the divided differences of max(λ, 0). As
    Ωₐᵦ = (λₐ⁺ + λᵦ⁺) / (|λₐ| + |λᵦ|), they are finite at repeated eigenvalues. That sum splits into
    a half and its transpose, each of which needs only the k positive eigenvalues, and O(n²k) work.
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
    def half(self) -> tuple[Tensor, Tensor]:
        """λᵦ⁺ / (|λₐ| + |λᵦ|) at [a, b], and the vectors qᵦ, where any matrix has λᵦ > 0."""
        xp = self.xp
        first = int(xp.count_nonzero(xp.max(self.values, axis=0)[:-1] <= 0))
        sizes = xp.abs(self.values) + LEAST_GAP
        positive = portable.at_least(self.values[:, None, first:], 0.0)
        return positive / (sizes[:, :, None] + sizes[:, None, first:]), self.vectors[:, :, first:]

    def derivative(self, changes: Tensor) -> Tensor:
        """Π₊′[Δ] for symmetric Δ."""
        _, columns = self.half
        half = self._filtered(changes @ columns) @ transposed(columns)
        return half + transposed(half)

    def derivative_on_diagonal(self, changes: Tensor) -> Tensor:
        """diag Π₊′[diag(y)] for each row y, in half the products."""
        _, columns = self.half
        return 2 * self.xp.sum(self._filtered(changes[:, :, None] * columns) * columns, axis=-1)

    def _filtered(self, products: Tensor) -> Tensor:
        """Q (half ∘ Qᵀ products)."""
        rotated = transposed(self.vectors) @ products
        rotated *= self.half[0]
        return self.vectors @ rotated

    def jacobian_entries(self) -> Tensor:
        """About ∂Π₊(M)ᵢⱼ / ∂Mᵢⱼ, to precondition with. It is exact on the diagonal."""
        shares, columns = self.half
        half = self.vectors**2 @ shares @ transposed(columns**2)
        return half + transposed(half)

    def jacobian_diagonal(self) -> Tensor:
        """∂Π₊(M)ᵢᵢ / ∂Mᵢᵢ."""
        shares, columns = self.half
        return 2 * self.xp.sum((self.vectors**2 @ shares) * columns**2, axis=-1)

    def jacobian_on_diagonal(self) -> Tensor:
        """∂Π₊(M)ᵢᵢ / ∂Mⱼⱼ = Σₐᵦ Ωₐᵦ (qₐ∘qᵦ)(qₐ∘qᵦ)ᵀ, summed in single precision."""
        xp = self.xp
        count, n = self.values.shape
        shares, columns = (xp.astype(array, xp.float32) for array in self.half)
        products = portable.outer_rows(columns, xp.astype(self.vectors, xp.float32))
        products = xp.reshape(products, (count, n, -1))
        weighted = products * xp.reshape(2 * transposed(shares), (count, 1, -1))
        return xp.astype(weighted @ transposed(products), self.values.dtype)
