"""Many repairs of one order, as arrays of any library whose first axis counts them."""

from typing import NamedTuple

from cvxnear.linalg import portable
from cvxnear.linalg.portable import Tensor


class Repairs(NamedTuple):
    """minimise ½ Σ wᵢwⱼEᵢⱼ (X − target)ᵢⱼ²  subject to  X ⪰ diag(floor)  and limits on the entries.

    The limits are lower ≤ X ≤ upper, diagonal included, or without those diag X = variances. All
    matrices are symmetric, and the weights positive. An array with one row applies to every repair.
    """

    targets: Tensor
    variances: Tensor  # above the floor; where the bounds leave one free, a guess at its size
    weights: Tensor  # the w
    floor: Tensor  # a number, or a row for each repair
    entry_weights: Tensor = None  # the E, which need bounds; None stands for ones
    lower: Tensor = None
    upper: Tensor = None

    @property
    def is_plain(self) -> bool:
        """Whether only the diagonal is limited, and the weights are a vector."""
        return self.lower is None

    def subset(self, selection: Tensor | slice) -> "Repairs":
        """The repairs in a mask that is not empty, or in a slice."""
        return Repairs(*(portable.members(field, selection) for field in self))

    def squared_weights(self) -> Tensor:
        """wᵢwⱼEᵢⱼ."""
        products = portable.outer(self.weights)
        return products if self.entry_weights is None else products * self.entry_weights

    def floor_matrices(self) -> Tensor:
        floor = self.floor[:, None, :] if getattr(self.floor, "ndim", 0) else self.floor
        return floor * portable.identity(self.targets)

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper limit of every entry."""
        if not self.is_plain:
            return self.lower, self.upper
        unbounded = portable.full((), float("inf"), self.targets)
        return self.clip(-unbounded), self.clip(unbounded)

    def clip(self, matrices: Tensor) -> Tensor:
        """The nearest matrices that are within the limits on the entries."""
        if not self.is_plain:
            return portable.clipped(matrices, self.lower, self.upper)
        is_diagonal = portable.identity(self.targets) == 1
        return portable.namespace(matrices).where(is_diagonal, self.variances[:, None, :], matrices)


class Repaired(NamedTuple):
    """The answers for a stack. Only those that `is_optimal` marks mean anything."""

    is_optimal: Tensor
    matrices: Tensor
    duals: Tensor  # the cone's multipliers S
    residuals: Tensor  # primal, dual and gap, as in a Result
    history: Tensor  # the method's own error at each iteration, among NaN
    is_by_admm: Tensor  # marks those that ADMM has iterated on


class Sensitivities(NamedTuple):
    """The gradients of a loss with respect to the data of repairs, entry by entry."""

    targets: Tensor
    limits: Tensor  # for the limit that holds an entry; 0 where none does
    is_at_upper: Tensor  # marks the entries that a limit pushes down; None in a plain repair
    residuals: Tensor  # relative, of each repair's linear system
