"""AMA and Proximal AMA for the plain class: the two-block iteration on one of two splittings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from cvxnear.kernels.alternation.iteration import Alternation
from cvxnear.kernels.alternation.operators import Operator
from cvxnear.kernels.dense import Array
from cvxnear.methods.ama.splittings import ConeFirst, ConeSecond, Splitting
from cvxnear.methods.base import Method
from cvxnear.model.options import Options
from cvxnear.model.result import Point
from cvxnear.prepare.plain import Plain
from cvxnear.prepare.presolve import Prepared


class Ama(Method):
    """Tseng's method: both minimisations are exact, without proximal terms."""

    name = "AMA"
    own_options = ("step", "theta", "accelerate")
    proximal: ClassVar[bool] = False

    @classmethod
    def declines(cls, problem: Prepared, options: Options) -> str | None:
        plain = problem.plain
        if isinstance(plain, str):
            return plain
        if plain.weight is None or plain.weight.min() > 0:
            return None
        block = plain.model.blocks[0]
        i, j = block.entries(np.array([plain.weight.argmin()]))[0]
        return (
            f"the objective is not strongly convex: {block.name}[{i}, {j}] has no weight "
            "and is not fixed"
        )

    def __init__(self, problem: Prepared, options: Options, warm: Any = None) -> None:
        assert isinstance(problem.plain, Plain)
        kind = ConeFirst if problem.plain.weight is None else ConeSecond
        accelerate = options.accelerate is None or bool(options.accelerate)
        self.splitting: Splitting = kind(problem.plain, self.proximal, tracks=accelerate)
        first, second = self.splitting.blocks()
        b = np.zeros(first.operator.shape[0])
        bound = Operator(first.operator, b.size, "A", first.norm).squared_bound or 1.0
        step = None if options.step is None else options.step / bound
        self.alternation = Alternation(
            replace(first, norm=bound**0.5), second, b, 1.0, step, options.theta, accelerate
        )
        if warm is not None and warm[0] == kind.__name__:
            self.alternation.state = warm[1]

    def step(self, goal: float) -> tuple[float, float]:
        self.before = self.alternation.state
        self.sweep = self.alternation.sweep()
        if self.splitting.projection.jumped and self.alternation.acceleration:
            self.alternation.acceleration.skip()
        self.alternation.advance(self.sweep)
        return self.splitting.observe(self.sweep)

    def point(self) -> Point:
        return self.splitting.point(self.sweep)

    def proposals(self) -> Iterator[list[Array]]:
        return self.splitting.proposals(self.sweep)

    def state(self) -> Any:
        return type(self.splitting).__name__, self.before


class ProximalAma(Ama):
    """The method of Bitterlich et al.; each splitting says which metrics it uses."""

    name = "PAMA"
    proximal = True
