"""Row-wise oblique Procrustes (Knol and ten Berge, 1989), at scale and under weights.

In the plain form (see `Plain`), which has absorbed per-variable weights and the floor,

    minimise  ½ Σ H ∘ (AAᵀ − R)²  subject to a fixed diagonal and one fixed principal block.

A sweep minimises over every free row of A on its sphere. With the spheres' multipliers θ, a
stationary A is the global minimum if B₂₂ = H ∘ (A₂A₂ᵀ − R₂₂) − Θ ⪰ 0, and B₂₂ then extends to the
cone's multiplier. A gains the columns that B₂₂ shows to be missing, and loses those that are dying.
An iteration is a sweep and, unless `accelerate=False`, a run of quasi-Newton steps on all rows.
"""

import math
import time
from collections.abc import Iterator

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.methods.method import Method, Step
from cvxnear.methods.procrustes import moves
from cvxnear.methods.procrustes.descent import descend, evaluate
from cvxnear.methods.procrustes.iterate import Iterate
from cvxnear.methods.procrustes.layout import (
    as_isometric,
    as_matrix,
    contradiction,
    lay_out,
    require_layout,
    square_part,
)
from cvxnear.methods.procrustes.sweeps import first_rows, sweep
from cvxnear.model import Model, Options, Point
from cvxnear.model.declined import Declined
from cvxnear.reduce.presolve import Prepared

# Sweeps that lower neither the residual nor the objective, before the method gives up.
MOST_IDLE, ERROR_FALL = 30, 0.99
# The share of eps below which two residuals are equally good.
NEGLIGIBLE = 1e-3
# A run of quasi-Newton steps ends when the rows move by this share of the goal. It has a budget,
# which starts at the first of these and doubles up to the second.
SETTLED, RUN_STEPS = 1e-2, (50, 400)
# Fitting m entries needs no more than √(2m) columns. Real data need about this many times √m.
FIRST_COLUMNS = 0.7
# A fit that only serves as a start has twice the columns and these, and this tolerance.
SPARE_COLUMNS, ROUGHLY = 2, 1e-4
# The passes over the factor in a quasi-Newton step, and the calls of NumPy.
PASSES, CALLS = 40, 100


