"""What a user of an earlier release may have kept: pickled objects, and calls by name and position.

`store` runs on that release, so this module uses only names that the first release had.
"""

import inspect
import pickle
import warnings
from operator import attrgetter
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import cvxnear

from support.matrices import indefinite
from support.problems import foreign, nearest, triangle

C = indefinite(60)  # large enough for a warm start to hold a tracked decomposition
LABELS = list("abcde")
FRAME = pd.DataFrame(indefinite(5), LABELS, LABELS)
# The public names that `cvxnear.__all__` leaves out.
IN_MODULES = [
    "features.FeatureSelector",
    *("two_block.solve", "two_block.Block"),
    *("plot.convergence", "plot.changes", "plot.binding"),
]


def solved(problem, solver, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cvxnear.FallbackWarning)
        problem.solve(solver=solver, **options)
    return problem


def raised(kind, *arguments, **keywords):
    try:
        cvxnear.nearest_correlation(*arguments, **keywords)
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__} was raised")


def denoised():
    Block, y = cvxnear.two_block.Block, C[0]
    fit = Block(np.diff(np.eye(60), axis=0), prox=lambda v, t: (v + t * y) / (1 + t))
    variation = Block(-1.0, prox=lambda v, t: v - np.clip(v, -0.1 * t, 0.1 * t))
    return cvxnear.two_block.solve(fit, variation, np.zeros(59), gamma=1.0, accelerate=True)


RELEASED_SOLVERS = ["PADM", "NEWTON", "AMA", "PAMA", "PROCRUSTES", "AUTO"]  # in every release
# Each solved problem: a builder, its solver and its options.
PROBLEMS = {
    **{name: (lambda: nearest(C)[0], name, {"verify": True}) for name in RELEASED_SOLVERS},
    "printed iteration": (lambda: nearest(C)[0], "PADM", {"r": -0.4, "s": -0.4}),
    "larger model": (lambda: nearest(C, lambda X: [cp.lambda_max(X) <= 4])[0], "AUTO", {}),
    "SCS fallback": (foreign, "AUTO", {}),
    "infeasible": (lambda: nearest(indefinite(4), triangle(-0.9))[0], "AUTO", {}),
}
OTHERS = {
    "solver": lambda: cvxnear.PADM,
    "NearestReport": lambda: cvxnear.nearest_correlation(C, upper=0.5, full_output=True),
    "NearestReport of a DataFrame": lambda: cvxnear.nearest_correlation(FRAME, full_output=True),
    "NearestError": lambda: raised(cvxnear.NearestError, FRAME, upper=-0.9),
    "BatchError": lambda: raised(
        cvxnear.BatchError, [np.eye(2), 100 * np.eye(2), FRAME], upper=-0.9, full_output=True
    ),
    "Explanation": lambda: cvxnear.explain(nearest(C)[0]),
    "Solution": denoised,
    "FeatureSelector": lambda: cvxnear.features.FeatureSelector(3).fit(abs(C)),
}


def public(name):
    return attrgetter(name)(cvxnear)


def arguments_of(name):
    """The names of a callable's arguments, and those among them that may be given by position."""
    parameters = inspect.signature(public(name)).parameters.values()
    named = [p.name for p in parameters if p.kind != p.VAR_KEYWORD]
    return named, [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]


def facts(thing):
    """What a user can read from an object, as nested values that name no class of cvxnear."""
    if isinstance(thing, cp.Problem):
        values = [v.value for v in thing.variables()], [c.dual_value for c in thing.constraints]
        return facts([thing.status, thing.value, *values, thing.solver_stats.extra_stats])
    if isinstance(thing, pd.DataFrame):
        return thing.to_dict()
    if isinstance(thing, Exception):
        return facts({"type": type(thing).__name__, "message": str(thing), **vars(thing)})
    if isinstance(thing, str):
        return "".join(thing)  # a solver is a subclass of str
    if isinstance(thing, dict):
        return {key: facts(value) for key, value in thing.items()}
    if hasattr(thing, "_asdict"):
        return facts(thing._asdict())
    if isinstance(thing, list | tuple):
        return dict(enumerate(map(facts, thing)))
    if type(thing).__module__.startswith("cvxnear"):
        return facts({name: value for name, value in vars(thing).items() if name[0] != "_"})
    return thing


def store(folder):
    """One file for each object, so that one that fails to open hides no other."""
    ID_COUNTER.count = 10**9  # CVXPY's ids must not collide with those of the process that loads
    things = {name: make() for name, make in OTHERS.items()}
    for name, (build, solver, options) in PROBLEMS.items():
        things[name] = solved(build(), solver, **options)
    for name, thing in things.items():
        Path(folder, f"{name}.pickle").write_bytes(pickle.dumps((thing, facts(thing))))
    names = [*cvxnear.__all__, *IN_MODULES]
    made_by_us = ("Warning", "Error", "Report", "Verification")
    calls = {
        n: arguments_of(n) for n in names if callable(public(n)) and not n.endswith(made_by_us)
    }
    Path(folder, "interface.pickle").write_bytes(pickle.dumps((names, calls)))
