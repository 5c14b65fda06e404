"""The copy z = A x + b that ADMM splits off for a term g(A x + b), with its penalty.

With c for the objective's scale, the penalty is c · root². A copy is held as root · z, and its
multiplier as y / (c · root), which makes the penalty 1. Their sum is v.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import cast

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import typical
from cvxnear.methods.padm import penalty
from cvxnear.methods.padm.padm_settings import SETTINGS
from cvxnear.model import Floor, Term
from cvxnear.model.functions import ConeProduct, Norm, Numbers, Semidefinite
from cvxnear.psd.packing import ROOT2, Packing
from cvxnear.psd.spectral import StackProjection, face_basis
from cvxnear.psd.tracking import SMALLEST_TRACKED, Projected, TrackedProjection


class Copy:
    """The copy of any term with a proximal operator. All its penalties change by one factor."""

    floor: Floor | None = None  # set if the term is a variable's own cone

    def __init__(self, term: Term, scale: Array, objective_scale: float) -> None:
        """`scale` holds the guessed size of each entry of z. The penalty starts as 1 / scale²."""
        self.term = term
        self.scale = scale
        self.objective_scale = objective_scale
        self.is_equality = np.zeros(scale.size, bool)
        is_free = np.zeros(scale.size, bool)
        interval = term.function.interval
        if interval is not None:
            self.is_equality |= interval.lower == interval.upper
            is_free |= np.isinf(interval.lower) & np.isinf(interval.upper)
        self.is_tunable = ~(self.is_equality | is_free)  # only these rows guide the penalty
        factors = np.ones(scale.size)
        factors[is_free] = 1 / SETTINGS.equality_factor
        factors[self.is_equality] = SETTINGS.equality_factor
        self.initial_root = np.sqrt(factors) / term.function.evened_sizes(scale)
        self.tune(1.0)

    def tune(self, tuning: Numbers) -> None:
        """Set the penalty to `tuning` times the initial one."""
        self.tuning = tuning
        self.root = self.initial_root * tuning**0.5
        root = self.root if self.term.function.takes_uneven_rho else self.root[0]
        self.rho = self.objective_scale * root**2

    def first_argument(self, x: Array) -> Array:
        """The initial z: A x + b, with its equalities met.

        Their large penalty would turn any violation into a huge multiplier.
        """
        z = self.term.argument(x)
        if self.is_equality.any():
            return np.where(self.is_equality, self.term.function.prox(z, 1.0), z)
        return z

    def propose_tuning(self, primal_move: Array, dual_move: Array, y: Array) -> Numbers | None:
        """The tuning that balances the moves of the scaled z and y since the last review.

        It is None if all rows are equalities or free, so that there is nothing to measure.
        """
        rows = self.is_tunable
        if not rows.any():
            return None
        return self.tuning * penalty.balancing_factor(primal_move[rows], dual_move[rows])

    def correct_multiplier(self, y: Array, residual: Array) -> None:
        """Add the residual A x + b − z to the scaled multiplier y, in the rows of equalities.

        That makes x stationary, and any multiplier is valid for an equality.
        """
        if self.is_equality.any():
            y += np.where(self.is_equality, residual, 0.0)

    def prox(self, v: Array, tolerance: float, is_final: bool) -> Projected:
        """The z-step: the scaled z = prox_g(v). Only cones make use of the error `tolerance`."""
        unscaled = v / self.root
        move = self.term.function.prox(unscaled, self.rho) - unscaled
        return Projected(v, v + self.root * move)


class PiecewiseCopy(Copy):
    """The copy for bounds and other entrywise functions with kinks. Each entry has its own penalty.

    An entry that rests on a kink acts as an equality, and one away from it as if the term were not
    there. The longer it stays so, the further its penalty moves towards what suits that.
    """

    streaks: Numbers = 0.0  # the reviews in a row with the entry at a kink; negative if away

    def tune(self, tuning: Numbers) -> None:
        """Set the penalties, and note their geometric mean without the effect of the streaks."""
        super().tune(tuning)
        logs = np.log(tuning) - np.log(SETTINGS.streak_factor) * self.streaks
        self.common_tuning = float(np.exp(np.mean(logs)))

    def propose_tuning(self, primal_move: Array, dual_move: Array, y: Array) -> Numbers:
        """Balance the moves as a whole, then raise the entries at kinks and lower those away."""
        primal = np.where(self.is_tunable, np.abs(primal_move), 0.0)
        dual = np.where(self.is_tunable, np.abs(dual_move), 0.0)
        is_at_kink = primal < SETTINGS.still_share * dual
        is_away = dual < SETTINGS.still_share * primal
        signs = np.subtract(is_at_kink, is_away, dtype=float)  # 1, −1, or 0 if it is neither
        self.streaks = signs * np.clip(signs * self.streaks + 1, 1, SETTINGS.longest_streak)
        common_tuning = self.common_tuning * penalty.balancing_factor(primal, dual)
        return common_tuning * SETTINGS.streak_factor**self.streaks


class SmallConesCopy(Copy):
    """The copy for a product of small cones. Its rows have their own penalties, where they can."""

    def __init__(self, term: Term, scale: Array, cones: ConeProduct) -> None:
        self.term = term
        self.scale = scale
        self.cones = cones
        self.is_equality = np.broadcast_to(False, scale.shape)
        is_constant = term.local.row_sizes(np.ones(term.map.width)) == 0
        self.first_sizes = cones.first_metric(cones.by_cone(scale), cones.by_cone(is_constant))
        self.tune(1.0)

    def tune(self, tuning: Numbers) -> None:
        """Set the penalties to the nearest ones to `tuning` in which the cones can be projected."""
        first_sizes = self.first_sizes.ravel()
        self.sizes = self.cones.nearest_metric(self.cones.by_cone(first_sizes * tuning**-0.5))
        self.root = 1 / self.sizes.ravel()
        self.tuning = (self.root * first_sizes) ** 2

    def prox(self, v: Array, tolerance: float, is_final: bool) -> Projected:
        return Projected(v, self.cones.project(self.cones.by_cone(v), self.sizes).ravel())

    def propose_tuning(self, primal_move: Array, dual_move: Array, y: Array) -> Numbers:
        """For each row, the tuning that balances its primal and dual moves."""
        if not (primal_move.any() and dual_move.any()):
            return self.tuning * penalty.balancing_factor(primal_move, dual_move)
        factors = self._smoothed(dual_move) / self._smoothed(primal_move)
        change = SETTINGS.largest_change
        return self.tuning * np.clip(factors, 1 / change, change)

    def _smoothed(self, move: Array) -> Array:
        """|move| in each row, plus a share of its cone's move, and of the mean over the cones."""
        by_cone = np.abs(self.cones.by_cone(move))
        norms = dense.row_norms(by_cone)
        return (by_cone + SETTINGS.pooled_share * (norms + norms.mean())[:, None]).ravel()


