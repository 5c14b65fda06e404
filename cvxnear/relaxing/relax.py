"""`relax`: state the problem of least violation, solve it, and read off the amounts."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxnear.detect.affine import densified
from cvxnear.detect.finite import check_constants
from cvxnear.expressions.curvature import is_dcp
from cvxnear.expressions.kinds import describe, kind
from cvxnear.expressions.trees import evaluate, post_order
from cvxnear.judge.verdict import overall
from cvxnear.linalg import Array
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.plugin.fallback import Fallback, announce_scs, as_solver_errors
from cvxnear.plugin.job import read
from cvxnear.plugin.keywords import require_problem
from cvxnear.plugin.solvers import SOLVERS
from cvxnear.relaxing.loosening import EQUALITIES, Loosening, Values, is_relaxable
from cvxnear.reporting.report import CONFLICTS_SHOWN, Printed
from cvxnear.reporting.summary import warn_of_routes
from cvxnear.reporting.text import abridged
from cvxnear.solve.relaxation import NOISE, LeastViolation

CONES = "PSD", "lambda_max"  # CVXPY writes lambda_min in terms of lambda_max


@dataclass(repr=False, eq=False)
class Relaxation(Printed):
    """What `relax` returns.

    `amounts[k]` has the shape and units of `constraints[k]`. With it, `a <= b` becomes
    `a <= b + amount`, `a >= b` becomes `a >= b - amount`, and `a == b` becomes `a == b + amount`.
    `problem` is the given problem with those changes, in the same variables.
    """

    __module__ = "cvxnear"  # pickles use the public name

    constraints: list[cp.Constraint]
    amounts: list[Array]
    problem: cp.Problem

    def _rows(self) -> list[tuple[str, str]]:
        moved = [pair for pair in zip(self.constraints, self.amounts, strict=True) if pair[1].any()]
        lines = (f"{describe(own)}, by {_described(amount)}" for own, amount in moved)
        rows = [("relax", line) for line in abridged(lines, len(moved), CONFLICTS_SHOWN)]
        return rows or [("relax", "nothing: the problem is feasible")]


def _described(amount: Array) -> str:
    at = np.unravel_index(np.abs(amount).argmax(), amount.shape)
    if amount.size == 1:
        return f"{amount[at]:.4g}"
    count, where = np.count_nonzero(amount), ", ".join(map(str, at))
    return f"up to {amount[at]:.4g}, at [{where}] ({count} of {amount.size} entries move)"


def relax(
    problem: cp.Problem, constraints: Iterable[cp.Constraint] | None = None, **options: Any
) -> Relaxation:
    """The least change to some constraints, in the sum of squares, that makes `problem` feasible.

    The problem and the values of its variables stay as they are.

    Parameters
    ----------
    problem : cp.Problem
    constraints : list of its constraints
        Those that may give way. By default all but those on eigenvalues or on a diagonal,
        and then there is an amount for every constraint of the problem.
    **options
        As for AUTO: eps, max_iters, time_limit_secs, fallback and so on.

    Raises
    ------
    cp.SolverError
        The constraints that may not move conflict among themselves, or the solve did not converge.

    Examples
    --------
    >>> X = cp.Variable((3, 3), PSD=True)
    >>> view = X[1, 2] <= 0.3
    >>> limits = [cp.diag(X) == 1, X[0, 1] >= 0.9, X[0, 2] >= 0.9, view]
    >>> relaxation = cvxnear.relax(cp.Problem(cp.Minimize(cp.sum_squares(X)), limits), [view])
    >>> print(relaxation.amounts[0].round(3))
    0.32
    """
    require_problem(problem, "relax")
    settings = SOLVERS["AUTO"].options(options, ("verbose",))
    if settings.verify:
        raise ValueError("relax has no option 'verify': verify the relaxed problem instead")
    _require_convex(problem)
    listed = problem.constraints if constraints is None else _own(constraints, problem)
    given = _defaults(problem) if constraints is None else map(Loosening.of, listed)
    loose = {own.constraint.id: own for own in given}
    amounts = _amounts(problem, loose, settings) if problem.variables() else {}
    moved = {k: loose[k].relaxed(amount) for k, amount in amounts.items()}
    relaxed = cp.Problem(problem.objective, [moved.get(c.id, c) for c in problem.constraints])
    return Relaxation(listed, [amounts.get(c.id, np.zeros(c.shape)) for c in listed], relaxed)


def _require_convex(problem: cp.Problem) -> None:
    for k, constraint in enumerate(problem.constraints):
        if not is_dcp(cp.Problem(cp.Minimize(0), [constraint])):
            raise cp.error.DCPError(f"constraint {k} is not DCP: {describe(constraint)}")
    if unset := [own.name() for own in problem.parameters() if own.value is None]:
        raise cp.error.ParameterError(f"the parameter {unset[0]} has no value")


def _own(constraints: Any, problem: cp.Problem) -> list[cp.Constraint]:
    listed = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    known = {id(constraint) for constraint in problem.constraints}
    for constraint in listed:
        if id(constraint) not in known:
            raise ValueError(
                f"{describe(constraint)} is not one of problem.constraints: pass the very objects "
                "that the problem was built from"
            )
    return listed


def _defaults(problem: cp.Problem) -> Iterator[Loosening]:
    """What does not depend on a symmetric matrix's other entries is its diagonal, or symmetry."""
    rng, variables = np.random.default_rng(0), problem.variables()
    zeros, probe = {v.id: np.zeros(v.shape) for v in variables}, {}
    for variable in variables:
        value = rng.uniform(1, 2, (2, *variable.shape))
        value = value[0] + 1j * value[1] if variable.is_complex() else value[0]
        if _is_matrix(value):
            value = np.triu(value, 1) + np.triu(value, 1).conj().T
        probe[variable.id] = value
    for constraint in problem.constraints:
        if not is_relaxable(constraint) or _is_cone(constraint):
            continue
        excess = Loosening(constraint).excess
        movable = evaluate(excess, probe) != evaluate(excess, zeros)
        if movable.any():
            yield Loosening(constraint, movable if kind(constraint) in EQUALITIES else True)


