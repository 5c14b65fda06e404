"""AUTO against the faster of SCS and Clarabel, on the models from the field."""

import math
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from field_models import BLIND, LESS_TUNED, MODELS, TUNED
from measure import in_child, stopwatch
from tables import header, row

PEERS = {"SCS": {"eps": 1e-7}, "CLARABEL": {}}
AGREEMENT = 5e-5  # of the values, relative to the larger of the peer's and LEAST_VALUE
LEAST_VALUE = 1e-2
START_SECONDS = 3  # for a child to start and build its model
# Models whose time would show a step if the linear algebra changed at a fixed size.
GROWING = {
    "convex_quadratic_fit": range(20, 40, 3),
    "stationary_covariance": range(20, 40, 3),
    "sensor_least_squares": range(20, 90, 10),
    "online_lqr_projection": range(10, 45, 5),
}


class Run(NamedTuple):
    seconds: float = math.inf  # unless it ended as optimal
    value: float = math.nan
    route: str = ""


def best_run(name, size, solver):
    """Of up to seven solves of fresh problems, within about a second."""
    warnings.simplefilter("ignore")
    times = []
    while len(times) < 7 and sum(times) < 1:
        problem = MODELS[name](size)
        try:
            times.append(stopwatch(lambda p=problem: p.solve(solver, **PEERS.get(solver, {}))))
        except cp.SolverError:
            return Run()
    route = getattr(problem.solver_stats.extra_stats, "route", solver)
    return Run(min(times), problem.value, route) if problem.status == cp.OPTIMAL else Run()


def race(name, size, limit):
    """Our run, and the faster peer's. Clarabel is stopped once it cannot be that one."""
    ours, peer = in_child(best_run, name, size, "AUTO"), Run(limit, route="neither")
    for solver in PEERS:
        allowed = START_SECONDS + max(peer.seconds, 1)
        run = in_child(best_run, name, size, solver, limit=allowed) or Run()
        peer = run if run.seconds < peer.seconds else peer
    error = abs(ours.value - peer.value) / max(abs(peer.value), LEAST_VALUE)
    if not ours.route or error > AGREEMENT:
        raise RuntimeError(f"{name} at size {size} gave {ours}, against {peer}")
    return ours, peer


def named(tuning):
    return [name for name, model in MODELS.items() if model.tuning == tuning]


def field(given):
    """The faster peer's time over AUTO's. The means leave out the models that go to SCS."""
    table(["nearest_cptp"] if given.quick else named(TUNED), given)


def siblings(given):
    """The same, on models that had a smaller part in tuning the methods."""
    table(["nearest_edm"] if given.quick else named(LESS_TUNED), given)


def blind(given):
    """The same, on models that were written without running cvxnear."""
    table(["nearest_edm_schoenberg"] if given.quick else named(BLIND), given)


def table(names, given):
    sizes, gains = ["small"] if given.quick else ["usual", "small"], []
    header("Model", "Route", "AUTO (ms)", "Faster peer", *(f"Gain, {size}" for size in sizes))
    for name in names:
        runs = [race(name, size, given.limit) for size in sizes]
        own, (ours, peer) = [b.seconds / a.seconds for a, b in runs], runs[0]
        row(name, ours.route, f"{1e3 * ours.seconds:.0f}", peer.route, *(f"{g:.1f}" for g in own))
        gains += [own] if ours.route != "SCS" else []
    row("geometric mean", "", "", "", *(f"{g:.1f}" for g in np.exp(np.log(gains).mean(axis=0))))


def growth(given):
    """AUTO's milliseconds as a model grows (its size)."""
    header("Model", "Milliseconds")
    for name, sizes in ({"sensor_least_squares": [6]} if given.quick else GROWING).items():
        runs = ((in_child(best_run, name, size, "AUTO"), size) for size in sizes)
        row(name, ", ".join(f"{1e3 * run.seconds:.0f} ({size})" for run, size in runs))
