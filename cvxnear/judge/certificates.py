"""Check multipliers that prove a model infeasible.

They add the constraints up to gain + imbalance·x ≤ 0, which no x meets if the gain is positive and
the imbalance is zero. As for a point, the imbalance is measured against the terms that it sums.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.judge.sizes import Sizes
from cvxnear.linalg import Array, dense
from cvxnear.model import Floor, Model
from cvxnear.model.term_sizes import Rows, own_sizes
from cvxnear.psd.spectral import Spectrum, face_basis

# The terms of an unbounded unknown must cancel to this share. And a certificate must rule out every
# point whose entries are below 1/STRICTNESS times their size, whatever cancels.
STRICTNESS = 1e-7
# The contradiction must exceed what rounding the data by this relative amount could cause.
MARGIN = 1e-10
# A face is known to the root of rounding, so a proof that relies on one needs this margin instead.
FACE_MARGIN = 1e-6
# A bound this many times beyond the size of its unknown is too far away to take part in a proof.
DISTANT = 1e6
# Under a log_det, a slope or an eigenvalue that is this small beside its terms is a rounded zero.
ROUNDED_ZERO = 1e-13
# What is left of a sum that cancels, such as 0.3 − 0.2 − 0.1, beside the size of its terms.
CANCELLATION = 4 * dense.ROUNDING


class Farkas(NamedTuple):
    """Σ ⟨y, A x + b⟩ and the bounds' share, which add up to at most zero at a feasible x."""

    blocked: Array  # the multipliers of the bounds: what they can absorb of Σ Aᵀy
    gain: float  # the constant of that sum
    imbalance: Array  # its slope, which is zero in an exact proof


