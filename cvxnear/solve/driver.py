"""The one way from a Model to a Result, on plain arrays. Every door calls `solve`."""

import math
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import chain, islice

from cvxnear.methods.method import WarmStart
from cvxnear.model import Model, Options, Result
from cvxnear.model.range import require_range
from cvxnear.reduce.partition import Partition
from cvxnear.runtime.memory import memory_limit
from cvxnear.runtime.streams import show
from cvxnear.runtime.threads import threads_for
from cvxnear.solve.company import in_company
from cvxnear.solve.finish import complete, for_norm
from cvxnear.solve.monitor import Monitor
from cvxnear.solve.relay import Relay
from cvxnear.solve.routing import AUTO, Plan, plan


def solve(
    models: Sequence[Model],
    options: Options,
    warm: Sequence[Sequence[WarmStart | None]] = (),
    spent: float = 0.0,
) -> list[Result]:
    """Solve the independent parts of a problem, of whose time limit `spent` seconds are gone.

    Raises Declined or ValueError before any method runs, and LinAlgError if all break down.
    """
    clock = time.perf_counter()
    for model in models:
        require_range(model)
    with _threads(models), memory_limit(options.max_memory_gb):
        return _solve(models, options, warm, clock, clock - spent)


def _solve(
    models: Sequence[Model],
    options: Options,
    warm: Sequence[Sequence[WarmStart | None]],
    clock: float,
    started: float,
) -> list[Result]:
    shares, results = [Partition() for _ in models], []
    pairs = list(zip(models, shares, strict=True))
    plans = [[plan(m, options) for m in own.apply(model)] for model, own in pairs]
    if len(plans) > 1:
        settled = iter(in_company(list(chain(*plans)), options, started))
        plans = [list(islice(settled, len(own))) for own in plans]
    starts = warm if len(warm) == len(models) else [()] * len(models)
    for (model, own), chosen, start in zip(pairs, plans, starts, strict=True):
        earlier = start if len(start) == len(chosen) else [None] * len(chosen)
        found = [_follow(*pair, started) for pair in zip(chosen, earlier, strict=True)]
        result = for_norm(model, own.invert(found), options.eps)
        result.warm = tuple(part.warm[0] if part.warm else None for part in found)
        del result.multipliers[len(model.terms) :]  # presolve may add terms
        result.seconds, clock = time.perf_counter() - clock, time.perf_counter()
        results.append(result)
    return results


def _follow(chosen: Plan, warm: WarmStart | None, started: float) -> Result:
    found = chosen.settled or _run(chosen, warm, started)
    result = complete(chosen.prepared, found, chosen.options.eps)
    if result.route in ("", chosen.method.name) or not result.reason:
        result.route, result.reason = chosen.route, chosen.reason
    result.declined = chosen.declined
    if chosen.options.verbose:
        show(f"cvxnear: {result.status} after {len(result.history)} iterations ({result.reason})")
    return result


def _run(chosen: Plan, warm: WarmStart | None, started: float) -> Result:
    monitor = Monitor(chosen.method.name, chosen.options, math.inf, started)
    with monitor, _threads([chosen.prepared.model]):  # a share may be much smaller than the whole
        automatic = chosen.options.solver == AUTO
        result = Relay(chosen.prepared, chosen.method, automatic, monitor).solve(warm)
    result.history = monitor.history
    return result


def _threads(models: Sequence[Model]) -> AbstractContextManager[object]:
    """From the orders of the matrices that are decomposed, and the entries of all maps if dense."""
    cones = (term.function.cone for model in models for term in model.terms)
    orders = [*(model.size**0.5 for model in models), *(c.packing.n for c in cones if c)]
    entries = (model.size * sum(own.map.size for own in model.mapped) for model in models)
    return threads_for(max(orders, default=0), sum(entries))
