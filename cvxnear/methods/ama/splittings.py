"""Two ways to write the plain form (see `Plain`) as two blocks, with γ = 1 and b = 0.

One minimisation can hold the cone or elementwise weights in closed form, but not both.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import typical
from cvxnear.methods.ama.ama_settings import SETTINGS
from cvxnear.methods.ama.blocks import Block
from cvxnear.methods.ama.iteration import Sweep
from cvxnear.model import Point
from cvxnear.model.functions import Interval
from cvxnear.psd.tracking import Projected, TrackedProjection
from cvxnear.reduce.plain import Plain


class TwoBlockForm:
    """A plain model as minimise f(x) + g(z) subject to A x + B z = 0, and the way back from it."""

    projected: Projected  # the last projection on the cone; each sweep makes one

    def __init__(self, plain: Plain, is_inexact: bool) -> None:
        """With `is_inexact`, a projection may err by a share of the last residual."""
        self.plain = plain
        self.is_inexact = is_inexact
        self.projection = TrackedProjection(plain.packing, plain.face)
        self.residual_norm = np.inf

    def blocks(self) -> tuple[Block, Block]:
        """The blocks (f, A) and (g, B)."""
        raise NotImplementedError

    def residuals(self, sweep: Sweep) -> tuple[float, float]:
        """The relative primal and dual residuals. It also records `residual_norm`."""
        raise NotImplementedError

    def point(self, sweep: Sweep) -> Point:
        """The sweep's primal point and multipliers, in the model's coordinates."""
        raise NotImplementedError

    def proposals(self, sweep: Sweep) -> Iterator[list[Array]]:
        """Multipliers that may prove infeasibility: their direction of growth, and their value."""
        raise NotImplementedError

    def settle(self) -> None:
        """Redo the last projection on the cone exactly, if it was approximated."""
        if not self.projected.is_exact:
            self.projected = self.projection(self.projected.argument)

    def _project(self, v: Array) -> Array:
        """Π₊(v), to the accuracy that the last residual calls for. It is kept in `projected`."""
        tolerance = SETTINGS.projection_error * self.residual_norm if self.is_inexact else 0.0
        self.projected = self.projection(v, tolerance)
        return self.projected.image

    def _complementary_parts(self) -> tuple[Array, Array]:
        """Π₊(v) and Π₊(v) − v, for the last v that was projected."""
        return self.projected.image, self.projected.image - self.projected.argument


class ConeFirst(TwoBlockForm):
    """f(u) = ½‖u − target‖² on the cone, g(z) the indicator of the bounds, and B u − z = 0."""

    def __init__(self, plain: Plain, proximal: bool, is_inexact: bool) -> None:
        super().__init__(plain, is_inexact)
        self.metric = SETTINGS.metric if proximal else 0.0

    def blocks(self) -> tuple[Block, Block]:
        """The distance on the cone with the constraints' rows, and the bounds with −I."""
        plain = self.plain
        shape = plain.lengths.size, plain.model.size
        rows = LinearOperator(shape, plain.apply, plain.adjoint, dtype=float)
        norm = 1.0 if plain.only_selects else None
        first = Block(rows, argmin=self._minimise_first, metric=self.metric, norm=norm)
        second = Block(-1.0, prox=plain.bounds.prox, metric=self.metric)
        return first, second

    def _minimise_first(self, q: Array, hessian: LinearOperator) -> Array:
        """argmin ½‖u − target‖² − ⟨q, u⟩ + ½ metric ‖u‖² over the cone, which is a projection."""
        return self._project((self.plain.target + q) / (1 + self.metric))

    def residuals(self, sweep: Sweep) -> tuple[float, float]:
        """The largest entries of B u − z in the constraints' units, and of ∂f + Bᵀ∂g.

        Their norm is recorded, to set the accuracy of the next projection.
        """
        stationarity = sweep.f_subgradient + self.plain.adjoint(sweep.g_subgradient)
        self.residual_norm = max(dense.norm(sweep.residual), dense.norm(stationarity))
        return dense.largest(sweep.residual / self.plain.units), dense.largest(stationarity)

    def point(self, sweep: Sweep) -> Point:
        """The model's point: u and the cone's multiplier from the last projection, and y ∈ ∂g."""
        u, s = self._complementary_parts()
        return self.plain.point(u, (1 + self.metric) * s, sweep.g_subgradient)

    def proposals(self, sweep: Sweep) -> Iterator[list[Array]]:
        """Multipliers that may prove infeasibility: y's direction of growth, and y itself."""
        return self.plain.proposals(-sweep.residual, sweep.g_subgradient)


