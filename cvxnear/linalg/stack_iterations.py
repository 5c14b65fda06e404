"""Conjugate gradients and Anderson acceleration for many independent problems at once.

The first axis counts the problems. Each has its own step lengths, in any array library.
"""

from collections.abc import Callable

from cvxnear.linalg import anderson, portable
from cvxnear.linalg.dense import NEAR_ZERO
from cvxnear.linalg.portable import Tensor, inner

GRAM_RIDGE = 1e-6  # just above the rounding error of a Gram matrix in single precision


def solve_each(
    apply: Callable[[Tensor], Tensor],
    residual: Tensor,
    preconditioner: Tensor,
    accuracy: Tensor | float,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Solve apply(x) = residual, which is overwritten, for a semidefinite map on each row.

    An entry whose `preconditioner` is 0 is no unknown, and stays 0. Returns x, and each problem's
    last residual as a share of its first, which is meant to be at most `accuracy`.
    """
    xp = portable.namespace(residual)
    x = xp.zeros_like(residual)
    direction = preconditioner * residual
    square = first_square = inner(residual, direction)
    goal = accuracy**2 * square
    for _ in range(steps):
        goes_on = square > goal
        if not xp.any(goes_on):
            break
        image = apply(direction)
        curvature = inner(direction, image)
        moves = xp.astype(goes_on & (curvature > 0), x.dtype)
        length = moves * square / portable.at_least(curvature, NEAR_ZERO)
        x += length * direction
        residual -= length * image
        image = preconditioner * residual
        last_square = square
        square = inner(residual, image)
        direction *= moves * square / portable.at_least(last_square, NEAR_ZERO)
        direction += image
    return x, xp.reshape(xp.sqrt(square / portable.at_least(first_square, NEAR_ZERO)), (-1,))


class StackAnderson:
    """The acceleration of `anderson.Anderson` for each matrix of a stack, v ← v + r(v).

    The history is in single precision, and its newest row replaces the oldest.
    """

    def __init__(self, like: Tensor, memory: int) -> None:
        xp = portable.namespace(like)
        count, n, _ = like.shape
        self.memory = memory
        self.stored = 0
        shape = count, memory, n * n
        self.residual_changes = xp.zeros(shape, dtype=xp.float32, device=portable.device(like))
        self.image_changes = xp.zeros_like(self.residual_changes)
        self.gram = portable.full((count, memory, memory), 0.0, like)
        self.is_usable = portable.full((count, memory), 0.0, like)  # 1 for the rows that count
        self.last: tuple[Tensor, ...] = ()  # v + r, r and ‖r‖²

    def keep(self, mask: Tensor) -> None:
        """Go on with only these matrices."""
        self.residual_changes = self.residual_changes[mask]
        self.image_changes = self.image_changes[mask]
        self.gram = self.gram[mask]
        self.is_usable = self.is_usable[mask]
        self.last = tuple(array[mask] for array in self.last)

    def next(self, v: Tensor, residual: Tensor) -> Tensor:
        """The next iterates. A matrix whose residual grew goes back to its last plain step."""
        xp = portable.namespace(v)
        count = v.shape[0]
        image = xp.reshape(v + residual, (count, -1))
        single = xp.astype(xp.reshape(residual, (count, -1)), xp.float32)
        square = inner(single, single)
        last = self.last
        self.last = image, single, square
        if not last:
            return xp.reshape(image, v.shape)
        last_image, last_residual, last_square = last
        self._store(single - last_residual, image - last_image)
        result = image - self._correction(single)
        has_grown = square > anderson.TOLERATED_GROWTH**2 * last_square
        if xp.any(has_grown):
            self.is_usable *= xp.astype(~has_grown, v.dtype)
            result = xp.where(has_grown, last_image, result)
        return xp.reshape(result, v.shape)

    def _store(self, residual_change: Tensor, image_change: Tensor) -> None:
        xp = portable.namespace(residual_change)
        slot = self.stored % self.memory
        self.stored += 1
        self.residual_changes[:, slot, :] = residual_change
        self.image_changes[:, slot, :] = xp.astype(image_change, xp.float32)
        products = self._products(residual_change)
        self.gram[:, slot, :] = products
        self.gram[:, :, slot] = products
        self.is_usable[:, slot] = 1.0

    def _products(self, vectors: Tensor) -> Tensor:
        """ΔRᵀ v for each matrix's vector v."""
        products = (self.residual_changes @ vectors[:, :, None])[:, :, 0]
        return portable.namespace(vectors).astype(products, self.gram.dtype)

    def _correction(self, residual: Tensor) -> Tensor:
        """ΔG γ for the γ that minimises ‖r − ΔR γ‖, found with columns of unit length."""
        xp = portable.namespace(residual)
        squares = portable.diagonals(self.gram)
        scales = self.is_usable * xp.astype(squares > 0, squares.dtype)
        scales /= xp.sqrt(squares + NEAR_ZERO)
        gram = self.gram * portable.outer(scales) + GRAM_RIDGE * portable.identity(self.gram)
        gamma = scales * portable.solutions(gram, scales * self._products(residual))
        return (xp.astype(gamma[:, None, :], xp.float32) @ self.image_changes)[:, 0, :]
