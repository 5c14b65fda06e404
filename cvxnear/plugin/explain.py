"""Say what would happen to a problem, without solving it."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxnear.bridge.job import check_and_detect
from cvxnear.bridge.keywords import parse_options, require_no_solver, require_problem, rerouting
from cvxnear.bridge.solvers import NOT_ATTACHED, Solver, find_solver, require_solver
from cvxnear.detect.interpreter import AUXILIARY
from cvxnear.model.declined import Declined
from cvxnear.reduce.presolve import Prepared
from cvxnear.reporting.report import Explanation
from cvxnear.solve import driver, policy


def explain(problem: cp.Problem, solver: str = policy.AUTO, **options: Any) -> Explanation:
    """What is recognised in `problem`, and the route that `solver` would take with `options`.

    Nothing is solved. Print the result, or read its `route`, `reason` and `attempts`.

    Examples
    --------
    >>> X = cp.Variable((3, 3), PSD=True)
    >>> C = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    >>> cvxnear.explain(cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1])).route
    'NEWTON'
    """
    require_problem(problem, "explain")
    chosen = require_solver(solver)
    if path := options.pop("solver_path", None):
        require_no_solver(chosen)
        first, its_options = (path[0], {}) if isinstance(path[0], str) else path[0]
        if find_solver(first) is None:
            return Explanation(first, "it is first in solver_path")
        return explain(problem, first, **its_options, **options)
    settings = parse_options(chosen, options | {"fallback": True})
    if (argument := rerouting({**options, "requires_grad": False}, problem)) in ("gp", "qcp"):
        return Explanation(cp.SCS, f"with {argument}=True, CVXPY rewrites the problem first")
    if argument:
        raise ValueError(f"with {argument}={options[argument]!r}, CVXPY does not call {chosen}")
    if not Solver.is_attached:
        return Explanation(cp.SCS, NOT_ATTACHED)
    try:
        plans = driver.plans(check_and_detect(problem, settings).models, settings)
    except Declined as declined:
        return Explanation(cp.SCS, str(declined))
    return Explanation(
        "+".join(dict.fromkeys(plan.route for plan in plans)),
        "; ".join(dict.fromkeys(plan.declined or plan.reason for plan in plans)),
        _counted([row for plan in plans for row in _recognised(plan)]),
        _attempts(plans, options.get("fallback", True)),
    )


def _attempts(plans: list[policy.Plan], fallback: bool) -> tuple[str, ...]:
    """The attempts in words. Independent parts whose plans are alike are listed once."""
    plans = [replace(plan, options=replace(plan.options, fallback=fallback)) for plan in plans]
    distinct = dict.fromkeys(tuple(map(str, policy.attempts(plan))) for plan in plans)
    return tuple(line for lines in distinct for line in lines)


def _counted(rows: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """The distinct rows, each with the number of its repeats."""
    return [
        (name, text if count == 1 else f"{text} ({count} times)")
        for (name, text), count in Counter(rows).items()
    ]


def _recognised(plan: policy.Plan) -> Iterator[tuple[str, str]]:
    """What the model consists of, as rows of a kind and a description."""
    model = plan.prepared.model
    bounds = model.bounds
    for block in model.blocks:
        if block.name == AUXILIARY:
            continue
        shape = " × ".join(map(str, block.shape)) or "scalar"
        if block.packing:
            shape += ", Hermitian" if block.packing.is_complex else ", symmetric"
        yield "variable", f"{block.name}, {shape}"
    if auxiliary := sum(block.size for block in model.blocks if block.name == AUXILIARY):
        yield "variable", f"{auxiliary} auxiliary unknowns"
    if model.weight.any() or model.squares:
        form = "least squares" if model.root_constant is None else "Frobenius norm"
        yield "objective", f"{form}, {_weights(plan.prepared)}"
    if model.linear is not None:
        yield "objective", "linear term"
    if bounds.index.size:
        fixed = np.count_nonzero(bounds.fixed)
        yield "entries", f"{fixed} fixed, {bounds.index.size - fixed} bounded"
    for k, term in enumerate(model.terms):
        if limits := term.function.interval:
            equal = np.count_nonzero(limits.lower == limits.upper)
            yield "linear", f"{equal} equalities, {term.map.size - equal} inequalities"
        elif not term.function.is_bare_cone:
            words = re.findall("[A-Z][a-z]*", type(term.function).__name__)
            yield " ".join(words).lower(), term.label
        elif floor := model.floor_of(k):
            face = ", on a face: the constraints make it singular" * (floor.cone.null is not None)
            yield "cone", f"{term.label}{', with a floor' if np.ndim(term.offset) else ''}{face}"
        else:
            yield "cone", term.label
    if plan.settled and plan.settled.x is None:
        yield "presolve", "the constraints are infeasible"


def _weights(prepared: Prepared) -> str:
    """The kind of weights that the least-squares objective has, in words."""
    if not prepared.is_plain:
        return "with coupled terms" if prepared.model.squares else "entry by entry"
    plain = prepared.plain
    if plain.weight is not None:
        return "elementwise weights"
    if not plain.is_diagonal:
        return "full two-sided weights"
    return "per-variable weights" if np.ptp(plain.root) else "no weights"
