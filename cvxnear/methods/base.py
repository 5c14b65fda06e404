"""What an algorithm supplies. Stopping, budgets, checks and statuses belong to the driver."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from cvxnear.kernels.dense import Array
from cvxnear.model.options import Options
from cvxnear.model.problem import Model
from cvxnear.model.result import Point
from cvxnear.prepare.presolve import Prepared


class Method:
    name: ClassVar[str]
    own_options: ClassVar[tuple[str, ...]] = ()
    budget: ClassVar[int] = 50_000  # iterations, unless the user sets max_iters
    patience: ClassVar[int] = 10  # iterations without progress before certificates are tried
    horizon: ClassVar[int] = 1000  # iterations before a slow pace is a reason to hand over
    stuck = False  # set when further steps cannot help
    is_local = False  # set by `point` when, under a rank limit, nothing proves a global optimum

    @classmethod
    def declines(cls, problem: Prepared, options: Options) -> str | None:
        """Why the method cannot take the model, naming the term or constraint; None if it can."""
        raise NotImplementedError

    @classmethod
    def footprint(cls, model: Model) -> float:
        """Bytes at the peak: about 28 n² doubles."""
        copies = max(model.size, sum(term.map.size for term in model.terms))
        return 8.0 * (16 * model.size + 40 * copies)

    def __init__(self, problem: Prepared, options: Options, warm: Any = None) -> None:
        """`warm` is `state()` from an earlier solve of a model with the same structure."""
        raise NotImplementedError

    def step(self, goal: float) -> tuple[float, float]:
        """Iterate once; return cheap estimates of the relative primal and dual residuals.

        The driver runs the real KKT check when both are at most `goal`.
        """
        raise NotImplementedError

    def point(self) -> Point:
        raise NotImplementedError

    def proposals(self) -> Iterator[list[Array]]:
        """Multipliers of the terms that may prove infeasibility. The driver checks them."""
        return iter(())

    def rays(self) -> Iterator[Array]:
        """Directions in x that may prove unboundedness. The driver checks them."""
        return iter(())

    def state(self) -> Any:
        """Picklable data for a warm start."""
        return None


class WarmStart(NamedTuple):
    """Where a method ended, and on what kind of problem."""

    structure: tuple[object, ...]
    scales: Array  # a sample, in decades
    iterations: int  # that the last cold start took
    state: Any

    @classmethod
    def of(cls, method: Method, problem: Prepared, iterations: int) -> Self:
        structure = _structure(method.name, problem.model)
        return cls(structure, problem.scales.sample(), iterations, method.state())

    def suits(self, name: str, problem: Prepared) -> bool:
        """It only helps the same method on the same structure, at about the same scales."""
        same = self.structure == _structure(name, problem.model)
        return same and bool(np.abs(self.scales - problem.scales.sample()).max() < 1)


def _structure(name: str, model: Model) -> tuple[object, ...]:
    return name, model.size, model.bounds.index.size, *(term.map.size for term in model.terms)