class ConeCopy(Copy):
    """The copy for a semidefinite cone, with one penalty pᵢ for each row of the matrix.

    Entry (i, j) has the penalty pᵢpⱼ. That scales the matrix by a congruence, which keeps the cone.
    """

    fixed_diagonal: Array | None = None  # the diagonal of z, if all of it is fixed

    def __init__(
        self, term: Term, scale: Array, cone: Semidefinite, penalties: Array, floor: Floor | None
    ) -> None:
        self.term = term
        self.scale = scale
        self.cone = cone
        self.floor = floor
        self.initial_penalties = penalties
        self.is_equality = np.broadcast_to(False, scale.shape)
        self.diagonal_sizes = scale[cone.packing.diagonal]
        self._rescale(np.ones(cone.packing.n))

    def tune(self, tuning: Numbers) -> None:
        """Set pᵢ² to `tuning` times its initial value.

        If all rows change by one factor, the projection keeps its last eigendecomposition.
        """
        ratios = np.sqrt(tuning / self.tuning * np.ones(self.cone.packing.n))
        if ratios.max() - ratios.min() > dense.CHOLESKY_ERROR * ratios[0]:
            self._rescale(self.tuning * ratios**2)
        elif ratios[0] != 1:
            self.tuning = self.tuning * ratios[0] ** 2
            self.root = self.root * ratios[0]
            self.projection.rebalance(ratios[0])

    def _rescale(self, tuning: Array) -> None:
        """Set the roots of the penalties for each row's tuning, and start a new projection.

        The roots carry √2 off the diagonal, so that the packed vector has the Frobenius norm.
        """
        packing = self.cone.packing
        self.tuning = tuning
        penalties = self.initial_penalties * np.sqrt(tuning)
        self.root = packing.outer(np.sqrt(ROOT2 * penalties))
        self.root[packing.diagonal] = penalties
        face = None
        if self.cone.null is not None:
            face = face_basis(self.cone.null / np.sqrt(penalties)[:, None])
        self.projection = TrackedProjection(packing, face, self.floor is not None)

    def propose_tuning(self, primal_move: Array, dual_move: Array, y: Array) -> Numbers:
        """For each row of the matrix, the tuning that balances its primal and dual moves.

        None falls so far that the scaled multiplier y gets a huge diagonal entry. If the rows
        nearly agree, a tracked projection gets one factor for all, and keeps its eigenvectors.
        """
        primal = self._row_norms(primal_move)
        dual = self._row_norms(dual_move)
        factors: Numbers
        if primal.any() and dual.any():
            noise = SETTINGS.row_noise
            factors = (dual + noise * dual.mean()) / (primal + noise * primal.mean())
        else:
            factors = penalty.balancing_factor(primal_move, dual_move)
        factors = np.maximum(factors, self._least_factors(y))
        logs = np.log(np.clip(factors, 1 / SETTINGS.largest_change, SETTINGS.largest_change))
        is_uniform = self.projection.tracks_eigenvectors and logs.std() < np.log(
            SETTINGS.uniform_spread
        )
        return _within_range(self.tuning * np.exp(logs.mean() if is_uniform else logs))

    def _least_factors(self, y: Array) -> Numbers:
        """The factors on the rows' tunings that keep the scaled multiplier's diagonal moderate.

        The limit is a multiple of max √(Zᵢᵢ Yᵢᵢ), which no change of the penalties alters.
        """
        diagonal = self.cone.packing.diagonal
        variances = self.root[diagonal] * self.diagonal_sizes
        multipliers = np.abs(y[diagonal])
        ceiling = SETTINGS.multiplier_ceiling * np.sqrt(variances * multipliers).max()
        return (multipliers / ceiling) ** 2 if ceiling else 0.0

    def _row_norms(self, packed: Array) -> Array:
        return np.sqrt(self.cone.packing.row_sums(packed * packed))

    def correct_multiplier(self, y: Array, residual: Array) -> None:
        """Give a cone whose multiplier y is still zero the residual's projection on the dual cone.

        x is then drifting towards the cone, and this is the multiplier that will stop it. Behind a
        distant constant it would open a large duality gap, so there y stays zero.
        """
        if not (self.floor or y.any()) and (np.abs(self.term.offset) <= self.scale).all():
            y += self.cone.valid_multiplier(residual * self.root) / self.root

    def prox(self, v: Array, tolerance: float, is_final: bool) -> Projected:
        """Project v on the cone, to about `tolerance`. A known trace lets v be shifted to it."""
        if self.fixed_diagonal is None or not self.projection.tracks_eigenvectors:
            return self.projection(v, tolerance, is_final)
        trace = dense.dot(self.root[self.cone.packing.diagonal], self.fixed_diagonal)
        return self.projection(v, tolerance, is_final, trace)


