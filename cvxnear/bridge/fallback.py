"""Fall back to SCS, for a problem that was not recognised or an answer that fails `verify`."""

import math
import time
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from cvxnear.bridge.cache import COMPILER_SETTINGS, SCS_COPY, SCS_COPY_SETTINGS, Transient
from cvxnear.bridge.solutions import attributes, report_of, unpack
from cvxnear.expressions.footprint import conic_bytes
from cvxnear.expressions.trees import post_order
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.reporting.errors import as_solver_errors
from cvxnear.reporting.notices import warn_caller, warn_of_fallback
from cvxnear.reporting.report import Report
from cvxnear.runtime.interrupts import KEEP_CTRL_C
from cvxnear.runtime.memory import require_memory
from cvxnear.solve.monitor import MOMENT
from cvxnear.verification import Verification, verify

# `verify` has its own units, so it allows this many times eps, and no less than at the default eps.
VERIFY_ALLOWANCE = 30


def uncached_copy(problem: cp.Problem) -> cp.Problem:
    """A new Problem with the same objective and constraint objects, and an empty cache."""
    return cp.Problem(problem.objective, problem.constraints)


def announce_scs(reason: str, options: Options) -> None:
    """Tell the user why SCS will solve the model, or raise SolverError under fallback=False."""
    with as_solver_errors(options):
        if not options.fallback:
            raise Declined(reason)
    warn_of_fallback(options.solver, reason, cp.SCS)


def with_finite_bounds(data: Any) -> Any:
    """SCS's data, with each inequality a·x ≤ ±∞ replaced by 0 ≤ ±1, since SCS needs a finite b.

    The row is not removed, so that the duals keep their shape.
    """
    if not isinstance(data, dict):  # a model without variables is not compiled
        return data
    first = data["dims"].zero  # the inequalities follow the equalities
    bounds = data["b"][first : first + data["dims"].nonneg]
    infinite_rows = first + np.flatnonzero(np.isinf(bounds))
    if not infinite_rows.size:
        return data
    A = data["A"].tocsc(copy=True)
    A.data[np.isin(A.indices, infinite_rows)] = 0.0
    b = data["b"].copy()
    b[infinite_rows] = np.sign(b[infinite_rows])
    return data | {"A": A, "b": b}


class Fallback:
    """Solves a CVXPY problem with SCS: when our methods cannot, or their answer fails `verify`."""

    def __init__(self, problem: cp.Problem, options: Options, cache: dict, warm: bool) -> None:
        self.problem = problem
        self.options = options
        self.cache = cache  # the problem's solver cache
        self.warm = warm  # whether SCS may start from its last answer

    def solve(self, reason: str, spent_seconds: float) -> Solution:
        """Compile a copy of the problem with CVXPY's own chain, and solve it with SCS.

        `reason` goes into the report. `spent_seconds` of the time limit are gone.
        """
        started = time.perf_counter()
        options = self.options
        needed_bytes = conic_bytes(self.problem, cp.SCS)
        require_memory(needed_bytes, "The fallback to SCS", options.max_memory_gb)
        if options.time_limit_secs:
            options = replace(
                options, time_limit_secs=max(options.time_limit_secs - spent_seconds, MOMENT)
            )
        copy = self._cached_copy()
        settings = options.for_scs()
        compiling = dict(self.cache.get(COMPILER_SETTINGS, {}))
        if "use_quad_obj" in compiling:  # CVXPY's compiler looks for this one among the solver's
            settings["use_quad_obj"] = compiling.pop("use_quad_obj")
        data, chain, inverse = copy.get_problem_data(cp.SCS, solver_opts=settings, **compiling)
        settings.pop("use_quad_obj", None)
        with KEEP_CTRL_C:
            data = with_finite_bounds(data)
            raw = chain.solve_via_data(copy, data, self.warm, options.verbose, settings)
        solution = chain.invert(raw, inverse)
        info = raw.get("info", {}) if isinstance(raw, dict) else {}
        if "interrupted" in info.get("status", ""):  # SCS takes Ctrl-C for itself
            raise KeyboardInterrupt
        seconds = spent_seconds + time.perf_counter() - started
        residuals = info.get("res_pri", math.nan), info.get("res_dual", math.nan)
        report = Report(solution.status, cp.SCS, reason, info.get("iter", 0), seconds, *residuals)
        solution.attr = attributes(report)
        return solution

    def _cached_copy(self) -> cp.Problem:
        """The copy of the problem that SCS solves, which keeps its compiled form between solves.

        A new one is made if any compiler setting has changed: CVXPY compares only some of them.
        """
        settings = self.cache.get(COMPILER_SETTINGS)
        is_cached = isinstance(self.cache.get(SCS_COPY), Transient)
        if not (is_cached and self.cache.get(SCS_COPY_SETTINGS) == settings):
            # A pickle keeps what CVXPY cached on each node, and CVXPY 1.10 fails on the form in
            # which its earlier versions cached this.
            for node in post_order([self.problem.objective, *self.problem.constraints]):
                vars(node).pop("_aggregate_metrics__cache__", None)
            self.cache[SCS_COPY] = Transient([uncached_copy(self.problem)])
            self.cache[SCS_COPY_SETTINGS] = settings
        return self.cache[SCS_COPY][0]

    def verified(self, solution: Solution) -> Solution:
        """Under verify=True, check the solution and put the outcome in its report.

        If one of our answers fails, SCS solves the problem and its answer is checked in turn.
        If SCS's answer fails, its status becomes inaccurate. One that cannot be checked is kept.
        """
        report = report_of(solution)
        is_conclusive = solution.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
        if not (self.options.verify and is_conclusive):
            return solution
        verification = self._verify(solution)
        report.verification = verification
        if not verification.failures:
            if not verification.ok:
                warn_caller(f"The answer of {report.route} {verification.verdict}", UserWarning)
            return solution
        failure = f"The answer of {report.route} failed verification"
        if report.route == cp.SCS:
            warn_caller(f"{failure}:\n{verification}", UserWarning)
            solution.status = report.status = f"{solution.status}_inaccurate"
            return solution
        if not self.options.fallback:
            raise cp.SolverError(f"{failure}, and fallback=False:\n{verification}")
        warn_caller(f"{failure}, so SCS solves the model:\n{verification}")
        reason = f"the answer of {report.route} failed verification"
        return self.verified(self.solve(reason, report.seconds))

    def _verify(self, solution: Solution) -> Verification:
        """Write the solution into a copy of the problem, and run `verify` on that.

        The copy shares its variables and duals with the problem, so their values are restored.
        """
        copy = uncached_copy(self.problem)
        duals = [dual for constraint in copy.constraints for dual in constraint.dual_variables]
        saved = [(variable, variable.value) for variable in (*copy.variables(), *duals)]
        try:
            unpack(copy, solution, report_of(solution).route)
            tol = VERIFY_ALLOWANCE * max(self.options.eps, Options.eps)
            return verify(copy, tol=tol, max_memory_gb=self.options.max_memory_gb)
        finally:
            for variable, value in saved:
                variable.save_value(value)
