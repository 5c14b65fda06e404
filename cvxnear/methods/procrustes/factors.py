"""The nearest matrix of k-factor structure."""

import math
import time
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from cvxnear.linalg import Array, dense
from cvxnear.methods.method import Method, Step
from cvxnear.methods.procrustes.certificate import project_out
from cvxnear.methods.procrustes.descent import EvaluatedRows, descend, evaluate, truncate
from cvxnear.methods.procrustes.layout import Layout, principal_block
from cvxnear.methods.procrustes.sweeps import sweep
from cvxnear.model import Model, Options, Point
from cvxnear.reduce.presolve import Prepared


@dataclass(frozen=True)
class FactorsSettings:
    """The constants of `Factors`. Lengths are relative to each row's radius."""

    start_tolerance: float = 1e-4  # for a row's step: enough to tell the local minima apart
    start_steps: int = 150  # of L-BFGS from each start, most of which are then thrown away
    random_work: float = 1e6  # multiplications in one step of all random starts, to keep them cheap
    max_random_starts: int = 10  # on a small matrix, where Python's calls are the cost
    spare_columns: int = 2  # of one start at first, which lets its rows pass local minima
    jitter: float = 1e-3  # of the eigenvector starts: a column at zero would stay there
    unused_factor: float = 1e-8  # a shorter squared axis is a factor that the answer does not need
    run_tolerance: float = 1e-2  # of the goal, for a row's step, which understates its error
    run_steps: int = 400  # of L-BFGS in one iteration, after which the factors are reviewed


SETTINGS = FactorsSettings()


