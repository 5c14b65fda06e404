"""AMA and Proximal AMA as methods for a plain model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.methods.ama.iteration import Alternation, TwoBlockState
from cvxnear.methods.ama.operators import BlockOperator
from cvxnear.methods.ama.splittings import ConeFirst, ConeSecond, TwoBlockForm
from cvxnear.methods.method import Method, Step
from cvxnear.model import Options, Point
from cvxnear.model.declined import Declined
from cvxnear.reduce.presolve import Prepared


class AmaState(NamedTuple):
    """A warm start: (x, z, p), which mean something only for the same splitting."""

    splitting: type[TwoBlockForm]
    iterate: TwoBlockState


class Ama(Method[AmaState]):
    """Alternating minimisation, with both steps exact and no proximal terms, for

        minimise ½ Σ weight (u − target)²  subject to  u ⪰ 0,  lower ≤ B u ≤ upper,  weight > 0.

    Scaling: that of `Plain`. It is split into two blocks so that the first is 1-strongly convex,
    and the option `step` is in units of 1/‖A‖².
    Stopping: the judge is called once the largest relative residuals, of the constraint that
    couples the blocks and of stationarity, are within the goal.
    Reference: Tseng (1991).
    """

    name = "AMA"
    paper = "tseng1991splitting"
    own_options = ("step", "theta", "accelerate")
    proximal: ClassVar[bool] = False

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """Raises Declined unless the model is plain, and every free entry has a positive weight."""
        weight = prepared.plain.weight
        if weight is None or weight.min() > 0:
            return cls
        block = prepared.model.blocks[0]
        i, j = block.entries(np.array([weight.argmin()]))[0]
        entry = f"{block.name}[{i}, {j}] has no weight and is not fixed"
        raise Declined(f"the objective is not strongly convex: {entry}")

    def __init__(self, prepared: Prepared, options: Options, warm: AmaState | None = None) -> None:
        form = ConeFirst if prepared.plain.weight is None else ConeSecond
        accelerate = options.accelerate is None or bool(options.accelerate)
        self.splitting: TwoBlockForm = form(prepared.plain, self.proximal, is_inexact=accelerate)
        first, second = self.splitting.blocks()
        b = np.zeros(first.operator.shape[0])
        squared_norm = BlockOperator(first.operator, b.size, "A", first.norm).squared_bound or 1.0
        self.alternation = Alternation(
            replace(first, norm=squared_norm**0.5),
            second,
            b,
            gamma=1.0,
            step=None if options.step is None else options.step / squared_norm,
            theta=options.theta,
            accelerate=accelerate,
        )
        if warm is not None and warm.splitting is form:
            self.alternation.state = warm.iterate

    def step(self, goal: float) -> Step:
        """Update x, z and p once, and estimate the residuals."""
        self.state_before_sweep = self.alternation.state
        self.sweep = self.alternation.sweep()
        if self.splitting.projected.has_jumped and self.alternation.acceleration:
            self.alternation.acceleration.skip()
        self.alternation.advance(self.sweep)
        return Step(*self.splitting.residuals(self.sweep))

    def settle(self) -> None:
        """Redo the last projection on the cone exactly, if it was approximated."""
        self.splitting.settle()

    def point(self) -> Point:
        """The last projection on the cone and the multipliers, in the model's coordinates."""
        return self.splitting.point(self.sweep)

    def proposals(self) -> Iterator[list[Array]]:
        """Candidate certificates of infeasibility, from the last sweep."""
        return self.splitting.proposals(self.sweep)

    def state(self) -> AmaState:
        """A warm start whose first sweep repeats the last one."""
        return AmaState(type(self.splitting), self.state_before_sweep)


class ProximalAma(Ama):
    """`Ama` with proximal terms in its two minimisations; each splitting says which.

    The problem, scaling and stopping rule are those of `Ama`.
    Reference: Bitterlich, Boţ, Csetnek and Wanka (2019).
    """

    name = "PAMA"
    paper = "bitterlich2019proximal"
    proximal = True
