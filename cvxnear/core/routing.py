"""Choose a method from what each one declares, and run it."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvxnear.core.relay import Relay
from cvxnear.core.run import conclude
from cvxnear.judge import optimality
from cvxnear.methods.ama import Ama, ProximalAma
from cvxnear.methods.base import Method, WarmStart
from cvxnear.methods.newton import Newton
from cvxnear.methods.padm import ProximalADM
from cvxnear.methods.procrustes import Procrustes
from cvxnear.model.functions import Interval
from cvxnear.model.options import Options
from cvxnear.model.problem import Model
from cvxnear.model.result import OPTIMAL, Result
from cvxnear.prepare.plain import Plain
from cvxnear.prepare.presolve import Prepared, presolve
from cvxnear.reporting.notices import Declined
from cvxnear.runtime.monitor import Monitor

AUTO = "AUTO"
# NEWTON beats PADM up to about this many constraints, or this share of the number of unknowns.
# An inequality counts as half: many end up inactive.
NEWTON_COUNT, NEWTON_SHARE = 300, 0.15
METHODS: dict[str, type[Method]] = {
    m.name: m for m in (ProximalADM, Newton, Ama, ProximalAma, Procrustes)
}


class Plan(NamedTuple):
    problem: Prepared
    method: type[Method]
    route: str
    reason: str
    declined: str = ""  # why the method that was asked for is not this one
    automatic: bool = False


def plan(model: Model, solver: str, options: Options) -> Plan:
    """Raises Declined if `solver` cannot take the model and the options forbid another."""
    problem = presolve(model, options.eps)
    if options.rank is not None:  # no other method, and no fallback, can keep a rank limit
        if obstacle := Procrustes.declines(problem, options):
            raise Declined(obstacle)
        return Plan(problem, Procrustes, Procrustes.name, "the rank is limited")
    if solver == AUTO:
        return _automatic(problem, options)
    obstacle = METHODS[solver].declines(problem, options)
    if obstacle is None:
        return Plan(problem, METHODS[solver], solver, f"{solver} was asked for")
    if not options.fallback:
        raise Declined(obstacle)
    return _automatic(problem, options)._replace(declined=obstacle)


def _automatic(problem: Prepared, options: Options) -> Plan:
    method, reason = _fastest(problem, options)
    route = method.name
    if problem.proof is None and problem.unchanged is not None:
        route, reason = "UNCHANGED", "the target, within its bounds, meets every constraint"
    elif method is Newton and not problem.model.bounds.index.size and problem.model.rows is None:
        route, reason = "PROJECTION", "the cone is the only constraint"
    return Plan(problem, method, route, reason, automatic=True)


def _fastest(problem: Prepared, options: Options) -> tuple[type[Method], str]:
    if obstacle := Newton.declines(problem, options):
        return ProximalADM, obstacle
    assert isinstance(problem.plain, Plain)
    model = problem.model
    rows = [t.function for t in model.terms if isinstance(t.function, Interval)]
    equal = [limits.lower == limits.upper for limits in (model.bounds.interval, *rows)]
    count = sum(mask.size for mask in equal)
    load = (count + sum(np.count_nonzero(mask) for mask in equal)) / 2
    if problem.plain.is_diagonal and load > max(NEWTON_SHARE * problem.model.size, NEWTON_COUNT):
        return ProximalADM, f"{count} constraints on {problem.model.size} unknowns"
    return Newton, f"one cone, {count} constraints, no elementwise weights"


def solve_all(
    models: Sequence[Model],
    solver: str,
    options: Options,
    warm: Sequence[Any] | None = None,
    started: float | None = None,
) -> list[Result]:
    """Solve the independent parts of a problem.

    `warm` holds the `state` of earlier results. Time counts from the perf_counter `started`.
    """
    started = time.perf_counter() if started is None else started
    plans = [plan(model, solver, options) for model in models]
    states = warm if warm is not None and len(warm) == len(models) else [None] * len(models)
    results = [_solve(p, options, state, started) for p, state in zip(plans, states, strict=True)]
    for model, result in zip(models, results, strict=True):
        result.multipliers = result.multipliers[: len(model.terms)]  # presolve may add terms
    return results


def _solve(chosen: Plan, options: Options, warm: Any, started: float) -> Result:
    if chosen.declined:
        options = replace(options, r=None, s=None, accelerate=None)
    result, name = _settled(chosen.problem, options), chosen.method.name
    if result is None:
        with Monitor(name, options, math.inf, started) as monitor:
            relay = Relay(chosen.problem, chosen.method, chosen.automatic, monitor)
            result = relay.solve(warm if isinstance(warm, WarmStart) else None)
        result.history = monitor.history
    result.declined = chosen.declined
    if result.route in ("", name) or not result.stalls:
        result.route, result.reason = chosen.route, chosen.reason
    else:
        result.reason = " ".join(result.stalls).rstrip(".")
    return result


def _settled(problem: Prepared, options: Options) -> Result | None:
    """The result, if presolve has found it."""
    if problem.proof is not None or options.rank is not None or problem.unchanged is None:
        return problem.proof
    residuals = optimality.residuals(problem.model, problem.unchanged, options.eps)
    if not residuals.worst <= options.eps:
        return None
    return conclude(problem, problem.unchanged, residuals, OPTIMAL, options.eps)
