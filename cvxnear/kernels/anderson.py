"""Safeguarded Anderson acceleration (type II) of a fixed-point iteration."""

import numpy as np

from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array

HISTORY_BYTES = 1.5e9
# From this length on the history is kept in single precision: differences lose nothing by it.
SINGLE_FROM = 10_000
# An extrapolated point is rejected if it multiplies the residual by more than this.
TOLERATED_GROWTH = 2.0


def default_memory(size: int) -> int:
    """Long histories rescue small, ill-conditioned problems; on large ones they cost passes."""
    if size < SINGLE_FROM:
        return 30 if size < 3000 else 20
    return int(np.clip(HISTORY_BYTES / (8 * size), 3, 10))


class Anderson:
    """Accelerates v ← v + r(v). With `memory` 0 it is that iteration unchanged."""

    def __init__(self, size: int, memory: int) -> None:
        self.memory = min(memory, size)
        self.dtype = np.float32 if size >= SINGLE_FROM else np.float64
        self.residual_changes = np.empty((self.memory, size), self.dtype)
        self.image_changes = np.empty((self.memory, size), self.dtype)
        self.gram = np.zeros((self.memory, self.memory))
        self.stored = 0
        self.last: tuple[Array, Array, float] | None = None  # image, residual and its norm
        self.extrapolated = False

    def reset(self) -> None:
        self.stored, self.last, self.extrapolated = 0, None, False

    def skip(self) -> None:
        """The map has changed slightly: keep the history, but take no difference across it."""
        self.last, self.extrapolated = None, False

    def next(self, v: Array, residual: Array) -> Array:
        image = v + residual
        if not self.memory:
            return image
        size = dense.norm(residual)
        if self.last is not None:
            last_image, last_residual, last_size = self.last
            if self.extrapolated and not size <= TOLERATED_GROWTH * last_size:
                self.reset()
                return last_image
            self._store(image, last_image, residual, last_residual, last_size)
        self.last = image, residual, size
        self.extrapolated = self.stored > 0
        return image - self._correction(residual) if self.extrapolated else image

    def _store(
        self, image: Array, last_image: Array, residual: Array, last: Array, scale: float
    ) -> None:
        slot = self.stored % self.memory
        self.stored += 1
        used = min(self.stored, self.memory)
        change = np.subtract(residual, last, out=self.residual_changes[slot], casting="same_kind")
        move = np.subtract(image, last_image, out=self.image_changes[slot], casting="same_kind")
        size = dense.norm(change)
        factor = 1 / size if size > 1e-9 * scale else 0.0
        change *= factor
        move *= factor
        self.gram[slot, :used] = self.gram[:used, slot] = dense.times(
            self.residual_changes[:used], change
        )
        # The ridge bounds the step where residuals barely change along a long move.
        ridge = 1e-6 if self.dtype is np.float32 else 1e-10
        self.gram[slot, slot] += ridge + 1e-12 * dense.dot(move, move)

    def _correction(self, residual: Array) -> Array:
        used = min(self.stored, self.memory)
        products = dense.times(self.residual_changes[:used], residual.astype(self.dtype))
        factor = dense.cholesky(np.array(self.gram[:used, :used], order="F"))
        if factor is None:
            self.reset()
            return np.zeros_like(residual)
        mix = dense.cholesky_solve(factor, products.astype(float))
        return dense.times(self.image_changes[:used].T, mix.astype(self.dtype))