class EigenvalueCopy(ConeCopy):
    """The copy for a function of a semidefinite matrix's eigenvalues, such as −log det.

    Only log det is kept by a congruence, up to a constant. Any other has one penalty for all rows.
    """

    def __init__(
        self,
        term: Term,
        scale: Array,
        penalties: Array,
        floor: Floor | None,
        objective_scale: float,
    ) -> None:
        assert term.function.cone is not None
        self.objective_scale = objective_scale
        self.is_uniform = not term.function.barrier
        if self.is_uniform:
            penalties = np.full(penalties.size, typical(penalties))
        super().__init__(term, scale, term.function.cone, penalties, floor)

    def propose_tuning(self, primal_move: Array, dual_move: Array, y: Array) -> Numbers:
        """Balance the moves of z and y: as a whole if the penalty is uniform, else row by row."""
        if self.is_uniform:
            return _within_range(self.tuning * penalty.balancing_factor(primal_move, dual_move))
        return super().propose_tuning(primal_move, dual_move, y)

    def prox(self, v: Array, tolerance: float, is_final: bool) -> Projected:
        """Apply the function's proximal operator to the eigenvalues of v, exactly."""
        packing = self.cone.packing
        values, vectors = dense.eigh(packing.to_matrix(v))  # of √2 times the matrix
        values = ROOT2 * self.term.function.eigenvalue_prox(values / ROOT2, self.objective_scale)
        return Projected(v, packing.from_matrix(dense.gram(vectors * np.sqrt(values))))


