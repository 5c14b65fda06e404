"""`requires_grad=True`, `Problem.backward` and `Problem.derivative`, for our solvers.

CVXPY refuses the first for a solver other than SCS before it builds a chain, and the other two
call diffcp. So all three are wrapped, and any call that is not for cvxnear passes through.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from cvxnear.bridge.cache import Transient
from cvxnear.bridge.job import ProblemSolve
from cvxnear.bridge.solvers import find_solver
from cvxnear.gradients.sensitivity import Sensitivity
from cvxnear.linalg import Array
from cvxnear.model.declined import Declined
from cvxnear.verification.arrays import dense

# The solver option that takes `requires_grad` past CVXPY's checks, to our chain.
DIFFERENTIABLE = "cvxnear requires_grad"
DERIVATIVE = "cvxnear derivative"  # in the solver cache: the solution, and its Sensitivity or None


def solve_differentiably(job: ProblemSolve) -> Solution:
    """Run the job, and leave in its cache the derivative, or the error that asking for it gives."""
    if job.detection is None:
        raise cp.SolverError(
            f"{job.options.solver} gives gradients only of the models that it solves itself, and "
            f"this one would go to SCS: {job.declined_reason}."
        )
    results = job.task()
    solution = job.finish(results)
    derivative = None
    if solution.status == cp.OPTIMAL:
        try:
            derivative = Sensitivity(job.detection, results, job.options)
        except Declined as declined:
            raise cp.SolverError(f"The answer has no gradient: {declined}.") from None
    job.cache[DERIVATIVE] = Transient([solution, derivative])
    return solution


def sensitivity_of(problem: cp.Problem) -> Sensitivity | None:
    """The derivative at the problem's last solve; None unless that was ours, with requires_grad."""
    solution, derivative = problem._solver_cache.get(DERIVATIVE) or (None, None)
    if solution is None or solution is not problem._solution:
        return None
    if derivative is None:
        raise cp.SolverError(f"The solve ended as {problem.status}, so it has no gradient.")
    return derivative


def wrappers() -> dict[str, Callable[..., Any]]:
    """The replacement for each of the methods of `Problem`, by its name."""
    solve = cp.Problem._solve
    backward = cp.Problem.backward
    derivative = cp.Problem.derivative
    positional = list(inspect.signature(solve).parameters)[1:]

    def our_solve(problem: cp.Problem, *args: Any, **kwargs: Any) -> Any:
        given = dict(zip(positional, args, strict=False)) | kwargs
        if not (given.get("requires_grad") and find_solver(given.get("solver"))):
            return solve(problem, *args, **kwargs)
        if given.get("gp") or given.get("nlp") or (given.get("qcp") and not problem.is_dcp()):
            raise cp.SolverError("cvxnear gives no gradients with gp, qcp or nlp, which go to SCS.")
        return solve(problem, **given | {"requires_grad": False, DIFFERENTIABLE: True})

    # CVXPY blames its warnings on the first file whose name is not one of its own.
    file_name = f"{solve.__code__.co_filename}, as cvxnear wraps it"
    our_solve.__code__ = our_solve.__code__.replace(co_filename=file_name)

    @functools.wraps(backward)
    def our_backward(problem: cp.Problem) -> None:
        sensitivity = sensitivity_of(problem)
        if sensitivity is None:
            return backward(problem)
        seeds = {v.id: _checked(v, "gradient", default=1.0) for v in problem.variables()}
        gradients = sensitivity.backward(seeds)
        for parameter in problem.parameters():
            parameter.gradient = gradients[parameter.id][()]
        return None

    @functools.wraps(derivative)
    def our_derivative(problem: cp.Problem) -> None:
        sensitivity = sensitivity_of(problem)
        if sensitivity is None:
            return derivative(problem)
        moved = (parameter for parameter in problem.parameters() if parameter.delta is not None)
        deltas = sensitivity.forward({p.id: _checked(p, "delta", default=0.0) for p in moved})
        for variable in problem.variables():
            variable.delta = deltas[variable.id][()]
        return None

    return {
        "_solve": functools.wraps(solve)(our_solve),
        "backward": our_backward,
        "derivative": our_derivative,
    }


def _checked(leaf: cp.Variable | cp.Parameter, field: str, default: float) -> Array:
    """The leaf's `gradient` or `delta` as an array of its shape. One number fills all entries."""
    given = getattr(leaf, field)
    array = dense(default if given is None else given)
    if array.size > 1 and array.shape != leaf.shape:
        raise ValueError(f"{leaf.name()}.{field} has shape {array.shape}, and not {leaf.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{leaf.name()}.{field} has a NaN or an infinity")
    return array if array.shape == leaf.shape else np.broadcast_to(array.item(), leaf.shape)