def _is_cone(constraint: cp.Constraint) -> bool:
    """However it is spelt: `lambda_min(X) >= 0` says what `X >> 0` does."""
    return any(kind(own) in CONES for own in (constraint, *post_order(constraint.args)))


def _amounts(
    problem: cp.Problem, loose: dict[int, Loosening], options: Options
) -> dict[int, Array]:
    amounts = {}
    for values in _points(_violation(problem, loose), options):
        values = {k: np.asarray(densified(value)) for k, value in values.items()}
        noise = _noise(values, NOISE * options.eps)
        amounts = {k: own.amount(values, noise) for k, own in loose.items()}
        if not any(amount.any() for amount in amounts.values()):
            break
    return amounts


def _violation(problem: cp.Problem, loose: dict[int, Loosening]) -> cp.Problem:
    """Minimise the squared amounts, within the other constraints and the objective's domain."""
    stated = [own.stated() for own in loose.values()]
    limits = [c for c in problem.constraints if c.id not in loose]
    limits += [limit for _, needed in stated for limit in needed]
    cost = cp.sum([cost for cost, _ in stated] or [cp.sum_squares(problem.variables()[0])])
    return cp.Problem(cp.Minimize(cost), limits + _domain(problem.objective.expr))


def _domain(objective: cp.Expression) -> list[cp.Constraint]:
    """Attributes are left out, since their variables bring them along."""
    nodes = [objective]
    for node in nodes:
        nodes += [
            arg for arg in node.args if isinstance(arg, cp.Expression) and not arg.is_affine()
        ]
    return [limit for node in nodes if not node.is_affine() for limit in node._domain()]


def _points(violation: cp.Problem, options: Options) -> Iterator[Values]:
    """A point of least violation, and then on demand one that leaves the cones some room."""
    started = time.perf_counter()
    check_constants(violation)
    try:
        detection = read(violation, options)
    except Declined as declined:
        announce_scs(str(declined), options)
        solution = Fallback(violation, options, {}, False).solve(str(declined), 0.0)
        _require_optimal(solution.status)
        yield solution.primal_vars
        return
    with as_solver_errors(options):
        models = detection.models
        parts = [LeastViolation(model, options, time.perf_counter() - started) for model in models]
    results = [part.result for part in parts]
    warn_of_routes(options.solver, results)
    _require_optimal(overall(results))
    yield detection.values(results)
    yield detection.values([part.with_room() for part in parts])


def _require_optimal(status: str) -> None:
    if status.startswith(cp.INFEASIBLE):
        raise cp.SolverError(
            "No change to these constraints helps: the others conflict among themselves. "
            "Let more of them give way, with `constraints`."
        )
    if status != cp.OPTIMAL:
        raise cp.SolverError(
            f"The least relaxation was not found (status {status}). Allow more with max_iters or "
            "time_limit_secs, or ask for less with eps."
        )


def _noise(values: Values, share: float) -> Values:
    """A typical error of each variable. It is uneven, so that no difference cancels it."""
    rng, noise = np.random.default_rng(0), {}
    for k, value in values.items():
        sizes = np.full(value.shape, np.abs(value).max(initial=0.0))
        if _is_matrix(value):
            roots = np.sqrt(np.abs(value.diagonal()))
            sizes = np.maximum(np.outer(roots, roots), np.abs(value))
        factors = rng.uniform(1, 2, value.shape)
        noise[k] = (
            share * sizes * (np.minimum(factors, factors.T) if _is_matrix(value) else factors)
        )
    return noise


def _is_matrix(value: Array) -> bool:
    return value.ndim == 2 and value.shape[0] == value.shape[1] > 1
