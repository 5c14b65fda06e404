"""Check proofs that a model is infeasible or unbounded.

As for a point, what a proof leaves unbalanced is measured against the terms that it is the sum of.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.judge.forces import pushed
from cvxnear.judge.sizes import (
    CANCELLATION,
    LONGEST_CHAIN,
    TINY,
    own_sizes,
    stated_sizes,
    term_sizes,
    unknown_sizes,
    variable_sizes,
)
from cvxnear.kernels import Array, dense
from cvxnear.kernels.entries import spread
from cvxnear.model import Model

# A certificate must rule out every point whose entries are below 1/STRICTNESS times their size.
STRICTNESS = 1e-7
# The contradiction must exceed what rounding the data by this relative amount could cause.
MARGIN = 1e-10
# An unknown whose terms are this much smaller than those of the rest of its variable is taken to
# be no larger for that. With STRICTNESS, this ignores coefficients that are rounding dust.
FAINT = 1e-3
# A bound this many times beyond the size of its unknown is too far away to take part in a proof.
DISTANT = 1e6
# Along a ray the objective must fall by at least this share of the terms that make up its slope.
LEAST_DESCENT = 1e-6
# Under a log_det, a slope or an eigenvalue that is this small beside its terms is a rounded zero.
ROUNDED_ZERO = 1e-13


class Farkas(NamedTuple):
    """Σ ⟨y, A x + b⟩ and the bounds' share, which add up to at most zero at a feasible x."""

    blocked: Array  # the multipliers of the bounds: what they can absorb of Σ Aᵀy
    gain: float  # the constant of that sum
    imbalance: Array  # its slope, which is zero in an exact proof