class Refuter:
    """Checks certificates for one model."""

    def __init__(self, sizes: Sizes) -> None:
        self.model = sizes.model
        self.measure = sizes

    @property
    def rows(self) -> Rows:
        return self.measure.rows

    @property
    def sizes(self) -> Array:
        """The sizes that the model's data give the unknowns."""
        return self.measure.stated

    @cached_property
    def radii(self) -> Array:
        """The sizes, raised by the least moves from zero that would meet each constraint.

        They must not depend on the multipliers: those of redundant rows can have any size.
        """
        model, rows = self.model, self.rows
        moves = np.zeros(model.size)
        misses = np.zeros(rows.size)
        for function, span in rows.functions:
            if function.domain is not None:
                misses[span] = function.domain.prox(rows.offset[span], 1.0) - rows.offset[span]
        if misses.any():
            squares = rows.terms(self.sizes) ** 2
            moves = (
                rows.adjoint_terms(misses / np.where(squares > 0, squares, np.inf)) * self.sizes**2
            )
        for floor in model.floors:
            moves[floor.span] = np.maximum(moves[floor.span], floor.sign * -floor.offset)
        return self.measure.of_unknowns(np.maximum(self.sizes, moves))

    @cached_property
    def ceilings(self) -> Array:
        """The most that each |x| can be, by its bounds and by those of its variances."""
        model, bounds = self.model, self.model.bounds
        ceilings = np.full(model.size, np.inf)
        ceilings[bounds.where] = np.maximum(np.abs(bounds.lower), np.abs(bounds.upper))
        for floor in model.floors:
            variances = np.maximum(
                floor.bounds_on_slack(bounds, floor.cone.packing.diagonal)[1], 0.0
            )
            is_free = floor.cone.packing.pairwise_minimum(1.0 * np.isfinite(variances)) == 0
            entries = floor.cone.packing.outer(np.sqrt(np.nan_to_num(variances, posinf=0.0)))
            entries = np.where(is_free, np.inf, entries + np.abs(floor.offset))
            ceilings[floor.span] = np.minimum(ceilings[floor.span], entries)
        return ceilings

    def farkas(self, ys: list[Array]) -> Farkas:
        """For multipliers that lie in their cones."""
        model, bounds = self.model, self.model.bounds
        imbalance = self.rows.adjoint(ys, of_constraints=True)
        if model.barriers:
            imbalance += self.rows.adjoint(ys, of_constraints=False)
        support = 0.0
        for term, y in zip(model.terms, ys, strict=True):
            support += term.function.support(y) - float(np.sum(y * term.offset))
        wanted = -imbalance[bounds.where]
        limits = np.where(wanted > 0, bounds.upper, -bounds.lower)
        distant = limits > DISTANT * self.sizes[bounds.where]
        blocked = bounds.interval.valid_multiplier(np.where(distant, 0.0, wanted))
        imbalance[bounds.where] += blocked
        return Farkas(blocked, -(support + bounds.interval.support(blocked)), imbalance)

    def infeasibility(
        self, proposal: list[Array], on_faces: bool = False
    ) -> tuple[list[Array], Array] | None:
        """The multipliers of the terms and of the bounds, if they prove the model infeasible.

        They are put in their cones first, and scaled to a gain of 1, as SCS does. With `on_faces`,
        a floor's multiplier only has to be semidefinite on the face that presolve has found.
        """
        model = self.model
        ys = [
            term.function.valid_multiplier(y) for term, y in zip(model.terms, proposal, strict=True)
        ]
        for floor in model.floors:
            if on_faces and floor.cone.null is not None:
                ys[floor.term] = self._valid_on_face(floor, proposal[floor.term])
        farkas = self.farkas(ys)
        blocked, gain, imbalance = farkas
        if self._leaves_no_interior(ys, farkas):
            return ys, blocked
        misses = np.abs(imbalance)
        if not gain > dense.dot(misses, self.radii) / STRICTNESS:
            return None
        terms = self._terms(ys, blocked)
        is_left = misses > STRICTNESS * terms
        if is_left.any() and not gain > 2 * dense.dot(misses[is_left], self.ceilings[is_left]):
            return None
        pressed = np.where(blocked != 0, model.bounds.interval.active_limits(blocked), 0.0)
        constants = gain + dense.dot(np.abs(blocked), np.abs(pressed))
        for term, y in zip(model.terms, ys, strict=True):
            constants += float(np.abs(y * term.offset).sum())
        margin = FACE_MARGIN if on_faces else MARGIN
        if not gain > margin * max(constants, dense.dot(terms, self.radii)):
            return None
        return [y / gain for y in ys], blocked / gain

    def _terms(self, ys: list[Array], blocked: Array) -> Array:
        """The size of the terms in each entry of the imbalance."""
        terms = self.rows.adjoint_terms(self.rows.evened_sizes(np.abs(self.rows.multipliers(ys))))
        terms[self.model.bounds.where] += np.abs(blocked)
        for floor in self.model.floors:
            terms[floor.span] += self.model.terms[floor.term].function.evened_sizes(
                np.abs(ys[floor.term])
            )
        return terms

    def _valid_on_face(self, floor: Floor, y: Array) -> Array:
        """The multiplier of an S near that of y, with VᴴSV ⪰ 0 for a basis V of the face."""
        cone = floor.cone
        assert cone.null is not None
        deviations = np.sqrt(self.sizes[floor.diagonal])
        units = np.outer(deviations, deviations)
        dual = cone.dual_matrix(y) * units
        face = face_basis(cone.null * deviations[:, None])
        within = dense.congruence(face, dual)
        # An axis without a positive diagonal entry stays empty: its variance may be unbounded.
        is_kept = within.diagonal().real > STRICTNESS * dense.largest(within)
        factor = Spectrum(within[np.ix_(is_kept, is_kept)]).factor()
        dual -= dense.congruence(dense.adjoint(face), within)
        return cone.multiplier((dual + dense.gram(dense.times(face[:, is_kept], factor))) / units)

    def _leaves_no_interior(self, ys: list[Array], farkas: Farkas) -> bool:
        """Whether the multipliers show that the argument of a log_det must be singular.

        It has to be definite, so a gain of zero is enough, if the log_det's multiplier is not zero.
        """
        if not self.model.barriers:
            return False
        of_log_dets = of_others = 0.0
        for term, y in zip(self.model.terms, ys, strict=True):
            size = dense.dot(np.abs(y), np.hypot(term.local.row_sizes(self.sizes), term.offset))
            if term.function.barrier:
                of_log_dets += size
            else:
                of_others += size
        error = dense.dot(np.abs(farkas.imbalance), self.sizes) + dense.ROUNDING * of_others
        return max(error, abs(farkas.gain)) < ROUNDED_ZERO * of_log_dets


def crossed_slots(model: Model, eps: float) -> Array:
    """The slots of the bounds that cross by more than eps of their own size."""
    bounds = model.bounds
    if not (bounds.lower > bounds.upper).any():
        return np.zeros(0, int)
    x = bounds.clip(model.target.copy())
    sizes = np.maximum(own_sizes(model, x), np.abs(model.target))
    slack = eps * sizes + CANCELLATION * Sizes(model).stated
    return np.flatnonzero(bounds.lower - bounds.upper > slack[bounds.where])
