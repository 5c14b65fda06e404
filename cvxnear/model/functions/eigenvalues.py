"""Functions of a packed matrix's eigenvalues, whose domain lies in the semidefinite cone.

Each has that `cone`, and so can be a variable's floor, with the cone's conventions for multipliers.
"""

from dataclasses import dataclass

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model.functions.cone import Semidefinite
from cvxnear.model.functions.epigraph import (
    Epigraph,
    Kind,
    Membership,
    Pattern,
    select,
    semidefinite,
)
from cvxnear.model.functions.function import Function, Mismatch, Numbers
from cvxnear.psd import Packing
from cvxnear.psd.spectral import indefiniteness

# The least eigenvalue is resolved to this many times eps of itself, as far as rounding allows.
LEAST_RESOLUTION, ROUNDING_SHARE = 1e3, 1e-6
INVERSE_RESOLUTION = 5.0  # under a log_det, the matrix's inverse is right to this many times eps


def top_shares(values: Array, total: float) -> Array:
    """max(values − level, 0) for ascending values, at the level where these add up to `total`.

    It works with the distances from the largest value, so a tiny total is not lost in rounding.
    """
    drops = values[-1] - values[::-1]
    depth = ((total + drops.cumsum()) / np.arange(1, drops.size + 1)).min()
    return np.maximum(depth - drops, 0.0)[::-1]


class OfEigenvalues(Function):
    packing: Packing

    @property
    def cone(self) -> Semidefinite:
        return Semidefinite(self.packing)

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """In the matrix's Frobenius norm, as for the cone."""
        values, vectors = dense.eigh(self.packing.unpack(v))
        roots = np.sqrt(self.eigenvalue_prox(values, float(rho)))
        return self.packing.pack(dense.gram(vectors * roots))

    def prox_seconds(self, length: int) -> float:
        return self.cone.prox_seconds(length)

    def condensed(self, sizes: Array) -> Array:
        return self.cone.condensed(sizes)


@dataclass(frozen=True)
class LogDet(OfEigenvalues):
    """−weight · log det Z. Its multiplier is that of the cone, with Z S = weight · I."""

    packing: Packing
    weight: float

    @property
    def barrier(self) -> float:
        return self.weight

    @property
    def domain(self) -> Semidefinite:
        return self.cone

    def eigenvalue_prox(self, values: Array, rho: float) -> Array:
        """The positive root of λ − weight / (rho λ) = value, without cancellation."""
        product = self.weight / rho
        larger = np.abs(values) / 2 + np.hypot(values / 2, product**0.5)
        return np.where(values > 0, larger, product / larger)

    def steepness(self, size: Array) -> Numbers:
        return self.weight / size

    def pooled(self, sizes: Array) -> Array:
        return self.cone.pooled(sizes)

    def signed(self, y: Array) -> Array:
        return self.cone.signed(y)

    def recession(self, d: Array) -> tuple[Array, float]:
        return self.cone.recession(d)

    def mismatch(self, z: Array, y: Array, size: Array, force: Array, eps: float) -> Mismatch:
        """With Z = RᴴR, the matrix R S Rᴴ / weight must be the identity.

        That measures each direction by its own eigenvalue, so Z⁻¹ is as accurate as Z. The gap is
        Σ (t − 1 − log t) over the eigenvalues t of that matrix, here to second order.
        """
        if (factor := dense.cholesky(self.packing.unpack(z))) is None:
            return Mismatch(1.0, 0.0, np.inf)
        miss = dense.congruence(dense.adjoint(factor), self.cone.dual_matrix(y / self.weight))
        miss = np.abs(miss - np.eye(len(miss))).ravel()
        gap = self.weight * dense.dot(miss, miss) / 2
        return Mismatch(dense.largest(miss) / INVERSE_RESOLUTION, 0.0, gap)

    def epigraph(self, size: Array) -> Epigraph:
        """det Z is the most of Π diag L, for a lower triangle L with [[Z, L], [Lᵀ, diag L]] ⪰ 0."""
        own = Pattern.packed(self.packing)
        helpers = Packing(n := len(own.positions))
        table = Pattern.packed(helpers, size.size).positions
        lower, diagonal = Pattern(table, np.tri(n)), Pattern(table, np.eye(n))
        width = size.size + helpers.size + n
        whole = semidefinite(width, Pattern.block([[own, lower], [lower.transposed, diagonal]]))
        logs = np.arange(width - n, width)
        triples = np.column_stack([logs, logs, table.diagonal()]).ravel()
        is_one = np.tile([0.0, 1.0, 0.0], n)
        below = Membership(Kind.EXPONENTIAL, select(triples, width, 1 - is_one), is_one)
        cost = np.append(np.zeros(helpers.size), np.full(n, -self.weight * self.packing.n / n))
        return Epigraph([whole, below], cost)

    def dense_block(self) -> int:
        return Packing(2 * self.packing.n * (1 + self.packing.is_complex)).size


