"""AMA and Proximal AMA for the plain class: the two-block iteration on one of two splittings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.methods.ama.iteration import Alternation, State
from cvxnear.methods.ama.operators import Operator
from cvxnear.methods.ama.splittings import ConeFirst, ConeSecond, Splitting
from cvxnear.methods.method import Method, Step
from cvxnear.model import Options, Point
from cvxnear.model.declined import Declined
from cvxnear.reduce.presolve import Prepared


class AmaState(NamedTuple):
    splitting: type[Splitting]
    iterate: State


class Ama(Method[AmaState]):
    """Tseng's method: both minimisations are exact, without proximal terms."""

    name, paper = "AMA", "tseng1991splitting"
    own_options = ("step", "theta", "accelerate")
    proximal: ClassVar[bool] = False

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        weight, block = prepared.plain.weight, prepared.model.blocks[0]
        if weight is None or weight.min() > 0:
            return cls
        i, j = block.entries(np.array([weight.argmin()]))[0]
        entry = f"{block.name}[{i}, {j}] has no weight and is not fixed"
        raise Declined(f"the objective is not strongly convex: {entry}")

    def __init__(self, prepared: Prepared, options: Options, warm: AmaState | None = None) -> None:
        kind = ConeFirst if prepared.plain.weight is None else ConeSecond
        accelerate = options.accelerate is None or bool(options.accelerate)
        self.splitting: Splitting = kind(prepared.plain, self.proximal, tracks=accelerate)
        first, second = self.splitting.blocks()
        b = np.zeros(first.operator.shape[0])
        bound = Operator(first.operator, b.size, "A", first.norm).squared_bound or 1.0
        step = None if options.step is None else options.step / bound
        first = replace(first, norm=bound**0.5)
        self.alternation = Alternation(first, second, b, 1.0, step, options.theta, accelerate)
        if warm is not None and warm.splitting is kind:
            self.alternation.state = warm.iterate

    def step(self, goal: float) -> Step:
        self.before = self.alternation.state
        self.sweep = self.alternation.sweep()
        if self.splitting.projected.has_jumped and self.alternation.acceleration:
            self.alternation.acceleration.skip()
        self.alternation.advance(self.sweep)
        return Step(*self.splitting.observe(self.sweep))

    def settle(self) -> None:
        self.splitting.settle()

    def point(self) -> Point:
        return self.splitting.point(self.sweep)

    def proposals(self) -> Iterator[list[Array]]:
        return self.splitting.proposals(self.sweep)

    def state(self) -> AmaState:
        return AmaState(type(self.splitting), self.before)


class ProximalAma(Ama):
    """The method of Bitterlich et al.; each splitting says which metrics it uses."""

    name, paper = "PAMA", "bitterlich2019proximal"
    proximal = True
