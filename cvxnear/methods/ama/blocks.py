"""One block of the problem, and the minimisation over it."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from cvxnear.linalg.dense import Array
from cvxnear.methods.ama.operators import BlockOperator, OperatorLike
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
    """The update of one block from its iterate v, in Algorithm 3.1 of Bitterlich et al.:

        argmin f(·) + ⟨∇h(v) − Aᵀp, ·⟩ + (c/2)‖A· − wanted‖² + ½‖· − v‖²_M.

    For x, c = 0. For z, wanted = b − Ax⁺. With a prox, M also holds c(‖A‖²I − AᵀA). That cancels
    the AᵀA in the penalty and leaves one prox step.
    """

    def __init__(self, block: Block, rows: int, name: str, prox_metric: float = 0.0) -> None:
        """M defaults to the Lipschitz constant of ∇h; with a prox, to at least `prox_metric`."""
        self.block = block
        self.name = name
        self.operator = BlockOperator(
            block.operator, rows, f"the {name} block's operator", block.norm
        )
        self.size = self.operator.columns
        self.lipschitz = block.lipschitz or 0.0
        default = self.lipschitz if block.prox is None else max(self.lipschitz, prox_metric)
        metric: Any = default if block.metric is None else block.metric
        self.metric_varies = callable(metric) and not isinstance(metric, LinearOperator)
        self.metric_at = metric if self.metric_varies else lambda k: metric
        self.metric = self._checked_metric(0, None)
        self.is_linearised = block.prox is not None and not self.operator.is_scalar

    def update_metric(self, k: int) -> None:
        """Take up the metric M of iteration k, if the user gave it as a function of k."""
        if self.metric_varies:
            self.metric = self._checked_metric(k, self.metric)

    def metric_norm(self, c: float) -> float:
        """‖M‖ for the step c. It is zero if the update does not depend on the last iterate."""
        linearised = c * self.operator.squared_bound if c and self.is_linearised else 0.0
        return self.metric.eigenvalue_range[1] + linearised

    def gradient(self, v: Array) -> Array | float:
        """∇h(v), or zero if the block has no smooth term h."""
        if self.block.gradient is None:
            return 0.0
        return self._checked_vector(self.block.gradient(v), "gradient")

    def solve(
        self, v: Array, p: Array, c: float = 0.0, wanted: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The minimiser of f(·) + ⟨∇h(v) − Aᵀp, ·⟩ + (c/2)‖A· − wanted‖² + ½‖· − v‖²_M, and the
        subgradient of f that makes it stationary.
        """
        if self.block.prox is None:
            return self._solve_by_argmin(v, p + c * wanted if c else p, c)
        curvature: Any = self.metric.diagonal
        if c:
            p = p + c * (wanted - self.operator.apply(v))
            curvature = curvature + c * self.operator.squared_bound
        if not curvature.min() > 0:
            raise ValueError(
                f"the {self.name} block's prox needs a positive metric; for none, give argmin"
            )
        argument = v + (self.operator.adjoint(p) - self.gradient(v)) / curvature
        new = self._checked_vector(self.block.prox(argument.copy(), 1 / curvature), "prox")
        return new, curvature * (argument - new)

    def _solve_by_argmin(self, v: Array, p: Array, c: float) -> tuple[Array, Array]:
        """`solve` through the user's argmin, with q = Aᵀp + M v − ∇h(v) and H = M + cAᵀA."""
        assert self.block.argmin is not None
        metric = self.metric
        operator = self.operator

        def hessian(d: Array) -> Array:
            """(M + cAᵀA) d."""
            d = d.ravel()
            return metric.apply(d) + (c * operator.adjoint(operator.apply(d)) if c else 0.0)

        q = operator.adjoint(p) + metric.apply(v) - self.gradient(v)
        quadratic = LinearOperator((self.size, self.size), hessian, hessian, dtype=float)
        new = self._checked_vector(self.block.argmin(q.copy(), quadratic), "argmin")
        return new, q - hessian(new)

    def _checked_metric(self, k: int, before: BlockOperator | None) -> BlockOperator:
        """The metric of iteration k. Raises ValueError if it has the wrong form, is too small, or
        exceeds the one `before`.
        """
        name = f"the {self.name} block's metric"
        metric = BlockOperator(self.metric_at(k), self.size, name)
        if metric.columns != self.size:
            raise ValueError(f"{name} must be square, of order {self.size}")
        if self.block.prox is not None and metric.diagonal is None:
            raise ValueError(f"with prox, {name} is a number or a vector; a matrix needs argmin")
        check_metric(metric, before, self.lipschitz, name, k)
        return metric

    def _checked_vector(self, returned: ArrayLike, source: str) -> Array:
        """A copy of what the user's function `source` returned, if it has the block's size."""
        vector = np.array(returned, float)
        if vector.shape != (self.size,):
            raise ValueError(
                f"the {self.name} block's {source} returned shape {vector.shape}, "
                f"not {(self.size,)}"
            )
        return vector