def _within_range(tuning: Numbers) -> Array:
    return np.clip(tuning, 1 / SETTINGS.tuning_range, SETTINGS.tuning_range)


Prox = Callable[[Array, float, bool], Projected]  # as `Copy.prox`


def batched_proxes(copies: Sequence[Copy], spans: Sequence[slice]) -> list[tuple[Prox, slice]]:
    """Proximal operators that cover all copies, each with its span of the joined vector v.

    Neighbouring copies share one if they are Euclidean norms, or small cones of one order.
    """
    proxes: list[tuple[Prox, slice]] = []
    for key, run in groupby(zip(copies, spans, strict=True), lambda pair: _batch_key(pair[0])):
        members, member_spans = zip(*run, strict=True)
        if key is None or len(members) == 1:
            proxes += [(copy.prox, span) for copy, span in zip(members, member_spans, strict=True)]
        else:
            prox = _cones_prox(key, members) if isinstance(key, Packing) else _norms_prox(members)
            proxes.append((prox, slice(member_spans[0].start, member_spans[-1].stop)))
    return proxes


def _batch_key(copy: Copy) -> Packing | type[Norm] | None:
    """What copies must have in common to share a proximal operator; None if this one cannot."""
    function = copy.term.function
    cone = function.cone if function.is_bare_cone else None
    if cone and cone.null is None and cone.packing.n < SMALLEST_TRACKED:
        return cone.packing
    return Norm if type(function) is Norm else None


def _cones_prox(packing: Packing, copies: Sequence[Copy]) -> Prox:
    """The projection of several packed matrices of one order, by one batched decomposition."""
    project = StackProjection(packing, np.array([copy.floor is None for copy in copies]))
    return lambda v, *_: Projected(v, project(v))


def _norms_prox(copies: Sequence[Copy]) -> Prox:
    """Block soft thresholding, v · max(1 − t / ‖v‖, 0), on each copy's part of a joined vector."""
    sizes = np.array([copy.scale.size for copy in copies])
    starts = sizes.cumsum() - sizes
    weights = np.array(
        [cast(Norm, copy.term.function).weight / copy.objective_scale for copy in copies]
    )

    def prox(v: Array, *_: object) -> Projected:
        norms = np.sqrt(np.add.reduceat(v * v, starts))
        thresholds = weights / np.array([copy.root[0] for copy in copies])
        return Projected(v, v * (1 - thresholds / np.maximum(norms, thresholds)).repeat(sizes))

    return prox