class Refuter:
    """Checks certificates for one model. `sizes` are those that its own data give the unknowns."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def sizes(self) -> Array:
        return stated_sizes(self.model)

    @cached_property
    def least_radii(self) -> Array:
        """The sizes, raised by the least moves from zero that would meet each constraint.

        They must not depend on the multipliers: those of redundant rows can have any size.
        """
        model, moves = self.model, np.zeros(self.model.size)
        for term in model.terms:
            if (domain := term.function.domain) is not None:
                z = spread(term.offset, term.map.size)
                whole = term_sizes(term, self.sizes, constant=False) ** 2
                steps = np.divide(domain.prox(z, 1.0) - z, whole, 0 * whole, where=whole > 0)
                moves = np.hypot(moves, pushed(term, steps) * self.sizes**2)
        return unknown_sizes(model, np.maximum(self.sizes, moves))

    def farkas(self, ys: list[Array]) -> Farkas:
        """For multipliers that lie in their cones."""
        model, bounds = self.model, self.model.bounds
        imbalance, support = np.zeros(model.size), 0.0
        for term, y in zip(model.terms, ys, strict=True):
            imbalance += term.map.adjoint(y)
            support += term.function.support(y)
            support -= float(np.sum(y * term.offset))
        wanted = -imbalance[bounds.where]
        limits = np.where(wanted > 0, bounds.upper, -bounds.lower)
        distant = limits > DISTANT * self.sizes[bounds.where]
        blocked = bounds.interval.signed(np.where(distant, 0.0, wanted))
        imbalance[bounds.where] += blocked
        return Farkas(blocked, -(support + bounds.interval.support(blocked)), imbalance)

    def infeasibility(self, proposal: list[Array]) -> tuple[list[Array], Array] | None:
        """The multipliers of the terms and of the bounds, if they prove the model infeasible.

        They are put in their cones first, and scaled to a gain of 1, as SCS does.
        """
        model = self.model
        ys = [term.function.signed(y) for term, y in zip(model.terms, proposal, strict=True)]
        blocked, gain, imbalance = self.farkas(ys)
        if self._leaves_no_interior(ys, Farkas(blocked, gain, imbalance)):
            return ys, blocked
        if not gain > 0:
            return None
        terms = np.zeros(model.size)
        terms[model.bounds.where] = blocked**2
        bounded = np.where(blocked != 0, model.bounds.interval.pressed(blocked), 0.0)
        constants = gain + dense.dot(np.abs(blocked), np.abs(bounded))
        for term, y in zip(model.terms, ys, strict=True):
            terms += term.map.squared.adjoint(term.function.pooled(np.abs(y)) ** 2)
            constants += float(np.abs(y * term.offset).sum())
        terms = np.sqrt(terms)
        radii = np.maximum(self._radii(terms, constants), self.least_radii)
        slack = dense.dot(np.abs(imbalance), radii) / STRICTNESS
        if not gain > max(slack, MARGIN * max(constants, dense.dot(terms, self.least_radii))):
            return None
        return [y / gain for y in ys], blocked / gain

    def _leaves_no_interior(self, ys: list[Array], found: Farkas) -> bool:
        """A log_det needs a definite matrix, which a gain of zero is enough to rule out."""
        if not self.model.barriers:
            return False
        own = others = 0.0
        for term, y in zip(self.model.terms, ys, strict=True):
            size = dense.dot(np.abs(y), term_sizes(term, self.sizes))
            own, others = (own + size, others) if term.function.barrier else (own, others + size)
        doubt = dense.dot(np.abs(found.imbalance), self.sizes) + dense.ROUNDING * others
        return max(doubt, abs(found.gain)) < ROUNDED_ZERO * own

    def _radii(self, terms: Array, constants: float) -> Array:
        """How large each unknown must be for its terms to match the constants."""
        radii = constants / np.maximum(terms, TINY * constants)
        for block in self.model.blocks:
            own = radii[block.span]
            np.minimum(own, np.maximum(own.min(), self.sizes[block.span]) / FAINT, out=own)
        return radii


def crossed_slots(model: Model, eps: float) -> Array:
    """The slots of the bounds that cross by more than eps of their own size."""
    bounds = model.bounds
    if not (bounds.lower > bounds.upper).any():
        return np.zeros(0, int)
    x = bounds.clip(model.target.copy())
    slack = eps * own_sizes(model, x) + CANCELLATION * variable_sizes(model, np.abs(x))
    return np.flatnonzero(bounds.lower - bounds.upper > slack[bounds.where])


def may_be_unbounded(model: Model) -> bool:
    return (model.linear is not None or bool(model.barriers)) and not model.weight.all()


def is_descent_ray(model: Model, direction: Array) -> bool:
    """Whether the objective falls without limit along `direction` and no constraint blocks it."""
    if not (may_be_unbounded(model) and np.isfinite(direction).all()):
        return False
    d = np.where(model.weight > 0, 0.0, direction)
    d[model.bounds.where] -= model.bounds.interval.recession(d[model.bounds.where])[0]
    linear = np.zeros(model.size) if model.linear is None else model.linear
    rate, stray, lengths = dense.dot(linear, d), 0.0, own_sizes(model, d)
    terms = dense.dot(np.abs(linear), lengths)
    if not (rate < 0 or (model.barriers and rate <= ROUNDED_ZERO * terms)):
        return False
    for square in model.squares:
        size = term_sizes(square, lengths, constant=False) + TINY
        stray = max(stray, dense.largest(square.map.apply(d) / size))
    if stray > STRICTNESS:  # which spares the decompositions below
        return False
    for term in model.terms:
        size = term.function.pooled(term_sizes(term, lengths, constant=False) + TINY)
        image = term.map.apply(d)
        stray = max(stray, dense.largest(term.function.recession(image / size)[0]))
        rate += 0.0 if term.function.is_constraint else term.function.recession(image)[1]
    if rate <= ROUNDED_ZERO * terms and stray <= ROUNDED_ZERO and _widens_a_barrier(model, d):
        return True
    if not rate < 0:
        return False
    descent = -rate / dense.dot(np.abs(linear), _masked_lengths(model, lengths))
    # A ray that strays from a cone by t can gain √t from it, so the test is quadratic.
    return -rate / terms > LEAST_DESCENT and stray <= STRICTNESS * min(descent, 1.0) ** 2


def _widens_a_barrier(model: Model, d: Array) -> bool:
    """Then the objective falls as a logarithm does, even if the rest of it is level."""
    lengths = _masked_lengths(model, own_sizes(model, d))
    pairs = ((term.map.apply(d), term_sizes(term, lengths, False)) for term in model.barriers)
    return any(dense.largest(image) > FAINT * dense.largest(size) for image, size in pairs)


def _masked_lengths(model: Model, lengths: Array) -> Array:
    """Raised to where each unknown would match the rest of its rows, and so on along chains.

    Straying is relative to whole rows, so a long move at no cost could hide a short one that gains.
    """
    terms, gains = model.couplings
    for _ in range(LONGEST_CHAIN):
        before = lengths
        for term, gain in zip(terms, gains, strict=True):
            rows = term.map.squared.adjoint(term.map.squared.apply(before**2)) ** 0.5
            lengths = np.maximum(lengths, np.divide(rows, gain, 0 * gain, where=gain > 0))
    return lengths
