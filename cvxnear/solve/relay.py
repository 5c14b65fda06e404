"""When a method stalls, hand the model on, until one candidate has passed the judge."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxnear.judge.sizes import Sizes
from cvxnear.judge.verdict import Judge, cut_short
from cvxnear.linalg import Array
from cvxnear.methods.general_solvers import Clarabel, Scs
from cvxnear.methods.interior import LONGEST_SECONDS, Interior
from cvxnear.methods.method import Method, WarmStart, first_able
from cvxnear.methods.newton import Newton
from cvxnear.methods.newton.determinant import Determinant
from cvxnear.methods.padm import ProximalADM
from cvxnear.methods.padm.tuned import TunedIteration
from cvxnear.model import Model, Options
from cvxnear.model.result import INFEASIBLE, OPTIMAL, UNBOUNDED, Result
from cvxnear.reduce.iteration_cost import least_seconds
from cvxnear.reduce.presolve import Prepared, presolve
from cvxnear.reduce.scales import measure
from cvxnear.runtime.memory import require_memory
from cvxnear.solve.monitor import MOMENT, Monitor
from cvxnear.solve.proofs import prove_infeasible, prove_suspicions
from cvxnear.solve.run import Run

# A warm start is abandoned once it has had this many times the iterations of a cold one, plus some.
WARM_FACTOR, WARM_EXTRA = 2, 10
# The constraints alone are tried if the pace is too slow after this many iterations.
CONFLICT_HORIZON = 250
# A method gets this many times its horizon before SCS, which is seldom faster; and before INTERIOR,
# as long as that takes less time than INTERIOR would. A run on the constraints alone gets no more.
MOST_PATIENCE = 5
# Scales are measured again at a stall, and used if they have moved by this many decades.
RESCALING_DECADES = 1.5
# A general solver gets this share of the remaining time, and this many tries with new scales.
GENERAL_SHARE, GENERAL_TRIES = 0.6, 3
# PADM refines a general solver's answer quickly or not at all.
REFINING_HORIZON = 200
# An early pace tends to improve much, so it is allowed this many times INTERIOR's estimate.
RACE_MARGIN = 4.0


class Relay:
    """All the attempts at one model. They share one monitor, and so the user's budget."""

    def __init__(self, prepared: Prepared, method: type[Method], automatic: bool, monitor: Monitor):
        self.prepared, self.method, self.automatic = prepared, method, automatic
        self.monitor, self.options = monitor, monitor.options
        self.judge = Judge(prepared.model, self.options.eps)
        self.stalls: list[str] = []  # how each unfinished attempt ended
        self.has_tried_interior = False

    def solve(self, warm: WarmStart | None) -> Result:
        """The first verdict; or else, when the attempts or the budget run out, the best point."""
        best: Result | None = None
        for result in self._attempts(warm):
            result.reason = " ".join(self.stalls).rstrip(".")
            if result.is_finished:
                return self._if_feasible(result) if result.status == UNBOUNDED else result
            limit = self.monitor.exhausted
            cause = f"reached {limit}" if limit else "stopped improving"
            self.stalls.append(f"{result.route} {cause} at a residual of {result.worst:.1e}.")
            best = best if best is not None and best.worst < result.worst else result
            if limit:
                best = cut_short(best)
                break
        if best is None:
            raise np.linalg.LinAlgError(self.stalls[0])
        best.notes = self.stalls[::-1]
        return best

    def _attempts(self, warm: WarmStart | None) -> Iterator[Result]:
        try:
            yield from self._native(warm)
        except np.linalg.LinAlgError as error:
            self.stalls.append(f"{self.method.name} broke down: {error}.")
            yield from self._general(self.prepared)

    def _native(self, warm: WarmStart | None) -> Iterator[Result]:
        prepared, method = self.prepared, self.method
        if method is Interior:
            yield from self._interior(prepared)
            method = self.method = TunedIteration
        if warm is not None and warm.suits(method, prepared):
            most = WARM_FACTOR * warm.iterations + WARM_EXTRA
            yield self._proceed(self._start(method, prepared, warm), method.horizon, most, warm)
        run = self._start(method, prepared)
        if prepared.model.rank:  # no other method keeps the limit
            yield run.proceed()
            return
        result = yield from self._race(run, min(CONFLICT_HORIZON, method.horizon))
        has_given_way = run.is_over and method is Determinant  # which says nothing of a conflict
        if not (result.is_finished or self.monitor.exhausted or has_given_way):
            if self._interior_seconds(prepared, method.horizon * run.method.seconds) < math.inf:
                yield from self._instead_of(run)  # it would find a conflict sooner, too
            if not result.primal_residual <= self.options.eps:
                yield from self._conflict()
            if run.iterations < method.horizon and not (run.is_over or self.monitor.exhausted):
                result = yield from self._race(run, method.horizon)
        yield result
        if self.automatic and method.name != ProximalADM.name:
            run = self._start(method := ProximalADM.choose(prepared, self.options), prepared)
            result = yield from self._race(run, method.horizon)
            yield result
        if rescaled := _rescaled(prepared, result):
            run = self._start(method, prepared := rescaled)
            result = yield from self._race(run, method.horizon)
            yield result
        if (seconds := self._interior_seconds(prepared)) < math.inf:
            worth = min(
                seconds / least_seconds(prepared.model.terms), MOST_PATIENCE * method.horizon
            )
            if worth > run.iterations and not run.is_over:
                yield self._proceed(run, worth)
            yield from self._interior(prepared)
        if self._general_solver(prepared) is Scs and not run.is_over:
            yield self._proceed(run, MOST_PATIENCE * method.horizon)
        yield from self._general(prepared)
        if not run.is_over:
            yield self._proceed(run, math.inf)

    def _race(self, run: Run, horizon: float) -> Generator[Result, None, Result]:
        """Returns the method's result. INTERIOR steps in if it looks set to finish sooner."""

        def rival(most: float) -> float:
            each = run.method.seconds / RACE_MARGIN
            return self._interior_seconds(run.prepared, most * each) / each if each else math.inf

        if (result := run.race(horizon, rival)) is not None:
            return self._remembered(run, result)
        yield from self._instead_of(run)
        return self._proceed(run, horizon)

    def _instead_of(self, run: Run) -> Iterator[Result]:
        self.stalls.append(f"{run.method.name}'s pace was too slow.")
        yield from self._interior(run.prepared)

    def _interior_seconds(self, prepared: Prepared, most: float = LONGEST_SECONDS) -> float:
        """Infinite if INTERIOR may not run, or has done so, or would take more than `most`."""
        if not self.automatic or self.has_tried_interior:
            return math.inf
        seconds = Interior.estimate(prepared, most := min(most, LONGEST_SECONDS))
        is_able = seconds <= most and first_able((Interior,), prepared, self._for_general())
        return seconds if is_able else math.inf

    def _interior(self, prepared: Prepared) -> Iterator[Result]:
        self.has_tried_interior = True
        yield from self._refined(prepared, lambda _: Interior)

    def _start(
        self, method: type[Method], prepared: Prepared, warm: WarmStart | None = None
    ) -> Run:
        needed, limit = method.footprint(prepared.model), self.options.max_memory_gb
        require_memory(needed, f"{method.name} on this model", limit)
        started = method(prepared, self.options, warm and warm.state)
        return Run(started, prepared, self.judge, self.monitor)

    def _proceed(
        self, run: Run, horizon: float, most: float = math.inf, warm: WarmStart | None = None
    ) -> Result:
        return self._remembered(run, run.proceed(horizon, most), warm)

    def _remembered(self, run: Run, result: Result, warm: WarmStart | None = None) -> Result:
        """An optimal result also says where the next solve can start."""
        if result.status == OPTIMAL:
            result.warm = (WarmStart.of(run.method, run.prepared, (warm or run).iterations),)
        return result

    def _general(self, prepared: Prepared) -> Iterator[Result]:
        yield from self._refined(prepared, self._general_solver)

    def _refined(
        self, prepared: Prepared, choose: Callable[[Prepared], type[Method] | None]
    ) -> Iterator[Result]:
        """A solver's answer, and PADM's refinement of it; again if the scales were off."""
        for _ in range(GENERAL_TRIES):
            if (solver := choose(prepared)) is None:
                return
            with suppress(np.linalg.LinAlgError):
                general = solver(prepared, self._for_general())
                run = Run(general, prepared, self.judge, self.monitor)
                yield (result := run.proceed(solver.horizon))
                rescaled = _rescaled(prepared, result)
                padm = TunedIteration(prepared := rescaled or prepared, Options())
                padm.start_at(run.best or general.point())
                refined = Run(padm, prepared, self.judge, self.monitor).proceed(REFINING_HORIZON)
                yield replace(refined, route=solver.name)
                if rescaled:
                    continue
            return

    def _general_solver(self, prepared: Prepared) -> type[Method] | None:
        """Clarabel if the model is small enough for it, else SCS; none if that is not allowed."""
        if not self.options.fallback or prepared.model.rank:
            return None
        return first_able((Clarabel, Scs), prepared, self._for_general())

    def _for_general(self) -> Options:
        seconds = max(GENERAL_SHARE * self.monitor.seconds_left, MOMENT)
        return replace(self.options, time_limit_secs=None if seconds == math.inf else seconds)

    def _conflict(self) -> Iterator[Result]:
        """A conflict shows sooner without the objective, whose weights may be far from even."""
        relay = self._on_constraints()
        if (found := relay._first_attempt()).status == INFEASIBLE:
            ys = self._with_penalties(found.multipliers)
            if proof := prove_infeasible(self.judge, self.prepared.scales, ys):
                yield proof

    def _if_feasible(self, unbounded: Result) -> Result:
        """A ray proves a model unbounded only if the constraints can be met."""
        relay = self._on_constraints()
        found, eps = relay._first_attempt(), self.options.eps
        if not (found.is_finished or found.primal_residual <= eps or self.monitor.exhausted):
            found = relay.solve(None)
        if found.primal_residual <= eps:  # any feasible point will do, and need not be the nearest
            return unbounded
        found = cut_short(found) if self.monitor.exhausted and not found.is_finished else found
        ys = self._with_penalties(found.multipliers)
        return replace(found, multipliers=ys, route=unbounded.route)

    def _first_attempt(self) -> Result:
        """It answers a side question, so it must not creep on through the user's budget."""
        proof, horizon = prove_suspicions(self.judge, self.prepared), self.method.horizon
        most = MOST_PATIENCE * horizon
        return proof or self._start(self.method, self.prepared).proceed(horizon, most)

    def _on_constraints(self) -> "Relay":
        prepared = presolve(_projection(self.prepared.model), self.options.eps)
        methods = Newton if self.automatic else self.method, TunedIteration
        method = first_able(methods, prepared, self.options) or TunedIteration
        return Relay(prepared, method, self.automatic, self.monitor)

    def _with_penalties(self, of_constraints: list[Array]) -> list[Array]:
        """The multipliers of all terms, with zeros for those that are not constraints."""
        given, terms = iter(of_constraints), self.prepared.model.terms
        return [next(given) if t.function.domain else np.zeros(t.map.size) for t in terms]


def _rescaled(prepared: Prepared, result: Result) -> Prepared | None:
    """With the scales measured at the last point, if those are much different."""
    scales = measure(prepared.model, result.x)
    moved = np.abs(scales.decades() - prepared.scales.decades()).max()
    return replace(prepared, scales=scales) if moved > RESCALING_DECADES else None


def _projection(model: Model) -> Model:
    """Project on the constraints, with each unknown in the units that the data give it."""
    unit = Sizes(model).stated
    weight, target = unit**-2, np.zeros(model.size)
    for floor in model.floors:
        weight[floor.span] *= floor.cone.packing.multiplicity()
        target[floor.diagonal] = floor.sign * unit[floor.diagonal]
    terms = tuple(replace(t, function=t.function.domain) for t in model.terms if t.function.domain)
    return Model(model.blocks, weight, target, None, model.bounds, (), terms)
