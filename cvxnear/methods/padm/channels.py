"""One term of the splitting, in coordinates in which its penalty is 1."""

from typing import Any

import numpy as np

from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array
from cvxnear.kernels.packing import ROOT2
from cvxnear.kernels.spectral import face_basis
from cvxnear.kernels.tracking import TrackedProjection
from cvxnear.methods.padm import penalty
from cvxnear.model.functions import Cone, Interval
from cvxnear.model.problem import Term

# A row that moves less than this share of the mean says little about its own curvature.
ROW_NOISE = 1e-3
# An eigendecomposition rounds at the size of its largest entry. A small penalty magnifies the
# multiplier, which may grow to this many times the size that no scaling can remove.
DUAL_CEILING = 10.0
# The copy of an equality never moves, and that of a free unknown has no multiplier, so neither has
# a curvature to measure. Their penalties stay this factor above and below the others.
RIGID = 1e5


class Channel:
    """The copy z = A x + b with penalty energy·root², held as root·z beside y/(energy·root)."""

    exact, jumped = True, False
    equal: Any = False  # the entries that an equality fixes
    adapts = True  # whether any entry has a curvature to measure

    def __init__(self, term: Term, scale: Array, energy: float) -> None:
        self.term, self.scale, self.energy = term, scale, energy
        size = scale if term.function.elementwise else np.full(scale.size, np.mean(scale**2) ** 0.5)
        self.base = 1 / size
        self.tuning: Any = 1.0
        self.root = self.base

    def tune(self, tuning: Any) -> None:
        """Set the penalty relative to its starting value."""
        self.tuning = tuning
        self.root = self.base * tuning**0.5

    def review(self, primal_move: Array, dual_move: Array) -> Any:
        """A better tuning."""
        return self.tuning * penalty.correction(primal_move, dual_move)

    def prox(self, v: Array, tolerance: float) -> Array:
        rho = self.energy * (self.root if self.term.function.elementwise else self.root[0]) ** 2
        unscaled = v / self.root
        return v + self.root * (self.term.function.prox(unscaled, rho) - unscaled)


class IntervalChannel(Channel):
    """Bounds on A x, of which only the true inequalities adapt their penalty."""

    def __init__(self, term: Term, scale: Array, energy: float) -> None:
        super().__init__(term, scale, energy)
        assert isinstance(term.function, Interval)
        lower, upper = term.function.lower, term.function.upper
        self.equal, free = lower == upper, np.isinf(lower) & np.isinf(upper)
        self.measured = ~(self.equal | free)
        self.adapts = bool(self.measured.any())
        self.base = self.base * np.where(self.equal, RIGID, np.where(free, 1 / RIGID, 1.0)) ** 0.5

    def review(self, primal_move: Array, dual_move: Array) -> Any:
        return super().review(primal_move[self.measured], dual_move[self.measured])


class ConeChannel(Channel):
    """A semidefinite cone. Its penalty on entry (i, j) is pᵢpⱼ: a congruence keeps the cone."""

    def __init__(self, term: Term, scale: Array, stiffness: Array) -> None:
        assert isinstance(term.function, Cone)
        self.term, self.scale, self.cone = term, scale, term.function
        self.base = stiffness
        self.tune(np.ones(stiffness.size))

    def tune(self, tuning: Any) -> None:
        packing, null = self.cone.packing, self.cone.null
        self.tuning = tuning * np.ones(packing.n)
        stiffness = self.base * np.sqrt(self.tuning)
        self.root = packing.outer(np.sqrt(ROOT2 * stiffness))
        self.root[packing.diagonal] = stiffness
        face = None if null is None else face_basis(null / np.sqrt(stiffness)[:, None])
        self.projection = TrackedProjection(packing, face)

    def review(self, primal_move: Array, dual_move: Array) -> Any:
        """Each variable's penalty follows its own row, which evens out disparate scales."""
        primal, dual = (self._row_norms(move) for move in (primal_move, dual_move))
        factors: Any = penalty.correction(primal_move, dual_move)
        if primal.any() and dual.any():
            ratios = (dual + ROW_NOISE * dual.mean()) / (primal + ROW_NOISE * primal.mean())
            factors = np.clip(ratios, 1 / penalty.LARGEST_STEP, penalty.LARGEST_STEP)
        diagonal = self.cone.packing.diagonal
        variances, duals = self.root[diagonal] * self.scale[diagonal], np.abs(self.duals)
        ceiling = DUAL_CEILING * np.sqrt(variances * duals).max()
        factors = np.maximum(factors, (duals / ceiling) ** 2 if ceiling else 0.0)
        return np.clip(
            self.tuning * np.minimum(factors, penalty.LARGEST_STEP),
            1 / penalty.REACH,
            penalty.REACH,
        )

    def _row_norms(self, move: Array) -> Array:
        upper = self.cone.packing.unpack(move)
        return np.sqrt(dense.row_products(upper, upper) + dense.row_products(upper.T, upper.T))

    def prox(self, v: Array, tolerance: float) -> Array:
        image, diagonal = self.projection(v, tolerance), self.cone.packing.diagonal
        self.duals = image[diagonal] - v[diagonal]
        self.exact, self.jumped = self.projection.exact, self.projection.jumped
        return image
