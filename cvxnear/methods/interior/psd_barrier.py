"""The barrier of semidefinite cones, under the scaling of Nesterov and Todd."""

import numpy as np

from cvxnear.linalg import Array, batched, dense
from cvxnear.linalg.dense import adjoint
from cvxnear.methods.interior.barriers import Barrier, Corrector
from cvxnear.methods.interior.congruence import congruence_matrices
from cvxnear.psd import Packing


class SemidefiniteBarrier(Barrier):
    """Keeps a batch of matrices of one order semidefinite. w holds them packed, end to end.

    The slack is S = F diag(σ) Fᴴ and the multiplier Λ = G diag(σ) Gᴴ, with FᴴG = I. In the scaled
    space, GᴴSG and FᴴΛF are both diag(σ) and well conditioned, so all steps are taken there.
    The Hessian maps Δ to P Δ P, for P = G Gᴴ.
    """

    def __init__(
        self, packing: Packing, diagonals: Array, face: Array | None, mu: float, weight: float
    ) -> None:
        """Starts on the central path of μ, from slacks with these `diagonals`, one to a row.

        If the cone has no interior, `face` spans what is left, and is orthonormal after scaling by
        the diagonals. A cost of −weight · log det is one more barrier, which adds its weight to μ.
        """
        self.packing = packing
        self.multiplicity = packing.multiplicity()
        self.weight = weight
        basis = np.eye(packing.n) if face is None else face
        basis = basis.astype(complex if packing.is_complex else float)
        roots = np.sqrt(diagonals)[:, :, None]
        self.identity = np.eye(basis.shape[1])
        self.primal = basis * roots  # F
        self.dual = basis / roots  # G
        self.degree = len(roots) * basis.shape[1]
        identities = np.tile(self.identity, (len(roots), 1, 1))
        self._rescale(identities, (mu + weight) * self.identity)

    def _rescale(self, s: Array, multipliers: Array) -> None:
        """Update F, G and σ for a new slack and multiplier, both given in the old scaled space.

        With s = L Lᴴ and Lᴴ Λ L = V diag(σ²) Vᴴ, F gains the factor L V σ^(−1/2), and G the factor
        Λ L V σ^(−3/2).
        """
        factor = batched.lower_factors(s)
        product = batched.product(multipliers, factor)
        squares, vectors = batched.decompositions(batched.product(adjoint(factor), product))
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("an iterate has left its cone")
        self.sigma = np.sqrt(squares)[:, None]
        vectors /= np.sqrt(self.sigma)
        self.primal = batched.product(self.primal, factor, vectors)
        self.dual = batched.product(self.dual, product, vectors / self.sigma)
        self.dual_adjoint = adjoint(self.dual)
        self.scaled_point = self.identity * self.sigma

    def gap(self) -> float:
        """Σ |σ² − weight|, which is ⟨S, Λ⟩ unless a log det holds the products above zero."""
        return float(np.abs(self.sigma**2 - self.weight).sum())

    def gradient(self) -> Array:
        return self.gradient_for(self.scaled_point)

    def gradient_for(self, scaled: Array) -> Array:
        """The gradient −G M Gᴴ in the packed entries, for multipliers M in the scaled space."""
        matrices = batched.product(self.dual, scaled, self.dual_adjoint)
        return (self.packing.pack_stack(matrices) * -self.multiplicity).ravel()

    def _scaled(self, w: Array) -> Array:
        """Gᴴ W G for each packed W: the slack's side of the scaled space.

        It is exactly Hermitian, since the Hessian would magnify one triangle's rounding by 1/μ.
        """
        matrices = self.packing.stack(w.reshape(len(self.sigma), -1) / 2)
        half = batched.product(self.dual_adjoint, matrices, self.dual)
        return half + adjoint(half)

    def unscaled(self, scaled: Array) -> Array:
        """F M Fᴴ, packed: the Δw for moves M of the slacks in the scaled space."""
        matrices = batched.product(self.primal, scaled, adjoint(self.primal))
        return self.packing.pack_stack(matrices).ravel()

    def scaled_inverse_hessian(self, gradient: Array) -> Array:
        """H⁻¹ gradient, in the scaled space: Fᴴ M F for each of the gradient's matrices M."""
        halved = gradient.reshape(len(self.sigma), -1) / (2 * self.multiplicity)
        half = batched.product(adjoint(self.primal), self.packing.stack(halved), self.primal)
        return half + adjoint(half)

    def hessian_blocks(self, positions: Array) -> Array:
        """For each cone, the rows and columns of its Hessian at these packed positions."""
        p = batched.product(self.dual, self.dual_adjoint)
        return congruence_matrices(self.packing, p, positions, self.multiplicity[positions])

    def linearise(self, w: Array) -> None:
        """Set the scaled primal residual at w, and the matrices σᵢ + σⱼ and √(σᵢσⱼ)."""
        self.residual = self._scaled(w) - self.scaled_point
        transposed = self.sigma.swapaxes(1, 2)
        self.sums = self.sigma + transposed
        self.geometric_means = np.sqrt(self.sigma * transposed)

    def target_gradient(self, mu: float, corrector: Corrector) -> Array:
        return self.gradient_for(self.target_multiplier(mu, corrector))

    def target_multiplier(self, mu: float, corrector: Corrector) -> Array:
        """Aim at S Λ = μI, and return the scaled multiplier after a full step with Δw = 0.

        The target T solves the Lyapunov equation diag(σ) ∘ T = μI − ΔS ∘ ΔΛ.
        """
        if corrector is Corrector.REFINED:
            self.residual = self.ds
            return self.target - self.residual
        target = self.identity * ((mu + self.weight) / self.sigma)
        if corrector is not Corrector.NONE:
            product = batched.product(self.ds, self.dm)
            target = target - (product + adjoint(product)) / self.sums
        self.target = 2 * target - self.target if corrector is Corrector.DOUBLED else target
        return self.target - self.residual

    def set_direction(self, dw: Array) -> None:
        self.set_scaled_direction(self._scaled(dw))

    def set_scaled_direction(self, scaled_dw: Array) -> None:
        """Set ΔS and ΔΛ in the scaled space, where diag(σ) + ΔS + ΔΛ is the target."""
        self.ds = scaled_dw + self.residual
        self.dm = self.target - self.ds - self.scaled_point

    def inverse_step(self, least: float) -> float:
        """Minus the least eigenvalue of ΔS and ΔΛ relative to the iterate; at least `least`."""
        means = self.geometric_means
        return -batched.least_eigenvalue(-least, self.ds / means, self.dm / means)

    def allows_step(self, length: float) -> bool:
        """Whether slack and multiplier stay definite at that step length, without eigenvalues."""
        means = self.geometric_means
        return batched.are_above(-1 / length, self.ds / means, self.dm / means)

    def take_step(self, length: float) -> None:
        self._rescale(self.scaled_point + length * self.ds, self.scaled_point + length * self.dm)

    def slack(self) -> Array:
        """The slacks S, packed."""
        return self.unscaled(self.scaled_point)

    def complementary_pair(self, size: Array, objective_scale: float) -> tuple[Array, Array]:
        """The packed slack and the gradient, projected so that S Λ = 0.

        They are the positive and the negative part of S − Λ, after a diagonal scaling that makes
        the two alike in size. `size` is the guessed size of w.
        """
        packing = self.packing
        s = batched.product(self.primal * self.sigma, adjoint(self.primal))
        multiplier = batched.product(self.dual * self.sigma, self.dual_adjoint)
        guessed_diagonal = size.reshape(len(s), -1)[:, packing.diagonal]
        primal_sizes = np.maximum(guessed_diagonal, s.diagonal(0, 1, 2).real)
        dual_sizes = np.maximum(objective_scale / primal_sizes, multiplier.diagonal(0, 1, 2).real)
        roots = (primal_sizes / dual_sizes)[:, :, None] ** 0.25
        scale = roots * roots.swapaxes(1, 2)
        values, vectors = batched.decompositions(s / scale - multiplier * scale)
        positive, negative = np.maximum([values, -values], 0.0)[:, :, None]
        s = batched.product(vectors * positive, adjoint(vectors))
        multiplier = batched.product(vectors * negative, adjoint(vectors))
        gradient = packing.pack_stack(multiplier / scale) * -self.multiplicity
        return packing.pack_stack(s * scale).ravel(), gradient.ravel()

    def complementarity_error(self, size: Array, objective_scale: float) -> float:
        """The largest relative change of the gradient that makes S and Λ exactly complementary."""
        if self.weight:  # a log det keeps both definite
            return 0.0
        _, projected = self.complementary_pair(size, objective_scale)
        return dense.largest((projected - self.gradient()) * size) / objective_scale
