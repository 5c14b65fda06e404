"""One block of the problem, and the minimisation over it."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from cvxnear.linalg.dense import Array
from cvxnear.methods.ama.operators import Operator, OperatorLike
from cvxnear.methods.ama.theorem import check_metric


@dataclass(frozen=True, eq=False)
class Block:
    """A term f(x) + h(x) of the objective, with its part A x of the constraint.

    operator   A: a number, a vector (a diagonal), a dense or sparse matrix, or a LinearOperator
    prox       prox(v, t) = argmin f(x) + ‖x − v‖²/(2t); t is a vector if the metric is one
    argmin     in place of prox: argmin(q, H) = argmin f(x) − ⟨q, x⟩ + ½⟨x, H x⟩, where H is a
               LinearOperator: M₁ in the first block, M₂ + cBᵀB in the second
    gradient   ∇h, for a smooth convex h, whose Lipschitz constant is `lipschitz`
    metric     M: symmetric, in any form that `operator` takes, or a function of the iteration k
    norm       an upper bound on ‖A‖, which is otherwise estimated
    """

    __module__ = "cvxnear.two_block"  # pickles use the public name

    operator: Any
    _: KW_ONLY
    prox: Callable[[Array, Any], Array] | None = None
    argmin: Callable[[Array, LinearOperator], Array] | None = None
    gradient: Callable[[Array], Array] | None = None
    lipschitz: float | None = None
    metric: OperatorLike | Callable[[int], OperatorLike] | None = None
    norm: float | None = None

    def __post_init__(self) -> None:
        if (self.prox is None) == (self.argmin is None):
            raise ValueError("a Block takes exactly one of prox and argmin")
        if (self.gradient is None) != (self.lipschitz is None):
            raise ValueError("gradient and lipschitz must be given together")
        if self.lipschitz is not None and not 0 <= self.lipschitz < math.inf:
            raise ValueError(f"lipschitz={self.lipschitz!r} is not valid: use a number, at least 0")
        if self.norm is not None and not 0 < self.norm < math.inf:
            raise ValueError(f"norm={self.norm!r} is not valid: use a positive number")


class Subproblem:
    """argmin f(·) + ⟨∇h(v) − Aᵀp, ·⟩ + (c/2)‖A· − wanted‖² + ½‖· − v‖²_M, with c = 0 for x.

    This is the x- or z-update of Algorithm 3.1 from the iterate v; for z, wanted = b − Ax⁺. With a
    prox, M also holds c(‖A‖²I − AᵀA). That cancels the AᵀA in the penalty and leaves one prox step.
    """

    def __init__(self, block: Block, rows: int, name: str, prox_metric: float = 0.0) -> None:
        self.block, self.name = block, name
        self.operator = Operator(block.operator, rows, f"the {name} block's operator", block.norm)
        self.size = self.operator.columns
        self.lipschitz = block.lipschitz or 0.0
        default = self.lipschitz if block.prox is None else max(self.lipschitz, prox_metric)
        given = default if block.metric is None else block.metric
        self.varies = callable(given) and not isinstance(given, LinearOperator)
        self.metric_at = given if self.varies and callable(given) else lambda k: given
        self.metric = self._checked_metric(0, None)
        self.is_linearised = block.prox is not None and not self.operator.is_scalar

    def update_metric(self, k: int) -> None:
        if self.varies:
            self.metric = self._checked_metric(k, self.metric)

    def stiffness(self, c: float) -> float:
        """‖M‖, which is zero if the minimum does not depend on the previous iterate."""
        linearised = c * self.operator.squared_bound if c and self.is_linearised else 0.0
        return self.metric.extremes[1] + linearised

    def gradient(self, v: Array) -> Array | float:
        if self.block.gradient is None:
            return 0.0
        return self._vector(self.block.gradient(v), "gradient")

    def solve(
        self, v: Array, p: Array, c: float = 0.0, wanted: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The minimum, and the subgradient of f that proves it."""
        if self.block.prox is None:
            return self._by_argmin(v, p + c * wanted if c else p, c)
        curvature: Any = self.metric.diagonal
        if c:
            p = p + c * (wanted - self.operator.apply(v))
            curvature = curvature + c * self.operator.squared_bound
        if not curvature.min() > 0:
            raise ValueError(
                f"the {self.name} block's prox needs a positive metric; for none, give argmin"
            )
        argument = v + (self.operator.adjoint(p) - self.gradient(v)) / curvature
        new = self._vector(self.block.prox(argument.copy(), 1 / curvature), "prox")
        return new, curvature * (argument - new)

    def _by_argmin(self, v: Array, p: Array, c: float) -> tuple[Array, Array]:
        assert self.block.argmin is not None
        metric, operator = self.metric, self.operator

        def hessian(d: Array) -> Array:
            d = d.ravel()
            return metric.apply(d) + (c * operator.adjoint(operator.apply(d)) if c else 0.0)

        q = operator.adjoint(p) + metric.apply(v) - self.gradient(v)
        quadratic = LinearOperator((self.size, self.size), hessian, hessian, dtype=float)
        new = self._vector(self.block.argmin(q.copy(), quadratic), "argmin")
        return new, q - hessian(new)

    def _checked_metric(self, k: int, before: Operator | None) -> Operator:
        name = f"the {self.name} block's metric"
        metric = Operator(self.metric_at(k), self.size, name)
        if metric.columns != self.size:
            raise ValueError(f"{name} must be square, of order {self.size}")
        if self.block.prox is not None and metric.diagonal is None:
            raise ValueError(f"with prox, {name} is a number or a vector; a matrix needs argmin")
        check_metric(metric, before, self.lipschitz, name, k)
        return metric

    def _vector(self, returned: ArrayLike, source: str) -> Array:
        vector = np.array(returned, float)
        if vector.shape != (self.size,):
            raise ValueError(
                f"the {self.name} block's {source} returned shape {vector.shape}, "
                f"not {(self.size,)}"
            )
        return vector
