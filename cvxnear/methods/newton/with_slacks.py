"""NEWTON on a matrix beside a few free unknowns, which it takes as further variances."""

from collections.abc import Iterator

from cvxnear.linalg import Array
from cvxnear.methods.method import Method
from cvxnear.methods.newton.semismooth import Newton, NewtonState
from cvxnear.model import Options, Point
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.slacks import SlacksOnDiagonal


class NewtonWithSlacks(Newton):
    """NEWTON on the larger matrix of `SlacksOnDiagonal`, with answers for the original model."""

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        Newton.choose(prepared.form(SlacksOnDiagonal).prepared, options)
        return cls

    def __init__(
        self, prepared: Prepared, options: Options, warm: NewtonState | None = None
    ) -> None:
        self.reduction = prepared.form(SlacksOnDiagonal)
        super().__init__(self.reduction.prepared, options, warm)

    def point(self) -> Point:
        return self.reduction.invert(super().point())

    def proposals(self) -> Iterator[list[Array]]:
        return map(self.reduction.multipliers, super().proposals())
