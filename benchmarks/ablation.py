"""What each mechanism buys: the time of a solve without it, over the time with it."""

import math
import pkgutil
import warnings
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import cvxpy as cp
import families
import numpy as np
from everyday_calls import random_stack
from field_models import MODELS
from field_race import AUTO_LIMIT, MOST_REPEATS, PATIENCE, family_problem, format_ratio
from measure import deadline, geometric_mean, in_child, stopwatch, warm_up
from page import header, row

import cvxnear

MOST_TIMED = 16  # of the cases that a mechanism affects, which bounds the section's time
PLAIN_ORDER = 500  # large enough for the decompositions to dominate a solve
STACKS = {"stack_of_5": (300, 5), "stack_of_10": (300, 10), "stack_of_30": (100, 30)}  # count, n
CASES = sorted([*MODELS, *families.PLAIN, *STACKS])


class Mechanism(NamedTuple):
    """How to switch a mechanism off, and how to see that it runs. Names start below `cvxnear`."""

    patched: str  # the one name that is replaced
    replacement: object
    witness: str  # a function or class that is called only where the mechanism is at work
    example: str  # a quick case that uses it
    second_import: str = ""  # the patched name in another module, which has imported it too


def always(value):
    return lambda *arguments, **keywords: value


MECHANISMS = {
    "The stack solver": Mechanism(
        patched="nearest.stack_call.can_vectorise",
        replacement=always(False),
        witness="solve.stack_solver.solve_stack",
        example="stack_of_5",
    ),
    "Tracked projections": Mechanism(
        patched="psd.tracking.SMALLEST_TRACKED",
        replacement=math.inf,
        witness="psd.tracking.TrackedProjection.can_linearise",
        example="factor_covariance",
    ),
    "INTERIOR's Schur complement": Mechanism(
        patched="methods.interior.schur_system.SchurSystem.costs",
        replacement=staticmethod(always((math.inf, math.inf))),
        witness="methods.interior.schur_system.SchurSystem.__init__",
        example="sensor_least_squares",
    ),
    "Leaf elimination": Mechanism(
        patched="linalg.elimination.LEAST_LEAVES",
        replacement=math.inf,
        witness="linalg.elimination.LeafElimination.__init__",
        example="latent_graphical_lasso",
    ),
    "Normal equations of a regression": Mechanism(
        patched="linalg.maps.as_regression",
        replacement=always(None),
        witness="linalg.regression.Regression.normal",
        example="psd_procrustes",
    ),
    "The loop reader": Mechanism(
        patched="detect.loops.SMALLEST_BATCH",
        replacement=math.inf,
        witness="detect.alike.BatchReader.__init__",
        example="qti_scalar_bmat",
        second_import="detect.interpreter.SMALLEST_BATCH",
    ),
    "NEWTON's refinement": Mechanism(
        patched="methods.newton.Newton._should_refine",
        replacement=always(False),
        witness="psd.refinement.Refinement.__init__",
        example="random",
    ),
    "Dropping unused unknowns": Mechanism(
        patched="reduce.unused.MOST_USED",
        replacement=-1,
        witness="reduce.unused.Restriction",
        example="sensor_edge_based_relaxation",
    ),
    "INTERIOR": Mechanism(
        patched="methods.interior.Interior.estimate",
        replacement=staticmethod(always(math.inf)),
        witness="methods.interior.Interior.step",
        example="payload_in_a_box",
    ),
}


@contextmanager
def switched_off(name):
    """A context without the mechanism of this name."""
    mechanism = MECHANISMS[name]
    with ExitStack() as patches:
        for target in filter(None, (mechanism.patched, mechanism.second_import)):
            patches.enter_context(patch(f"cvxnear.{target}", mechanism.replacement))
        yield


@contextmanager
def watching():
    """Yield a set, which collects the name of each mechanism that runs within the context."""
    used = set()

    def recording(name, function):
        def wrapper(*arguments, **keywords):
            used.add(name)
            return function(*arguments, **keywords)

        return wrapper

    with ExitStack() as patches:
        for name, mechanism in MECHANISMS.items():
            witness = f"cvxnear.{mechanism.witness}"
            patches.enter_context(patch(witness, recording(name, pkgutil.resolve_name(witness))))
        yield used


def prepare(case):
    """Build the case. Returns a function that solves it and returns its status."""
    if case in STACKS:
        return partial(_repair_stack, random_stack(*STACKS[case]))
    if case in families.PLAIN:
        return partial(_solve, family_problem(case, PLAIN_ORDER))
    return partial(_solve, MODELS[case]("usual"))


def _repair_stack(stack):
    cvxnear.nearest_correlation(stack, progress=False)  # raises unless every repair is optimal
    return cp.OPTIMAL


def _solve(problem):
    try:
        problem.solve(solver=cvxnear.AUTO)
    except cp.SolverError:
        return cp.SOLVER_ERROR
    return problem.status


def mechanisms_used(case):
    """The names of the mechanisms that a solve of this case runs."""
    solve = prepare(case)
    with warnings.catch_warnings(action="ignore"), watching() as used:
        solve()
    return used


class Outcome(NamedTuple):
    seconds: float
    status: str


def best_outcome(case, without, limit):
    """For a child process: time the case, with the mechanism named `without` off, if any."""
    warnings.simplefilter("ignore")
    warm_up(cvxnear.AUTO)
    times = []
    statuses = []
    with switched_off(without) if without else nullcontext():
        while len(times) < MOST_REPEATS and sum(times) < PATIENCE:
            solve = prepare(case)
            with deadline(limit):
                times.append(stopwatch(lambda solve=solve: statuses.append(solve())))
    return Outcome(min(times), statuses[-1])


def evenly_spaced(items, most):
    positions = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(position)] for position in positions]


def ablate(name, cases, limit):
    """The mean ratio of the times on these cases, the largest, and the statuses that change."""
    ratios = {}
    stopped = set()
    changes = []
    for case in cases:
        normal = in_child(best_outcome, case, None, AUTO_LIMIT)
        ablated = in_child(best_outcome, case, name, limit)
        if ablated is None:
            stopped.add(case)
        elif ablated.status != normal.status:
            changes.append(f"`{case}`: {ablated.status}")
        ratios[case] = (ablated.seconds if ablated else limit) / normal.seconds
    worst = max(ratios, key=ratios.get)
    return (
        format_ratio(geometric_mean(list(ratios.values())), bool(stopped)),
        f"{format_ratio(ratios[worst], worst in stopped)} (`{worst}`)",
        ", ".join(changes) or "none",
    )


def ablation(settings):
    """Each mechanism's ratio, on a sample of the cases that use it."""
    cases = ["stack_of_5", "payload_in_a_box"] if settings.quick else CASES
    used = {case: mechanisms_used(case) for case in cases}
    yield header("Without", "Affected cases", "Mean ratio", "Largest", "Changes of status")
    for name in MECHANISMS:
        affected = [case for case in cases if name in used[case]]
        sample = evenly_spaced(affected, MOST_TIMED)
        figures = ablate(name, sample, settings.limit) if sample else ("", "", "")
        yield row(name, len(affected), *figures)