@dataclass(frozen=True)
class Conditioned(OfEigenvalues):
    """The constraint λ_max ≤ limit · λ_min, for a limit above 1. It is a convex cone."""

    packing: Packing
    limit: float
    is_constraint = True

    def eigenvalue_prox(self, values: Array, rho: float) -> Array:
        """Clipped to [t, limit · t]. The distance's slope in t is linear between its knots."""
        limit, count = self.limit, values.size
        if values[-1] <= limit * values[0]:
            return values
        knots = np.sort(np.maximum(np.concatenate([[0.0], values, values / limit]), 0.0))
        sums = np.append(0.0, values.cumsum())
        tails = np.append(values[::-1].cumsum()[::-1], 0.0)
        below = values.searchsorted(knots, "right")
        above = (values / limit).searchsorted(knots, "right")
        roots = (sums[below] / limit + tails[above]) / (below / limit + limit * (count - above))
        first = np.argmax(roots <= np.append(knots[1:], np.inf))
        least = max(roots[first], knots[first])
        return np.clip(values, least, limit * least)

    def pooled(self, sizes: Array) -> Array:
        return np.full(sizes.size, sizes[self.packing.diagonal].max())

    def signed(self, y: Array) -> Array:
        counts = self.packing.multiplicity()
        return y - counts * self.prox(y / counts)

    def recession(self, d: Array) -> tuple[Array, float]:
        return d - self.prox(d), 0.0

    def holds(self, z: Array, offset: Numbers, size: Array) -> bool:
        values = dense.eigenvalues(self.packing.unpack(z))
        return bool(values[-1] <= self.limit * values[0])

    def mismatch(self, z: Array, y: Array, size: Array, force: Array, eps: float) -> Mismatch:
        """With t = λ_max / limit, the cone's conditions on Z − t·I and its multiplier S.

        The multiplier here is Y = P − S, where P ⪰ 0 lies on the top eigenvectors of Z and
        tr S = limit · tr P. `_ceiling_dual` gives such a P, so any error shows in S = P − Y. The
        cone measures entry (i, j) against √(ZᵢᵢZⱼⱼ). The limit must also hold relative to t, which
        may be far below the variances. The sizes are those of the diagonals alone.
        """
        packing = self.packing
        values, vectors = dense.eigh(packing.unpack(z))
        top = max(values[-1], 0.0)
        least = top / self.limit
        slack = z.copy()
        slack[packing.diagonal] -= least
        variances = np.maximum(z[packing.diagonal], size.max() / self.limit)
        ceiling_dual = self._ceiling_dual(values, vectors, y, force / max(top, size.max()))
        of_floor = y - ceiling_dual * packing.multiplicity()
        found = self.cone.mismatch(slack, of_floor, variances, force, eps)
        units = np.clip(LEAST_RESOLUTION * least, ROUNDING_SHARE * variances, variances)
        outside = indefiniteness(packing, slack, np.sqrt(units), eps)
        return Mismatch(max(found.primal, outside), found.dual, abs(dense.dot(y, z)))

    def _ceiling_dual(self, values: Array, vectors: Array, y: Array, stiffness: Array) -> Array:
        """P, packed: the projection of Y + ρZ on {P ⪰ 0 : tr P = −tr Y / (limit − 1)}.

        Only the upper half of Z's spectrum takes part, so that S adds no rounding errors. ρ is the
        variables' `stiffness`, force over size, along the top eigenvector.
        """
        trace = -y[self.packing.diagonal].sum() / (self.limit - 1)
        if not trace > 0:
            return np.zeros(y.size)
        is_upper = values >= (values[0] + values[-1]) / 2
        axes = vectors[:, is_upper]
        rho = dense.dot(np.abs(vectors[:, -1]) ** 2, stiffness)
        block = dense.congruence(axes, self.packing.unpack(y / self.packing.multiplicity()))
        loads, turn = dense.eigh(block + np.diag(rho * (values[is_upper] - values[-1])))
        factor = dense.times(axes, turn) * np.sqrt(top_shares(loads, trace))
        return self.packing.pack(dense.gram(factor))

    def epigraph(self, size: Array) -> Epigraph:
        own, width = Pattern.packed(self.packing), size.size + 1
        top = Pattern.identity(len(own.positions), size.size)
        sides = (top, own.scaled(-1.0)), (own, top.scaled(-1 / self.limit))
        return Epigraph([semidefinite(width, *summands) for summands in sides], np.zeros(1))

    def dense_block(self) -> int:
        return self.cone.dense_block()
