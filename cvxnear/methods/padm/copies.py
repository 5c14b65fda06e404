"""The copy z = A x + b that the tuned iteration keeps for a term, with its penalty.

The penalty is energy · root². A copy is held as root · z and its multiplier as y / (energy · root),
which makes the penalty 1. `tuning` is the penalty relative to where it started.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import cast

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import typical
from cvxnear.methods.padm import penalty
from cvxnear.model import Floor, Term
from cvxnear.model.functions import Norm, Numbers, Semidefinite
from cvxnear.psd.packing import ROOT2, Packing
from cvxnear.psd.spectral import StackProjection, face_basis
from cvxnear.psd.tracking import SMALLEST_TRACKED, Projected, TrackedProjection

# A row that moves less than this share of the mean may only show the others' rounding. A larger
# share would keep the rows of small variances from finding their own penalties.
ROW_NOISE = 1e-8
# An eigendecomposition rounds at the size of its largest entry. A small penalty magnifies the
# multiplier, which may grow to this many times the size that no scaling can remove.
DUAL_CEILING = 10.0
# The copy of an equality never moves, and that of a free unknown has no multiplier, so neither has
# a curvature to measure. Their penalties stay this factor above and below the others.
RIGID = 1e5
# An entry's argument, or its multiplier, is still if it moves by less than this share of the other.
STILL = 0.1
# Each review that finds it so changes the entry's penalty by this factor, up to so many times.
CONTRAST, LONGEST_STREAK = 3.0, 4


class Copy:
    floor: Floor | None = None

    def __init__(self, term: Term, scale: Array, energy: float) -> None:
        self.term, self.scale, self.energy = term, scale, energy
        self.equal = free = np.zeros(scale.size, bool)
        if (interval := term.function.interval) is not None:
            self.equal = self.equal | (interval.lower == interval.upper)
            free = free | (np.isinf(interval.lower) & np.isinf(interval.upper))
        self.measured = ~(self.equal | free)
        rigidity = np.where(self.equal, RIGID, np.where(free, 1 / RIGID, 1.0))
        self.base = np.sqrt(rigidity) / term.function.pooled(scale)
        self.tune(1.0)

    def tune(self, tuning: Numbers) -> None:
        self.tuning = tuning
        self.root = self.base * tuning**0.5
        root = self.root if self.term.function.takes_uneven_rho else self.root[0]
        self.rho = self.energy * root**2

    def first_argument(self, x: Array) -> Array:
        """An equality starts met. Its penalty would turn a miss into a huge multiplier."""
        z = self.term.argument(x)
        return np.where(self.equal, self.term.function.prox(z, 1.0), z) if self.equal.any() else z

    def reviewed(self, primal_move: Array, dual_move: Array, multiplier: Array) -> Numbers | None:
        """A better tuning; None if there is no curvature to measure."""
        if not self.measured.any():
            return None
        moves = primal_move[self.measured], dual_move[self.measured]
        return self.tuning * penalty.correction(*moves)

    def balance(self, y: Array, residual: Array) -> None:
        """Adding the residual to y makes x stationary. Any multiplier suits an equality."""
        if self.equal.any():
            y += self.equal * residual

    def prox(self, v: Array, tolerance: float, is_final: bool) -> Projected:
        unscaled = v / self.root
        move = self.term.function.prox(unscaled, self.rho) - unscaled
        return Projected(v, v + self.root * move)


class PiecewiseCopy(Copy):
    """For bounds and other functions with kinks. Each entry has its own penalty.

    An entry that rests on a kink acts as an equality, and one away from it as if the term were not
    there. The longer it stays so, the further its penalty moves towards what suits that.
    """

    streaks: Numbers = 0.0  # the reviews in a row with the entry at rest; negative if free

    def tune(self, tuning: Numbers) -> None:
        super().tune(tuning)
        self.level = float(np.exp(np.mean(np.log(tuning) - np.log(CONTRAST) * self.streaks)))

    def reviewed(self, primal_move: Array, dual_move: Array, multiplier: Array) -> Numbers:
        primal, dual = np.abs(primal_move) * self.measured, np.abs(dual_move) * self.measured
        signs = 1.0 * (primal < STILL * dual) - (dual < STILL * primal)
        self.streaks = signs * np.clip(signs * self.streaks + 1, 1, LONGEST_STREAK)
        return self.level * penalty.correction(primal, dual) * CONTRAST**self.streaks


class ConeCopy(Copy):
    """For a semidefinite cone. Its penalty on entry (i, j) is pᵢpⱼ: a congruence keeps the cone."""

    variances: Array | None = None  # the diagonal of z, if all of it is fixed

    def __init__(
        self, term: Term, scale: Array, cone: Semidefinite, stiffness: Array, floor: Floor | None
    ) -> None:
        self.term, self.scale, self.cone, self.floor = term, scale, cone, floor
        self.base, self.equal = stiffness, np.broadcast_to(False, scale.shape)
        self.diagonal_sizes = scale[cone.packing.diagonal]
        self._start(np.ones(cone.packing.n))

    def tune(self, tuning: Numbers) -> None:
        ratios = np.sqrt(tuning / self.tuning * np.ones(self.cone.packing.n))
        if np.ptp(ratios) > dense.CHOLESKY_ERROR * ratios[0]:
            self._start(self.tuning * ratios**2)
        elif ratios[0] != 1:
            self.tuning, self.root = self.tuning * ratios[0] ** 2, self.root * ratios[0]
            self.projection.rebalance(ratios[0])

    def _start(self, tuning: Array) -> None:
        packing, null, self.tuning = self.cone.packing, self.cone.null, tuning
        stiffness = self.base * np.sqrt(self.tuning)
        self.root = packing.outer(np.sqrt(ROOT2 * stiffness))
        self.root[packing.diagonal] = stiffness
        face = None if null is None else face_basis(null / np.sqrt(stiffness)[:, None])
        self.projection = TrackedProjection(packing, face, self.floor is not None)

    def reviewed(self, primal_move: Array, dual_move: Array, multiplier: Array) -> Numbers:
        """Each variable's penalty follows its own row, which evens out disparate scales."""
        primal, dual = (self._row_norms(move) for move in (primal_move, dual_move))
        factors: Numbers = penalty.correction(primal_move, dual_move)
        if primal.any() and dual.any():
            factors = (dual + ROW_NOISE * dual.mean()) / (primal + ROW_NOISE * primal.mean())
        diagonal = self.cone.packing.diagonal
        variances, duals = self.root[diagonal] * self.diagonal_sizes, np.abs(multiplier[diagonal])
        ceiling = DUAL_CEILING * np.sqrt(variances * duals).max()
        factors = np.maximum(factors, (duals / ceiling) ** 2 if ceiling else 0.0)
        logs = np.log(np.clip(factors, 1 / penalty.LARGEST_STEP, penalty.LARGEST_STEP))
        is_even = self.projection.tracks and logs.std() < np.log(penalty.EVEN)
        tuning = self.tuning * np.exp(logs.mean() if is_even else logs)
        return np.clip(tuning, 1 / penalty.RANGE, penalty.RANGE)

    def balance(self, y: Array, residual: Array) -> None:
        """A cone that x is still drifting towards already gets the force that drives the drift.

        Behind a distant constant, that would open a large gap instead.
        """
        if not (self.floor or y.any()) and (np.abs(self.term.offset) <= self.scale).all():
            y += self.cone.signed(residual * self.root) / self.root

    def _row_norms(self, move: Array) -> Array:
        return np.sqrt(self.cone.packing.row_sums(move * move))

    def prox(self, v: Array, tolerance: float, is_final: bool) -> Projected:
        if self.variances is None or not self.projection.tracks:
            return self.projection(v, tolerance, is_final)
        trace = dense.dot(self.root[self.cone.packing.diagonal], self.variances)
        return self.projection(v, tolerance, is_final, trace)


