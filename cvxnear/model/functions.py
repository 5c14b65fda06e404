"""The convex functions g that a model's terms g(A x + b) can apply."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array
from cvxnear.kernels.entries import spread
from cvxnear.kernels.packing import Packing
from cvxnear.kernels.spectral import Spectrum, face_basis, indefiniteness
from cvxnear.model.conic import Epigraph, Kind, Membership, select, semidefinite


class Mismatch(NamedTuple):
    """How far a multiplier y is from being a subgradient at an argument z."""

    primal: float  # the largest relative change that z would need
    dual: float  # and that y would need
    gap: float  # |g(z) + g*(y) − ⟨y, z⟩|, the term's share of the duality gap


class Function:
    """The defaults describe a finite penalty; constraints override `support`."""

    elementwise: ClassVar[bool] = False  # whether `prox` accepts a different rho for each entry
    is_constraint: ClassVar[bool] = False

    def prox(self, v: Array, rho: Any) -> Array:
        """argmin g(z) + (rho/2)‖z − v‖²."""
        raise NotImplementedError

    def value(self, z: Array) -> float:
        """g(z), where a constraint counts as met."""
        return 0.0

    def steepness(self, scale: Array) -> Any:
        """The size of a typical subgradient, for arguments of size `scale`."""
        return 0.0

    def pooled(self, sizes: Array) -> Array:
        """Sizes for the entries of an argument, evened out among those that g combines."""
        if self.elementwise or not sizes.size:
            return sizes
        return np.full(sizes.size, dense.norm(sizes) / sizes.size**0.5)

    def condensed(self, sizes: Array) -> Array:
        """As much of `pooled` sizes as `mismatch` needs."""
        return sizes

    def limits(self, size: int) -> Array:
        """The size that a constraint itself gives each entry of its argument; else infinity."""
        return np.full(size, np.inf)

    def is_active(self, y: Array) -> Any:
        """Where the multiplier could change a little and still be a subgradient."""
        return y != 0 if self.elementwise else y.any()

    def mismatch(self, z: Array, y: Array, size: Array, force: Array, eps: float) -> Mismatch:
        """Take one proximal step, in the metric in which z has `size` and y has `force`.

        A residual below `eps` may be reported as zero, where that saves work.
        """
        rho = force / size if self.elementwise else force[0] / size[0]
        reached = self.prox(z + y / rho, rho)
        miss = z - reached
        if self.is_constraint:
            signed, support = self.support(y)
            gap = support - dense.dot(signed, z)
        else:
            gap = self.value(z) - self.value(reached) - dense.dot(y + rho * miss, miss)
        return Mismatch(dense.largest(miss / size), 0.0, abs(gap))

    def support(self, y: Array) -> tuple[Array, float]:
        """The nearest y at which sup ⟨y, z⟩ over the domain of g is finite, and that supremum."""
        return np.zeros_like(y), 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        """The part of d that leaves the domain of g, and the rate at which g grows along d."""
        raise NotImplementedError

    def epigraph(self, size: Array) -> Epigraph:
        """g(size · z) as a cone program in z, for sizes that are `pooled`."""
        raise NotImplementedError

    def dense_block(self, length: int) -> int:
        """The order of the dense block that it gives an interior-point method."""
        return 0


@dataclass(frozen=True)
class Interval(Function):
    """The constraint lower ≤ z ≤ upper."""

    lower: Any
    upper: Any
    elementwise = True
    is_constraint = True

    def prox(self, v: Array, rho: Any = None) -> Array:
        return np.minimum(np.maximum(v, self.lower), self.upper)

    def limits(self, size: int) -> Array:
        sides = np.abs([np.broadcast_to(side, size) for side in (self.lower, self.upper)])
        return np.where(sides > 0, sides, np.inf).min(axis=0)

    def is_active(self, y: Array) -> Any:
        return (y != 0) | (self.lower == self.upper)

    def attained(self, z: Array, y: Array) -> Array:
        """The point nearest to z at which y is a subgradient."""
        return np.where(y > 0, self.upper, np.where(y < 0, self.lower, self.prox(z)))

    def support(self, y: Array) -> tuple[Array, float]:
        side = np.where(y > 0, self.upper, self.lower)
        finite = np.isfinite(side)
        y = np.where(finite, y, 0.0)
        return y, dense.dot(y, np.where(finite, side, 0.0))

    def recession(self, d: Array) -> tuple[Array, float]:
        return np.where(np.isfinite(np.where(d > 0, self.upper, self.lower)), d, 0.0), 0.0

    def epigraph(self, size: Array) -> Epigraph:
        lower, upper = self.lower / size, self.upper / size

        def side(kind: Kind, chosen: Array, limit: Array, sign: float) -> Membership:
            rows = np.flatnonzero(chosen & np.isfinite(limit))
            return Membership(kind, select(rows, size.size, sign), -sign * limit[rows])

        equal = side(Kind.ZERO, lower == upper, lower, 1.0)
        above = side(Kind.NONNEGATIVE, lower != upper, lower, 1.0)
        return Epigraph([equal, above, side(Kind.NONNEGATIVE, lower != upper, upper, -1.0)])


@dataclass(frozen=True)
class Penalty(Function):
    """Σ max of (y z − softness y²/2) over low ≤ y ≤ high.

    With softness 0 that is |z| or a hinge; otherwise Huber's function or a squared hinge.
    """

    low: Any
    high: Any
    softness: Any = 0.0
    elementwise = True

    def prox(self, v: Array, rho: Any) -> Array:
        return v - np.clip(v / (self.softness + 1 / rho), self.low, self.high) / rho

    def value(self, z: Array) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            y = np.clip(np.where(z == 0, 0.0, z / self.softness), self.low, self.high)
        return dense.dot(y, z - self.softness * y / 2)

    def steepness(self, scale: Array) -> Any:
        with np.errstate(divide="ignore"):
            return np.minimum(np.maximum(self.high, -self.low), scale / self.softness)

    def recession(self, d: Array) -> tuple[Array, float]:
        slope = np.where(d > 0, self.high, self.low)
        finite = np.isfinite(slope)
        return np.where(finite, 0.0, d), dense.dot(d, np.where(finite, slope, 0.0))

    def epigraph(self, size: Array) -> Epigraph:
        """z is a smooth part, plus a part at the slope `high`, minus one at the slope `low`."""
        count = size.size
        low, high, softness = (spread(a, count) for a in (self.low, self.high, self.softness))
        smooth, up, down = map(np.flatnonzero, (softness, high < np.inf, low > -np.inf))
        signed = (np.arange(count), 1.0), (smooth, -1.0), (up, -1.0), (down, 1.0)
        parts = sp.hstack([select(chosen, count, sign).T for chosen, sign in signed], format="csr")
        width = parts.shape[1]
        signs = select(np.arange(count + smooth.size, width), width)
        return Epigraph(
            [Membership(Kind.ZERO, parts), Membership(Kind.NONNEGATIVE, signs)],
            np.concatenate([np.zeros(smooth.size), (high * size)[up], -(low * size)[down]]),
            np.append(size[smooth] ** 2 / softness[smooth], np.zeros(up.size + down.size)),
        )


HALF_SQUARE = Penalty(-np.inf, np.inf, softness=1.0)


@dataclass(frozen=True)
class Norm(Function):
    """weight · ‖z‖₂."""

    weight: float

    def prox(self, v: Array, rho: Any) -> Array:
        return v - Ball(self.weight / rho).prox(v)

    def value(self, z: Array) -> float:
        return self.weight * dense.norm(z)

    def steepness(self, scale: Array) -> Any:
        return self.weight / scale.size**0.5

    def recession(self, d: Array) -> tuple[Array, float]:
        return np.zeros_like(d), self.value(d)

    def epigraph(self, size: Array) -> Epigraph:
        rows = select(np.roll(np.arange(size.size + 1), 1), size.size + 1)
        return Epigraph([Membership(Kind.SECOND_ORDER, rows)], self.weight * size[:1])


@dataclass(frozen=True)
class Ball(Function):
    """The constraint ‖z‖₂ ≤ radius."""

    radius: float
    is_constraint = True

    def prox(self, v: Array, rho: Any = None) -> Array:
        size = dense.norm(v)
        return v if size <= self.radius else v * (self.radius / size)

    def limits(self, size: int) -> Array:
        return np.full(size, self.radius / size**0.5 or np.inf)

    def support(self, y: Array) -> tuple[Array, float]:
        return y, self.radius * dense.norm(y)

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, 0.0

    def epigraph(self, size: Array) -> Epigraph:
        rows = sp.eye_array(size.size + 1, size.size, k=-1, format="csr")
        radius = np.append(self.radius / size[0], np.zeros(size.size))
        return Epigraph([Membership(Kind.SECOND_ORDER, rows, radius)])


@dataclass(frozen=True)
class Nuclear(Function):
    """weight · (sum of the singular values) of a real matrix, flattened by rows."""

    weight: float
    shape: tuple[int, ...]

    def prox(self, v: Array, rho: Any) -> Array:
        left, values, right = scipy.linalg.svd(v.reshape(self.shape), False, check_finite=False)
        return dense.times(left * np.maximum(values - self.weight / rho, 0.0), right).ravel()

    def value(self, z: Array) -> float:
        return self.weight * float(scipy.linalg.svdvals(z.reshape(self.shape)).sum())

    def steepness(self, scale: Array) -> Any:
        return self.weight / max(self.shape) ** 0.5

    def recession(self, d: Array) -> tuple[Array, float]:
        return np.zeros_like(d), self.value(d)

    def epigraph(self, size: Array) -> Epigraph:
        """The least half trace of a PSD matrix with Z as its corner."""
        left, right = (Packing(n) for n in self.shape)
        corner = np.arange(size.size).reshape(self.shape)
        first = size.size + left.table().reshape(left.n, left.n)
        last = size.size + left.size + right.table().reshape(right.n, right.n)
        cost = np.zeros(left.size + right.size)
        cost[left.diagonal] = cost[left.size + right.diagonal] = self.weight * size[0] / 2
        whole = np.block([[first, corner], [corner.T, last]])
        return Epigraph([semidefinite(whole, 1.0, size.size + cost.size)], cost)

    def dense_block(self, length: int) -> int:
        return Packing(sum(self.shape)).size


@dataclass(frozen=True)
class Cone(Function):
    """The constraint Z ⪰ 0 on a packed matrix; its multiplier is −S, packed, times multiplicity.

    Presolve sets `null` to columns N for which the other constraints force Z N = 0. Methods then
    project on that face of the cone, in their own metric, so there is no `prox` here.
    """

    packing: Packing
    null: Array | None = None
    is_constraint = True

    def dual_matrix(self, y: Array) -> Array:
        """S for the multiplier y."""
        return self.packing.full(y / -self.packing.multiplicity())

    def multiplier(self, upper: Array) -> Array:
        """The multiplier y for S."""
        return self.packing.pack(upper) * -self.packing.multiplicity()

    def pooled(self, sizes: Array) -> Array:
        """Entry (i, j) of a PSD matrix is at most the geometric mean of the diagonal's two."""
        return self.packing.outer(np.sqrt(sizes[self.packing.diagonal]))

    def condensed(self, sizes: Array) -> Array:
        return sizes[self.packing.diagonal]

    def mismatch(self, z: Array, y: Array, size: Array, force: Array, eps: float) -> Mismatch:
        """Z and S are semidefinite, S on the face, and the diagonal of Z S vanishes.

        The sizes are those of the diagonals alone.
        """
        packing, lengths, strengths = self.packing, np.sqrt(size), np.sqrt(force)
        outside = indefiniteness(packing, z, lengths, eps)
        dual = y * -0.5
        dual[packing.diagonal] *= 2
        face = None if self.null is None else face_basis(self.null / strengths[:, None])
        wrong_sign = indefiniteness(packing, dual, strengths, eps, face) if y.any() else 0.0
        products = packing.row_sums(np.multiply(z, y, out=dual))
        bounds = lengths * strengths * dense.dot(lengths, strengths)
        # On a face Z S need not vanish, but its trace, which is the gap, still does.
        slackness = dense.largest(products / bounds) if face is None else 0.0
        return Mismatch(outside, max(wrong_sign, slackness), abs(float(products.sum())))

    def support(self, y: Array) -> tuple[Array, float]:
        """Project S with a unit diagonal, so that its small rows keep their accuracy."""
        dual = self.dual_matrix(y)
        roots = np.sqrt(np.abs(dual.diagonal()))
        roots = np.maximum(roots, np.abs(dual).max(axis=0) / (roots.max() or np.inf))
        inverse = np.divide(1.0, roots, np.zeros_like(roots), where=roots > 0)
        factor = Spectrum(dual * np.outer(inverse, inverse)).factor()
        return self.multiplier(dense.gram(roots[:, None] * factor)), 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        outside = Spectrum(self.packing.unpack(d)).factor(positive=False)
        return self.packing.pack(dense.gram(outside)), 0.0

    def epigraph(self, size: Array) -> Epigraph:
        """A Hermitian A + iB is PSD if the real matrix [[A, −B], [B, A]] is."""
        packing, n = self.packing, self.packing.n
        real = packing.table().reshape(n, n)
        if not packing.is_complex:
            return Epigraph([semidefinite(real, 1.0, size.size)])
        i, j = np.indices((n, n))
        imaginary = np.where(i == j, 0, real - np.maximum(i, j) + packing.reals)
        positions = np.block([[real, imaginary], [imaginary, real]])
        signs = np.block([[np.ones((n, n)), np.sign(i - j)], [np.sign(j - i), np.ones((n, n))]])
        return Epigraph([semidefinite(positions, signs, size.size)])

    def dense_block(self, length: int) -> int:
        return Packing(self.packing.n * (1 + self.packing.is_complex)).size
