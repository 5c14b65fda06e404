"""When a method stalls, hand the problem on, until one candidate has passed the judge."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxnear.core.proofs import prove_infeasible
from cvxnear.core.run import Run
from cvxnear.judge.sizes import stated_sizes
from cvxnear.kernels.dense import Array
from cvxnear.methods.base import Method, WarmStart
from cvxnear.methods.general import GENERAL_SOLVERS, Clarabel
from cvxnear.methods.newton import Newton
from cvxnear.methods.padm import ProximalADM
from cvxnear.methods.padm.tuned import TunedIteration
from cvxnear.model.options import Options
from cvxnear.model.problem import Model
from cvxnear.model.result import INACCURATE, INFEASIBLE, OPTIMAL, UNBOUNDED, USER_LIMIT, Result
from cvxnear.prepare.presolve import Prepared, presolve
from cvxnear.prepare.scales import measure
from cvxnear.runtime.memory import require_memory
from cvxnear.runtime.monitor import Monitor

UNFINISHED = (USER_LIMIT, INACCURATE)
# A warm start is abandoned once it has had this many times the iterations of a cold one, plus some.
WARM_FACTOR, WARM_EXTRA = 2, 10
# The constraints alone are tried if the pace is too slow after this many iterations.
CONFLICT_HORIZON = 250
# SCS is seldom faster than our own methods, so they get this many times their horizon before it.
PATIENCE_BEFORE_SCS = 5
# Scales are measured again at a stall, and used if they have moved by this many decades.
RESCALING_DECADES = 1.5
# The share of the remaining time that a general solver may use. Our own method gets the rest.
GENERAL_SHARE = 0.6
MOST_GENERAL_SOLVES = 3
REFINING_HORIZON = 200


class Relay:
    """All the attempts at one problem. They share one monitor, and so the user's budget."""

    def __init__(
        self, problem: Prepared, method: type[Method], automatic: bool, monitor: Monitor
    ) -> None:
        self.problem, self.method, self.automatic = problem, method, automatic
        self.monitor, self.options = monitor, monitor.options

    def solve(self, warm: WarmStart | None) -> Result:
        """The first verdict; or else, when the attempts or the budget run out, the best point."""
        best: Result | None = None
        stalls: list[str] = []
        for result in self._attempts(warm):
            result.stalls = list(stalls)
            if result.status not in UNFINISHED:
                return self._if_feasible(result) if result.status == UNBOUNDED else result
            stalls.append(result.notes[0])
            best = result if best is None or result.worst <= best.worst else best
            if self.monitor.exhausted:
                best.status = USER_LIMIT
                break
        assert best is not None
        best.notes[:1] = stalls[::-1]
        return best

    def _attempts(self, warm: WarmStart | None) -> Iterator[Result]:
        problem, method = self.problem, self.method
        if warm is not None and warm.suits(method.name, problem):
            run = self._start(method, problem, warm)
            yield self._with_warm_start(run, WARM_FACTOR * warm.iterations + WARM_EXTRA, warm)
        run = self._start(method, problem)
        if self.options.rank is not None:  # no other method keeps the limit
            yield run.proceed()
            return
        result = self._with_warm_start(run, horizon=min(CONFLICT_HORIZON, method.horizon))
        if result.status in UNFINISHED and not self.monitor.exhausted:
            yield from self._conflict()
            if run.iterations < method.horizon and not (run.is_over or self.monitor.exhausted):
                result = self._with_warm_start(run)
        yield result
        if self.automatic and method is Newton:
            run = self._start(method := ProximalADM, problem)
            yield (result := self._with_warm_start(run))
        rescaled = _rescaled(problem, result)
        if rescaled is not None and method.declines(rescaled, self.options) is None:
            run = self._start(method, problem := rescaled)
            yield self._with_warm_start(run)
        if self.options.fallback:
            if Clarabel.declines(problem, self._for_general()) and not run.is_over:
                yield self._with_warm_start(run, horizon=PATIENCE_BEFORE_SCS * method.horizon)
            yield from self._general(problem)
        if not run.is_over:
            yield run.proceed()

    def _start(self, method: type[Method], problem: Prepared, warm: WarmStart | None = None) -> Run:
        needed, limit = method.footprint(problem.model), self.options.max_memory_gb
        require_memory(needed, f"{method.name} on this model", limit)
        return Run(
            method(problem, self.options, warm.state if warm else None), problem, self.monitor
        )

    def _with_warm_start(
        self, run: Run, most: float = math.inf, earlier: WarmStart | None = None, horizon: float = 0
    ) -> Result:
        """Run to a verdict or a stall. An optimal result says where the next solve can start."""
        result = run.proceed(horizon or run.method.horizon, most)
        if result.status == OPTIMAL:
            cold = earlier.iterations if earlier else run.iterations
            result.state = WarmStart.of(run.method, run.problem, cold)
        return result

    def _general(self, problem: Prepared) -> Iterator[Result]:
        """Clarabel if the model is small enough for it, else SCS; again if the scales were off."""
        for _ in range(MOST_GENERAL_SOLVES):
            options = self._for_general()
            willing = (s for s in GENERAL_SOLVERS.values() if s.declines(problem, options) is None)
            if (solver := next(willing, None)) is None:
                return
            try:
                run = Run(solver(problem, options), problem, self.monitor)
                yield (result := run.proceed())
                rescaled = _rescaled(problem, result)
                yield self._refined(rescaled or problem, run)
            except np.linalg.LinAlgError:
                return
            if rescaled is None:
                return
            problem = rescaled

    def _for_general(self) -> Options:
        seconds = self.monitor.seconds_left
        limit = None if seconds == math.inf else max(GENERAL_SHARE * seconds, 1e-3)
        return replace(self.options, time_limit_secs=limit)

    def _refined(self, problem: Prepared, general: Run) -> Result:
        """A general solver's answer is often a digit short, which PADM soon makes up."""
        padm = TunedIteration(problem, Options(eps=self.options.eps), general.method.point())
        result = Run(padm, problem, self.monitor).proceed(REFINING_HORIZON)
        result.route = general.method.name
        return result

    def _conflict(self) -> Iterator[Result]:
        """A conflict shows sooner without the objective, whose weights may be far from even."""
        relay = self._on_constraints()
        result = relay.problem.proof or relay._start(relay.method, relay.problem).proceed(
            relay.method.horizon
        )
        if result.status == INFEASIBLE and (proof := self._own_proof(result)):
            yield proof

    def _if_feasible(self, unbounded: Result) -> Result:
        """A ray proves a model unbounded only if the constraints can be met."""
        relay = self._on_constraints()
        result = relay.problem.proof or relay.solve(None)
        if result.status == OPTIMAL:
            return unbounded
        result.multipliers = self._with_penalties(result.multipliers)
        result.route = unbounded.route
        return result

    def _on_constraints(self) -> "Relay":
        problem = presolve(_projection(self.problem.model), self.options.eps)
        methods = (Newton if self.automatic else self.method), ProximalADM
        method = next(m for m in methods if m.declines(problem, self.options) is None)
        return Relay(problem, method, self.automatic, self.monitor)

    def _own_proof(self, found: Result) -> Result | None:
        problem, ys = self.problem, self._with_penalties(found.multipliers)
        proof = prove_infeasible(problem.refuter, problem.scales, ys)
        return proof and replace(proof, route=found.route or self.method.name)

    def _with_penalties(self, of_constraints: list[Array]) -> list[Array]:
        """The multipliers of all terms, with zeros for those that are not constraints."""
        given, terms = iter(of_constraints), self.problem.model.terms
        return [next(given) if t.function.is_constraint else np.zeros(t.map.size) for t in terms]


def _rescaled(problem: Prepared, result: Result) -> Prepared | None:
    """The problem with its scales measured at the last point, if those are much different."""
    assert result.x is not None
    scales = measure(problem.model, result.x)
    moved = np.abs(scales.sample() - problem.scales.sample()).max()
    return replace(problem, scales=scales) if moved > RESCALING_DECADES else None


def _projection(model: Model) -> Model:
    """Project on the constraints, with each unknown in the units that the data give it."""
    unit = stated_sizes(model)
    weight, target = unit**-2, np.zeros(model.size)
    for floor in model.floors:
        weight[floor.span] *= floor.cone.packing.multiplicity()
        target[floor.diagonal] = floor.sign * unit[floor.diagonal]
    terms = tuple(term for term in model.terms if term.function.is_constraint)
    return Model(model.blocks, weight, target, None, model.bounds, (), terms)