class EigenvalueCopy(ConeCopy):
    """For a function that is more than its cone. Only a barrier allows uneven penalties."""

    def __init__(
        self, term: Term, scale: Array, stiffness: Array, floor: Floor | None, energy: float
    ):
        assert term.function.cone is not None
        self.energy, self.is_even = energy, not term.function.barrier
        stiffness = np.full(stiffness.size, typical(stiffness)) if self.is_even else stiffness
        super().__init__(term, scale, term.function.cone, stiffness, floor)

    def reviewed(self, primal_move: Array, dual_move: Array, multiplier: Array) -> Numbers:
        if not self.is_even:
            return super().reviewed(primal_move, dual_move, multiplier)
        tuning = self.tuning * penalty.correction(primal_move, dual_move)
        return np.clip(tuning, 1 / penalty.RANGE, penalty.RANGE)

    def prox(self, v: Array, tolerance: float, is_final: bool) -> Projected:
        packing = self.cone.packing
        values, vectors = dense.eigh(packing.to_matrix(v))
        values = ROOT2 * self.term.function.eigenvalue_prox(values / ROOT2, self.energy)
        return Projected(v, packing.from_matrix(dense.gram(vectors * np.sqrt(values))))


Prox = Callable[[Array, float, bool], Projected]


def in_batches(copies: Sequence[Copy], spans: Sequence[slice]) -> list[tuple[Prox, slice]]:
    """The prox of each copy, with its span. Neighbours share theirs if they are Euclidean norms,
    or small cones of one order.
    """
    found: list[tuple[Prox, slice]] = []
    for kind, run in groupby(zip(copies, spans, strict=True), lambda pair: _batch_of(pair[0])):
        own, places = zip(*run, strict=True)
        if kind is None or len(own) == 1:
            found += [(copy.prox, span) for copy, span in zip(own, places, strict=True)]
        else:
            prox = _of_cones(kind, own) if isinstance(kind, Packing) else _of_norms(own)
            found.append((prox, slice(places[0].start, places[-1].stop)))
    return found


def _batch_of(copy: Copy) -> Packing | type[Norm] | None:
    cone = copy.term.function.cone if copy.term.function.is_bare_cone else None
    if cone and cone.null is None and cone.packing.n < SMALLEST_TRACKED:
        return cone.packing
    return Norm if type(copy.term.function) is Norm else None


def _of_cones(packing: Packing, copies: Sequence[Copy]) -> Prox:
    project = StackProjection(packing, np.array([copy.floor is None for copy in copies]))
    return lambda v, *_: Projected(v, project(v))


def _of_norms(copies: Sequence[Copy]) -> Prox:
    sizes = np.array([copy.scale.size for copy in copies])
    weights = np.array([cast(Norm, copy.term.function).weight / copy.energy for copy in copies])

    def prox(v: Array, *_: object) -> Projected:
        lengths = np.sqrt(np.add.reduceat(v * v, sizes.cumsum() - sizes))
        cuts = weights / np.array([copy.root[0] for copy in copies])
        return Projected(v, v * (1 - cuts / np.maximum(lengths, cuts)).repeat(sizes))

    return prox
