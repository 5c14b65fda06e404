"""Safeguarded Anderson acceleration (type II) of a fixed-point iteration v ← g(v) = v + r(v).

With the last few changes of r as the columns of ΔR, and those of g as the columns of ΔG,

    γ = argmin ‖r − ΔR γ‖,    v ← g(v) − ΔG γ.
"""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array

# Long histories rescue small, ill-conditioned problems. On large ones they cost passes over memory.
FEW_UNKNOWNS = 3000  # a shorter vector makes a small problem
SINGLE_FROM = 10_000  # from this length on a problem is large, and its history in single precision
SMALL_MEMORY = 30  # the steps that a small problem remembers
MEDIUM_MEMORY = 20  # one that is neither small nor large
LARGE_MEMORY = 5  # a large one, if they fit in HISTORY_BYTES
LEAST_MEMORY = 3  # any problem, however large
HISTORY_BYTES = 1.5e9
# An extrapolated point is rejected if it multiplies the residual's norm by more than this.
TOLERATED_GROWTH = 2.0
# The same if the map has changed meanwhile, which moves the residual too.
TOLERATED_JUMP = 5.0
# By precision: a smaller relative change of the residual is rounding error, and is not used.
LEAST_CHANGE = {np.float32: 1e-5, np.float64: 1e-9}
# By precision: a ridge just above the rounding error of the Gram matrix.
RIDGE = {np.float32: 1e-6, np.float64: 1e-10}
# A ridge in proportion to ‖Δg‖² bounds the step where the residual barely changes on a long move.
MOVE_RIDGE = 1e-12


def default_memory(size: int) -> int:
    """The number of steps to remember for a vector of that length."""
    if size < FEW_UNKNOWNS:
        return SMALL_MEMORY
    if size < SINGLE_FROM:
        return MEDIUM_MEMORY
    return int(np.clip(HISTORY_BYTES / (8 * size), LEAST_MEMORY, LARGE_MEMORY))


class PlainStep(NamedTuple):
    """One step without extrapolation: g(v), r(v) and ‖r(v)‖."""

    image: Array
    residual: Array
    residual_norm: float


class Anderson:
    """Accelerates v ← v + r(v) from the last `memory` steps. With none it is that iteration.

    A large problem, whose history is short, takes steps that are `relaxation` times as long.
    """

    def __init__(self, size: int, memory: int, relaxation: Array | float = 1.0) -> None:
        self.memory = min(memory, size)
        self.relaxation = relaxation if memory and size >= SINGLE_FROM else 1.0
        self.dtype = np.float32 if size >= SINGLE_FROM else np.float64
        # ΔR and ΔG, transposed. The newest row replaces the oldest.
        self.residual_changes = np.empty((self.memory, size), self.dtype)
        self.image_changes = np.empty((self.memory, size), self.dtype)
        # The normal equations for γ, gram · γ = products, with each column of ΔR times its scale.
        self.scales = np.zeros(self.memory)
        self.gram = np.zeros((self.memory, self.memory))
        self.products = np.zeros(self.memory)
        self.stored = 0  # the changes since the last reset, some of which may be overwritten
        self.last: PlainStep | None = None
        self.extrapolated = False  # whether the last result differs from the plain step
        self.has_map_changed = False

    def reset(self) -> None:
        """Forget the history."""
        self.stored = 0
        self.last = None
        self.extrapolated = False

    def skip(self) -> None:
        """Note that the map has changed slightly: keep the history, but add no change across it."""
        self.has_map_changed = True

    def next(self, v: Array, residual: Array) -> Array:
        """The next iterate after v, whose residual is r(v).

        If v was extrapolated and made the residual grow, the history is dropped, and the result is
        the plain step from the iterate before it.
        """
        image = np.multiply(residual, self.relaxation, dtype=v.dtype)
        image += v
        if not self.memory:
            return image
        residual = residual.astype(self.dtype, copy=False)
        residual_norm = dense.norm(residual)
        last = self.last
        has_map_changed = self.has_map_changed
        self.has_map_changed = False
        if last is not None and self.extrapolated:
            growth = TOLERATED_JUMP if has_map_changed else TOLERATED_GROWTH
            if not residual_norm <= growth * last.residual_norm:  # also if it is NaN
                self.reset()
                return last.image
        if last is not None and not has_map_changed:
            self._store_changes(image, residual, last)
        elif self.stored:
            used = min(self.stored, self.memory)
            self.products[:used] = self._scaled_products(residual, used)
        self.last = PlainStep(image, residual, residual_norm)
        del last  # its arrays would add to the peak of memory
        self.extrapolated = self.stored > 0
        return image - self._correction() if self.extrapolated else image

    def _store_changes(self, image: Array, residual: Array, last: PlainStep) -> None:
        """Add the changes of r and g since `last` to the history, and update the normal equations.

        The new column of ΔR is scaled to unit norm, or to zero if it is only rounding error.
        """
        slot = self.stored % self.memory
        self.stored += 1
        used = min(self.stored, self.memory)
        change = np.subtract(residual, last.residual, out=self.residual_changes[slot])
        move = np.subtract(image, last.image, out=self.image_changes[slot])
        change_norm = dense.norm(change)
        is_significant = change_norm > LEAST_CHANGE[self.dtype] * last.residual_norm
        self.scales[slot] = scale = 1 / change_norm if is_significant else 0.0
        products = self._scaled_products(change, used)
        self.products[:used] += products  # since r = last r + change
        self.products[slot] = scale * dense.dot(change, residual)
        self.gram[slot, :used] = self.gram[:used, slot] = scale * products
        self.gram[slot, slot] += RIDGE[self.dtype] + MOVE_RIDGE * (scale * dense.norm(move)) ** 2

    def _scaled_products(self, vector: Array, used: int) -> Array:
        """The inner products of a vector with the first `used` scaled columns of ΔR."""
        return dense.times(self.residual_changes[:used], vector) * self.scales[:used]

    def _correction(self) -> Array | float:
        """ΔG γ for the least-squares γ. If its equations are singular: zero, and a reset."""
        used = min(self.stored, self.memory)
        gamma = dense.definite_solve(self.gram[:used, :used], self.products[:used])
        if gamma is None:
            self.reset()
            return 0.0
        gamma *= self.scales[:used]
        return dense.times(self.image_changes[:used].T, gamma.astype(self.dtype, copy=False))
