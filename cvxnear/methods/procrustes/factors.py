"""The nearest matrix of k-factor structure (Borsdorf, Higham and Raydan, 2010).

    minimise  ½ Σ H ∘ (BBᵀ − R)²  off the diagonal,  subject to  ‖row i of B‖ ≤ radius i

Their spectral projected gradient method is replaced by the quasi-Newton steps of `descent`, with
the rows in balls instead of on spheres. There are many local minima, so several starts compete.
"""

import math
import time

import numpy as np
import scipy.linalg

from cvxnear.linalg import Array, dense
from cvxnear.methods.method import Method, Step
from cvxnear.methods.procrustes.descent import Trial, descend, evaluate, narrowed
from cvxnear.methods.procrustes.iterate import off_span
from cvxnear.methods.procrustes.layout import Layout, square_part
from cvxnear.methods.procrustes.sweeps import sweep
from cvxnear.model import Model, Options, Point
from cvxnear.reduce.presolve import Prepared

# A start is followed until no row moves by this share of its radius, or for this many steps.
ROUGHLY, TRIAL_STEPS = 1e-4, 150
# Random starts get about this many multiplications for each step of all of them, up to a limit.
RANDOM_WORK, MOST_RANDOM = 1e6, 10
SPARE_COLUMNS = 2  # that the second start has at first
JITTER = 1e-3  # in radii: no column starts at zero, where it would stay
DYING = 1e-8  # a squared axis below this, in radii, is a factor that the answer does not need
SETTLED, RUN_STEPS = 1e-2, 400  # a run ends when the rows move by this share of the goal


class Factors(Method[None]):
    name = "FACTORS"
    budget = 100

    @staticmethod
    def suits(model: Model) -> bool:
        """A rank limit on a matrix whose diagonal has no weight, and is only bounded above."""
        if not (model.rank and np.array_equal(model.bounds.index, model.floors[0].diagonal)):
            return False
        return not (np.isfinite(model.bounds.lower).any() or model.weight[model.bounds.index].any())

    def __init__(self, prepared: Prepared, options: Options, warm: None = None) -> None:
        self.model = model = prepared.model
        assert model.rank is not None
        self.cone, self.count = model.floors[0].cone, model.rank
        packing, room = self.cone.packing, model.bounds.upper
        self.free = free = np.flatnonzero(room > 0)
        self.weights = packing.full(model.weight / packing.multiplicity())
        self.target = packing.full(model.target)
        self.heaviest = self.weights.max() or 1.0
        weights = square_part(self.weights, free) / self.heaviest
        is_even = np.count_nonzero(weights == 1) == free.size * (free.size - 1)
        self.layout = Layout.of_balls(
            square_part(self.target, free), np.sqrt(room[free]), None if is_even else weights
        )
        self.deadline = time.perf_counter() + (options.time_limit_secs or math.inf)
        self.now: Trial | None = None

    def step(self, goal: float) -> Step:
        if not self.free.size:
            return Step(0.0, 0.0, is_stuck=True, is_measured=False)
        if self.now is None:
            rows = min(self._trials(), key=lambda trial: trial.value).rows
        else:
            rows = sweep(self.layout, self._pruned(self.now, SETTLED * goal).rows, self.deadline)
        self.now = self._descended(rows, SETTLED * goal, RUN_STEPS)
        gradient, multiplier = self._multiplier()
        own = np.ix_(self.free, self.free)
        slopes = self.heaviest * np.outer(self.layout.radii, self.layout.radii)
        error = dense.largest((gradient - multiplier)[own] / slopes)
        return Step(0.0, error)

    def _pruned(self, now: Trial, tolerance: float) -> Trial:
        """Without the factors that gain nothing, which would take very long to die."""
        while (count := now.rows.shape[1]) > 1:
            fewer = self._descended(narrowed(now.rows, count - 1), tolerance)
            if fewer.value > now.value + now.noise:
                return now
            now = fewer
        return min(evaluate(self.layout, 0 * now.rows), now, key=lambda trial: trial.value)

    def _descended(
        self, rows: Array, tolerance: float = ROUGHLY, steps: int = TRIAL_STEPS
    ) -> Trial:
        rows = descend(self.layout, self.layout.on_spheres(rows), tolerance, steps, self.deadline)
        return evaluate(self.layout, rows)

    def _trials(self) -> list[Trial]:
        """From the leading eigenvectors; from more of them, cut down later; and at random."""
        radii, n, rng = self.layout.radii[:, None], self.free.size, np.random.default_rng(0)
        count, wide = min(self.count, n), min(self.count + SPARE_COLUMNS, n)
        whole = self.layout.target + np.diag(radii[:, 0] ** 2)
        values, vectors = scipy.linalg.eigh(whole, subset_by_index=(n - wide, n - 1))
        axes = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1]
        axes = axes + JITTER * radii * rng.standard_normal(axes.shape)
        starts = [axes[:, :count], narrowed(self._descended(axes).rows, count)]
        for _ in range(min(int(RANDOM_WORK / (n * n * count)), MOST_RANDOM)):
            starts.append(radii * rng.standard_normal((n, count)) / (2 * count**0.5))
        return [self._descended(start) for start in starts]

    def _loadings(self) -> Array:
        rows = np.zeros((0, 1)) if self.now is None else self.now.rows
        loadings = np.zeros((len(self.target), rows.shape[1]))
        loadings[self.free] = rows
        return loadings

    def _multiplier(self) -> tuple[Array, Array]:
        """The gradient with the balls' multipliers, and its part that is complementary to BBᵀ."""
        loadings = self._loadings()
        gradient = self.weights * (dense.times(loadings, loadings.T) - self.target)
        if self.now is not None:
            gradient[self.free, self.free] = -self.heaviest * self.now.theta
        multiplier, own = gradient.copy(), np.ix_(self.free, self.free)
        rows, radii = loadings[self.free], self.layout.radii[:, None]
        lengths, axes = dense.eigh(dense.gram((rows / radii).T))
        multiplier[own] = off_span(gradient[own], dense.times(rows, axes[:, lengths > DYING]))
        return gradient, multiplier

    def point(self) -> Point:
        z = self.cone.packing.pack(dense.gram(self._loadings()))
        return Point(z, [self.cone.multiplier(self._multiplier()[1])], (z,))
