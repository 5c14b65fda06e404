"""The sets that the interior-point method stays inside: a box, and semidefinite cones.

Each keeps a point w in its set through a slack s and a multiplier λ, both in a symmetric cone, and
drives s ∘ λ to μ under the scaling of Nesterov and Todd. Its `force` c is a normal of the set at w.
Once s and λ are eliminated, Newton's equations say that the next force is D Δw + `aim`.
"""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, batched, dense
from cvxnear.linalg.dense import adjoint
from cvxnear.linalg.entries import accumulate
from cvxnear.methods.interior.congruence import Congruence
from cvxnear.model.functions import Numbers
from cvxnear.psd import Packing


class Curvature(NamedTuple):
    """diag(diagonal), plus a block of along · uuᵀ on the diagonal for each row of u."""

    diagonal: Numbers
    along: Numbers = 0.0
    u: Array | None = None

    def times(self, a: Array) -> Array:
        plain, u = self.diagonal * a, self.u
        if u is None:
            return plain
        if len(u) == 1:
            return plain + self.along * dense.dot(u[0], a) * u[0]
        return plain + (u.T * (self.along * (u * a.reshape(u.shape)).sum(axis=1))).T.ravel()


class Barrier:
    degree: int
    ds: Array  # Δs and Δλ, from the last call of `follow`
    dm: Array
    wanted: Array  # what the last `aim` asks of them

    def gap(self) -> float:
        """⟨s, λ⟩, which is `degree` times μ."""
        raise NotImplementedError

    def force(self) -> Array:
        raise NotImplementedError

    def curvature(self, inverse: bool) -> Curvature:
        """D, or its inverse. Cones have blocks instead."""
        raise NotImplementedError

    def linearise(self, w: Array) -> None:
        """Set the scaling, and with it D."""
        raise NotImplementedError

    def aim(self, mu: float, correction: int) -> Array:
        """The next force if w stays. Mehrotra's correction uses the last call of `follow`.

        `correction` is 0 for none, or 1; at 2 a curved cone changes its last aim twice as much.
        """
        raise NotImplementedError

    def follow(self, move: Array) -> None:
        """Set Δs and Δλ for that Δw."""
        raise NotImplementedError

    def reach(self, least: float) -> float:
        """1 over the step along them at which one leaves its cone; or `least`, if that is more."""
        raise NotImplementedError

    def is_within(self, reach: float) -> bool:
        """Whether its own is no more than that."""
        return self.reach(0.0) <= reach

    def advance(self, length: float) -> None:
        raise NotImplementedError

    def slackness(self, size: Array, energy: float) -> float:
        """How far s and λ are from being complementary, if w has that size."""
        raise NotImplementedError


class Box(Barrier):
    """lower ≤ w ≤ upper. The force also includes softness · w. D is diagonal."""

    def __init__(
        self, lower: Array, upper: Array, softness: Numbers, w: Array, size: Array, mu: float
    ) -> None:
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        self.rows, self.ends = np.append(below, above), np.append(lower[below], upper[above])
        self.signs = np.repeat([1.0, -1.0], [below.size, above.size])
        self.softness, self.degree, self.w = softness, self.rows.size, w
        room = np.minimum(size, np.where(lower < upper, (upper - lower) / 2, size))
        self.s = np.maximum(np.abs(self._distances(w)), room[self.rows])
        self.multipliers = mu / self.s

    def gap(self) -> float:
        return dense.dot(self.s, self.multipliers)

    def force(self) -> Array:
        return self._force(self.multipliers)

    def _force(self, multipliers: Array) -> Array:
        return self.softness * self.w - accumulate(self.rows, self.signs * multipliers, self.w.size)

    def _distances(self, w: Array) -> Array:
        return self.signs * (w[self.rows] - self.ends)

    def linearise(self, w: Array) -> None:
        self.w, self.ratios, self.miss = w, self.multipliers / self.s, self._distances(w) - self.s
        self.diagonal = self.softness + accumulate(self.rows, self.ratios, w.size)

    def aim(self, mu: float, correction: int) -> Array:
        self.wanted = (mu - self.ds * self.dm if correction else mu) / self.s
        return self._force(self.wanted - self.ratios * self.miss)

    def follow(self, move: Array) -> None:
        self.ds = self.signs * move[self.rows] + self.miss
        self.dm = self.wanted - self.ratios * self.ds - self.multipliers

    def reach(self, least: float) -> float:
        return -float(np.minimum(self.ds / self.s, self.dm / self.multipliers).min(initial=-least))

    def advance(self, length: float) -> None:
        self.s, self.multipliers = self.s + length * self.ds, self.multipliers + length * self.dm

    def slackness(self, size: Array, energy: float) -> float:
        size = size[self.rows]
        return dense.largest(np.minimum(self.s / size, self.multipliers * size / energy))

    def curvature(self, inverse: bool) -> Curvature:
        return Curvature(1 / (self.diagonal + dense.NEAR_ZERO) if inverse else self.diagonal)


