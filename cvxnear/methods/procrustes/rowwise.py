"""Row-wise oblique Procrustes, at scale and under weights."""

import math
import time
from collections.abc import Iterator

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.methods.method import Method, Step
from cvxnear.methods.procrustes import moves
from cvxnear.methods.procrustes.certificate import FeasibleFactor
from cvxnear.methods.procrustes.descent import descend, evaluate
from cvxnear.methods.procrustes.fixed_block import (
    as_isometric,
    as_matrix,
    lay_out,
    negative_direction,
    require_layout,
)
from cvxnear.methods.procrustes.layout import principal_block
from cvxnear.methods.procrustes.procrustes_settings import SETTINGS
from cvxnear.methods.procrustes.sweeps import first_rows, sweep
from cvxnear.model import Model, Options, Point
from cvxnear.model.declined import Declined
from cvxnear.reduce.presolve import Prepared


class Procrustes(Method[Array]):
    """Block coordinate descent on the rows of a factor A, for

        minimise  ½ Σ H ∘ (AAᵀ − R)²  subject to a fixed diagonal and one fixed principal block.

    Scaling: that of `Plain`, which has absorbed per-variable weights and the eigenvalue floor.
    Stopping: every iterate is feasible, so the judge is called once the stationarity residual is
    within the goal, relative to the scale of each entry of the gradient.
    Reference: Knol and ten Berge (1989).

    A sweep minimises over every free row of A on its sphere. With the spheres' multipliers θ, a
    stationary A is the global minimum if B₂₂ = H ∘ (A₂A₂ᵀ − R₂₂) − Θ ⪰ 0, and B₂₂ then extends to
    the cone's multiplier. A gains the columns that B₂₂ shows to be missing, and loses those that
    vanish. An iteration is a sweep and, unless `accelerate=False`, a run of L-BFGS steps.
    """

    name = "PROCRUSTES"
    paper = "knol1989least"
    own_options = ("accelerate",)
    budget = 5000
    horizon = 30

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """Raises Declined for other constraints, or a rank limit that the model contradicts."""
        plain = prepared.plain
        rank = prepared.model.rank
        require_layout(plain)
        if rank is not None and np.any(plain.floor.offset):
            raise Declined(f"rank={rank} cannot be combined with a nonzero eigenvalue floor")
        if rank:
            needed = lay_out(plain).fixed_rank
            if needed > rank and negative_direction(plain) is None:
                raise Declined(f"the fixed block has rank {needed}, which exceeds rank={rank}")
        return cls

    @staticmethod
    def step_seconds(model: Model) -> float:
        """The estimated time of one L-BFGS step under sparse weights."""
        n = model.floors[0].cone.packing.n
        entries = int(np.count_nonzero(model.weight))
        columns = SETTINGS.first_columns * entries**0.5
        per_column = cost.FLOP * n**2 + cost.PASS * (2 * entries + SETTINGS.passes_per_step * n)
        return SETTINGS.calls_per_step * cost.CALL + columns * per_column

    def __init__(self, prepared: Prepared, options: Options, warm: Array | None = None) -> None:
        """`warm` is the factor A of an earlier answer."""
        self.plain = plain = prepared.plain
        self.layout = layout = lay_out(plain)
        self.eps = options.eps
        self.accelerate = options.accelerate is not False
        self.full_width = layout.fixed_rank + layout.free.size  # enough for any feasible matrix
        allowed = plain.model.rank or self.full_width
        self.max_width = min(max(allowed, layout.fixed_rank), self.full_width)
        self.is_rank_limited = self.max_width < self.full_width
        self.negative_direction = negative_direction(plain)

        # The scale of each entry of the gradient. The diagonal is fixed, so it has no residual.
        scales = as_matrix(
            plain.packing, plain.scales.slope * plain.stretch / plain.objective_scale
        )
        np.fill_diagonal(scales, np.inf)
        self.scales21 = scales[np.ix_(layout.free, layout.fixed)]
        self.scales22 = principal_block(scales, layout.free)

        self.deadline = time.perf_counter() + (options.time_limit_secs or math.inf)
        self.factor = FeasibleFactor(layout, self._starting_rows(warm))
        self.has_multipliers = warm is not None
        self.has_started = False
        self.run_steps = SETTINGS.first_run_steps
        if self.is_rank_limited:
            self.run_steps = SETTINGS.max_run_steps
        self.idle_iterations = 0
        self.least_error = math.inf
        self.least_value = math.inf

    def step(self, goal: float) -> Step:
        """One iteration. Without acceleration, a start that meets the goal is left as it is."""
        if self.negative_direction is not None or not self.layout.free.size:
            return Step(0.0, 0.0, is_stuck=True, is_measured=False)
        if self.has_started or self.accelerate or self._error(not self._is_at_rank_limit) > goal:
            self._improve(goal)
        self.has_started = True
        self.has_multipliers = True
        error = self._error(semidefinite=not self._is_at_rank_limit)
        self._record_progress(error)
        return Step(0.0, error, self.idle_iterations >= SETTINGS.max_idle)

    def point(self) -> Point:
        """AAᵀ and the cone's multiplier S, in the model's coordinates."""
        packing = self.plain.packing
        fixed = self.layout.fixed
        free = self.layout.free
        s11, s21, s22 = self.factor.multiplier(self._prefers_semidefinite_multiplier())
        s = -as_matrix(packing, self.plain.target)  # which stays in the rows without variance
        s[np.ix_(fixed, fixed)] = s11
        s[np.ix_(free, free)] = s22
        s[np.ix_(free, fixed)] = s21
        s[np.ix_(fixed, free)] = s21.T
        u = as_isometric(packing, dense.gram(self.state()))
        return self.plain.point(u, as_isometric(packing, s), np.zeros(self.plain.lengths.size))

    def proposals(self) -> Iterator[list[Array]]:
        """The certificate of infeasibility v vᵀ, if the fixed block R has a v with vᵀRv < 0."""
        if self.negative_direction is not None:
            s = as_isometric(self.plain.packing, dense.gram(self.negative_direction[:, None]))
            yield self.plain.multipliers(s, self.plain.apply(s))

    def state(self) -> Array:
        """The factor A, with its rows in the model's order."""
        return self.layout.full_factor(self.factor.rows, self.plain.packing.n)

    @property
    def _is_at_rank_limit(self) -> bool:
        """Whether the rank limit forbids another column."""
        return self.is_rank_limited and self.factor.width >= self.max_width

    def _prefers_semidefinite_multiplier(self) -> bool:
        """Whether to return a PSD multiplier, which proves that the minimum is global.

        At a rank limit an indefinite one is allowed, so the PSD one must be about as accurate.
        """
        if not self._is_at_rank_limit:
            return True
        # A Cholesky factorisation rules out most cases without an eigendecomposition.
        n = len(self.scales22)
        shift = self.eps * dense.largest(np.nan_to_num(self.scales22, posinf=0.0)) * n
        if dense.cholesky(self.factor.projected_b22 + shift * np.eye(n)) is None:
            return False
        comparable = 2 * self._error(semidefinite=False) + SETTINGS.negligible_share * self.eps
        return self._error(semidefinite=True) <= min(self.eps, comparable)

    def _starting_rows(self, warm: Array | None) -> Array:
        """The first free rows: from the warm factor, or else from the target's leading axes.

        Under weights a cold start takes only as many columns as the weighted entries should need.
        """
        layout = self.layout
        width = self.max_width
        if layout.h22 is not None and warm is None:
            entries = np.count_nonzero(layout.h22) / 2 + layout.free.size
            width = min(width, layout.fixed_rank + math.ceil(SETTINGS.first_columns * entries**0.5))
        if layout.h22 is not None and self.is_rank_limited and self.negative_direction is None:
            warm = self._wider_fit()
        return first_rows(layout, self._guess(warm), width)

    def _wider_fit(self) -> Array:
        """A roughly fitted factor with over twice the columns that the rank limit allows.

        Under weights the target's leading axes are a poor start. Spare columns let the rows pass
        the obstacles that would hold them in a local minimum.
        """
        layout = self.layout
        width = min(2 * self.max_width + SETTINGS.spare_columns, self.full_width)
        rows = first_rows(layout, self._guess(None), width)
        tolerance = SETTINGS.rough_tolerance
        rows = descend(layout, rows, tolerance, SETTINGS.max_run_steps, self.deadline)
        return layout.full_factor(rows, self.plain.packing.n)

    def _guess(self, warm: Array | None) -> Array:
        """A matrix to start from: the target, or A Aᵀ for a warm A, rescaled to its diagonal."""
        target = as_matrix(self.plain.packing, self.plain.target)
        if warm is None:
            return target
        old_diagonal = dense.row_products(warm, warm)
        diagonal = np.maximum(target.diagonal(), 0.0)
        factor = warm * np.sqrt(diagonal / np.where(old_diagonal > 0, old_diagonal, 1.0))[:, None]
        guess = dense.times(factor, factor.T)
        np.fill_diagonal(guess, diagonal)
        return guess

    def _improve(self, goal: float) -> None:
        """Add missing columns, sweep, rotate, run L-BFGS, and drop the columns that have vanished.

        An accelerated first iteration skips the sweep, unless the factor has a single column: each
        sphere is then a pair of points, between which no gradient step can move.
        """
        layout = self.layout
        factor = self.factor
        if self.has_multipliers and not self._is_at_rank_limit:
            factor = moves.add_columns(factor, self.max_width)
        if self.has_started or not self.accelerate or factor.width == 1:
            factor = FeasibleFactor(layout, sweep(layout, factor.rows, self.deadline))
        if self.accelerate:
            rows = moves.rotate_free_rows(factor).rows
            tolerance = SETTINGS.run_tolerance * goal
            rows = descend(layout, rows, tolerance, self.run_steps, self.deadline)
            factor = FeasibleFactor(layout, rows)
            self.run_steps = min(2 * self.run_steps, SETTINGS.max_run_steps)
        self.factor = moves.drop_columns(factor)

    def _error(self, semidefinite: bool) -> float:
        """The relative stationarity residual: the largest entry of S − B in the free rows.

        B is the Lagrangian's gradient, and S the cone's multiplier, made PSD if `semidefinite`.
        """
        _, s21, s22 = self.factor.multiplier(semidefinite)
        error21 = dense.largest((s21 - self.factor.b21) / self.scales21)
        error22 = dense.largest((s22 - self.factor.b22) / self.scales22)
        return max(error21, error22)

    def _record_progress(self, error: float) -> None:
        """Count the iterations in a row that have lowered neither the residual nor the value."""
        current = evaluate(self.layout, np.ascontiguousarray(self.factor.rows))
        has_lower_error = error < SETTINGS.residual_decrease * self.least_error
        if has_lower_error or current.value < self.least_value - current.rounding:
            self.idle_iterations = 0
            self.least_error = min(error, self.least_error)
            self.least_value = min(current.value, self.least_value)
        else:
            self.idle_iterations += 1