class ConeSecond(TwoBlockForm):
    """f is the weighted distance within the entries' bounds; g holds the cone and the general rows.

    With weights w in units of ρ, x = √w u and D = min(√w, 1), the constraints are D(u − Z) = 0 and
    R u − r = 0, for z = (Z, r). AMA needs D = I for its z-step to be a projection, so ρ is the
    least weight, and that sets the pace for every entry. PAMA takes a typical weight for ρ, and the
    metric M₂ = c(I − D²) makes the z-step a projection again.
    """

    def __init__(self, plain: Plain, proximal: bool, is_inexact: bool) -> None:
        super().__init__(plain, is_inexact)
        assert plain.weight is not None
        bounds = plain.model.bounds
        self.proximal = proximal
        self.size = plain.model.size
        # The plain form's rows are first the bounded entries, and then the general constraints.
        self.bound_count = count = bounds.index.size

        fixed = bounds.index[bounds.fixed]
        free_weights = np.delete(plain.weight, fixed)
        self.rho = typical(free_weights) if proximal else float(free_weights.min())
        self.root_weight = np.sqrt(plain.weight / self.rho)
        self.root_weight[fixed] = 1.0
        self.d = np.minimum(self.root_weight, 1.0)
        self.x_to_du = self.d / self.root_weight
        self.target = self.root_weight * plain.target

        lower, upper = plain.bounds.ends(plain.lengths.size)
        bounded_roots = self.root_weight[bounds.where]
        self.x_bounds = Interval(bounded_roots * lower[:count], bounded_roots * upper[:count])
        self.row_norms = self._row_norms()
        self.row_bounds = Interval(lower[count:] / self.row_norms, upper[count:] / self.row_norms)

        entry_units = plain.scales.unit / plain.stretch
        self.primal_units = np.append(self.d * entry_units, plain.units[count:] / self.row_norms)
        self.dual_units = plain.scales.slope * plain.stretch / (plain.objective_scale * self.rho)

    def _row_norms(self) -> Array:
        """The norms of the plain form's general rows as functions of x; R is divided by them."""
        plain = self.plain
        if plain.rows is None:
            return np.zeros(0)
        norms = np.sqrt(plain.rows.squared.apply((plain.stretch / self.root_weight) ** 2))
        return np.where(norms > 0, norms / plain.lengths[self.bound_count :], 1.0)

    def blocks(self) -> tuple[Block, Block]:
        """The distance with x ↦ (D u, R u), and the cone and the rows' bounds with −diag(D, I)."""
        shape = self.primal_units.size, self.size
        operator = LinearOperator(shape, self._apply, self._adjoint, dtype=float)
        norm = None if self.row_norms.size else 1.0
        first = Block(operator, argmin=self._minimise_first, norm=norm)
        diagonal = -np.append(self.d, np.ones(self.row_norms.size)) if self.proximal else -1.0
        return first, Block(diagonal, prox=self._prox_second)

    def _apply(self, x: Array) -> Array:
        """A x = (D u, R u) for u = x / √w, where R holds the general constraints."""
        if not self.row_norms.size:
            return self.x_to_du * x
        rows = self.plain.apply(x / self.root_weight)[self.bound_count :]
        return np.append(self.x_to_du * x, rows / self.row_norms)

    def _adjoint(self, p: Array) -> Array:
        """Aᵀp, for the operator A x = (D u, R u) with u = x / √w."""
        of_entries = self.x_to_du * p[: self.size]
        if not self.row_norms.size:
            return of_entries
        return of_entries + self.plain.adjoint(self._plain_multipliers(p)) / self.root_weight

    def _plain_multipliers(self, p: Array) -> Array:
        """The general constraints' part of p, as multipliers of all the plain form's rows.

        Those of the bounded entries are left at zero, for the judge to work out.
        """
        return np.append(np.zeros(self.bound_count), p[self.size :] / self.row_norms)

    def _minimise_first(self, q: Array, hessian: LinearOperator) -> Array:
        """argmin ½‖x − target‖² − ⟨q, x⟩ within the entries' bounds, which is a clip."""
        x = self.target + q
        bounded = self.plain.model.bounds.where
        x[bounded] = self.x_bounds.prox(x[bounded])
        return x

    def _prox_second(self, v: Array, t: float) -> Array:
        """Project the matrix part of v on the cone, and clip the rest to the rows' bounds."""
        self.prox_step = t  # the projection's remainder, divided by it, is a multiplier
        return np.append(self._project(v[: self.size]), self.row_bounds.prox(v[self.size :]))

    def residuals(self, sweep: Sweep) -> tuple[float, float]:
        """The largest relative entries of A x + B z, and of the Lagrangian's gradient at Z.

        The norm of the first is recorded, to set the accuracy of the next projection.
        """
        root = self.root_weight
        gap = sweep.z[: self.size] - sweep.x / root  # Z − u, by which the gradient is moved to Z
        stationarity = root * (sweep.f_subgradient + root * gap) + sweep.g_subgradient[: self.size]
        if self.row_norms.size:
            stationarity += self.plain.adjoint(self._plain_multipliers(sweep.g_subgradient))
        self.residual_norm = dense.norm(sweep.residual)
        primal = dense.largest(sweep.residual / self.primal_units)
        return primal, dense.largest(stationarity / self.dual_units)

    def point(self, sweep: Sweep) -> Point:
        """The model's point: Z and the cone's multiplier from the last projection, and y ∈ ∂g."""
        u, s = self._complementary_parts()
        y = self.rho * self._plain_multipliers(sweep.g_subgradient)
        return self.plain.point(u, (self.rho / self.prox_step) * s, y)

    def proposals(self, sweep: Sweep) -> Iterator[list[Array]]:
        """Multipliers that may prove infeasibility: their direction of growth, and their value."""
        growth = -sweep.residual
        growth[: self.size] *= self.d
        for direction in (growth, sweep.g_subgradient):
            s = -direction[: self.size]
            yield self.plain.multipliers(s, self._plain_multipliers(direction))
