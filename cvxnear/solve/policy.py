"""The one policy: which attempts a model gets, in which order, and why.

It only returns data. `solve/loop.py` runs the attempts, and `explain` prints them.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import cache
from typing import NamedTuple

from cvxnear.judge.verdict import Judge
from cvxnear.linalg import dense
from cvxnear.methods.ama import Ama, ProximalAma
from cvxnear.methods.general_solvers import Clarabel, Scs
from cvxnear.methods.interior import LONGEST_SECONDS, Interior
from cvxnear.methods.method import Method, first_able
from cvxnear.methods.newton import PER_UNKNOWN, Newton
from cvxnear.methods.newton.determinant import Determinant
from cvxnear.methods.newton.with_slacks import NewtonWithSlacks
from cvxnear.methods.padm import ProximalADM
from cvxnear.methods.padm.tuned import TunedIteration
from cvxnear.methods.procrustes import Procrustes
from cvxnear.methods.procrustes.factors import Factors
from cvxnear.model import Model, Options, Result
from cvxnear.model.declined import Declined
from cvxnear.model.result import CLIPPED_REASON, UNCHANGED, VALID_REASON
from cvxnear.reduce.iteration_cost import admm_iteration_seconds
from cvxnear.reduce.presolve import Prepared, presolve
from cvxnear.solve.floor_searches import FloorSearch
from cvxnear.solve.monitor import Budget
from cvxnear.solve.proofs import prove_from_presolve
from cvxnear.solve.routing import fastest_method

AUTO = "AUTO"
METHODS: dict[str, type[Method]] = {
    method.name: method for method in (ProximalADM, Newton, Interior, Ama, ProximalAma, Procrustes)
}
# These run to their end once started, and leave no point to start another solve from.
UNINTERRUPTED = (Interior, Clarabel, Scs)
SHRINKING_ROUTE = "SHRINKING", "the least step towards the target"
# The n × n arrays at the peak of NEWTON, the leanest method. It has n²/2 unknowns.
LEAST_ARRAYS = PER_UNKNOWN // 2

# The first run is reviewed after this many iterations, in case the constraints conflict.
FIRST_REVIEW = 250
# A method whose pace promises no end gives way once it has spent this share of its rival's cost.
# Its pace may yet pick up, and this wastes no more than that share.
PATIENCE = 0.25
# Clarabel counts as this many times slower than its estimate: PADM must often finish its answer.
OUTSIDER_HANDICAP = 2
# Before a slow successor, a method may go on to this many times its usual horizon.
MOST_HORIZONS = 5
# PROCRUSTES takes up to 400 steps an iteration. It gives way at half of INTERIOR's cost.
FACTORED_STEPS = 800
# PADM refines another solver's answer within this many iterations, or not at all.
REFINING_HORIZON = 200
# A solver that is not interrupted gets this share of the time that is left.
UNINTERRUPTED_SHARE = 0.6
# Preparing up to this many terms overruns a time limit by about a tenth of a second.
FEW_TERMS = 200


class Start(Enum):
    """Where an attempt starts. It is skipped if there is nothing to start from."""

    COLD = "from the data"
    WARM = "from the last solve, if that was of a like model"
    RESUMED = "where it stopped"
    RESCALED = "with the scales of the last point, if those differ much"
    REFINING = "from the last point, to polish it"
    CONFLICT = "on the constraints alone, if the last point breaks them"


class Attempt(NamedTuple):
    """One run of one method, as the policy plans it."""

    method: type[Method]
    start: Start
    horizon: float  # the iterations after which a pace that promises no end stops it
    reason: str
    most: float = math.inf  # the iterations after which it stops in any case
    # What the next method costs, in iterations of this one. It is estimated only if it is needed.
    rival: Callable[[], float] = lambda: math.inf

    def __str__(self) -> str:
        return f"{self.method.name} {self.start.value}: {self.reason}"


@dataclass(frozen=True)
class Plan:
    """What will be done with one model. `attempts` goes on from it."""

    prepared: Prepared
    options: Options  # with AUTO as the solver, if the one that was asked for has declined
    method: type[Method]  # that of the first attempt
    route: str
    reason: str
    settled: Result | None = None  # the verdict, if it needs no method
    declined: str = ""  # why the method that was asked for is not this one


def plan(model: Model, options: Options) -> Plan:
    """Presolve the model and choose its first method.

    Raises Declined if the solver that was asked for cannot take it, and no other may.
    """
    prepared = presolve(model, options.eps)
    declined = ""
    if model.rank or options.solver != AUTO:
        try:
            method, reason = _required_method(prepared, options)
            return Plan(prepared, options, method, method.name, reason, _settled(prepared, options))
        except Declined as obstacle:
            if model.rank or not options.fallback:
                raise
            declined = str(obstacle)
            options = options.automatic()
    method, reason = fastest_method(prepared, options)
    route = method.name
    settled = _settled(prepared, options)
    if settled is not None and settled.x is not None:
        has_moved = dense.differences(model.target, settled.x)[model.weight > 0].any()
        route = UNCHANGED
        reason = CLIPPED_REASON if has_moved else VALID_REASON
    elif method is Newton and not model.bounds.index.size and model.rows is None:
        route = "PROJECTION"
        reason = "the cone is the only constraint"
    return Plan(prepared, options, method, route, reason, settled, declined)


def attempts(plan: Plan) -> Iterator[Attempt]:
    """Each is made only if those before it reached no verdict.

    They are worked out one by one, since most solves end with the first and estimates take time.
    """
    prepared, options, method = plan.prepared, plan.options, plan.method
    if plan.settled:
        return
    if prepared.model.rank:  # no other method keeps the limit
        yield Attempt(method, Start.COLD, math.inf, plan.reason)
        return

    is_automatic = options.solver == AUTO
    has_tried_interior = method is Interior
    if method is Interior:
        yield from _with_refinement(Interior, plan.reason)
        if not is_automatic:
            yield from _last_resorts(plan)
            return
        method = TunedIteration
    yield Attempt(method, Start.WARM, method.horizon, "the data may have changed little")
    reason = "it takes every model" if has_tried_interior else plan.reason
    horizon: float = min(FIRST_REVIEW, method.horizon)
    if is_automatic and method is Procrustes:
        # One of its iterations is hundreds of steps, so its pace would show too late.
        most = _interior_seconds(plan) / (FACTORED_STEPS * Procrustes.step_seconds(prepared.model))
        if most < MOST_HORIZONS * horizon:
            yield Attempt(method, Start.COLD, horizon, reason, most)
            yield from _with_refinement(Interior, "it costs less than going on")
            has_tried_interior = True

    # The one rule for handing over: from its horizon on, a first-order method stops if at its pace
    # it would take longer than its rival, the cheaper interior-point method.
    rivals = cache(lambda: _rivals(plan) if is_automatic and not has_tried_interior else {})

    def cost() -> float:
        return min(rivals().values(), default=math.inf)

    yield Attempt(method, Start.COLD, horizon, reason, rival=cost)
    is_clarabel_a_rival = Clarabel in rivals()  # every rival gets its turn below

    def take_over(reason: str) -> Iterator[Attempt]:
        """The cheapest rival that is left."""
        rival = min(rivals(), key=rivals().__getitem__)
        del rivals()[rival]
        yield from _with_refinement(rival, reason)

    if not issubclass(method, Determinant):  # which stops at a singular matrix, not at a conflict
        if cost() <= method.horizon:
            yield from take_over("it costs less than going on")
        yield Attempt(method, Start.CONFLICT, method.horizon, "a conflict shows sooner there")
    patience = PATIENCE * cost()
    if method.horizon > FIRST_REVIEW:
        yield Attempt(method, Start.RESUMED, min(method.horizon, patience), "no conflict was found")
    turns_to_padm = is_automatic and method.name != ProximalADM.name
    if turns_to_padm:
        method = ProximalADM.choose(prepared, options)
    horizon = min(method.horizon, max(patience, FIRST_REVIEW))
    if turns_to_padm:
        yield Attempt(method, Start.COLD, horizon, "it takes every model")
    yield Attempt(method, Start.RESCALED, horizon, "the guessed scales may be wrong")
    longest = MOST_HORIZONS * method.horizon
    if method.horizon < patience < math.inf:
        yield Attempt(method, Start.RESUMED, min(patience, longest), "the next method costs more")
    while rivals():
        yield from take_over("it is not slowed by bad conditioning")
    if _general_solver(plan) is Scs:
        yield Attempt(method, Start.RESUMED, longest, "SCS is seldom faster")
    if not is_clarabel_a_rival:
        yield from _last_resorts(plan)
    yield Attempt(method, Start.RESUMED, math.inf, "nothing else is left")


def plan_for_constraints(projection: Model, plan: Plan, method: type[Method]) -> Plan:
    """For the projection on a model's constraints, after `method` has stalled or found a ray."""
    prepared = presolve(projection, plan.options.eps)
    preferred = Newton if plan.options.solver == AUTO else method
    method = first_able((preferred, TunedIteration), prepared, plan.options) or TunedIteration
    proof = prove_from_presolve(Judge(prepared.model, plan.options.eps), prepared)
    return Plan(prepared, plan.options, method, method.name, "", proof)


