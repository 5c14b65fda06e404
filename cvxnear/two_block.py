"""AMA and Proximal AMA for your own problem of two blocks.

    minimise    f(x) + h₁(x) + g(z) + h₂(z)
    subject to  A x + B z = b

All four functions are convex, f is γ-strongly convex, and h₁ and h₂ are smooth. The multiplier p
has Aᵀp ∈ ∂f(x) + ∇h₁(x) and Bᵀp ∈ ∂g(z) + ∇h₂(z). See docs/two-block.md.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvxnear.linalg.dense import Array, largest
from cvxnear.methods.ama.blocks import Block, Subproblem
from cvxnear.methods.ama.iteration import Alternation, Sweep, TwoBlockState
from cvxnear.model import Options
from cvxnear.model.result import OPTIMAL, USER_LIMIT
from cvxnear.reporting.report import Report
from cvxnear.solve.monitor import Budget, Monitor

__all__ = ["Block", "Solution", "solve"]

_DEFAULT_ITERATIONS = 50_000  # the method is first-order, and its steps are cheap


@dataclass(frozen=True, eq=False)
class Solution:
    """The last x, z and multiplier p. `report.status` says whether they are optimal."""

    x: Array
    z: Array
    p: Array
    report: Report


def solve(
    first: Block,
    second: Block,
    b: ArrayLike,
    *,
    gamma: float,
    step: float | Callable[[int], float] | None = None,
    theta: float = 1.0,
    accelerate: bool = False,
    start: Sequence[ArrayLike | None] | None = None,
    callback: Callable[[Array, Array, Array], object] | None = None,
    eps: float = Options.eps,
    max_iters: int | None = None,
    time_limit_secs: float | None = None,
    progress: bool | None = None,
    verbose: bool = False,
) -> Solution:
    """Minimise over the blocks (f, h₁, A) and (g, h₂, B), subject to A x + B z = b.

    gamma       the modulus of strong convexity of f, or a positive lower bound on it
    step        c, or a non-increasing function of the iteration, inside (0, 2γ/‖A‖²)
    theta       the relaxation of the multiplier's update; above 1 it scales that limit by 2 − θ
    accelerate  safeguarded Anderson acceleration
    start       (x, z, p); None stands for zeros
    callback    is given x, z and p after each iteration, and ends the solve by returning True

    The status is "optimal" if the relative KKT residuals of the returned point are within `eps`,
    and otherwise "user_limit". A step or a metric outside the theorem raises ValueError.

    Examples
    --------
    Minimise ½‖x − y‖² + ‖z‖₁ subject to x − z = 0:

    >>> from cvxnear.two_block import Block, solve
    >>> y = np.array([3.0, -2.0])
    >>> fit = Block(1.0, prox=lambda v, t: (v + t * y) / (1 + t))
    >>> penalty = Block(-1.0, prox=lambda v, t: v - np.clip(v, -t, t))
    >>> print(solve(fit, penalty, np.zeros(2), gamma=1.0).x.round(4))
    [ 2. -1.]
    """
    options = Options(
        eps=eps,
        max_iters=max_iters,
        time_limit_secs=time_limit_secs,
        progress=progress,
        verbose=verbose,
        accelerate=accelerate,
        theta=theta,
    )
    if not 0 < gamma < math.inf:
        raise ValueError(f"gamma={gamma!r} is not valid: f must be strongly convex, with gamma > 0")
    alternation = Alternation(
        first, second, _checked_vector(b, "b"), gamma, step, theta, accelerate
    )
    residuals = _KktResiduals(alternation)
    if start is not None:
        alternation.state = _starting_state(start, alternation.state)
    proximal = alternation.first.metric_norm(0.0) or alternation.second.metric_norm(alternation.c)
    budget = Budget(options, most_iterations=_DEFAULT_ITERATIONS)
    with Monitor("PAMA" if proximal else "AMA", options, budget) as monitor:
        while True:
            sweep = alternation.sweep()
            primal, dual = residuals(sweep)
            monitor.record(primal, dual)
            if not math.isfinite(primal + dual):
                raise FloatingPointError(
                    f"iteration {alternation.k} gave NaN or Inf: "
                    "check the callables, and that gamma, lipschitz and norm are true bounds"
                )
            stop = callback is not None and callback(sweep.x.copy(), sweep.z.copy(), sweep.p.copy())
            if max(primal, dual) <= eps or stop or monitor.exhausted:
                break
            alternation.advance(sweep)
    reason = "with proximal terms" if proximal else "without proximal terms"
    return Solution(sweep.x, sweep.z, sweep.p, _report(monitor, reason, bool(stop)))


class _KktResiduals:
    """The largest entry of each KKT residual, relative to the terms that make it up.

    The primal residual is b − Ax − Bz, and the dual one is the worse stationarity of x and z.
    All their terms can vanish at a solution, so one sweep from zero sets their least size.
    """

    def __init__(self, alternation: Alternation) -> None:
        self.alternation = alternation
        sweep = alternation.sweep()
        share = min(alternation.c / alternation.step_sizes.unit, 1.0)  # Bz may grow as 1/c
        first_size = max(largest(sweep.image), share * self._term_size(sweep))
        self.least_size = max(largest(alternation.b), first_size)

    def __call__(self, sweep: Sweep) -> tuple[float, float]:
        """The relative primal and dual residuals of a sweep."""
        alternation = self.alternation
        size = max(self._term_size(sweep), self.least_size)
        least_p = alternation.step_sizes.unit * size  # the multiplier that would move Ax by `size`
        in_x = _stationarity(alternation.first, sweep.x, sweep.f_subgradient, sweep.p, least_p)
        in_z = _stationarity(alternation.second, sweep.z, sweep.g_subgradient, sweep.p, least_p)
        return _ratio(largest(sweep.residual), size), float(np.maximum(in_x, in_z))

    def _term_size(self, sweep: Sweep) -> float:
        """The largest entry of Ax and Bz."""
        return max(largest(sweep.image), largest(self.alternation.b - sweep.image - sweep.residual))


def _stationarity(
    block: Subproblem, v: Array, subgradient: Array, p: Array, least_p: float
) -> float:
    """The largest entry of subgradient + ∇h(v) − Aᵀp, relative to the size of its terms.

    The multiplier p counts as at least `least_p` in size, since it may vanish at a solution.
    """
    adjoint_p = block.operator.adjoint(p)
    size = max(largest(adjoint_p), largest(subgradient), least_p * block.operator.squared_norm**0.5)
    return _ratio(largest(subgradient + block.gradient(v) - adjoint_p), size)


def _ratio(error: float, size: float) -> float:
    """The error relative to the size, or the error itself if the size is zero."""
    return error / size if size else error


def _report(monitor: Monitor, reason: str, stopped: bool) -> Report:
    """The report on a finished solve. `stopped` says that the user's callback ended it."""
    primal, dual, seconds = monitor.history[-1]
    optimal = max(primal, dual) <= monitor.options.eps
    cause = "was stopped by the callback" if stopped else f"reached {monitor.exhausted}"
    note = f"{monitor.name} {cause} at a residual of {max(primal, dual):.1e}."
    return Report(
        OPTIMAL if optimal else USER_LIMIT,
        monitor.name,
        reason,
        iterations=len(monitor.history),
        seconds=seconds,
        primal_residual=primal,
        dual_residual=dual,
        history=tuple(monitor.history),
        notes=() if optimal else (note,),
    )


def _starting_state(start: Sequence[ArrayLike | None], zeros: TwoBlockState) -> TwoBlockState:
    """The user's (x, z, p), checked against the sizes of `zeros`, which also stand in for None."""
    if len(start) != len(zeros):
        raise ValueError("start must be (x, z, p), with None for zeros")
    parts = (
        zero if part is None else _checked_vector(part, f"the start of {name}", zero.size)
        for name, part, zero in zip(TwoBlockState._fields, start, zeros, strict=True)
    )
    return TwoBlockState(*parts)


def _checked_vector(values: ArrayLike, name: str, size: int | None = None) -> Array:
    """The values as floats. Raises ValueError unless they form a finite real vector of `size`."""
    vector = np.asarray(values)
    if vector.ndim != 1 or not vector.size or size not in (None, vector.size):
        length = f" of length {size}" if size else ""
        raise ValueError(f"{name} must be a vector{length}, but has shape {vector.shape}")
    if np.iscomplexobj(vector) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be real and finite")
    return vector.astype(float)
