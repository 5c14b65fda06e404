"""Safeguarded Anderson acceleration (type II) of a fixed-point iteration."""

import numpy as np
from numpy.typing import DTypeLike

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array

HISTORY_BYTES = 1.5e9  # the most that a large problem spends on its history
# The steps remembered below FEW_UNKNOWNS unknowns, below SINGLE_FROM, and (as a range) beyond that.
FEW_UNKNOWNS, SMALL_MEMORY, MEDIUM_MEMORY, LARGE_MEMORY = 3000, 30, 20, (3, 5)
# From this length on the history is kept in single precision: differences lose nothing by it.
SINGLE_FROM = 10_000
# An extrapolated point is rejected if it multiplies the residual by more than this; or by more than
# the second if the map has changed, which moves the residual too. A linearised map may lead astray.
TOLERATED_GROWTH, TOLERATED_JUMP = 2.0, 5.0
# Relative: a smaller change of the residual is rounding, and is not used.
LEAST_CHANGE = {np.float32: 1e-5, np.float64: 1e-9}
RIDGE = {np.float32: 1e-6, np.float64: 1e-10}  # above the rounding error of the Gram matrix
MOVE_RIDGE = 1e-12  # bounds the step where residuals barely change along a long move


def default_memory(size: int) -> int:
    """Long histories rescue small, ill-conditioned problems; on large ones they cost passes."""
    if size < SINGLE_FROM:
        return SMALL_MEMORY if size < FEW_UNKNOWNS else MEDIUM_MEMORY
    return int(np.clip(HISTORY_BYTES / (8 * size), *LARGE_MEMORY))


class Anderson:
    """Accelerates v ← v + r(v). With `memory` 0 it is that iteration unchanged.

    A large problem, whose history is short, takes steps that are `relaxation` times as long.
    """

    def __init__(self, size: int, memory: int, relaxation: Array | float = 1.0) -> None:
        self.memory = min(memory, size)
        self.relaxation = relaxation if memory and size >= SINGLE_FROM else 1.0
        self.dtype = np.float32 if size >= SINGLE_FROM else np.float64
        self.residual_changes = np.empty((self.memory, size), self.dtype)
        self.image_changes = np.empty((self.memory, size), self.dtype)
        # The residuals' changes, times `factors`, have these products with each other and with the
        # last residual.
        self.gram, self.products = np.zeros((self.memory, self.memory)), np.zeros(self.memory)
        self.factors = np.zeros(self.memory)
        self.stored = 0
        self.last: tuple[Array, Array, float] | None = None  # image, residual and its norm
        self.extrapolated = self.has_changed = False

    def reset(self) -> None:
        self.stored, self.last, self.extrapolated = 0, None, False

    def skip(self) -> None:
        """The map has changed slightly: keep the history, but take no difference across it."""
        self.has_changed = True

    def shift(self, origin: Array, dtype: DTypeLike) -> None:
        """From now on the points are measured from `origin`, in that precision."""
        if self.last is not None:
            self.last = (self.last[0] - origin).astype(dtype, copy=False), *self.last[1:]

    def next(self, v: Array, residual: Array) -> Array:
        image = np.multiply(residual, self.relaxation, dtype=v.dtype)
        image += v
        if not self.memory:
            return image
        residual = residual.astype(self.dtype, copy=False)
        size = dense.norm(residual)
        has_changed, self.has_changed = self.has_changed, False
        if self.last is not None and self.extrapolated:
            last_image, _, last_size = self.last
            if not size <= (TOLERATED_JUMP if has_changed else TOLERATED_GROWTH) * last_size:
                self.reset()
                return last_image
        if self.last is not None and not has_changed:
            self._store(image, residual, self.last)
        elif used := min(self.stored, self.memory):
            self.products[:used] = self._products(residual, used)
        self.last = image, residual, size
        self.extrapolated = self.stored > 0
        return image - self._correction(residual) if self.extrapolated else image

    def _store(self, image: Array, residual: Array, last: tuple[Array, Array, float]) -> None:
        last_image, last_residual, last_size = last
        slot = self.stored % self.memory
        self.stored += 1
        used = min(self.stored, self.memory)
        change = np.subtract(residual, last_residual, out=self.residual_changes[slot])
        move = np.subtract(image, last_image, out=self.image_changes[slot])
        size = dense.norm(change)
        is_felt = size > LEAST_CHANGE[self.dtype] * last_size
        self.factors[slot] = factor = 1 / size if is_felt else 0.0
        products = self._products(change, used)
        self.products[:used] += products
        self.products[slot] = factor * dense.dot(change, residual)
        self.gram[slot, :used] = self.gram[:used, slot] = factor * products
        self.gram[slot, slot] += RIDGE[self.dtype] + MOVE_RIDGE * (factor * dense.norm(move)) ** 2

    def _products(self, vector: Array, used: int) -> Array:
        return dense.times(self.residual_changes[:used], vector) * self.factors[:used]

    def _correction(self, residual: Array) -> Array:
        used = min(self.stored, self.memory)
        mix = dense.definite_solve(self.gram[:used, :used], self.products[:used])
        if mix is None:
            self.reset()
            return np.zeros_like(residual)
        mix *= self.factors[:used]
        return dense.times(self.image_changes[:used].T, mix.astype(self.dtype, copy=False))