def is_worth_starting(term_count: int, budget: Budget) -> bool:
    """Whether to begin on one more part of a problem that has so many terms in all.

    Past the time limit, a few matrices still get one iteration each, which makes them valid.
    """
    return not budget.is_late or term_count <= FEW_TERMS


def for_uninterrupted(options: Options, seconds_left: float) -> Options:
    """The options of a solver that cannot be paused, which leave some time to the next attempt."""
    is_limited = seconds_left < math.inf
    return replace(
        options, time_limit_secs=UNINTERRUPTED_SHARE * seconds_left if is_limited else None
    )


def _required_method(prepared: Prepared, options: Options) -> tuple[type[Method], str]:
    """The method that a rank limit or the user demands, with the reason. Raises Declined."""
    model = prepared.model
    if Factors.suits(model):
        return Factors, f"{model.rank} factors and a diagonal"
    if model.rank:
        return Procrustes.choose(prepared, options), "the rank is limited"
    forms = (FloorSearch, NewtonWithSlacks) if options.solver == Newton.name else ()
    # A method that was asked for runs until the time is up, even if it is unlikely to finish.
    untimed = replace(options, time_limit_secs=None)
    named = METHODS[options.solver]
    method = first_able(forms, prepared, options) or named.choose(prepared, untimed)
    return method, f"{options.solver} was asked for"