class Procrustes(Method[Array]):
    name, paper = "PROCRUSTES", "knol1989least"
    own_options = ("accelerate",)
    budget, horizon, trial = 5000, 30, 3

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        plain, rank = prepared.plain, prepared.model.rank
        require_layout(plain)
        if rank is not None and np.any(plain.floor.offset):
            raise Declined(f"rank={rank} cannot be combined with a nonzero eigenvalue floor")
        if rank and (needed := lay_out(plain).head) > rank and contradiction(plain) is None:
            raise Declined(f"the fixed block has rank {needed}, which exceeds rank={rank}")
        return cls

    @staticmethod
    def step_seconds(model: Model) -> float:
        """An estimate for one quasi-Newton step under sparse weights."""
        n, count = model.floors[0].cone.packing.n, int(np.count_nonzero(model.weight))
        each_column = cost.FLOP * n**2 + cost.PASS * (2 * count + PASSES * n)
        return CALLS * cost.CALL + FIRST_COLUMNS * count**0.5 * each_column

    def __init__(self, prepared: Prepared, options: Options, warm: Array | None = None) -> None:
        """The state is the factor A."""
        self.plain = plain = prepared.plain
        self.layout = layout = lay_out(plain)
        self.eps, self.accelerate = options.eps, options.accelerate is not False
        self.widest = layout.head + layout.free.size
        self.limit = min(max(plain.model.rank or self.widest, layout.head), self.widest)
        self.conflict = contradiction(plain)
        # The scale of each entry of the gradient.
        slopes = as_matrix(plain.packing, plain.scales.slope * plain.stretch / plain.energy)
        np.fill_diagonal(slopes, np.inf)
        self.cross_slopes = slopes[np.ix_(layout.free, layout.block)]
        self.slopes = square_part(slopes, layout.free)
        width, self.cold = self.limit, warm is None
        if layout.weights is not None and warm is None:
            count = np.count_nonzero(layout.weights) / 2 + layout.free.size
            width = min(width, layout.head + math.ceil(FIRST_COLUMNS * count**0.5))
        self.deadline = time.perf_counter() + (options.time_limit_secs or math.inf)
        if layout.weights is not None and self.limit < self.widest and self.conflict is None:
            warm = self._wider_fit()
        self.now = Iterate(layout, first_rows(layout, self._guess(warm), width))
        self.steps = RUN_STEPS[1] if self.limit < self.widest else RUN_STEPS[0]
        self.seconds = RUN_STEPS[1] * self.step_seconds(plain.model) if layout.seen else 0.0
        self.started, self.idle = False, 0
        self.least_error = self.least_value = math.inf

    def step(self, goal: float) -> Step:
        if self.conflict is not None or not self.layout.free.size:
            return Step(0.0, 0.0, is_stuck=True, is_measured=False)
        if self.started or self.accelerate or self._error(not self._is_capped) > goal:
            self._advance(goal)
        self.started, self.cold = True, False
        error = self._error(not self._is_capped)
        self._watch(error)
        return Step(0.0, error, self.idle >= MOST_IDLE)

    def point(self) -> Point:
        packing, layout = self.plain.packing, self.layout
        # Under a rank limit, a PSD multiplier is still preferred if it is about as accurate.
        semidefinite = not self._is_capped or (
            self._may_be_semidefinite
            and self._error(True) <= min(self.eps, 2 * self._error(False) + NEGLIGIBLE * self.eps)
        )
        s11, s21, s22 = self.now.multiplier(semidefinite)
        s = -as_matrix(packing, self.plain.target)  # stays in the rows without variance
        s[np.ix_(layout.block, layout.block)], s[np.ix_(layout.free, layout.free)] = s11, s22
        s[np.ix_(layout.free, layout.block)], s[np.ix_(layout.block, layout.free)] = s21, s21.T
        u = as_isometric(packing, dense.gram(self.state()))
        return self.plain.point(u, as_isometric(packing, s), np.zeros(self.plain.lengths.size))

    def proposals(self) -> Iterator[list[Array]]:
        if self.conflict is not None:
            s = as_isometric(self.plain.packing, dense.gram(self.conflict[:, None]))
            yield self.plain.multipliers(s, self.plain.apply(s))

    def state(self) -> Array:
        return self.layout.factor(self.now.rows, self.plain.packing.n)

    @property
    def _is_capped(self) -> bool:
        """Whether the rank limit forbids another column."""
        return self.now.rows.shape[1] >= self.limit < self.widest

    @property
    def _may_be_semidefinite(self) -> bool:
        """A Cholesky factorisation spares most decompositions."""
        shift = self.eps * dense.largest(np.nan_to_num(self.slopes, posinf=0.0)) * len(self.slopes)
        return dense.cholesky(self.now.normal_part + shift * np.eye(len(self.slopes))) is not None

    def _wider_fit(self) -> Array:
        """Under weights the target's leading axes are a poor start. Spare columns let the rows
        pass the obstacles that would hold them in a local minimum.
        """
        layout, width = self.layout, min(2 * self.limit + SPARE_COLUMNS, self.widest)
        rows = first_rows(layout, self._guess(None), width)
        rows = descend(layout, rows, ROUGHLY, RUN_STEPS[1], self.deadline)
        return layout.factor(rows, self.plain.packing.n)

    def _guess(self, warm: Array | None) -> Array:
        """The target, or an earlier answer rescaled to the target's diagonal."""
        target = as_matrix(self.plain.packing, self.plain.target)
        if warm is None:
            return target
        before, wanted = dense.row_products(warm, warm), np.maximum(target.diagonal(), 0.0)
        factor = warm * np.sqrt(wanted / np.where(before > 0, before, 1.0))[:, None]
        guess = dense.times(factor, factor.T)
        np.fill_diagonal(guess, wanted)
        return guess

    def _advance(self, goal: float) -> None:
        """New columns need multipliers, which a cold start does not have.

        The first run of steps comes before any sweep, unless the spheres are pairs of points.
        """
        now, layout = self.now, self.layout
        if not (self.cold or self._is_capped):
            now = moves.escape(now, self.limit)
        if self.started or not self.accelerate or now.rows.shape[1] == 1:
            now = Iterate(layout, sweep(layout, now.rows, self.deadline))
        if self.accelerate:
            rows = descend(layout, moves.align(now).rows, SETTLED * goal, self.steps, self.deadline)
            now, self.steps = Iterate(layout, rows), min(2 * self.steps, RUN_STEPS[1])
        self.now = moves.prune(now)

    def _error(self, semidefinite: bool) -> float:
        """The relative stationarity residual that the multiplier would leave."""
        _, s21, s22 = self.now.multiplier(semidefinite)
        across = dense.largest((s21 - self.now.cross) / self.cross_slopes)
        return max(across, dense.largest((s22 - self.now.b22) / self.slopes))

    def _watch(self, error: float) -> None:
        now = evaluate(self.layout, np.ascontiguousarray(self.now.rows))
        improved = error < ERROR_FALL * self.least_error or now.value < self.least_value - now.noise
        self.idle = 0 if improved else self.idle + 1
        if improved:
            self.least_error = min(error, self.least_error)
            self.least_value = min(now.value, self.least_value)
