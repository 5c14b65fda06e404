"""The plain form (see `Plain`) as two blocks, with γ = 1 and b = 0.

One minimisation can hold the cone or elementwise weights in closed form, but not both.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import typical
from cvxnear.methods.ama.blocks import Block
from cvxnear.methods.ama.iteration import Sweep
from cvxnear.model import Point
from cvxnear.model.functions import Interval
from cvxnear.psd.tracking import Projected, TrackedProjection
from cvxnear.reduce.plain import Plain

# PAMA's M₁ and M₂ without elementwise weights, as multiples of the identity. They make x and z lag
# behind p, and from about 0.1 on that lag destabilises the momentum.
METRIC = 0.03
# The error allowed in a projection, as a share of the last residual.
TRACKING = 0.1


class Splitting:
    projected: Projected  # the last projection on the cone, which a sweep makes

    def __init__(self, plain: Plain, tracks: bool) -> None:
        self.plain, self.tracks = plain, tracks
        self.projection = TrackedProjection(plain.packing, plain.face)
        self.movement = np.inf

    def blocks(self) -> tuple[Block, Block]:
        raise NotImplementedError

    def observe(self, sweep: Sweep) -> tuple[float, float]:
        """Take note of a sweep, and estimate its relative primal and dual residuals."""
        raise NotImplementedError

    def point(self, sweep: Sweep) -> Point:
        raise NotImplementedError

    def proposals(self, sweep: Sweep) -> Iterator[list[Array]]:
        raise NotImplementedError

    def settle(self) -> None:
        if not self.projected.is_exact:
            self.projected = self.projection(self.projected.argument)

    def _project(self, v: Array) -> Array:
        self.projected = self.projection(v, TRACKING * self.movement if self.tracks else 0.0)
        return self.projected.image

    def _complementary(self) -> tuple[Array, Array]:
        """Π₊(v) and Π₊(v) − v, for the last v that was projected."""
        return self.projected.image, self.projected.image - self.projected.argument


class ConeFirst(Splitting):
    """f(u) = ½‖u − target‖² on the cone, g(z) the indicator of the bounds, and B u − z = 0."""

    def __init__(self, plain: Plain, proximal: bool, tracks: bool) -> None:
        super().__init__(plain, tracks)
        self.metric = METRIC if proximal else 0.0

    def blocks(self) -> tuple[Block, Block]:
        plain = self.plain
        shape = plain.lengths.size, plain.model.size
        rows = LinearOperator(shape, plain.apply, plain.adjoint, dtype=float)
        norm = 1.0 if plain.only_selects else None
        first = Block(rows, argmin=self._argmin, metric=self.metric, norm=norm)
        return first, Block(-1.0, prox=plain.bounds.prox, metric=self.metric)

    def _argmin(self, q: Array, hessian: LinearOperator) -> Array:
        return self._project((self.plain.target + q) / (1 + self.metric))

    def observe(self, sweep: Sweep) -> tuple[float, float]:
        imbalance = sweep.f_slope + self.plain.adjoint(sweep.g_slope)
        self.movement = max(dense.norm(sweep.residual), dense.norm(imbalance))
        return dense.largest(sweep.residual / self.plain.units), dense.largest(imbalance)

    def point(self, sweep: Sweep) -> Point:
        u, s = self._complementary()
        return self.plain.point(u, (1 + self.metric) * s, sweep.g_slope)

    def proposals(self, sweep: Sweep) -> Iterator[list[Array]]:
        return self.plain.proposals(-sweep.residual, sweep.g_slope)


class ConeSecond(Splitting):
    """f is the weighted distance within the entries' bounds; g holds the cone and the general rows.

    With weights w in units of ρ, x = √w u and D = min(√w, 1), the constraints are D(u − Z) = 0 and
    R u − r = 0, for z = (Z, r). AMA needs D = I for its z-step to be a projection, so ρ is the
    least weight, and that sets the pace for every entry. PAMA takes a typical weight for ρ, and the
    metric M₂ = c(I − D²) makes the z-step a projection again.
    """

    def __init__(self, plain: Plain, proximal: bool, tracks: bool) -> None:
        super().__init__(plain, tracks)
        assert plain.weight is not None
        entries = plain.model.bounds
        self.count, self.size = entries.index.size, plain.model.size
        fixed = entries.index[entries.fixed]
        free = np.delete(plain.weight, fixed)
        self.proximal, self.rho = proximal, typical(free) if proximal else float(free.min())
        self.root = np.sqrt(plain.weight / self.rho)
        self.root[fixed] = 1.0
        self.damping = np.minimum(self.root, 1.0)
        self.gain = self.damping / self.root
        self.target = self.root * plain.target
        at, count = self.root[entries.where], self.count
        lower, upper = plain.bounds.ends(plain.lengths.size)
        self.box = Interval(at * lower[:count], at * upper[:count])
        self.lengths = self._row_lengths()
        self.limits = Interval(lower[count:] / self.lengths, upper[count:] / self.lengths)
        units = plain.scales.unit / plain.stretch
        self.units = np.append(self.damping * units, plain.units[count:] / self.lengths)
        self.slopes = plain.scales.slope * plain.stretch / (plain.energy * self.rho)

    def _row_lengths(self) -> Array:
        """The norms of the plain form's general rows, in terms of x."""
        plain = self.plain
        if plain.rows is None:
            return np.zeros(0)
        lengths = np.sqrt(plain.rows.squared.apply((plain.stretch / self.root) ** 2))
        return np.where(lengths > 0, lengths / plain.lengths[self.count :], 1.0)

    def blocks(self) -> tuple[Block, Block]:
        shape = self.units.size, self.size
        rows = LinearOperator(shape, self._apply, self._adjoint, dtype=float)
        copies = -np.append(self.damping, np.ones(self.lengths.size)) if self.proximal else -1.0
        first = Block(rows, argmin=self._argmin, norm=None if self.lengths.size else 1.0)
        return first, Block(copies, prox=self._prox)

    def _apply(self, x: Array) -> Array:
        if not self.lengths.size:
            return self.gain * x
        rows = self.plain.apply(x / self.root)[self.count :]
        return np.append(self.gain * x, rows / self.lengths)

    def _adjoint(self, p: Array) -> Array:
        pull = self.gain * p[: self.size]
        return pull + self.plain.adjoint(self._y(p)) / self.root if self.lengths.size else pull

    def _y(self, p: Array) -> Array:
        """Multipliers of the plain form's rows; the judge finds those of the entries."""
        return np.append(np.zeros(self.count), p[self.size :] / self.lengths)

    def _argmin(self, q: Array, hessian: LinearOperator) -> Array:
        x, where = self.target + q, self.plain.model.bounds.where
        x[where] = self.box.prox(x[where])
        return x

    def _prox(self, v: Array, t: float) -> Array:
        self.t = t  # the step length, which turns the projection's remainder into a multiplier
        return np.append(self._project(v[: self.size]), self.limits.prox(v[self.size :]))

    def observe(self, sweep: Sweep) -> tuple[float, float]:
        gap = sweep.z[: self.size] - sweep.x / self.root
        imbalance = self.root * (sweep.f_slope + self.root * gap) + sweep.g_slope[: self.size]
        if self.lengths.size:
            imbalance += self.plain.adjoint(self._y(sweep.g_slope))
        self.movement = dense.norm(sweep.residual)
        return dense.largest(sweep.residual / self.units), dense.largest(imbalance / self.slopes)

    def point(self, sweep: Sweep) -> Point:
        u, s = self._complementary()
        return self.plain.point(u, (self.rho / self.t) * s, self.rho * self._y(sweep.g_slope))

    def proposals(self, sweep: Sweep) -> Iterator[list[Array]]:
        growth = -sweep.residual
        growth[: self.size] *= self.damping
        for direction in (growth, sweep.g_slope):
            yield self.plain.multipliers(-direction[: self.size], self._y(direction))
