"""What needs the problem as CVXPY states it: SCS on a model that was not read, and `verify`."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from cvxnear.expressions.footprint import conic_bytes
from cvxnear.expressions.trees import post_order
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.plugin.cache import COMPILER_SETTINGS, TWIN, TWIN_SETTINGS, Transient
from cvxnear.plugin.solutions import attributes, report_of, unpack
from cvxnear.reporting.notices import announce, warn_caller
from cvxnear.reporting.report import Report
from cvxnear.runtime.interrupts import KEEP_CTRL_C
from cvxnear.runtime.memory import require_memory
from cvxnear.solve.monitor import MOMENT
from cvxnear.verification import Verification, verify

# `verify` has its own units, so it allows this many times eps, and no less than at the default eps.
VERIFY_ALLOWANCE = 30


def twin(problem: cp.Problem) -> cp.Problem:
    """The same objective and constraints, with a cache of its own."""
    return cp.Problem(problem.objective, problem.constraints)


@contextmanager
def as_solver_errors(options: Options) -> Iterator[None]:
    """The core has refused a model, or broken down on it."""
    try:
        yield
    except (Declined, np.linalg.LinAlgError) as error:
        cause = error if isinstance(error, Declined) else f"numerical failure: {error}".rstrip(".")
        forbidden = "" if options.fallback else ", and fallback=False"
        message = f"{options.solver} cannot take this model{forbidden}: {cause}."
        raise cp.SolverError(message) from None


def announce_scs(reason: str, options: Options) -> None:
    with as_solver_errors(options):
        if not options.fallback:
            raise Declined(reason)
    announce(options.solver, reason, cp.SCS)


def with_finite_bounds(data: Any) -> Any:
    """SCS's data with each row a·x ≤ ±∞ as 0 ≤ ±1. The row stays, so that the duals keep shape."""
    if not isinstance(data, dict):  # a model without variables is not compiled
        return data
    b, first = data["b"], data["dims"].zero
    rows = first + np.flatnonzero(np.isinf(b[first : first + data["dims"].nonneg]))
    if not rows.size:
        return data
    A, b = data["A"].tocsc(copy=True), b.copy()
    A.data[np.isin(A.indices, rows)] = 0.0
    b[rows] = np.sign(b[rows])
    return data | {"A": A, "b": b}


class Fallback:
    def __init__(self, problem: cp.Problem, options: Options, cache: dict, warm: bool) -> None:
        self.problem, self.options, self.cache, self.warm = problem, options, cache, warm

    def solve(self, reason: str, spent: float) -> Solution:
        """CVXPY's own chain and SCS, on a twin that keeps its compiled form between solves."""
        problem, options, cache = self.problem, self.options, self.cache
        started = time.perf_counter()
        require_memory(conic_bytes(problem, cp.SCS), "The fallback to SCS", options.max_memory_gb)
        if options.time_limit_secs:
            options = replace(options, time_limit_secs=max(options.time_limit_secs - spent, MOMENT))
        other = self._kept_twin()
        settings, compiling = options.for_scs(), dict(cache.get(COMPILER_SETTINGS, {}))
        if "use_quad_obj" in compiling:  # CVXPY's compiler looks for this one among the solver's
            settings["use_quad_obj"] = compiling.pop("use_quad_obj")
        data, chain, inverse = other.get_problem_data(cp.SCS, solver_opts=settings, **compiling)
        settings.pop("use_quad_obj", None)
        with KEEP_CTRL_C:
            data = with_finite_bounds(data)
            raw = chain.solve_via_data(other, data, self.warm, options.verbose, settings)
        solution = chain.invert(raw, inverse)
        info = raw.get("info", {}) if isinstance(raw, dict) else {}
        if "interrupted" in info.get("status", ""):
            raise KeyboardInterrupt
        seconds = spent + time.perf_counter() - started
        residuals = info.get("res_pri", math.nan), info.get("res_dual", math.nan)
        report = Report(solution.status, cp.SCS, reason, info.get("iter", 0), seconds, *residuals)
        solution.attr = attributes(report)
        return solution

    def _kept_twin(self) -> cp.Problem:
        """The last call's twin, unless the compiler settings differ. CVXPY compares only some."""
        settings = self.cache.get(COMPILER_SETTINGS)
        is_kept = isinstance(self.cache.get(TWIN), Transient)
        if not (is_kept and self.cache.get(TWIN_SETTINGS) == settings):
            # A pickle keeps what CVXPY noted on each node, and 1.10 fails on earlier ones' notes.
            for node in post_order([self.problem.objective, *self.problem.constraints]):
                vars(node).pop("_aggregate_metrics__cache__", None)
            self.cache[TWIN] = Transient([twin(self.problem)])
            self.cache[TWIN_SETTINGS] = settings
        return self.cache[TWIN][0]

    def verified(self, solution: Solution) -> Solution:
        """Under verify=True: the solution with its verification, or SCS's if it fails."""
        report = report_of(solution)
        is_verdict = solution.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
        if not (self.options.verify and is_verdict):
            return solution
        report.verification = found = self._verify(solution)
        failure = f"The answer of {report.route} failed verification"
        if not found.failures:
            if not found.ok:
                warn_caller(f"The answer of {report.route} {found.verdict}", UserWarning)
        elif report.route == cp.SCS:
            warn_caller(f"{failure}:\n{found}", UserWarning)
            solution.status = report.status = f"{solution.status}_inaccurate"
        elif not self.options.fallback:
            raise cp.SolverError(f"{failure}, and fallback=False:\n{found}")
        else:
            warn_caller(f"{failure}, so SCS solves the model:\n{found}")
            reason = f"the answer of {report.route} failed verification"
            return self.verified(self.solve(reason, report.seconds))
        return solution

    def _verify(self, solution: Solution) -> Verification:
        """On a twin. The variables are shared, so they are put back as they were."""
        problem, options = twin(self.problem), self.options
        duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
        before = [(variable, variable.value) for variable in (*problem.variables(), *duals)]
        try:
            unpack(problem, solution, report_of(solution).route)
            tol = VERIFY_ALLOWANCE * max(options.eps, Options.eps)
            return verify(problem, tol=tol, max_memory_gb=options.max_memory_gb)
        finally:
            for variable, value in before:
                variable.save_value(value)