class Cones(Barrier):
    """Several packed matrices of one order, end to end, are semidefinite.

    The slack is F diag(σ) Fᴴ and the multiplier G diag(σ) Gᴴ, with FᴴG = I. Steps are taken between
    the factors, where both are well conditioned. D maps Δ to P Δ P, for P = G Gᴴ.
    """

    def __init__(
        self, packing: Packing, variances: Array, face: Array | None, mu: float, weight: float
    ) -> None:
        """The slacks start with these diagonals. `face` is orthonormal after scaling by them.

        A cost of −weight · log det is one more barrier, which adds its weight to every μ.
        """
        self.packing, self.counts, self.weight = packing, packing.multiplicity(), weight
        basis = np.eye(packing.n) if face is None else face
        basis = basis.astype(complex if packing.is_complex else float)
        roots, self.identity = np.sqrt(variances)[:, :, None], np.eye(basis.shape[1])
        self.primal, self.dual = basis * roots, basis / roots
        self.degree = len(roots) * basis.shape[1]
        self.first_factors = roots / (mu + weight) ** 0.25
        self._rescale(self.identity + 0 * roots[:, :1], (mu + weight) * self.identity)

    def gap(self) -> float:
        return float(np.abs(self.sigma**2 - self.weight).sum())

    def _rescale(self, s: Array, multipliers: Array) -> None:
        factor = batched.lower_factors(s)
        pulled = batched.product(multipliers, factor)
        squares, vectors = batched.decompositions(batched.product(adjoint(factor), pulled))
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("an iterate has left its cone")
        self.sigma = np.sqrt(squares)[:, None]
        vectors /= np.sqrt(self.sigma)
        self.primal = batched.product(self.primal, factor, vectors)
        self.dual = batched.product(self.dual, pulled, vectors / self.sigma)
        self.dual_adjoint, self.centre = adjoint(self.dual), self.identity * self.sigma

    def force(self) -> Array:
        return self.force_of(self.centre)

    def complementary(self, size: Array, energy: float) -> tuple[Array, Array]:
        """The slack and the force, projected so that without a weight their product vanishes."""
        packing = self.packing
        s, dual = (batched.product(a * self.sigma, adjoint(a)) for a in (self.primal, self.dual))
        if self.weight:
            return packing.pack_stack(s).ravel(), self.force()
        guess = size.reshape(len(s), -1)[:, packing.diagonal]
        variances = np.maximum(guess, s.diagonal(0, 1, 2).real)
        forces = np.maximum(energy / variances, dual.diagonal(0, 1, 2).real)
        roots = (variances / forces)[:, :, None] ** 0.25
        scale = roots * roots.swapaxes(1, 2)
        values, vectors = batched.decompositions(s / scale - dual * scale)
        sides = np.maximum([values, -values], 0.0)[:, :, None]
        s, dual = (batched.product(vectors * side, adjoint(vectors)) for side in sides)
        force = packing.pack_stack(dual / scale) * -self.counts
        return packing.pack_stack(s * scale).ravel(), force.ravel()

    def force_of(self, scaled: Array) -> Array:
        matrices = batched.product(self.dual, scaled, self.dual_adjoint)
        return (self.packing.pack_stack(matrices) * -self.counts).ravel()

    def _scaled(self, w: Array) -> Array:
        """Exactly Hermitian: D would magnify the rounding of one triangle by 1/μ."""
        matrices = self.packing.stack(w.reshape(len(self.sigma), -1) / 2)
        half = batched.product(self.dual_adjoint, matrices, self.dual)
        return half + adjoint(half)

    def linearise(self, w: Array) -> None:
        self.miss, columns = self._scaled(w) - self.centre, self.sigma.swapaxes(1, 2)
        self.sums, self.means = self.sigma + columns, np.sqrt(self.sigma * columns)

    def aim(self, mu: float, correction: int) -> Array:
        return self.force_of(self.aim_scaled(mu, correction))

    def aim_scaled(self, mu: float, correction: int) -> Array:
        wanted = self.identity * ((mu + self.weight) / self.sigma)
        if correction:
            both = batched.product(self.ds, self.dm)
            wanted = wanted - (both + adjoint(both)) / self.sums
        self.wanted = 2 * wanted - self.wanted if correction == 2 else wanted
        return self.wanted - self.miss

    def follow(self, move: Array) -> None:
        self.follow_scaled(self._scaled(move))

    def follow_scaled(self, move: Array) -> None:
        self.ds = move + self.miss
        self.dm = self.wanted - self.ds - self.centre

    def reach(self, least: float) -> float:
        return -batched.least_eigenvalue(-least, self.ds / self.means, self.dm / self.means)

    def is_within(self, reach: float) -> bool:
        return batched.are_above(-reach, self.ds / self.means, self.dm / self.means)

    def advance(self, length: float) -> None:
        self._rescale(self.centre + length * self.ds, self.centre + length * self.dm)

    def slackness(self, size: Array, energy: float) -> float:
        return dense.largest((self.complementary(size, energy)[1] - self.force()) * size) / energy

    def scalings(self) -> Array:
        """The P of each cone."""
        return batched.product(self.dual, self.dual_adjoint)

    def blocks(self, positions: Array) -> Array:
        """D for each cone, at some of the packed positions."""
        return Congruence(self.packing, self.scalings(), positions, self.counts[positions]).whole()

    def grown_and_shrunk(self, k: int) -> tuple[Array, Array]:
        """Cone k's F, turned and split into the columns that have grown since the start, and not.

        As μ vanishes, the former span the range of the slack, and the latter its null space.
        """
        growths, turns = dense.eigh(dense.gram(adjoint(self.primal[k] / self.first_factors[k])))
        turned = dense.times(self.primal[k], turns)
        return turned[:, growths > 1], turned[:, growths <= 1]

    def yielding(self, force: Array) -> Array:
        """D⁻¹ force, between the factors."""
        matrices = self.packing.stack(force.reshape(len(self.sigma), -1) / (2 * self.counts))
        half = batched.product(adjoint(self.primal), matrices, self.primal)
        return half + adjoint(half)

    def unscaled(self, scaled: Array) -> Array:
        """The Δw that stands between the factors like this."""
        return self.packing.pack_stack(
            batched.product(self.primal, scaled, adjoint(self.primal))
        ).ravel()
