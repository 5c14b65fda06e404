"""AUTO against the faster of SCS and Clarabel, on the sampled models, field models and families."""

import math
import sys
import warnings
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import families
from field_models import BLIND, LESS_TUNED, MODELS, TUNED
from measure import deadline, geometric_mean, in_child, stopwatch, warm_up
from page import header, row
from sampled_models import SAMPLES

OPTIONS = {"AUTO": {}, "SCS": {"eps": 1e-7}, "CLARABEL": {}}
PEERS = ("SCS", "CLARABEL")
AGREEMENT = 5e-5  # of the optimal values, relative to the larger of the peer's and LEAST_VALUE
LEAST_VALUE = 1e-2  # a smaller value is compared absolutely
MOST_REPEATS = 5  # of a solve, of which the best counts
PATIENCE = 0.2  # seconds of solving, after which a solve is not repeated
AUTO_LIMIT = 30  # seconds, after which AUTO counts as having failed
LARGEST_FOR_CLARABEL = 30  # of the families' sizes; at the next its memory, O(n⁴), is gigabytes


class Run(NamedTuple):
    """The best time of one solver on one model, and how its last solve ended."""

    seconds: float
    status: str
    value: float = math.nan
    route: str = ""


class Race(NamedTuple):
    """AUTO's run, and the faster peer's. Without one, the limit stands for the peers' time."""

    ours: Run
    peer: Run

    @property
    def gain(self):
        return self.peer.seconds / self.ours.seconds

    @property
    def is_lower_bound(self):
        return self.peer.status != cp.OPTIMAL

    @property
    def fault(self):
        """Why this race says nothing of our speed, or an empty string."""
        if self.ours.status != cp.OPTIMAL:
            return f"ended as {self.ours.status}"
        if self.ours.route == "SCS":
            return "goes to SCS"
        error = abs(self.ours.value - self.peer.value) / max(abs(self.peer.value), LEAST_VALUE)
        return f"differs from {self.peer.route} by {error:.0e}" if error > AGREEMENT else ""

    def __str__(self):
        return self.fault or format_ratio(self.gain, self.is_lower_bound)


def format_ratio(gain, is_lower_bound):
    return f"≥ {gain:.1f}" if is_lower_bound else f"{gain:.1f}"


def best_run(build, solver, limit):
    """Solve fresh problems from `build`, in a child process, which a solve past `limit` ends."""
    warnings.simplefilter("ignore")
    warm_up(solver)
    times = []
    while len(times) < MOST_REPEATS and sum(times) < PATIENCE:
        problem = build()
        try:
            with deadline(limit):
                times.append(stopwatch(problem.solve, solver, **OPTIONS[solver]))
        except cp.SolverError:
            return Run(math.inf, cp.SOLVER_ERROR)
    route = getattr(problem.solver_stats.extra_stats, "route", solver)
    return Run(min(times), problem.status, problem.value, route)


def race(build, limit, peers=PEERS):
    """Each peer is stopped at `limit` seconds, or once it cannot be the faster one."""
    ours = in_child(best_run, build, "AUTO", AUTO_LIMIT) or Run(AUTO_LIMIT, "stopped")
    fastest = Run(limit, "stopped", route="neither")
    for solver in peers:
        # A run that is short enough to be repeated must not be stopped at its first, slowest try.
        run = in_child(best_run, build, solver, max(fastest.seconds, 2 * PATIENCE))
        if run and run.status == cp.OPTIMAL and run.seconds < fastest.seconds:
            fastest = run
    return Race(ours, fastest)


def field(settings):
    """The gains on the field models, by tuning and by field. Each race goes to standard error."""
    names = ["nearest_cptp", "nearest_edm", "stable_dmd"] if settings.quick else list(MODELS)
    groups = {f"**{tuning}**": [] for tuning in (TUNED, LESS_TUNED, BLIND)}
    for name in sorted(names, key=lambda name: MODELS[name].field):
        groups[f"**{MODELS[name].tuning}**"].append(name)
        groups.setdefault(MODELS[name].field, []).append(name)
    yield from _table({name: MODELS[name] for name in names}, groups, settings)


def samples(settings):
    """The gains on the sampled models, by sample. Each race goes to standard error."""
    groups = {
        title: list(models)[: 1 if settings.quick else None] for title, models in SAMPLES.items()
    }
    models = {name: SAMPLES[title][name] for title, names in groups.items() for name in names}
    yield from _table(models, groups, settings)


def _table(models, groups, settings):
    """Race the models at both sizes, and summarise each group of their names."""
    usual = {name: _race_model(name, model, "usual", settings) for name, model in models.items()}
    small = {name: _race_model(name, model, "small", settings) for name, model in models.items()}
    yield header(
        "Models", "Usual sizes: mean gain", "Least", "Behind", "Lower bounds",
        "Small sizes: mean gain", "Least", "Behind",
    )  # fmt: skip
    for group, members in groups.items():
        at_usual = _summary([usual[name] for name in members])
        at_small = _summary([small[name] for name in members])
        yield row(group, *at_usual, *at_small[:-1])
    yield ""
    yield f"A peer is stopped after {settings.limit:g} s."
    behind = [f"`{name}` ({result})" for name, result in usual.items() if _is_behind(result)]
    yield f"Behind at their usual sizes: {', '.join(behind) or 'none'}."
    faults = [
        f"`{name}`, {size} ({result.fault})"
        for size, races in (("usual", usual), ("small", small))
        for name, result in races.items()
        if result.fault
    ]
    yield f"Left out of the table: {'; '.join(faults) or 'none'}."


def _race_model(name, model, size, settings):
    result = race(partial(model, "small" if settings.quick else size), settings.limit)
    ours = f"{result.ours.route} {1e3 * result.ours.seconds:.1f} ms"
    peer = f"{result.peer.route} {1e3 * result.peer.seconds:.1f} ms"
    print(f"{name}, {size}: {ours}, {peer}, gain {result}", file=sys.stderr, flush=True)
    return result


def _is_behind(result):
    return not result.fault and round(result.gain, 1) < 1


def _summary(races):
    """The geometric mean of the gains, the least, how many are behind, and how many are bounds."""
    races = [result for result in races if not result.fault]
    if not races:
        return "", "", "", ""
    bounds = sum(result.is_lower_bound for result in races)
    mean = format_ratio(geometric_mean([result.gain for result in races]), bounds > 0)
    least = min(races, key=lambda result: result.gain)
    return mean, least, f"{sum(map(_is_behind, races))} of {len(races)}", bounds


def family_problem(name, n):
    return families.ALL[name](n, 0)()


def variants(settings):
    """The gains on each family of repairs, as it grows."""
    sizes = (10,) if settings.quick else (10, 30, 150)
    gains = [f"Gain, n = {n}" for n in sizes]
    yield header("Family", *gains, f"Route, n = {sizes[-1]}", f"AUTO (ms), n = {sizes[-1]}")
    for name in ["operator"] if settings.quick else families.ALL:
        races = []
        for n in sizes:
            peers = PEERS if n <= LARGEST_FOR_CLARABEL else ("SCS",)
            races.append(race(partial(family_problem, name, n), settings.limit, peers))
        largest = races[-1].ours
        yield row(name, *races, largest.route, f"{1e3 * largest.seconds:.0f}")
