"""What an algorithm supplies. Stopping, budgets, checks and statuses belong to the driver."""

from collections.abc import Iterator
from typing import Any, ClassVar

from cvxnear.kernels.dense import Array
from cvxnear.methods.presolve import Prepared
from cvxnear.model.options import Options
from cvxnear.model.result import Point


class Method:
    name: ClassVar[str]
    own_options: ClassVar[tuple[str, ...]] = ()
    budget: ClassVar[int] = 50_000  # iterations, unless the user sets max_iters
    patience: ClassVar[int] = 10  # iterations without progress before certificates are tried
    stuck = False  # set when further steps cannot help
    is_local = False  # set by `point` when, under a rank limit, nothing proves a global optimum

    @classmethod
    def declines(cls, problem: Prepared, options: Options) -> str | None:
        """Why the method cannot take the model, naming the term or constraint; None if it can."""
        raise NotImplementedError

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