class Factors(Method[None]):
    """L-BFGS from several starts on the loadings B, which have k columns, for

        minimise  ½ Σ H ∘ (BBᵀ − R)²  off the diagonal,  subject to  ‖row i of B‖ ≤ radius i.

    Scaling: the model's units, with the weights divided by the largest.
    Stopping: the judge is called once entry (i, j) of the stationarity residual is within the goal,
    relative to the product of the two radii.
    Reference: Borsdorf, Higham and Raydan (2010).

    Their spectral projected gradient method is replaced by the steps of `descent`, with the rows in
    balls instead of on spheres. There are many local minima, and the answer may not be the least.
    """

    name = "FACTORS"
    budget = 100

    @staticmethod
    def suits(model: Model) -> bool:
        """Whether the model has a rank limit, and a diagonal with upper bounds and no weight."""
        if not (model.rank and np.array_equal(model.bounds.index, model.floors[0].diagonal)):
            return False
        return not (np.isfinite(model.bounds.lower).any() or model.weight[model.bounds.index].any())

    def __init__(self, prepared: Prepared, options: Options, warm: None = None) -> None:
        model = prepared.model
        assert model.rank is not None
        self.rank = model.rank
        self.cone = model.floors[0].cone
        packing = self.cone.packing
        squared_radii = model.bounds.upper
        self.free = free = np.flatnonzero(squared_radii > 0)
        self.weights = packing.full(model.weight / packing.multiplicity())
        self.target = packing.full(model.target)
        self.max_weight = self.weights.max() or 1.0
        weights = principal_block(self.weights, free) / self.max_weight
        is_uniform = np.count_nonzero(weights == 1) == free.size * (free.size - 1)
        self.layout = Layout.of_balls(
            principal_block(self.target, free),
            np.sqrt(squared_radii[free]),
            None if is_uniform else weights,
        )
        self.deadline = time.perf_counter() + (options.time_limit_secs or math.inf)
        self.current: EvaluatedRows | None = None

    def step(self, goal: float) -> Step:
        """Run L-BFGS: at first from the best start, and later after pruning and a row sweep."""
        if not self.free.size:
            return Step(0.0, 0.0, is_stuck=True, is_measured=False)
        tolerance = SETTINGS.run_tolerance * goal
        if self.current is None:
            rows = min(self._fitted_starts(), key=lambda fit: fit.value).rows
        else:
            pruned = self._without_unused_factors(self.current, tolerance)
            rows = sweep(self.layout, pruned.rows, self.deadline)
        self.current = self._fit(rows, tolerance, SETTINGS.run_steps)
        gradient, multiplier = self._gradient_and_multiplier()
        residual = (gradient - multiplier)[np.ix_(self.free, self.free)]
        scales = self.max_weight * np.outer(self.layout.radii, self.layout.radii)
        return Step(0.0, dense.largest(residual / scales))

    def _without_unused_factors(self, fit: EvaluatedRows, tolerance: float) -> EvaluatedRows:
        """Drop the shortest column and fit again, for as long as that does not raise the objective.

        Such columns would take very long to vanish. The last one is set to zero instead.
        """
        while fit.rows.shape[1] > 1:
            narrower = self._fit(truncate(fit.rows, fit.rows.shape[1] - 1), tolerance)
            if narrower.value > fit.value + fit.rounding:
                return fit
            fit = narrower
        zero = evaluate(self.layout, 0 * fit.rows)
        return fit if fit.value < zero.value else zero

    def _fit(
        self,
        rows: Array,
        tolerance: float = SETTINGS.start_tolerance,
        steps: int = SETTINGS.start_steps,
    ) -> EvaluatedRows:
        """Project the rows into their balls, and run L-BFGS from there."""
        rows = descend(self.layout, self.layout.project(rows), tolerance, steps, self.deadline)
        return evaluate(self.layout, rows)

    def _fitted_starts(self) -> list[EvaluatedRows]:
        """A rough fit from each start: the target's leading eigenvectors, a wider fit that is cut
        to the rank, and some random loadings.
        """
        radii = self.layout.radii[:, None]
        n = self.free.size
        rng = np.random.default_rng(0)
        width = min(self.rank, n)
        wider = min(self.rank + SETTINGS.spare_columns, n)
        target = self.layout.r22 + np.diag(self.layout.radii**2)
        values, vectors = scipy.linalg.eigh(target, subset_by_index=(n - wider, n - 1))
        axes = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1]
        axes = axes + SETTINGS.jitter * radii * rng.standard_normal(axes.shape)
        starts = [axes[:, :width], truncate(self._fit(axes).rows, width)]
        affordable = int(SETTINGS.random_work / (n * n * width))
        for _ in range(min(affordable, SETTINGS.max_random_starts)):
            starts.append(radii * rng.standard_normal((n, width)) / (2 * width**0.5))
        return [self._fit(start) for start in starts]

    def _loadings(self) -> Array:
        """The factor B, with a row of zeros for each variable whose radius is zero."""
        rows = np.zeros((0, 1)) if self.current is None else self.current.rows
        loadings = np.zeros((len(self.target), rows.shape[1]))
        loadings[self.free] = rows
        return loadings

    def _gradient_and_multiplier(self) -> tuple[Array, Array]:
        """The Lagrangian's gradient in BBᵀ, with the balls' multipliers on its diagonal, and its
        part orthogonal to B's columns, which is the cone's multiplier. They agree at a solution.
        """
        loadings = self._loadings()
        gradient = self.weights * (dense.times(loadings, loadings.T) - self.target)
        if self.current is not None:
            gradient[self.free, self.free] = -self.max_weight * self.current.theta
        rows = loadings[self.free]
        squared_lengths, axes = dense.eigh(dense.gram((rows / self.layout.radii[:, None]).T))
        used_columns = dense.times(rows, axes[:, squared_lengths > SETTINGS.unused_factor])
        free_block = np.ix_(self.free, self.free)
        multiplier = gradient.copy()
        multiplier[free_block] = project_out(gradient[free_block], used_columns)
        return gradient, multiplier

    def point(self) -> Point:
        """BBᵀ, packed, with the cone's multiplier."""
        z = self.cone.packing.pack(dense.gram(self._loadings()))
        _, multiplier = self._gradient_and_multiplier()
        return Point(z, [self.cone.multiplier(multiplier)], (z,))