def _settled(prepared: Prepared, options: Options) -> Result | None:
    """The verdict, if presolve has found a conflict or the target is already feasible."""
    judge = Judge(prepared.model, options.eps)
    proof = prove_from_presolve(judge, prepared)
    if proof or prepared.model.rank:
        return proof
    point = prepared.unchanged()
    result = point and judge.point(point)
    return result if result and result.is_finished else None


def _with_refinement(solver: type[Method], reason: str) -> Iterator[Attempt]:
    """A solver that ends near its own rounding, and PADM after it; again if the scales change."""
    for start in (Start.COLD, Start.RESCALED):
        yield Attempt(solver, start, solver.horizon, reason)
        yield Attempt(TunedIteration, Start.REFINING, REFINING_HORIZON, "its answer may be near")


def _last_resorts(plan: Plan) -> Iterator[Attempt]:
    if solver := _general_solver(plan):
        yield from _with_refinement(solver, "cvxnear's own methods have stalled")


def _general_solver(plan: Plan) -> type[Method] | None:
    """Clarabel if the model is small enough for it, else SCS; none if that is not allowed."""
    if not plan.options.fallback:
        return None
    return first_able((Clarabel, Scs), plan.prepared, _at_the_start(plan.options))


def _rivals(plan: Plan) -> dict[type[Method], float]:
    """The interior-point methods that may take the model, with their costs in PADM's iterations."""
    model = plan.prepared.model
    seconds: dict[type[Method], float] = {Interior: _interior_seconds(plan)}
    if _general_solver(plan) is Clarabel:
        seconds[Clarabel] = OUTSIDER_HANDICAP * Clarabel.estimate(model)
    products = 2 * sum(mapped.map.seconds for mapped in model.mapped)
    iteration = admm_iteration_seconds(model.terms) + products
    return {method: cost / iteration for method, cost in seconds.items() if cost < math.inf}


def _interior_seconds(plan: Plan) -> float:
    """The estimate for a solve by INTERIOR. Infinite if it declines the model."""
    seconds = Interior.estimate(plan.prepared, LONGEST_SECONDS)
    if seconds > LONGEST_SECONDS:
        return math.inf
    is_able = first_able((Interior,), plan.prepared, _at_the_start(plan.options))
    return seconds if is_able else math.inf


def _at_the_start(options: Options) -> Options:
    return for_uninterrupted(options, options.time_limit_secs or math.inf)
